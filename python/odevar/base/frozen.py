"""Definitions that cannot change once they are made, so that what is saved is what was fitted."""

import copy
from typing import TYPE_CHECKING, Any, ClassVar, NoReturn, Self

import numpy as np

from odevar.exceptions import InputError

_ATOMS = frozenset((str, float, int, bool, type(None)))


class ReadOnlyError(InputError, TypeError, AttributeError):
    """Also what Python raises for an item or an attribute that cannot be set."""


def _refuse(*_: object, **__: object) -> NoReturn:
    raise ReadOnlyError(
        "This is part of a Problem, Model or other definition, which cannot change once it is "
        'made. Make another from a copy, as in problem.replace(params=problem.params | {"k": 2}).'
    )


class FrozenDict(dict[Any, Any]):
    """Any copy of it is a plain dict."""

    __setitem__ = __delitem__ = __ior__ = _refuse
    clear = pop = popitem = setdefault = update = _refuse

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (dict(self),)


class FrozenList(list[Any]):
    """Any copy of it is a plain list."""

    __setitem__ = __delitem__ = __iadd__ = __imul__ = _refuse
    append = clear = extend = insert = pop = remove = reverse = sort = _refuse

    def __reduce__(self) -> tuple[Any, ...]:
        return list, (list(self),)


def frozen(value: Any) -> Any:
    """A copy that no later change to `value` reaches, and that is read-only where it can be."""
    if type(value) in _ATOMS or isinstance(value, Frozen | FrozenDict | FrozenList):
        return value
    if isinstance(value, dict):
        return FrozenDict({key: frozen(each) for key, each in value.items()})
    if isinstance(value, list):
        return FrozenList(map(frozen, value))
    if type(value) is tuple:
        return value if _ATOMS.issuperset(map(type, value)) else tuple(map(frozen, value))
    if isinstance(value, np.ndarray):
        array = value.copy()
        array.setflags(write=False)
        return array
    # A data frame or a joint distribution of SciPy's shares the arrays that it was made from.
    is_shared = hasattr(type(value), "iloc") or type(value).__module__.endswith("_multivariate")
    return copy.deepcopy(value) if is_shared else value


class Frozen:
    """Once `_freeze` has been called, the public attributes and what they hold are read-only."""

    __slots__ = ("_is_frozen",)
    _editable: ClassVar[tuple[str, ...]] = ()  # those that affect no result

    def _freeze(self) -> Self:
        own = vars(self)
        own |= {name: frozen(value) for name, value in own.items() if self._guards(name)}
        self._is_frozen = True
        return self

    def _thawed(self, **changes: Any) -> Self:
        """A copy whose attributes can be set, until it is frozen in turn."""
        other = object.__new__(type(self))
        vars(other).update(vars(self), **changes)
        return other

    def _guards(self, name: str) -> bool:
        return name[0] != "_" and name not in self._editable

    def _check_change(self, name: str) -> None:
        if hasattr(self, "_is_frozen") and self._guards(name) and hasattr(self, name):
            kind = type(self).__name__
            way = f"Call replace({name}=...)" if hasattr(self, "replace") else "Make another"
            raise ReadOnlyError(f"{kind}: {name} cannot change once the {kind} is made. {way}.")

    if not TYPE_CHECKING:  # or mypy would let any attribute be set

        def __setattr__(self, name: str, value: object) -> None:
            self._check_change(name)
            object.__setattr__(self, name, value)

    def __delattr__(self, name: str) -> None:
        self._check_change(name)
        object.__delattr__(self, name)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._freeze()

"""Functions of time that are random: walks, and the noises that rates may read."""

import re
from collections.abc import Iterable, Mapping
from typing import Any

from odevar.base.checks import choice, named, positive_number, shown
from odevar.definition.inputs import Input
from odevar.definition.symbolic.parser import FUNCTIONS
from odevar.definition.terms import Term, is_list, names_read, term
from odevar.exceptions import InputError

_GAMMA = re.compile(r"gamma\s*\((.+)\)", re.DOTALL)


class RandomInput(Input):
    """It has no table: each path draws its values."""

    def __call__(self, t: Any) -> Any:
        raise InputError(
            f"A {type(self).__name__} differs from path to path, so it cannot be called. Name it "
            'in Model(inputs={"u": ...}), and give the model function an argument u.'
        )


class RandomWalk(RandomInput):
    """An input that is `start` at t0, and takes a normal step of `sd` at every `every` after it.

    With `kind="step"` it holds each value until the next knot, and with "linear" it runs straight
    from knot to knot. `sd` and `start` may be expressions. Name it in `Model(..., inputs=)`.
    Solutions and predictions have its path under that name, and forecasts walk on. A mistake
    raises `InputError`.

    >>> import odevar as ov
    >>> walk = ov.RandomWalk(every=7, sd="s", start="log(beta0)")
    >>> model = ov.Model({"I": "(exp(u) - 0.2) * I"}, {"I": 10}, inputs={"u": walk})
    >>> model.is_random, model.parameters
    (True, ('s', 'beta0'))
    """

    def __init__(self, every: float, sd: Any, start: Any = 0.0, kind: str = "step") -> None:
        self.every = positive_number(every, "RandomWalk: every")
        self.sd, self.start = _spread(sd, "RandomWalk: sd"), term(start, "RandomWalk: start")
        self.kind = choice(kind, "RandomWalk: kind", ("step", "linear"))
        self.terms = (self.start,)
        self._freeze()

    def terms_by_place(self, name: str) -> dict[str, Term]:
        return {f"The walk {name!r}, sd": self.sd, f"The walk {name!r}, start": self.start}

    def __repr__(self) -> str:
        return f"RandomWalk({self.every:g}, {self.sd!r}, start={self.start!r}, kind={self.kind!r})"


class ProcessNoise(RandomInput):
    """White noise or, with an `sd`, gamma noise. It has an integral, but no value at an instant."""

    def __init__(self, sd: Term | None = None) -> None:
        self.sd = sd
        self._freeze()

    @property
    def mean(self) -> float:
        return 0.0 if self.sd is None else 1.0

    def terms_by_place(self, name: str) -> dict[str, Term]:
        return {} if self.sd is None else {f"noise, the sd of {name!r}": self.sd}

    def __repr__(self) -> str:
        return "white noise" if self.sd is None else f"gamma({self.sd}) noise"


def _spread(value: object, place: str) -> Term:
    sd = term(value, place)
    if isinstance(sd, float) and sd < 0:
        raise InputError(f"{place} cannot be negative, and is {sd:g}.")
    return sd


def read_noise(noise: object) -> dict[str, ProcessNoise]:
    """With each list `xi` spread over the names xi[0], xi[1], and so on."""
    noises: dict[str, ProcessNoise] = {}
    for name, given in named(noise, "noise", '{"xi": "white", "w": "gamma(s)"}').items():
        if name == "t" or name in FUNCTIONS:
            raise InputError(f"noise: {name!r} already has a meaning. Rename the noise.")
        is_vector = is_list(given) and len(given)
        kinds = {f"{name}[{i}]": k for i, k in enumerate(given)} if is_vector else {name: given}
        noises |= {entry: _noise(kind, f"noise, {entry!r}") for entry, kind in kinds.items()}
    return noises


def _noise(kind: object, place: str) -> ProcessNoise:
    text = kind.strip() if isinstance(kind, str) else ""
    if text == "white":
        return ProcessNoise()
    if match := _GAMMA.fullmatch(text):
        return ProcessNoise(term(match[1], place))
    raise InputError(
        f'{place} must be "white" or "gamma(s)", where s is a number or an expression, not '
        f'{shown(kind)}. White noise gets its size in the rate, as in "sigma * xi".'
    )


def noise_readers(
    inputs: Mapping[str, Input], define: Mapping[str, Term], states: Iterable[str]
) -> dict[str, str]:
    """The noises, and the named quantities that depend on one, each with such a noise."""
    found = {name: name for name, each in inputs.items() if isinstance(each, ProcessNoise)}
    users: dict[str, list[str]] = {}
    known = {*inputs, *define, *states} if found else set()
    for name, value in define.items() if found else ():
        for other in names_read(value, known):
            users.setdefault(other, []).append(name)
    pending = list(found)
    for name in pending:
        for user in users.get(name, ()):
            if user not in found:
                found[user] = found[name]
                pending.append(user)
    return found


def no_value_at_an_instant(name: str, noise: str) -> str:
    subject = f"{name!r} is a noise" if name == noise else f"{name!r} reads the noise {noise!r}"
    return (
        f"{subject}, which has no value at an instant, so only rates can use it. For its "
        f"integral, add a state whose equation is {name!r}."
    )

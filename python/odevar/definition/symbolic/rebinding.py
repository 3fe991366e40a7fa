"""A copy of a model function that sees a NumPy whose float arrays can hold symbols.

`dx = np.zeros(n); dx[0] = ...` cannot be traced as it stands, because a float array holds only
numbers. The copy has its own globals and closure, so NumPy and the user's module stay untouched.
"""

import copy
import functools
import sys
import types
from typing import Any

import numpy as np

from odevar.definition.symbolic.array_functions import apply_function
from odevar.definition.symbolic.symbol import Symbol, is_condition, is_scalar
from odevar.definition.symbolic.symbol_array import (
    apply_ufunc,
    as_numbers,
    as_objects,
    as_quantities,
    as_traced,
    as_writable,
    has_symbols,
    sparse_product,
)

_LIBRARIES = ("numpy", "scipy", "odevar", "pandas", *sys.stdlib_module_names)
_FILLED = ("zeros", "ones", "empty", "full", "eye", "identity", "diag", "copy")
_LIKE = ("zeros_like", "ones_like", "empty_like", "full_like")
_CONVERTERS = ("array", "asarray", "asanyarray", "ascontiguousarray")
_DISPATCHER = type(np.where)


def is_library(module: object) -> bool:
    return isinstance(module, str) and module.partition(".")[0] in _LIBRARIES


def rebound(value: Any) -> Any:
    """The value as the copy should see it."""
    return _Rebinder().visit(value)


def skips_objects(function: Any) -> bool:
    """Whether it may call np.nan_to_num, which does nothing to a list or plain array of symbols."""
    seen, pending = set(), [function]
    while pending:
        each = pending.pop()
        each = getattr(each, "func", each)
        each = each if hasattr(each, "__code__") or not callable(each) else type(each).__call__
        if not hasattr(each, "__code__") or is_library(each.__module__) or each.__code__ in seen:
            continue
        seen.add(each.__code__)
        if "nan_to_num" in (names := _global_names(each.__code__)):
            return True
        pending += [each.__globals__[name] for name in names & each.__globals__.keys()]
        cells = (cell for cell in each.__closure__ or () if cell != types.CellType())
        pending += [cell.cell_contents for cell in cells]
    return False


class _Rebinder:
    def __init__(self) -> None:
        self._copies: dict[int, tuple[Any, Any]] = {}  # keeps the originals, so ids stay unique

    def visit(self, value: Any) -> Any:
        if id(value) in self._copies:
            return self._copies[id(value)][1]
        if value is np or value is np.linalg:
            return _Module(value)
        if _is_numpy_function(value):
            return _Function(value)
        if "scipy.sparse" in sys.modules and sys.modules["scipy.sparse"].issparse(value):
            return _SparseMatrix(value)
        if isinstance(value, functools.partial):
            keywords = {name: self.visit(item) for name, item in value.keywords.items()}
            function = self.visit(value.func)
            return functools.partial(function, *map(self.visit, value.args), **keywords)
        if isinstance(value, types.MethodType):
            return types.MethodType(self.visit(value.__func__), self.instance(value.__self__))
        if isinstance(value, types.FunctionType):
            return value if is_library(value.__globals__.get("__name__")) else self.function(value)
        if callable(value) and isinstance(type(value).__call__, types.FunctionType):
            return self.instance(value)
        return value

    def function(self, original: types.FunctionType) -> types.FunctionType:
        namespace = dict(original.__globals__)
        cells = tuple(types.CellType() for _ in original.__closure__ or ())
        twin = types.FunctionType(original.__code__, namespace, original.__name__, None, cells)
        self._copies[id(original)] = original, twin
        for name in _global_names(original.__code__) & namespace.keys():
            namespace[name] = self.visit(namespace[name])
        for cell, source in zip(cells, original.__closure__ or (), strict=True):
            if source != types.CellType():  # an empty cell has no contents to read
                cell.cell_contents = self.visit(source.cell_contents)
        twin.__defaults__ = tuple(map(self.visit, original.__defaults__ or ()))
        twin.__kwdefaults__ = {k: self.visit(v) for k, v in (original.__kwdefaults__ or {}).items()}
        return twin

    def instance(self, original: Any) -> Any:
        """A shallow copy with its attributes and methods rebound."""
        if id(original) in self._copies:
            return self._copies[id(original)][1]
        kind = type(original)
        if is_library(kind.__module__) or not hasattr(original, "__dict__"):
            return original
        twin = copy.copy(original)
        self._copies[id(original)] = original, twin
        methods = {
            name: self.visit(member)
            for base in reversed(kind.__mro__)
            for name, member in vars(base).items()
            if isinstance(member, types.FunctionType) and (name == "__call__" or name[:2] != "__")
        }
        object.__setattr__(twin, "__class__", type(kind.__name__, (kind,), methods))
        vars(twin).update({name: self.visit(item) for name, item in vars(original).items()})
        return twin


def _global_names(code: types.CodeType) -> set[str]:
    inner = (_global_names(item) for item in code.co_consts if isinstance(item, types.CodeType))
    return set(code.co_names).union(*inner)


def _is_numpy_function(value: Any) -> bool:
    makers = (getattr(np, name) for name in _FILLED + _CONVERTERS)
    return isinstance(value, np.ufunc | _DISPATCHER) or any(value is maker for maker in makers)


class _Module:
    def __init__(self, module: types.ModuleType) -> None:
        self._module = module

    def __getattr__(self, name: str) -> Any:
        return rebound(getattr(self._module, name))


class _Function:
    """A NumPy function that also notices symbols inside lists and plain object arrays."""

    def __init__(self, function: Any) -> None:
        self._function = function

    def __getattr__(self, name: str) -> Any:
        return getattr(self._function, name)

    def __call__(self, *arguments: Any, **options: Any) -> Any:
        function, name = self._function, self._function.__name__
        symbolic = has_symbols([arguments, list(options.values())])
        if name in _CONVERTERS and symbolic:
            kept = {key: value for key, value in options.items() if key != "dtype"}
            array = function(arguments[0], dtype=object, **kept)
            wanted = options.get("dtype", arguments[1] if len(arguments) > 1 else None)
            is_logical = np.dtype(wanted or bool).kind == "b" and all(map(is_condition, array.flat))
            has_conditions = not is_logical and any(map(is_condition, array.flat))
            return as_quantities(array) if has_conditions else as_traced(array)
        if name == "full" and symbolic:
            return as_traced(np.full(arguments[0], *arguments[1:2], **{**options, "dtype": object}))
        if symbolic and isinstance(function, np.ufunc):
            if len(arguments) == function.nin and "out" not in options:
                return apply_ufunc(function, "__call__", arguments, options)
        elif symbolic and isinstance(function, _DISPATCHER):
            return apply_function(function, (_first(arguments[0], name), *arguments[1:]), options)
        if name in _CONVERTERS:
            arguments = as_numbers(arguments)
        result = function(*arguments, **options)
        return as_writable(result) if name in _FILLED + _LIKE + _CONVERTERS else result


def _first(argument: Any, name: str) -> Any:
    """A list of scalars, as in np.max([a, b]), as an array."""
    flat = isinstance(argument, list | tuple) and all(map(is_scalar, argument))
    return as_traced(as_objects(argument) if flat and name != "select" else argument)


class _SparseMatrix:
    """A multiple of a SciPy sparse matrix, which by itself refuses arrays of objects."""

    __array_ufunc__ = None  # makes an array on the left leave the product to this class

    def __init__(self, matrix: Any, factor: Symbol | float = 1.0) -> None:
        self._matrix, self._factor = matrix, factor
        self.shape = matrix.shape

    @property
    def T(self) -> "_SparseMatrix":
        return _SparseMatrix(self._matrix.T, self._factor)

    def toarray(self) -> Any:
        return self._factor * self._matrix.toarray()

    def __matmul__(self, other: Any) -> Any:
        if isinstance(other, _SparseMatrix):
            return _SparseMatrix(self._matrix @ other._matrix, self._factor * other._factor)
        entries = self._matrix.tocoo()
        product = sparse_product(self.shape, entries.row, entries.col, entries.data, other)
        return self._factor * product

    dot = __matmul__

    def __rmatmul__(self, other: Any) -> Any:
        return (self.T @ other.T).T

    def __mul__(self, other: Any) -> Any:
        if is_scalar(other):
            return _SparseMatrix(self._matrix, self._factor * other)
        is_product = sys.modules["scipy.sparse"].isspmatrix(self._matrix)
        return self @ other if is_product else NotImplemented

    def __rmul__(self, other: Any) -> Any:
        return self * other if is_scalar(other) else NotImplemented

    def __truediv__(self, other: Any) -> Any:
        return self * (1 / other)

    def __neg__(self) -> Any:
        return self * -1.0

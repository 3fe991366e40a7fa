"""The NumPy functions that need help to work on symbols. The rest work on any objects."""

import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from odevar.definition.symbolic.graph import Table
from odevar.definition.symbolic.symbol import Symbol
from odevar.definition.symbolic.symbol_array import (
    SymbolArray,
    UnsupportedError,
    apply_ufunc,
    as_numbers,
    as_objects,
    as_traced,
    as_writable,
    has_symbols,
    matmul,
    on_scalars,
    where,
)

_LIKE = (np.zeros_like, np.ones_like, np.empty_like, np.full_like)
_IN_PLACE = (np.copyto, np.fill_diagonal, np.put)
_VIEWS = (np.reshape, np.ravel, np.transpose, np.split, np.flip, np.squeeze, np.atleast_1d)
_LARGEST_SYMBOLIC_SOLVE = 5  # Cramer's rule needs no pivots, but its cost grows as n!


def apply_function(function: Any, arguments: Any, options: dict[str, Any]) -> Any:
    if function in _LIKE and np.dtype(options.get("dtype")).kind == "f":
        options = {**options, "dtype": object}
    elif function not in _IN_PLACE and "out" not in options:
        if not has_symbols([arguments, list(options.values())]):
            numeric = {name: as_numbers(value) for name, value in options.items()}
            return _numeric(function, arguments, numeric)
        if function in _HANDLERS:
            return _HANDLERS[function](*arguments, **options)
    return as_traced(_undispatched(function, arguments, options))


def _undispatched(function: Any, arguments: Any, options: dict[str, Any]) -> Any:
    return np.empty(0).__array_function__(function, (np.ndarray,), tuple(arguments), options)


def _numeric(function: Any, arguments: Any, options: dict[str, Any]) -> Any:
    if function in _VIEWS:
        return _undispatched(function, arguments, options)
    return as_writable(function(*as_numbers(tuple(arguments)), **options))


def look_up(table: Table, at: Any) -> Any:
    """A table's value at symbols or numbers."""
    function = on_scalars(lambda x: Symbol(x.graph, x.graph.look_up(table, x.node)), table)
    return as_traced(np.frompyfunc(function, 1, 1)(as_objects(at)))


def _interp(
    x: Any, xp: Any, fp: Any, left: Any = None, right: Any = None, period: Any = None
) -> Any:
    if has_symbols(xp):
        raise UnsupportedError("The knots of np.interp must be numbers. Shift t instead.")
    knots, values, x = np.array(as_numbers(xp), dtype=np.float64), as_objects(fp), _traced(x)
    if period is not None:
        order = np.argsort(knots % period)
        knots, values = (knots % period)[order], values[order[[-1, *range(len(order)), 0]]]
        knots = np.concatenate([knots[-1:] - period, knots, knots[:1] + period])
        x, left, right = x % period, None, None
    if knots.ndim != 1 or knots.shape != values.shape or not knots.size:
        raise ValueError("np.interp needs as many values as knots")
    if not (np.isfinite(knots).all() and (np.diff(knots) > 0).all()):
        raise UnsupportedError(
            'The knots of np.interp must increase. For jumps, use ov.Input(t, values, kind="step").'
        )
    if has_symbols(values):  # a sum of hat functions, one for each value
        hats = (Table.through(knots, hat, False) for hat in np.eye(len(knots)))
        result = sum(value * look_up(hat, x) for value, hat in zip(values, hats, strict=True))
    else:
        result = look_up(Table.through(knots, values.astype(np.float64), False), x)
    result = result if left is None else where(x < knots[0], left, result)
    return result if right is None else where(x > knots[-1], right, result)


def _traced(value: Any) -> Any:
    return as_traced(as_objects(value))


def _clip(a: Any, a_min: Any = None, a_max: Any = None, **bounds: Any) -> Any:
    low, high = bounds.get("min", a_min), bounds.get("max", a_max)
    a = _traced(a) if low is None else np.maximum(_traced(a), low)
    return a if high is None else np.minimum(a, high)


def _select(condlist: Any, choicelist: Any, default: Any = 0) -> Any:
    for condition, choice in reversed(list(zip(condlist, choicelist, strict=True))):
        default = where(condition, choice, default)
    return default


def _piecewise(x: Any, condlist: Any, funclist: Any) -> Any:
    conditions = list(condlist) if isinstance(condlist, list | tuple) else [condlist]
    pieces = [piece(x) if callable(piece) else piece for piece in funclist]
    otherwise = pieces.pop() if len(pieces) > len(conditions) else 0
    return _select(conditions[::-1], pieces[::-1], otherwise)  # the last true condition wins


def _dot(a: Any, b: Any) -> Any:
    dimensions = {np.asarray(a).ndim, np.asarray(b).ndim}
    return matmul(a, b) if dimensions <= {1, 2} else as_traced(np.dot(as_objects(a), as_objects(b)))


def _norm(x: Any, ord: Any = None, axis: Any = None, keepdims: bool = False) -> Any:
    if ord not in (None, 2) or (ord == 2 and axis is None and x.ndim > 1):
        raise UnsupportedError("Only the Euclidean norm can be traced. Write the sum out.")
    return np.sqrt(np.sum(x * x, axis=axis, keepdims=keepdims))


def _solve(a: Any, b: Any) -> Any:
    if not has_symbols(a):
        return matmul(np.linalg.inv(as_numbers(a)), b)
    matrix, b = as_objects(a), as_objects(b)
    if b.ndim != 1 or matrix.shape != 2 * b.shape or len(b) > _LARGEST_SYMBOLIC_SOLVE:
        raise UnsupportedError(
            "np.linalg.solve can be traced with a matrix of numbers, or with a square matrix of up "
            f"to {_LARGEST_SYMBOLIC_SOLVE} rows and one vector. Write the solution out."
        )
    replaced = [np.where(column, b[:, None], matrix) for column in np.eye(len(b))]
    return _traced([_determinant(part) for part in replaced]) / _determinant(matrix)


def _determinant(matrix: Any) -> Any:
    if len(matrix) == 1:
        return matrix[0, 0]
    minors = (_determinant(np.delete(matrix[1:], j, axis=1)) for j in range(len(matrix)))
    return sum((-1) ** j * matrix[0, j] * minor for j, minor in enumerate(minors))


def _gradient(f: Any, *spacing: Any, edge_order: Any = 1) -> Any:
    if np.ndim(f) != 1:
        raise UnsupportedError("np.gradient can be traced in one dimension. Use slices.")
    return matmul(np.gradient(np.eye(len(f)), *spacing, axis=0, edge_order=edge_order), f)


def _round(a: Any, decimals: int = 0) -> Any:
    return np.rint(a * 10.0**decimals) / 10.0**decimals


def _nan_to_num(
    x: Any, copy: bool = True, nan: Any = 0.0, posinf: Any = None, neginf: Any = None
) -> Any:
    largest, given = sys.float_info.max, _traced(x)
    result = where(given > largest, largest if posinf is None else posinf, given)
    result = where(given < -largest, -largest if neginf is None else neginf, result)
    result = where(np.isnan(given), nan, result)
    if not copy and isinstance(x, np.ndarray):
        x[...] = result
    return result


_HANDLERS: dict[Any, Callable[..., Any]] = {
    np.where: where,
    np.clip: _clip,
    np.nan_to_num: _nan_to_num,
    np.interp: _interp,
    np.select: _select,
    np.piecewise: _piecewise,
    np.dot: _dot,
    np.gradient: _gradient,
    np.round: _round,
    np.around: _round,
    np.linalg.norm: _norm,
    np.linalg.solve: _solve,
}


def _on_function(self: Any, function: Any, types: Any, arguments: Any, options: Any) -> Any:
    return apply_function(function, arguments, options)


def _on_ufunc(self: Any, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
    return apply_ufunc(ufunc, method, inputs, options)


# Set from here, because both classes are made before what these hooks call.
for _kind, _hook, _function in (
    (Symbol, "__array_ufunc__", _on_ufunc),
    (Symbol, "__array_function__", _on_function),
    (SymbolArray, "__array_function__", _on_function),
):
    setattr(_kind, _hook, _function)

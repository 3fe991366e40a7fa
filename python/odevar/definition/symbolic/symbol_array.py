"""Arrays of symbols, on which NumPy's operators and ufuncs record instead of compute."""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from odevar.definition.symbolic.functions import ELEMENTWISE
from odevar.definition.symbolic.symbol import (
    NeedsNumberError,
    Symbol,
    as_condition,
    as_quantity,
    is_condition,
    is_scalar,
)

_ON_CONDITIONS = {"add": operator.add, "multiply": operator.mul}


class UnsupportedError(TypeError):
    """A NumPy feature that has no counterpart in a graph. The message says what to write."""


class SymbolArray(np.ndarray[Any, np.dtype[Any]]):
    """An object array whose elements are symbols or numbers."""

    __array_priority__ = 100.0

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        return apply_ufunc(ufunc, method, inputs, options)

    def __setitem__(self, key: Any, value: Any) -> None:
        if isinstance(key, SymbolArray) and has_symbols(key):  # as in x[x < 0] = 0
            key, value = ..., where(key, value, self)
        super().__setitem__(key, value if type(value) is Symbol else as_quantities(value))

    def astype(self, dtype: Any, *arguments: Any, **options: Any) -> Any:
        if np.dtype(dtype).kind == "f" or all(map(is_condition, self.flat)):
            return self.copy() if np.dtype(dtype).kind == "b" else as_quantities(self.copy())
        return np.asarray(self).astype(dtype, *arguments, **options)


def has_symbols(value: Any) -> bool:
    if isinstance(value, np.ndarray):
        return value.dtype == object and any(isinstance(item, Symbol) for item in value.flat)
    if isinstance(value, list | tuple):
        return any(map(has_symbols, value))
    return isinstance(value, Symbol)


def as_objects(value: Any) -> Any:
    """A plain object array, which NumPy will not hand back to this module."""
    return np.asarray(value, dtype=object)


def as_traced(value: Any) -> Any:
    """Object arrays as SymbolArrays, and anything else as it is."""
    if isinstance(value, np.ndarray) and value.dtype == object:
        return value.view(SymbolArray) if value.ndim else value.item()
    if type(value) in (list, tuple):
        return type(value)(map(as_traced, value))
    return value


def as_quantities(value: Any) -> Any:
    """Conditions as the numbers 1 and 0, which is what an array of floats makes of them."""
    if not (isinstance(value, np.ndarray | list | tuple) and has_symbols(value)):
        return as_quantity(value)
    return as_traced(np.frompyfunc(as_quantity, 1, 1)(as_objects(value)))


def as_numbers(value: Any) -> Any:
    """SymbolArrays that hold no symbols as float arrays."""
    if isinstance(value, SymbolArray):
        return np.array(np.asarray(value), dtype=np.float64)
    if type(value) in (list, tuple):
        return type(value)(map(as_numbers, value))
    return value


def as_writable(value: Any) -> Any:
    """A float array as one that symbols can be stored in."""
    if isinstance(value, np.ndarray) and value.dtype.kind == "f" and value.ndim:
        return value.astype(object).view(SymbolArray)
    return as_traced(value)


def on_scalars(symbolic: Callable[..., Any], numeric: Callable[..., Any]) -> Callable[..., Any]:
    """A function of scalars that records if any of them is a symbol, and otherwise computes."""

    def function(*values: Any) -> Any:
        if type(values[0]) is type(values[-1]) is Symbol and len(values) < 3:
            return symbolic(*values)
        for value in values:
            if isinstance(value, Symbol):
                return symbolic(*[_lifted(each, value) for each in values])
        return numeric(*values)

    return function


def _lifted(value: Any, beside: Symbol) -> Any:
    if isinstance(value, Symbol):
        return value
    return as_condition(beside.lift(value)) if is_condition(value) else beside.lift(value)


def where(condition: Any, if_true: Any, if_false: Any) -> Any:
    choose = np.frompyfunc(on_scalars(Symbol.where, lambda c, a, b: a if c else b), 3, 1)
    return as_traced(choose(*map(as_objects, (condition, if_true, if_false))))


def matmul(left: Any, right: Any) -> Any:
    """A matrix product that never visits the zeros of a numeric matrix."""
    left, right = np.asarray(left), np.asarray(right)
    if left.ndim == 1 and right.ndim == 2:
        left, right = right.T, left
    if left.dtype == object or left.ndim != 2 or right.ndim not in (1, 2):
        return as_traced(np.matmul(as_objects(left), as_objects(right)))
    rows, columns = np.nonzero(left)
    return sparse_product(left.shape, rows, columns, left[rows, columns], right)


def sparse_product(shape: Any, rows: Any, columns: Any, entries: Any, right: Any) -> Any:
    right = as_objects(right)
    if right.shape[:1] != (shape[1],):
        raise ValueError(f"a matrix of shape {shape} cannot multiply one of shape {right.shape}")
    product = np.zeros((shape[0], *right.shape[1:]), dtype=object)
    for row, column, entry in zip(rows.tolist(), columns.tolist(), entries.tolist(), strict=True):
        product[row] = product[row] + entry * right[column]
    return as_traced(product)


def apply_ufunc(ufunc: Any, method: str, inputs: Any, options: dict[str, Any]) -> Any:
    is_unary = method == "__call__" and not options and len(inputs) == 1
    if is_unary and type(inputs[0]) is Symbol and ufunc.__name__ in ELEMENTWISE:
        return ELEMENTWISE[ufunc.__name__](inputs[0])  # the usual call inside a Python loop
    (out,) = options.pop("out", (None,))
    mask = options.pop("where", True)
    if not has_symbols([inputs, mask]) and mask is True and method != "at":
        result = as_writable(getattr(ufunc, method)(*as_numbers(inputs), **options))
    elif ufunc is np.matmul:
        result = matmul(*inputs)
    elif mask is not True and (method != "__call__" or out is None):
        raise UnsupportedError("where= works only with out=. Write np.where(condition, a, b).")
    else:
        result = _record(ufunc, method, inputs, options)
    if out is None:
        return result
    out[...] = result if mask is True else where(mask, result, out)
    return out


def _record(ufunc: Any, method: str, inputs: Any, options: dict[str, Any]) -> Any:
    if ufunc.__name__ not in ELEMENTWISE:
        raise UnsupportedError(
            f"{ufunc.__name__} cannot be traced. Write it with arithmetic, np.exp, np.log, "
            "np.where and the like, or tabulate it with ov.Input."
        )
    # A reduction counts conditions, but np.add itself keeps them Boolean.
    keeps_truth = method == "__call__" and "dtype" not in options
    logical = _ON_CONDITIONS.get(ufunc.__name__) if keeps_truth else None
    function = on_scalars(logical or ELEMENTWISE[ufunc.__name__], ufunc)
    if method == "__call__" and all(map(is_scalar, inputs)):
        return function(*inputs)
    options.pop("dtype", None)
    # Naming an identity, even None, allows a reduction over several axes.
    vectorised = np.frompyfunc(function, ufunc.nin, 1, identity=None)
    if method == "at":  # as in np.add.at(dx, indices, flows)
        target, indices, *values = inputs
        if target.dtype != object:
            raise NeedsNumberError
        return vectorised.at(np.asarray(target), indices, *map(as_objects, values))
    return as_traced(getattr(vectorised, method)(*map(as_objects, inputs), **options))

"""Functions of time, given as tables."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from odevar.base.checks import choice, finite_array, named, shown, times
from odevar.base.frozen import Frozen
from odevar.definition.symbolic.array_functions import look_up
from odevar.definition.symbolic.formula import Formula
from odevar.definition.symbolic.graph import Table
from odevar.definition.symbolic.parser import FUNCTIONS
from odevar.definition.symbolic.symbol import Symbol
from odevar.definition.symbolic.symbol_array import as_numbers, as_objects, as_traced, has_symbols
from odevar.definition.terms import Term, formula_of, is_list, term
from odevar.exceptions import InputError


class Input(Frozen):
    """A function of time through the points (t, values), constant before and after them.

    With `kind="step"` each value holds from its time until the next. A value may be an expression
    of parameters, and so unknown. Masked points are left out. Name the input in
    `Model(..., inputs={"u": u})`, or call it in a model function, as `u(t)`. A repeated time, or
    a value that is not finite, raises `InputError`.

    >>> import odevar as ov
    >>> float(ov.Input([0, 10], [15, 25])(2))
    17.0
    >>> contact = ov.Input([0, 7], ["b[0]", "b[1]"], kind="step")
    >>> model = ov.Model({"x": "beta"}, {"x": 0}, inputs={"beta": contact})
    >>> ov.solve(model, {"b": [2, 1]}, [10])["x"].round(6)
    array([17.])
    """

    terms: tuple[Term, ...] = ()  # every value, if one is unknown; `values` is NaN there

    def __init__(self, t: ArrayLike, values: Any, kind: str = "linear") -> None:
        self.kind = choice(kind, "Input: kind", ("linear", "step"))
        t, values = _unmasked(t, values)
        knots, terms = times(t, "Input: t"), _terms(values)
        if terms:
            heights = np.array([value if isinstance(value, float) else np.nan for value in terms])
        else:
            heights = np.atleast_1d(finite_array(values, "Input: values"))
        if heights.shape != knots.shape:
            raise InputError(
                f"Input: there are {len(knots)} times, but the values have shape {heights.shape}. "
                "Give one value for each time."
            )
        order = np.argsort(knots, kind="stable")
        self.table = Table.through(knots[order], heights[order], self.kind == "step")
        self.t, self.values = self.table.knots, self.table.values
        if terms:
            self.terms = tuple(terms[index] for index in order)
        if (repeated := self.t[1:][np.diff(self.t) == 0]).size:
            raise InputError(
                f"Input: the time {repeated[0]:.12g} appears twice. Keep one, and use "
                'kind="step" for jumps.'
            )
        self._freeze()

    def __call__(self, t: Any) -> Any:
        if not self.terms:
            if has_symbols(t):
                return look_up(self.table, t)
            return self.table(np.asarray(as_numbers(t), dtype=np.float64))
        if not has_symbols(t):
            raise InputError(
                "This Input has unknown values, so it has no number to give. Name it in "
                'Model(inputs={"u": ...}), and read solve(...)["u"].'
            )
        return as_traced(np.frompyfunc(self._traced, 1, 1)(as_objects(t)))

    def _traced(self, at: Symbol) -> Symbol:
        return self.at(at, lambda value: at.graph.copy(formula_of(value).nodes)[-1])

    def at(self, time: Symbol, node_of: Callable[[Term], int]) -> Symbol:
        """The value in the graph of `time`, to which `node_of` adds each unknown value."""
        graph = time.graph
        if not self.terms:
            return Symbol(graph, graph.look_up(self.table, time.node))
        knots, heights = self.t.tolist(), [Symbol(graph, node_of(value)) for value in self.terms]
        result = heights[-1]
        for index in reversed(range(len(knots) - 1)):
            piece, (left, right) = heights[index], knots[index : index + 2]
            if self.kind == "linear":
                piece = piece + (heights[index + 1] - piece) / (right - left) * (time - left)
            result = (time < right).where(piece, result)
        return result if self.kind == "step" else (time < knots[0]).where(heights[0], result)

    def terms_by_place(self, name: str) -> dict[str, Term]:
        return {f"The input {name!r}, value {n}": value for n, value in enumerate(self.terms, 1)}

    def __repr__(self) -> str:
        span = f"{len(self.t)} values from t = {self.t[0]:g} to {self.t[-1]:g}"
        return f"Input({span}, kind={self.kind!r})"


def _unmasked(t: Any, values: Any) -> tuple[Any, Any]:
    is_masked = np.ma.isMaskedArray(t) or np.ma.isMaskedArray(values)
    if not is_masked or np.shape(t) != np.shape(values):
        return t, values
    kept = ~(np.ma.getmaskarray(t) | np.ma.getmaskarray(values))
    if not kept.any():
        raise InputError("Input: every point is masked. Give at least one.")
    return np.ma.getdata(t)[kept], np.ma.getdata(values)[kept]


def _terms(values: Any) -> list[Term]:
    """Empty if the values are all numbers."""
    listed = values if is_list(values) else [values]
    if not any(isinstance(value, str | Symbol | Formula) for value in listed):
        return []
    return [term(value, f"Input: value {number}") for number, value in enumerate(listed, 1)]


def input_terms(inputs: Mapping[str, Input]) -> dict[str, Term]:
    """Every unknown value, by place."""
    return {p: v for name, each in inputs.items() for p, v in each.terms_by_place(name).items()}


def checked_inputs(inputs: object, place: str) -> dict[str, Input]:
    """With each list `u` spread over the names u[0], u[1], and so on."""
    checked: dict[str, Any] = {}
    for name, value in named(inputs, place, '{"u": ov.Input(t, values)}').items():
        is_vector = is_list(value) and len(value) and all(isinstance(v, Input) for v in value)
        checked |= {f"{name}[{i}]": v for i, v in enumerate(value)} if is_vector else {name: value}
    for name, value in checked.items():
        if not isinstance(value, Input):
            raise InputError(
                f"{place}: {name!r} must be ov.Input(t, values) or ov.RandomWalk(every, sd), not "
                f"{shown(value)}."
            )
        if name == "t" or name in FUNCTIONS:
            raise InputError(f"{place}: {name!r} already has a meaning. Rename the input.")
    return checked

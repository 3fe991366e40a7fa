"""A Python function f(t, x, ...) to a graph, by calling it with symbols."""

import contextlib
import inspect
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from odevar.base.checks import is_number, shown
from odevar.definition.symbolic.evaluation import evaluate
from odevar.definition.symbolic.explanation import explain, wants_vector
from odevar.definition.symbolic.graph import Graph, TooLargeError, collector_paused
from odevar.definition.symbolic.rebinding import rebound, skips_objects
from odevar.definition.symbolic.symbol import NumPyGraph, Symbol, is_scalar, node_of
from odevar.definition.symbolic.symbol_array import as_objects, as_traced
from odevar.exceptions import InputError

Function = Callable[..., Any]
_FORM = "Write it as f(t, x, a, b), with one argument for each parameter."
_CHECK_TIMES = (0.137, 1.731, 23.19)  # after t0; not round, so as to miss the model's switches


@dataclass(frozen=True)
class Trace:
    """A right-hand side whose states, parameters and inputs are still names."""

    graph: Graph
    outputs: tuple[int, ...]
    parameters: tuple[str, ...]
    defaults: dict[str, float]
    arguments: tuple[str, ...] = ()  # of the function, after t and x
    sizes: tuple[tuple[str, int], ...] = ()  # of those that it received as arrays


class VectorWantedError(InputError):
    """The function may trace once it is known which of its `arguments` are vectors."""

    arguments: Sequence[str] = ()


def vector_sizes(names: Iterable[str]) -> dict[str, int]:
    """The size of each vector b, where the names include b[0], b[1] and so on, but not b."""
    known, sizes = dict.fromkeys(names), {}
    for vector in (name[:-3] for name in known if name.endswith("[0]") and name[:-3] not in known):
        sizes[vector] = next(i for i in range(len(known) + 1) if f"{vector}[{i}]" not in known)
    return sizes


def trace(
    function: Function,
    states: Sequence[str],
    inputs: Mapping[str, Function],
    t0: float,
    sizes: Mapping[str, int],
) -> Trace:
    tracer = _Tracer(function, states, inputs, sizes)
    with np.errstate(all="ignore"), warnings.catch_warnings(), collector_paused():
        warnings.simplefilter("ignore")
        result = tracer.trace()
        tracer.check(result, t0)
    return result


def is_callable(
    function: Function,
    states: Sequence[str],
    inputs: Mapping[str, Function],
    t0: float,
    sizes: Mapping[str, int],
) -> bool:
    """Whether numbers give a derivative for each state. For long arrays, a trace is far slower."""
    with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
        return _Tracer(function, states, inputs, sizes).is_callable(t0)


class _InputSymbol(Symbol):
    """An input as an argument: its value now, which can also be called, as in u(t - 1)."""

    def __call__(self, at: Any) -> Symbol:
        name = self.graph.nodes[self.node][2]
        return Symbol(self.graph, self.graph.add("call", (node_of(self.graph, at),), name))


class _InputValue(np.float64):
    """The same for a numeric call."""

    function: Function

    def __call__(self, at: Any) -> Any:
        return self.function(at)


class _Tracer:
    def __init__(
        self,
        function: Function,
        states: Sequence[str],
        inputs: Mapping[str, Function],
        sizes: Mapping[str, int],
    ) -> None:
        self._function, self._states, self._inputs = function, states, inputs
        self._name = getattr(function, "__name__", type(function).__name__)
        self._arguments = self._read_signature()
        self._sizes = {a.name: sizes[a.name] for a in self._arguments if a.name in sizes}
        scalars = (a for a in self._arguments if a.name not in self._sizes)
        self._defaults = {a.name: a.default for a in scalars if is_number(a.default)}
        self._parameters = [
            a.name
            for a in self._arguments
            if a.name not in inputs
            and (a.default is a.empty or a.name in self._defaults or a.name in self._sizes)
        ]
        if clashes := [name for name in self._parameters if name in states]:
            raise self._error(f"{clashes[0]!r} is both an argument and a state. Rename one.")

    def _error(self, cause: str) -> InputError:
        return InputError(f"The model function {self._name}: {cause}")

    def _read_signature(self) -> list[inspect.Parameter]:
        """The arguments after t and x."""
        try:
            arguments = list(inspect.signature(self._function).parameters.values())
        except (TypeError, ValueError):
            raise self._error(f"its arguments have no names. {_FORM}") from None
        if len(arguments) < 2 or any(a.kind > a.POSITIONAL_OR_KEYWORD for a in arguments[:2]):
            raise self._error(f"it must take the time and the states first. {_FORM}")
        if arguments[1].name in ("t", "time"):
            raise self._error(f"the time must come first, as for solve_ivp. {_FORM}")
        if [a.kind for a in arguments[2:3]] == [inspect.Parameter.VAR_POSITIONAL]:
            raise self._error(f"parameters in *{arguments[2].name} have no names. {_FORM}")
        return [a for a in arguments[2:] if a.kind not in (a.VAR_POSITIONAL, a.VAR_KEYWORD)]

    def _call(self, function: Function, t: Any, x: Any, values: Mapping[str, Any]) -> Any:
        unnamed = [a for a in self._arguments if a.kind == a.POSITIONAL_ONLY]
        names = {a.name for a in self._arguments if a not in unnamed}
        keywords = {name: value for name, value in values.items() if name in names}
        return function(t, x, *[values.get(a.name, a.default) for a in unnamed], **keywords)

    def trace(self) -> Trace:
        try:
            return self._attempt(self._parameters)
        except TooLargeError:
            raise
        except InputError:
            # An integer default may be a size, as in n=50, which has to stay a number.
            sizes = [name for name, v in self._defaults.items() if isinstance(v, int | np.integer)]
            if not sizes:
                raise
        result = self._attempt([name for name in self._parameters if name not in sizes])
        for size in sizes:
            try:
                wanted = (size, *result.parameters)
                result = self._attempt([name for name in self._parameters if name in wanted])
            except InputError:
                continue
        return result

    def _attempt(self, parameters: list[str]) -> Trace:
        graph, returned = self._recorded(parameters)
        defaults = {n: float(v) for n, v in self._defaults.items() if n in parameters}
        # An Input with unknown values brings names of its own.
        states = set(self._states)
        names = tuple(name for name in graph.names() if name not in states)
        try:
            outputs = self._outputs(graph, returned)
        except InputError as error:
            is_bare = isinstance(returned, Symbol) and len(self._states) > 1
            raise self._deferred(error) if is_bare and parameters else error from None
        arguments = tuple(argument.name for argument in self._arguments)
        return Trace(graph, outputs, names, defaults, arguments, tuple(self._sizes.items()))

    def _recorded(self, parameters: list[str]) -> tuple[Graph, Any]:
        """The function itself is quickest. Its twin sees more, such as lists of symbols."""
        plain, failure = None, None
        try:
            plain = self._record(self._function, parameters)
            if not (plain[0].has_added_conditions or skips_objects(self._function)):
                return plain
        except TooLargeError:
            raise
        except Exception as error:
            failure = error
        twin = None
        with contextlib.suppress(Exception):
            twin = rebound(self._function)
        try:
            if twin is not None:
                return self._record(twin, parameters)
        except TooLargeError:
            raise
        except Exception as error:
            failure = error
        if plain is not None or failure is None:
            return plain  # type: ignore[return-value]
        explained = explain(failure, self._name, len(self._states))
        is_open = wants_vector(failure) and not self._sizes and parameters
        raise self._deferred(explained) if is_open else explained from failure

    def _deferred(self, error: InputError) -> VectorWantedError:
        deferred = VectorWantedError(str(error))
        deferred.arguments = self._parameters
        return deferred

    def _record(self, function: Function, parameters: list[str]) -> tuple[NumPyGraph, Any]:
        graph = NumPyGraph()
        t = Symbol(graph, graph.add("time"))

        def symbol(name: str) -> Symbol:
            return Symbol(graph, graph.add("name", (), name))

        x = as_traced(as_objects([symbol(name) for name in self._states]))
        values = {name: as_traced(self._shaped(name, symbol, object)) for name in parameters}
        for name in self._inputs:
            values[name] = _InputSymbol(graph, graph.add("call", (t.node,), name))
        return graph, self._call(function, t, x, values)

    def _shaped(self, name: str, value_of: Callable[[str], Any], dtype: type) -> Any:
        if name not in self._sizes:
            return value_of(name)
        return np.array([value_of(f"{name}[{i}]") for i in range(self._sizes[name])], dtype=dtype)

    def _outputs(self, graph: Graph, returned: Any) -> tuple[int, ...]:
        count = len(self._states)
        if returned is None or isinstance(returned, Mapping | set | str):
            raise self._error(
                f"it returned {shown(returned)}. Return a list of derivatives, in the order of x0."
            )
        entries = _flattened(returned)
        if len(entries) != count:
            raise self._error(
                f"it returned {len(entries)} values, but x0 has {count} states "
                f"({shown(list(self._states))}). Return one derivative for each, in that order."
            )
        for state, entry in zip(self._states, entries, strict=True):
            if not is_scalar(entry) or getattr(entry, "graph", graph) is not graph:
                cause = "was never set" if entry is None else f"is {shown(entry)}"
                raise self._error(
                    f"the derivative of {state!r} {cause}. It must be a real number, computed "
                    "afresh in each call."
                )
        return tuple(node_of(graph, entry) for entry in entries)

    def check(self, result: Trace, t0: float) -> None:
        """Compare the graph with the function itself, wherever that can be called on numbers."""
        rng = np.random.default_rng(0)
        t = t0 + np.array(_CHECK_TIMES)
        x = rng.uniform(0.1, 0.9, (len(self._states), len(t)))
        parameters = {name: rng.uniform(0.5, 1.5, len(t)) for name in result.parameters}
        names = {**dict(zip(self._states, x, strict=True)), **parameters, **self._inputs}
        values = evaluate(result.graph, result.graph.reachable(result.outputs), t, names)
        table = np.empty((len(result.graph.nodes), len(t)))
        for node, value in values.items():
            table[node] = value
        # Sums may run in another order, so allow for rounding in the largest term.
        used = table[list(values)]
        slack = 1e-12 * np.max(np.abs(used), axis=0, where=np.isfinite(used), initial=0.0)
        for point, traced in enumerate(table[list(result.outputs)].T):
            given = {name: column[point] for name, column in parameters.items()}
            known = (name for name in self._parameters if name in given or name in self._sizes)
            arguments = {name: self._shaped(name, given.__getitem__, float) for name in known}
            actual = self._numeric(t[point], x[:, point].copy(), arguments)
            if actual is None:
                continue
            wrong = np.abs(actual - traced) > 1e-7 * np.abs(actual) + slack[point]
            if wrong.any():
                index = int(np.argmax(wrong))
                raise self._error(
                    f"its trace gives {traced[index]:.9g} for the derivative of "
                    f"{self._states[index]!r} where the function gives {actual[index]:.9g}. It "
                    "must depend on its arguments alone: remove random numbers, values kept "
                    "between calls, and tests of type."
                )

    def is_callable(self, t0: float) -> bool:
        wanted = (name for name in self._parameters if name not in self._defaults)
        values = {n: np.ones(self._sizes[n]) if n in self._sizes else np.float64(1) for n in wanted}
        x = np.full(len(self._states), 0.5)
        return self._numeric(t0 + _CHECK_TIMES[0], x, values) is not None

    def _numeric(self, t: float, x: Any, values: dict[str, Any]) -> Any:
        for name, function in self._inputs.items():
            values[name] = _InputValue(function(t))
            values[name].function = function
        try:
            entries = _flattened(self._call(self._function, t, x, values))
            return np.array(entries, dtype=np.float64).reshape(len(x))
        except Exception:  # the point may be outside the function's domain
            return None


def _flattened(returned: Any) -> list[Any]:
    """Scalars from a scalar, an array, or a list of both."""
    parts = returned if isinstance(returned, list | tuple) else [returned]
    return [entry for p in parts for entry in ([p] if is_scalar(p) else as_objects(p).ravel())]

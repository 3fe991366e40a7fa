"""The differential equations, their starting point and their events."""

from collections.abc import Callable, Iterable, Mapping
from types import MappingProxyType
from typing import Any

import numpy as np

from odevar.base.checks import is_number, named, shown
from odevar.base.frozen import Frozen
from odevar.definition.events import Event, check_events_fit, checked_events
from odevar.definition.inputs import Input, checked_inputs
from odevar.definition.random_inputs import ProcessNoise, read_noise
from odevar.definition.reactions import Reaction, is_reaction, reaction_terms, read_reactions
from odevar.definition.setup import Setup
from odevar.definition.symbolic.formula import Formula
from odevar.definition.symbolic.tracing import (
    Trace,
    VectorWantedError,
    is_callable,
    trace,
    vector_sizes,
)
from odevar.definition.symbolic.vector_text import entries_of, is_sum
from odevar.definition.terms import (
    Term,
    by_place,
    check_states,
    for_each_entry,
    is_list,
    named_terms,
    names_in,
    names_read,
    term,
    terms_by_state,
)
from odevar.exceptions import InputError

BUILT_IN_NAMES = ("t", "pi")


class Model(Frozen):
    """The system x' = rhs(t, x), with x(t0) = x0.

    `rhs` is a dict from each state to an expression, or a function f(t, x, a, b) with one
    argument for each parameter, named quantity or input that it uses. A function is traced here,
    and again if an argument turns out to be a vector. In the dict, a key such as "S -> I",
    "2 A + B -> C", "-> S" or "I ->" is a reaction, and its value the total rate.

    `x0` names the states in order. Each of its values is a number, an expression, or a list of
    these, which gives the states u[0], u[1], and so on. `t0` is a number or an expression of
    parameters. `events` is a list of `Event`s, and `inputs` names some `Input`s. `define` names
    quantities, in any order, for use in every expression. `defaults` holds the values of
    parameters that `params` leaves out. A mistake raises `InputError`.

    With `jumps=True`, reactions happen one at a time, at random. `noise` names noises for use in
    rates, which must be linear in them: "white" is Itô white noise, and "gamma(s)" a factor with
    mean 1 whose integral over a time h has variance s² h. `is_random` tells whether the model has
    either, or a `RandomWalk` among its inputs.

    >>> import odevar as ov
    >>> model = ov.Model({"A": "-CL * conc"}, {"A": "dose"}, define={"conc": "A / V"})
    >>> model
    Model(states=('A',), parameters=('CL', 'dose', 'V'))
    >>> ov.solve(model, {"CL": 1, "dose": 100, "V": 10}, [0, 10])["conc"].round(3)
    array([10.   ,  3.679])
    >>> reactions = {"S -> I": "beta * w * S * I / 120", "I ->": "gamma * I"}
    >>> ov.Model(reactions, {"S": 119, "I": 1}, jumps=True, noise={"w": "gamma(s)"}).parameters
    ('beta', 'gamma', 's')
    """

    # SBML defines an equality that holds only for an instant, and a stored model must still load.
    allows_instants = False
    # Defaults for those that earlier releases pickled.
    jumps = False
    reactions: Mapping[str, Reaction] = MappingProxyType({})

    def __init__(
        self,
        rhs: Callable[..., Any] | Mapping[str, Any] | Trace,
        x0: Mapping[str, Any],
        t0: Any = 0.0,
        events: Iterable[Event] | Event = (),
        *,
        inputs: Mapping[str, Input] | None = None,
        define: Mapping[str, Any] | None = None,
        defaults: Mapping[str, float] | None = None,
        jumps: bool = False,
        noise: Mapping[str, Any] | None = None,
    ) -> None:
        self.x0 = terms_by_state(x0, "x0")
        self.define = named_terms(define, "define")
        self.defaults = _checked_defaults(defaults)
        if not (self.x0 or self.define or self.defaults or inputs):
            raise InputError('x0 is empty. Name each state, as in x0={"S": 762, "I": 1}.')
        self.states = tuple(self.x0)
        self.t0 = term(t0, "t0")
        self.events = checked_events(events, "events")
        check_events_fit(self.events, self.x0, self.t0)
        self.inputs = checked_inputs(inputs, "inputs")
        self._add_noise(read_noise(noise))
        self.setup.check()
        for name in self.defaults:
            if name in self.x0 or name in self.define or name in self.inputs:
                raise InputError(
                    f"defaults: {name!r} is not a parameter. Remove it, or rename one."
                )
        self.equations: dict[str, Term] | None = None  # to which the reactions add
        self.reactions = {}
        self.trace: Trace | None = None
        self._function: Callable[..., Any] | None = None
        self._sized: dict[tuple[tuple[str, int], ...], Model] = {}
        self._untraced = ""  # why the function cannot be traced with one number for each argument
        self._read(rhs)
        self.jumps = self._checked_jumps(jumps)
        self._check_noise_is_used()
        self._freeze()

    @property
    def is_random(self) -> bool:
        return self.jumps or self.setup.has_random_inputs

    @property
    def counts(self) -> list[str]:
        """The states that individuals leave by jumps, and that nothing changes by a fraction."""
        if not self.jumps or self.equations is None:
            return []
        changes = [pair for each in self.reactions.values() for pair in each.changes.items()]
        left = {state for state, amount in changes if amount < 0}
        left -= {state for state, amount in changes if amount % 1}
        return [state for state, rate in self.equations.items() if state in left and rate == 0]

    @property
    def _noises(self) -> list[str]:
        return [name for name, each in self.inputs.items() if isinstance(each, ProcessNoise)]

    @property
    def _traced_as_names(self) -> list[str]:
        """The inputs that a function gets as it does parameters, which may be vectors."""
        return [n for n, u in self.inputs.items() if isinstance(u, ProcessNoise) or n[-1] == "]"]

    def _add_noise(self, noises: Mapping[str, ProcessNoise]) -> None:
        """A noise is a function of time, and so is kept with the inputs."""
        others = ("a state", self.x0), ("a named quantity", self.define), ("an input", self.inputs)
        for kind, names in others:
            if both := [name for name in noises if name in names]:
                raise InputError(f"noise: {both[0]!r} is already {kind}. Rename one.")
        self.inputs |= noises

    def _checked_jumps(self, jumps: object) -> bool:
        if not isinstance(jumps, bool | np.bool_):
            raise InputError(f"jumps must be True or False, not {shown(jumps)}.")
        if jumps and not self.reactions:
            raise InputError(
                "jumps=True makes reactions random, and the model has none. Write it as a dict "
                'such as {"S -> I": "beta * S * I / N", "I ->": "gamma * I"}.'
            )
        return bool(jumps)

    def _check_noise_is_used(self) -> None:
        noises, used = self._noises, set(self.names_in_rates)
        pending, known = list(used) if noises else [], self.setup.known
        for name in pending:
            meaning = name if is_sum(name) else self.define.get(name, 0.0)
            parts = set(names_read(meaning, known)) - used
            used |= parts
            pending += parts
        for name in noises:
            is_argument = self._untraced and name.partition("[")[0] in used
            if name not in used and not is_argument:
                way = "Give the function an argument of that name"
                if self.equations is not None:
                    way = f'Put it in one, as in "-k * x + sigma * {name}"'
                raise InputError(f"noise: no rate uses {name!r}. {way}, or remove it.")

    def _read(self, rhs: object) -> None:
        if isinstance(rhs, Mapping):
            written = {key: rate for key, rate in rhs.items() if is_reaction(key, self.x0)}
            self.reactions = read_reactions(written, self.x0, self.setup.known)
            self.equations = self._equations({k: v for k, v in rhs.items() if k not in written})
            rates = by_place("The equation", self.equations) | reaction_terms(self.reactions)
            self.allows_instants = any(isinstance(rate, Formula) for rate in rates.values())
            self._list_names(names_in(rates, self.inputs))
        elif isinstance(rhs, Trace):
            self._take(rhs)
        elif callable(rhs):
            self._function = rhs
            try:
                self._take(self._traced(rhs, {}))
            except VectorWantedError as error:
                self._untraced = str(error)
                self._list_names(dict.fromkeys(error.arguments, "The model function"))
        else:
            raise InputError(
                'rhs must be a function f(t, x, ...) or a dict such as {"x": "-k * x"}, '
                f"not {shown(rhs)}."
            )

    def _equations(self, rhs: Mapping[str, Any]) -> dict[str, Term]:
        rhs, known = named(rhs, "The equation", '{"x": "-k * x"}'), self.setup.known
        for_vectors = {
            name: for_each_entry(rate, len(entries), known, f"The equation of {name!r}")
            for name, rate in rhs.items()
            if not is_list(rate) and (entries := entries_of(name, self.x0))
        }
        equations = terms_by_state(rhs | for_vectors, "The equation")
        check_states(
            equations, self.x0, "The equations do not match x0", " Each needs a value in x0."
        )
        equations = {s: 0.0 for each in self.reactions.values() for s in each.changes} | equations
        if missing := [state for state in self.states if state not in equations]:
            raise InputError(
                f"The state {missing[0]!r} in x0 has no equation. Add one; 0 keeps it constant."
            )
        return {state: equations[state] for state in self.states}

    def _traced(self, function: Callable[..., Any], sizes: Mapping[str, int]) -> Trace:
        return trace(function, *self._call_with(sizes))

    def _call_with(
        self, sizes: Mapping[str, int]
    ) -> tuple[tuple[str, ...], dict[str, Any], float, dict[str, int]]:
        # The trace is compared with the function at numbers, for which any known input will do.
        inputs = {name: np.arctan if each.terms else each for name, each in self.inputs.items()}
        for name in (plain := self._traced_as_names):
            del inputs[name]
        start = self.t0 if isinstance(self.t0, float) else 0.0
        return self.states, inputs, start, {**vector_sizes([*self.define, *plain]), **sizes}

    def is_callable_with(self, sizes: Mapping[str, int]) -> bool:
        """Whether the function takes arrays of these sizes, and numbers for the rest."""
        if self._function is None:
            # It was not stored, and may have taken an entry for each state.
            sizes = {name: size for name, size in sizes.items() if name in self.parameters}
            return all(size == len(self.states) > 1 for size in sizes.values())
        return is_callable(self._function, *self._call_with(sizes))

    def is_traceable_with(self, sizes: Mapping[str, int]) -> bool:
        """The same, for a function that cannot be called on numbers."""
        try:
            self.for_names(f"{name}[{i}]" for name, size in sizes.items() for i in range(size))
        except InputError:
            return False
        return True

    def _take(self, traced: Trace) -> None:
        self.trace = traced
        plain = set(self._traced_as_names)
        own = {n: v for n, v in traced.defaults.items() if n not in self.define and n not in plain}
        self.defaults = own | self.defaults
        inputs = (name for name in self.inputs if name not in plain)
        self._list_names(dict.fromkeys([*traced.parameters, *inputs], "The model function"))

    def _list_names(self, in_rates: dict[str, str]) -> None:
        self.names_in_rates = in_rates
        names = self.setup.unbound(self.setup.names(in_rates, {}))
        chosen = () if self.equations is not None else in_rates  # these win over built-in names
        free = [n for n in names if n not in BUILT_IN_NAMES or n in chosen]
        self.parameters = tuple(
            name for name in dict.fromkeys([*free, *self.defaults]) if name not in self.inputs
        )

    @property
    def setup(self) -> Setup:
        return Setup(self.x0, self.events, self.inputs, self.t0, self.define)

    def for_names(self, given: Iterable[str]) -> "Model":
        """The model whose function takes an array for each vector among these parameters."""
        if self.equations is not None:
            return self
        sizes = vector_sizes(given)
        arguments = self.trace.arguments or self.trace.parameters if self.trace else sizes
        key = tuple((name, size) for name, size in sizes.items() if name in arguments)
        if self.trace and (not key or key == self.trace.sizes):
            return self
        if not key:
            raise InputError(self._untraced)
        if self._function is None:
            raise InputError(
                f"params, {key[0][0]!r}: this model was stored without its function, so it cannot "
                "be traced for a vector of this size. Make the Model again from the function. If "
                "these are values for separate solves, shape them (sets, 1)."
            )
        if key not in self._sized:
            sized = self._thawed(_untraced="", _sized={})
            sized.defaults = {n: value for n, value in self.defaults.items() if n not in dict(key)}
            sized._take(self._traced(self._function, dict(key)))
            self._sized[key] = sized._freeze()
        return self._sized[key]

    def __getstate__(self) -> dict[str, Any]:
        function = self._function if self.trace is None else None
        return vars(self) | {"_function": function, "_sized": {}}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "define" in state:
            super().__setstate__(state)
            return
        # Pickled by release 0.1.0.
        rhs = state["equations"] or state["trace"]
        Model.__init__(self, rhs, state["x0"], state["t0"], state["events"], inputs=state["inputs"])
        vars(self)["allows_instants"] = True

    def __repr__(self) -> str:
        return f"Model(states={shown(self.states)}, parameters={shown(self.parameters)})"


def check_model(model: object) -> None:
    if not isinstance(model, Model):
        raise InputError(f"model must be an ov.Model(rhs, x0), not {shown(model)}.")


def _checked_defaults(defaults: object) -> dict[str, float]:
    given = named(defaults, "defaults", '{"k": 0.5}')
    for name, value in given.items():
        if not is_number(value):
            raise InputError(f"defaults, {name!r} must be one number, not {shown(value)}.")
    return {name: float(value) for name, value in given.items()}

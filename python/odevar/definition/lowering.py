"""From a model and its observations to the arrays that the core reads."""

import math
from collections.abc import Mapping, Sequence
from types import MappingProxyType

from numpy.typing import ArrayLike

from odevar.base.checks import shown
from odevar.definition.cells import columns_read
from odevar.definition.changes import Changes
from odevar.definition.cycle_lowering import lower_cycle
from odevar.definition.event_lowering import lower_events, lower_trigger
from odevar.definition.event_times import clock_lags
from odevar.definition.events import Event
from odevar.definition.families import LinearGaussian, Observe, checked_observe, observe_terms
from odevar.definition.graph_specs import check_finite, graph_spec, integers
from odevar.definition.infusion_lowering import with_infusions
from odevar.definition.model import Model, check_model
from odevar.definition.observation_lowering import full_covariance, lower_observations
from odevar.definition.parameters import check_spare_names, match_names, numbers_in
from odevar.definition.quantities import Quantities
from odevar.definition.random_inputs import RandomInput
from odevar.definition.random_lowering import (
    add_walks,
    as_counts,
    at_mean,
    check_linear,
    gamma_sds,
    lower_kicks,
    reaction_rates,
    refuse_white_noise,
    stoichiometry,
    with_noise,
    with_reactions,
)
from odevar.definition.reactions import place_of
from odevar.definition.rows import Rows
from odevar.definition.scope import Scope
from odevar.definition.setup import Setup
from odevar.definition.symbolic.formula import Formula, compact
from odevar.definition.symbolic.graph import Graph
from odevar.definition.symbolic.instants import instant_equality, switches_at_unknown_time
from odevar.definition.terms import Term, names_in
from odevar.exceptions import InputError
from odevar.spec import CycleSpec, EquilibrationSpec, ExperimentSpec, ProblemSpec, RandomnessSpec

# The core needs a state, so a model that has none gets this one, which stays at 0.
_HIDDEN_STATE = "(none)"


class Lowering:
    """Builds one experiment's graph, in which every name is bound.

    The order in which nodes are made is part of a problem's fingerprint.
    """

    def __init__(
        self,
        model: Model,
        setup: Setup,
        full_names: Mapping[str, str],
        fixed: Mapping[str, float],
        positions: Mapping[str, int],
        values: Mapping[str, Formula] = MappingProxyType({}),
    ) -> None:
        """An unknown in `values` stands for that formula, whose names are the core's parameters."""
        self._model, self._setup = model, setup
        self._is_random = model.jumps or setup.has_random_inputs
        self._graph = graph = Graph()
        self._x0 = as_counts(setup.x0, model.counts) or {_HIDDEN_STATE: 0.0}
        states = {name: graph.add("state", (), index) for index, name in enumerate(self._x0)}
        time = graph.add("time")

        def unknown(full: str) -> int:
            nodes = values[full].nodes if full in values else [("name", (), full)]
            return graph.copy(
                ("parameter", (), positions[node[2]]) if node[0] == "name" else node
                for node in nodes
            )[-1]

        parameters = {
            name: unknown(full) if full in positions else graph.constant(fixed[full])
            for name, full in full_names.items()
        }
        self.scope = Scope(graph, time, states, parameters, setup.define, setup.inputs)
        self.scope.clock_lags = clock_lags(setup.events)
        add_walks(self.scope)
        self._t0 = self._start_time()
        self._resting = self._at_rest(setup.equilibrate or {})
        self.scope.start = self._resting.start

    def _start_time(self) -> int:
        node = self.scope.term(self._setup.t0)
        if self._graph.moves(node):
            raise InputError(f"t0, {shown(self._setup.t0)}, can use only parameters.")
        if (value := self._graph.value(node)) is not None and not math.isfinite(value):
            raise InputError(f"t0, {shown(self._setup.t0)}, is {value} with these parameters.")
        return node

    def _at_rest(self, values: Mapping[str, Term]) -> Scope:
        """The scope of an equilibration, whose start is the experiment's too."""
        x0 = {name: values.get(name, value) for name, value in self._x0.items()}
        begin = now = self._t0
        if (first := self._setup.equilibrate_from) is not None:
            # The core's own clock starts at t0.
            graph, begin = self._graph, self._graph.constant(first)
            now = graph.apply("subtract", self.scope.time, graph.apply("subtract", self._t0, begin))
        scope = self.scope.at(now)
        if changes := {name: value for name, value in values.items() if name not in x0}:
            scope = scope.changed(changes)
        scope.start = scope.starting(begin, x0)
        return scope

    @property
    def quantities(self) -> Quantities:
        return Quantities(self.scope, self._model.states, self._t0)

    @property
    def unknowns_read(self) -> list[int]:
        """The positions of those that anything lowered so far depends on."""
        graph = self._graph
        return [
            graph.nodes[i][2] for i in graph.leaves(graph.reachable(self.scope.read), "parameter")
        ]

    @property
    def has_unknown_switch(self) -> bool:
        return switches_at_unknown_time(self._graph, self._rates(self.scope))

    def lower(self, observe: Observe | None, rows: Rows) -> ExperimentSpec:
        graph, scope, events = self._graph, self.scope, self._setup.events
        t0 = graph.value(self._t0)
        if t0 is not None and rows.times[0] < t0:
            raise InputError(
                f"The time {rows.times[0]:.12g} is before the model's t0 = {t0:.12g}. Start the "
                "model earlier with t0=, or leave that time out."
            )
        changes = Changes(scope, observe, rows, self._setup.t0, events)
        initial = self._initial()
        rhs = with_infusions(scope, self._rates(scope), events, t0)
        self._refuse_instants(rhs)
        last = float(rows.times[-1])
        jumps, triggers = lower_events(scope, [*events, *changes.events], t0, last, self._cycle)
        jumps, triggers = changes.mended(jumps, rhs), changes.mended(triggers, rhs)
        observed = lower_observations(scope, observe, rows, changes)
        equilibration, randomness = self._equilibration(), self._randomness(t0)
        if t0 is None:
            latest = min([float(rows.times[0]), *(jump.time for jump in jumps[:1])])
            t0 = latest if latest < math.inf else 0.0
        return ExperimentSpec(
            graph=graph_spec(graph),
            t0=t0,
            initial=integers(initial),
            rhs=integers(rhs),
            jumps=jumps,
            families=observed.families,
            arguments=observed.arguments,
            covariance=full_covariance(observe),
            times=rows.times,
            values=rows.values,
            censoring=rows.censoring,
            triggers=triggers,
            start=self._t0 if graph.value(self._t0) is None else None,
            equilibration=equilibration,
            randomness=randomness,
            descriptions=observed.descriptions,
            limits=rows.limits,
        )

    def _initial(self) -> list[int]:
        if self._setup.equilibrate is None:
            return self._with_helpers(self.scope.at(self._t0), self._starting_values())
        steady = self.scope.at(self._t0)
        replaced = {name: steady.term(value) for name, value in self._setup.replaced.items()}
        check_finite(self._graph, replaced, "x0")
        return self._with_helpers(steady, {s: steady.states[s] for s in self._x0} | replaced)

    def _with_helpers(self, scope: Scope, initial: Mapping[str, int]) -> list[int]:
        start = scope.with_states(initial)
        helpers = {name: start.term(each.initial) for name, each in scope.helpers.items()}
        check_finite(self._graph, helpers, "The start")
        return [*initial.values(), *helpers.values()]

    def _starting_values(self) -> dict[str, int]:
        start = self._resting.start or self._resting
        nodes = {state: start.name(state) for state in self._x0}
        check_finite(self._graph, nodes, "x0")
        return nodes

    def _rates(self, scope: Scope) -> list[int]:
        """With each noise at its mean, and reactions as flows."""
        scope, reactions = at_mean(scope), self._model.reactions
        flows = reaction_rates(scope, reactions, self._model.jumps)
        total = with_reactions(self._graph, self._equations(scope), reactions.values(), flows)
        return list(total.values())

    def _equations(self, scope: Scope) -> dict[str, int]:
        """Each state's rate, apart from the reactions."""
        model = self._model
        if model.trace is None or not model.states:
            equations = model.equations or {_HIDDEN_STATE: 0.0}
            rates = [scope.term(value) for value in equations.values()]
        else:
            nodes, outputs = compact(model.trace.graph, model.trace.outputs)
            copies = scope.copy(nodes)
            rates = [copies[output] for output in outputs]
        own = dict(zip(self._x0, rates, strict=True))
        check_finite(self._graph, own, "The derivative")
        return own | {name: scope.term(each.rate) for name, each in scope.helpers.items()}

    def _randomness(self, t0: float | None) -> RandomnessSpec | None:
        model, scope = self._model, self.scope
        if not self._is_random:
            return None
        noisy = with_noise(scope)
        drift, flows = self._equations(noisy), reaction_rates(noisy, model.reactions, model.jumps)
        by_reaction = dict(zip(map(place_of, model.reactions), flows, strict=True))
        check_linear(noisy, {f"The equation of {s!r}": n for s, n in drift.items()} | by_reaction)
        if model.jumps:
            refuse_white_noise(noisy, by_reaction)
        else:
            drift = with_reactions(self._graph, drift, model.reactions.values(), flows)
        sds = gamma_sds(scope)
        return RandomnessSpec(
            drift=integers(with_infusions(scope, list(drift.values()), self._setup.events, t0)),
            whites=len(noisy.noises) - len(sds),
            gamma_sds=integers(sds),
            rates=integers(flows if model.jumps else []),
            changes=stoichiometry(model.reactions if model.jumps else {}, scope.states),
            kicks=lower_kicks(scope, t0),
        )

    def _cycle(self, event: Event) -> CycleSpec:
        if self._is_random:
            raise InputError(
                f"{event.place}: a model with jumps, noise or a random walk never comes to a "
                "steady state (SS). Give the earlier doses instead, as with ADDL."
            )
        return lower_cycle(self.scope, event, self._setup.events, self._rates)

    def _equilibration(self) -> EquilibrationSpec | None:
        if self._setup.equilibrate is None:
            return None
        if self._is_random:
            raise InputError(
                "equilibrate: a model with jumps, noise or a random walk never comes to rest. "
                "Start it earlier with t0=, so that it has forgotten x0 by the first row."
            )
        conditional = [event for event in self._setup.events if event.when is not None]
        initial = self._with_helpers(self._resting, self._starting_values())
        still = [self._graph.constant(0.0) for _ in self.scope.helpers]
        return EquilibrationSpec(
            integers(initial),
            integers([*self._rates(self._resting)[: len(self._x0)], *still]),
            tuple(lower_trigger(self._resting, event) for event in conditional),
        )

    def _refuse_instants(self, rates: Sequence[int]) -> None:
        # A state that jumps holds each of its values for a while.
        is_allowed = self._model.allows_instants or self._model.jumps
        found = None if is_allowed else instant_equality(self._graph, rates)
        if found is None:
            return
        names = {node: n for n, node in {**self.scope.states, **self.scope.parameters}.items()}
        written = Graph()
        leaves = (
            ("name", (), names[index]) if node[0] in ("state", "parameter") else node
            for index, node in enumerate(self._graph.nodes[: found[1] + 1])
        )
        condition = Formula.of(written, written.copy(leaves)[-1])
        raise InputError(
            f"The equation of {self._model.states[found[0]]!r}: the condition {condition} holds "
            "only for an instant, so it cannot change a state through a rate. For a dose, use "
            'ov.Event(2, add={"x": 5}) or ov.Event(when="x > 1", ...); for a window, use < and >.'
        )


class LoneLowering:
    """A model by itself, with no data. Spare names pass, so one params serves solve and fit."""

    def __init__(
        self,
        model: Model,
        fixed: Mapping[str, object] | None,
        unknowns: Sequence[str] = (),
        observe: Observe | None = None,
    ) -> None:
        check_model(model)
        numbers = numbers_in(fixed)
        given = [*numbers, *unknowns]
        model = model.for_names(given)
        self._observe = None if observe is None else checked_observe(observe, model.states)
        self.columns = _simulated_columns(self._observe, model)
        setup = model.setup
        observed = names_in(observe_terms(self._observe), setup.inputs, sees_data=True)
        used = setup.unbound(setup.names(model.names_in_rates, observed))
        used |= {name: "defaults" for name in model.defaults if name not in used}
        full_names = match_names(model, used, setup.inputs, given)
        if random := [name for name in given if isinstance(setup.inputs.get(name), RandomInput)]:
            raise InputError(
                f"params: {random[0]!r} is random in this model, so it takes no value. Remove it."
            )
        check_spare_names(model, used, full_names, given)
        values, positions = model.defaults | numbers, {n: i for i, n in enumerate(unknowns)}
        spare = setup.unbound({name: name for name in given if name not in used and name != "t"})
        self._lowering = Lowering(model, setup, full_names | spare, values, positions)
        self.quantities, self._unknowns = self._lowering.quantities, len(unknowns)

    def spec(self, times: ArrayLike) -> ProblemSpec:
        """At sorted times."""
        rows = Rows.unobserved(times, len(self.columns))
        return ProblemSpec(self._unknowns, (self._lowering.lower(self._observe, rows),))


def lower_model(
    model: Model,
    fixed: Mapping[str, float],
    unknowns: Sequence[str],
    times: ArrayLike,
    observe: Observe | None = None,
) -> tuple[ProblemSpec, tuple[str, ...]]:
    """A problem without data, at sorted times, and the names of its columns."""
    lowering = LoneLowering(model, fixed, unknowns, observe)
    return lowering.spec(times), lowering.columns


def _simulated_columns(observe: Observe | None, model: Model) -> tuple[str, ...]:
    if isinstance(observe, LinearGaussian):
        return tuple(observe.column_names(model.states))
    for column, family in (observe or {}).items():
        for other in columns_read(family):
            raise InputError(
                f"observe, column {column!r}: there is no table here for data[{other!r}] to read. "
                "Give a number or an ov.Input, or make a Problem and use ov.simulate_batch."
            )
    return tuple(observe or ())

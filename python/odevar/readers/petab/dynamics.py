"""The SBML model under the parameter table, and an Experiment for each course of conditions.

A condition that only replaces constants becomes the experiment's named quantities, which cost
nothing in a solve. Whatever changes later on, or must remember an earlier value, becomes a state.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from odevar.base.checks import shown
from odevar.data import Data
from odevar.definition import Event, Experiment, Model
from odevar.definition.symbolic.symbol import Symbol
from odevar.readers.petab.courses import Change, Course
from odevar.readers.petab.expressions import ids_in
from odevar.readers.petab.parameters import Parameter
from odevar.readers.petab.scope import Scope
from odevar.readers.sbml import Translation
from odevar.readers.sbml.dependencies import names_in

Terms = dict[str, Any]


class Dynamics:
    def __init__(
        self,
        scope: Scope,
        parameters: Mapping[str, Parameter],
        courses: Iterable[Course],
        version: int,
    ) -> None:
        self._scope, self._version, self._name = scope, version, scope.formulas.name
        courses = list(courses)
        self._listed = {scope.entity(name) for name in parameters}
        for change in (change for course in courses for change in course.changes):
            self._check_target(change)
        changing = {self._target(c) for course in courses for c in self._late_changes(course)}
        self._translate(changing)
        if remembering := self._remembering(courses):
            self._translate(changing | remembering)
        for name, parameter in parameters.items():
            self._take_from_table(name, parameter)

    def model(self, define: Mapping[str, Symbol]) -> Model:
        self._system.define.update(define)
        return self._system.model()

    def experiment(self, course: Course, data: Data) -> Experiment:
        (start, first), *later = course.periods.items()
        events = [Event(time, set=self._jump(changes, time)) for time, changes in later if changes]
        if course.before is None:
            x0, define = self._starting(first, start)
            return Experiment(data, x0=x0, define=define, events=events, t0=start)
        x0_before, before = self._starting(course.before, start)
        moved = [change for change in first if self._holder(self._target(change))]
        _, define = self._starting([change for change in first if change not in moved], start)
        unchanged = {name: self._as_in_model(name) for name in define if name not in before}
        return Experiment(
            data,
            x0=self._jump(moved, start),
            # In format 2 a change lasts until the next. In format 1 each condition stands alone.
            define=define if self._version == 1 else before | define,
            equilibrate=x0_before | before | unchanged,
            events=events,
            t0=start,
        )

    def _target(self, change: Change) -> str:
        return self._scope.entity(change.target)

    def _check_target(self, change: Change) -> None:
        network, target = self._scope.network, self._target(change)
        if target in self._listed:
            cause = "is in the parameter table too. Remove it from one of the two"
        elif target in network.assignment_rules or network.kind(target) == "reaction":
            cause = "follows from a formula in the model. Change what that formula uses"
        else:
            return
        raise change.row.mistake(change.column, f"{shown(change.target)} {cause}.")

    def _late_changes(self, course: Course) -> list[Change]:
        """Those that an experiment's constants cannot express."""
        first, *later = course.periods.values()
        late = [change for changes in later for change in changes]
        if course.before is None or self._version == 1:
            return late
        scope, words = self._scope, (word for change in first for word in ids_in(change.value))
        reads_model = any(scope.knows(word) and word not in scope.listed for word in words)
        return late + first if reads_model else late

    def _translate(self, changing: set[str]) -> None:
        outputs = changing & self._scope.outputs
        self._system = Translation(self._scope.network, changing - outputs, self._scope.formulas)
        for name in sorted(outputs):
            self._system.equations[name] = self._system.x0[name] = self._scope.formulas.number(0)

    def _holder(self, name: str) -> tuple[str, str | None] | None:
        """The state that holds it, and the compartment if that state is its amount."""
        if name in self._scope.outputs:
            return (name, None) if name in self._system.x0 else None
        return self._system.holder(name)

    def _remembering(self, courses: Sequence[Course]) -> set[str]:
        """The constants whose initial assignment would give another value after an equilibration.

        Format 1 does evaluate them again under the second condition's constants.
        """
        settled = [course for course in courses if course.before is not None]
        network, define = self._scope.network, self._system.define
        moving = set(self._system.x0) if settled else set()
        if self._version == 2:
            moving |= {self._target(c) for course in settled for c in course.periods[course.start]}
        uses = {name: names_in(term) for name, term in define.items()} if moving else {}
        reached: set[str] = set()
        while moving := {name for name, used in uses.items() if used & moving} - reached:
            reached |= moving
        return {
            name
            for name in reached - network.assignment_rules.keys()
            if network.kind(name) not in (None, "reaction") and not self._holder(name)
        } - self._listed

    def _take_from_table(self, name: str, parameter: Parameter) -> None:
        system, network, entity = self._system, self._scope.network, self._scope.entity(name)
        if entity in network.assignment_rules or network.kind(entity) == "reaction":
            cause = "follows from a formula in the model. Remove this row"
            raise parameter.row.mistake("parameterId", f"{name!r} {cause}.")
        if self._holder(entity):
            raise parameter.row.mistake(
                "parameterId",
                f"{name!r} changes over time in the model. List another parameter here, and set "
                f"{name!r} to it in the condition table.",
            )
        system.define.pop(entity, None)
        if entity != name:
            system.defaults.pop(entity, None)
            system.define[entity] = self._name(name)
        system.defaults[name] = math.nan if parameter.nominal is None else parameter.nominal

    def _as_in_model(self, name: str) -> Any:
        return self._system.define.get(name, self._system.defaults.get(name, math.nan))

    def _values(self, changes: Sequence[Change], time: float, local: Terms) -> Terms:
        local = {"time": self._scope.formulas.number(time)} | local
        return {
            self._target(c): self._scope.parse(c.value, c.row.place(c.column), local)
            for c in changes
        }

    def _starting(self, changes: Sequence[Change], time: float) -> tuple[Terms, Terms]:
        """The initial values and the constants under changes made before the model is set up."""
        values = self._values(changes, time, self._values_replaced(changes))
        outputs = {name: values.pop(name) for name in self._scope.outputs if name in values}
        x0, define = self._system.starting(values)
        for name, value in outputs.items():
            (x0 if self._holder(name) else define)[name] = value
        return x0, define

    def _values_replaced(self, changes: Sequence[Change]) -> Terms:
        """In a condition's values, an id that it also changes has the value in the SBML file."""
        scope, targets, replaced = self._scope, {self._target(c) for c in changes}, {}
        for change in changes:
            for word in ids_in(change.value):
                if (entity := scope.entity(word)) not in targets:
                    continue
                original = self._system.x0.get(entity, self._as_in_model(entity))
                if isinstance(original, Symbol):
                    original = original.graph.value(original.node)
                if not isinstance(original, float) or math.isnan(original):
                    raise change.row.mistake(
                        change.column,
                        f"{word!r} has no value yet where this condition starts an experiment. "
                        "Use numbers and ids from the parameter table.",
                    )
                replaced[word] = scope.formulas.number(original)
        return replaced

    def _jump(self, changes: Sequence[Change], time: float) -> Terms:
        """The states afterwards. Unlike in an SBML event, a resized compartment dilutes nothing."""
        values, network = self._values(changes, time, {}), self._scope.network
        inside = [name for name, q in network.quantities.items() if q.compartment in values]
        states = {}
        for name in dict.fromkeys([*values, *inside]):
            state, compartment = self._holder(name) or (None, None)
            value = values.get(name, self._name(name))
            if state and compartment:
                states[state] = value * values.get(compartment, self._name(compartment))
            elif state and name in values:
                states[state] = value
        return states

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
from odevar.readers.sbml.dependencies import Substitution, closure, inputs_of, users_of

Terms = dict[str, Any]


class Dynamics:
    def __init__(
        self,
        scope: Scope,
        parameters: Mapping[str, Parameter],
        courses: Iterable[Course],
    ) -> None:
        self._scope, self._version, self._name = scope, scope.version, scope.formulas.name
        courses = list(courses)
        self._listed: dict[str, str] = {}
        for name, parameter in parameters.items():
            other = self._listed.setdefault(scope.entity(name), name)
            if parameters[other].value != parameter.value:
                cause = f"{name!r} and {other!r} are one id of the model. Remove one."
                raise parameter.row.mistake("parameterId", cause)
        for course in courses:
            for changes in (course.before or (), *course.periods.values()):
                self._check_targets(changes)
        changing = {self._target(c) for course in courses for c in self._late_changes(course)}
        self._translate(changing)
        if remembering := self._remembering(courses):
            self._translate(changing | remembering)
        for name, parameter in parameters.items():
            self._take_from_table(name, parameter)

    def model(self, define: Mapping[str, Symbol]) -> Model:
        self._system.define.update(define)
        # Only a measurement reads one of these, and not before a condition has set it.
        self._system.defaults |= {
            name: math.nan
            for name in sorted(self._scope.outputs)
            if name in self._scope.read and not self._holder(name)
        }
        return self._system.model()

    def experiment(self, course: Course, data: Data) -> Experiment:
        (start, first), *later = course.periods.items()
        events = [Event(time, set=self._jump(changes, time)) for time, changes in later if changes]
        if course.before is None:
            x0, define = self._starting(first, start)
            return Experiment(data, x0=x0, define=define, events=events, t0=start)
        x0_before, before = self._starting(course.before, 0.0)
        moved = [change for change in first if self._holder(self._target(change))]
        constants = [change for change in first if not self._holder(self._target(change))]
        self._refuse_moving_values(constants)
        _, define = self._starting(constants, start)
        unchanged = {name: self._as_in_model(name) for name in define if name not in before}
        return Experiment(
            data,
            x0=self._jump(moved, start),
            # In format 2 a change lasts until the next. In format 1 each condition stands alone.
            define=define if self._version == 1 else before | define,
            equilibrate=x0_before | before | unchanged,
            equilibrate_from=None if self._version == 1 else 0.0,
            events=events,
            t0=start,
        )

    def _target(self, change: Change) -> str:
        return self._scope.entity(change.target)

    def _check_targets(self, changes: Sequence[Change]) -> None:
        """Of those that are made at one time."""
        network, seen = self._scope.network, dict[str, str]()
        for change in changes:
            if (target := self._target(change)) in self._listed:
                cause = "is in the parameter table too. Remove it from one of the two"
            elif target in network.assignment_rules or network.kind(target) == "reaction":
                cause = "follows from a formula in the model. Change what that formula uses"
            elif seen.setdefault(target, change.value) != change.value:
                cause = "is changed twice at one time of an experiment. Keep one change"
            else:
                continue
            raise change.row.mistake(change.column, f"{shown(change.target)} {cause}.")

    def _moving_ids(self, change: Change) -> list[str]:
        """Those in its value that change in time."""
        scope, moving = self._scope, self._system.moving
        return [
            w for w in ids_in(change.value) if w not in scope.listed and scope.entity(w) in moving
        ]

    def _refuse_moving_values(self, changes: Sequence[Change]) -> None:
        for change in changes:
            if moving := self._moving_ids(change):
                raise change.row.mistake(
                    change.column,
                    f"{moving[0]!r} changes over time, and format 1 does not say which of its "
                    "values is meant after a pre-equilibration. Use format 2.",
                )

    def _late_changes(self, course: Course) -> list[Change]:
        """Those that an experiment's constants cannot express."""
        first, *later = course.periods.values()
        late = [change for changes in later for change in changes]
        if course.before is None or self._version == 1:
            return late
        scope, words = self._scope, (word for change in first for word in ids_in(change.value))
        reads_model = any(word in scope and word not in scope.listed for word in words)
        return late + first if reads_model else late

    def _translate(self, changing: set[str]) -> None:
        outputs = changing & self._scope.outputs
        self._system = Translation(self._scope.network, changing - outputs, self._scope.formulas)
        for name in sorted(outputs):
            self._system.equations[name] = self._system.x0[name] = self._scope.formulas.number(0)
        # The concentrations that are held as amounts, by their compartment.
        self._resized: dict[str, list[str]] = {}
        for name in self._scope.network.quantities:
            if (holder := self._system.holder(name)) and holder.size:
                self._resized.setdefault(holder.size, []).append(name)

    def _holder(self, name: str) -> tuple[str, str | None] | None:
        """The state that holds it, and the compartment if that state is its amount."""
        if name in self._scope.outputs:
            return (name, None) if name in self._system.x0 else None
        return self._system.holder(name)

    def _remembering(self, courses: Sequence[Course]) -> set[str]:
        """The constants that would otherwise lose the value that they have in an equilibration.

        Format 1 sets up all but the species again, under the second condition's constants.
        """
        settled = [course for course in courses if course.before is not None]
        if not settled:
            return set()
        network, system = self._scope.network, self._system
        users, sizing = users_of(system.define), inputs_of(self._resized, system.define)

        def following(names: Iterable[str]) -> set[str]:
            return closure((user for name in names for user in users[name]), users.__getitem__)

        found = following(system.x0)
        for course in settled:
            before = {self._target(change) for change in course.before or ()}
            after = {self._target(change) for change in course.periods[course.start]}
            if self._version == 1:
                lost = (before | following(before | after)) - after
                found |= {name for name in lost if network.kind(name) == "species"}
            else:
                # Only a jump can keep the concentrations in a compartment whose size moves.
                found |= following(after) | (after & sizing)
        return {
            name
            for name in found - network.assignment_rules.keys() - self._listed.keys()
            if network.kind(name) not in (None, "reaction") and not self._holder(name)
        }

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
        scope = self._scope
        starts = {
            w: scope.formulas.initial(scope.entity(w)) for c in changes for w in self._moving_ids(c)
        }
        values = self._values(changes, time, starts | self._values_replaced(changes))
        outputs = {name: values.pop(name) for name in list(values) if name in scope.outputs}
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
        values = self._values(changes, time, {})
        kept = {name: self._name(name) for names in self._resized.values() for name in names}
        afterwards = Substitution(kept | values, self._system.define)
        sizes = {size: afterwards(self._name(size)) for size in self._resized}
        inside = [
            name
            for size, new in sizes.items()
            if new.node != self._name(size).node
            for name in self._resized[size]
        ]
        states = {}
        for name in dict.fromkeys([*values, *inside]):
            state, compartment = self._holder(name) or (None, None)
            value = values.get(name, self._name(name))
            if state and compartment:
                states[state] = value * sizes[compartment]
            elif state and name in values:
                states[state] = value
        return states

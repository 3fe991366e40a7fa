"""A model, its data, and what is known about its parameters."""

import collections
import contextlib
import copy
import functools
import json
import math
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from types import MappingProxyType
from typing import Any, Self

import numpy as np

from odevar.base.arrays import Floats
from odevar.base.checks import choice, named, shown
from odevar.base.frozen import Frozen
from odevar.data import Data
from odevar.definition.by_occasion import copies_of_each_occasion, split_by_occasion
from odevar.definition.conditional_priors import PriorBinder, in_order
from odevar.definition.correlation import Block, checked_blocks, take_blocks, with_correlations
from odevar.definition.experiment import Experiment, experiments_from
from odevar.definition.families import Observe, checked_observe, observe_terms
from odevar.definition.fingerprint import fingerprint
from odevar.definition.follow_ups import warn_of_repeated_follow_ups
from odevar.definition.lowering import Lowering
from odevar.definition.model import Model, check_model
from odevar.definition.padding import of_one_shape
from odevar.definition.parameters import Parameters, Value, numbers_in, unused_error, values_in
from odevar.definition.prior_text import WrittenPrior
from odevar.definition.priors import Prior
from odevar.definition.quantities import Derived, Quantities
from odevar.definition.rows import Rows, observed_columns, rows_of, time_order
from odevar.definition.setup import Setup
from odevar.definition.solver import Solver
from odevar.definition.symbolic.formula import Formula
from odevar.definition.terms import names_in
from odevar.exceptions import InputError
from odevar.spec import ProblemSpec

_ARGUMENTS = (
    *("model", "data", "observe", "params", "solver", "own", "nominal", "annotations"),
    *("correlated", "by_occasion"),
)


class Problem(Frozen):
    """Everything that defines a posterior. It is read-only: `replace` makes one that differs.

    `data` is a table, or a list or dict of tables or `Experiment`s. `observe` is a dict from
    columns to families, or a `LinearGaussian`. In `params` a number is fixed, a list is a vector,
    and a scipy.stats distribution or a text such as "lognormal(log(k_pop), omega)" is a prior.
    Each experiment gets a separate copy of the parameters named in `own`, called
    `name[experiment]`. Each list of those in `correlated`, such as ["CL", "V"], has normal scores
    with an unknown correlation matrix, LKJ(2) beforehand, whose entries are called `corr[CL,V]`.
    `nominal` holds reference values of the unknowns, and `annotations` any JSON to keep with the
    problem; neither affects a result. A mistake raises `InputError`.

    A parameter in `by_occasion` has a copy for each occasion of each experiment, which holds
    during that occasion and is called `name[occasion][experiment]`.

    >>> import odevar as ov
    >>> model = ov.Model({"x": "-k * x"}, {"x": 10})
    >>> data = {"a": ov.Data([1, 2], {"y": [6, 4]}), "b": ov.Data([1, 2], {"y": [5, 2]})}
    >>> params = {"k_pop": "lognormal(0, 1)", "k": "lognormal(log(k_pop), 0.3)"}
    >>> problem = ov.Problem(model, data, {"y": ov.Normal("x", 0.5)}, params, own=["k"])
    >>> list(problem.priors)
    ['k_pop', 'k[a]', 'k[b]']
    """

    _editable = ("nominal", "annotations")
    # It then has another problem's columns and params, and needs no data for them or use of them.
    _only_predicts = False
    _values: Mapping[str, Formula] = MappingProxyType({})  # see `restated`
    # Defaults for those that release 0.2.0 pickled.
    correlated: tuple[tuple[str, ...], ...] = ()
    blocks: Sequence[Block] = ()
    by_occasion: tuple[str, ...] = ()

    def __init__(
        self,
        model: Model,
        data: Any,
        observe: Observe,
        params: Mapping[str, Any],
        solver: Solver | None = None,
        *,
        own: Iterable[str] = (),
        correlated: Sequence[Sequence[str]] = (),
        by_occasion: Iterable[str] = (),
        nominal: Mapping[str, float] | None = None,
        annotations: Mapping[str, Any] | None = None,
    ) -> None:
        check_model(model)
        self.data, self.solver, self.own = data, _checked_solver(solver), _names(own)
        self.nominal, self.annotations = numbers_in(nominal, "nominal"), _as_json(annotations)
        self.observe = checked_observe(observe, model.states)
        self.params = named(params, "params", '{"N": 763, "k": stats.norm(2, 1)}')
        self.experiments = experiments_from(data)
        if not self._only_predicts:
            tables = [experiment.data for experiment in self.experiments.values()]
            self.columns = observed_columns(self.observe, tables)
        shared, local = values_in(self.params), {}
        self.correlated = checked_blocks(correlated)
        self.blocks = take_blocks(self.correlated, shared)
        for name, experiment in self.experiments.items():
            with _within(name):
                local[name] = values_in(experiment.params, "The experiment's params")
        self.model = model.for_names([*shared, *(n for each in local.values() for n in each)])
        self.by_occasion = _names(by_occasion, "by_occasion")
        self._split = split_by_occasion(
            self.experiments, self.by_occasion, shared, local, not self._only_predicts
        )
        self._setups: dict[str, Setup] = {}
        self._full_names: dict[str, dict[str, str]] = {}
        self._rows: dict[str, Rows] = {}
        binder = self._bound(shared, local)
        # An unknown with no spread is a formula of the others, so the names are matched again.
        while formulas := binder.without_spread():
            for name, full_names in self._full_names.items():
                local[name] |= {n: formulas[f] for n, f in full_names.items() if f in formulas}
            binder = self._bound(shared, local)
        self.priors = in_order(self._correlate(binder.finish(), shared))
        # `read` leaves out the unknowns that only other priors depend on.
        self.spec, self.read = self._lower(list(self.priors), self._rows)
        if self.own and not self._only_predicts:
            warn_of_repeated_follow_ups(self.observe, self.experiments, self.spec)
        self._freeze()

    def _prepare(
        self,
        name: str,
        shared: Mapping[str, Value],
        local: Mapping[str, Value],
        parameters: Parameters,
    ) -> None:
        model, experiment = self.model, self._split[name]
        implied = {
            n: value for n, value in {**shared, **local}.items() if isinstance(value, Formula)
        }
        self._setups[name] = setup = experiment.applied_to(model, local.keys() - implied, implied)
        t0 = setup.t0 if isinstance(setup.t0, float) else -math.inf
        rows = rows_of(experiment.data, self.observe, self.columns, t0, not self._only_predicts)
        observed = names_in(observe_terms(self.observe), setup.inputs, sees_data=True)
        used = setup.names(model.names_in_rates, names_in(rows.terms, setup.inputs) | observed)
        used |= {key: "defaults" for key in model.defaults if key not in used}
        self._rows[name] = rows
        self._full_names[name] = full_names = parameters.bind(name, local, used, setup)
        changes = {"inputs": experiment.inputs, "define": experiment.define}
        in_priors = (
            v.names for v in (*shared.values(), *local.values()) if isinstance(v, WrittenPrior)
        )
        known = {*used, *full_names, *model.x0, *model.define}.union(*in_priors)
        for place, changed in (changes | {"equilibrate": experiment.equilibrate or {}}).items():
            if unused := [key for key in changed if key not in known]:
                raise unused_error(unused[0], place, model, used)

    def _bound(
        self, shared: Mapping[str, Value], local: Mapping[str, Mapping[str, Value]]
    ) -> PriorBinder:
        own = [name for name in self.own if name not in self.by_occasion]
        parameters = Parameters(self.model, shared, own)
        for name in self.experiments:
            with _within(name):
                self._prepare(name, shared, local[name], parameters)
        if not self._only_predicts:
            parameters.check_all_used()
        self.fixed, priors = parameters.finish()
        binder = PriorBinder(priors)
        if any(isinstance(prior, WrittenPrior) for prior in priors.values()):
            for name, lowering in self._lowerings(priors, self.experiments):
                with _within(name):
                    binder.bind(lowering.scope, list(self._full_names[name].values()))
        return binder

    def _correlate(self, priors: dict[str, Prior], shared: Mapping[str, Value]) -> dict[str, Prior]:
        if not self.blocks:
            return priors
        copies = [
            {
                full.removesuffix(f"[{experiment}]"): full
                for full in full_names.values()
                if full in priors and full.endswith(f"[{experiment}]") and full not in shared
            }
            for experiment, full_names in self._full_names.items()
        ]
        copies += self.occasion_copies(priors)
        return with_correlations(priors, self.blocks, copies, not self._only_predicts)

    def occasion_copies(self, unknowns: Collection[str]) -> list[dict[str, str]]:
        """For each occasion of each subject, the full names of its copies among `unknowns`."""
        return [
            {name: full for name, copy in each.items() if (full := f"{copy}[{key}]") in unknowns}
            for key, experiment in (self.experiments if self.by_occasion else {}).items()
            for each in copies_of_each_occasion(experiment, self._split[key])
        ]

    def _lowerings(
        self, unknowns: Iterable[str], experiments: Iterable[str]
    ) -> Iterator[tuple[str, Lowering]]:
        positions = {name: position for position, name in enumerate(unknowns)}
        for name in experiments:
            setup, full_names = self._setups[name], self._full_names[name]
            with _within(name):
                lowering = Lowering(
                    self.model, setup, full_names, self.fixed, positions, self._values
                )
            yield name, lowering

    def _lower(
        self, unknowns: Sequence[str], rows: Mapping[str, Rows]
    ) -> tuple[ProblemSpec, set[str]]:
        lowered, read = [], set[str]()
        for name, lowering in self._lowerings(unknowns, rows):
            with _within(name):
                lowered.append(lowering.lower(self.observe, rows[name]))
            read.update(unknowns[position] for position in lowering.unknowns_read)
        return ProblemSpec(len(unknowns), of_one_shape(lowered)), read

    def lower(
        self,
        unknowns: Sequence[str] | None = None,
        times: Mapping[str, Floats] | None = None,
        asked: Floats | None = None,
    ) -> ProblemSpec:
        """The problem for the core, with `unknowns` as its parameters, in that order.

        `times` keeps only the named experiments, in its order, with no data at those sorted times.
        Past the data, `change` counts from the one of `asked` before. By default those are `times`.
        """
        if unknowns is None and times is None:
            return self.spec
        unknowns = list(self.priors if unknowns is None else unknowns)
        known = self.priors | self.fixed
        for name in unknowns:
            choice(name, "A parameter's name", known)
        if missing := self.priors.keys() - unknowns:
            name = next(name for name in self.priors if name in missing)
            raise InputError(f"The parameter {name!r} has a prior, so it needs a value here.")
        rows = self._rows
        if times is not None:
            rows = {name: rows[self._known(name)].at(t, asked) for name, t in times.items()}
        return self._lower(unknowns, rows)[0]

    def quantities(self, experiment: str = "") -> Quantities:
        """Evaluates that experiment's states, named quantities and parameters."""
        return next(self._lowerings(self.priors, [self._known(experiment)]))[1].quantities

    def derived(self, values: Mapping[str, Floats]) -> dict[str, Floats]:
        """The named quantities of parameters alone, at these values of the unknowns."""
        return self._derived.evaluate([np.asarray(values[name]) for name in self.priors])

    @property
    def derived_names(self) -> tuple[str, ...]:
        return self._derived.names

    @functools.cached_property
    def _derived(self) -> Derived:
        """An experiment's own definitions are conditions, and a leading _ hides a quantity."""
        wanted = dict.fromkeys(
            name
            for experiment, setup in self._setups.items()
            for name in setup.define
            if not name.startswith("_")
            and (name in self.model.define or name not in self.experiments[experiment].define)
        )
        lowerings = self._lowerings(self.priors, self.experiments if wanted else ())
        return Derived(((name, lowering.scope) for name, lowering in lowerings), wanted)

    @functools.cached_property
    def subjects(self) -> dict[str, tuple[str, ...]]:
        """Each experiment's own unknowns. Given all the others, these groups are independent."""
        used = {e: dict.fromkeys(names.values()) for e, names in self._full_names.items()}
        users = collections.Counter(name for names in used.values() for name in names)
        order = {name: position for position, name in enumerate(self.priors)}
        return {
            experiment: tuple(
                sorted(
                    (
                        n
                        for n in names
                        if n in order and users[n] == 1 and n.endswith(f"[{experiment}]")
                    ),
                    key=order.__getitem__,
                )
            )
            for experiment, names in used.items()
        }

    @property
    def has_unknown_switch(self) -> bool:
        """Whether a rate jumps or kinks at a time that depends on an unknown."""
        return any(each.has_unknown_switch for _, each in self._lowerings(self.priors, self._rows))

    def with_experiment(self, experiment: Experiment, name: str = "new") -> Self:
        """The problem with only this experiment, which needs no data."""
        if not isinstance(experiment, Experiment):
            raise InputError(f"experiment must be an ov.Experiment(...), not {shown(experiment)}.")
        if not experiment.has_data:
            t0 = self.model.t0 if experiment.t0 is None else experiment.t0
            first = min(each.times[0] for each in self.spec.experiments)
            blank = dict.fromkeys(self.columns, (math.nan,))
            fitted = next(iter(self.experiments.values())).data
            clock: Any = {"time_name": fitted.time_name, "origin": fitted.origin}
            clock["time_unit"] = fitted.time_unit
            time = t0 if isinstance(t0, float) else first
            experiment = experiment.with_data(Data([time], blank, **clock))
        problem = object.__new__(type(self))
        problem._only_predicts, problem.columns = True, self.columns
        arguments: dict[str, Any] = {**self._arguments, "data": {name: experiment}}
        Problem.__init__(problem, **arguments)
        return problem

    def restated(self, priors: dict[str, Prior], values: Mapping[str, Formula]) -> Self:
        """For the core alone: the unknowns have these priors, and the model reads these values."""
        problem = self._thawed(priors=priors, _values=values)
        vars(problem).pop("_derived", None)
        problem.spec, problem.read = problem._lower(list(priors), self._rows)
        return problem._freeze()

    def row_order(self, experiment: str = "") -> np.ndarray[Any, np.dtype[np.intp]]:
        """For each row of `spec`, its index in the experiment's data."""
        return time_order(self.experiments[self._known(experiment)].data)

    def _known(self, experiment: str) -> str:
        return choice(experiment, "experiment", self.experiments)

    @property
    def _arguments(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in _ARGUMENTS}

    def replace(self, **changes: Any) -> Self:
        """A new problem with some of the constructor's arguments changed."""
        for name in changes:
            choice(name, "What Problem.replace changes", _ARGUMENTS)
        if changes.keys() == {"solver"}:  # nothing is made from it
            notes = {name: copy.deepcopy(getattr(self, name)) for name in self._editable}
            return self._thawed(solver=_checked_solver(changes["solver"]), **notes)._freeze()
        return type(self)(**(self._arguments | changes))

    def fingerprint(self) -> str:
        """A hash of everything that affects results, the same in every process."""
        names = [self.model.states, self.columns, list(self.experiments)]
        return fingerprint(names, self.priors, self.solver, self.spec)

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "nominal" in state:
            super().__setstate__(state)
        else:  # pickled by release 0.1.0
            Problem.__init__(self, **{name: state[name] for name in _ARGUMENTS if name in state})

    def __repr__(self) -> str:
        rows = sum(len(experiment.data) for experiment in self.experiments.values())
        return (
            f"Problem(states={shown(self.model.states)}, unknowns={shown(tuple(self.priors))}, "
            f"columns={shown(self.columns)}, rows={rows}, experiments={len(self.experiments)}, "
            f"solver={self.solver})"
        )


def _checked_solver(solver: object) -> Solver | None:
    if solver is not None and not isinstance(solver, Solver):
        raise InputError(
            f'solver must be like ov.Solver("heun", step=0.1), or None, not {shown(solver)}.'
        )
    return solver


def _names(own: object, place: str = "own") -> tuple[str, ...]:
    names = tuple(own) if isinstance(own, Iterable) and not isinstance(own, str) else (own,)
    if not all(isinstance(name, str) for name in names):
        raise InputError(f"{place} must be a list of parameter names, not {shown(own)}.")
    return tuple(map(str, names))


def _as_json(annotations: object) -> dict[str, Any]:
    given = named(annotations, "annotations", '{"source": "trial 3"}')
    try:
        return dict(json.loads(json.dumps(given, allow_nan=False)))
    except (TypeError, ValueError) as error:
        raise InputError(f"annotations must be what strict JSON can hold: {error}.") from None


@contextlib.contextmanager
def _within(experiment: str) -> Iterator[None]:
    """Adds the experiment's name to any message."""
    try:
        yield
    except InputError as error:
        if not experiment:
            raise
        raise InputError(f"Experiment {experiment!r}: {error}") from None

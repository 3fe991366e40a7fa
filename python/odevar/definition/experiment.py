"""One of several trajectories in a problem."""

import dataclasses
from collections.abc import Collection, Iterable, Mapping
from types import MappingProxyType
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike

from odevar.base.checks import choice, finite_number, named, shown
from odevar.base.frozen import Frozen
from odevar.data import Data
from odevar.definition.events import Event, check_events_fit, checked_events
from odevar.definition.inputs import Input, checked_inputs
from odevar.definition.model import Model
from odevar.definition.occasions import (
    ONE_OCCASION,
    Occasions,
    checked_occasions,
    implied_occasions,
)
from odevar.definition.setup import Setup
from odevar.definition.symbolic.formula import Formulas
from odevar.definition.terms import Term, check_states, named_terms, term, terms_by_state
from odevar.exceptions import InputError


class Experiment(Frozen):
    """Data, and what sets their trajectory apart from the model's. A prediction needs no data.

    `x0` replaces some initial values, and `events` follow the model's own. `params`, `inputs`,
    `t0` and `define` hold for this experiment alone; `define` may replace a parameter by an
    expression of others.

    With `equilibrate`, it starts from the steady state that the model reaches with these values
    of parameters, named quantities, inputs or initial states; `{}` changes none. Time stands still
    meanwhile, or runs on from `equilibrate_from`, and events at given times are left out. `x0` then
    replaces single states, and in its expressions a state is its steady value. A mistake raises
    `InputError`.

    `occasions` says when each occasion starts, for `Problem(by_occasion=...)`: as a list of times,
    a dict from labels to times, or a list of (time, label). Without it, a column or an input called
    OCC does. `covariates` names those of `params` and `inputs` that the model need not use. The
    state waits for `first_row`, unless a t0 or an earlier event has been given.

    >>> import odevar as ov
    >>> model = ov.Model({"x": "dose + 2 - k * x"}, {"x": 0})
    >>> treated = ov.Experiment(ov.Data([1, 2], {"y": [2.6, 2.9]}), equilibrate={"dose": 0})
    >>> params = {"dose": 1, "k": "lognormal(0, 1)"}
    >>> problem = ov.Problem(model, treated, {"y": ov.Normal("x", 0.1)}, params)
    """

    # Defaults for those that release 0.1.0 pickled.
    t0: Term | None = None
    define: Mapping[str, Term] = MappingProxyType({})
    equilibrate: Mapping[str, Term] | None = None
    equilibrate_from: float | None = None
    occasions: Occasions = ()
    covariates: tuple[str, ...] = ()
    first_row: float | None = None

    def __init__(
        self,
        data: Any = None,
        *,
        x0: Mapping[str, Any] | None = None,
        events: Iterable[Event] | Event = (),
        params: Mapping[str, Any] | None = None,
        inputs: Mapping[str, Input] | None = None,
        t0: Any = None,
        define: Mapping[str, Any] | None = None,
        equilibrate: Mapping[str, Any] | None = None,
        equilibrate_from: float | None = None,
        occasions: Any = None,
        covariates: Iterable[str] = (),
        first_row: float | None = None,
    ) -> None:
        # A Problem holds only experiments that have data.
        self.data = cast(Data, None if data is None else _as_data(data))
        self.x0 = terms_by_state(x0, "Experiment: x0")
        self.events = checked_events(events, "Experiment: events")
        self.params = named(params, "Experiment: params", '{"dose": 100}')
        self.inputs = checked_inputs(inputs, "Experiment: inputs")
        self.t0 = None if t0 is None else term(t0, "Experiment: t0")
        self.define = named_terms(define, "Experiment: define")
        if equilibrate is not None:
            self.equilibrate = named_terms(equilibrate, "Experiment: equilibrate")
        if equilibrate_from is not None:
            self.equilibrate_from = finite_number(equilibrate_from, "Experiment: equilibrate_from")
            if equilibrate is None:
                raise InputError("Experiment: equilibrate_from needs equilibrate. {} will do.")
        if both := [name for name in self.define if name in self.params]:
            raise InputError(f"Experiment: {both[0]!r} is in both params and define. Remove one.")
        self.occasions = checked_occasions(occasions)
        self.covariates = (covariates,) if isinstance(covariates, str) else tuple(covariates)
        for name in self.covariates:
            choice(name, "Experiment: a covariate", [*self.params, *self.inputs, *self.define])
        if first_row is not None:
            self.first_row = finite_number(first_row, "Experiment: first_row")
        self._freeze()

    @property
    def has_data(self) -> bool:
        return isinstance(self.data, Data)

    @property
    def changes(self) -> dict[str, Any]:
        """The keyword arguments that were given."""
        given = {name: value for name, value in vars(self).items() if name != "data"}
        return {
            name: value
            for name, value in given.items()
            if value or (value is not None and name in ("t0", "equilibrate", "equilibrate_from"))
        }

    def with_data(self, data: Data) -> "Experiment":
        return Experiment(data, **self.changes)

    def found_occasions(self) -> Occasions:
        """Those that were given, or else those that OCC tells of. Empty if nothing does."""
        data = self.data if self.has_data else None
        return self.occasions or implied_occasions(data, self.events, self.params, self.inputs)

    def occasion_at(self, t: ArrayLike) -> list[str]:
        """The label of the occasion at each of these times."""
        starts, labels = zip(*self.found_occasions() or ONE_OCCASION, strict=True)
        return [labels[i] for i in np.searchsorted(starts[1:], np.ravel(t), side="right")]

    def _late_start(self, model: Model) -> tuple[Event, ...]:
        """The state waits, and t0 stays, so that earlier times can still be asked for."""
        time, events = self.first_row, model.events + self.events
        if not time or time < 0 or model.t0 != 0 or (self.t0, self.equilibrate) != (None, None):
            return ()
        if not model.x0 or any(event.unknown_t or (event.t < time).any() for event in events):
            return ()
        unchanged = {state: Formulas().name(state) for state in model.x0}
        return Event(0, set=unchanged, hold=True, until=time), Event(time, reset=True, clock=time)

    def applied_to(
        self, model: Model, parameters: Collection[str], implied: Mapping[str, Term]
    ) -> Setup:
        """Its `parameters` replace named quantities, and `implied` ones come with the priors."""
        t0 = model.t0 if self.t0 is None else self.t0
        events = self._late_start(model) + model.events + self.events
        inputs = model.inputs | self.inputs
        check_states(self.x0, model.x0, "x0")
        check_events_fit(events, model.x0, t0)
        kept = {name: value for name, value in model.define.items() if name not in parameters}
        define = {**kept, **implied, **self.define}
        if self.equilibrate is None:
            setup = Setup(model.x0 | self.x0, events, inputs, t0, define)
        elif any(event.reset for event in events):
            raise InputError("equilibrate cannot go with an Event that has reset=True. Use set=.")
        elif self.equilibrate_from is not None and not isinstance(t0, float):
            raise InputError(f"equilibrate_from needs a t0 that is a number, not {shown(t0)}.")
        else:
            setup = Setup(model.x0, events, inputs, t0, define, self.equilibrate, self.x0)
        if self.x0 or self.inputs or self.define or self.equilibrate:
            setup.check()
        return dataclasses.replace(
            setup, covariates=self.covariates, equilibrate_from=self.equilibrate_from
        )

    def __repr__(self) -> str:
        given = [f"{name}={shown(value)}" for name, value in self.changes.items()]
        return f"Experiment({', '.join([repr(self.data)] * self.has_data + given)})"


def _as_data(data: object) -> Data:
    if isinstance(data, Data):
        return data
    from odevar.data.tables import is_frame, read_data  # Most problems need none of it.

    if is_frame(data):
        return read_data(data)
    raise InputError(
        'data must be ov.Data(t, {"column": values}), ov.read_data(path) or a DataFrame, or a '
        f"list or dict of these for several experiments, not {shown(data)}."
    )


def experiments_from(data: object) -> dict[str, Experiment]:
    """A single experiment is named "", and those in a list "1", "2", and so on."""
    pairs: list[tuple[object, object]] = [("", data)]
    if isinstance(data, Mapping):
        pairs = list(data.items())
    elif isinstance(data, list | tuple):
        pairs = list(enumerate(data, 1))
    experiments = {
        str(name): value if isinstance(value, Experiment) else Experiment(value)
        for name, value in pairs
    }
    for name, experiment in experiments.items():
        if not experiment.has_data:
            raise InputError(
                f"data: the experiment{name and f' {name!r}'} has no data. Give it some, or fit "
                "without it and pass it to predict(t, experiment=...)."
            )
    if not experiments:
        raise InputError("data holds no experiment. Give at least one.")
    if len(experiments) < len(pairs) or ("" in experiments and len(pairs) > 1):
        raise InputError("data: each experiment needs a name of its own.")
    return experiments

"""Doses, infusions and resets, at given times or when a condition turns true."""

import math
from collections.abc import Collection, Iterable, Mapping
from types import MappingProxyType
from typing import Any

import numpy as np

from odevar.base.checks import finite_number, positive_integer, positive_number, shown, times
from odevar.base.frozen import Frozen
from odevar.definition.symbolic.formula import Formula
from odevar.definition.symbolic.symbol import Symbol
from odevar.definition.terms import Term, check_states, is_list, names_in, term, terms_by_state
from odevar.exceptions import InputError

_OF_REGIMENS = ("steady", "superpose", "run_in", "since", "until", "hold", "clock")
OPTIONS = (
    *("when", "duration", "reset", "delay", "priority", "persistent", "at_start", "capture"),
    *_OF_REGIMENS,
)
MAX_RUN_IN = 10_000
# The options that each of these can stand beside, apart from a time.
_COMPANIONS = {
    "duration": {"add", "delay", "steady", "superpose", "run_in", "since", "until"},
    "steady": {"add", "duration", "delay", "superpose", "run_in", "since", "until"},
    "since": {"add", "set", "duration", "delay", "steady", "superpose", "run_in", "until"},
    "hold": {"set", "until"},
    "clock": {"add", "set", "reset"},
}


class Event(Frozen):
    """At each time in `t`, or each time `when` turns true, add to some states and set others.

    A time is a number or an expression of parameters. Values are numbers or expressions, computed
    from the state just before the event. Events at one time apply in the order listed, those at
    known times first, and an observation at that time sees the state after them.

    - `duration` spreads what is added evenly over that long after each time, as an infusion does.
    - `reset=True` first returns every state to its initial value.
    - `delay` is the time from triggering to firing. `capture={"name": value}` names values taken
      on triggering, for `add` and `set` to use.
    - `priority` orders events that fire at one time, highest first.
    - `persistent=False` drops a pending firing if `when` turns false again.
    - `at_start=True` fires at t0 if `when` already holds.

    These describe a regimen, at given times:

    - `steady=24` first brings the state to where this dose, given every 24 for ever, would leave
      it. `superpose=True` adds that to the present state instead. `run_in=5` gives only five
      earlier doses.
    - `until` is the time from which nothing more arrives, and an infusion is cut off. `since` is
      the time before which nothing does, and at which `delay` is read for all the times.
    - `hold=True` keeps the states in `set` at their new values, up to `until`.
    - `clock=0` makes `t` in expressions count on from 0. With `reset`, x0 is then taken afresh.

    An event that does nothing, or has options that exclude each other, raises `InputError`.

    >>> import odevar as ov
    >>> dose = ov.Event("12 + lag", add={"gut": 100})
    >>> bounce = ov.Event(when="height < 0", set={"v": "-0.5 * v"})
    >>> drip = ov.Event([0, 24], add={"x": 60}, duration=2)
    >>> ov.solve(ov.Model({"x": 0}, {"x": 0}, events=[drip]), {}, [1, 30])["x"].round(6)
    array([ 30., 120.])
    """

    # An instance holds only those that differ from these.
    unknown_t: tuple[Term, ...] = ()  # the times that are expressions; `t` has the others
    when: Term | None = None
    duration: Term | None = None
    delay: Term | None = None
    priority: Term | None = None
    capture: Mapping[str, Term] = MappingProxyType({})
    steady: float | None = None
    run_in: int | None = None
    since: float | None = None
    until: float | None = None
    clock: float | None = None
    reset = at_start = superpose = hold = False
    persistent = True

    def __init__(
        self,
        t: Any = None,
        add: Mapping[str, Any] | None = None,
        set: Mapping[str, Any] | None = None,
        *,
        when: Any = None,
        duration: Any = None,
        reset: bool = False,
        delay: Any = None,
        priority: Any = None,
        persistent: bool = True,
        at_start: bool = False,
        capture: Mapping[str, Any] | None = None,
        steady: float | None = None,
        superpose: bool = False,
        run_in: int | None = None,
        since: float | None = None,
        until: float | None = None,
        hold: bool = False,
        clock: float | None = None,
    ) -> None:
        if (t is None) == (when is None):
            raise InputError(
                'Event: give either a time, as in Event(12, ...), or when=, as in when="x > 1".'
            )
        self._read_times(t)
        terms = {"when": when, "duration": duration, "delay": delay, "priority": priority}
        for name, value in terms.items():
            if value is not None:
                setattr(self, name, term(value, f"Event: {name}"))
        for name, value in {"since": since, "until": until, "clock": clock}.items():
            if value is not None:
                setattr(self, name, finite_number(value, f"{self.place}: {name}"))
        if steady is not None:
            self.steady = positive_number(steady, f"{self.place}: steady, the dosing interval,")
        if run_in is not None:
            self.run_in = positive_integer(run_in, f"{self.place}: run_in", maximum=MAX_RUN_IN)
        flags = {"reset": reset, "persistent": persistent, "at_start": at_start}
        for name, flag in (flags | {"superpose": superpose, "hold": hold}).items():
            if not isinstance(flag, bool | np.bool_):
                raise InputError(f"{self.place}: {name} must be True or False, not {shown(flag)}.")
            if flag != getattr(self, name):
                setattr(self, name, bool(flag))
        if captured := terms_by_state(capture, f"{self.place}, capture"):
            self.capture = captured
        self.add = terms_by_state(add, f"{self.place}, add")
        self.set = terms_by_state(set, f"{self.place}, set")
        self._check()
        self._check_regimen()
        self._freeze()

    def _read_times(self, t: Any) -> None:
        listed = t if is_list(t) else [t]
        if any(isinstance(time, str | Symbol | Formula) for time in listed):
            terms = [term(time, "Event: t") for time in listed]
            self.t = np.array([time for time in terms if isinstance(time, float)])
            self.unknown_t = tuple(time for time in terms if not isinstance(time, float))
        else:
            self.t = np.empty(0) if t is None else times(t, "Event: t")

    def _check(self) -> None:
        if not (self.add or self.set or self.reset or self.steady or self.clock is not None):
            raise InputError(f'{self.place} does nothing. Give add={{"state": amount}} or set=.')
        if both := [state for state in self.add if state in self.set]:
            raise InputError(f"{self.place} both adds to and sets {both[0]!r}. Use two events.")
        if self.when is None and (self.at_start or not self.persistent):
            raise InputError(f"{self.place}: at_start and persistent go with when=, not a time.")
        if self.when is None and self.capture and self.delay is not None:
            raise InputError(
                f'{self.place}: capture with a delay needs a condition, as in when="t >= 12".'
            )
        if isinstance(self.delay, float) and self.delay < 0:
            raise InputError(f"{self.place}: delay cannot be negative, and is {self.delay:g}.")
        if other := self._at_odds_with("duration"):
            raise InputError(
                f"{self.place}: duration= spreads out what is added at given times, so it "
                f"cannot go with {other}=. Use another event, or a state for the rate."
            )
        if isinstance(self.duration, float):
            positive_number(self.duration, f"{self.place}: duration")

    def _at_odds_with(self, option: str) -> str | None:
        given = [*["set"] * bool(self.set), *["add"] * bool(self.add), *self.options]
        allowed = {option, *_COMPANIONS[option]} if option in given else given
        return next((name for name in given if name not in allowed), None)

    def _check_regimen(self) -> None:
        for option in (name for name in _OF_REGIMENS if name in self.options):
            if self.when is not None:
                raise InputError(f"{self.place}: {option}= goes with a time, not with when=.")
            if option in _COMPANIONS and (other := self._at_odds_with(option)):
                raise InputError(
                    f"{self.place}: {option}= cannot go with {other}=. Use two events."
                )
            if option in ("superpose", "run_in") and self.steady is None:
                raise InputError(f"{self.place}: {option}= needs steady=, the dosing interval.")
            if option in ("steady", "hold", "clock") and self.unknown_t:
                raise InputError(
                    f"{self.place}: with {option}=, times must be numbers. A lag goes in delay=."
                )
        if self.hold and len(self.t) > 1:
            raise InputError(f"{self.place}: hold= takes one time. Use an event for each.")
        if self.steady is not None and self.t[0] > self.t.min():
            raise InputError(f"{self.place}: steady= is for the first time, so list that first.")

    @property
    def end(self) -> float:
        """`until`, or else infinity."""
        return math.inf if self.until is None else self.until

    @property
    def options(self) -> dict[str, Any]:
        """The keyword-only arguments that were given."""
        return {name: vars(self)[name] for name in OPTIONS if name in vars(self)}

    @property
    def times(self) -> list[Term]:
        return [*self.t.tolist(), *self.unknown_t]

    @property
    def place(self) -> str:
        if self.when is not None:
            return f"Event when {shown(self.when)}"
        return f"Event at t = {f'{self.t[0]:.12g}' if self.t.size else shown(self.unknown_t[0])}"

    def __repr__(self) -> str:
        first = f"{shown(self.times)}, " if self.when is None else ""
        options = "".join(f", {name}={value!r}" for name, value in self.options.items())
        return f"Event({first}add={self.add}, set={self.set}{options})"


def checked_events(events: object, place: str) -> tuple[Event, ...]:
    given = tuple(events) if isinstance(events, Iterable) else () if events is None else (events,)
    if not all(isinstance(event, Event) for event in given):
        raise InputError(f"{place} must be a list of ov.Event(...), not {shown(events)}.")
    return given


def check_events_fit(events: Iterable[Event], states: Collection[str], t0: Term) -> None:
    for event in events:
        if event.t.size and isinstance(t0, float):
            times(event.t, "Event", t0=t0)
        check_states([*event.add, *event.set], states, event.place)


def names_in_events(events: Iterable[Event], inputs: Collection[str]) -> dict[str, str]:
    """Every name but the captured ones, with where it first appears."""
    places: dict[str, str] = {}
    for number, event in enumerate(events, 1):
        values = {f"event {number}, value for {s!r}": v for s, v in (event.add | event.set).items()}
        others = {f"event {number}, time {i}": v for i, v in enumerate(event.unknown_t, 1)}
        others |= {f"event {number}, capture of {n!r}": v for n, v in event.capture.items()}
        for option in ("when", "duration", "delay", "priority"):
            if (value := getattr(event, option)) is not None:
                others[f"event {number}, {option}"] = value
        found = {n: p for n, p in names_in(values, inputs).items() if n not in event.capture}
        for name, place in (*found.items(), *names_in(others, inputs).items()):
            places.setdefault(name, place)
    return places

"""Gradients through doses, switches and events, against closed forms."""

import numpy as np
import pytest

import odevar as ov
from gradients import T, check, differenced, model_of, normal_slopes, problem_of

METHODS = [ov.Solver("dopri5"), ov.Solver("rosenbrock")]


def test_known_doses_and_switches():
    at = {"k": 0.7, "late": 1.4, "dose": 0.6}
    events = [ov.Event([0.5, 2.5], add={"x": "dose"})]
    model = model_of({"x": "-where(t < 1.5, k, late) * x"}, {"x": 1.5}, events=events)

    def exact(k, late, dose):
        lost = lambda t: k * np.minimum(t, 1.5) + late * np.maximum(t - 1.5, 0)  # noqa: E731
        given_at = ((0, 1.5), (0.5, dose), (2.5, dose))
        return sum((t <= T) * size * np.exp(lost(t) - lost(T)) for t, size in given_at)

    check(problem_of(model, at), at, normal_slopes(exact, at))


def test_a_dose_and_a_switch_at_unknown_times():
    at = {"k": 0.7, "lag": 0.62, "stop": 2.2}
    events = [ov.Event("lag", add={"x": 1})]
    model = model_of({"x": "-where(t < stop, k, 0) * x"}, {"x": 0}, events=events)
    exact = lambda k, lag, stop: (T > 0.62) * np.exp(-k * (np.where(T < 2.2, T, stop) - lag))  # noqa: E731
    check(problem_of(model, at), at, normal_slopes(exact, at))


def test_an_event_that_the_state_triggers():
    at = {"k": 0.7, "level": 0.6, "top": 1.4}
    model = model_of(
        {"x": "-k * x"}, {"x": 1}, events=[ov.Event(when="x < level", set={"x": "top"})]
    )

    def exact(k, level, top):
        first, period = -np.log(level) / k, np.log(top / level) / k
        resets = np.floor(((T - first) / period).real)
        return np.where(
            resets < 0, np.exp(-k * T), top * np.exp(-k * (T - first - resets * period))
        )

    check(problem_of(model, at), at, normal_slopes(exact, at))


def test_an_unknown_start_in_calendar_years():
    at = {"k": 0.7, "start": 2019.8}
    model = model_of({"x": "-k * x"}, {"x": 2}, t0="start")
    exact = lambda k, start: 2 * np.exp(-k * (T + 2020 - start))  # noqa: E731
    check(problem_of(model, at, t=T + 2020), at, normal_slopes(exact, at))


def since(start):
    """The time from a start that may be complex, or 0 before it."""
    return np.where(np.real(start) < T, T - start, 0)


@pytest.mark.parametrize("solver", METHODS)
def test_an_infusion_whose_lag_length_and_size_are_unknown(solver):
    at = {"k": 0.7, "lag": 0.62, "length": 0.9, "dose": 2.0}
    events = [ov.Event("lag", add={"x": "dose"}, duration="length")]
    model = model_of({"x": "-k * x"}, {"x": 0}, events=events)

    def exact(k, lag, length, dose):
        return dose / (k * length) * (np.exp(-k * since(lag + length)) - np.exp(-k * since(lag)))

    check(problem_of(model, at, solver=solver), at, normal_slopes(exact, at))


@pytest.mark.parametrize("second", [0.5, 0.8])
def test_things_that_coincide_each_keep_their_own_slope(second):
    at = {"k": 0.7, "first": 0.5, "second": second}
    events = [
        ov.Event(0.5, add={"x": 1}),
        ov.Event("first", add={"x": 2}),
        ov.Event(when="t >= first", add={"x": 3}),
        ov.Event(when="t >= second", add={"x": 5}),
    ]
    model = model_of({"x": "(t > first) + 2 * (t > second) - k * x"}, {"x": 0}, events=events)

    def exact(k, first, second):
        doses = ((0.5, 1), (first, 5), (second, 5))
        fed = (3 - np.exp(-k * since(first)) - 2 * np.exp(-k * since(second))) / k
        return fed + sum(size * (np.real(t) < T) * np.exp(-k * since(t)) for t, size in doses)

    check(problem_of(model, at), at, normal_slopes(exact, at))


@pytest.mark.parametrize("solver", METHODS)
def test_a_delayed_event_with_a_value_from_when_it_was_triggered(solver):
    at = {"k": 0.7, "level": 0.6, "wait": 0.4}
    refill = ov.Event(
        when="x < level", delay="wait * (1 + x)", add={"w": "then"}, capture={"then": "x * t"}
    )
    model = model_of({"x": "-k * x", "w": "-w"}, {"x": 1, "w": 0}, events=[refill])

    def exact(k, level, wait):
        triggered = -np.log(level) / k
        fired = triggered + wait * (1 + level)
        return (fired.real < T) * level * triggered * np.exp(-since(fired))

    check(problem_of(model, at, "w", solver=solver), at, normal_slopes(exact, at))


def test_a_periodic_switch_whose_period_is_unknown():
    at = {"period": 0.83, "on": 0.3}
    model = model_of({"x": "(t % period) < on"}, {"x": 0})

    def exact(period, on):
        whole = np.floor(T / 0.83)
        return whole * on + np.where(T % 0.83 < 0.3, T - whole * period, on)

    check(problem_of(model, at), at, normal_slopes(exact, at))


@pytest.mark.parametrize("solver", METHODS)
def test_a_state_that_slides_along_a_switch(solver):
    at = {"k": 0.7, "level": 0.6, "heat": 2.0}
    model = model_of({"x": "heat * (x < level) - k * x", "w": "x"}, {"x": 1, "w": 0})

    def exact(k, level, heat):
        sliding = since(-np.log(level) / k)
        return (1 - (1 - k) * np.exp(-k * (T - sliding))) / k + level * sliding

    check(problem_of(model, at, "w + x", solver=solver), at, normal_slopes(exact, at))


def test_each_set_of_a_batch_has_the_slopes_that_it_has_alone():
    bounce = ov.Event(when="x < 0", set={"v": "-e * v"})
    model = model_of({"x": "v", "v": "-g"}, {"x": "h", "v": "u"}, events=[bounce])
    problem = problem_of(model, ["e", "g", "h", "u"])
    rng = np.random.default_rng(1)
    sets = dict(zip("eghu", rng.uniform([0.85, 5, 1, 0], [0.95, 10, 2, 1], (37, 4)).T, strict=True))

    def height(e, g, h, u):
        speed = np.sqrt(u**2 + 2 * g * h)
        x, landing = h + u * T - g * T**2 / 2, (u + speed) / g
        for _ in range(20):
            speed, flight = e * speed, T - landing
            x = np.where(flight.real > 0, speed * flight - g * flight**2 / 2, x)
            landing = landing + 2 * speed / g
        return x

    found = ov.gradient(problem, sets)
    assert not found.by_differences.any()
    for i in range(37):
        expected = normal_slopes(height, {name: sets[name][i] for name in sets})
        assert {name: found[name][i] for name in sets} == pytest.approx(
            expected, rel=1e-5, abs=1e-4
        )


def test_an_event_on_the_way_to_the_starting_steady_state():
    at = {"k": 0.7, "level": 0.6}
    events = [ov.Event(when="c < level", set={"x": "c * k"})]
    model = model_of(
        {"c": "-k * c", "x": "-leak * x"}, {"c": 1, "x": 0}, events=events, define={"leak": "1"}
    )
    exact = lambda k, level: level * k * np.exp(-T)  # noqa: E731
    check(problem_of(model, at, equilibrate={"leak": 0}), at, normal_slopes(exact, at))


def test_fixed_steps_that_an_event_divides_take_differences_and_say_so():
    at = {"k": 0.7, "lag": 0.62}
    model = model_of({"x": "-k * x"}, {"x": 0}, events=[ov.Event("lag", add={"x": 1})])
    problem = problem_of(model, at, solver=ov.Solver("euler", step=0.25))
    expected = differenced(lambda **p: ov.log_likelihood(problem, p)[0], at)
    check(problem, at, expected, rtol=1e-5, is_exact=False)
    assert "fixed steps" in ov.gradient(problem, at).notes[0]

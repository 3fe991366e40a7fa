"""solve with a leading axis of parameter sets, against closed forms."""

import pickle

import numpy as np
import pandas as pd
import pytest

import odevar as ov

T = np.array([3.0, 0.5, 2, 2])
K = np.array([0.2, 0.5, 1.0, 1.5, 2.0])
DECAY = ov.Model({"x": "-k * x"}, {"x": 1}, define={"half_life": "log(2) / k", "flux": "k * x"})
EACH_STATE = ov.Model(lambda t, x, k: -k * x, {"a": "start", "b": 1})
INDEXED = {
    "text": ov.Model({"x": "b[0] + b[1] * t - k * x"}, {"x": 0}),
    "function": ov.Model(lambda t, x, b, k: [b[0] + b[1] * t - k * x[0]], {"x": 0}),
}


def decay(k, t=T):
    return np.exp(-np.outer(k, t))


def assert_close(found, expected):
    assert np.shape(found) == np.shape(expected)
    np.testing.assert_allclose(found, expected, rtol=1e-7, atol=1e-9)


@pytest.mark.parametrize("form", [np.array, list, pd.Series, np.vstack])
def test_each_result_gains_a_leading_axis(form):
    solution = ov.solve(DECAY, {"k": form(K)}, T)
    assert_close(solution.x, decay(K)[..., None])
    assert_close(solution["x"], decay(K))
    assert_close(solution["flux"], K[:, None] * decay(K))
    assert_close(solution["half_life"], np.outer(np.log(2) / K, np.ones(4)))
    assert_close(pickle.loads(pickle.dumps(solution))["k"], np.outer(K, np.ones(4)))
    assert repr(solution) == "Solution(5 sets, 4 times, states ('x',))"


def test_one_value_in_a_list_is_a_batch_of_one_or_serves_all():
    model = ov.Model({"x": "-k * x"}, {"x": "start"}, defaults={"k": 9})
    assert_close(ov.solve(model, {"k": [0.5], "start": 1}, T)["x"], decay([0.5]))
    assert_close(ov.solve(model, {"k": K, "start": [2]}, T)["x"], 2 * decay(K))


def test_a_frame_of_draws_may_hold_spare_columns_and_named_quantities():
    draws = pd.DataFrame({"k": K, "noise": K / 10, "half_life": np.log(2) / K})
    solution = ov.solve(DECAY, draws, T)
    assert_close(solution["x"], decay(K))
    assert_close(solution["noise"][:, 0], K / 10)


def test_arrays_feed_the_start_events_and_inputs():
    events = [
        ov.Event("lag", add={"dosed": "dose"}),
        ov.Event(0, add={"infused": "dose"}, duration="lag"),
        ov.Event(when="clock > lag", set={"fired": "t"}),
    ]
    model = ov.Model(
        {"dosed": "-dosed", "infused": "0", "clock": "1", "fired": "0", "sum": "u"},
        {"dosed": 0, "infused": 0, "clock": "-lead", "fired": 0, "sum": "dose"},
        "-lead",
        events,
        inputs={"u": ov.Input([0, 1], ["dose", 0], "step")},
    )
    lag, dose, lead = np.array([[0.25, 1, 2.5, 4], [1, 2, 3, 4], [0, 1, 2, 0.5]])[..., None]
    solution = ov.solve(model, {"lag": lag, "dose": dose, "lead": lead}, T)
    assert_close(solution["dosed"], np.where(lag <= T, dose * np.exp(lag - T), 0))
    assert_close(solution["infused"], dose * np.minimum(T / lag, 1))
    assert_close(solution["fired"], np.where(lag <= T, lag, 0))
    assert_close(solution["sum"], dose * (1 + lead + np.minimum(T, 1)))


def test_a_dose_at_the_time_asked_for_is_seen_in_every_set():
    model = ov.Model({"x": "0"}, {"x": 0}, events=[ov.Event("lag", add={"x": 1})])
    assert_close(ov.solve(model, {"lag": [0, 1, 2]}, [0, 1, 2])["x"], np.triu(np.ones((3, 3))))


@pytest.mark.parametrize("solver", [None, ov.Solver(rtol=1e-9), ov.Solver("rosenbrock")])
def test_stiff_and_mild_sets_share_a_call_whatever_the_threads(solver):
    model, k = ov.Model({"x": "k * (1 - x)"}, {"x": 0}), np.geomspace(0.1, 1e7, 70)
    one, two = (ov.solve(model, {"k": k}, [1, 5, np.inf], solver, threads=n) for n in (1, 2))
    assert_close(one["x"], 1 - decay(k, [1, 5, np.inf]))
    assert one.x.tolist() == two.x.tolist()


@pytest.mark.parametrize("kind", INDEXED)
@pytest.mark.parametrize("count", [2, 5])
def test_a_vector_keeps_its_meaning_beside_a_batch(kind, count):
    def expected(b0, b1):
        return (b0 / k - b1 / k**2) * (1 - decay(k)) + b1 / k * T

    model, k = INDEXED[kind], K[:count, None]
    assert_close(ov.solve(model, {"b": [1, 2], "k": K[0]}, T)["x"], expected(1, 2)[0])
    assert_close(ov.solve(model, {"b": [1, 2], "k": K[:count]}, T)["x"], expected(1, 2))
    rows = np.hstack([k, 3 * k])
    assert_close(ov.solve(model, {"b": rows, "k": K[:count]}, T)["x"], expected(k, 3 * k))
    by_entry = {"b[0]": 1, "b[1]": 3 * K[:count], "k": K[:count]}
    assert_close(ov.solve(model, by_entry, T)["x"], expected(1, 3 * k))


def test_a_function_that_takes_the_whole_array_receives_it_as_a_vector():
    assert_close(ov.solve(EACH_STATE, {"k": K[:2], "start": 1}, T).x, decay(K[:2]).T)
    assert_close(ov.solve(EACH_STATE, {"k": K[:2], "start": K}, T)["b"], decay([K[1]] * 5))
    assert_close(ov.solve(EACH_STATE, {"k": K, "start": 1}, T)["b"], decay(K))
    assert_close(ov.solve(EACH_STATE, {"k": K[:2, None], "start": 1}, T)["b"], decay(K[:2]))
    assert_close(ov.solve(EACH_STATE, {"k": [K[:2]], "start": K[:2]}, T)["b"], decay([K[1]] * 2))
    summed = ov.Model(lambda t, x, k: -np.sum(k) * x, {"x": 1})
    assert_close(ov.solve(summed, {"k": K / 5}, T)["x"], decay([K.mean()])[0])


def test_functions_of_single_numbers_take_batches():
    def chain(t, x, k, rate=1.0):
        return [-np.exp(k) * x[0], -rate * x[1]]

    level = ov.Input([0], ["level"])
    with_input = ov.Model(lambda t, x, k: [-k * level(t) * x[0]], {"x": 1})
    model = ov.Model(chain, {"x": 1, "y": 1})
    for k in (K, K[:2]):
        solution = ov.solve(model, {"k": np.log(k), "rate": 2 * k}, T)
        assert_close(solution.x, np.dstack([decay(k), decay(2 * k)]))
    assert_close(ov.solve(pickle.loads(pickle.dumps(model)), {"k": np.log(K)}, T)["x"], decay(K))
    assert_close(ov.solve(with_input, {"k": K, "level": K}, T)["x"], decay(K**2))


def test_paths_give_the_leading_axis_its_length():
    solution = ov.solve(DECAY, {"k": 0.5}, T, paths=3, seed=1)
    assert_close(solution["flux"], 0.5 * decay([0.5] * 3))
    assert_close(ov.solve(DECAY, {"k": [0.5]}, T, paths=3)["flux"], solution["flux"])
    assert_close(ov.solve(DECAY, {"k": K}, T, paths=5)["x"], decay(K))


@pytest.mark.parametrize("solver", [None, ov.Solver("rk4", step=0.001)])
def test_sets_that_fail_are_named(solver):
    model = ov.Model({"x": "k * x^2"}, {"x": 1})
    message = r"2 of 4 sets.*index 1, and k = 2\..*near t = 0\.5"
    with pytest.raises(ov.InferenceError, match=message) as caught:
        ov.solve(model, {"k": [0.1, 2, -1, 1]}, T, solver)
    assert pickle.loads(pickle.dumps(caught.value)).failed == (1, 3)


@pytest.mark.parametrize(
    ("model", "params", "options", "message"),
    [
        (EACH_STATE, {"k": [1, 2], "start": [1, 2]}, {}, r"'k'.*either.*\(sets, 1\)"),
        (EACH_STATE, {"k": K, "start": K[:3]}, {}, "'k' has 5, 'start' has 3"),
        (pickle.loads(pickle.dumps(EACH_STATE)), {"k": [1, 2], "start": 1}, {}, "its function"),
        (DECAY, {"k": K}, {"paths": 4}, "'k' has 5, and paths is 4"),
        (DECAY, {"k": 1}, {"paths": 0}, "paths must be"),
        (DECAY, {"k": 1}, {"paths": 10**13}, "fewer paths"),
        (DECAY, {"k": 1}, {"seed": "one"}, "seed"),
        (DECAY, {"k": [1, np.nan]}, {}, "'k' must be finite, but entry 2"),
        (DECAY, {"k": np.ma.masked_equal([1, 2], 2)}, {}, "masked"),
        (DECAY, {"k": []}, {}, r"shape \(0,\)"),
        (DECAY, {"k": np.ones((3, 2))}, {}, "ravel it"),
        (INDEXED["text"], {"k": 1, "b": [1, 2], "b[1]": K}, {}, r"'b\[1\]' twice"),
        (INDEXED["text"], {"k": 1, "b": np.ones((5, 2)), "b[1]": K}, {}, r"'b\[1\]' twice"),
        (ov.Model({"x": "1"}, {"x": 0}, "k"), {"k": K}, {}, "3 of 5.*k = 1.*before the model's t0"),
        (ov.Model({"x": "1"}, {"x": 0}, "log(k)"), {"k": [1, -1]}, {}, "index 1.*t0.* is nan"),
        (ov.Model({"x": "1"}, {"x": "log(k)"}), {"k": [1, -1]}, {}, "index 1.*x0.*nan"),
        (
            ov.Model({"x": "1"}, {"x": 0}, events=[ov.Event("k", add={"x": 1})]),
            {"k": [1, -1]},
            {},
            "index 1.*before.* t0",
        ),
    ],
)
def test_a_mistake_is_refused_by_name(model, params, options, message):
    with pytest.raises(ov.InputError, match=message):
        ov.solve(model, params, T, **options)

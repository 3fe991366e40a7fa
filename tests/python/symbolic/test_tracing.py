import functools
import itertools
import math
import pickle

import numpy as np
import pytest
from numpy import zeros
from scipy import sparse, special

from odevar import InputError
from odevar.definition import Input, Model, lower_model
from odevar.definition.symbolic.functions import ELEMENTWISE
from spec_evaluator import derivatives

X0 = {"u": [1.0, 2.0, 3.0]}
A = np.array([[-2.0, 1, 0], [1, -2, 1], [0, 3, -4]])
SPARSE, SPARSE_MATRIX = sparse.csr_array(A), sparse.csr_matrix(A)
STEPS = Input([0, 1, 2], [5, 7, 1], kind="step")


def unpacking(t, x, k):
    a, b, _ = x
    return b, -k * np.sin(a), 1.0


def filling_zeros(t, x, k):
    dx = np.zeros(3)
    dx[0] = -k * x[0]
    dx[1:] += x[:-1] ** 2
    return dx


def filling_imported_zeros(t, x, k):
    dx = zeros(len(x), dtype=float)
    for i in range(3):
        dx[i] -= k * x[i - 1]
    return dx


def filling_empty_like(t, x, k):
    dx = np.empty_like(x, dtype=float)
    dx[1:-1] = k * (x[2:] - 2 * x[1:-1] + x[:-2])
    dx[0] = dx[-1] = 0
    return dx


def filling_a_matrix(t, x, k):
    rates = np.zeros((3, 3))
    rates[0, 1] = k
    np.fill_diagonal(rates, -1)
    return rates @ x + np.linalg.inv(np.eye(3) * 2) @ x


def filling_a_view(t, x, k):
    dx = np.zeros_like(x)
    np.reshape(dx, (3, 1))[1, 0] = k
    np.add.at(dx, [0, 0, 2], x)
    return dx


def masking(t, x, k):
    dx = -k * np.asarray(x, dtype=float)
    dx[x < 0] = 0
    return dx


def through_a_helper(t, x, k):
    return 2 * filling_zeros(t, x, k)


def closure():
    import numpy as local

    matrix = sparse.csc_array(A)
    return lambda t, x, k: local.array([k, 0, t], dtype=float) + matrix @ x


class Callable:
    def __init__(self):
        self.matrix = sparse.csr_array(A)

    def flows(self, x):
        out = np.ones(3)
        out *= self.matrix @ x
        return out

    def __call__(self, t, x, k):
        return k * self.flows(x)


FUNCTIONS = [
    unpacking,
    filling_zeros,
    filling_imported_zeros,
    filling_empty_like,
    filling_a_matrix,
    filling_a_view,
    masking,
    through_a_helper,
    closure(),
    Callable(),
    Callable().__call__,
    functools.partial(lambda m, t, x, k: m @ x * k, SPARSE),
    lambda t, x, *, k: A @ x - k * x @ A + A.dot(x) + np.dot(x, x) + x.dot(A),
    lambda t, x, k: np.array([[0, k, 1], [k, 0, 0], [0, 0, t]]) @ x,
    lambda t, x, k: k * SPARSE @ x + SPARSE.T.dot(x) + SPARSE_MATRIX * x + x @ SPARSE,
    lambda t, x, k: x * np.sum(x) + x.mean() + np.prod(x) + np.cumsum(x) + sum(x) + x.max(),
    lambda t, x, k: np.where((x > 0) & ~(x > 1) | (t < 1), k, -x),
    lambda t, x, k: [np.where(t < 1, k, 0), np.maximum(x[0], 0), np.clip(x[1], -k, k)],
    lambda t, x, k: np.maximum(x, 0) + np.minimum(k, x) + np.clip(x, 0, None) + x.clip(0, 1),
    lambda t, x, k: np.maximum(np.array([x[0], x[1], 0.5]), 0) + np.max([k, t]),
    lambda t, x, k: np.where(np.array([x[0], x[1], k]) > 0, 1.0, x),
    lambda t, x, k: np.sin(np.array([x[0], x[1], k])),
    lambda t, x, k: np.exp(np.array([x[0], 1.0, k])) + np.tanh([k, t, 1]),
    lambda t, x, k: np.concatenate([[k], np.diff(x)]) + np.roll(x, 1) + np.hstack([x[1:], t]),
    lambda t, x, k: np.diff(np.pad(x, 1), 2) + np.diff(np.pad(x, 1, mode="edge"), 2),
    lambda t, x, k: np.outer(x, x).sum(axis=0) + x.reshape(3, 1).ravel() + np.sum(np.diag(x)),
    lambda t, x, k: np.convolve(x, [1, -2, 1], mode="same") + np.polyval([1, k, 2], t),
    lambda t, x, k: np.interp(t, [0, 1, 2], [0, 3, 1]) + np.interp(x, [0, 1], [k, 2], left=9),
    lambda t, x, k: x * np.interp(t, [0.2, 0.5], [0, 3], period=1) + STEPS(t) + STEPS(x),
    lambda t, x, k: np.select([t < 1, t < 2], [k, 2.0], 3.0) * x,
    lambda t, x, k: np.piecewise(t, [t < 1, t > 2], [lambda s: s * s, 2.0, 5.0]) * x,
    lambda t, x, k: x / np.linalg.norm(x) + np.linalg.solve(A, x) + np.round(k, 1),
    lambda t, x, k: np.linalg.solve(np.array([[0, 2 + k, 0], [3, np.cos(x[0]), 0], [t, 1, k]]), x),
    lambda t, x, k: np.gradient(x, 0.5) + np.gradient(k * x, [0, 1, 3], edge_order=2),
    lambda t, x, k: (
        x % 0.3
        + t // 0.7
        + abs(x)
        + (t > 1) * k
        + (x[0] > 1).astype(float)
        + np.any(x > 1)
        + np.all(x > 0)
    ),
    lambda t, x, k: np.full(3, k) + np.ones_like(x) + x.astype(float) + np.full_like(x, t),
]


@pytest.mark.parametrize("function", FUNCTIONS)
def test_ordinary_numpy_lowers_to_the_same_function(function):
    model, rng = pickle.loads(pickle.dumps(Model(function, X0))), np.random.default_rng(1)
    for _ in range(8):
        t, x, k = rng.uniform(0, 3), rng.normal(size=3), rng.uniform(0.1, 2)
        expected = np.array(function(t, x.copy(), k=k), dtype=float)
        np.testing.assert_allclose(derivatives(model, t, x, k=k), expected, atol=1e-12)


@pytest.mark.parametrize("name", [n for n in ELEMENTWISE if n != "clip" and "bitwise" not in n])
def test_each_elementwise_function_matches_numpy(name):
    ufunc = (
        np.logical_not if name == "invert" else getattr(np, name, None) or getattr(special, name)
    )
    model = Model(lambda t, x: [ufunc(*x[: ufunc.nin]), 0], {"a": 0, "b": 0})
    for x in itertools.product(
        [-2.5, -1.0, -0.3, 0.0, 1e-9, 0.5, 1.0, 1.5, 40.0], [-2.0, 0.0, 0.7]
    ):
        with np.errstate(all="ignore"):
            expected = float(ufunc(*x[: ufunc.nin]))
        if np.isfinite(expected):
            assert derivatives(model, 0, x)[0] == pytest.approx(expected, rel=1e-12, abs=1e-14), x


def branching(t, x, k):
    if x[0] > 0:
        return -x
    return x


def never_set(t, x):
    dx = np.empty_like(x)
    dx[:2] = 0
    return dx


def with_memory(t, x, calls=[]):  # noqa: B006
    calls.append(t)
    return len(calls) * x


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (branching, r"line \d+ of .*np.where(?s:.*)if x\[0\] > 0"),
        (lambda t, x: [max(x[0], 0), 0, 0], "np.maximum"),
        (lambda t, x: x * math.sin(t), r"line \d+.*Write np.sin"),
        (lambda t, x: x * float(t), "leave out float"),
        (lambda t, x: x * special.digamma(t), "psi cannot be traced"),
        (lambda t, x: x * A[0][int(t)], "plain numbers"),
        (lambda t, x: x[x > 0], "index or a mask"),
        (lambda t, x: x[:2], "returned 2 values, but x0 has 3"),
        (lambda t, x: x * x[3], "x has 3 entries"),
        (lambda t, x: None, "returned None"),
        (lambda t, x: x * 1j, "real number"),
        (lambda x, t: x, "time must come first"),
        (lambda x: x, "time and the states"),
        (lambda t, x, *args: x * args[0], "have no names"),
        (never_set, r"'u\[2\]' was never set"),
        (with_memory, "arguments alone"),
        (lambda t, x: x + np.random.default_rng().normal(), "random numbers"),
    ],
)
def test_what_cannot_be_traced_is_explained(function, message):
    with pytest.raises(InputError, match=message):
        Model(function, X0)


def guarded(x):
    return np.nan_to_num([np.log(x[0] - 2), 1 / (x[1] - x[1]), x[2]], nan=7, posinf=9)


def stored_conditions(t, x):
    dx = np.zeros(3)
    dx[0] = x[0] > 1
    dx[0] += x[1] > 1
    return dx


@pytest.mark.parametrize(
    "function",
    [
        lambda t, x: np.nan_to_num(np.sqrt(x - 2)),
        lambda t, x: guarded(x),
        lambda t, x: (x > 1) + (x > 2),
        lambda t, x: x * ((t > 50) + (t > 60)),
        lambda t, x: x * ((x[0] > 1) * (x[1] > 1) + (x[2] > 1) + True),
        lambda t, x: x * np.add(x[0] > 1, x[1] > 1),
        lambda t, x: x * (np.where(t > 50, x[0] > 1, False) + (x[1] > 1)),
        lambda t, x: x * (np.sum(x > 1) + sum(x > 2) + np.mean(x > 1)) + np.cumsum(x > 1),
        lambda t, x: x * (np.sum([x[0] > 1, x[1] > 1]) + np.array([t > 1, t > 2]).sum()),
        lambda t, x: np.array(x > 1, dtype=float) + (x > 2),
        lambda t, x: (x > 1).astype(int) + (x > 2) + 1.0 * (x > 1),
        stored_conditions,
        lambda t, x: x * ~(t > 5) + ~(x > 2),
    ],
)
def test_conditions_and_missing_values_behave_as_in_numpy(function):
    model = Model(function, X0)
    for t, x in itertools.product([1.5, 55, 70], [[0.5, 1.5, 3], [3, 3, 1.5]]):
        with np.errstate(all="ignore"):
            expected = np.array(function(np.float64(t), np.array(x, float)), dtype=float)
        np.testing.assert_allclose(derivatives(model, t, x), expected)


def test_a_function_past_the_size_limit_is_called_only_once(monkeypatch):
    calls = []

    def large(t, x, n=3):
        calls.append(1)
        return x * sum(x[0] * k for k in range(2, 200))

    monkeypatch.setattr("odevar.definition.symbolic.graph.MAX_NODES", 100)
    with pytest.raises(InputError, match="more than 100 operations"):
        Model(large, X0)
    assert len(calls) == 1


def test_tracing_leaves_numpy_and_the_users_module_alone():
    Model(filling_zeros, X0)
    assert filling_zeros(0.0, np.ones(3), 1.0).dtype == np.float64


def test_a_default_serves_until_params_gives_a_value():
    model = Model(lambda t, x, a, b=2.0, c=3, n=3, m=A: (a + b + c) * np.ones(n) * m[1, 0], X0)
    assert model.parameters == ("a", "b", "c")
    assert derivatives(model, 0, [0, 0, 0], a=1.0)[0] == 6
    assert derivatives(model, 0, [0, 0, 0], a=1.0, c=10.0)[0] == 13


def test_lambda_with_an_underscore_may_be_given_as_lambda():
    model = Model(lambda t, x, lambda_: -lambda_ * x[0], {"x": 1})
    assert derivatives(model, 0, [2.0], **{"lambda": 3.0}) == [-6]


def test_an_input_argument_is_both_a_value_and_a_function():
    model = Model(lambda t, x, u: [u + 10 * u(t - 1)], {"x": 0}, inputs={"u": STEPS})
    assert derivatives(model, 1.5, [0.0]) == [7 + 10 * 5]


def test_the_zeros_of_a_matrix_leave_no_trace():
    n = 300
    matrix = -2 * np.eye(n) + 3 * np.eye(n, k=1)
    model = Model(lambda t, x: matrix @ x + matrix.dot(x), {"u": np.ones(n)})
    (experiment,) = lower_model(model, {}, [], [1.0])[0].experiments
    assert len(experiment.graph.nodes) < 6 * n

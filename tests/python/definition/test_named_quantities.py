import json
import math
import pickle

import numpy as np
import pytest
from scipy import stats

import odevar as ov
from odevar.definition import documents
from odevar.definition.symbolic.formula import Formulas
from spec_evaluator import evaluate

DATA = ov.Data([1, 2], {"y": [6, 4]})
ONE_COMPARTMENT = {"rate": "CL * conc", "conc": "A / V", "k": "CL / V"}
VALUES = {"CL": 2, "V": 10}


def stored(problem):
    text = json.dumps(documents.problem_to_dict(problem), allow_nan=False)
    return documents.problem_from_dict(json.loads(text))


@pytest.mark.parametrize("rhs", [{"A": "-rate"}, lambda t, x, rate: [-rate]])
def test_named_quantities_serve_equations_functions_events_and_the_solution(rhs):
    refill = ov.Event(5, add={"A": "V * conc"})
    model = ov.Model(rhs, {"A": 100}, events=[refill], define=ONE_COMPARTMENT)
    solution = pickle.loads(pickle.dumps(ov.solve(model, VALUES, [6, 1])))
    assert set(model.parameters) == {"CL", "V"}
    assert solution["conc"] == pytest.approx([20 * math.exp(-1.2), 10 * math.exp(-0.2)])
    assert solution["k"].tolist() == [0.2, 0.2]
    assert solution["V"].tolist() == [10, 10]
    with pytest.raises(ov.InputError, match="Did you mean 'conc'"):
        solution["cnc"]


def test_a_long_chain_that_doubles_at_each_link_stays_small():
    define = {f"q{i}": f"(q{i + 1} + q{i + 1}) / 2" for i in range(3000)} | {"q3000": "x"}
    model = ov.Model({"x": "-q0"}, {"x": 1}, define=define)
    assert ov.solve(model, {}, [1])["q7"] == pytest.approx([math.exp(-1)])


def test_initial_values_use_quantities_and_other_initial_values():
    x0 = {"S": "N - I - half", "I": "2 * seed"}
    define = {"half": "I / 2", "S0": "initial(S)"}
    solution = ov.solve(ov.Model({"S": "-S0", "I": 0}, x0, define=define), {"N": 9, "seed": 1}, [2])
    assert solution.x.tolist() == [[pytest.approx(-6), 2]]
    assert solution["S0"] == [6]


def test_a_model_needs_no_state():
    model = ov.Model({}, {}, define={"y": "a * t", "far": math.inf}, defaults={"a": 2, "b": np.nan})
    solution = ov.solve(model, {}, [0, 3])
    assert solution.x.shape == (2, 0)
    assert (solution["y"].tolist(), solution["far"][0]) == ([0, 6], math.inf)
    assert np.isnan(solution["b"]).all()


def test_a_readers_formulas_may_use_any_name_and_survive_storage():
    f = Formulas()
    model = ov.Model(
        {"x 1": -f.name("pi") * f.name("t") * f.name("x 1") * f.name("J.1")},
        {"x 1": f.name("pi") + 8},
        events=[ov.Event([f.name("t") * 3, 7], add={"x 1": f.initial("x 1")})],
        define={"J.1": (f.time < f.number(math.inf)).where(0.5, math.nan)},
        defaults={"pi": 2, "t": 0.5, "idle": math.inf},
    )
    assert ov.solve(model, {}, [2])["x 1"] == pytest.approx(10 * np.exp([-1, -0.25]).sum())
    problem = ov.Problem(model, DATA, {"y": ov.Normal(f.name("x 1"), 1)}, {"pi": "uniform(1, 3)"})
    assert stored(problem).fingerprint() == problem.fingerprint()
    assert pickle.loads(pickle.dumps(problem)).replace().fingerprint() == problem.fingerprint()


def test_quantities_of_parameters_alone_are_derived_for_each_experiment_where_they_differ():
    define = {**ONE_COMPARTMENT, "twice": "2 * V", "_hidden": "3 * V"}
    model = ov.Model({"A": "-rate"}, {"A": 100}, define=define)
    params = {"CL": stats.lognorm(1), "V": stats.lognorm(1)}
    problem = ov.Problem(model, [DATA, DATA], {"y": ov.Normal("conc", 1)}, params, own=["CL"])
    derived = problem.derived({"CL[1]": [1.0], "CL[2]": [3.0], "V": [4.0]})
    assert derived == {"k[1]": [0.25], "k[2]": [0.75], "twice": [8]}


def test_an_experiment_redefines_names_and_its_start():
    model = ov.Model({"x": "-k * x"}, {"x": "amount"}, define={"amount": "10"})
    other = ov.Experiment(DATA, t0=0.5, define={"k": "boost * base"}, params={"amount": 20})
    params = {"k": 1, "base": stats.norm(), "boost": 3}
    problem = stored(ov.Problem(model, [DATA, other], {"y": ov.Normal("x", 1)}, params))
    means = np.concatenate([10 * np.exp(-DATA.t), 20 * np.exp(-0.6 * (DATA.t - 0.5))])
    expected = stats.norm(means).logpdf([6, 4, 6, 4]).sum()
    assert ov.log_likelihood(problem, {"base": 0.2}, ov.NoError()) == pytest.approx(expected)


def test_an_equilibration_has_its_own_values_a_frozen_time_and_no_timed_event():
    events = [ov.Event(0, add={"x": 1}), ov.Event(when="x > top", set={"x": 0})]
    model = ov.Model({"x": "u + t - k * x", "z": 0}, {"x": "k", "z": 1}, 1e-3, events[1:])
    values = {"u": 0, "k": "2 * k", "z": "k + 1"}
    experiment = ov.Experiment(DATA, t0=0, x0={"x": "x + z"}, events=events[:1], equilibrate=values)
    params = {"u": 5, "top": 9, "k": stats.norm()}
    problem = stored(ov.Problem(model, experiment, {"y": ov.Normal("x", 1)}, params))
    (spec,) = problem.spec.experiments
    rest, graph = spec.equilibration, spec.graph
    assert evaluate(graph, rest.initial, parameters=[3]).tolist() == [6, 7]
    assert evaluate(graph, rest.rhs, 99, [2, 0], [3]).tolist() == [-12, 0]
    assert evaluate(graph, spec.initial, 99, [2, 4], [3]).tolist() == [6, 4]
    assert evaluate(graph, spec.rhs, 99, [2, 0], [3]).tolist() == [98, 0]
    assert (len(rest.triggers), len(spec.triggers), len(spec.jumps)) == (1, 1, 1)


def decay(**changes):
    return ov.Model({"x": "-k * x"}, {"x": 1}, **changes)


def fitted(model, experiment=DATA, **params):
    return ov.Problem(model, experiment, {"y": ov.Normal("x", 1)}, params)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: decay(define={"a": "b + 1", "b": "2 * a"}), r"defined by itself \(. -> . -> ."),
        (lambda: ov.Model({"x": 0}, {"x": "a"}, define={"a": "initial(x)"}), "depends on itself"),
        (lambda: decay(define={"x": 1}), "already a state"),
        (lambda: decay(define={"k": 'data["y"]'}), "only a family's arguments"),
        (lambda: decay(define={"k": "2 +"}), "define of 'k': expected"),
        (lambda: ov.solve(decay(define={"k": "a"}), {}, [1]), "definition of 'k'.*'a' has no"),
        (lambda: ov.solve(decay(define={"k": 2}), {"k": 3}, [1]), "'k' is a named quantity"),
        (lambda: fitted(decay(define={"k": "a"}), a=1, k=3), "'k' is a named quantity"),
        (lambda: ov.solve(ov.Model({"x": "t"}, {"x": 0}), {"t": 3}, [1]), "t is the time"),
        (lambda: ov.solve(decay(t0="x"), {"k": 1}, [1]), "t0, 'x', can use only parameters"),
        (lambda: ov.solve(decay(t0="k"), {"k": 2}, [1]), "before the model's t0 = 2"),
        (lambda: fitted(decay(), ov.Experiment(DATA, define={"kk": 1}), k=1), "mean 'k'"),
        (lambda: fitted(decay(), ov.Experiment(DATA, define={"k": "k"}), k=1), "by itself"),
        (lambda: fitted(decay(), ov.Experiment(DATA, equilibrate={"q": 1}), k=1), "uses 'q'"),
        (lambda: fitted(decay(), ov.Experiment(DATA, equilibrate={"x": "x"}), k=1), "on itself"),
        (lambda: fitted(decay(), ov.Experiment(), k=1), "has no data"),
        (lambda: fitted(decay(), k="2 * a"), "belongs in define="),
    ],
)
def test_a_mistake_in_a_name_is_refused_with_its_cause(build, message):
    with pytest.raises(ov.InputError, match=message):
        build()


def test_a_new_experiment_needs_no_data_and_has_its_own_copies():
    params = {"k": "lognormal(log(typical), 0.1)", "typical": "lognormal(0, 1)"}
    problem = ov.Problem(decay(), [DATA, DATA], {"y": ov.Normal("x", 1)}, params, own=["k"])
    new = problem.with_experiment(ov.Experiment(events=ov.Event(3, add={"x": 1})))
    assert list(new.priors) == ["typical", "k[new]"]
    assert new.lower(times={"new": np.array([4.0])}).experiments[0].jumps[0].time == 3

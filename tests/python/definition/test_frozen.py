"""A definition cannot change once it is made, so what is saved is what was fitted."""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import odevar as ov
from odevar.definition.documents import problem_to_dict


def parts():
    """Everything that can be passed as a list, a dict or an array."""
    return {
        "rhs": {"x ->": "k * x * u + b[0] * b[1] * c[0] * c[1] * m[0] * m[1] * N"},
        "x0": {"x": 4},
        "define": {"twice": "2 * x"},
        "times": np.array([1.5]),
        "add": {"x": 1},
        "knots": np.array([0.0, 3]),
        "y": np.array([2.5, 1.4]),
        "frame": pd.DataFrame({"t": [1.0, 2], "y": [2.0, 1], "z": [1.0, 1]}),
        "own": {"N": 5},
        "b": [1.0, 2.0],
        "c": np.array([1.0, 2.0]),
        "mean": np.zeros(2),
        "parts": {"m": "x"},
    }


def problem_of(given):
    event, u = ov.Event(given["times"], add=given["add"]), ov.Input(given["knots"], given["knots"])
    model = ov.Model(given["rhs"], given["x0"], 0, event, inputs={"u": u}, define=given["define"])
    data = ov.Data([1, 2], {"y": given["y"]}, labels={"site": ["a", "b"]})
    given["data"] = [ov.Experiment(data, params=given["own"]), given["frame"]]
    density = ov.Density('-(data["y"] - m)^2', define=given["parts"])
    given["observe"] = {"y": ov.Normal("x", 1), "z": density}
    joint = stats.multivariate_normal(given["mean"], np.eye(2))
    given["params"] = {"k": "lognormal(0, 1)", "N": 3, "b": given["b"], "c": given["c"], "m": joint}
    return ov.Problem(model, given["data"], given["observe"], given["params"])


def test_a_change_to_whatever_was_passed_in_has_no_effect():
    problem = problem_of(given := parts())
    for each in given.values():
        if isinstance(each, dict | list):
            each.clear()
        else:
            each += 1
    expected = problem_of(parts())
    for each in (problem, problem.replace(own=())):
        assert problem_to_dict(each) == problem_to_dict(expected)
        assert each.fingerprint() == expected.fingerprint()


EDITS = [
    'problem.params["N"] = 1500',
    'problem.params |= {"N": 1500}',
    'problem.params.pop("N")',
    'problem.params["b"][0] = 3',
    'problem.params["b"].append(3)',
    'problem.params["c"][0] = 3',
    "problem.solver = ov.Solver()",
    "del problem.model",
    'del problem.observe["z"]',
    'problem.observe["z"].define["m"] = 1',
    'problem.fixed["N"] = 1',
    "problem.priors.clear()",
    "problem.data.reverse()",
    'problem.experiments["1"].params["N"] = 1',
    'problem.experiments["1"].t0 = 0.5',
    'problem.experiments["1"].data.t = [3, 4]',
    'problem.experiments["1"].data["y"][0] = 0',
    'problem.experiments["1"].data.labels["site"] = ()',
    'problem.model.x0["x"] = 5',
    "problem.model.define.update(twice=1)",
    "problem.model.t0 = -1",
    'problem.model.events[0].add["x"] = 2',
    "problem.model.events[0].t[0] = 2",
    "problem.model.events[0].duration = 2",
    'problem.model.inputs["u"].kind = "step"',
    'problem.model.inputs["u"].values[0] = 7',
    "ov.RandomWalk(1, 1).sd = 2",
    "ov.LinearGaussian([[1]], 1).cov = 2",
]


@pytest.mark.parametrize(
    "again", [lambda each: each, copy.deepcopy, lambda each: pickle.loads(pickle.dumps(each))]
)
def test_an_edit_is_refused_also_in_a_copy(again):
    problem = again(problem_of(parts()))
    for edit in EDITS:
        with pytest.raises(ValueError, match=r"cannot change once|read-only"):
            exec(edit, {"problem": problem, "ov": ov})
    assert problem_to_dict(problem) == problem_to_dict(problem_of(parts()))


def test_copies_of_the_parts_are_plain_and_notes_stay_editable():
    problem = problem_of(parts())
    given = problem.params
    for params in (given.copy(), copy.copy(given), copy.deepcopy(given), given | {}, {**given}):
        params["N"] = 7
        assert problem.replace(params=params).fixed["N"] == 7
    problem.annotations["by"], problem.nominal["k"], problem.title = "me", 2.0, "mine"
    other = problem.replace(solver=ov.Solver("euler"))
    other.nominal["k"] = 3.0
    assert (problem.nominal, problem.solver, other.annotations) == ({"k": 2}, None, {"by": "me"})

"""What a result says of its inputs, and the threads that it goes on using."""

import numpy as np
import pytest

import odevar as ov
from given_results import T, Y, ramp_problem, result_at
from odevar.engine.engine import Engine


def notes_on(model, data=None):
    data = data or ov.Data(T, {"y": Y})
    problem = ov.Problem(model, data, {"y": ov.Normal("x", 1)}, {"a": "normal(0, 1)"})
    return " ".join(result_at(problem, ov.NoError(), ov.Solver(rtol=1e-6), a=T).summary().notes)


def driven_by(knots, kind="linear"):
    return ov.Model({"x": "a * u"}, {"x": 0}, inputs={"u": ov.Input(knots, knots, kind)})


@pytest.mark.parametrize(
    ("knots", "kind", "note"),
    [
        ([0, 2], "linear", "'u' ends at t = 2, and the data go on to 6"),
        ([0, 1, 2], "step", "'u' ends at t = 2"),
        ([3, 6], "linear", "'u' begins at t = 3, and the solve at 0"),
        ([0, 5.8], "linear", None),
        ([0, 2, 4], "step", None),
        ([0], "linear", None),
    ],
)
def test_an_input_that_is_held_for_long_gets_a_note(knots, kind, note):
    notes = notes_on(driven_by(knots, kind))
    assert note in notes if note else "The input" not in notes


def test_so_does_a_table_in_a_function_and_an_experiments_own_input():
    model = ov.Model(lambda t, x, a: [a * np.interp(t, [0, 2], [1, 2])], {"x": 0})
    assert "function reads ends at t = 2" in notes_on(model)
    short = ov.Experiment(ov.Data(T, {"y": Y}), inputs={"u": ov.Input([0, 1], [1, 2])})
    assert "data of experiment 'b' go on" in notes_on(driven_by([0, 6]), {"b": short})


@pytest.mark.parametrize("is_own", [False, True])
def test_an_input_among_an_experiments_params_is_called_an_input(is_own):
    inputs = {"T": ov.Input([0, 6], [300, 310])}
    model = ov.Model({"x": "a * T"}, {"x": 0}, inputs=None if is_own else inputs)
    hot = ov.Experiment(ov.Data(T, {"y": Y}), params={"T": 330}, inputs=inputs if is_own else None)
    with pytest.raises(ov.InputError, match="'T' is an input"):
        notes_on(model, {"hot": hot})


@pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::odevar.InferenceWarning")
@pytest.mark.parametrize("call", ["fit", "particle_filter", "optimize"])
def test_all_that_is_made_from_a_run_keeps_to_its_threads(call, monkeypatch, tmp_path):
    used, start = set(), Engine.__init__

    def watched(engine, spec, threads):
        used.add(threads)
        start(engine, spec, threads)

    monkeypatch.setattr(Engine, "__init__", watched)
    problem = ramp_problem(solver=ov.Solver("euler", step=1))
    options = {} if call == "optimize" else {"error": ov.NoError(), "particles": 256}
    result = getattr(ov, call)(problem, seed=1, threads=3, **options)
    result.save(tmp_path / "r.nc")
    result.simulation_table(), result.predict([1], draws=8), result.residuals()
    ov.simulation_table(problem, {"a": 1}, threads=3)
    if call == "optimize":
        result.profile("a")
    else:
        result.to_arviz()
    assert used == {3}
    result.predict([1], draws=8, threads=1)
    assert used == {1, 3}

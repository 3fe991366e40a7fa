"""Pickles an object of every public class. Run under a release, it writes that release's file."""

import pickle
import warnings
import zipfile
from pathlib import Path

import numpy as np
from scipy import stats

import odevar as ov

warnings.simplefilter("ignore", ov.InferenceWarning)
RUN = {"seed": 1, "threads": 1}
T = np.array([1.0, 2, 3, 4])


def decay(t, x, k):
    return [-k * x[0]]


data = ov.Data(T, {"y": [2.5, 1.4, 0.9, 0.5]}, censored={"y": [0, 0, 0, -1]})
event, table = ov.Event([1.5], add={"x": 2}), ov.Input([0, 2], [1, 3], kind="step")
traced = ov.Model(decay, {"x": 4})
model = ov.Model({"x": "u - k * x + where(t > 3, 1, 0)"}, {"x": 4}, 0, event, inputs={"u": table})
experiment = ov.Experiment(data, x0={"x": 3}, events=[event], params={"k": 0.4})
observe, solver = {"y": ov.Normal("x", 0.1)}, ov.Solver("euler", step=0.25)
problem = ov.Problem(traced, data, observe, {"k": stats.lognorm(1)}, solver)
result = ov.fit(problem, particles=100, **RUN)
filtered = ov.particle_filter(problem, ov.MarkovError(10), 100, **RUN)
search = ov.tune(problem, [5, 10], [0.1, 0.2], 100, **RUN)
objects = {
    "Data": data,
    "Event": event,
    "Input": table,
    "Model": model,
    "traced Model": traced,
    "Experiment": experiment,
    "Solver": solver,
    "Problem": problem,
    "Problem of two": ov.Problem(model, [data, experiment], observe, {"k": stats.norm(1, 1)}),
    "Normal": ov.Normal("x", 0.1, lower_limit=0.6),
    "LogNormal": ov.LogNormal("x", 0.1),
    "StudentT": ov.StudentT("x", 0.1, 4),
    "Poisson": ov.Poisson("x"),
    "NegativeBinomial": ov.NegativeBinomial("x", 5),
    "LinearGaussian": ov.LinearGaussian([[1.0]], [[0.01]]),
    "NoError": ov.NoError(),
    "MarkovError": ov.MarkovError(10, 0.1),
    "KalmanError": ov.KalmanError(1.0),
    "Result": result,
    "filtered Result": filtered,
    "Summary": result.summary(),
    "Comparison": ov.compare({"a": result, "b": filtered}),
    "Prediction": result.predict([1, 5], draws=20),
    "Search": search,
    "Ranking": search.top(2),
    "Solution": ov.solve(traced, {"k": 0.5}, T),
    "Batch": ov.simulate_batch(problem, 5, **RUN),
    "InputError": ov.InputError("text"),
    "InferenceError": ov.InferenceError("text"),
    "NoSurvivorsError": ov.NoSurvivorsError("text"),
    "InferenceWarning": ov.InferenceWarning("text"),
}
if hasattr(ov, "RandomWalk"):  # since 0.3.0
    objects |= {
        "BetaBinomial": ov.BetaBinomial(10, "x / 10", 5),
        "Ordinal": ov.Ordinal("x", [0, 1]),
        "TimeToEvent": ov.TimeToEvent("x", "change(x)"),
        "Density": ov.Density('-data["y"] / m', define={"m": "x"}, like=ov.Normal("x", 1)),
        "RandomWalk": ov.RandomWalk(1, 0.1),
    }
    for stored in sorted(Path(__file__).parent.glob("*_format_3*.nc")):
        value = ov.load(stored)
        objects[f"{stored.stem} {type(value).__name__}"] = value
path = Path(__file__).with_name(f"pickles-{ov.__version__}.zip")
with zipfile.ZipFile(path, "x", zipfile.ZIP_DEFLATED) as archive:
    for name, value in objects.items():
        archive.writestr(name, pickle.dumps(value))

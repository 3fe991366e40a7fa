"""Writes the unfinished checkpoints and the pickles of release 0.2.0, under which it must run.

The other classes are in that release's output of write_pickles.py.
"""

import contextlib
import pickle
import sys
import zipfile
from pathlib import Path
from unittest import mock

import odevar as ov
from odevar.runtime.checkpoint import Checkpoint

HERE = Path(__file__).parent
sys.path.insert(0, str(HERE.parent))
from stored_problems import population, pump  # noqa: E402

RUN = {"seed": 20, "threads": 1, "progress": False}
assert ov.__version__ == "0.2.0"


def write_unfinished(name, problem, stages):
    path, record, done = HERE / f"checkpoint-2-{name}.npz", Checkpoint.record, []
    assert not path.exists()

    def interrupting(checkpoint, label, state):
        record(checkpoint, label, state)
        done.append(label)
        if len(done) == stages:
            raise KeyboardInterrupt

    with mock.patch.object(Checkpoint, "record", interrupting):
        with contextlib.suppress(KeyboardInterrupt):
            ov.fit(problem, particles=512, checkpoint=path, **RUN)
        assert len(done) == stages, f"{name} finished in {len(done)} stages"


def fitted(name, problem, profiled):
    optimum = ov.optimize(problem, starts=8, **RUN)
    profiles = [optimum.profile(each, threads=1) for each in profiled]
    return {
        f"{name} Problem": problem,
        f"{name} Result": ov.fit(problem, particles=512, **RUN),
        f"{name} Optimum": optimum,
        f"{name} Profile": profiles[0],
        f"{name} OptimumSummary": optimum.summary(),
    }


write_unfinished("pump-early", pump(), 5)
write_unfinished("pump-late", pump(), 11)
write_unfinished("population-early", population(), 3)
write_unfinished("population-late", population(), 6)
objects = fitted("pump", pump(), ["dose", "made"]) | fitted("population", population(), ["mu"])
objects |= {
    "Laplace": ov.Laplace("x", 0.1),
    "LogLaplace": ov.LogLaplace("x", 0.1),
    "Binomial": ov.Binomial(10, "x / 10"),
    "EnsembleError": ov.EnsembleError(8, 0.01),
    "triggered Event": ov.Event(when="x > 5", set={"x": "old - 2"}, delay=1, capture={"old": "x"}),
    "infused Event": ov.Event(1, add={"x": 6}, duration=2),
    "limited Solver": ov.Solver("rosenbrock", rtol=1e-9, atol=1e-12, max_steps=5000),
}
with zipfile.ZipFile(HERE / "pickles-0.2.0-fits.zip", "x", zipfile.ZIP_DEFLATED) as archive:
    for name, value in objects.items():
        archive.writestr(name, pickle.dumps(value))

"""Writes what release 0.2.0, under which it must run, stored of the problems in stored_readings."""

import contextlib
import sys
import tempfile
import zipfile
from pathlib import Path
from unittest import mock

import odevar as ov
from odevar.runtime.checkpoint import Checkpoint

HERE = Path(__file__).parent
sys.path.insert(0, str(HERE.parent))
import stored_readings as given  # noqa: E402

RUN = {"seed": 20, "threads": 1, "progress": False}
assert ov.__version__ == "0.2.0"


def write_unfinished(path, problem, stages):
    record, done = Checkpoint.record, []

    def interrupting(checkpoint, label, state):
        record(checkpoint, label, state)
        done.append(label)
        if len(done) == stages:
            raise KeyboardInterrupt

    with mock.patch.object(Checkpoint, "record", interrupting):
        with contextlib.suppress(KeyboardInterrupt):
            ov.fit(problem, particles=256, checkpoint=path, **RUN)
        assert len(done) == stages


with tempfile.TemporaryDirectory() as name:
    folder = Path(name)
    for name in ("switched", "rested"):
        problem = getattr(given, name)(folder)
        write_unfinished(folder / f"{name}-modes.npz", problem, 1)
        result = ov.fit(problem, particles=256, checkpoint=folder / f"{name}-done.npz", **RUN)
        result.save(folder / f"{name}-result.nc")
        ov.optimize(problem, starts=4, **RUN).save(folder / f"{name}-optimum.nc")
    write_unfinished(folder / "population-chains.npz", given.population(folder), 2)
    with zipfile.ZipFile(HERE / "readings-0.2.0.zip", "x", zipfile.ZIP_DEFLATED) as archive:
        for path in sorted([*folder.glob("*.npz"), *folder.glob("*.nc")]):
            archive.write(path, path.name)

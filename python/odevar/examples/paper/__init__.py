"""The four experiments of Toyota and Miyatake, with their figures and tables."""

from odevar.base.checks import choice
from odevar.base.runtime.files import PathLike
from odevar.examples.paper.experiments import EXPERIMENTS
from odevar.examples.paper.reproduction import reproduce

__all__ = ["NAMES", "run"]

NAMES = tuple(EXPERIMENTS)


def run(
    name: str,
    out_dir: PathLike,
    *,
    seed: int | None = 1,
    threads: int | None = None,
    progress: bool | None = None,
) -> str:
    """Runs one experiment at full size, writes its files and returns a summary. None is seed 1."""
    experiment = EXPERIMENTS[choice(name, "The experiment", NAMES)]
    return reproduce(name, experiment, out_dir, 1 if seed is None else seed, threads, progress)

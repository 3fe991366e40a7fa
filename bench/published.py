"""The published PEtab problems, with the values that their folder's README gives."""

import argparse
import re
import sys
from dataclasses import dataclass
from pathlib import Path

import numpy as np

import harness
import odevar as ov
import timing

PROBLEMS = harness.BENCH.parents[1] / "shared" / "petab" / "benchmarks"
SPREAD = 0.05  # of the log of each parameter, in the sets near the nominal values
BATCH, SMALL_BATCH = 256, 32
SLOW_SECONDS = 0.02  # for one likelihood; beyond this the batch is small


@dataclass(frozen=True)
class Published:
    name: str
    file: Path
    unknowns: int
    nominal: float  # the log-likelihood there
    best_known: float
    log_evidence: float | None

    def check_nominal(self, found, verdict):
        """The README has four decimals, and its own solver's error."""
        what, tolerance = f"{self.name}'s nominal log-likelihood", 1e-3 + 1e-7 * abs(self.nominal)
        verdict.check_near(what, found, self.nominal, tolerance)


def listed(folder):
    readme = folder.parent / "README.md"
    if not readme.exists():
        sys.exit(f"{readme} is missing. docs/petab.md says what belongs there.")
    row = r"^\| (\w+) \| (\d+) \|[^|]*\| (-?[\d.]+) \| ?(-?[\d.]+)?[^|]*\|(.*)$"
    for name, unknowns, nominal, best, note in re.findall(row, readme.read_text(), re.MULTILINE):
        evidence = re.search(r"log evidence (-?\d+\.?\d*)", note)
        values = float(nominal), float(best or nominal), evidence and float(evidence[1])
        (file,) = folder.glob(f"{name}_*/{name}_*.yaml")
        yield Published(name, file.resolve(), int(unknowns), *values)


def argument_parser(description):
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("names", nargs="*", help="the problems, such as Boehm")
    parser.add_argument("--problems", type=Path, default=PROBLEMS, help="a folder of folders")
    return parser


def chosen(names, folder=PROBLEMS):
    """Those with these names, or all."""
    known = {each.name: each for each in listed(folder)}
    if missing := [name for name in names if name not in known]:
        sys.exit(f"There is no problem {missing[0]}. Choose from {', '.join(known)}.")
    return [known[name] for name in names or known]


def sets_near(problem, centre, count):
    factors = np.random.default_rng(1).lognormal(0, SPREAD, (count, len(problem.priors)))
    return {
        name: np.clip(centre[name] * factor, *prior.distribution.support())
        for (name, prior), factor in zip(problem.priors.items(), factors.T, strict=True)
    }


def solvable_batch(problem):
    """Sets near the nominal values, and a record. Those that blow up give way to the others."""

    def likelihood(sets):
        return ov.log_likelihood(problem, sets, threads=1, progress=False)

    (nominal,) = likelihood(problem.nominal)
    count = (
        BATCH
        if timing.timed(lambda: likelihood(problem.nominal))[1] < SLOW_SECONDS
        else SMALL_BATCH
    )
    sets = sets_near(problem, problem.nominal, count)
    is_solved = np.isfinite(likelihood(sets))
    if not is_solved.any():
        raise ov.InferenceError("no set near the nominal values can be solved")
    lost = {name: values[~is_solved] for name, values in sets.items()}
    record = {"nominal": nominal, "count": count, "share_lost": 1 - is_solved.mean(), "lost": lost}
    return {name: np.resize(values[is_solved], count) for name, values in sets.items()}, record


def loss_notes(name, found):
    share = found["share_lost"]
    return [f"\n{name}: {share:.0%} of the sets have no solution, and are left out."] * bool(share)


def first(sets, count):
    return {name: values[:count] for name, values in sets.items()}

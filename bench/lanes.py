"""The share of lanes that do useful work, on draws from the priors of stiff PEtab problems.

"In blocks" is how the same sets fare in calls too small for lanes to be refilled. The last set
holds the nominal values. The exit status is 1 if its log-likelihood is not the published one, or
if refilling changes any.
"""

import sys
import time

import numpy as np

import odevar as ov
import published
from odevar.engine.engine import Engine
from verdicts import Verdict

NAMES = ("Boehm", "Crauste", "Sneyd", "Elowitz", "Fujita", "Rahman", "Bruno", "Giordano")
SETS, BLOCK = 4096, 32
USUAL_RTOL, MOST_STEPS = 1e-3, 2000
RTOLS = {"Crauste": 1e-6}  # its nominal values lie so near a blow-up that coarser solves cross over
TOLERANCE = 0.5  # of a log-likelihood at those


def measured(likelihood, batches):
    """The useful share of all steps, the CPU seconds, and the log-likelihoods."""
    useful, spent, values = 0, 0, []
    start = time.process_time()
    for batch in batches:
        found, _, steps = likelihood.explain(batch)[:3]
        useful, spent = useful + steps.sum(), spent + steps.sum() / likelihood.useful_share()
        values.extend(found)
    return useful / spent, time.process_time() - start, values


def main():
    print("| problem | useful lanes | in blocks | speed-up |\n|---|---|---|---|")
    verdict = Verdict()
    for case in published.chosen(sys.argv[1:] or NAMES):
        problem, rng = ov.read_petab(case.file), np.random.default_rng(1)
        sets = np.array([prior.draw(SETS, rng) for prior in problem.priors.values()])
        sets[:, -1] = [problem.nominal[name] for name in problem.priors]
        rtol = RTOLS.get(case.name, USUAL_RTOL)
        solver = ov.Solver("rosenbrock", rtol=rtol, max_steps=MOST_STEPS)
        likelihood = Engine(problem.spec, 1).likelihood(solver)
        blocks, before, in_blocks = measured(likelihood, np.hsplit(sets, SETS // BLOCK))
        share, after, values = measured(likelihood, [sets])
        verdict.check(values == in_blocks, f"{case.name}: refilling changes a log-likelihood")
        what = f"{case.name}'s nominal log-likelihood"
        verdict.check_near(what, values[-1], case.nominal, TOLERANCE)
        print(f"| {case.name} | {share:.0%} | {blocks:.0%} | {before / after:.1f} |", flush=True)
    return verdict.status()


if __name__ == "__main__":
    sys.exit(main())

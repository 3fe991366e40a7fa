"""What smooth models cost now, beside a past release, for the same solvers on the same sets.

The release is built once from the repository's history. The two take turns on one core, and the
least CPU time of each is kept. The exit status is 1 if their log-likelihoods differ by more than
the solver's tolerance explains.
"""

import argparse
import json
import os
import subprocess
import sys
import time
from pathlib import Path
from statistics import geometric_mean

import numpy as np

import cases
import harness
from verdicts import Verdict

RELEASE = "2636404"  # 0.1.0
SETS, TURNS, REPEATS = 2048, 5, 7
RTOLS = (1e-3, 1e-6)
ERROR_GROWTH = 30  # from a step's relative error to that of the median log-likelihood


def contests():
    """Each is a name, a problem, parameter sets and an error model."""
    import odevar as ov
    import our_problems

    rng = np.random.default_rng(1)
    for rtol in RTOLS:
        solver = ov.Solver("dopri5", rtol=rtol)
        problems = {n: our_problems.posterior_problem(n, solver) for n in cases.POSTERIORS}
        centres = {n: cases.REFERENCE_POSTERIORS[n][0] for n in problems}
        for name, case in cases.FILTERS.items():
            problems[name] = our_problems.filter_problem(case, solver)
            centres[name] = [case.truth[key] for key in case.priors]
        for name, problem in problems.items():
            pairs = zip(problem.priors, centres[name], strict=True)
            near = {key: centre * rng.lognormal(0, 0.05, SETS) for key, centre in pairs}
            wide = {key: prior.draw(SETS, rng) for key, prior in problem.priors.items()}
            yield f"{name}, rtol {rtol:g}, near the truth", problem, near, ov.NoError()
            if rtol == RTOLS[0]:
                yield f"{name}, rtol {rtol:g}, KalmanError", problem, near, ov.KalmanError(1)
                yield f"{name}, rtol {rtol:g}, from the prior", problem, wide, ov.NoError()


def measure():
    # An editable install redirects the import, whatever the path says.
    sys.meta_path = [each for each in sys.meta_path if "editable" not in each.__module__]
    import odevar as ov

    assert Path(ov.__file__).is_relative_to(os.environ["PYTHONPATH"])
    found = {}
    for name, problem, sets, error in contests():
        clock = [time.process_time()]
        for _ in range(REPEATS):
            values = ov.log_likelihood(problem, sets, error, threads=1, progress=False)
            clock.append(time.process_time())
        found[name] = np.diff(clock).min(), problem.solver.rtol, values.tolist()
    print(json.dumps(found))


def check_agreement(name, then, now, rtol, verdict):
    then, now = np.array([then, now])[:, np.isfinite(then)]
    gap = np.median(np.abs(now - then) / (1 + np.abs(then)))
    verdict.check(
        gap <= ERROR_GROWTH * rtol, f"{name}: the releases differ by {gap:.2g} of a value"
    )


def built_release(commit):
    tree = harness.BUILD / f"release-{commit}"
    if not any((tree / "python" / "odevar").glob("_core_*.so")):
        tree.mkdir(parents=True, exist_ok=True)
        archive = subprocess.check_output(["git", "archive", commit], cwd=harness.BENCH.parent)
        subprocess.run(["tar", "-x", "-C", tree], input=archive, check=True)
        options = ["-G", "Ninja", "-DODEVAR_PYTHON=ON", f"-DPython_EXECUTABLE={sys.executable}"]
        for step in (
            ["-B", "build", *options],
            ["--build", "build", "--target", "python-native"],
            ["--install", "build", "--prefix", "python/odevar"],
        ):
            subprocess.run(["cmake", *step], cwd=tree, check=True, stdout=subprocess.DEVNULL)
    return tree


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--commit", default=RELEASE)
    parser.add_argument("--built", type=Path, help="a checkout that is already built")
    parser.add_argument("--turns", type=int, default=TURNS)
    parser.add_argument("--measure", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.measure:
        return measure()
    trees = options.built or built_release(options.commit), harness.BENCH.parent
    harness.confine_to(1)
    best, answers, verdict = [{}, {}], {}, Verdict()
    for _ in range(options.turns):
        for tree, kept in zip(trees, best, strict=True):
            variables = os.environ | {"PYTHONPATH": str(tree / "python")}
            reply = subprocess.check_output([sys.executable, __file__, "--measure"], env=variables)
            for name, (seconds, rtol, values) in json.loads(reply).items():
                answers[name, kept is best[1]] = values, rtol
                kept[name] = min(seconds, kept.get(name, np.inf))
    print("| likelihoods | then, ms | now, ms | now / then |\n|---|---|---|---|")
    ratios = {name: best[1][name] / then for name, then in best[0].items()}
    for name, ratio in ratios.items():
        check_agreement(name, answers[name, False][0], *answers[name, True], verdict)
        print(f"| {name} | {1e3 * best[0][name]:.2f} | {1e3 * best[1][name]:.2f} | {ratio:.2f} |")
    print(f"\nGeometric mean: {geometric_mean(ratios.values()):.3f}")
    return verdict.status()


if __name__ == "__main__":
    sys.exit(main())

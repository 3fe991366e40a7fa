"""The default ov.log_likelihood, beside the best named solver and beside AMICI, on one core each.

All have an rtol of 1e-8, and nothing is tuned; petab_compare.py tunes both sides. The sets lie
within about 5% of a published problem's nominal values. The exit status is 1 if odevar disagrees
with AMICI or with the published value, or there is no answer.
"""

import functools
import sys
from statistics import geometric_mean

import numpy as np

import figures
import harness
import kept
import odevar as ov
import published
import timing
from odevar.definition.solver import METHODS
from verdicts import Verdict, line, print_header

RTOL, JUDGING_RTOL, MOST_STEPS = 1e-8, 1e-12, 10**6
MOST_OVER_NAMED, LEAST_MEAN_LEAD = 1.3, 30
PATIENCE = 10  # times the default's time, for a named solver while none has answered
AMICI_SETS, AMICI_UNSOLVED_SETS, AMICI_SECONDS = 32, 4, 1
HEADER = [
    *("problem", "best named", "default over named, one set", "a batch"),
    *("odevar, ms a set", "AMICI", "lead", "lead for one set", "largest gap"),
]


def agree(values, others):
    return np.allclose(values, others, rtol=1e-5, atol=1e-3)


def likelihood(problem, sets, method=None):
    solver = ov.Solver(method, rtol=RTOL, max_steps=MOST_STEPS) if method else problem.solver
    posed = problem.replace(solver=solver)
    ov.log_likelihood(posed, published.first(sets, 0), threads=1)  # loads the model
    return lambda: ov.log_likelihood(posed, sets, threads=1, progress=False)


def fastest_method(problem, sets):
    """Of those that agree with the default. Each is stopped once it cannot win."""
    values, seconds = timing.timed(likelihood(problem, sets))
    times = {}
    for method in reversed(METHODS):
        call = likelihood(problem, sets, method)
        try:
            with timing.cpu_limit(min(times.values(), default=PATIENCE * seconds) + 0.05):
                found, took = timing.timed(call)
        except timing.TooSlowError:
            continue
        if agree(found, values):
            times[method] = took if took > timing.SECONDS else timing.in_turns(call)[1][0]
    if not times:
        raise ov.InferenceError("no named solver agrees with the default")
    return min(times, key=times.get)


def measure(case):
    problem = ov.read_petab(case.file)
    sets, batch = published.solvable_batch(problem)
    point, count = published.first(sets, 1), batch["count"]
    method = fastest_method(problem, point)
    _, one = timing.in_turns(likelihood(problem, point), likelihood(problem, point, method))
    if count == published.BATCH:
        method = fastest_method(problem, sets)
    (values, _), many = timing.in_turns(
        likelihood(problem, sets), likelihood(problem, sets, method)
    )
    request = {"params": published.first(sets, AMICI_SETS), "rtol": RTOL, "seconds": AMICI_SECONDS}
    request["unsolved"] = published.first(batch["lost"], AMICI_UNSOLVED_SETS)
    ask = functools.partial(harness.answer, "peers/amici_likelihood.py", "amici", case.file)
    amici = ask(request)
    # At the timed tolerance AMICI can stop short of a slow steady state. Its best answer decides.
    if not agree(values[: len(amici["values"])], amici["values"]):
        amici["values"] = ask(request | {"rtol": JUDGING_RTOL})["values"]
    return batch | {
        "method": method,
        "values": values,
        "seconds": {"one set": one, "a batch": many / count},
        "amici": amici,
    }


def lead(found, kind="a batch"):
    return found["amici"]["seconds"] / found["seconds"][kind][0]


def row(case, found, verdict):
    case.check_nominal(found["nominal"], verdict)
    theirs, name = np.array(found["amici"]["values"]), case.name
    ours, solved = np.array(found["values"]), np.flatnonzero(np.isfinite(theirs))
    gap = np.abs(ours[solved] - theirs[solved]).max(initial=0)
    is_lost = ~np.isfinite(found["amici"]["unsolved"])
    verdict.check(is_lost.all(), f"{name}: AMICI solves a set that odevar does not")
    verdict.check(solved.size, f"{name}: AMICI solves no set")
    verdict.check(agree(ours[solved], theirs[solved]), f"{name}: AMICI differs by {gap:.2g}")
    ratios = {kind: default / named for kind, (default, named) in found["seconds"].items()}
    costs = [
        verdict.marked(f"{ratio:.2f}", ratio <= MOST_OVER_NAMED, f"{name}'s default for {kind}")
        for kind, ratio in ratios.items()
    ]
    times = [f"{1e3 * s:.3g}" for s in (found["seconds"]["a batch"][0], found["amici"]["seconds"])]
    ahead = verdict.marked(f"{lead(found):.3g}", lead(found) >= 1, f"{name}'s lead")
    alone = f"{lead(found, 'one set'):.2g}"
    return line([name, found["method"], *costs, *times, ahead, alone, f"{gap:.0e}"])


def record(results):
    batch, alone = ([lead(found, kind) for found in results] for kind in ("a batch", "one set"))
    slower = sum(each < 1 for each in alone)
    figure = f"{geometric_mean(batch):.2g} times ({figures.span(batch)})"
    figure += f", on {len(batch)} published problems"
    figures.record(
        "performance", "Likelihoods a second, in batches", figure, "AMICI", min(batch) < 1
    )
    figure = f"{geometric_mean(alone):.2g} times ({figures.span(alone, '.2g')})"
    figure += f"; slower on {slower} of {len(alone)}"
    figures.record("performance", "Likelihoods a second, one at a time", figure, "AMICI", slower)
    most = max(default / named for found in results for default, named in found["seconds"].values())
    figure = f"at most {most:.2f} times"
    figures.record("performance", "Time of the default solver", figure, "the fastest named one")


def main():
    parser = published.argument_parser(__doc__)
    kept.add_options(parser)
    options, verdict, results, notes = parser.parse_args(), Verdict(), [], []
    harness.confine_to(1)
    print_header(HEADER)
    for case in published.chosen(options.names, options.problems):
        try:
            found = kept.kept(f"likelihood-{case.name}", functools.partial(measure, case), options)
        except (harness.ContenderError, ov.InputError, ov.InferenceError) as error:
            verdict.check(False, f"{case.name}: {error}")
            continue
        results.append(found)
        notes += published.loss_notes(case.name, found)
        print(row(case, found, verdict), flush=True)
    if results:
        record(results)
        mean, alone = (geometric_mean(lead(r, k) for r in results) for k in ("a batch", "one set"))
        shown = verdict.marked(f"{mean:.3g}", mean >= LEAST_MEAN_LEAD, "the mean lead")
        print(
            f"\nThe geometric mean of the lead is {shown}, and {alone:.2g} for one set.",
            *notes,
            sep="\n",
        )
    verdict.print_misses()
    return verdict.status()


if __name__ == "__main__":
    sys.exit(main())

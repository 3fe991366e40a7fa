"""What a default ov.gradient costs in default likelihoods, and whether it is right.

The sets lie within about 5% of a published problem's nominal values, and one core does the work.
The first is compared with careful differences: along every unknown or, where that would take long,
along random directions. The exit status is 1 if they disagree, or there is no answer.
"""

import functools
import sys

import numpy as np

import differences
import figures
import kept
import odevar as ov
import published
import timing
from verdicts import Verdict, line, print_header

MOST_LIKELIHOODS = 6
LIMIT_SECONDS = 1200  # for one problem
SLOW_SECONDS = 0.1  # for one gradient; beyond this the batch is small
DIRECTIONS, SECONDS_FOR_DIFFERENCES = 5, 1  # five fill a block of lanes; at the default tolerance
HEADER = ["problem", "unknowns", "one set", "a batch", "by differences", "error", "compared along"]


def contest(problem, sets):
    calls = (ov.log_likelihood, ov.gradient)
    return timing.in_turns(
        *(functools.partial(call, problem, sets, threads=1, progress=False) for call in calls)
    )


def measure(case):
    problem = ov.read_petab(case.file)
    sets, batch = published.solvable_batch(problem)
    count, unknowns = batch["count"], case.unknowns
    ov.gradient(problem, problem.nominal, threads=1)  # builds the tapes, which later calls reuse
    point = published.first(sets, 1)
    (_, gradient), one = contest(problem, point)
    if one[1] > SLOW_SECONDS:
        count = published.SMALL_BATCH
        sets = published.first(sets, count)
    (values, gradients), many = contest(problem, sets)
    is_quick = 2 * len(differences.STEPS) * unknowns * many[0] / count < SECONDS_FOR_DIFFERENCES
    along = np.eye(unknowns) if is_quick else differences.random_directions(DIRECTIONS, unknowns)
    alone, among = ([each[name][0] for name in sets] for each in (gradient, gradients))
    return (
        differences.compared(problem, point, gradient, along)
        | batch
        | {
            "seconds": {"one set": one, "a batch": many / count},
            "is_finite": np.isfinite([values, *gradients.values()]).all(),
            "is_as_alone": np.allclose(among, alone, rtol=differences.TOLERANCE, atol=1e-6),
            "by_differences": np.mean(gradients.by_differences),
            "notes": list(gradients.notes),
            "along": "each unknown" if is_quick else f"{DIRECTIONS} directions",
        }
    )


def row(case, found, verdict):
    case.check_nominal(found["nominal"], verdict)
    verdict.check(found["is_finite"], f"{case.name}: a set near the nominal values has no gradient")
    verdict.check(found["is_as_alone"], f"{case.name}: a set has another gradient in a batch")
    ratios = {kind: slow / quick for kind, (quick, slow) in found["seconds"].items()}
    costs = [
        verdict.marked(f"{ratio:.1f}", ratio <= MOST_LIKELIHOODS, f"{case.name}'s cost for {kind}")
        for kind, ratio in ratios.items()
    ]
    share = found["by_differences"]
    way = verdict.marked(f"{share:.0%}" if share else "none", not share, f"{case.name}'s exactness")
    error = differences.judged(case.name, found, verdict)
    return line([case.name, str(case.unknowns), *costs, way, error, found["along"]])


def record(results):
    costs = [slow / quick for found in results for quick, slow in found["seconds"].values()]
    scope = f"on {len(results)} published problems"
    figure = f"{figures.span(costs, '.1f')} times, {scope}"
    figures.record("performance", "Time of a gradient", figure, "a likelihood")
    error, excess = np.max([(found["error"], found["excess"]) for found in results], axis=0)
    figure, is_miss = f"at most {error:.0e}, {scope}", not excess <= differences.TOLERANCE
    what = "Relative error of a gradient"
    figures.record("calibration", what, figure, "careful differences", is_miss)


def main():
    parser = published.argument_parser(__doc__)
    kept.add_options(parser)
    options, verdict, results, notes = parser.parse_args(), Verdict(), [], []
    print_header(HEADER)
    for case in published.chosen(options.names, options.problems):
        try:
            with timing.cpu_limit(LIMIT_SECONDS):
                found = kept.kept(
                    f"gradient-{case.name}", functools.partial(measure, case), options
                )
        except (timing.TooSlowError, ov.InputError, ov.InferenceError) as error:
            verdict.check(False, f"{case.name}: {error}")
            continue
        results.append(found)
        print(row(case, found, verdict), flush=True)
        notes += [f"\n{case.name}: {note}" for note in found["notes"]]
        notes += published.loss_notes(case.name, found)
    print(*notes, sep="\n", end="\n" * bool(notes))
    if results:
        record(results)
    verdict.print_misses()
    return verdict.status()


if __name__ == "__main__":
    sys.exit(main())

"""Whether fit settles on the published PEtab problems, beside pyPESTO with AMICI, on one core each.

    python bench/petab_posteriors.py [NAME ...] [--seeds 2] [--seconds 60] [--part 1/2]
    python bench/petab_posteriors.py NAME ... --long [--particles 40000]

Settled means: no warning; 500 effective draws of every unknown; and seeds that agree, with each
other and with any long run, within 0.7 in log evidence and 0.12 in each marginal's
Kolmogorov-Smirnov distance. It may take 5 CPU minutes, or an hour beyond 50 unknowns. Problems
that large run only if named. The exit status is 1 if a fit fails, or if fits that raise no doubt
disagree or miss a published log evidence.

Every fit is kept: processes can each take a `--part`, and a call without it then prints the table.
`--long` makes a run with ten times the draws, and writes its quantiles to bench/long_runs/.
"""

import functools
import itertools
import json
import sys

import numpy as np
from scipy import stats

import figures
import harness
import kept
import published
from verdicts import Verdict, line, print_header

HEADER = [
    *("problem", "unknowns", "warn", "least effective draws", "log evidence", "stated error"),
    *("KS", "from the long run: evidence", "KS", "its length", "CPU s"),
    *("pyPESTO's effective draws", "CPU s", "ratio"),
]
LONG_RUNS = harness.BENCH / "long_runs"
DOUBTS = ("settled", "disagree", "may be wrong")
MOST_UNKNOWNS, SECONDS, SECONDS_IF_LARGER = 50, 300, 3600
LEAST_EFFECTIVE, EVIDENCE_GAP, KS_DISTANCE, PUBLISHED_EVIDENCE_GAP = 500, 0.7, 0.12, 0.3
LONGER, LONG_PARTICLES, LONG_SEED = 10, 40_000, 1000
PATIENCE = 6  # times the allowed CPU time, on the wall's clock


def allowed_seconds(case):
    return SECONDS if case.unknowns <= MOST_UNKNOWNS else SECONDS_IF_LARGER


def fit(case, seed, options, particles=None):
    patience = PATIENCE * allowed_seconds(case) * (LONGER if particles else 1)
    request = "ours/petab_posterior.py", None, case.file, particles, seed, patience
    key = f"fit-{case.name}-{seed}-{particles or 'default'}"
    return kept.kept(key, functools.partial(harness.answer, *request), options)


def peer(case, options):
    job = {"job": "draws", "seconds": options.seconds}
    measure = functools.partial(harness.answer, "peers/petab_pypesto.py", "amici", case.file, job)
    return kept.kept(f"tempering-{case.name}-{kept.digest(job)}", measure, options, is_ours=False)


def described(case, seed, run):
    return (
        f"{case.name}, seed {seed}: log evidence {run['log_evidence']:.2f} +- {run['error']:.2f}, "
        f"{run['effective']:.0f} effective draws, {run['seconds']:.0f} CPU s, {run['solves']:,} "
        f"solves. {' '.join(run['warnings']) or 'No warning.'}"
    )


def is_doubted(run):
    return any(word in message for word in DOUBTS for message in run["warnings"])


def write_long_run(case, options, verdict):
    run = fit(case, LONG_SEED, options, options.particles)
    print(described(case, LONG_SEED, run), flush=True)
    if verdict.check(
        not is_doubted(run), f"{case.name}'s long run is in doubt, and is not written"
    ):
        # Every fifth quantile is still the middle of an equal share.
        short = {n: [float(f"{x:.6g}") for x in q[2::5]] for n, q in run["quantiles"].items()}
        record = run | {"particles": options.particles, "seed": LONG_SEED, "quantiles": short}
        LONG_RUNS.mkdir(exist_ok=True)
        (LONG_RUNS / f"{case.name}.json").write_text(json.dumps(record) + "\n")


def long_run(case):
    path = LONG_RUNS / f"{case.name}.json"
    return json.loads(path.read_text()) if path.exists() else None


def gaps(one, other):
    """In log evidence; the largest Kolmogorov-Smirnov distance; and whose that is."""
    distances = {
        name: stats.ks_2samp(values, other["quantiles"][name], method="asymp").statistic
        for name, values in one["quantiles"].items()
    }
    name = max(distances, key=distances.get)
    return abs(one["log_evidence"] - other["log_evidence"]), distances[name], name


def widest_gaps(what, pairs, verdict):
    found = [gaps(*pair) for pair in pairs]
    for pair, (evidence, distance, name) in zip(pairs, found, strict=True):
        verdict.check(
            any(map(is_doubted, pair)) or (evidence <= EVIDENCE_GAP and distance <= KS_DISTANCE),
            f"{what} differ by {evidence:.2f} in log evidence, and {distance:.2f} in {name}",
        )
    return np.max([each[:2] for each in found], axis=0)


def settling_cells(case, ours, long, verdict):
    def marked(cell, is_met, target):
        return verdict.marked(cell, is_met, f"{case.name}'s {target}")

    def of(key):
        return np.array([run[key] for run in ours])

    if case.log_evidence is not None:
        for run in itertools.filterfalse(is_doubted, ours):
            what, found = f"{case.name}'s log evidence", run["log_evidence"]
            verdict.check_near(what, found, case.log_evidence, PUBLISHED_EVIDENCE_GAP)
    warned, least = sum(bool(run["warnings"]) for run in ours), of("effective").min()
    evidences, seconds = of("log_evidence"), of("seconds").max()
    gap, distance = widest_gaps(
        f"{case.name}'s seeds", list(itertools.combinations(ours, 2)), verdict
    )
    is_unsettled = any(map(is_doubted, ours))
    figure = f"gap {gap:.2f}, KS {distance:.2f}, {least:,.0f} draws, {seconds:.0f} s"
    figure += "; unsettled" if is_unsettled else "; warns" * bool(warned)
    is_miss = is_unsettled or gap > EVIDENCE_GAP or distance > KS_DISTANCE
    what = f"{case.name} ({case.unknowns} unknowns)"
    figures.record("calibration", what, figure, "another seed", is_miss)
    cells = [
        marked(f"{warned} of {len(ours)}", not warned, "warnings"),
        marked(f"{least:.0f}", least >= LEAST_EFFECTIVE, "effective draws"),
        marked(f"{evidences.min():.2f} to {evidences.max():.2f}", gap <= EVIDENCE_GAP, "evidence"),
        f"{of('error').mean():.2f}",
        marked(f"{distance:.3f}", distance <= KS_DISTANCE, "marginals"),
    ]
    if long:
        pairs, length = [(run, long) for run in ours], long["solves"] / of("solves").mean()
        gap, distance = widest_gaps(f"{case.name} and its long run", pairs, verdict)
        cells += [
            marked(f"{gap:.2f}", gap <= EVIDENCE_GAP, "evidence beside the long run"),
            marked(f"{distance:.3f}", distance <= KS_DISTANCE, "marginals beside the long run"),
            marked(f"{length:.1f}x", length >= LONGER, "long run's length"),
        ]
    else:
        cells += [""] * 3
    return [*cells, marked(f"{seconds:.3g}", seconds <= allowed_seconds(case), "time")]


def peer_cells(case, ours, options):
    if not options.seconds:
        return [""] * 3
    try:
        theirs = peer(case, options)
    except harness.ContenderError as error:
        print(error, file=sys.stderr)
        return ["failed", "", ""]
    rate = sum(run["effective"] for run in ours) / sum(run["seconds"] for run in ours)
    ratio = rate / (max(theirs["effective"], 1) / theirs["seconds"])
    return [f"{theirs['effective']:.0f}", f"{theirs['seconds']:.0f}", f"{ratio:.3g}"]


def fits(jobs, options, verdict):
    """(case, seed, run) for each that ends. One failure does not cost the whole table."""
    for case, seed in jobs:
        try:
            yield case, seed, fit(case, seed, options)
        except harness.ContenderError as error:
            verdict.check(False, f"{case.name}, seed {seed}: {error}")


def print_table(cases, seeds, options, verdict):
    notes = []
    print_header(HEADER)
    for case in cases:
        found = list(fits([(case, seed) for seed in seeds], options, verdict))
        notes += [f"\n{described(*each)}" for each in found if each[2]["warnings"]]
        if len(ours := [run for *_, run in found]) == len(seeds):
            cells = settling_cells(case, ours, long_run(case), verdict)
            cells += peer_cells(case, ours, options)
            print(line([case.name, str(case.unknowns), *cells]), flush=True)
    print(*notes, sep="\n")
    verdict.print_misses()


def main():
    parser = published.argument_parser(__doc__)
    parser.add_argument("--seeds", type=int, default=2, help="of odevar")
    parser.add_argument("--seconds", type=float, default=60, help="of the peer; 0 leaves it out")
    parser.add_argument("--long", action="store_true", help="make the long runs, and nothing else")
    parser.add_argument("--particles", type=int, default=LONG_PARTICLES, help="of a long run")
    kept.add_part_option(parser)
    kept.add_options(parser)
    options, verdict = parser.parse_args(), Verdict()
    if options.seeds < 2:
        parser.error("it takes two seeds to agree; `NAME --part 1/2` runs the first alone")
    if options.long and not options.names:
        parser.error("name the problems of the long runs")
    if options.particles != LONG_PARTICLES and not options.long:
        parser.error("--particles is for --long; the table is of default calls")
    cases, seeds = published.chosen(options.names, options.problems), range(1, options.seeds + 1)
    cases = [case for case in cases if options.names or case.unknowns <= MOST_UNKNOWNS]
    if options.long:
        for case in options.part.of(cases):
            write_long_run(case, options, verdict)
    elif options.part.count > 1:
        for each in fits(options.part.of(list(itertools.product(cases, seeds))), options, verdict):
            print(described(*each), flush=True)
    else:
        print_table(cases, seeds, options, verdict)
    return verdict.status()


if __name__ == "__main__":
    sys.exit(main())

"""`odevar optimize` on published PEtab problems, against the best known fits and beside pyPESTO.

    python bench/best_fit.py [--seeds 5] [--peer-seconds 60]
    python bench/best_fit.py Lucarelli Bachmann Chen --seeds 1

By default it takes the problems of up to 50 unknowns. The command's CPU time includes importing,
plotting and writing. The exit status is 1 if fewer than four seeds in five end within 1.92 of the
best known log-likelihood, or if AMICI has another log-likelihood at a fit. A run that is
stopped does not count, and shows its search's best value so far.

In the second table, a start succeeds if it ends within 0.1 of the best known, and odevar's time is
that of the search. Where pyPESTO with Fides has no success, its rate is taken as if it had one.
"""

import functools
import sys

import numpy as np

import figures
import harness
import kept
import published
from verdicts import Verdict, line, print_header

SUCCESS, NEAR = 1.92, 0.1
LEAST_SHARE = 0.8  # of the seeds
MOST_UNKNOWNS, MOST_LARGE_UNKNOWNS = 50, 150
SECONDS, LARGE_SECONDS, HUGE_SECONDS = 60, 1800, 3600  # the last has no target for the fit
OVERTIME = 30  # seconds, so that a near miss still shows its time
ENOUGH_SUCCESSES = 20  # of the peer, for its rate to be known
# Release 0.2.0's successes a second, and the peer's beside it. On Crauste these reached only the
# nominal value, 0.5 below the best known.
EARLIER = {
    "Boehm": (28 / 2.9, 4 / 60),
    "Bruno": (62 / 0.474, 82 / 60),
    "Rahman": (64 / 0.34, 26 / 60),
    "Crauste": (6 / 5.1, 0),
    "Sneyd": (46 / 9.8, 0),
    "Elowitz": (2 / 45, 0),
    "Fujita": (3 / 98, 0),
    "Blasi": (64 / 1.84, 33 / 60),
    "Liu": (67 / 3, 26 / 60),
    "Brannmark": (6 / 26, 0),
    "Zheng": (1 / 62, 0),
    "Giordano": (9 / 52, 0),
}
FIT_HEADER = [
    *("problem", "unknowns", "best known", "each seed, less that", "each seed's CPU s"),
    *("within 1.92, in time", "gap to AMICI"),
]
RATE_HEADER = ["problem", "successes", "CPU s", "pyPESTO's", "CPU s", "lead", "0.2.0's lead"]


def allowed_seconds(case):
    if case.unknowns <= MOST_UNKNOWNS:
        return SECONDS
    return LARGE_SECONDS if case.unknowns <= MOST_LARGE_UNKNOWNS else HUGE_SECONDS


def our_run(case, seed, options):
    limit = options.limit or min(allowed_seconds(case) + OVERTIME, HUGE_SECONDS)
    measure = functools.partial(harness.answer, "ours/petab_optimize.py", None, case.file, limit)
    key = f"optimize-{case.name}-{seed}-{limit:g}"
    return kept.kept(key, functools.partial(measure, seed, patience=10 * limit + 60), options)


def amici_values(case, fits, options):
    params = {name: [fit["params"][name] for fit in fits] for name in fits[0]["params"]}
    request = {"params": params, "rtol": 1e-8, "seconds": np.inf}
    measure = functools.partial(harness.answer, "peers/amici_likelihood.py", "amici", case.file)
    key = f"confirmation-{case.name}-{kept.digest(params)}"
    return kept.kept(key, functools.partial(measure, request), options, is_ours=False)["values"]


def gap_to_amici(case, runs, options, verdict):
    """A fit that rests on the solver's error is no fit. AMICI fails on some extreme values."""
    if not (fits := [run for run in runs if "params" in run]):
        return ""
    gaps = np.abs(np.subtract(amici_values(case, fits, options), [fit["best"] for fit in fits]))
    gap, lost = gaps[np.isfinite(gaps)].max(initial=0), np.sum(~np.isfinite(gaps))
    verdict.check(gap <= NEAR, f"{case.name}: AMICI differs by {gap:.2g} at a fit")
    return "; ".join([f"{gap:.0e}"] * int(lost < len(fits)) + [f"it fails at {lost}"] * bool(lost))


def gaps_to_best(case, runs):
    """For each run, and whether it counts as reaching the best known."""
    gaps = np.array([run["best"] for run in runs]) - case.best_known
    return gaps, (gaps >= -SUCCESS) & [not run["was_stopped"] for run in runs]


def fit_row(case, runs, options, verdict):
    gaps, reached = gaps_to_best(case, runs)
    seconds, allowed = np.array([run["seconds"] for run in runs]), allowed_seconds(case)
    in_time = reached & (seconds <= allowed)
    count = f"{in_time.sum()} of {len(runs)}"
    if allowed < HUGE_SECONDS:
        complaint = f"{case.name}: {reached.sum()} of {len(runs)} seeds reach the best known fit"
        verdict.check(reached.mean() >= LEAST_SHARE, complaint)
        count = verdict.marked(count, in_time.mean() >= LEAST_SHARE, f"{case.name}'s fit")
    times = (f"{'stopped at ' * run['was_stopped']}{run['seconds']:.0f}" for run in runs)
    each = ", ".join(f"{gap:+.2f}" for gap in gaps), ", ".join(times)
    cells = case.name, str(case.unknowns), f"{case.best_known:.2f}", *each, count
    return line([*cells, gap_to_amici(case, runs, options, verdict)])


def rate_row(case, runs, options, verdict):
    """Also the lead, and each side's successes."""
    level = case.best_known - NEAR
    job = {"job": "starts", "seconds": options.peer_seconds}
    job |= {"level": level, "enough": ENOUGH_SUCCESSES}
    measure = functools.partial(harness.answer, "peers/petab_pypesto.py", "amici", case.file, job)
    peer = kept.kept(f"fides-{case.name}-{kept.digest(job)}", measure, options, is_ours=False)
    ours = np.mean([np.sum(np.greater(run["ends"], level)) for run in runs])
    seconds = np.mean([run["search_seconds"] for run in runs])
    theirs = np.sum(np.greater(peer["ends"], level))
    lead = ours / seconds / (max(theirs, 1) / peer["seconds"])
    # A bound on the lead grows with the peer's time, so the earlier one is given today's.
    our_rate, their_rate = EARLIER[case.name]
    earlier = our_rate / (their_rate or max(theirs, 1) / peer["seconds"])
    bound = "" if theirs else "over "
    shown = verdict.marked(f"{bound}{lead:.3g}", lead >= earlier, f"{case.name}'s lead")
    counts = f"{ours:.3g}", f"{seconds:.3g}", str(theirs), f"{peer['seconds']:.0f}"
    return line([case.name, *counts, shown, f"{earlier:.3g}"]), (lead, ours, theirs)


def record_fits(results):
    """The small problems share a row, and each large one has its own."""
    small = [case for case in results if case.unknowns <= MOST_UNKNOWNS]
    groups = {f"{c.name} ({c.unknowns} unknowns)": [c] for c in results if c not in small}
    if small:
        groups[f"up to {MOST_UNKNOWNS} unknowns"] = small
    for title, cases in groups.items():
        runs, hits, misses = [run for case in cases for run in results[case]], 0, ""
        for case in cases:
            gaps, reached = gaps_to_best(case, results[case])
            hits += reached.sum()
            if not reached.all():
                whose = f"{case.name} {reached.sum()} of {len(gaps)}, " * (cases is small)
                misses += f"; {whose}up to {-gaps.min():,.1f} short"
        if stopped := sum(run["was_stopped"] for run in runs):
            misses += f"; {stopped} stopped"
        what, figure = f"Seeds that reach the best fit, {title}", f"{hits} of {len(runs)}{misses}"
        figures.record("calibration", what, figure, "the best known", bool(misses))
        figure = f"{figures.span([run['seconds'] for run in runs], ',.0f')} CPU s"
        figure += f", on {len(cases)} published problems" * (cases is small)
        figure += f"; {stopped} stopped" * bool(stopped)
        figures.record("performance", f"`odevar optimize`, {title}", figure)


def record_rates(rates):
    if leads := [lead for lead, _, theirs in rates if theirs]:
        figure = (
            f"{figures.span(leads)} times, on the {len(leads)} of {len(rates)} problems where it "
            f"has any; odevar has none on {sum(not ours for _, ours, _ in rates)}"
        )
        what = "Successful starts a second"
        figures.record("performance", what, figure, "pyPESTO with Fides", min(leads) < 1)


def parse_options():
    parser = published.argument_parser(__doc__)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--limit", type=float, help="CPU seconds after which a run is stopped")
    parser.add_argument("--peer-seconds", type=float, default=60, help="0 leaves pyPESTO out")
    kept.add_options(parser)
    return parser.parse_args()


def main():
    options, verdict, results, rates = parse_options(), Verdict(), {}, []
    cases = published.chosen(options.names, options.problems)
    print_header(FIT_HEADER)
    for case in (case for case in cases if options.names or case.unknowns <= MOST_UNKNOWNS):
        try:
            results[case] = [our_run(case, seed, options) for seed in range(1, options.seeds + 1)]
            print(fit_row(case, results[case], options, verdict), flush=True)
        except harness.ContenderError as error:
            verdict.check(False, f"{case.name}: {error}")
    if raced := [case for case in results if case.name in EARLIER and options.peer_seconds]:
        print()
        print_header(RATE_HEADER)
    for case in raced:
        try:
            row, rate = rate_row(case, results[case], options, verdict)
            rates.append(rate)
            print(row, flush=True)
        except harness.ContenderError as error:
            verdict.check(False, f"{case.name}: {error}")
    record_fits(results)
    record_rates(rates)
    verdict.print_misses()
    return verdict.status()


if __name__ == "__main__":
    sys.exit(main())

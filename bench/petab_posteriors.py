"""fit on published PEtab problems, beside pyPESTO with AMICI, on one core each.

    python bench/petab_posteriors.py [NAME ...] [--seeds 5] [--seconds 60]

The exit status is 1 if a fit that does not warn misses a published log evidence, or if two such
fits disagree on it.
"""

import functools
import sys

import numpy as np

import harness
import kept
import published
from verdicts import Verdict, line, print_header

NAMES = ["Boehm", "Bruno", "Rahman", "Crauste", "Sneyd", "Elowitz", "Fujita"]
HEADER = [
    *("problem", "log evidence", "stated error", "widest gap of means, in sd", "unsettled"),
    *("effective draws", "CPU s", "pyPESTO's", "CPU s", "ratio"),
]
DOUBTS = ("settled", "disagree", "may be wrong")
EVIDENCE_TOLERANCE = 0.3


def answers(runs, key):
    return np.array([run[key] for run in runs])


def judged(case, ours, verdict):
    evidences = answers(ours, "log_evidence")
    gaps = np.ptp(answers(ours, "means"), axis=0) / answers(ours, "sds").mean(axis=0)
    unsettled = np.array([any(word in str(run["warnings"]) for word in DOUBTS) for run in ours])
    trusted = evidences[~unsettled]
    for evidence in trusted:
        expected = np.median(trusted) if case.log_evidence is None else case.log_evidence
        verdict.check_near(f"{case.name}'s log evidence", evidence, expected, EVIDENCE_TOLERANCE)
    return [
        f"{min(evidences):.2f} to {max(evidences):.2f}",
        f"{answers(ours, 'error').mean():.2f}",
        f"{gaps.max():.2f}",
        f"{unsettled.sum()} of {len(ours)}",
    ]


def rates(case, ours, options):
    effective, seconds = (answers(ours, key).mean() for key in ("effective", "seconds"))
    cells = [f"{effective:.0f}", f"{seconds:.0f}"]
    if not options.seconds:
        return [*cells, "", "", ""]
    job = {"job": "draws", "seconds": options.seconds}
    measure = functools.partial(harness.answer, "peers/petab_pypesto.py", "amici", case.file, job)
    peer = kept.kept(f"tempering-{case.name}-{kept.digest(job)}", measure, options, is_ours=False)
    ratio = effective / seconds / (max(peer["effective"], 1) / peer["seconds"])
    return [*cells, f"{peer['effective']:.0f}", f"{peer['seconds']:.0f}", f"{ratio:.3g}"]


def main():
    parser = published.argument_parser(__doc__)
    parser.add_argument("--seeds", type=int, default=5, help="of odevar")
    parser.add_argument("--seconds", type=float, default=60, help="of the peer; 0 leaves it out")
    kept.add_options(parser)
    options, verdict = parser.parse_args(), Verdict()
    print_header(HEADER)
    for case in published.chosen(options.names or NAMES, options.problems):
        fit = functools.partial(harness.answer, "ours/petab_posterior.py", None, case.file, None)
        ours = [
            kept.kept(f"fit-{case.name}-{seed}", functools.partial(fit, seed), options)
            for seed in range(1, options.seeds + 1)
        ]
        cells = [case.name, *judged(case, ours, verdict), *rates(case, ours, options)]
        print(line(cells), flush=True)
    return verdict.status()


if __name__ == "__main__":
    sys.exit(main())

"""Likelihoods per second on published PEtab problems, beside AMICI, on one core each.

Each side runs at its fastest setting that is accurate by the rule in petab_tuning.py. The first
run compiles AMICI's models, computes the references and tunes AMICI; all of that is kept.
The exit status is 1 if a side fails, or if odevar is accurate at no tolerance.
"""

import json
import sys
from pathlib import Path
from statistics import geometric_mean

import harness
import petab_tuning
import published
from verdicts import line

OUR_CHOICES = [
    {},
    {"method": "rosenbrock"},
    {"method": "dopri5", "max_steps": 1_000},
    *petab_tuning.ATOLS,
    {"max_steps": 1_000},
]
HEADER = (
    *("problem", "draws", "odevar /s", "AMICI /s", "ratio", "right", "AMICI's"),
    *("solved", "AMICI's", "odevar's setting", "AMICI's setting"),
)


def contest(file, options):
    draws, timings = (options.kept / f"{file.stem}-{part}.json" for part in ("draws", "amici"))
    if not (options.ours_only and timings.exists()):
        timings.write_text(
            json.dumps(harness.answer("peers/petab_amici.py", "amici", file, str(draws)))
        )
    sides = {"amici": json.loads(timings.read_text())}
    if not options.peers_only:
        variant = {"draws": str(draws), "choices": options.solver or OUR_CHOICES}
        sides["odevar"] = harness.answer("ours/petab_likelihood.py", None, file, variant)
    return sides


def ratio(sides, kind):
    return sides["odevar"][kind]["per_second"] / sides["amici"][kind]["per_second"]


def row(name, sides, kind):
    both = sides["odevar"][kind], sides["amici"][kind]
    rates = [f"{float(format(side['per_second'], '.3g')):,g}" for side in both]
    shares = [f"{side[share]:.0%}" for share in ("right", "solved") for side in both]
    settings = [", ".join(f"{k} {v}" for k, v in side["setting"].items()) for side in both]
    return line([name, kind, *rates, f"{ratio(sides, kind):.3g}", *shares, *settings])


def conclusion(results):
    by_kind = {
        kind: [ratio(sides, kind) for sides in results.values()] for kind in petab_tuning.DRAW_SETS
    }
    means = ", ".join(f"{geometric_mean(each):.3g} {kind}" for kind, each in by_kind.items())
    overall = geometric_mean([each for ratios in by_kind.values() for each in ratios])
    behind = [f"{n} ({k})" for n, sides in results.items() for k in by_kind if ratio(sides, k) < 1]
    ready = (
        line([name, *(f"{sides[side]['ready_seconds']:.2f}" for side in ("odevar", "amici"))])
        for name, sides in results.items()
    )
    return [
        f"\nGeometric mean of the ratios: {overall:.3g} ({means}).",
        f"Behind on: {', '.join(behind) or 'none'}.",
        "\n| CPU seconds until ready to solve | odevar | AMICI |\n|---|---|---|",
        *ready,
    ]


def parse_options():
    parser = published.argument_parser(__doc__)
    parser.add_argument("--skip", action="append", default=[], help="a problem to leave out")
    side = parser.add_mutually_exclusive_group()
    side.add_argument("--ours-only", action="store_true", help="use AMICI's last timings")
    side.add_argument("--peers-only", action="store_true", help="leave odevar out")
    parser.add_argument(
        "--solver", action="append", type=json.loads, help='options to try, as {"atol": 1e-9}'
    )
    parser.add_argument("--out", type=Path, default=harness.BUILD / "bench")
    options = parser.parse_args()
    options.kept = harness.BUILD / "peers" / "amici" / "draws"
    return options


def main():
    options = parse_options()
    cases = published.chosen(options.names, options.problems)
    files = [case.file for case in cases if case.name not in options.skip]
    harness.interpreter("amici")
    options.kept.mkdir(exist_ok=True)
    results, lines, faults = {}, [line(HEADER), line(["---"] * len(HEADER))], 0
    print(*lines, sep="\n")
    for file in files:
        try:
            sides = contest(file, options)
        except harness.ContenderError as error:
            print(f"{file.stem}: {error}", file=sys.stderr)
            faults += 1
            continue
        if options.peers_only:
            print(file.stem, sides["amici"], flush=True)
            continue
        results[name := file.stem.partition("_")[0]] = sides
        for kind in petab_tuning.DRAW_SETS:
            faults += sides["odevar"][kind]["right"] < petab_tuning.LEAST_SHARE_RIGHT
            lines.append(row(name, sides, kind))
            print(lines[-1], flush=True)
    if results:
        print(*(ending := conclusion(results)), sep="\n")
        options.out.mkdir(parents=True, exist_ok=True)
        (options.out / "petab.json").write_text(json.dumps(results))
        (options.out / "petab.md").write_text("\n".join([*lines, *ending, ""]))
    return f"{faults} contests failed or were inaccurate" if faults else 0


if __name__ == "__main__":
    sys.exit(main())

"""The C++ library alone: against Boost.odeint, a large functor against a tape, and by threads.

python bench/standalone.py [--only SECTION]... [--isa SET]

The first section needs Boost's headers (libboost-dev). The exit status is 1 if rivals differ in
their accuracy, if an answer is wrong, or if threads change one.
"""

import argparse
import json
import subprocess
import sys
from pathlib import Path

import figures
from compile_times import unpack_release
from harness import BUILD, cpp_program, usable_cores
from odevar.native import instruction_sets
from verdicts import Verdict, line, print_header

VERDICT = Verdict()
LEAD_OVER_ODEINT, FUNCTOR_OVER_TAPE = 3, 1.5
# Answers and tolerances: SciPy's log likelihood, and the growth rate behind the data.
BANDED = {"likelihood": (21.91156, 1e-3), "fit": (2, 0.05)}
ANSWERS = ("log_evidence", "log_likelihood", "posterior_means", "first_sigma", "gradient", "best")


def reports(program: Path, *flags: str) -> list[dict]:
    lines = subprocess.check_output([program, *flags], text=True).splitlines()
    return [json.loads(each) for each in lines]


def odeint(instruction_set: str) -> None:
    header = ["2,048 solves", "rtol", "error", "odeint's error", "odeint, ms"]
    print_header([*header, "functor, times as fast", "tape"])
    leads = {"functor": [], "tape": []}
    for run in reports(cpp_program("odevar-odeint", instruction_set)):
        cells = [f"{run[key]:.3g}" for key in ("rtol", "functor_error", "odeint_error")]
        cells.append(f"{1e3 * run['odeint_seconds']:.1f}")
        for kind, found in leads.items():
            error, theirs = run[f"{kind}_error"], run["odeint_error"]
            VERDICT.check_near(f"the {kind}'s error on {run['model']}", error, theirs, theirs / 50)
            found.append(lead := run["odeint_seconds"] / run[f"{kind}_seconds"])
            target = f"{LEAD_OVER_ODEINT} times odeint ({run['model']}, {run['rtol']:g}, {kind})"
            cells.append(VERDICT.marked(f"{lead:.2f}", lead >= LEAD_OVER_ODEINT, target))
        print(line([run["model"], *cells]))
    spans = {kind: figures.span(found, ".1f") for kind, found in leads.items()}
    figure = f"{spans['functor']} times, on 3 small models; {spans['tape']} as tapes"
    is_miss = min(map(min, leads.values())) < 1
    figures.record("performance", "Solves a second, from C++", figure, "Boost.odeint", is_miss)


def banded(instruction_set: str) -> None:
    headers = unpack_release(BUILD / "standalone" / "release") / "cpp" / "include"
    options = [f"-DODEVAR_RELEASED_HEADERS={headers}"]
    today, released = (
        reports(cpp_program(name, instruction_set, options))
        for name in ("odevar-banded", "odevar-banded-released")
    )
    print_header(["60 stiff states", "0.2.0's functor, s", "functor, s", "tape, s", "ratio"])
    ratios = []
    for new, old in zip(today, released, strict=True):
        work, contenders = new["work"], ((old, "functor"), (new, "functor"), (new, "tape"))
        for run, kind in contenders:
            VERDICT.check_near(f"the {kind}'s {work}", run[f"{kind}_answer"], *BANDED[work])
        ratios.append(ratio := new["functor_seconds"] / new["tape_seconds"])
        marked = VERDICT.marked(f"{ratio:.2f}", ratio <= FUNCTOR_OVER_TAPE, f"a functor's {work}")
        print(line([work, *(f"{run[f'{kind}_seconds']:.3g}" for run, kind in contenders), marked]))
    figure = f"{figures.span(ratios, '.1f')} times, in likelihoods and a fit"
    figures.record("performance", "Time of a C++ functor of 60 states", figure, "a tape")


def threads(instruction_set: str) -> None:
    cores = len(usable_cores())
    counts = sorted({cores, *(2**k for k in range(cores.bit_length()))})
    program = cpp_program("odevar-bench", instruction_set)
    runs = reports(program, "--work", "all", "--threads", ",".join(map(str, counts)))
    print_header(["work", "1 thread, s", *(f"speed-up on {count}" for count in counts[1:])])
    for work in dict.fromkeys(run["work"] for run in runs):
        one, *more = (run for run in runs if run["work"] == work)
        is_same = all(run.get(key) == one.get(key) for run in more for key in ANSWERS)
        VERDICT.check(is_same, f"threads change the answer of {work}")
        gains = (f"{one['seconds'] / run['seconds']:.2f}" for run in more)
        print(line([work, f"{one['seconds']:.3g}", *gains]))


SECTIONS = {each.__name__: each for each in (odeint, banded, threads)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--only", action="append", choices=SECTIONS)
    parser.add_argument("--isa", choices=instruction_sets(), default=instruction_sets()[-1])
    arguments = parser.parse_args()
    for section in arguments.only or SECTIONS:
        print(f"\n### {section}\n", flush=True)
        SECTIONS[section](arguments.isa)
    VERDICT.print_misses()
    sys.exit(VERDICT.status())

"""The memory of a default ov.gradient, for 2,000 states and for 10,000 doses.

Each case has a process of its own, and the figure is its peak above what it held before the call.
The exit status is 1 if the gradient disagrees with careful differences, or there is no answer.
"""

import argparse
import functools
import sys

import differences
import figures
import harness
import kept
from verdicts import Verdict, line, print_header

MOST_MEGABYTES = 200
CASES = [("2,000 states", 2), ("2,000 states", 201), ("10,000 doses", 3), ("10,000 doses", 102)]
HEADER = ["problem", "unknowns", "MB for one set", "for 32", "by differences", "error"]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    kept.add_options(parser)
    options, verdict, peaks = parser.parse_args(), Verdict(), []
    print_header(HEADER)
    for title, unknowns in CASES:
        name, kind = f"{title} with {unknowns} unknowns", title.split()[-1]
        measure = functools.partial(harness.answer, "ours/gradient_memory.py", None, kind, unknowns)
        try:
            found = kept.kept(f"memory-{kind}-{unknowns}", measure, options)
        except harness.ContenderError as error:
            verdict.check(False, f"{name}: {error}")
            continue
        peaks.append(max(found["megabytes"]))
        sizes = [
            verdict.marked(f"{size:.0f}", size < MOST_MEGABYTES, f"the memory of {name}")
            for size in found["megabytes"]
        ]
        way = verdict.marked(
            "yes" if found["by_differences"] else "no",
            not found["by_differences"],
            f"exactness for {name}",
        )
        error = differences.judged(name, found, verdict)
        print(line([title, str(unknowns), *sizes, way, error]), flush=True)
    if len(peaks) == len(CASES):
        what = "Memory of gradients, for 2,000 states or 10,000 doses"
        figures.record("performance", what, f"at most {max(peaks):.0f} MB")
    verdict.print_misses()
    return verdict.status()


if __name__ == "__main__":
    sys.exit(main())

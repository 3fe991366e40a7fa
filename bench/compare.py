"""Times odevar beside its peers on equal cores, and checks that their answers agree.

Writes results.json, results.md and results.png. The exit status is 1 if a contender fails or
disagrees. Each turn is kept, the peers' too, until odevar's build changes.
"""

import argparse
import functools
import itertools
import json
import platform
import sys
from dataclasses import asdict
from pathlib import Path

import numpy as np

import compare_report
import harness
import kept
from jobs import JOBS
from protocol import Request

ROUNDS = 3  # contenders take turns, so that a slow spell of the machine does not hit one alone


def takes_part(contender, options):
    if contender.is_peer:
        return contender.lead is not None or not options.rates
    return not options.peers_only


def merged(replies):
    return {
        "runs": [run for reply in replies for run in reply["runs"]],
        "compile_seconds": np.median([reply["compile_seconds"] for reply in replies]),
        "memory_mb": max(reply["memory_mb"] for reply in replies),
    }


def collect_replies(job, case, options):
    """({contender: reply}, number of failures). One failure does not cost the whole run."""
    replies = {each: [] for each in job.contenders if takes_part(each, options)}
    failures, rounds = 0, options.rounds
    for turn, (position, contender) in itertools.product(range(rounds), enumerate(job.contenders)):
        if contender not in replies:
            continue
        print(f"{job.title}, {case}: {contender.name} ({turn + 1}/{rounds})", file=sys.stderr)
        runs = max(contender.repeats, job.least_runs(case)) * options.repeats
        # Separate seeds, or peers that share a generator would agree by construction.
        seeds = [1000 * position + i for i in range(1, 1 + max(round(runs), ROUNDS))]
        request = Request(case, contender.variant, options.threads, seeds[turn::rounds])
        task = contender.script, contender.environment, request
        key = f"compare-{case}-{kept.digest([contender.script, asdict(request)])}"
        try:
            reply = kept.kept(key, functools.partial(harness.run_contender, *task), options)
            replies[contender].append(reply)
        except harness.ContenderError as error:
            print(error, file=sys.stderr)
            del replies[contender]
            failures += 1
    return {contender: merged(each) for contender, each in replies.items()}, failures


def score_replies(job, case, replies):
    """One row a contender. `speedup` is over the fastest peer that counts."""
    peers = [reply["runs"] for contender, reply in replies.items() if contender.is_peer]
    rows = []
    for contender, reply in replies.items():
        score = job.score(case, reply["runs"], peers)
        row = {"name": contender.name, "peer": contender.is_peer, "lead": contender.lead}
        row |= asdict(score)
        row["counts"] = score.agrees or contender.is_rough
        rows.append(row | {"median": np.median(score.seconds)} | reply)
    fastest = min((row["median"] for row in rows if row["peer"] and row["counts"]), default=np.nan)
    return [row | {"speedup": fastest / row["median"]} for row in rows]


def processor_name():
    listing = Path("/proc/cpuinfo")
    lines = listing.read_text().splitlines() if listing.exists() else []
    names = (line.split(":")[1].strip() for line in lines if line.startswith("model name"))
    return next(names, platform.machine())


def parse_options():
    cores = len(harness.usable_cores())
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", action="append", choices=JOBS, help="a job; may be repeated")
    parser.add_argument("--case", action="append", help="such as ring_40; may be repeated")
    parser.add_argument("--rates", action="store_true", help="only draws, beside emcee and NUTS")
    parser.add_argument("--repeats", type=float, default=1, help="multiplies the number of runs")
    parser.add_argument("--rounds", type=int, default=ROUNDS, choices=range(1, ROUNDS + 1))
    parser.add_argument("--threads", type=int, default=cores)
    parser.add_argument("--peers-only", action="store_true", help="leave odevar out")
    parser.add_argument("--out", type=Path, default=harness.BUILD / "bench")
    kept.add_options(parser)
    options = parser.parse_args()
    if options.repeats <= 0 or not 1 <= options.threads <= cores:
        parser.error(f"--repeats must be positive, and --threads from 1 to {cores}")
    offered = [
        (name, case)
        for name in options.only or JOBS
        if not options.rates or any(each.lead for each in JOBS[name].contenders)
        for case in JOBS[name].cases
    ]
    known = dict.fromkeys(case for _, case in offered)
    if not offered or not set(options.case or []) <= set(known):
        parser.error(f"the cases of the chosen jobs are: {', '.join(known) or 'none'}")
    options.contests = [(name, case) for name, case in offered if case in (options.case or known)]
    return options


def main():
    options = parse_options()
    harness.confine_to(options.threads)
    options.out.mkdir(parents=True, exist_ok=True)
    results = {"processor": processor_name(), "threads": options.threads, "contests": []}
    faults = 0
    for name, case in options.contests:
        job = JOBS[name]
        replies, failures = collect_replies(job, case, options)
        rows = score_replies(job, case, replies)
        faults += failures + sum(not row["counts"] for row in rows)
        results["contests"].append({"job": name, "title": job.title, "case": case, "rows": rows})
        (options.out / "results.json").write_text(json.dumps(results))
    print(compare_report.write(results, options.out))
    return f"{faults} contenders failed or disagreed" if faults else 0


if __name__ == "__main__":
    sys.exit(main())

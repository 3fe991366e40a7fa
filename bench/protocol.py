"""The contender's side of the benchmark protocol.

A contender is a script that ends with `serve(prepare)`. Its input is a JSON request:

    {"case": "pendulum", "variant": "", "threads": 2, "seeds": [1, 2, 3]}

`prepare(request)` builds and compiles, and returns `run(seed)`, which does the timed work and
returns the answer as a dict. The last line of standard output is the JSON reply:

    {"compile_seconds": 1.5, "memory_mb": 80.0,
     "runs": [{"seconds": 0.9, "cpu_seconds": 1.8, "answer": {...}}, ...]}

Answers, with parameters in the order of the case's priors:

    filter              log_evidence, means
    search              log_evidence (at cases.search_sample()), paper_point, points (number run)
    posterior, scaling  means, sds and, from a Markov chain, warmup_seconds
    likelihood          log_likelihood (at cases.likelihood_parameters())
"""

import json
import sys
import time
from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True)
class Request:
    case: str
    variant: str
    threads: int
    seeds: list[int]


def resident_mb(field):
    """A memory figure of this process, or NaN off Linux. getrusage would include the parent's."""
    status = Path("/proc/self/status")
    for line in status.read_text().splitlines() if status.exists() else []:
        if line.startswith(field):
            return int(line.split()[1]) / 1024
    return float("nan")


def timed(run, seed):
    wall, cpu = time.perf_counter(), time.process_time()
    answer = run(seed)
    seconds, cpu_seconds = time.perf_counter() - wall, time.process_time() - cpu
    return {"seconds": seconds, "cpu_seconds": cpu_seconds, "answer": answer}


def serve(prepare):
    request = Request(**json.load(sys.stdin))
    ours, checkout = sys.modules.get("odevar"), Path(__file__).resolve().parents[1]
    if ours and not Path(ours.__file__).resolve().is_relative_to(checkout):
        sys.exit(f"odevar comes from {ours.__file__}, and not from {checkout}. Use `make bench`.")
    after_import = resident_mb("VmRSS")
    start = time.perf_counter()
    run = prepare(request)
    reply = {"compile_seconds": time.perf_counter() - start}
    reply["runs"] = [timed(run, seed) for seed in request.seeds]
    reply["memory_mb"] = resident_mb("VmHWM") - after_import
    print(json.dumps(reply, default=lambda array: array.tolist()))

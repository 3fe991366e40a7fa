"""What two C++ programs cost to compile and to run, beside the headers of 0.2.0.

They are the example in that release's manual, and a filter alone. Each is built at -O3 against the
release, against today's headers, and against the ready-built target, which is first installed with
CMake. Times are CPU times. A build is kept, with its time, until its sources or its command change.
Delete the work folder to measure everything again.
The exit status is 1 if a program prints a wrong answer.
"""

import argparse
import hashlib
import importlib.util
import io
import json
import os
import re
import shutil
import subprocess
import sys
import tarfile
from pathlib import Path

import numpy as np
from scipy import stats
from scipy.integrate import solve_ivp

import figures
from verdicts import Verdict, line, print_header

ROOT = Path(__file__).resolve().parents[1]
RELEASE = "36ab90e"  # 0.2.0
OLD, HEADERS, READY = WAYS = ("0.2.0", "header-only", "ready-built")
LEAST_GAIN = {
    ("example", HEADERS): 3,
    ("filter", HEADERS): 5,
    ("example", READY): 15,
    ("filter", READY): 15,
}
MOST_MEGABYTES = 1000
RUNS, NOISE = 7, 1.05  # the least of so many run times still varies by about this factor
ANGLES = [0.41, 0.16, -0.18, -0.47, -0.47, -0.34, -0.08, 0.27, 0.47, 0.49]

FILTER_HEADER = """#if __has_include(<odevar/particle_filter.hpp>)
#include <odevar/particle_filter.hpp>
#else
#include <odevar/odevar.hpp>
#endif"""
FILTER_MAIN = r"""int main() {
  const ov::Problem problem = pendulum();
  const ov::Solver euler{ov::Method::euler, /*step=*/0.1};
  ov::Workers workers(/*threads=*/1);
  const ov::Plan trusting(problem, euler, ov::NoError{});
  const ov::Plan gamma(problem, euler, ov::MarkovError{/*shape=*/100, /*scale=*/0.01});
  std::printf("no error: %.2f\n", log_evidence(trusting, 2, workers));
  std::printf("Gamma multiplier: %.2f\n", log_evidence(gamma, 2, workers));
}
"""


def unpack_release(folder):
    if not (folder / "docs" / "cpp.md").exists():
        command = ["git", "-C", ROOT, "archive", RELEASE, "cpp/include", "docs/cpp.md"]
        with tarfile.open(fileobj=io.BytesIO(subprocess.check_output(command))) as archive:
            archive.extractall(folder)
    return folder


def programs_of(release):
    page = (release / "docs" / "cpp.md").read_text("utf-8")
    example = re.search(r"```cpp\n(.*?)```", page, re.DOTALL)[1]
    shared = example[: example.index("int main()")]
    shared = shared.replace("#include <odevar/odevar.hpp>", FILTER_HEADER)
    shared = shared.replace("/*particles=*/1000", "/*particles=*/1000000")
    return {"example": example, "filter": shared + FILTER_MAIN}


def measure(command):
    """Its output, its CPU seconds and its peak megabytes."""
    environment = os.environ | {"OMP_WAIT_POLICY": "passive"}
    child = subprocess.Popen(command, stdout=subprocess.PIPE, text=True, env=environment)
    output = child.stdout.read()
    _, status, usage = os.wait4(child.pid, 0)
    if status != 0:
        sys.exit(f"{output}Failed: {' '.join(map(str, command))}")
    return output, usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024


def built(record, commands, folders, source=""):
    """The CPU seconds and peak megabytes of the commands, which run only if anything is new."""
    digest = hashlib.sha256(f"{commands}{source}".encode())
    for file in sorted(file for folder in folders for file in folder.rglob("*") if file.is_file()):
        digest.update(file.read_bytes())
    kept = json.loads(record.read_text()) if record.exists() else {}
    if kept.get("digest") != digest.hexdigest():
        _, seconds, megabytes = zip(*map(measure, commands), strict=True)
        kept = {"digest": digest.hexdigest(), "cost": [sum(seconds), max(megabytes)]}
        record.write_text(json.dumps(kept))
    return kept["cost"]


def install_library(work, compiler):
    cmake = shutil.which("cmake", path=f"{Path(sys.executable).parent}:{os.environ['PATH']}")
    tree, prefix = work / "library", work / "prefix"
    options = {
        "CMAKE_BUILD_TYPE": "Release",
        "CMAKE_CXX_COMPILER": compiler,
        "CMAKE_DISABLE_FIND_PACKAGE_Eigen3": "ON",
        "Python_EXECUTABLE": sys.executable,
        "ODEVAR_BENCH": "OFF",
        "ODEVAR_COMPILED": "ON",
    }
    commands = [
        [cmake, "-S", ROOT, "-B", tree, *(f"-D{key}={value}" for key, value in options.items())],
        [cmake, "--build", tree, "--clean-first"],
        [cmake, "--install", tree, "--prefix", prefix],
    ]
    return prefix, built(work / "library.json", commands, [ROOT / "cpp", ROOT / "cmake"])


def exact_answers():
    """Each is a value and a tolerance. They come from SciPy and from plain loops."""
    lengths, times = np.linspace(1, 4, 601), 0.3 * np.arange(1, 11)

    def rates(x, length):
        return np.array([x[1], -9.81 / length * np.sin(x[0])])

    def flat_rates(_, x):
        return rates(x.reshape(2, -1), lengths).ravel()

    start = np.repeat([0.5, 0], lengths.size)
    paths = solve_ivp(flat_rates, (0, 3), start, t_eval=times, rtol=1e-8).y[: lengths.size]
    likelihood = stats.norm.pdf(ANGLES, paths, 0.03).prod(axis=1)
    x, trusting = np.array([0.5, 0]), 0
    for angle in ANGLES:
        for _ in range(3):
            x = x + 0.1 * rates(x, 2)
        trusting += stats.norm.logpdf(angle, x[0], 0.03)
    return {
        "length, solver chosen": (np.average(lengths, weights=likelihood), 0.01),
        "log evidence": (np.log(np.trapezoid(likelihood, lengths) / 3), 0.3),
        "sound": (1, 0),
        "no error": (trusting, 0.01),
    }


def check_answers(what, printed, released, exact, verdict):
    monte_carlo = {"length": 0.05, "Gamma multiplier": 0.3, "own matrix": 0.3}
    for name in released.keys() - {"rtol"}:
        expected, tolerance = exact.get(name) or (released[name], monte_carlo[name])
        verdict.check_near(f"{what}: {name}", printed.get(name, np.nan), expected, tolerance)


def run_in_turns(binaries):
    """What each prints, and its least CPU time."""
    printed, seconds = {}, {}
    for _ in range(RUNS):
        for way, binary in binaries.items():
            output, spent, _ = measure([binary])
            printed[way] = {key: float(value) for key, value in re.findall(r"(.+): (.+)", output)}
            seconds[way] = min(spent, seconds.get(way, np.inf))
    return printed, seconds


def row_of(name, way, costs, runs, verdict):
    seconds, megabytes = costs[way]
    gain, slowness = costs[OLD][0] / seconds, runs[way] / runs[OLD]
    cells = [f"{seconds:.1f}", f"{gain:.1f}", f"{megabytes:.0f}", f"{1e3 * runs[way]:.0f}"]
    cells.append(f"{slowness:.2f}")
    if way != OLD:
        what, least = f"{name}, {way}", LEAST_GAIN[name, way]
        cells[1] = verdict.marked(cells[1], gain >= least, f"{what}, {least} times as fast")
        cells[2] = verdict.marked(cells[2], megabytes < MOST_MEGABYTES, f"{what}, under 1 GB")
        cells[4] = verdict.marked(cells[4], slowness <= NOISE, f"{what}, runs no slower")
    return line([f"{name}, {way}", *cells])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--compiler", default=os.environ.get("CXX", "g++"))
    parser.add_argument("--ways", nargs="*", choices=WAYS[1:], default=WAYS[1:])
    parser.add_argument("--work", type=Path, default=ROOT / "build" / "compile-times")
    arguments = parser.parse_args()

    work = arguments.work.resolve() / Path(arguments.compiler).name
    work.mkdir(parents=True, exist_ok=True)
    release = unpack_release(work / "release")
    eigen = Path(importlib.util.find_spec("eigency").submodule_search_locations[0]) / "eigen"
    compiler = [arguments.compiler, "-std=c++17", "-O3", "-DNDEBUG", "-fopenmp", "-march=native"]
    ways = {OLD: (release / "cpp" / "include", [])}
    if HEADERS in arguments.ways:
        ways[HEADERS] = ROOT / "cpp" / "include", []
    if READY in arguments.ways:
        prefix, (seconds, megabytes) = install_library(work, arguments.compiler)
        print(f"The library is built once, in {seconds:.0f} CPU s and {megabytes:.0f} MB.\n")
        ways[READY] = prefix / "include", ["-DODEVAR_COMPILED", prefix / "lib" / "libodevar.a"]

    verdict, exact = Verdict(), exact_answers()
    print_header(["", "compile, s", "times as fast", "peak, MB", "run, ms", "run, of 0.2.0's"])
    for name, text in programs_of(release).items():
        source, binaries, costs = work / f"{name}.cpp", {}, {}
        source.write_text(text)
        for way, (include, more) in ways.items():
            binary = binaries[way] = work / f"{name}-{way}"
            command = [*compiler, f"-I{include}", "-isystem", eigen, source, *more, "-o", binary]
            costs[way] = built(work / f"{name}-{way}.json", [command], [include], text)
        printed, runs = run_in_turns(binaries)
        misses = len(verdict.missed)
        for way in ways:
            check_answers(f"{name}, {way}", printed[way], printed[OLD], exact, verdict)
            print(row_of(name, way, costs, runs, verdict), flush=True)
        if len(ways) == len(WAYS):
            figures.record(
                "performance",
                f"Compiling the C++ {name}",
                f"{costs[HEADERS][0]:.0f} CPU s; {costs[READY][0]:.1f} ready built",
                f"0.2.0: {costs[OLD][0]:.0f}",
                len(verdict.missed) > misses,
            )
    verdict.print_misses()
    sys.exit(verdict.status())


if __name__ == "__main__":
    main()

"""FOCEI against nlmixr2's, on the table and the model of NONMEM's tutorial.

    python bench/focei_race.py [--environment DIR]

nlmixr2 comes from conda-forge, by micromamba, unless DIR already has it. Both solve the ODE, start
where NONMEM's run did, and take standard errors from the Hessian. Times are CPU seconds on one
thread. The ratio is of a second fit in the process, which leaves out nlmixr2's compiling and
odevar's imports. It exits 1 if an OFV is not NONMEM's.
"""

import argparse
import json
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

import figures
import harness
import kept
import nonmem_models as models
import odevar as ov
from verdicts import Verdict, line, print_header

PACKAGE = "r-nlmixr2est=5.0.2"
WANTED_RATIO = 10
START = {f"theta{i}": x for i, x in enumerate((4, 30, 0.8, 0.8, -0.1, 0.1, 0.7, 0.7), 1)}
START |= {"sigma": 0.2, "omega_CL": 0.1**0.5, "omega_V": 0.1**0.5, "corr[CL,V]": 0.01}


def ours(start):
    problem, seconds = models.study_501(), []
    for _ in range(2):
        began = time.process_time()
        best = ov.optimize(problem.replace(), approximation="focei", start=start, seed=1, threads=1)
        seconds.append(time.process_time() - began)
    return {"first_seconds": seconds[0], "seconds": seconds[1], "ofv": best.ofv}


def theirs(home):
    if not (home / "bin" / "Rscript").exists():
        subprocess.run(
            ["micromamba", "create", "-qy", "-p", home, "-c", "conda-forge", PACKAGE], check=True
        )
    variables = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    variables["PATH"] = os.pathsep.join([str(home / "bin"), variables["PATH"]])
    script = harness.BENCH / "peers" / "focei_nlmixr2.R"
    command = [home / "bin" / "Rscript", script, models.FOLDER / "501.csv"]
    done = subprocess.run(command, env=variables, capture_output=True, text=True)
    if done.returncode:
        raise harness.ContenderError(f"nlmixr2 failed:\n{done.stderr[-2000:]}")
    return json.loads(done.stdout.splitlines()[-1])


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--environment", type=Path, default=harness.BUILD / "peers" / "nlmixr2")
    kept.add_options(parser)
    options, verdict = parser.parse_args(), Verdict()
    if not models.FOLDER.exists():
        return print(f"Skipped: there is no {models.FOLDER}.")
    if not (options.environment.exists() or shutil.which("micromamba")):
        return "nlmixr2 needs micromamba on the PATH, or --environment with its own bin/Rscript."
    expected = models.nonmem_figures("501_focei.ext").ofv
    peer = kept.kept(
        "focei_race/nlmixr2", lambda: theirs(options.environment), options, is_ours=False
    )
    runs = {
        f"nlmixr2 {peer['version']}": peer,
        "odevar": kept.kept("focei_race/same", lambda: ours(START), options),
        "odevar, with no start": kept.kept("focei_race/search", lambda: ours(None), options),
    }
    print_header(["", "OFV", "first fit, s", "second fit, s", "times as fast"])
    for name, run in runs.items():
        verdict.check_near(f"the OFV of {name}", run["ofv"], expected, 0.1)
        ratio = peer["seconds"] / run["seconds"]
        is_met = name != "odevar" or ratio >= WANTED_RATIO
        cells = [f"{run[key]:.2f}" for key in ("ofv", "first_seconds", "seconds")]
        print(line([name, *cells, verdict.marked(f"{ratio:.1f}", is_met, "10 times nlmixr2")]))
    _, same, unaided = (peer["seconds"] / run["seconds"] for run in runs.values())
    what, figure = (
        "FOCEI on NONMEM's example 501",
        f"{same:.1f} times as fast; {unaided:.1f} with no start",
    )
    figures.record(
        "performance", what, figure, f"nlmixr2 {peer['version']}", min(same, unaided) < 1
    )
    verdict.print_misses()
    return verdict.status()


if __name__ == "__main__":
    sys.exit(main())

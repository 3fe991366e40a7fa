"""Runs one contender in its own process and environment. protocol.py describes the exchange."""

import json
import os
import shutil
import signal
import subprocess
import sys
from dataclasses import asdict
from pathlib import Path

from protocol import Request

BENCH = Path(__file__).resolve().parent
BUILD = BENCH.parent / "build"
TIME_LIMIT_SECONDS = 1800
THREAD_VARIABLES = ("OMP_NUM_THREADS", "NUMBA_NUM_THREADS", "JAX_NUM_CPU_DEVICES")


class ContenderError(RuntimeError):
    """A contender could not be installed, or gave no reply."""


def cpp_program(name, instruction_set, options=()):
    """The path of a target of bench/cpp, once CMake has brought it up to date."""
    home, cmake = BUILD / "standalone" / instruction_set, Path(sys.executable).with_name("cmake")
    options = [f"-DODEVAR_ISA={instruction_set}", f"-DPython_EXECUTABLE={sys.executable}", *options]
    for command in (["-S", BENCH.parent, "-B", home, *options], ["--build", home, "-t", name]):
        subprocess.run([cmake, *command], check=True, stdout=subprocess.DEVNULL)
    return home / name


def install_commands(home, requirements):
    python = home / "bin" / "python"
    uv = shutil.which("uv", path=Path(sys.executable).parent) or shutil.which("uv")
    if uv:
        return [
            [uv, "venv", "--python", sys.executable, home],
            [uv, "pip", "install", "--python", python, "-r", requirements],
        ]
    return [
        [sys.executable, "-m", "venv", home],
        [python, "-m", "pip", "install", "-r", requirements],
    ]


def interpreter(environment):
    """The Python of a peer's environment, rebuilt when its pins change. None means this one."""
    if environment is None:
        return Path(sys.executable)
    requirements = BENCH / "peers" / f"requirements-{environment}.txt"
    home = BUILD / "peers" / environment
    python, installed = home / "bin" / "python", home / "requirements.txt"
    if python.exists() and installed.exists() and installed.read_text() == requirements.read_text():
        return python
    print(f"Installing the {environment} environment in {home}", file=sys.stderr)
    shutil.rmtree(home, ignore_errors=True)
    for command in install_commands(home, requirements):
        done = subprocess.run(command, capture_output=True, text=True)
        if done.returncode:
            raise ContenderError(f"could not install {requirements}:\n{done.stderr}")
    shutil.copy(requirements, installed)
    return python


def usable_cores():
    if hasattr(os, "sched_getaffinity"):
        return sorted(os.sched_getaffinity(0))
    return list(range(os.cpu_count()))


def confine_to(threads):
    """Pin this process, and so every contender that it starts, to the same cores."""
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, usable_cores()[:threads])


def run_contender(script, environment, request, patience=TIME_LIMIT_SECONDS):
    """The reply of bench/<script> to a protocol.Request."""
    variables = os.environ | dict.fromkeys(THREAD_VARIABLES, str(request.threads))
    # Nobody's matrices are large enough for BLAS threads, which would spin on the others' cores.
    variables["OPENBLAS_NUM_THREADS"] = "1"
    inherited = filter(None, [os.environ.get("PYTHONPATH")])
    ours = [BENCH.parent / "python", *inherited] if environment is None else []
    variables["PYTHONPATH"] = os.pathsep.join(map(str, [BENCH, *ours]))
    command = [interpreter(environment), BENCH / script]
    pipes = dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.PIPE) | {"text": True}
    with subprocess.Popen(command, env=variables, start_new_session=True, **pipes) as process:
        try:
            output, errors = process.communicate(json.dumps(asdict(request)), timeout=patience)
        except subprocess.TimeoutExpired:
            raise ContenderError(f"{script} took over {patience:g} s") from None
        finally:
            if process.poll() is None:
                os.killpg(process.pid, signal.SIGKILL)  # the group includes its worker processes
    if process.returncode:
        raise ContenderError(f"{script} ended with status {process.returncode}:\n{errors[-2000:]}")
    try:
        return json.loads(output.splitlines()[-1])
    except (IndexError, json.JSONDecodeError):
        raise ContenderError(f"{script} printed no reply; end it with serve(prepare)") from None


def answer(script, environment, case, variant, seed=1, patience=TIME_LIMIT_SECONDS):
    """Of one run in one thread. The contender receives `variant` as JSON."""
    text = json.dumps(variant, default=lambda array: array.tolist())
    request = Request(str(case), text, threads=1, seeds=[seed])
    return run_contender(script, environment, request, patience)["runs"][0]["answer"]

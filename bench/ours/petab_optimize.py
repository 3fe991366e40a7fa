"""`odevar optimize` on a PEtab problem's files, in one thread, stopped at a limit of CPU time."""

import contextlib
import io
import json
import math
import signal
import tempfile
import time
from pathlib import Path
from unittest import mock

import odevar as ov
from odevar import cli
from odevar.base.runtime.checkpoint_file import read_checkpoint
from protocol import serve


def prepare(request):
    """`case` is the YAML file, and `variant` the limit in seconds."""
    limit, optimize, searches = json.loads(request.variant), ov.optimize, []

    def timed_optimize(*arguments, **options):
        start = time.process_time()
        try:
            return optimize(*arguments, **options)
        finally:
            searches.append(time.process_time() - start)

    def command(seed, folder):
        signal.signal(signal.SIGPROF, lambda *_: signal.raise_signal(signal.SIGTERM))
        signal.setitimer(signal.ITIMER_PROF, limit)
        try:
            with mock.patch.object(ov, "optimize", timed_optimize):
                options = ["--seed", str(seed), "--threads", "1", "--out", folder]
                cli.main(["optimize", request.case, *options])
        except SystemExit as leaving:
            return leaving.code
        finally:
            signal.setitimer(signal.ITIMER_PROF, 0)

    def run(seed):
        with tempfile.TemporaryDirectory() as folder:
            with contextlib.redirect_stderr(io.StringIO()) as said:
                status = command(seed, folder)
            # The whole process's time: importing, reading, plotting and writing count too.
            answer = {"seconds": time.process_time(), "search_seconds": sum(searches)}
            if status == 128 + signal.SIGTERM:
                return answer | {"was_stopped": True, "ends": [], "best": best_so_far(folder)}
            if status:
                raise RuntimeError(said.getvalue())
            optimum = ov.load(Path(folder, "optimum.nc"))
        answer |= {"was_stopped": False, "ends": optimum.starts, "params": optimum.params}
        return answer | {"best": optimum.log_likelihood, "warnings": optimum.warnings}

    return run


def best_so_far(folder):
    """The objective under the search's coarse solver, as the checkpoint has it."""
    path = Path(folder, "optimize.checkpoint")
    states = read_checkpoint(path)[2].values() if path.exists() else []
    histories = [state["history"].ravel() for state in states if "history" in state]
    return max((history[-1] for history in histories if history.size), default=-math.inf)


if __name__ == "__main__":
    serve(prepare)

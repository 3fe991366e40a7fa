"""ov.log_likelihood of a PEtab problem, at the draws that peers/petab_amici.py kept."""

import functools
import json
import time
from pathlib import Path

import numpy as np

import odevar as ov
import petab_tuning
from protocol import serve

BATCH = 1024  # as a sampler asks
ENOUGH_SECONDS = 0.5
LEAST_SECONDS = 0.2


def prepare(request):
    """`case` is the YAML file. `variant` holds the file of draws, and the Solver options to try."""
    options = json.loads(request.variant)
    start = time.process_time()
    problem = ov.read_petab(request.case)
    ov.log_likelihood(problem, {name: [] for name in problem.priors}, threads=1)
    ready_seconds = time.process_time() - start

    @functools.lru_cache(maxsize=1)
    def loaded(solver):
        posed = problem.replace(solver=solver)
        ov.log_likelihood(posed, {name: [] for name in problem.priors}, threads=1)
        return posed

    def evaluate(params, setting):
        posed = loaded(ov.Solver(**setting))
        start = time.process_time()
        values = ov.log_likelihood(posed, params, ov.NoError(), threads=1, progress=False)
        return values, time.process_time() - start

    def timed(draws):
        params = {name: np.array(draws["params"][name]) for name in problem.priors}
        setting = petab_tuning.fastest_accurate(
            lambda setting, limit: evaluate(params, setting), draws, options["choices"]
        )
        runs = [evaluate(params, setting)]
        # The same draws again, shuffled, so that the lanes of a block differ as they do in a fit.
        count, rng = len(draws["reference"]), np.random.default_rng(3)
        copies = min(BATCH // count, int(ENOUGH_SECONDS / runs[0][1]))
        if copies > 1:
            order = np.concatenate([range(count), *map(rng.permutation, [count] * (copies - 1))])
            batch, runs = {name: values[order] for name, values in params.items()}, []
            while sum(seconds for _, seconds in runs) < LEAST_SECONDS:
                runs.append(evaluate(batch, setting))
        return petab_tuning.measured(*min(runs, key=lambda run: run[1]), setting, draws)

    sets = json.loads(Path(options["draws"]).read_text())
    return lambda seed: {"ready_seconds": ready_seconds} | {k: timed(d) for k, d in sets.items()}


if __name__ == "__main__":
    serve(prepare)

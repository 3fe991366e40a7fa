"""pyPESTO with AMICI on a PEtab problem: Fides from many starts, or adaptive parallel tempering.

The sampler is given the nominal values as its start, and the time to find them is not counted.
"""

import json
import logging
import time

import numpy as np
import pypesto.optimize
import pypesto.petab
import pypesto.sample
from amici_models import load
from pypesto.sample.auto_correlation import autocorrelation_sokal

from protocol import serve

CHAINS, BATCH = 4, 200


def prepare(request):
    """`case` is the YAML file. `variant` holds the job and its CPU seconds."""
    logging.disable(logging.CRITICAL)
    options = json.loads(request.variant)
    tables, model, _ = load(request.case)
    importer = pypesto.petab.PetabImporter(tables, validate_petab=False)
    objective = importer.create_objective_creator().create_objective(model=model, verbose=False)
    problem = importer.create_problem(objective)

    def time_is_left(start):
        return time.process_time() - start < options["seconds"]

    def starts():
        """Until the time is up, or enough have passed the level. The last one's end counts."""
        ends, start = [], time.process_time()
        while (
            time_is_left(start) and sum(end > options["level"] for end in ends) < options["enough"]
        ):
            left = options["seconds"] - (time.process_time() - start)
            fides = pypesto.optimize.FidesOptimizer(options={"maxtime": left}, verbose=0)
            result = pypesto.optimize.minimize(problem, fides, n_starts=1, progress_bar=False)
            ends.append(-result.optimize_result.fval[0])
        return {"ends": ends, "seconds": time.process_time() - start}

    def draws():
        sampler = pypesto.sample.AdaptiveParallelTemperingSampler(
            pypesto.sample.AdaptiveMetropolisSampler(),
            n_chains=CHAINS,
            options={"show_progress": False},
        )
        start = time.process_time()
        sampler.initialize(problem, np.array(tables.x_nominal_free_scaled))
        while time_is_left(start):
            sampler.sample(BATCH)
        chain = sampler.get_samples().trace_x[0]
        kept = chain[len(chain) // 4 :]
        return {
            "effective": len(kept) / np.nanmax(autocorrelation_sokal(kept)),
            "steps": len(chain),
            "seconds": time.process_time() - start,
        }

    def run(seed):
        np.random.seed(seed)  # pyPESTO draws from the global generator
        return {"starts": starts, "draws": draws}[options["job"]]()

    return run


if __name__ == "__main__":
    serve(prepare)

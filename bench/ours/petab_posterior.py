"""ov.fit of a PEtab problem, with defaults."""

import json
import time
import warnings

import numpy as np

import odevar as ov
from protocol import serve

LEVELS = (np.arange(1000) + 0.5) / 1000


def prepare(request):
    """`case` is the YAML file, and `variant` the number of particles, or null."""
    warnings.simplefilter("ignore", ov.InferenceWarning)
    problem, particles = ov.read_petab(request.case), json.loads(request.variant)

    def run(seed):
        start = time.process_time()
        result = ov.fit(problem, particles=particles, seed=seed, threads=1)
        return {
            "seconds": time.process_time() - start,
            "solves": result.diagnostics["likelihood_evaluations"],
            "effective": result.diagnostics["effective_draws"],
            "log_evidence": result.log_evidence,
            "error": result.log_evidence_error,
            "quantiles": {name: np.quantile(result.draws[name], LEVELS) for name in problem.priors},
            "warnings": result.diagnostics["warnings"],
        }

    return run


if __name__ == "__main__":
    serve(prepare)

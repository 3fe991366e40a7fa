"""ov.fit of a PEtab problem, with defaults."""

import time
import warnings

import odevar as ov
from protocol import serve


def prepare(request):
    """`case` is the YAML file."""
    warnings.simplefilter("ignore", ov.InferenceWarning)
    problem = ov.read_petab(request.case)

    def run(seed):
        start = time.process_time()
        result = ov.fit(problem, seed=seed, threads=1)
        return {
            "seconds": time.process_time() - start,
            "effective": result.diagnostics["effective_draws"],
            "log_evidence": result.log_evidence,
            "error": result.log_evidence_error,
            "means": [result.draws[name].mean() for name in problem.priors],
            "sds": [result.draws[name].std() for name in problem.priors],
            "warnings": result.diagnostics["warnings"],
        }

    return run


if __name__ == "__main__":
    serve(prepare)

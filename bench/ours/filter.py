"""ov.particle_filter, prior draws included."""

import cases
import odevar as ov
from our_problems import filter_problem
from protocol import serve


def prepare(request):
    case = cases.FILTERS[request.case]
    problem, error = filter_problem(case), ov.MarkovError(case.shape, case.scale)

    def run(seed):
        result = ov.particle_filter(
            problem, error, case.particles, seed=seed, threads=request.threads
        )
        means = [draws.mean() for draws in result.draws.values()]
        return {"log_evidence": result.log_evidence, "means": means}

    return run


if __name__ == "__main__":
    serve(prepare)

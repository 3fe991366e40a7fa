"""ov.fit from the prior, diagnostics included: as it comes, or with the peers' own solver."""

import odevar as ov
from our_problems import posterior_problem
from protocol import serve

PARTICLES = 1280


def prepare(request):
    as_peers = request.variant == "the peers' RK4"
    problem = posterior_problem(request.case, ov.Solver("rk4", step=0.5) if as_peers else None)
    error = ov.NoError() if as_peers else None

    def run(seed):
        draws = ov.fit(problem, error, PARTICLES, seed=seed, threads=request.threads).draws.values()
        return {"means": [each.mean() for each in draws], "sds": [each.std() for each in draws]}

    run(0)  # imports what the diagnostics need
    return run


if __name__ == "__main__":
    serve(prepare)

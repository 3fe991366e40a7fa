"""One whole default call of ov.fit, diagnostics included."""

import odevar as ov
from our_problems import posterior_problem
from protocol import serve


def prepare(request):
    problem = posterior_problem(request.case, None)

    def run(seed):
        draws = ov.fit(problem, seed=seed, threads=request.threads).draws.values()
        return {"means": [each.mean() for each in draws], "sds": [each.std() for each in draws]}

    run(0)  # imports what the diagnostics need
    return run


if __name__ == "__main__":
    serve(prepare)

"""ov.log_likelihood under KalmanError, which with "euler" follows a second-order path."""

import cases
import odevar as ov
from our_problems import filter_problem
from protocol import serve


def prepare(request):
    problem = filter_problem(cases.LIKELIHOOD, ov.Solver("euler", step=cases.LIKELIHOOD_STEP))
    params = dict(zip(problem.priors, cases.likelihood_parameters().T, strict=True))

    def run(seed):
        values = ov.log_likelihood(problem, params, ov.KalmanError(), threads=request.threads)
        return {"log_likelihood": values}

    run(0)
    return run


if __name__ == "__main__":
    serve(prepare)

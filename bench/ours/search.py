"""ov.tune over the whole grid."""

import numpy as np

import cases
import odevar as ov
from our_problems import filter_problem
from protocol import serve


def prepare(request):
    case, shapes, scales = cases.SEARCH, cases.SEARCH_SHAPES, cases.SEARCH_SCALES
    problem = filter_problem(case)
    paper_point = np.abs(shapes - case.shape).argmin(), np.abs(scales - case.scale).argmin()

    def run(seed):
        search = ov.tune(
            problem, shapes, scales, case.particles, seed=seed, threads=request.threads
        )
        grid = search.log_evidence
        return {
            "log_evidence": grid[cases.search_sample()],
            "paper_point": grid[paper_point],
            "points": grid.size,
        }

    return run


if __name__ == "__main__":
    serve(prepare)

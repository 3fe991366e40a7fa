"""Algorithm 2 as a hand-written parallel numba filter.

The variant "stock" draws from numba's own Generator.gamma, as most such filters do.
"""

import numba_kernels as kernels
import numba_random
import numpy as np

import cases
from protocol import serve


def prepare(request):
    case = cases.FILTERS[request.case]
    generators, fill_gamma, _ = numba_random.SOURCES[request.variant]
    propagate = kernels.make_propagate(getattr(kernels, request.case), case, fill_gamma)
    observations = list(zip(case.steps_before_each_observation(), case.data(), strict=True))

    def run(seed, size=case.particles):
        rng, rngs = np.random.default_rng(seed), generators(seed, request.threads)
        particles = kernels.initial_particles(case, rng, size)
        spare, weights, ancestors = np.empty_like(particles), np.empty(size), np.arange(size)
        log_evidence = 0.0
        for steps, y in observations:
            propagate(particles, ancestors, steps, y, rngs, spare, weights)
            particles, spare = spare, particles
            peak = weights.max()
            weights -= peak
            total = np.exp(weights, out=weights).sum()  # NumPy's exp is vectorised; numba's is not
            log_evidence += peak + np.log(total / size)
            kernels.systematic(weights, total, rng.random(), ancestors)
        return {"log_evidence": log_evidence, "means": particles[kernels.THETA :] @ weights / total}

    run(0, size=1000)
    return run


if __name__ == "__main__":
    serve(prepare)

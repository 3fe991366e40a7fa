"""Algorithm 2 in the particles package, with the move compiled by numba and run on all threads."""

import numba_kernels as kernels
import numpy as np
import particles
from numba_random import fill_gamma, generators

import cases
from protocol import serve


class JointModel(particles.FeynmanKac):
    def __init__(self, case, data, propagate, seed, threads):
        super().__init__(T=len(data))
        self.case, self.data, self.propagate = case, data, propagate
        self.steps = case.steps_before_each_observation()
        self.rng, self.rngs = np.random.default_rng(seed), generators(seed, threads)

    def M0(self, N):
        return self.M(0, kernels.initial_particles(self.case, self.rng, N).T.copy())

    def M(self, t, xp):
        moved, self.log_weights = np.empty_like(xp), np.empty(len(xp))
        own = np.arange(len(xp))
        self.propagate(xp.T, own, self.steps[t], self.data[t], self.rngs, moved.T, self.log_weights)
        return moved

    def logG(self, t, xp, x):
        return self.log_weights

    def time_to_resample(self, smc):
        return True


def prepare(request):
    case = cases.FILTERS[request.case]
    data = case.data()
    propagate = kernels.make_propagate(getattr(kernels, request.case), case, fill_gamma)

    def run(seed, size=case.particles):
        np.random.seed(seed)  # the package resamples from the global generator
        model = JointModel(case, data, propagate, seed, request.threads)
        smc = particles.SMC(model, N=size, resampling="systematic", collect="off")
        smc.run()
        return {"log_evidence": smc.logLt, "means": smc.W @ smc.X[:, kernels.THETA :]}

    run(0, size=1000)
    return run


if __name__ == "__main__":
    serve(prepare)

"""NumPyro's NUTS, a chain a core, with the Laplace covariance as a dense metric.

The kernel is driven directly, since MCMC.run would compile again at every run.
Variants: "diffrax", with forward derivatives, and "rk4", with reverse ones.
"""

import time

import jax
import jax.numpy as jnp
import laplace
import numpy as np
import numpyro
import numpyro_models
from numpyro.infer.hmc import hmc
from numpyro.infer.util import ParamInfo, potential_energy

import cases
from protocol import serve

numpyro.enable_x64()
numpyro.enable_validation(False)

WARMUP = 50  # only the step size is left to adapt
DRAWS = 1000


def make_potential(name, case, solve):
    """The negative log posterior of the vector of log parameters."""
    if name in cases.RINGS:
        return lambda z: potential_energy(numpyro_models.ring, (case, solve), {}, {"r": z})
    model = getattr(numpyro_models, name)
    return lambda z: potential_energy(
        model, (case, solve), {}, dict(zip(case.priors, z, strict=True))
    )


def make_chain(potential, forward, length):
    """(start, advance): the first state, and `count` steps from a state with the points visited."""
    init_kernel, sample_kernel = hmc(potential, algo="NUTS")

    def start(key, mode, energy, gradient, covariance):
        return init_kernel(
            ParamInfo(mode, energy, gradient),
            WARMUP,
            step_size=0.5,
            inverse_mass_matrix=covariance,
            dense_mass=True,
            adapt_mass_matrix=False,
            forward_mode_differentiation=forward,
            rng_key=key,
        )

    def advance(state, count):
        def step(i, carry):
            state = sample_kernel(carry[0])
            return state, carry[1].at[i].set(state.z)

        return jax.lax.fori_loop(0, count, step, (state, jnp.zeros((length, state.z.size))))

    return jax.pmap(start, in_axes=(0, None, None, None, None)), jax.pmap(
        advance, in_axes=(0, None)
    )


def prepare(request):
    case = (cases.POSTERIORS | cases.RINGS)[request.case]
    forward, length = request.variant == "diffrax", DRAWS // request.threads
    solve = numpyro_models.solve_diffrax if forward else numpyro_models.solve_rk4
    potential = make_potential(request.case, case, solve)
    gradient = (jax.jacfwd if forward else jax.grad)(lambda z: (potential(z),) * 2, has_aux=True)
    gradient = jax.jit(gradient)
    start, advance = make_chain(potential, forward, max(length, WARMUP))

    def cost(z):
        slope, value = jax.device_get(gradient(z))
        return (value, slope) if np.isfinite(value + slope.sum()) else (1e6, np.zeros(z.size))

    def log_posteriors(points):
        return -np.array([cost(z)[0] for z in points])

    def run(seed, draws=length):
        begin, rng = time.perf_counter(), np.random.default_rng(seed)
        starts = laplace.starting_points(request.case, case, log_posteriors, rng)
        mode = laplace.best_mode([laplace.descend(cost, point) for point in starts])
        keys = jax.random.split(jax.random.PRNGKey(seed), request.threads)
        state = start(keys, mode, *cost(mode), laplace.covariance_at(cost, mode))
        state, _ = jax.block_until_ready(advance(state, WARMUP))
        warmup_seconds = time.perf_counter() - begin
        points = np.asarray(advance(state, draws)[1])[:, :draws]
        return laplace.moments(points) | {"warmup_seconds": warmup_seconds}

    run(0, draws=1)
    return run


if __name__ == "__main__":
    serve(prepare)

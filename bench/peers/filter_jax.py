"""Algorithm 2 in JAX: one jitted scan over the observations, whose loops XLA spreads over cores."""

import jax
import jax.numpy as jnp
from jax import lax, random

import cases
from protocol import serve

jax.config.update("jax_enable_x64", True)

PARTICLES_PER_SPARE = 500
GENERATOR = "philox4x32"  # faster on a CPU than the default


def pendulum(x, theta):
    return x[1], -9.81 / theta[0] * jnp.sin(x[0])


def gamma(key, shape, spares):
    """Marsaglia and Tsang's proposal, made once; the few rejected lanes take an exact spare draw.

    jax.random.gamma loops until every lane accepts, and is many times slower. Each value here is
    exactly Gamma distributed, but up to about one in a thousand shares a spare.
    """
    d = shape - 1 / 3
    normal_key, uniform_key = random.split(key)
    layout = (PARTICLES_PER_SPARE, spares.size)
    z, u = random.normal(normal_key, layout), random.uniform(uniform_key, layout)
    v = (1 + z / (9 * d) ** 0.5) ** 3
    accepted = u < jnp.exp(z * z / 2 + d * (1 - v + jnp.log(v)))
    return jnp.where(accepted, d * v, spares).ravel()


def draw_prior(key, prior, size):
    *limits, mean, sd = prior.args
    z = random.truncated_normal(key, *limits, (size,)) if limits else random.normal(key, (size,))
    return mean + sd * z


def systematic(key, weights):
    """Ancestors by counting offspring, which is linear in the size where searchsorted is not."""
    size, cumulative = weights.size, jnp.cumsum(weights)
    ends = jnp.ceil(cumulative / cumulative[-1] * size - random.uniform(key)).astype(jnp.int32)
    starts = jnp.zeros(size, jnp.int32).at[ends].add(1, mode="drop", indices_are_sorted=True)
    return jnp.cumsum(starts)


def make_filter(case, rhs):
    h, size = case.step, case.particles
    observations = case.steps_before_each_observation(), case.data()

    def propagate(key, x, sigma, theta, steps):
        def step(j, state):
            x, sigma, slope = state
            spare_key, proposal_key = random.split(random.fold_in(key, j))
            spares = random.gamma(spare_key, case.shape, (size // PARTICLES_PER_SPARE,))
            m = case.scale * gamma(proposal_key, case.shape, spares)
            x = tuple(x[i] + h * slope[i] for i in range(2))
            after = rhs(x, theta)
            sigma = tuple(m * sigma[i] + jnp.abs(h / 2 * (after[i] - slope[i])) for i in range(2))
            return x, sigma, after

        return lax.fori_loop(0, steps, step, (x, sigma, rhs(x, theta)))[:2]

    def log_density(y, x, sigma):
        variance = [case.noise_sd**2 + (case.gain * s) ** 2 for s in sigma]
        distance = sum((y[i] - case.gain * x[i]) ** 2 / variance[i] for i in range(2))
        value = -0.5 * (distance + jnp.log(variance[0] * variance[1])) - jnp.log(2 * jnp.pi)
        return jnp.where(jnp.isnan(value), -jnp.inf, value)

    def advance(particles, observation):
        (x, sigma, theta), (key, steps, y) = particles, observation
        move_key, resample_key = random.split(key)
        x, sigma = propagate(move_key, x, sigma, theta, steps)
        log_weights = log_density(y, x, sigma)
        peak = log_weights.max()
        weights = jnp.exp(log_weights - peak)
        ancestors = systematic(resample_key, weights)
        particles = jax.tree.map(lambda row: row[ancestors], (x, sigma, theta))
        return particles, peak + jnp.log(weights.mean())

    def run(key):
        filter_key, *prior_keys = random.split(key, 1 + len(case.priors))
        priors = zip(prior_keys, case.priors.values(), strict=True)
        theta = tuple(draw_prior(prior_key, prior, size) for prior_key, prior in priors)
        start = tuple(jnp.full(size, value) for value in case.x0), (jnp.zeros(size),) * 2, theta
        keys = random.split(filter_key, len(case.t))
        (_, _, theta), shares = lax.scan(advance, start, (keys, *observations))
        return {"log_evidence": shares.sum(), "means": jnp.array([row.mean() for row in theta])}

    return run


def prepare(request):
    rhs = {"pendulum": pendulum, "fitzhugh_nagumo": cases.fitzhugh_nagumo}[request.case]
    run = make_filter(cases.FILTERS[request.case], rhs)
    compiled = jax.jit(run).lower(random.key(0, impl=GENERATOR)).compile()
    return lambda seed: jax.device_get(compiled(random.key(seed, impl=GENERATOR)))


if __name__ == "__main__":
    serve(prepare)

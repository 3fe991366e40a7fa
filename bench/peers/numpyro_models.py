"""NumPyro models, each taking a solver that returns the states at t = 1, ..., end.

Steps are fixed and as long as these posteriors allow, which is faster than adaptive steps.
"""

import diffrax
import jax.numpy as jnp
import numpyro
from jax import lax
from numpyro import distributions as dist

import cases


def solve_diffrax(rhs, x0, end):
    """Tsit5, stepped by hand to save diffeqsolve's bookkeeping. For forward derivatives."""
    term = diffrax.ODETerm(lambda t, x, args: rhs(x))
    solver = diffrax.Tsit5(scan_kind="lax")

    def step(carry, t):
        x, _, _, state, _ = solver.step(term, t, t + 1, carry[0], None, carry[1], made_jump=False)
        return (x, state), x

    start = x0, solver.init(term, 0.0, 1.0, x0, None)
    return lax.scan(step, start, jnp.arange(float(end)))[1]


def solve_rk4(rhs, x0, end, h=0.5):
    """A bare scan, whose reverse derivative is cheaper than Diffrax's."""

    def step(x, _):
        k1 = rhs(x)
        k2 = rhs(x + h / 2 * k1)
        k3 = rhs(x + h / 2 * k2)
        x = x + h / 6 * (k1 + 2 * (k2 + k3) + rhs(x + h * k3))
        return x, x

    stride = round(1 / h)
    return lax.scan(step, x0, length=end * stride)[1][stride - 1 :: stride]


def positive_normal(name, mean, sd):
    """A normal cut at 0, up to its constant."""
    value = numpyro.sample(name, dist.ImproperUniform(dist.constraints.positive, (), ()))
    numpyro.factor(f"{name}_prior", dist.Normal(mean, sd).log_prob(value))
    return value


def lynx_hare(case, solve):
    alpha, gamma = (positive_normal(name, 1, 0.5) for name in ("alpha", "gamma"))
    beta, delta = (positive_normal(name, 0.05, 0.05) for name in ("beta", "delta"))
    x0 = jnp.array([numpyro.sample(f"{s}0", dist.LogNormal(jnp.log(10), 1)) for s in case.data])
    sd = jnp.array([numpyro.sample(f"sigma_{s}", dist.LogNormal(-1, 1)) for s in case.data])

    def rhs(x):
        return x * jnp.array([alpha - beta * x[1], delta * x[0] - gamma])

    x = jnp.vstack([x0, solve(rhs, x0, 20)])
    numpyro.sample("y", dist.LogNormal(jnp.log(x), sd), obs=jnp.array([*case.data.values()]).T)


def influenza(case, solve):
    beta, gamma = positive_normal("beta", 2, 1), positive_normal("gamma", 0.4, 0.5)
    phi_inv = numpyro.sample("phi_inv", dist.Exponential(5))

    def rhs(x):
        infections = beta * x[0] * x[1] / cases.BOYS
        return jnp.array([-infections, infections - gamma * x[1]])

    infected = solve(rhs, jnp.array([cases.BOYS - 1.0, 1.0]), 14)[:, 1]
    numpyro.sample("y", dist.NegativeBinomial2(infected, 1 / phi_inv), obs=cases.IN_BED)


def ring(case, solve):
    size = len(case.priors)
    rates = numpyro.sample("r", dist.LogNormal(0, cases.RING_PRIOR_SD).expand([size]))

    def rhs(x):
        return x * (rates - x - cases.RING_COMPETITION * jnp.roll(x, -1))

    x = solve(rhs, jnp.full(size, cases.RING_START), 10)
    numpyro.sample("y", dist.Normal(x, cases.RING_NOISE_SD), obs=jnp.array([*case.data.values()]).T)

"""probdiffeq's Fenrir-type likelihood, jitted and vmapped, a share of the parameters on each core.

The cheapest accurate set-up: two derivatives, an isotropic covariance, and
zeroth-order linearisation.
"""

import jax
import jax.numpy as jnp
import numpy as np
from probdiffeq import ivpsolve, probdiffeq
from probdiffeq.backend import linalg

import cases
from protocol import serve

jax.config.update("jax_enable_x64", True)

CASE, STEP = cases.LIKELIHOOD, cases.LIKELIHOOD_STEP
UNOBSERVED_SD = 1e8


def data_on_grid(size):
    """(values, sds, their constant share of the loss): the loss wants data at every grid point."""
    observed = np.rint(CASE.t / STEP).astype(int)
    values, sds = np.zeros((size, 2)), np.full(size, UNOBSERVED_SD)
    values[observed], sds[observed] = CASE.data(), CASE.noise_sd
    return values, sds, -(size - observed.size) * np.log(2 * np.pi * UNOBSERVED_SD**2)


def log_likelihood(theta):
    grid = STEP * np.arange(round(CASE.t[-1] / STEP) + 1)
    values, sds, constant = data_on_grid(grid.size)

    def rhs(x, /, *, t):
        return jnp.array(CASE.rhs(x, theta))

    model, x0 = probdiffeq.state_space_model_isotropic(), jnp.array(CASE.x0)
    derivatives = jax.jvp(lambda x: rhs(x, t=0.0), (x0,), (rhs(x0, t=0.0),))
    prior = model.prior_wiener_integrated([x0, *derivatives], output_scale=0.1)
    solver = probdiffeq.solver(
        strategy=probdiffeq.strategy_smoother_fixedinterval(),
        constraint=model.constraint_ode_ts0(probdiffeq.ode(rhs)),
    )
    solution = ivpsolve.solve_fixed_grid(solver=solver)(prior, grid=grid)
    loss = probdiffeq.loss_lml_timeseries(average_pdfs=False, solve_triu=linalg.solve_triu)
    return loss(values, posterior=solution.solution_full, std=sds) - constant


def prepare(request):
    parameters = cases.likelihood_parameters()
    shares = np.resize(parameters, (request.threads, -(-len(parameters) // request.threads), 3))
    compiled = jax.pmap(jax.vmap(log_likelihood)).lower(shares).compile()
    return lambda seed: {"log_likelihood": np.ravel(compiled(shares))[: len(parameters)]}


if __name__ == "__main__":
    serve(prepare)

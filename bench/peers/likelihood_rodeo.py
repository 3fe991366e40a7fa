"""rodeo's Fenrir and DALTON likelihoods, jitted and vmapped, a share of the work on each core.

With zeroth-order linearisation the covariances do not depend on the
parameters, and vmap computes them once. First-order linearisation is some 20 times slower.
"""

import jax
import jax.numpy as jnp
import numpy as np
import rodeo

import cases
from protocol import serve

jax.config.update("jax_enable_x64", True)

CASE = cases.LIKELIHOOD


def rhs(state, t, theta):
    return jnp.array(CASE.rhs(state[:, 0], theta))[:, None]


def prepare(request):
    method = rodeo.inference.dalton if request.variant == "dalton" else rodeo.inference.fenrir
    coefficients = 2 if request.variant == "first order" else 3  # the state and its derivatives
    end, h = CASE.t[-1], cases.LIKELIHOOD_STEP
    weight, initial_state = rodeo.utils.first_order_pad(rhs, 2, coefficients)
    layout = (len(CASE.t), 2, 1)
    settings = {
        "t_min": 0.0,
        "t_max": end,
        "n_steps": round(end / h),
        "interrogate": rodeo.interrogate.interrogate_schober,
        "prior_pars": rodeo.prior.ibm_init(h, coefficients, jnp.full(2, 0.1)),
        "obs_data": jnp.array(CASE.data()).reshape(layout),
        # rodeo takes the first grid point not below a time, so rounding must not land above it.
        "obs_times": jnp.array(CASE.t - 1e-9),
        "obs_weight": jnp.zeros((*layout, coefficients)).at[..., 0].set(1),
        "obs_var": jnp.full((*layout, 1), CASE.noise_sd**2),
    }

    def log_likelihood(theta):
        state = initial_state(jnp.array(CASE.x0), 0.0, theta=theta)
        return method(None, rhs, weight, state, **settings, theta=theta)

    parameters = cases.likelihood_parameters()
    shares = np.resize(parameters, (request.threads, -(-len(parameters) // request.threads), 3))
    compiled = jax.pmap(jax.vmap(log_likelihood)).lower(shares).compile()
    return lambda seed: {"log_likelihood": np.ravel(compiled(shares))[: len(parameters)]}


if __name__ == "__main__":
    serve(prepare)

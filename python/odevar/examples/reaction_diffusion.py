"""The Fisher-KPP equation u_t = D u_xx + r u (1 - u), by the method of lines."""

from types import MappingProxyType
from typing import Any

import numpy as np

from odevar.base.checks import positive_integer
from odevar.base.limits import MAX_STATES
from odevar.base.runtime.seeds import Seed
from odevar.definition import Model, Normal, Problem, Solver
from odevar.engine.simulation.solving import simulate

REACTION_DIFFUSION_TRUTH = MappingProxyType({"D": 0.5, "r": 1.0})

_STRETCH, _CELLS_PER_STRETCH = 40.0, 200
_NOISE = 0.02


def reaction_diffusion_problem(
    states: int = 200, solver: Solver | None = None, seed: Seed = 1
) -> Problem:
    """A colony spreads along a closed channel. Ten sensors read its density at ten times.

    The diffusion D and the growth rate r are unknown; `seed` sets the noise on data simulated at
    REACTION_DIFFUSION_TRUTH. Up to 200 states, the channel is 40 long. More states lengthen it,
    with a colony in every 40, so that the same time step stays stable.

    Returns:
        An `ov.Problem` with `states` grid cells, solved by `solver`, or as `fit` chooses.

    Raises:
        InputError: `states` is not a whole number from 25 to 100,000.

    >>> import odevar as ov
    >>> len(ov.examples.reaction_diffusion_problem(50).model.states)
    50
    """
    from scipy import stats

    states = positive_integer(states, "states", minimum=25, maximum=MAX_STATES)
    cells = min(states, _CELLS_PER_STRETCH)
    width = _STRETCH / cells

    def fisher_kpp(t: Any, u: Any, D: Any, r: Any) -> Any:
        padded = np.concatenate([u[:1], u, u[-1:]])  # nothing flows through the ends
        return D / width**2 * (padded[:-2] - 2 * u + padded[2:]) + r * u * (1 - u)

    angles = 2 * np.pi * (np.arange(states) + 0.5) / cells
    model = Model(fisher_kpp, x0={"u": 0.5 * np.exp(-20 * (1 + np.cos(angles)))})
    sensors = [cells // 2 + sensor * cells // 25 for sensor in range(10)]
    observe = {f"sensor{n}": Normal(f"u[{cell}]", _NOISE) for n, cell in enumerate(sensors, 1)}
    data = simulate(model, dict(REACTION_DIFFUSION_TRUTH), np.arange(1, 11), observe, seed=seed)
    priors = {"D": stats.lognorm(0.5, scale=0.3), "r": stats.lognorm(0.5, scale=0.7)}
    return Problem(model, data, observe, priors, solver)

"""Who runs what, and how often."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import cases
import scoring


@dataclass(frozen=True)
class Contender:
    name: str
    script: str
    repeats: int  # at least one for each of compare.py's rounds
    environment: str | None = None  # None is the current interpreter
    variant: str = ""
    is_rough: bool = False  # not meant to match an exact answer; counts even if it does not
    lead: float | None = None  # odevar should give this many times its effective draws a second

    @property
    def is_peer(self):
        return self.environment is not None


@dataclass(frozen=True)
class Job:
    title: str
    cases: list[str]
    score: Callable
    contenders: list[Contender]
    least_runs: Callable = lambda case: 0  # of each contender


def runs_to_count_draws(ring):
    """Effective size comes from the spread of means, and 400 of them give it to 7%."""
    return 400 // len(cases.RINGS[ring].priors)


def peer(name, script, environment, repeats, variant="", lead=None):
    return Contender(name, f"peers/{script}.py", repeats, environment, variant, lead=lead)


def ours(job, repeats):
    return Contender("odevar", f"ours/{job}.py", repeats)


JOBS = {
    "filter": Job(
        "Algorithm 2",
        list(cases.FILTERS),
        scoring.score_filter,
        contenders=[
            ours("filter", 7),
            peer("numba, inlined generator", "filter_numba", "numba", 7),
            peer("numba, stock generator", "filter_numba", "numba", 3, "stock"),
            peer("JAX", "filter_jax", "jax", 3),
            peer("particles", "filter_particles", "particles", 3),
        ],
    ),
    "search": Job(
        "The 19,479-point search",
        ["pendulum"],
        scoring.score_search,
        contenders=[
            ours("search", 3),
            peer("numba, inlined generator", "search_numba", "numba", 5),
            peer("numba, stock generator", "search_numba", "numba", 3, "stock"),
        ],
    ),
    "posterior": Job(
        "1,000 effective draws",
        list(cases.POSTERIORS),
        scoring.score_posterior,
        contenders=[
            ours("posterior", 90),
            peer("emcee", "posterior_emcee", "numba", 90, lead=20),
            peer("PINTS", "posterior_pints", "numba", 8),
            peer("NumPyro, Diffrax", "posterior_numpyro", "jax", 6, "diffrax"),
            peer("NumPyro, RK4 scan", "posterior_numpyro", "jax", 10, "rk4"),
        ],
    ),
    "likelihood": Job(
        "One likelihood with solver error",
        ["fitzhugh_nagumo"],
        scoring.score_likelihood,
        contenders=[
            ours("likelihood", 15),
            peer("rodeo, Fenrir", "likelihood_rodeo", "jax", 15, "fenrir"),
            replace(
                peer("rodeo, Fenrir, first order", "likelihood_rodeo", "jax", 15, "first order"),
                is_rough=True,
            ),
            peer("rodeo, DALTON", "likelihood_rodeo", "jax", 15, "dalton"),
            peer("probdiffeq", "likelihood_probdiffeq", "jax", 15),
        ],
    ),
    "scaling": Job(
        "1,000 effective draws, by number of unknowns",
        list(cases.RINGS),
        scoring.score_posterior,
        contenders=[
            ours("posterior", 6),
            peer("NumPyro, RK4 scan", "posterior_numpyro", "jax", 6, "rk4", lead=10),
        ],
        least_runs=runs_to_count_draws,
    ),
}

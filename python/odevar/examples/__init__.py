"""Example problems. All but reaction-diffusion are problem files, which `odevar init` writes.

Each function returns an `ov.Problem`. `NAMES` lists their names for `odevar init`, which also
takes "petab": the small PEtab problem whose YAML file is `PETAB_FILE`. The problem files and their
data are in `FOLDER`.

>>> import odevar as ov
>>> problem = ov.examples.flu_problem()
>>> problem.columns
('in_bed',)
"""

from pathlib import Path

from odevar.definition import Problem, Solver
from odevar.examples.reaction_diffusion import REACTION_DIFFUSION_TRUTH, reaction_diffusion_problem
from odevar.readers.problem_file import read_problem

__all__ = [
    "FOLDER",
    "NAMES",
    "PETAB_FILE",
    "REACTION_DIFFUSION_TRUTH",
    "dosing_problem",
    "flu_problem",
    "lynx_hare_problem",
    "pendulum_problem",
    "population_problem",
    "reaction_diffusion_problem",
]

NAMES = ("influenza", "lynx-hare", "dosing", "population", "pendulum")
FOLDER = Path(__file__).parent
PETAB_FILE = FOLDER / "petab" / "problem.yaml"


def flu_problem(solver: Solver | None = None) -> Problem:
    """An SIR model of the 1978 boarding-school influenza counts (BMJ 1978, 1:587).

    Args:
        solver: An `ov.Solver`, or None to let `fit` choose.

    Returns:
        An `ov.Problem`, ready for `ov.fit`.

    >>> import odevar as ov
    >>> list(ov.examples.flu_problem().priors)
    ['beta', 'gamma', 'phi_inv']
    """
    return _example("influenza", solver)


def lynx_hare_problem(solver: Solver | None = None) -> Problem:
    """Lotka-Volterra, with 8 unknowns, for the Hudson's Bay Company's pelts (Hewitt 1921).

    Args:
        solver: An `ov.Solver`, or None to let `fit` choose.

    Returns:
        An `ov.Problem`, ready for `ov.fit`.

    >>> import odevar as ov
    >>> len(ov.examples.lynx_hare_problem().priors)
    8
    """
    return _example("lynx-hare", solver)


def dosing_problem(solver: Solver | None = None) -> Problem:
    """Repeated oral doses in three subjects, with simulated and partly censored data.

    Args:
        solver: An `ov.Solver`, or None to let `fit` choose.

    Returns:
        An `ov.Problem`, ready for `ov.fit`.

    >>> import odevar as ov
    >>> len(ov.examples.dosing_problem().experiments)
    3
    """
    return _example("dosing", solver)


def population_problem(solver: Solver | None = None) -> Problem:
    """One oral dose in each of 16 simulated subjects, with random effects and a covariate.

    Args:
        solver: An `ov.Solver`, or None to let `fit` choose.

    Returns:
        An `ov.Problem`, ready for `ov.fit`.

    >>> import odevar as ov
    >>> ov.examples.population_problem().subjects["1"]
    ('CL[1]', 'V[1]')
    """
    return _example("population", solver)


def pendulum_problem(solver: Solver | None = None) -> Problem:
    """A pendulum, with data simulated at L = 4.

    Args:
        solver: An `ov.Solver`, or None for Euler's method with step 0.05.

    Returns:
        An `ov.Problem`, ready for `ov.fit`.

    >>> import odevar as ov
    >>> ov.examples.pendulum_problem().solver.step
    0.05
    """
    return _example("pendulum", solver)


def _example(name: str, solver: Solver | None) -> Problem:
    problem = read_problem(FOLDER / f"{name}.toml")
    return problem if solver is None else problem.replace(solver=solver)

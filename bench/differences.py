"""Careful differences of the log-likelihood, by which a gradient is judged."""

import numpy as np

import odevar as ov

TIGHT = ov.Solver("rosenbrock", rtol=1e-11, max_steps=10**7)
STEPS = np.array([2e-3, 1e-3, 5e-4])  # as shares of each value
SHRINKINGS = (1, 0.1, 0.01)  # of those, until the differences are sure
SCALE_AT_ZERO = 0.01
TOLERANCE = 1e-3
# A slope below this share of the largest is judged as if it were that large.
SMALL_SLOPE = 1e-3


def random_directions(count, unknowns):
    return np.random.default_rng(2).choice([-1.0, 1.0], (count, unknowns))


def compared(problem, point, gradient, directions, solver=TIGHT):
    """The gradient's largest relative error along these directions, and the differences' own."""
    found = []
    for shrinking in SHRINKINGS:
        with np.errstate(invalid="ignore"):
            found.append(
                compared_at(shrinking * STEPS, solver, problem, point, gradient, directions)
            )
        if found[-1]["doubt"] < TOLERANCE / 10:
            break
    return min(found, key=lambda each: np.nan_to_num(each["doubt"], nan=np.inf))


def compared_at(steps, solver, problem, point, gradient, directions):
    """Richardson's rule on two pairs of central differences gives two values, and so a doubt."""
    tight = problem.replace(solver=solver)
    values = np.array([np.ravel(value)[0] for value in point.values()])
    moves = directions * np.where(values == 0, SCALE_AT_ZERO, np.abs(values))
    sets = values + np.multiply.outer(np.outer([1, -1], steps), moves)
    params = dict(zip(point, np.moveaxis(sets, -1, 0), strict=True))
    up, down = ov.log_likelihood(tight, params, threads=1, progress=False)
    central = (up - down) / (2 * steps[:, None])
    coarse, fine = (4 * central[1:] - central[:-1]) / 3
    found = moves @ [gradient[name][0] for name in point]
    sizes = np.maximum(np.abs(fine), SMALL_SLOPE * np.abs(fine).max())
    errors, doubts = np.abs(found - fine) / sizes, np.abs(coarse - fine) / sizes
    return {"error": errors.max(), "doubt": doubts.max(), "excess": (errors - doubts).max()}


def judged(name, comparison, verdict):
    """The table's cell."""
    error, doubt = comparison["error"], comparison["doubt"]
    verdict.check(doubt <= 10 * TOLERANCE, f"{name}: the differences are unsure by {doubt:.1g}")
    complaint = f"{name}: the gradient is off by {error:.2g} of a slope"
    is_right = verdict.check(comparison["excess"] <= TOLERANCE, complaint)
    return verdict.marked(f"{error:.0e}", is_right, f"{name}'s agreement")

"""The [solver], [error] and [tune] tables."""

import dataclasses
from typing import Any

import numpy as np

from odevar.base.checks import choice, positive_integer
from odevar.definition import (
    EnsembleError,
    ErrorModel,
    KalmanError,
    MarkovError,
    NoError,
    Problem,
    Solver,
)
from odevar.engine.unknowns import check_error, default_error
from odevar.readers.problem_file.section import Section
from odevar.readers.problem_file.values import number_or_prior, numbers

_MARKOV_KEYS = ("sigma0", "structure")
_ERROR_KEYS = {
    "ensemble": ("members", "noise"),
    "kalman": ("scale", "members"),
    "markov": ("shape", "scale", "spread", "growth", *_MARKOV_KEYS),
    "none": (),
}


def read_solver(section: Section) -> Solver | None:
    section.allow([field.name for field in dataclasses.fields(Solver)])
    with section.blamed():
        return Solver(**section.values) if section.values else None


def fixed_step(section: Section, problem: Problem) -> float:
    if problem.solver is None or problem.solver.step is None:
        raise section.mistake(
            "the Markov model of the error belongs to one step size. Give one under [solver], "
            "as in step = 0.05."
        )
    return problem.solver.step


def read_error(section: Section, problem: Problem) -> ErrorModel:
    if not section.values:
        return default_error(problem)
    every_key = dict.fromkeys(key for keys in _ERROR_KEYS.values() for key in keys)
    section.allow(("kind", *every_key))
    with section.blamed():
        kind = choice(section.values.get("kind"), "kind", _ERROR_KEYS)
    section.allow(("kind", *_ERROR_KEYS[kind]))
    if kind == "markov":
        return _markov(section, problem)
    if kind == "none":
        return NoError()
    if kind == "ensemble":
        noise = number_or_prior(section, "noise") if "noise" in section else None
        with section.blamed():
            error = EnsembleError(section.values.get("members"), noise)
            check_error(problem, error)
        return error
    scale = number_or_prior(section, "scale") if "scale" in section else None
    with section.blamed():
        return KalmanError(scale, section.values.get("members"))


def _markov(section: Section, problem: Problem) -> MarkovError:
    step, by_step = fixed_step(section, problem), section.pick(("spread", "growth"))
    if bool(by_step) == ("shape" in section) or (by_step and "scale" in section):
        raise section.mistake(
            "give either shape and scale, which `odevar tune` finds, or spread and growth."
        )
    shape = None if by_step else number_or_prior(section, "shape")
    with section.blamed():
        if by_step:
            error = MarkovError.for_step(step, **by_step, **section.pick(_MARKOV_KEYS))
        else:
            error = MarkovError(shape, **section.pick(("scale", *_MARKOV_KEYS)))
        check_error(problem, error)
    return error


def read_tune(section: Section, error: ErrorModel) -> dict[str, Any]:
    """The arguments of `tune`. Those that a Markov [error] has too come from there by default."""
    section.allow(("shape", "scale", "particles", "adaptive", "resampling", *_MARKOV_KEYS))
    arguments: dict[str, Any] = {"shape": np.geomspace(1, 1024, 21)}
    if isinstance(error, MarkovError):
        arguments |= {key: getattr(error, key) for key in _MARKOV_KEYS}
    arguments |= section.values
    for key in section.pick(("shape", "scale")):
        arguments[key] = numbers(section, key)
        if arguments[key].min() <= 0:
            raise section.mistake("every value must be positive.", key)
    with section.blamed():
        MarkovError(1, **section.pick(_MARKOV_KEYS))
        if "particles" in section:
            positive_integer(arguments["particles"], "particles")
        if "resampling" in section:
            choice(arguments["resampling"], "resampling", ("systematic", "multinomial"))
    return arguments

"""What `Result.update` checks, and asks of the fit."""

import dataclasses

from odevar.definition import ErrorModel, Problem
from odevar.definition.extension import first_change
from odevar.engine.simulation.posterior import PosteriorRecord
from odevar.engine.unknowns import check_problem, default_error
from odevar.exceptions import InputError


def check_update(result: PosteriorRecord, problem: Problem) -> None:
    check_problem(problem)
    if result.method != "fit":
        raise InputError(
            "update goes on from a result of ov.fit, and this one is from ov.particle_filter. "
            "Filter the new problem, or call ov.fit(problem, start=result)."
        )
    if change := first_change(result.problem, problem):
        raise InputError(
            f"update: the new problem {change}. It must keep the model, the priors and all the "
            "earlier data, and only add rows or experiments. For any other change, call "
            "ov.fit(problem), with start=result if the unknowns are the same."
        )


def as_start(result: PosteriorRecord) -> PosteriorRecord:
    """Without the named quantities, whose names may change when experiments are added."""
    fields = {field.name: getattr(result, field.name) for field in dataclasses.fields(result)}
    fields["draws"] = {name: result.draws[name] for name in result.problem.priors}
    return PosteriorRecord(**fields)


def error_to_ask_for(result: PosteriorRecord) -> ErrorModel | None:
    """The default stays open, since a longer record may show chaos."""
    return None if result.error == default_error(result.problem) else result.error

"""Which names and experiments a figure shows, and from how many draws."""

from collections.abc import Iterable, Sequence

from odevar.base.checks import shown
from odevar.definition import Problem
from odevar.engine.simulation.dependence import observed_columns
from odevar.engine.simulation.posterior import PosteriorRecord
from odevar.engine.simulation.solving import position
from odevar.engine.simulation.timeline import chosen_experiment, spec_of
from odevar.exceptions import InputError
from odevar.results.plots import Experiments, Names
from odevar.results.plots.canvas import spread

FEWEST_DRAWS = 64
MOST_PANELS = 12
_WAYS_TO_CHOOSE = {"experiment": "with experiment=", "panel": "with names= or experiment="}


def checked_names(names: Names, known: Sequence[str], kind: str) -> list[str]:
    given = [names] if isinstance(names, str) else names
    if not isinstance(given, Iterable) or not (listed := list(given)):
        raise InputError(f"names must be a list of one or more names, not {shown(names)}.")
    options = tuple(dict.fromkeys(known))
    return list(dict.fromkeys(options[position(name, options, kind)] for name in listed))


def chosen_names(problem: Problem, names: Names, experiment: str) -> list[str]:
    quantities = problem.quantities(experiment)
    known = [*problem.columns, *quantities.names]
    if isinstance(listed := [names] if isinstance(names, str) else names, list | tuple):
        entries = ([n] if n in problem.columns else quantities.entries(n) or [n] for n in listed)
        names = [entry for each in entries for entry in each]
    return checked_names(names, known, "column, state or quantity")


def chosen_experiments(problem: Problem, experiment: Experiments) -> list[str]:
    if experiment is None:
        return list(problem.experiments)
    if isinstance(experiment, str) or not isinstance(experiment, Iterable):
        return [chosen_experiment(problem, experiment)]
    if not (listed := list(experiment)):
        raise InputError("experiment is an empty list. Name one or more, or leave it out.")
    return list(dict.fromkeys(chosen_experiment(problem, each) for each in listed))


def left_out(count: int, total: int, kind: str) -> str:
    way = _WAYS_TO_CHOOSE.get(kind, "others with names=")
    return f"{count} of {total:,} {kind}s; choose {way}" if count < total else ""


def choose_panels(
    problem: Problem, experiment: Experiments, names: Names, kind: str
) -> tuple[dict[str, list[str]], list[str]]:
    """The states or columns that get a panel in each experiment, and notes on the rest."""
    experiments = chosen_experiments(problem, experiment)
    known = problem.columns if kind == "column" else problem.model.states
    wanted = list(known) if names is None else checked_names(names, known, kind)
    kept = spread(wanted, MOST_PANELS // min(len(experiments), 3)) if names is None else wanted
    pairs = [(e, n) for e in spread(experiments, max(MOST_PANELS // len(kept), 1)) for n in kept]
    if kind == "column":
        seen = {e: observed_columns(spec_of(problem, e)) for e in experiments}
        observed = [(e, n) for n in wanted for e in experiments if seen[e][known.index(n)]]
        if 0 < len(observed) < len(wanted) * len(experiments):
            pairs = spread(observed, max(MOST_PANELS, len(kept)))
            experiments, wanted = (list({*part}) for part in zip(*observed, strict=True))
    panels: dict[str, list[str]] = {}
    for each, name in pairs:
        panels.setdefault(each, []).append(name)
    return panels, [
        left_out(len({name for _, name in pairs}), len(wanted), kind),
        left_out(len(panels), len(experiments), "experiment"),
    ]


def affordable_draws(result: PosteriorRecord, rows: int, most: int) -> int:
    """Fewer draws for large problems, so that a plot takes seconds."""
    states, columns = len(result.problem.model.states), len(result.problem.columns)
    per_draw = rows * (states * result.error.directions(states) + 2 * columns)
    return max(min(most, 5_000_000 // per_draw), FEWEST_DRAWS)

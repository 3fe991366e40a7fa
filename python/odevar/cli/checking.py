"""`odevar check`: read a problem, say what was understood, and solve it once."""

import math
import textwrap
from collections.abc import Collection, Iterator, Mapping
from pathlib import Path

import numpy as np

import odevar as ov
from odevar.cli import terminal
from odevar.definition.held_inputs import held_inputs
from odevar.definition.random_inputs import RandomInput
from odevar.engine.engine import Engine
from odevar.engine.failures import describe_failure, forgotten_start
from odevar.readers.problem_file import read_problem_file
from odevar.results.report.table import Table, number

_MOST_NAMES = 24
_WIDTH = 100


def run_check(path: Path, data: Path | None) -> None:
    read = read_problem_file(path, data)
    problem = read.problem
    values = {
        name: problem.nominal.get(name, float(prior.distribution.median()))
        for name, prior in problem.priors.items()
    }
    parts = ["\n".join(_model(problem)), _experiments(problem), _columns(problem)]
    terminal.say("\n\n".join(map(str, [*parts, _unknowns(problem, values)])) + "\n")
    for note in held_inputs(problem):
        terminal.say(note)
    for doubt in [*forgotten_start(problem), *_outside_priors(problem, values)]:
        terminal.complain(f"Warning: {doubt}")
    terminal.say(f"Solved at {_which(problem)}: log-likelihood {_solved(problem, values):.4f}")


def _model(problem: ov.Problem) -> Iterator[str]:
    yield _listed("state", problem.model.states)
    if reactions := problem.model.reactions:
        yield _listed("random reaction" if problem.model.jumps else "reaction", reactions)
    inputs = problem.model.inputs.items()
    if random := [f"{name} = {each!r}" for name, each in inputs if isinstance(each, RandomInput)]:
        yield _listed("random input", random)
    if events := len(problem.model.events):
        yield _counted(events, "event")
    yield _listed(
        "fixed parameter", [f"{name} = {value:g}" for name, value in problem.fixed.items()]
    )
    if problem.solver is not None:
        yield str(problem.solver)


def _experiments(problem: ov.Problem) -> Table:
    cells = []
    for (name, experiment), spec in zip(
        problem.experiments.items(), problem.spec.experiments, strict=True
    ):
        start = "a steady state" if spec.equilibration else "x0"
        times = f"{spec.times[0]:g} to {spec.times[-1]:g}"
        count = np.count_nonzero(~np.isnan(spec.values))
        cells.append(
            [name or "(the only one)", start, str(len(experiment.events)), times, str(count)]
        )
    return Table(["experiment", "starts from", "own events", "times", "values"], cells, [], [])


def _columns(problem: ov.Problem) -> Table:
    specs, observe = problem.spec.experiments, problem.observe
    values = np.concatenate([spec.values for spec in specs])
    censored = np.concatenate([spec.censoring for spec in specs]) != 0
    families = observe.values() if isinstance(observe, Mapping) else [observe] * values.shape[1]
    cells = [
        [name, type(family).__name__, *(str(np.count_nonzero(each)) for each in (given, cut))]
        for name, family, given, cut in zip(
            problem.columns, families, ~np.isnan(values.T), censored.T, strict=True
        )
    ]
    return Table(["observed", "family", "values", "censored"], cells, [], [])


def _unknowns(problem: ov.Problem, values: Mapping[str, float]) -> Table:
    cells = [[name, prior.label, number(values[name])] for name, prior in problem.priors.items()]
    notes = [] if cells else ["There is no unknown."]
    return Table(["unknown", "prior", "value tried"], cells, notes, [])


def _outside_priors(problem: ov.Problem, values: Mapping[str, float]) -> Iterator[str]:
    for name, value in values.items():
        low, high = problem.priors[name].spec.low, problem.priors[name].spec.high
        if not (low <= value <= high or math.isclose(value, low) or math.isclose(value, high)):
            yield (
                f"the nominal value of {name!r}, {value:g}, is outside its prior, which runs from "
                f"{low:g} to {high:g}. No fit can reach it."
            )


def _which(problem: ov.Problem) -> str:
    if not problem.priors:
        return "the fixed values"
    if not problem.nominal:
        return "the priors' medians"
    is_whole = problem.priors.keys() <= problem.nominal.keys()
    return "the nominal values" + ("" if is_whole else ", or else the priors' medians")


def _solved(problem: ov.Problem, values: Mapping[str, float]) -> float:
    found = float(ov.log_likelihood(problem, values, threads=1)[0])
    if found > -math.inf:
        return found
    solver = problem.solver
    if problem.spec.is_random:
        solver = solver or ov.Solver()
    elif solver is None or solver.method is None or not (solver.step or solver.rtol):
        solver = ov.Solver("rosenbrock", rtol=1e-8)
    sets = np.array(list(values.values())).reshape(-1, 1)
    failure = Engine(problem.spec, 1).explain(sets, solver).failures[0]
    cause = f" {describe_failure(problem, failure)}" if failure[0] else "."
    raise ov.InferenceError(
        f"The problem was read, but the solve at {_which(problem)} failed{cause}"
    )


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def _listed(noun: str, names: Collection[str]) -> str:
    shown = [*list(names)[:_MOST_NAMES], *["..."] * (len(names) > _MOST_NAMES)]
    # A line breaks only between names.
    text = ", ".join(name.replace(" ", "\N{NO-BREAK SPACE}") for name in shown)
    whole = _counted(len(names), noun) + (f": {text}" if names else "")
    return textwrap.fill(whole, _WIDTH, subsequent_indent="  ").replace("\N{NO-BREAK SPACE}", " ")

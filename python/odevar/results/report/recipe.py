"""The chapter that says what was run."""

from collections.abc import Iterator, Mapping

from odevar.base.checks import is_number
from odevar.definition import ErrorModel, Experiment, Model, Problem
from odevar.definition.population import is_population
from odevar.definition.priors import as_prior
from odevar.engine.simulation.design import effects_of
from odevar.engine.simulation.posterior import PosteriorRecord
from odevar.results.report.parts import Chapter, Listing, Table
from odevar.results.storage.origin import origin_of

_MOST_LINES = 40


def recipe(
    result: PosteriorRecord, source: str, command: str, search: Mapping[str, object] | None = None
) -> Chapter:
    """`search` holds the settings of a best fit, which does not keep its build."""
    origin, problem = origin_of(result), result.problem
    build = [("odevar version", origin.version), ("instruction set", origin.instruction_set)]
    if search:
        build = [("report made by", f"odevar {origin.version}")]
    settings = search or result.settings
    facts = [
        *((name, str(value)) for name, value in settings.items() if value is not None),
        ("solver used", str(result.solver)),
        ("error model", _error_model(result.error)),
        *build,
        ("data", ", ".join(_sources(problem))),
        ("problem's fingerprint", problem.fingerprint()[:16]),
    ]
    return Chapter(
        "repeat",
        "Repeating the run",
        [
            "The same problem, seed, version and instruction set give the same answer on any "
            "number of threads. The saved result holds the whole problem, data included.",
            *([Listing(command)] if command else []),
            Table((), facts),
            Listing(source.strip() or "\n".join(_described(problem))),
        ],
    )


def _sources(problem: Problem) -> list[str]:
    names = (each.data.source or "given as arrays" for each in problem.experiments.values())
    return _first(list(dict.fromkeys(names)))


def _error_model(error: ErrorModel) -> str:
    given = (f"{key}={_value(value)}" for key, value in vars(error).items() if value is not None)
    return f"{type(error).__name__}({', '.join(given)})"


def _value(value: object) -> str:
    is_plain = is_number(value) or isinstance(value, str | tuple)
    return repr(value) if is_plain else as_prior(value, "The prior").label


def _described(problem: Problem) -> Iterator[str]:
    model = problem.model
    if model.equations is None:
        yield f"Equations: a traced Python function of {len(model.states):,} states"
    else:
        rates = {s: rate for s, rate in model.equations.items() if rate != 0 or not model.reactions}
        yield from _first([f"{state}' = {rate}" for state, rate in rates.items()])
    how = "at random, at the rate" if model.jumps else "at the rate"
    yield from _first([f"{key}  {how} {each.rate}" for key, each in model.reactions.items()])
    yield from _conditions(model)
    # A population's doses and covariates are its data, and one subject shows what they are like.
    shown = list(problem.experiments)[: 1 if is_population(problem) else None]
    by_experiment = [(name, problem.experiments[name]) for name in shown]
    changes = [f"{n or 'experiment'}: {line}" for n, e in by_experiment for line in _conditions(e)]
    yield from _first(changes, 5 * _MOST_LINES)
    if hidden := problem.experiments.keys() - shown:
        yield f"... and the conditions of {len(hidden):,} more subjects"
    if isinstance(problem.observe, Mapping):
        for column, family in problem.observe.items():
            given = (f"{key}={value!r}" for key, value in vars(family).items() if value is not None)
            yield f"{column} ~ {type(family).__name__}({', '.join(given)})"
    else:
        yield repr(problem.observe)
    theirs = {f"{name}[{each}]" for each in hidden for name in problem.experiments[each].params}
    yield from (f"{n} = {value!r}" for n, value in problem.fixed.items() if n not in theirs)
    effects = effects_of(problem) if is_population(problem) else {}
    own = {name: f"each subject's {effect}" for name, effect in effects.items()}
    yield from dict.fromkeys(f"{own.get(n, n)} ~ {p.label}" for n, p in problem.priors.items())
    yield f"solver = {problem.solver}"


def _conditions(owner: Model | Experiment) -> Iterator[str]:
    yield from _first([f"{name} = {value}" for name, value in owner.define.items()])
    if owner.t0 is not None:
        yield f"t0 = {owner.t0:g}" if isinstance(owner.t0, float) else f"t0 = {owner.t0}"
    if isinstance(owner, Experiment) and owner.equilibrate is not None:
        yield f"equilibrate = {owner.equilibrate}"
        if owner.equilibrate_from is not None:
            yield f"equilibrate_from = {owner.equilibrate_from:g}"
    yield from _first([f"{state}(t0) = {value}" for state, value in owner.x0.items()])
    yield from _first([repr(event) for event in owner.events])
    yield from (f"{name} = {table!r}" for name, table in owner.inputs.items())


def _first(lines: list[str], most: int = _MOST_LINES) -> list[str]:
    left = len(lines) - most
    return [*lines[:most], f"... and {left:,} more"] if left > 0 else lines

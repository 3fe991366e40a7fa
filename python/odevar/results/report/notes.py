"""What a reader of the posterior table should know about the run, in plain sentences."""

from collections.abc import Iterator

import numpy as np

from odevar.base.escaping import printable
from odevar.definition import Problem
from odevar.definition.held_inputs import held_inputs
from odevar.definition.population import leading
from odevar.definition.priors import Prior
from odevar.engine.simulation.naming import solver_text
from odevar.engine.simulation.posterior import PosteriorRecord
from odevar.results.report.modes import ModeTable
from odevar.results.report.table import number, share

_NOTABLE_SHIFT = 0.25  # in posterior sds
_NOTABLE_CHANGE = 0.1  # from a prior's distribution function, beyond what chance gives


def notes_on(result: PosteriorRecord, modes: ModeTable | None) -> list[str]:
    notes = [] if result.draws else ["Every parameter is fixed."]
    notes += [f"Log evidence {evidence_text(result)}.", _draws(result), *_failures(result)]
    notes += [*_far_draws(result, modes), *_pressed_draws(result), *_times(result.problem)]
    notes += reading_notes(result.problem)
    return [
        *notes,
        _solver(result),
        *_chaos(result),
        *_error_unknowns(result),
        *_solver_effect(result),
    ]


def warnings_of(result: PosteriorRecord) -> list[str]:
    return [printable(warning) for warning in result.diagnostics.get("warnings", ())]


def evidence_text(result: PosteriorRecord) -> str:
    error = result.log_evidence_error
    return f"{result.log_evidence:.2f}" + ("" if error is None else f" +- {max(error, 0.01):.2f}")


def _draws(result: PosteriorRecord) -> str:
    diagnostics, count = result.diagnostics, result.settings["particles"]
    text = f"{count:,} draws"
    if "effective_draws" in diagnostics:
        rounded = float(f"{diagnostics['effective_draws']:.2g}")
        text += f", of which about {min(rounded, count):,.0f} are effective"
    elif result.draws and "distinct_draws" in diagnostics:
        text += f", with {diagnostics['distinct_draws']:,} distinct parameter values"
    text += f". Seed {result.seed}."
    if diagnostics.get("is_from_an_earlier_release"):
        text += (
            " The checkpoint of an earlier release gave the start, so its own draws would differ."
        )
    return text


def _far_draws(result: PosteriorRecord, modes: ModeTable | None) -> Iterator[str]:
    for name in leading(result.problem, result.draws):
        draws = result.draws[name]
        if lacking := np.count_nonzero(~np.isfinite(draws)):
            yield (
                f"{name!r} is infinite or NaN in {lacking:,} of {len(draws):,} draws, which the "
                "table leaves out."
            )
            continue
        low, high = np.quantile(draws, [0.025, 0.975])
        is_explained = modes is not None and name in modes.names
        # For a normal, the interval is 3.9 sds wide.
        if 2 * draws.std() > high - low > 0 and not is_explained:
            yield (
                f"A few draws of {name!r} lie far from the rest, in a minor mode or a long tail. "
                "Its quantiles describe it better than its mean and sd."
            )


def _pressed_draws(result: PosteriorRecord) -> Iterator[str]:
    """A bound of zero is usually nature's, and any other the modeller's."""
    for name in leading(result.problem, result.problem.priors):
        prior = result.problem.priors[name]
        for bound in {prior.spec.low, prior.spec.high} - {0, np.inf, -np.inf}:
            near, middle = np.quantile(np.abs(result.draws[name] - bound), [0.05, 0.5])
            # Piled up at a bound, the ratio is 0.07 to 0.1, and half an sd inside it, 0.12.
            if near < 0.12 * middle and _prior_share(prior, bound, middle) < 0.1:
                yield (
                    f"The draws of {name!r} press against its prior's bound, {bound:g}. Unless "
                    "values beyond it are impossible, widen the prior."
                )


def _prior_share(prior: Prior, centre: float, radius: float) -> float:
    return float(np.ptp(prior.distribution.cdf([centre - radius, centre + radius])))


def reading_notes(problem: Problem) -> list[str]:
    """What was assumed of the data and the inputs."""
    tables = [each.data for each in problem.experiments.values()]
    notes = (f"{data.source or 'The data'}: {note}" for data in tables for note in data.notes)
    return [*map(printable, dict.fromkeys([*notes, *held_inputs(problem)]))]


def _times(problem: Problem) -> Iterator[str]:
    """How a file's times were read, since a wrong column, unit or origin can still fit well."""
    tables = {name: each.data for name, each in problem.experiments.items()}
    first = min(tables.values(), key=lambda data: data.t.min())
    if first.source is None:
        return
    origins = {data.origin for data in tables.values()}
    end = max(data.t.max() for data in tables.values())
    text = f"The times are {first.time_name!r}, from {first.t.min():.10g} to {end:.10g}"
    if first.origin:
        text += f", with 0 at {first.origin if len(origins) == 1 else 'a date for each experiment'}"
    starts = [problem.model.t0 if e.t0 is None else e.t0 for e in problem.experiments.values()]
    if len(set(map(str, starts))) > 1:
        yield f"{text}. Each experiment starts at its own t0."
        return
    t0 = starts[0]
    text += f". The model starts at {f'{t0:.10g}' if isinstance(t0, float) else t0}."
    name, late = max(tables.items(), key=lambda item: item[1].t.min())
    if late.t.min() - first.t.min() > np.ptp(late.t) / 2:
        text += f" So does experiment {name!r}, which is first observed at {late.t.min():.10g}."
    yield text


def _failures(result: PosteriorRecord) -> Iterator[str]:
    if failed := result.diagnostics.get("failed_share"):
        yield (
            f"Of the draws from the prior, {share(failed)} failed to solve or could not produce "
            "the data, and got weight zero."
        )
    if lost := result.diagnostics.get("failed_particles"):
        yield f"Particles that failed to solve or to produce the data got weight zero: {lost:,}."


def _solver(result: PosteriorRecord) -> str:
    given = result.problem.solver
    chosen = "" if given and (given.step or given.rtol) else ", chosen automatically"
    text = f"Solver: {solver_text(result.solver)}{chosen}"
    if result.problem.spec.is_random and not result.error.counts_error:
        count = result.diagnostics.get("inner_particles")
        return f"{text}." + (
            f" Each likelihood was estimated by {count:,} particles." if count else ""
        )
    if result.error.counts_error:
        return f"{text}. Its error is counted by {result.error.label}."
    return f"{text}. Its error is not counted ({result.error.label})."


def _chaos(result: PosteriorRecord) -> Iterator[str]:
    if result.error.follows_chaos and (time := result.diagnostics.get("chaos_time")):
        yield (
            f"The dynamics are chaotic: they amplify an error 1,000-fold within {time:.3g} units "
            f"of time. No one solution can follow the data, so the fit used {result.error.label}."
        )


def _error_unknowns(result: PosteriorRecord) -> Iterator[str]:
    """Left out where the data leave the prior as it was, as they do if the solver is accurate."""
    priors = result.error.hyperpriors()
    for name, draws in result.error_draws.items():
        levels = priors[name].distribution.cdf(np.sort(draws))
        change = np.abs(levels - (np.arange(len(draws)) + 0.5) / len(draws)).max()
        effective = max(result.diagnostics.get("effective_draws", len(draws)), 1)
        if change < _NOTABLE_CHANGE + effective**-0.5:
            continue
        low, median, high = map(number, np.quantile(draws, [0.025, 0.5, 0.975]))
        yield f"The error model's {name} is {median} (95% interval {low} to {high})."


def _solver_effect(result: PosteriorRecord) -> Iterator[str]:
    diagnostics, solver = result.diagnostics, result.solver
    if not (shares := diagnostics.get("solver_share")):
        return
    if diagnostics.get("inner_particles"):
        if diagnostics["sufficient_step"] == solver.step:
            yield "Halving the step shows no effect on the posterior that matters."
        return
    kind = "rtol" if solver.step is None else "step"
    sufficient = diagnostics.get(f"sufficient_{kind}")
    if sufficient is None or sufficient >= getattr(solver, kind):
        yield f"At this {kind} the solver's error does not matter to the posterior."
        return
    name = max(shares, key=shares.get)
    effect = f"The solver accounts for {shares[name]:.0%} of the width of the interval of {name!r}"
    effect += ", and no more of any other." if len(shares) > 1 else "."
    shifts = diagnostics["solver_shift"]
    moved = max(shifts, key=lambda name: abs(shifts[name]))
    if abs(shifts[moved]) > _NOTABLE_SHIFT:
        effect += f" It moves the mean of {moved!r} by {abs(shifts[moved]):.3g} sd."
    article = "An" if kind == "rtol" else "A"
    yield f"{effect} {article} {kind} of {sufficient:g} would remove its effect."

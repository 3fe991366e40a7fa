"""Fills in the template."""

from collections.abc import Sequence
from pathlib import Path

from odevar.base.runtime.files import PathLike, atomic_write
from odevar.engine.simulation.posterior import PosteriorRecord
from odevar.results.report import chapters, parts
from odevar.results.report.notes import warnings_of
from odevar.results.report.recipe import recipe


def write_report(result: PosteriorRecord, path: PathLike) -> None:
    """Writes a verdict, the posterior, figures, diagnostics, and how to repeat the run."""
    with atomic_write(path) as temporary:
        temporary.write_bytes(render(result))


def render(
    result: PosteriorRecord,
    title: str = "",
    *,
    source: str = "",
    command: str = "",
    opening: Sequence[parts.Chapter] = (),
) -> bytes:
    """`source` is the problem file's text, and `command` repeats the run."""
    findings = [*opening, *chapters.findings(result), recipe(result, source, command)]
    return page_of(result, title, chapters.verdict(result), warnings_of(result), findings)


def page_of(
    result: PosteriorRecord,
    title: str,
    verdict: tuple[str, str],
    warnings: Sequence[str],
    findings: Sequence[parts.Chapter],
) -> bytes:
    import jinja2

    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.tests["a"] = lambda part, kind: type(part).__name__ == kind
    template = Path(__file__).with_name("report.html.jinja").read_text(encoding="utf-8")
    page = environment.from_string(template).render(
        title=title or f"Fit of {', '.join(result.problem.columns)}"[:80],
        overview=chapters.overview(result),
        verdict=verdict,
        warnings=warnings,
        chapters=findings,
    )
    return page.encode(errors="backslashreplace")

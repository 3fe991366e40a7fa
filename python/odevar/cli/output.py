"""The folder that a command writes to."""

import contextlib
import io
import os
import tempfile
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING

from odevar.base.escaping import spreadsheet_safe, terminal_safe
from odevar.base.runtime.files import atomic_write, check_writable, remove_leftovers
from odevar.cli import signals, terminal
from odevar.definition import Problem
from odevar.engine.simulation.measurement_table import as_tsv
from odevar.engine.simulation.residuals import has_effects
from odevar.exceptions import InputError
from odevar.results.optimum import Optimum
from odevar.results.result import Result

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def prepare(folder: Path, names: Iterable[str]) -> None:
    for name in names:
        check_writable(folder / name)
        remove_leftovers(folder / name)


def write_together(folder: Path, contents: Mapping[str, bytes]) -> None:
    """If the folder has failed since the run began, the error says where else the files went."""
    try:
        _write_all(folder, contents)
    except InputError as error:
        if spare := _write_elsewhere(contents):
            error.add_note(f"Nothing is lost: this run's files are in {spare}.")
        raise


def _write_elsewhere(contents: Mapping[str, bytes]) -> Path | None:
    """The working directory comes first, as a cluster's temporary one ends with the job."""
    for parent in (os.curdir, None):
        with contextlib.suppress(OSError):
            spare = Path(tempfile.mkdtemp(prefix="odevar-rescued-", dir=parent))
            try:
                _write_all(spare, contents)
            except InputError:
                spare.rmdir()
            else:
                return spare.resolve()
    return None


def _write_all(folder: Path, contents: Mapping[str, bytes]) -> None:
    """No file is replaced until all of them are on the disk."""
    with contextlib.ExitStack() as staged:
        for name, content in contents.items():
            with staged.enter_context(atomic_write(folder / name)).open("wb") as file:
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
        with signals.postponed():
            staged.close()


def announce(folder: Path, names: Iterable[str]) -> None:
    terminal.say(f"\nWrote to {folder}: {', '.join(names)}")


def summary_csv(result: Result | Optimum) -> bytes:
    frame = result.summary().to_frame()
    frame["parameter"] = [spreadsheet_safe(terminal_safe(name)) for name in frame["parameter"]]
    return frame.to_csv(index=False, lineterminator="\n").encode()


def petab_files(problem: Problem) -> list[str]:
    """What is written besides, for a PEtab problem."""
    return ["simulations.tsv"] if "petab" in problem.annotations else []


def petab_tables(result: Result | Optimum) -> list[bytes]:
    return [as_tsv(result.simulation_table()) for _ in petab_files(result.problem)]


def population_files(problem: Problem) -> list[str]:
    """What is written besides, where there are random effects."""
    return ["residuals.csv"] if has_effects(problem) else []


def population_tables(result: Result | Optimum, threads: int | None) -> list[bytes]:
    if not population_files(result.problem):
        return []

    def safe(cell: object) -> object:
        return spreadsheet_safe(terminal_safe(cell)) if isinstance(cell, str) else cell

    frame = result.residuals(threads=threads).rename(columns=safe)
    for name in frame.select_dtypes(exclude="number"):
        frame[name] = frame[name].map(safe)
    return [frame.to_csv(index=False, lineterminator="\n").encode()]


def png(figure: "Figure") -> bytes:
    content = io.BytesIO()
    figure.savefig(content, format="png", dpi=130)
    return content.getvalue()

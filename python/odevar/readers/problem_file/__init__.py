"""Problems written as TOML. Nothing in such a file is ever run as code."""

from typing import TYPE_CHECKING

from odevar.base.runtime.files import PathLike
from odevar.definition import Problem

if TYPE_CHECKING:
    from odevar.readers.problem_file.reader import ProblemFile

__all__ = ["read_problem", "read_problem_file"]


def read_problem(path: PathLike, data: PathLike | None = None) -> Problem:
    """The problem in a TOML file. `data` replaces the file that its [data] table names.

    A Problem holds no error model: `odevar.problem_file.read_problem_file` gives [error] too.
    A mistake raises `InputError`, which names the file and the table.

    >>> import odevar as ov
    >>> list(ov.read_problem(ov.examples.FOLDER / "influenza.toml").priors)
    ['beta', 'gamma', 'phi_inv']
    """
    return read_problem_file(path, data).problem


def read_problem_file(path: PathLike, data: PathLike | None = None) -> "ProblemFile":
    """The problem in a TOML file, with its [error] and [tune] tables.

    It takes and raises what `read_problem` does. What comes back has `problem`, the `error` model
    to fit with, `tune` as keyword arguments for `ov.tune`, and the file's `text`.

    >>> import odevar as ov
    >>> from odevar.problem_file import read_problem_file
    >>> read_problem_file(ov.examples.FOLDER / "influenza.toml").error
    KalmanError(scale=None, members=None)
    """
    from odevar.readers.problem_file.reader import read  # here, to keep `import odevar` quick

    return read(path, data)

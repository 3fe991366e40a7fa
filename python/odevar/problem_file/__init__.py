"""Problems written as TOML. Nothing in such a file is ever run as code."""

from typing import TYPE_CHECKING

from odevar.definition import Problem
from odevar.runtime.files import PathLike

if TYPE_CHECKING:
    from odevar.problem_file.reader import ProblemFile

__all__ = ["read_problem", "read_problem_file"]


def read_problem(path: PathLike, data: PathLike | None = None) -> Problem:
    """The problem in a TOML file. `data` replaces the file that its [data] table names.

    A Problem holds no error model: `odevar.problem_file.read_problem_file` gives [error] too.
    """
    return read_problem_file(path, data).problem


def read_problem_file(path: PathLike, data: PathLike | None = None) -> "ProblemFile":
    """The problem in a TOML file, with its [error] and [tune] tables."""
    from odevar.problem_file.reader import read  # here, to keep `import odevar` quick

    return read(path, data)

"""The public home of `read_problem_file`."""

from odevar.readers.problem_file import read_problem, read_problem_file

__all__ = ["read_problem", "read_problem_file"]
__path__: list[str] = []  # Old pickles name modules inside it: see `former_modules`.

"""Problems written as TOML. Nothing in such a file is ever run as code."""

from odevar.problem_file.reader import ProblemFile, read_problem, read_problem_file

__all__ = ["ProblemFile", "read_problem", "read_problem_file"]

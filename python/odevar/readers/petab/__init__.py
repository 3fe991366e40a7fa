"""Problems written in PEtab 1 or 2. Nothing in them is run as code, and nothing is fetched."""

import os
from pathlib import Path

from odevar.base.checks import shown
from odevar.base.runtime.files import PathLike
from odevar.definition import Problem
from odevar.definition.symbolic.graph import collector_paused
from odevar.exceptions import InputError

__all__ = ["is_petab", "read_petab"]

_SUFFIXES = (".yaml", ".yml")


def read_petab(path: PathLike) -> Problem:
    """The problem in a PEtab 1 or 2 YAML file, under the files' own ids.

    It has an experiment for each measured condition, and a column for each measured observable.
    Each estimated parameter's prior is cut to its bounds; with none given, it is uniform on the
    parameter's scale. `problem.nominal` holds the unknowns' nominal values. Every value is on the
    linear scale.

    Args:
        path: The YAML file that lists the SBML model and the tables.

    Returns:
        An `ov.Problem`. `ov.log_likelihood(problem, problem.nominal)` is PEtab's `llh`.

    Raises:
        InputError: A file is missing or has a mistake, the problem needs a feature that odevar
            lacks, or the `petab` extra is not installed. The message names the file and the line.

    >>> import odevar as ov
    >>> problem = ov.read_petab(ov.examples.PETAB_FILE)
    >>> list(problem.experiments), problem.columns
    (['low', 'medium', 'high'], ('phospho', 'target'))
    >>> problem.nominal["k_off"]
    0.3
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"Expected the path of a PEtab YAML file, not {shown(path)}.")
    file = Path(os.path.expanduser(path))
    if os.path.isdir(file):
        found = sorted(each.name for each in file.glob("*") if is_petab(each))
        hint = f", such as {file / found[0]}" if found else ""
        raise InputError(f"{file} is a folder. Give the problem's YAML file{hint}.")
    try:
        from odevar.readers.petab.reader import read  # here, since it needs the extra
    except ModuleNotFoundError as error:
        if error.name not in ("yaml", "libsbml"):
            raise
        raise InputError(
            "Reading PEtab needs odevar's petab extra. Install it: pip install 'odevar[petab]'"
        ) from None
    with collector_paused():
        return read(file)


def is_petab(path: Path) -> bool:
    return path.suffix.lower() in _SUFFIXES

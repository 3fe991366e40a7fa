"""SBML models, levels 2 and 3."""

import os
from collections.abc import Iterable
from typing import Any

import numpy as np

from odevar.base.checks import shown
from odevar.definition import Model
from odevar.definition.symbolic.graph import collector_paused
from odevar.exceptions import InputError
from odevar.readers.sbml.reading import read_network
from odevar.readers.sbml.translation import Translation

__all__ = ["Translation", "read_network", "read_sbml"]


def read_sbml(
    path: str | os.PathLike[str], *, changing: Iterable[str] = (), jumps: bool = False
) -> Model:
    """The `Model` in an SBML file of level 2 or 3. Its parameters default to the file's values.

    `solve(model, {}, t)[id]` is what that id means in the file's own mathematics: for a species,
    its concentration, or its amount if it has only substance units; for a reaction, its rate.
    The local parameter k of the reaction R is "R.k", and x of the submodel A is "A__x". The ids
    in `changing` become states, so that your own events can change them.

    With `jumps=True` the reactions happen one at a time, at random, and each kinetic law is a
    propensity. Their species are then counted: a concentration S is held as the state "S.amount".

    A faulty file raises `InputError`. So do algebraic rules, the delay function, fast reactions,
    constraints, events in random order, and packages other than comp, each by name. It needs
    python-libsbml: `pip install 'odevar[petab]'`.

    >>> import pathlib
    >>> import odevar as ov
    >>> _ = pathlib.Path("growth.xml").write_text('''
    ... <sbml xmlns="http://www.sbml.org/sbml/level2/version4" level="2" version="4"><model>
    ...   <listOfParameters>
    ...     <parameter id="x" value="1" constant="false"/> <parameter id="k" value="2"/>
    ...   </listOfParameters>
    ...   <listOfRules><rateRule variable="x">
    ...     <math xmlns="http://www.w3.org/1998/Math/MathML"><ci>k</ci></math>
    ...   </rateRule></listOfRules>
    ... </model></sbml>''')
    >>> model = ov.read_sbml("growth.xml")
    >>> ov.solve(model, {}, [0, 1])["x"], ov.solve(model, {"k": 5}, [0, 1])["x"]
    (array([1., 3.]), array([1., 6.]))
    """
    is_list = isinstance(changing, Iterable) and not isinstance(changing, str)
    names: list[Any] = list(changing) if is_list else [changing]
    if not all(isinstance(name, str) for name in names):
        raise InputError(
            f'changing must be a list of ids, such as ["dose"], not {shown(changing)}.'
        )
    if not isinstance(jumps, bool | np.bool_):
        raise InputError(f"jumps must be True or False, not {shown(jumps)}.")
    with collector_paused():
        return Translation(read_network(path), names, jumps=bool(jumps)).model()

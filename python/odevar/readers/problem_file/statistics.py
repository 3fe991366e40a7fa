"""The [observe] and [params] tables."""

import dataclasses
from typing import Any

from odevar.base.checks import choice, shown
from odevar.definition.families import FAMILY_BY_NAME, Family, LinearGaussian, Observe
from odevar.definition.vectors import JOINT_ARGUMENTS
from odevar.readers.problem_file.section import Section
from odevar.readers.problem_file.values import joint_prior, parameter

_EXAMPLE = '{ family = "normal", mean = "x", sd = 0.1 }'


def read_observe(section: Section) -> tuple[Observe, list[str] | None]:
    """The observation model, and the columns that a linear Gaussian one names."""
    if section.values.get("family") == "linear_gaussian":
        return _linear_gaussian(section)
    if not section.values:
        raise section.mistake(f"no column is observed. Add a line such as y = {_EXAMPLE}.")
    for column, value in section.values.items():
        if not isinstance(value, dict):
            raise section.mistake(
                f"each key here is a column of the data, as in y = {_EXAMPLE}, unless the table "
                'has family = "linear_gaussian".',
                column,
            )
    return {column: _family(section.child(column)) for column in section.values}, None


def _family(section: Section) -> Family:
    if "family" not in section:
        raise section.mistake(f"the key 'family' is missing. Write a table such as {_EXAMPLE}.")
    with section.blamed():
        family = FAMILY_BY_NAME[choice(section.values["family"], "family", FAMILY_BY_NAME)]
    fields = sorted(dataclasses.fields(family), key=lambda field: field.kw_only is True)
    keys = [field.name for field in fields]
    section.allow(["family", *keys], [field.name for field in fields if not field.kw_only])
    arguments = section.pick(keys)
    if isinstance(arguments.get("like"), dict):
        arguments["like"] = _family(section.child("like"))
    with section.blamed():
        return family(**arguments)


def _linear_gaussian(section: Section) -> tuple[LinearGaussian, list[str] | None]:
    section.allow(("family", "H", "cov", "columns"), required=("H", "cov"))
    columns = section.values.get("columns")
    is_list = isinstance(columns, list) and all(isinstance(name, str) for name in columns)
    if columns is not None and not is_list:
        raise section.mistake(f"expected a list of names, not {shown(columns)}.", "columns")
    with section.blamed():
        return LinearGaussian(**section.pick(("H", "cov"))), columns


def read_params(section: Section) -> tuple[dict[str, Any], list[str]]:
    """The values and priors, and the names of which each experiment has its own copy."""
    params, own = {}, []
    for name, value in section.values.items():
        if not isinstance(value, dict):
            params[name] = parameter(section, name)
            continue
        entry = section.child(name)
        if entry.values.get("prior") in tuple(JOINT_ARGUMENTS):
            params[name] = joint_prior(entry, ["own"])
        else:
            entry.allow(("prior", "own"), required=("prior",))
            params[name] = parameter(entry, "prior")
        if entry.flag("own"):
            own.append(name)
    return params, own

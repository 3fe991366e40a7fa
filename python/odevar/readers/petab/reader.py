"""Joins the files of a PEtab problem into a Problem."""

from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

from odevar.base.checks import shown
from odevar.definition import Problem
from odevar.exceptions import InputError
from odevar.readers.petab.courses import Course, courses_of_format_1, courses_of_format_2
from odevar.readers.petab.dynamics import Dynamics
from odevar.readers.petab.expressions import ids_in
from odevar.readers.petab.headings import Headings
from odevar.readers.petab.manifest import Manifest, read_manifest
from odevar.readers.petab.measurements import spread
from odevar.readers.petab.observables import read_observation
from odevar.readers.petab.parameters import read_parameters, stated_priors
from odevar.readers.petab.scope import Scope
from odevar.readers.petab.tables import Row, by_id, read_rows
from odevar.readers.sbml import read_network


def read(path: Path) -> Problem:
    manifest = read_manifest(path)
    version = manifest.version
    tables = {
        kind: read_rows(files, Headings.of(kind, version))
        for kind, files in manifest.tables.items()
    }
    measurements = _measurements(manifest, tables["measurement"])
    parameters = read_parameters(tables["parameter"], version)
    scope = Scope(read_network(manifest.model), tables["mapping"], parameters, version)
    courses, names = _courses(tables, scope)
    scope.add_targets(change.target for course in courses.values() for change in course.changes)
    observation = read_observation(by_id(tables["observable"], "observableId"), measurements, scope)
    dynamics = Dynamics(scope, parameters, courses.values())
    data, table = spread(measurements, names, courses, observation, scope.outputs)
    experiments = {name: dynamics.experiment(courses[name], data[name]) for name in courses}
    _refuse_idle_targets(courses.values(), scope, tables["observable"])
    unknowns = {name: each.nominal for name, each in parameters.items() if each.is_unknown}
    try:
        return Problem(
            dynamics.model(observation.define),
            experiments,
            observation.families,
            {name: parameter.value for name, parameter in parameters.items()},
            nominal={name: value for name, value in unknowns.items() if value is not None},
            annotations={"petab": table | stated_priors(parameters, version)},
        )
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _measurements(manifest: Manifest, rows: list[Row]) -> list[Row]:
    if not rows:
        raise InputError(f"{manifest.tables['measurement'][0]}: the table has no measurement.")
    for row in rows if manifest.version == 2 else ():
        if row.optional("modelId") not in ("", manifest.model_id):
            cause = f"the model is {manifest.model_id!r}, not {shown(row.text('modelId'))}."
            raise row.mistake("modelId", cause)
    return rows


def _courses(
    tables: Mapping[str, Sequence[Row]], scope: Scope
) -> tuple[dict[str, Course], list[str]]:
    if scope.version == 1:
        return courses_of_format_1(tables["condition"], tables["measurement"], scope)
    return courses_of_format_2(
        tables["condition"], tables["experiment"], tables["measurement"], scope
    )


def _refuse_idle_targets(courses: Iterable[Course], scope: Scope, observables: list[Row]) -> None:
    """A misspelt target would otherwise leave its condition without effect."""
    formulas = (
        row.cells[column] for row in observables for column in ("observableFormula", "noiseFormula")
    )
    idle = scope.outputs - scope.read - {word for text in formulas for word in ids_in(text)}
    for change in (change for course in courses for change in course.changes):
        if change.target in idle:
            raise change.row.mistake(change.column, scope.why_unknown(change.target))

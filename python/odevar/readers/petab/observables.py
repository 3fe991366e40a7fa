"""The observable table: a family for each measured observable, and its overrides row by row."""

import graphlib
import math
import re
import warnings
from collections import ChainMap
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass

from odevar.base.checks import shown
from odevar.definition.families import Family, Laplace, LogLaplace, LogNormal, Normal
from odevar.definition.symbolic.symbol import Symbol
from odevar.exceptions import InferenceWarning, InputError
from odevar.readers.petab.expressions import ids_in
from odevar.readers.petab.parameters import LOG_OF_BASE
from odevar.readers.petab.scope import Scope
from odevar.readers.petab.tables import NUMBER, Row
from odevar.readers.sbml.dependencies import TIME, Substitution, names_in

_FAMILIES: dict[str, tuple[Callable[..., Family], ...]] = {
    "normal": (Normal, LogNormal),
    "laplace": (Laplace, LogLaplace),
}
_NUMBERED = re.compile(r"(observable|noise)Parameter([1-9][0-9]{0,5})_(.*)")
_DISTRIBUTIONS = [f"{scale}{name}" for scale in ("", "log-", "log10-") for name in _FAMILIES]


@dataclass(frozen=True)
class Observation:
    """The families by column, and what each measurement's row must carry for them."""

    families: dict[str, Family]
    cells: list[dict[str, float | str]]  # for each measurement, by the data's column
    define: dict[str, Symbol]  # the formulas that cells name
    terms: dict[str, tuple[Symbol, Symbol]]  # each column's mean and spread

    def read_by(self, index: int, column: str, time: float, names: set[str]) -> set[str]:
        """Those of `names` that a measurement reads."""
        cells = (self.define.get(str(cell)) for cell in self.cells[index].values())
        terms = [*self.terms[column], *(term for term in cells if term is not None)]
        terms = [term for term in terms if names_in(term) & names]
        then = (Substitution({TIME: term.lift(time)}, {})(term) for term in terms)
        return {name for term in then for name in names_in(term) & names}


def read_observation(
    table: Mapping[str, Row], measurements: Sequence[Row], scope: Scope
) -> Observation:
    indices: dict[str, list[int]] = {}
    for index, row in enumerate(measurements):
        indices.setdefault(row.reference("observableId", table, "observable"), []).append(index)
    observation = Observation({}, [{} for _ in measurements], {}, {})
    shared = _shared_formulas(table, indices, scope)
    for name in filter(indices.__contains__, table):
        row, rows = table[name], {index: measurements[index] for index in indices[name]}
        local: dict[str, Symbol] = {}
        placeholders = {kind: _placeholders(row, kind, scope) for kind in ("observable", "noise")}
        for kind, listed in placeholders.items():
            local |= _overrides(name, listed, kind, rows, scope, observation)
        _refuse_two_values(row, placeholders, rows.values(), scope)
        mean = _formula(row, "observableFormula", scope, local, shared)
        spread = _formula(row, "noiseFormula", scope, local, ChainMap({name: mean}, shared))
        observation.families[name] = _family(row, mean, spread, rows.values())
        observation.terms[name] = mean, spread
        _warn_of_other_noise(row, rows.values())
    return observation


def _refuse_two_values(
    row: Row, placeholders: Mapping[str, Sequence[str]], measurements: Iterable[Row], scope: Scope
) -> None:
    names = [name for listed in placeholders.values() for name in listed]
    for measurement in measurements if len(set(names)) < len(names) else ():
        texts = (
            t for kind in placeholders for t in measurement.entries(f"{kind}Parameters", scope)
        )
        values: dict[str, str] = {}
        for name, text in zip(names, texts, strict=True):
            if values.setdefault(name, text) != text:
                raise InputError(
                    f"{row.place()}: two placeholders are called {shown(name)}, and "
                    f"{measurement.place()} gives them different values. Rename one."
                )


def _warn_of_other_noise(row: Row, measurements: Collection[Row]) -> None:
    """Drafts of format 1 stated it with each measurement, and published tables still repeat it."""
    for column, default in (("observableTransformation", "lin"), ("noiseDistribution", "normal")):
        used = row.optional(column) or default
        if other := next((m for m in measurements if m.optional(column) not in ("", used)), None):
            message = f"{other.place(column)}: this is not read. The observable table says {used}."
            warnings.warn(message, InferenceWarning, stacklevel=2)


def _formula(
    row: Row, column: str, scope: Scope, local: Mapping[str, Symbol], others: Mapping[str, Symbol]
) -> Symbol:
    current = {name: scope.formulas.name(state) for name, state in scope.current.items()}
    return scope.parse(row.text(column), row.place(column), current | dict(local), others.get)


def _shared_formulas(
    table: Mapping[str, Row], measured: Iterable[str], scope: Scope
) -> dict[str, Symbol]:
    """The observables that other observables' formulas name."""

    def named(name: str, column: str) -> list[str]:
        words = ids_in(table[name].text(column))
        return [word for word in words if word in table and word not in scope]

    pending = [other for name in measured for other in named(name, "observableFormula")]
    pending += [o for name in measured for o in named(name, "noiseFormula") if o != name]
    uses: dict[str, list[str]] = {}
    while pending:
        if (name := pending.pop()) not in uses:
            uses[name] = named(name, "observableFormula")
            pending += uses[name]
    try:
        order = list(graphlib.TopologicalSorter(uses).static_order())
    except graphlib.CycleError as error:
        circle = error.args[1]
        cause = f"{circle[0]!r} is defined by itself: {' <- '.join(circle[:10])}."
        raise table[circle[0]].mistake("observableFormula", cause) from None
    formulas: dict[str, Symbol] = {}
    for name in order:
        if _placeholders(table[name], "observable", scope):
            raise table[name].mistake(
                "observableFormula",
                f"{name!r} has placeholders, which only its own measurements fill, so another "
                "observable cannot use it. Write its formula out there.",
            )
        formulas[name] = _formula(table[name], "observableFormula", scope, {}, formulas)
    return formulas


def _placeholders(row: Row, kind: str, scope: Scope) -> list[str]:
    """Format 2 lists them. In format 1 they are numbered, as in noiseParameter1_<id>."""
    words = ids_in(f"{row.text('observableFormula')} {row.text('noiseFormula')}")
    if listed := row.entries(f"{kind}Placeholders", [word for word in words if word not in scope]):
        return listed
    found = {
        int(match[2]): match[0]
        for match in map(_NUMBERED.fullmatch, words)
        if match and (match[1], match[3]) == (kind, row.text("observableId"))
        if scope.version == 1 or match[0] not in scope.listed
    }
    if sorted(found) != list(range(1, len(found) + 1)):
        raise InputError(
            f"{row.place()}: the numbers of the {kind} parameters must run from 1 with no gap."
        )
    return [found[number] for number in sorted(found)]


def _overrides(
    observable: str,
    placeholders: Sequence[str],
    kind: str,
    rows: Mapping[int, Row],
    scope: Scope,
    observation: Observation,
) -> dict[str, Symbol]:
    """Each placeholder's node: its one value, or a column of the data if rows differ."""
    column = f"{kind}Parameters"
    for row in rows.values():
        if (count := len(row.entries(column, scope))) != len(placeholders):
            raise row.mistake(
                column,
                f"{observable!r} has {len(placeholders)} {kind} placeholder(s), and this cell has "
                f"{count} value(s). Give one for each, divided by semicolons.",
            )
    nodes = {}
    by_placeholder = zip(*(row.entries(column, scope) for row in rows.values()), strict=True)
    for placeholder, texts in zip(placeholders, by_placeholder, strict=True):
        where = dict(zip(texts, rows.values(), strict=True))
        if len(where) == 1:
            nodes[placeholder] = scope.parse(texts[0], where[texts[0]].place(column))
            continue
        name = f"{placeholder} of {observable}"
        nodes[placeholder] = scope.formulas.data(name)
        cells = {text: _cell(text, row, column, scope, observation) for text, row in where.items()}
        for index, text in zip(rows, texts, strict=True):
            observation.cells[index][name] = cells[text]
    return nodes


def _cell(text: str, row: Row, column: str, scope: Scope, observation: Observation) -> float | str:
    if NUMBER.fullmatch(text) and text not in scope:
        return row.number(column, text)
    formula = scope.parse(text, row.place(column))
    if text in scope.listed:
        return f"({text})"  # A bare id such as total would be taken for a label of summary rows.
    # A cell is read in our own language, so anything but a parameter gets a name.
    name = f"_petab_override_{len(observation.define)}"
    observation.define[name] = formula
    return name


def _family(row: Row, mean: Symbol, spread: Symbol, measurements: Iterable[Row]) -> Family:
    scale, _, name = row.option("noiseDistribution", _DISTRIBUTIONS, "normal").rpartition("-")
    transformation = row.option("observableTransformation", LOG_OF_BASE, "lin")
    if (scale := scale or transformation) != transformation != "lin":
        cause = f"noiseDistribution says {scale}, and this says {transformation}. Keep one."
        raise row.mistake("observableTransformation", cause)
    plain, logarithmic = _FAMILIES[name]
    for measurement in measurements if scale != "lin" else ():
        if (value := measurement.number("measurement")) <= 0:
            raise measurement.mistake(
                "measurement",
                f"{row.text('observableId')!r} has noise on a log scale, so {value:g} is "
                "impossible. Remove the row, or use noise on the linear scale.",
            )
    if (constant := spread.graph.value(spread.node)) is not None and not 0 < constant < math.inf:
        raise row.mistake("noiseFormula", f"the noise must be positive, not {constant:g}.")
    try:
        if scale == "lin":
            return plain(mean, spread)
        return logarithmic(mean, spread * LOG_OF_BASE[scale])
    except InputError as error:
        raise row.mistake("observableFormula", str(error)) from None

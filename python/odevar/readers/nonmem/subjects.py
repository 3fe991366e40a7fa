"""Which rows are one subject's."""

from collections import Counter
from itertools import groupby, pairwise

from odevar.data.column_names import listing
from odevar.exceptions import InputError
from odevar.readers.nonmem.items import Items
from odevar.readers.nonmem.records import Record

_Run = list[Record]  # rows in a row with one ID


def observed_subjects(items: Items, records: list[Record], ids: str | None) -> dict[str, _Run]:
    """By name. `ids` is "runs" or "merge", or None to tell from the table."""
    texts = items.texts("ID")
    if "ID" not in items:
        items.report.note("There is no ID column, so all rows are one subject's.")
    elif "" in texts:
        raise items["ID"].fault(texts.index(""), "is a missing ID. Every row needs one.")
    runs = [(id_ or "1", list(run)) for id_, run in groupby(records, lambda r: texts[r.row])]
    by_id: dict[str, list[_Run]] = {}
    for id_, run in runs:
        by_id.setdefault(id_, []).append(run)
    returning = [id_ for id_, own in by_id.items() if len(own) > 1]
    if ids is None:
        ids = "runs" if returning and _has_reused_ids(items, records, by_id) else "merge"
    if ids == "merge":
        subjects = {id_: [r for run in own for r in run] for id_, own in by_id.items()}
    else:
        subjects = _named(runs)
    if returning:
        items.report.note(
            f"ID {listing(returning)} came back after another. "
            + (
                'As in NONMEM, each run of rows is a subject of its own, named like "1 (2)". To '
                'join them, set ids="merge".'
                if ids == "runs"
                else "Its rows were joined, where NONMEM would start a new subject. For that, set "
                'ids="runs".'
            )
        )
    observed = {s: own for s, own in subjects.items() if any(r.observation for r in own)}
    if not observed:
        raise InputError(
            f"{items.table.source} has no observation: a row with a DV, and EVID and MDV of 0."
        )
    if others := [subject for subject in subjects if subject not in observed]:
        items.report.note(f"Left out, since they have no observation: ID {listing(others)}.")
    return observed


def _has_reused_ids(items: Items, records: list[Record], by_id: dict[str, list[_Run]]) -> bool:
    """And not a table that is sorted by time, by occasion or by the kind of row."""
    times, occasions = [record.time for record in records], items.texts("OCC")
    if times[0] < times[-1] and all(a <= b for a, b in pairwise(times)):
        return False
    for runs in by_id.values():
        dosed = [run for run in runs if any(record.dose for record in run)]
        kinds = Counter(
            kind
            for run in dosed or runs
            for kind in {(r.observation.quantity, occasions[r.row]) for r in run if r.observation}
        )
        if max(kinds.values(), default=0) > 1:
            return True
    return False


def _named(runs: list[tuple[str, _Run]]) -> dict[str, _Run]:
    subjects: dict[str, _Run] = {}
    written, counts = {id_ for id_, _ in runs}, Counter[str]()
    for id_, run in runs:
        name = id_
        while name in subjects or (name != id_ and name in written):
            counts[id_] += 1
            name = f"{id_} ({1 + counts[id_]})"
        subjects[name] = run
    return subjects

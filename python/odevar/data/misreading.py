"""Tables that read well, but whose rows must not all be fitted as observations of one quantity."""

import re
from collections.abc import Collection

import numpy as np

from odevar.base.arrays import Floats
from odevar.data.column_names import fold_name, listing
from odevar.data.data import Data
from odevar.exceptions import InputError

_NAMES_A_QUANTITY = re.compile(
    r"dvid|ytype|obsid|(variable|var|observable|observation|analyte|quantity|species|endpoint"
    r"|biomarker|metabolite|indicator|metric|parameter|readout|measure)(s|name|id|type)?"
)
_NAMES_ANY_VALUE = re.compile(r"values?|dv|y|measurements?|results?|readings?|observations?")
_NAMES_A_REPLICATE = re.compile(r".*id|subj.*|patient|rep.*|well|sample|run|batch|animal|mouse")
_FAR_APART = 5  # Replicates of one quantity would not differ by this factor throughout.


def refuse_misread(data: Data, observed: Collection[str], read: Collection[str]) -> None:
    """The observation model allows for the `observed` columns, and for those that it `read`s."""
    if data.is_restored:  # A stored result must open, whatever it was fitted to.
        return
    known = {*map(fold_name, (*observed, *read))}
    others = [name for name in (*data.columns, *data.labels) if fold_name(name) not in known]
    numeric = {fold_name(name): name for name in others if name in data}
    naming = {name for name in others if _NAMES_A_QUANTITY.fullmatch(fold_name(name))}
    for column in observed:
        seen = ~np.isnan(data[column])
        _refuse_doses(data, column, seen, numeric)
        for name in others if naming or _NAMES_ANY_VALUE.fullmatch(fold_name(column)) else ():
            if name in naming or _may_name_quantities(data, name, column):
                _refuse_mixture(data, column, seen, name)


def _refuse_doses(data: Data, column: str, seen: np.ndarray, names: dict[str, str]) -> None:
    for key in ("evid", "mdv", "amt"):
        if key not in names:
            continue
        marked = np.nan_to_num(data[names[key]]) != 0
        if key == "amt":  # A dose that is given on every row describes the subject.
            marked &= (data[column] == 0) & ~marked.all()
        if (marked & seen).any():
            row = int(np.argmax(marked & seen))
            raise InputError(
                f"{data.place(row)}: {names[key]} is {data[names[key]][row]:g}, so this row is a "
                f"dose or another event, but its {column} of {data[column][row]:g} would be "
                "fitted. Read a dosing table with ov.read_nonmem(path, dose_into), or in a "
                "problem file set dose_into under [data]."
            )


def _may_name_quantities(data: Data, name: str, column: str) -> bool:
    is_generic = _NAMES_ANY_VALUE.fullmatch(fold_name(column)) is not None
    return is_generic and name in data.labels and not _NAMES_A_REPLICATE.fullmatch(fold_name(name))


def _refuse_mixture(data: Data, column: str, seen: np.ndarray, name: str) -> None:
    is_named = _NAMES_A_QUANTITY.fullmatch(fold_name(name)) is not None
    if name in data.labels:
        kinds = np.array(data.labels[name])[seen]
    elif fold_name(name) in ("dvid", "ytype", "obsid"):
        kinds = np.char.mod("%g", data[name][seen])
    else:
        return
    distinct = sorted(set(kinds.tolist()) - {"", "nan"})
    if len(distinct) < 2:
        return
    if is_named or (
        len(distinct) <= 20
        and _far_apart([data[column][seen][kinds == k] for k in distinct], data.t[seen])
    ):
        raise InputError(
            f"{data.source or 'The data'}: {column!r} seems to hold several quantities, which "
            f"would be fitted as one: {name!r} is {listing(distinct)}. Give each a column with "
            f"pivot=({name!r}, {column!r}), or keep one with where={{{name!r}: {distinct[0]!r}}}. "
            f"If they are one quantity, split the data by {name!r}, or remove that column."
        )


def _far_apart(groups: list[Floats], times: Floats) -> bool:
    low, *_, high = sorted(map(np.abs, groups), key=np.max)
    shares_times = len(np.unique(times)) < len(times)
    return shares_times and min(map(len, groups)) > 1 and high.min() > _FAR_APART * low.max()

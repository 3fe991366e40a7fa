"""Tells the arrays in `params` that hold a value for each set from those that are vectors."""

import itertools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from odevar.base.arrays import Floats
from odevar.base.checks import finite_array, named, positive_integer
from odevar.definition import Model
from odevar.definition.parameters import plain_name
from odevar.definition.symbolic.tracing import vector_sizes
from odevar.definition.terms import is_list
from odevar.exceptions import InputError

# Each costs a call of the model function, and their number doubles with every array.
_MOST_READINGS = 64
_SHAPES = "Shape it (sets, 1) for one number in each set, or (1, entries) for one vector in all."


@dataclass(frozen=True)
class ParameterSets:
    """`values` is (names, distinct sets). `count` is the length of the leading axis, if any."""

    fixed: dict[str, Any]
    names: tuple[str, ...]
    values: Floats
    count: int | None


def parameter_sets(model: Model, params: object, paths: object) -> ParameterSets:
    given = named(params, "params", '{"k": 0.5}')
    paths = None if paths is None else positive_integer(paths, "paths")
    arrays = {
        name: _checked(name, value)
        for name, value in given.items()
        if is_list(value) or getattr(value, "shape", ()) != ()
    }
    vectors = _vectors(model, arrays, vector_sizes(given), paths or 1)
    fixed = {name: value for name, value in given.items() if name not in arrays}
    varied: dict[str, Floats] = {}
    for name, array in arrays.items():
        entries = [f"{name}[{index}]" for index in range(array.shape[-1] * (name in vectors))]
        if twice := given.keys() & entries:
            raise InputError(f"params gives {min(twice)!r} twice. Remove one.")
        if name not in vectors:
            varied[name] = _one_number_each(name, array)
        elif array.ndim == 1:
            fixed[name] = array
        else:
            varied |= dict(zip(entries, array.T, strict=True))
    lengths = {name: len(column) for name, column in varied.items()}
    values = np.empty((len(varied), _common_length(lengths, paths)))
    for row, column in zip(values, varied.values(), strict=True):
        row[:] = column
    count = paths or (values.shape[1] if varied else None)
    return ParameterSets(fixed, tuple(varied), values, count)


def _checked(name: str, value: object) -> Floats:
    place = f"params, {name!r}"
    if np.ma.is_masked(value):
        raise InputError(f"{place} has masked entries. Fill them, or leave those sets out.")
    array = finite_array(value, place)
    if np.asarray(value).dtype == bool:
        raise InputError(f"{place} must be numbers, not True or False.")
    if array.ndim > 2 or not array.size:
        raise InputError(
            f"{place} must be one value, a flat list of values, or a row for each set, but has "
            f"shape {array.shape}."
        )
    return array


def _one_number_each(name: str, array: Floats) -> Floats:
    if array.size > len(array):
        raise InputError(
            f"params, {name!r} has shape {array.shape}, but the model uses it as one number. Give "
            "a flat list, with a value for each set. For a grid, ravel it and reshape the result."
        )
    return array.ravel()


def _common_length(lengths: Mapping[str, int], paths: int | None) -> int:
    many = {name: length for name, length in lengths.items() if length > 1}
    if len({*many.values(), *([paths] if paths else [])}) > 1:
        examples = {length: name for name, length in reversed(many.items())}
        listed = [f"{name!r} has {length:,}" for length, name in examples.items()]
        raise InputError(
            f"params: the numbers of sets do not match: {', '.join(reversed(listed))}"
            f"{f', and paths is {paths:,}' if paths else ''}. Give one value, or one for each set."
        )
    return max(many.values(), default=1)


def _vectors(
    model: Model, arrays: Mapping[str, Floats], by_entry: dict[str, int], paths: int
) -> set[str]:
    """Text says how it uses a name. A function may take either, and is asked."""
    used = {plain_name(name) for name in model.parameters}
    indexed = {name.rpartition("[")[0] for name in used}
    in_text = used if model.equations is not None else map(plain_name, model.setup.names({}, {}))
    numbers = {*in_text, *(name for name in arrays if name.endswith("]"))}
    if model.trace and model.trace.arguments:  # An Input that the function calls may bring names.
        numbers |= used - set(map(plain_name, model.trace.arguments))
    vectors = {name for name in arrays if plain_name(name) in indexed}
    undecided = [name for name in arrays if name not in vectors and plain_name(name) not in numbers]
    vectors |= {name for name in undecided if arrays[name].size > len(arrays[name])}
    flat = {name: len(arrays[name]) for name in undecided if arrays[name].ndim == 1}
    by_set = [n for n in arrays if arrays[n].ndim > 1 or (n not in vectors and n not in flat)]
    count = max([paths, *(len(arrays[name]) for name in by_set)])
    if arguments := {name: size for name, size in flat.items() if plain_name(name) in used}:
        settled = by_entry | {name: arrays[name].shape[-1] for name in vectors}
        vectors |= _vector_arguments(model, settled, arguments, count)
        count = max([count, *(size for name, size in arguments.items() if name not in vectors)])
    # A spare array, such as the noise among a result's draws, follows the others.
    return vectors | {n for n, size in flat.items() if n not in arguments and size != count}


def _vector_arguments(
    model: Model, settled: Mapping[str, int], sizes: Mapping[str, int], count: int
) -> set[str]:
    """Those that the function must receive whole. If it can take all so, it does."""

    def sized(names: set[str]) -> dict[str, int]:
        return {**settled, **{name: size for name, size in sizes.items() if name in names}}

    for takes in (model.is_callable_with, model.is_traceable_with):
        for vectors in _readings(sizes, count):
            if not takes(sized(vectors)):
                continue
            for name in sizes:
                if name not in vectors and sizes[name] > 1 and takes(sized({*vectors, name})):
                    raise InputError(
                        f"params, {name!r}: its {sizes[name]:,} values could be one for each set, "
                        f"or a vector, as the model function takes either. {_SHAPES}"
                    )
            return vectors
    return set(sizes)


def _readings(sizes: Mapping[str, int], count: int) -> Iterator[set[str]]:
    """The choices of vectors that leave the other arrays with one length."""
    if count == 1:
        yield set(sizes)
    # Another length than `count` is a mistake, which the caller then names.
    for length in dict.fromkeys([count] * (count > 1) + sorted(sizes.values(), reverse=True)):
        free = [name for name, size in sizes.items() if size in (1, length)]
        choices = (itertools.combinations(free, number) for number in range(len(free) + 1))
        for chosen in itertools.islice(itertools.chain.from_iterable(choices), _MOST_READINGS):
            yield sizes.keys() - free | set(chosen)

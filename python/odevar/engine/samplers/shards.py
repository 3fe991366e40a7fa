"""Divides a search among jobs that share nothing but their checkpoints."""

import os
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from odevar.base.arrays import Floats
from odevar.base.checks import positive_integer, shown
from odevar.base.runtime.checkpoint import Checkpoint, read_only_checkpoint
from odevar.base.runtime.checkpoint_file import State
from odevar.base.runtime.files import PathLike
from odevar.base.runtime.seeds import Seed, checked_seed
from odevar.exceptions import InputError

_MOST_NAMED = 20  # unfinished shards in a message


class Shard(NamedTuple):
    """Every `total`-th row of the grid, so that dear and cheap rows are spread over the shards."""

    number: int  # from 1
    total: int

    def rows(self) -> slice:
        return slice(self.number - 1, None, self.total)

    def note_in(self, checkpoint: Checkpoint) -> None:
        """So that a merge can name the shards that it lacks."""
        checkpoint.record("shard", {"total": self.total})


def checked_shard(shard: Any, rows: int, seed: Seed) -> Shard:
    if not isinstance(shard, tuple | list) or len(shard) != 2:
        raise InputError(f"tune: shard must be a pair, such as (3, 10), not {shown(shard)}.")
    total = positive_integer(shard[1], "tune: the number of shards")
    if total > rows:
        raise InputError(f"tune: this grid has work for {rows:,} shards at most, not {total:,}.")
    if seed is None:
        raise InputError("tune: a shard needs a seed, the same for all shards. Give one.")
    return Shard(positive_integer(shard[0], "tune: the shard's number", maximum=total), total)


def merged(
    paths: Iterable[PathLike],
    shape: tuple[int, ...],
    seed: Seed,
    settings: Callable[[], Mapping[str, Any]],
) -> tuple[Floats, int]:
    """The whole grid from the shards' checkpoints, and their seed."""
    is_list = isinstance(paths, Iterable) and not isinstance(paths, str | os.PathLike)
    if not is_list or not (paths := list(paths)):
        raise InputError(f"tune: merge must list the shards' checkpoints, but is {shown(paths)}.")
    values, totals, call = np.full(shape, np.nan), set(), settings()

    def take(states: Mapping[str, State]) -> None:
        if "shard" in states:
            totals.add(int(states["shard"]["total"]))
        if "grid" in states:
            np.fmax(values, states["grid"]["log_evidence"].reshape(shape), out=values)

    for path in paths:
        checkpoint, seed = read_only_checkpoint(path, "tune", seed, call)
        checkpoint.read(take)
    if (missing := np.flatnonzero(np.isnan(values).any(axis=1))).size:
        which = "the unfinished shards"
        if len(totals) == 1 and (total := totals.pop()) > 0:
            numbers = [str(number) for number in np.unique(missing % total + 1)]
            numbers[_MOST_NAMED:] = ["..."] if numbers[_MOST_NAMED:] else []
            which = f"shard{'s' * (len(numbers) > 1)} {', '.join(numbers)} of {total}"
        raise InputError(
            f"tune: the shards lack {np.isnan(values).sum():,} of the {values.size:,} points. "
            f"Finish {which}, and merge again."
        )
    return values, checked_seed(seed)

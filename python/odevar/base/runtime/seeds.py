"""Seeds, as the 64-bit numbers that the core takes."""

import os
import zlib
from typing import TypeAlias

import numpy as np

from odevar.base.checks import positive_integer

# Quoted, since importing numpy.random is slow.
Seed: TypeAlias = "int | np.random.Generator | None"


def checked_seed(seed: Seed) -> int:
    """None gives a fresh seed, which results record so that the run can be repeated."""
    if seed is None:
        return int.from_bytes(os.urandom(6))
    if isinstance(seed, np.random.Generator):
        return int(seed.integers(2**48))
    return positive_integer(seed, "seed", minimum=0, maximum=2**64 - 1)


def derived_seed(seed: int, purpose: str) -> int:
    sequence = np.random.SeedSequence([seed, zlib.crc32(purpose.encode())])
    return int(sequence.generate_state(1, np.uint64)[0])

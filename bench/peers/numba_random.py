"""Gamma draws for the numba peers: xoshiro256++, a ziggurat, and Marsaglia and Tsang's method.

Written out so that it inlines: numba's own np.random.gamma and Generator are several times slower,
and these draws are most of a filter's time.
"""

import numpy as np
from numba import njit, typed, uint64
from numba.np.random._constants import fi_double, ki_double, wi_double, ziggurat_nor_r

# Every fast-math flag but the two that assume finite values: some particles do overflow.
FAST = {"fastmath": {"contract", "reassoc", "arcp", "nsz", "afn"}, "error_model": "numpy"}


def generators(seed, threads):
    """One state a thread, in rows long enough not to share a cache line."""
    return np.random.SeedSequence(seed).generate_state(16 * threads, np.uint64).reshape(threads, 16)


@njit(inline="always")
def rotate(x, k):
    return (x << uint64(k)) | (x >> uint64(64 - k))


@njit(inline="always")
def next_bits(state):
    a, b, c, d = state
    c, d, bits = c ^ a, d ^ b, rotate(a + d, 23) + a
    return bits, (a ^ d, b ^ c, c ^ (b << uint64(17)), rotate(d, 45))


@njit(inline="always")
def next_uniform(state):
    bits, state = next_bits(state)
    return np.int64(bits >> uint64(11)) * 2.0**-53, state


@njit(**FAST)
def normal_tail(state):
    while True:
        u, state = next_uniform(state)
        v, state = next_uniform(state)
        excess = -np.log1p(-u) / ziggurat_nor_r
        if -2 * np.log1p(-v) > excess * excess:
            return ziggurat_nor_r + excess, state


@njit(forceinline=True, **FAST)
def next_normal(state):
    while True:
        bits, state = next_bits(state)
        layer, magnitude = bits & uint64(255), bits >> uint64(12)
        sign = 1.0 - np.int64((bits >> uint64(7)) & uint64(2))
        z = np.int64(magnitude) * wi_double[layer]
        if magnitude < ki_double[layer]:
            return sign * z, state
        if layer == 0:
            z, state = normal_tail(state)
            return sign * z, state
        u, state = next_uniform(state)
        lower, upper = fi_double[layer], fi_double[layer - uint64(1)]
        if lower + u * (upper - lower) < np.exp(-z * z / 2):
            return sign * z, state


@njit(**FAST)
def uniform(rng):
    u, (rng[0], rng[1], rng[2], rng[3]) = next_uniform((rng[0], rng[1], rng[2], rng[3]))
    return u


@njit(**FAST)
def fill_gamma(rng, shape, scale, out):
    """For shape >= 1. The state is a tuple inside the loop, so that it stays in registers."""
    state = rng[0], rng[1], rng[2], rng[3]
    d = shape - 1 / 3
    c = 1 / np.sqrt(9 * d)
    # Taylor's bound on the log of the acceptance ratio, valid for c z > -1/2.
    squeeze = 1.5 * d * c**4
    for i in range(out.size):
        while True:
            z, state = next_normal(state)
            u, state = next_uniform(state)
            v = (1 + c * z) ** 3
            if c * z > -0.5 and u < 1 - squeeze * z**4:
                break
            if v > 0 and np.log(u) < z * z / 2 + d * (1 - v + np.log(v)):
                break
        out[i] = d * scale * v
    rng[0], rng[1], rng[2], rng[3] = state


def stock_generators(seed, threads):
    seeds = np.random.SeedSequence(seed).spawn(threads)
    return typed.List([np.random.Generator(np.random.SFC64(child)) for child in seeds])


@njit
def stock_fill_gamma(rng, shape, scale, out):
    out[:] = rng.gamma(shape, scale, out.size)


@njit
def stock_uniform(rng):
    return rng.random()


# By variant: the generator above, or numba's own, which most hand-written filters use.
SOURCES = {
    "": (generators, fill_gamma, uniform),
    "stock": (stock_generators, stock_fill_gamma, stock_uniform),
}

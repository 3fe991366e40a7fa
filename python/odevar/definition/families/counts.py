"""Families of counts."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from odevar.base.arrays import Floats
from odevar.definition.families.base import LEAST_MEAN, Family, Flags, Slots
from odevar.definition.symbolic.symbol import Symbol
from odevar.definition.terms import Term
from odevar.exceptions import InputError

_LARGEST_POISSON = 1e15
_MOST_TRIALS = 1e18
_LARGEST_SHAPE = 1e30
_QUADRATURE_NODES = 256


class _Counts(Family):
    counts = True

    def outside_support(self, values: Floats) -> tuple[Flags, str]:
        return (values < 0) | (values > np.floor(values)), (
            "counts: whole numbers, not negative. Correct it, or use Normal or LogNormal."
        )


class Trials(_Counts):
    """Successes in `n` trials. The core has n p, then n."""

    def check_constant(self, argument: str, value: float, place: str) -> None:
        if argument == "p" and not 0 <= value <= 1:
            raise InputError(f"{place}: p must be from 0 to 1, not {value:g}.")
        if argument == "n" and not (value >= 0 and float(value).is_integer()):
            raise InputError(f"{place}: n must be a whole number, not negative, not {value:g}.")
        if argument not in ("n", "p"):
            super().check_constant(argument, value, place)

    def slots(self, arguments: Mapping[str, Symbol], value: Symbol | None) -> Slots:
        n, p, *others = arguments.values()
        return Slots([n.apply("multiply", p), n, *others])

    def labelled(self, given: Floats) -> dict[str, float]:
        names = ["mean", *(name for name in self.arguments if name != "p")]
        return dict(zip(names, given.tolist(), strict=False))

    def is_impossible(self, given: Floats) -> Flags:
        return np.asarray(super().is_impossible(given) | (given[0] > given[1] - LEAST_MEAN))


@dataclass(frozen=True)
class Poisson(_Counts):
    """Counts whose variance equals their mean.

    Each argument is a number, or an expression of t, states, named quantities, parameters and
    `data["column"]`. A value at or beyond `lower_limit=` or `upper_limit=` is censored there.
    A constant argument out of its range raises `InputError`.

    >>> import odevar as ov
    >>> ov.Poisson("reported * I")
    Poisson(mean='reported * I')
    """

    name = "poisson"
    mean: Term

    def draw(self, given: Floats, rng: np.random.Generator, shape: tuple[int, ...]) -> Floats:
        return _poisson(np.maximum(given[0], 0), rng)

    def size(self, given: Floats) -> Floats:
        return np.asarray(np.sqrt(np.maximum(given[0], 0)))


@dataclass(frozen=True)
class NegativeBinomial(_Counts):
    """Counts with variance mean + mean^2 / dispersion.

    Each argument is a number, or an expression of t, states, named quantities, parameters and
    `data["column"]`. A value at or beyond `lower_limit=` or `upper_limit=` is censored there.
    A constant argument out of its range raises `InputError`.

    >>> import odevar as ov
    >>> ov.NegativeBinomial("I", dispersion="phi")
    NegativeBinomial(mean='I', dispersion='phi')
    """

    name = "negative_binomial"
    mean: Term
    dispersion: Term

    def is_valid(self, given: Floats) -> Flags:
        return np.asarray(super().is_valid(given) & (given[1] > 0))

    def draw(self, given: Floats, rng: np.random.Generator, shape: tuple[int, ...]) -> Floats:
        dispersion = np.minimum(given[1], _LARGEST_SHAPE)
        return _poisson(
            np.maximum(given[0], 0) * (rng.standard_gamma(dispersion) / dispersion), rng
        )

    def size(self, given: Floats) -> Floats:
        mean = np.maximum(given[0], 0)
        return np.asarray(np.sqrt(mean * (1 + mean / given[1])))


@dataclass(frozen=True)
class Binomial(Trials):
    """The number of successes in `n` trials, each with probability `p`.

    Each argument is a number, or an expression of t, states, named quantities, parameters and
    `data["column"]`. A value at or beyond `lower_limit=` or `upper_limit=` is censored there.
    A constant argument out of its range raises `InputError`.

    >>> import odevar as ov
    >>> ov.Binomial('data["tested"]', "I / N")
    Binomial(n='data["tested"]', p='I / N')
    """

    name = "binomial"
    n: Term
    p: Term

    def draw(self, given: Floats, rng: np.random.Generator, shape: tuple[int, ...]) -> Floats:
        return _binomial(given[1], _chance(given), rng)

    def size(self, given: Floats) -> Floats:
        return np.asarray(np.sqrt(np.maximum(given[0], 0) * (1 - _chance(given))))


@dataclass(frozen=True)
class BetaBinomial(Trials):
    """Successes in `n` trials, whose probability varies from row to row around `p`.

    That probability is Beta(p * concentration, (1 - p) * concentration), so the variance is a
    binomial's times (concentration + n) / (concentration + 1). Arguments and censoring are as for
    `Binomial`.

    >>> import odevar as ov
    >>> ov.BetaBinomial('data["tested"]', "I / N", concentration=20)
    BetaBinomial(n='data["tested"]', p='I / N', concentration=20.0)
    """

    name = "beta_binomial"
    n: Term
    p: Term
    concentration: Term

    def draw(self, given: Floats, rng: np.random.Generator, shape: tuple[int, ...]) -> Floats:
        return _binomial(given[1], rng.beta(*_beta_shapes(given)), rng)

    def size(self, given: Floats) -> Floats:
        inflation = 1 + (given[1] - 1) / (given[2] + 1)
        return np.asarray(np.sqrt(np.maximum(given[0], 0) * (1 - _chance(given)) * inflation))

    def at_most(self, given: Floats, k: Floats) -> Floats:
        """For large k: P(p < q), for q ~ Beta(k + 1, n - k), by quadrature over the narrower."""
        from scipy.special import betainc, betaincinv

        nodes, weights = np.polynomial.legendre.leggauss(_QUADRATURE_NODES)
        n, (a, b), total = given[1], _beta_shapes(given), np.zeros(())
        for level, weight in zip((nodes + 1) / 2, weights / 2, strict=True):
            over_q = betainc(a, b, betaincinv(k + 1, n - k, level))
            over_p = betainc(n - k, k + 1, betaincinv(b, a, level))
            total = total + weight * np.where(a + b < n, over_q, over_p)
        return np.where(k >= n, 1.0, total)


def _chance(given: Floats) -> Floats:
    return np.asarray(np.clip(given[0] / np.where(given[1] > 0, given[1], 1.0), 0, 1))


def _beta_shapes(given: Floats) -> tuple[Floats, Floats]:
    p, total, least = _chance(given), np.minimum(given[2], _LARGEST_SHAPE), np.finfo(float).tiny
    return np.maximum(p * total, least), np.maximum((1 - p) * total, least)


def _binomial(n: Floats, p: Floats, rng: np.random.Generator) -> Floats:
    trials = np.minimum(np.round(n), _MOST_TRIALS).astype(np.int64)
    return np.where(n <= _MOST_TRIALS, rng.binomial(trials, p), np.nan)


def _poisson(mean: Floats, rng: np.random.Generator) -> Floats:
    """NumPy refuses huge means, at which the distribution is normal to rounding."""
    huge = ~(mean < _LARGEST_POISSON)
    counts = rng.poisson(np.where(huge, 0.0, mean)).astype(np.float64)
    counts[huge] = np.round(mean[huge] + np.sqrt(mean[huge]) * rng.normal(size=huge.sum()))
    return counts

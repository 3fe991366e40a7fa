"""Families of measurements that scatter around a mean, perhaps on the log scale."""

from dataclasses import dataclass

import numpy as np

from odevar.base.arrays import Floats
from odevar.definition.families.base import Family, Flags
from odevar.definition.terms import Term

_MOST_DF = 1e15


class _Logarithmic(Family):
    logarithmic = True

    def outside_support(self, values: Floats) -> tuple[Flags, str]:
        return values <= 0, (
            "positive values. If it is below a detection limit, give lower_limit=; otherwise mark "
            "it missing, or use Normal."
        )


@dataclass(frozen=True)
class Normal(Family):
    """y ~ N(mean, sd^2).

    Each argument is a number, or an expression of t, states, named quantities, parameters and
    `data["column"]`. A value at or beyond `lower_limit=` or `upper_limit=` is censored there.
    A constant argument out of its range raises `InputError`.

    >>> import odevar as ov
    >>> ov.Normal("x", sd='data["error"]')
    Normal(mean='x', sd='data["error"]')
    """

    name = "normal"
    mean: Term
    sd: Term

    def draw(self, given: Floats, rng: np.random.Generator, shape: tuple[int, ...]) -> Floats:
        return np.asarray(given[0] + given[1] * rng.normal(size=shape))

    def size(self, given: Floats) -> Floats:
        return np.asarray(given[1])

    def normal_scores(self, given: Floats, y: Floats, within: Floats) -> Floats:
        return np.asarray((y - given[0]) / given[1])


@dataclass(frozen=True)
class LogNormal(_Logarithmic):
    """log y ~ N(log mean, sd^2), for positive values whose noise grows with their size.

    Each argument is a number, or an expression of t, states, named quantities, parameters and
    `data["column"]`. A value at or beyond `lower_limit=` or `upper_limit=` is censored there.
    A constant argument out of its range raises `InputError`.

    >>> import odevar as ov
    >>> ov.LogNormal("central / V", "sd", lower_limit=0.1)
    LogNormal(mean='central / V', sd='sd')
    """

    name = "lognormal"
    mean: Term
    sd: Term

    def draw(self, given: Floats, rng: np.random.Generator, shape: tuple[int, ...]) -> Floats:
        return np.asarray(np.maximum(given[0], 0) * np.exp(given[1] * rng.normal(size=shape)))

    def size(self, given: Floats) -> Floats:
        return np.asarray(np.maximum(given[0], 0) * given[1])

    def normal_scores(self, given: Floats, y: Floats, within: Floats) -> Floats:
        return np.asarray(np.log(y / given[0]) / given[1])


@dataclass(frozen=True)
class StudentT(Family):
    """Student's t around the mean, with scale `sd` and `df` degrees of freedom.

    Each argument is a number, or an expression of t, states, named quantities, parameters and
    `data["column"]`. A value at or beyond `lower_limit=` or `upper_limit=` is censored there.
    A constant argument out of its range raises `InputError`.

    >>> import odevar as ov
    >>> ov.StudentT("x", sd=0.5, df=4)
    StudentT(mean='x', sd=0.5, df=4.0)
    """

    name = "student_t"
    mean: Term
    sd: Term
    df: Term

    def draw(self, given: Floats, rng: np.random.Generator, shape: tuple[int, ...]) -> Floats:
        return np.asarray(given[0] + given[1] * rng.standard_t(np.minimum(given[2], _MOST_DF)))

    def size(self, given: Floats) -> Floats:
        return np.asarray(given[1])


@dataclass(frozen=True)
class Laplace(Family):
    """The density exp(-|y - mean| / scale) / (2 scale), which is robust to outliers.

    Each argument is a number, or an expression of t, states, named quantities, parameters and
    `data["column"]`. A value at or beyond `lower_limit=` or `upper_limit=` is censored there.
    A constant argument out of its range raises `InputError`.

    >>> import odevar as ov
    >>> ov.Laplace("x", scale="b")
    Laplace(mean='x', scale='b')
    """

    name = "laplace"
    mean: Term
    scale: Term

    def draw(self, given: Floats, rng: np.random.Generator, shape: tuple[int, ...]) -> Floats:
        return np.asarray(given[0] + given[1] * rng.laplace(size=shape))

    def size(self, given: Floats) -> Floats:
        return np.asarray(given[1] * np.sqrt(2))


@dataclass(frozen=True)
class LogLaplace(_Logarithmic):
    """log y ~ Laplace(log mean, scale), for positive values.

    Each argument is a number, or an expression of t, states, named quantities, parameters and
    `data["column"]`. A value at or beyond `lower_limit=` or `upper_limit=` is censored there.
    A constant argument out of its range raises `InputError`.

    >>> import odevar as ov
    >>> ov.LogLaplace("x", scale=0.2)
    LogLaplace(mean='x', scale=0.2)
    """

    name = "loglaplace"
    mean: Term
    scale: Term

    def draw(self, given: Floats, rng: np.random.Generator, shape: tuple[int, ...]) -> Floats:
        return np.asarray(np.maximum(given[0], 0) * np.exp(given[1] * rng.laplace(size=shape)))

    def size(self, given: Floats) -> Floats:
        return np.asarray(np.maximum(given[0], 0) * given[1] * np.sqrt(2))

"""Random effects whose normal scores are correlated: a Gaussian copula, with an LKJ prior.

The unknowns are the correlations themselves. Each has the range that those before it leave, in
which its position is a partial correlation, and those have independent beta priors (Lewandowski,
Kurowicka and Joe, 2009). The matrices here are lower triangles, of numbers, arrays or symbols.
"""

import functools
import itertools
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from odevar.base.arrays import Floats
from odevar.base.checks import shown
from odevar.definition.conditional_priors import ConditionalPrior
from odevar.definition.prior_text import WrittenPrior
from odevar.definition.priors import Prior
from odevar.definition.symbolic.formula import Formulas
from odevar.exceptions import InputError, did_you_mean
from odevar.spec import PriorSpec

Triangle = list[list[Any]]
CONCENTRATION = 2.0  # of the LKJ prior
_TINY = 1e-16  # the least level that a distribution function can tell from 1


def cholesky(correlations: Triangle) -> Triangle:
    """`correlations` lacks the diagonal, and the factor has it."""
    factor: Triangle = []
    for given in correlations:
        row: list[Any] = []
        for above, value in zip(factor, given, strict=True):
            row.append((value - _dot(row, above)) / above[-1])
        factor.append([*row, np.sqrt(1.0 - _dot(row, row))])
    return factor


def factor_of_partials(partials: Triangle) -> Triangle:
    factor: Triangle = []
    for given in partials:
        row: list[Any] = [1.0]
        for partial in given:
            row[-1:] = partial * row[-1], np.sqrt(1.0 - partial * partial) * row[-1]
        factor.append(row)
    return factor


def correlations_of(factor: Triangle) -> Triangle:
    return [[_dot(row, above) for above in factor[:i]] for i, row in enumerate(factor)]


def _dot(first: Sequence[Any], second: Sequence[Any]) -> Any:
    return sum((a * b for a, b in zip(first, second, strict=False)), 0.0)


@dataclass(frozen=True)
class Block:
    """Effects that are correlated with each other. `fixed` has all their correlations, or none."""

    effects: tuple[str, ...]
    fixed: tuple[float, ...] = ()

    @functools.cached_property
    def pairs(self) -> dict[str, tuple[int, int]]:
        """The row and the column of each correlation."""
        places = itertools.combinations(range(len(self.effects)), 2)
        return {f"corr[{self.effects[j]},{self.effects[i]}]": (i, j) for j, i in places}

    def matrix(self, value_of: Callable[[str], Any], members: Sequence[int] = ()) -> Triangle:
        """Of these `members`, or all. `value_of` is asked only for unknown correlations."""
        names = {place: name for name, place in self.pairs.items()}
        fixed = dict(zip(self.pairs, self.fixed, strict=False))
        value, members = (
            fixed.__getitem__ if fixed else value_of,
            members or range(len(self.effects)),
        )
        return [[value(names[i, j]) for j in members if j < i] for i in members]

    def shape(self, name: str) -> float:
        """Of the symmetric beta prior of its partial correlation."""
        return CONCENTRATION + (len(self.effects) - 2 - self.pairs[name][1]) / 2

    def range_of(self, name: str, value_of: Callable[[str], Any]) -> tuple[Any, Any]:
        """The centre and the half width that the correlations before it leave."""
        (i, j), names = self.pairs[name], {place: n for n, place in self.pairs.items()}
        first = [[value_of(names[a, b]) for b in range(a)] for a in range(j)]
        ours, theirs = (
            cholesky([*first, [value_of(names[row, b]) for b in range(j)]])[-1] for row in (i, j)
        )
        return _dot(ours[:-1], theirs), ours[-1] * theirs[-1]

    def priors(self) -> dict[str, Prior]:
        from scipy import stats

        found: dict[str, Prior] = {}
        label = f"LKJ({CONCENTRATION:g})"
        for name, (_, column) in {} if self.fixed else self.pairs.items():
            shape, symbols = self.shape(name), Formulas()
            if column == 0:
                found[name] = Prior(stats.beta(shape, shape, -1, 2))
                found[name].label = label
                continue
            centre, half = self.range_of(name, symbols.name)
            nodes = dict.fromkeys("ab", symbols.graph.constant(shape))
            nodes |= {"low": (centre - half).node, "high": (centre + half).node}
            written = WrittenPrior("correlation", {}, label)
            found[name] = ConditionalPrior(written, symbols.graph, nodes)
        return found


class Copula(NamedTuple):
    """A distribution, given that its normal score has this mean and sd."""

    marginal: Any
    mean: Any
    sd: Any

    def logpdf(self, x: Any) -> Floats:
        score = normal_scores(self.marginal, x)
        tilt = (score**2 - ((score - self.mean) / self.sd) ** 2) / 2 - np.log(self.sd)
        density = self.marginal.logpdf(x) + tilt
        return np.where(np.isnan(density), -np.inf, density)

    def cdf(self, x: Any) -> Floats:
        from scipy.special import ndtr

        return np.asarray(ndtr((normal_scores(self.marginal, x) - self.mean) / self.sd))

    def ppf(self, level: Any) -> Floats:
        from scipy.special import ndtr, ndtri

        return np.asarray(self.marginal.ppf(ndtr(self.mean + self.sd * ndtri(level))))


def normal_scores(distribution: Any, x: Any) -> Floats:
    from scipy.special import ndtri

    return np.asarray(ndtri(np.clip(distribution.cdf(x), _TINY, 1 - _TINY)))


class CorrelatedPrior(Prior):
    """Of one subject's effect, given its earlier ones in the block."""

    name, quantiles = None, None

    def __init__(self, block: Block, members: Sequence[int], laws: Mapping[str, Prior]) -> None:
        """`members` are places in the block, and `laws` their priors by name. Its own come last."""
        self.block, self.members, self.laws = block, tuple(members), dict(laws)
        self.label, self.arguments = self.marginal.label, {}
        entries = itertools.chain.from_iterable(block.matrix(str, members))
        inherited = (parent for law in laws.values() for parent in law.parents)
        correlations = (entry for entry in entries if isinstance(entry, str))
        self.parents = tuple(dict.fromkeys([*inherited, *correlations, *list(laws)[:-1]]))

    @property
    def marginal(self) -> Prior:
        return next(reversed(self.laws.values()))

    @functools.cached_property
    def distribution(self) -> Any:
        return self.marginal.distribution

    @functools.cached_property
    def spec(self) -> PriorSpec:  # type: ignore[override]
        own = self.marginal.spec
        return own if own.kind == "external" else self.marginal.outline(own.low, own.high)

    def given(self, values: Mapping[str, Any]) -> Copula:
        *earlier, _ = self.laws
        scores = [normal_scores(self.laws[name].given(values), values[name]) for name in earlier]
        # An effect with no spread has no score, and so tells nothing of the others.
        told = [*map(np.isfinite, scores), True]
        matrix = self.block.matrix(values.__getitem__, self.members)
        matrix = [
            [r * told[i] * told[j] for j, r in enumerate(row)] for i, row in enumerate(matrix)
        ]
        with np.errstate(all="ignore"):
            moments = score_given(cholesky(matrix), [np.nan_to_num(each) for each in scores])
        return Copula(self.marginal.given(values), *moments)


def score_given(factor: Triangle, scores: Sequence[Any]) -> tuple[Any, Any]:
    """The mean and the sd of the last score, given all the others."""
    white: list[Any] = []
    for row, score in zip(factor, scores, strict=False):
        white.append((score - _dot(white, row)) / row[-1])
    return _dot(white, factor[-1]), factor[-1][-1]


def checked_blocks(correlated: object) -> tuple[tuple[str, ...], ...]:
    def is_list(value: object) -> bool:
        return isinstance(value, list | tuple)

    given: Any = correlated
    if not is_list(given) or not all(
        is_list(block) and all(isinstance(name, str) for name in block) for block in given
    ):
        raise InputError(
            "correlated must be a list of blocks, each a list of effects, as in "
            f'[["CL", "V"]], not {shown(correlated)}.'
        )
    names = [name for block in given for name in block]
    for name in (name for name in names if names.count(name) > 1):
        raise InputError(f"correlated: {name!r} is named twice. Put it in one block, once.")
    for block in (block for block in given if len(block) < 2):
        raise InputError(f"correlated: the block {shown(block)} needs two effects or more.")
    return tuple(tuple(block) for block in given)


def take_blocks(correlated: Iterable[tuple[str, ...]], params: dict[str, Any]) -> list[Block]:
    """Takes any fixed correlations out of `params`."""
    blocks = []
    for effects in correlated:
        names = list(Block(effects).pairs)
        given = {name: params.pop(name) for name in names if name in params}
        for name in (name for name, value in given.items() if not isinstance(value, float)):
            raise InputError(
                f"params, {name!r}: a correlation can have no prior but its block's LKJ. "
                "Leave it out, or fix it at a number."
            )
        if given and (missing := [name for name in names if name not in given]):
            raise InputError(
                f"params fixes {next(iter(given))!r} but not {missing[0]!r}. Fix all of a block's "
                "correlations or none. Effects in separate blocks have a correlation of 0."
            )
        blocks.append(block := Block(effects, tuple(given.values())))
        with np.errstate(all="ignore"):
            is_valid = not given or cholesky(block.matrix(str))[-1][-1] > 0
        if not is_valid:
            raise InputError(
                f"params: no {shown(effects)} can have the correlations {shown(given)}. Their "
                "matrix must be positive definite, so move them towards 0."
            )
    known = [name for block in blocks for name in block.pairs]
    for name in (name for name in params if known and name.startswith("corr[") and "," in name):
        raise InputError(f"params: no block has {name!r}. The correlations are {shown(known)}.")
    return blocks


def with_correlations(
    priors: Mapping[str, Prior],
    blocks: Sequence[Block],
    copies: Sequence[Mapping[str, str]],
    is_fitted: bool,
) -> dict[str, Prior]:
    """Each of `copies` gives the full names of the own unknowns that belong together."""
    changed, added = dict(priors), dict[str, Prior]()
    for block in blocks:
        met = set[tuple[int, int]]()
        for names in copies:
            members = [i for i, effect in enumerate(block.effects) if effect in names]
            full = [names[block.effects[i]] for i in members]
            met.update(itertools.combinations(members, 2))
            for end in range(2, len(members) + 1):
                laws = {name: priors[name] for name in full[:end]}
                changed[full[end - 1]] = CorrelatedPrior(block, members[:end], laws)
        for i, j in (
            place for place in block.pairs.values() if is_fitted and place[::-1] not in met
        ):
            raise _never_together(block.effects[j], block.effects[i], copies)
        added |= block.priors()
    own = {name for names in copies for name in names.values()}
    first = dict(itertools.takewhile(lambda pair: pair[0] not in own, changed.items()))
    return first | added | changed


def _never_together(first: str, second: str, copies: Sequence[Mapping[str, str]]) -> InputError:
    effects = list(dict.fromkeys(name for names in copies for name in names))
    for name in (name for name in (first, second) if name not in effects):
        return InputError(
            f"correlated: {name!r} is not an effect.{did_you_mean(name, effects)} It must be in "
            "own, with a prior whose spread is not fixed at 0, in a problem of several subjects."
        )
    return InputError(
        f"correlated: {first!r} and {second!r} never vary together in one subject, so they have no "
        "correlation. Put them in separate blocks."
    )

"""Priors whose arguments depend on other unknowns."""

import dataclasses
import functools
import graphlib
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from odevar.base.arrays import Floats
from odevar.base.checks import shown
from odevar.definition.prior_text import RECIPES, WrittenPrior, constant_prior
from odevar.definition.priors import Prior
from odevar.definition.scope import Scope
from odevar.definition.symbolic.evaluation import evaluate
from odevar.definition.symbolic.formula import Formula
from odevar.definition.symbolic.graph import Graph
from odevar.definition.terms import formula_of, mentions
from odevar.exceptions import InputError
from odevar.spec import PriorSpec

_PILOT_DRAWS = 512  # enough for quartiles, which only scale the sampler's coordinates
_UNBOUNDED = ("normal", "uniform", "student_t", "cauchy")


class Given(NamedTuple):
    """A distribution of scipy.stats with arrays for arguments. Freezing it would be slow."""

    generic: Any
    arguments: tuple[Any, ...]

    def logpdf(self, x: Any) -> Floats:
        """-inf where the arguments are out of range."""
        density = self._call("logpdf", x)
        return np.where(np.isnan(density), -np.inf, density)

    def cdf(self, x: Any) -> Floats:
        return self._call("cdf", x)

    def ppf(self, level: Any) -> Floats:
        if self.generic.name not in ("norm", "lognorm"):
            return self._call("ppf", level)
        # A population calls this for each subject, and SciPy's checks would take most of the time.
        from scipy.special import ndtri

        first, *_, scale = self.arguments
        with np.errstate(all="ignore"):
            if self.generic.name == "norm":
                return np.where(scale >= 0, ndtri(level) * scale + first, np.nan)
            return np.where(
                (first >= 0) & (scale > 0), np.exp(first * ndtri(level)) * scale, np.nan
            )

    def _call(self, method: str, at: Any) -> Floats:
        with np.errstate(all="ignore"):
            return np.asarray(getattr(self.generic, method)(at, *self.arguments), dtype=np.float64)


class ConditionalPrior(Prior):
    """The prior of one unknown given its `parents`. `distribution` is roughly its marginal."""

    name, quantiles = None, None

    def __init__(self, written: WrittenPrior, graph: Graph, nodes: Mapping[str, int]) -> None:
        self.kind, self.label, self.graph, self.nodes = written.kind, written.text, graph, nodes
        self.arguments = {}
        self._order = graph.reachable(nodes.values())
        self.parents = tuple(graph.nodes[index][2] for index in graph.leaves(self._order, "name"))
        self._pilot = np.empty(0)

    def given(self, values: Mapping[str, Any]) -> Given:
        found = evaluate(self.graph, self._order, None, values)
        return recipe(self.kind, {key: found[node] for key, node in self.nodes.items()})

    def calibrate(self, pilot: Floats) -> None:
        """Takes the typical size of its values from draws of the whole prior."""
        low, high = (self.graph.value(self.nodes.get(key, -1)) for key in ("low", "high"))
        if self.kind == "correlation":
            low, high = -1.0, 1.0
        if low is None:
            low = -math.inf if self.kind in _UNBOUNDED else 0.0
        if high is None:
            high = 1.0 if self.kind in ("beta", "share") else math.inf
        self._pilot = np.sort(pilot[np.isfinite(pilot)])[::4].copy()
        lower, median, upper = np.quantile(self._pilot, [0.25, 0.5, 0.75]).tolist()
        # Most of the draws, or all, may have rounded to a bound.
        spread = upper - lower or float(np.ptp(self._pilot)) or 1.0
        self.spec = PriorSpec("external", median, spread, low, high)

    @functools.cached_property
    def distribution(self) -> Any:
        edges = self._pilot[2::4].copy()
        # Draws that have rounded to one value are set just apart, so that they keep their mass.
        for k in range(1, len(edges)):
            edges[k] = max(edges[k], edges[k - 1] + max(math.ulp(edges[k - 1]), 1e-300))
        return Prior.from_quantiles(np.linspace(0, 1, len(edges)), edges, self.label).distribution

    def description(self) -> list[Any]:
        """Everything that defines it, as plain values."""
        formulas = {key: Formula.of(self.graph, node) for key, node in self.nodes.items()}
        return [self.kind, {key: repr(formula.nodes) for key, formula in formulas.items()}]


def recipe(kind: str, arguments: Mapping[str, Any]) -> Given:
    from scipy import stats

    with np.errstate(all="ignore"):
        arrays = {key: np.atleast_1d(value) for key, value in arguments.items()}
        name, values = RECIPES[kind](**arrays)
    return Given(getattr(stats, name), values)


@dataclasses.dataclass
class PriorBinder:
    """Binds the names in written priors, an experiment at a time."""

    values: Mapping[str, Prior | WrittenPrior]
    _graph: Graph = dataclasses.field(default_factory=Graph)
    _nodes: dict[str, dict[str, int]] = dataclasses.field(default_factory=dict)

    def __post_init__(self) -> None:
        self._unknowns = list(self.values)

    def bind(self, scope: Scope, names: Sequence[str]) -> None:
        """`names` are the full names of the experiment's parameters."""
        for name in names:
            if not isinstance(written := self.values.get(name), WrittenPrior):
                continue
            nodes = {
                key: self._shared_node(scope, scope.term(value), f"params, {name!r}: {key}")
                for key, value in written.arguments.items()
            }
            if self._nodes.setdefault(name, nodes) != nodes:
                raise InputError(
                    f"params, {name!r}: its prior {shown(written.text)} differs between "
                    f"experiments, but they share it. Give each its own, with own=[{name!r}]."
                )

    def _shared_node(self, scope: Scope, node: int, place: str) -> int:
        if scope.graph.moves(node):
            raise InputError(f"{place} can use only parameters, not t or a state.")
        nodes = (
            ("name", (), self._unknowns[each[2]]) if each[0] == "parameter" else each
            for each in Formula.of(scope.graph, node).nodes
        )
        return self._graph.copy(nodes)[-1]

    def without_spread(self) -> dict[str, Formula]:
        """The unknowns whose spread is fixed at 0, each with the formula that it then equals."""
        return {
            name: _centre(written)
            for name, nodes in self._nodes.items()
            if isinstance(written := self.values[name], WrittenPrior)
            and any(self._graph.value(nodes.get(key, -1)) == 0 for key in ("sd", "scale"))
        }

    def finish(self) -> dict[str, Prior]:
        """They are ready for use once `in_order` has seen them."""
        return {name: self._prior(name, value) for name, value in self.values.items()}

    def _prior(self, name: str, value: Prior | WrittenPrior) -> Prior:
        if isinstance(value, Prior):
            return value
        nodes = self._nodes[name]
        numbers = {k: v for k, n in nodes.items() if (v := self._graph.value(n)) is not None}
        if len(numbers) < len(nodes):
            return ConditionalPrior(value, self._graph, nodes)
        try:
            return constant_prior(value.kind, numbers)
        except InputError as error:
            raise InputError(f"params, {name!r}: the prior {shown(value.text)}: {error}") from None


def in_order(priors: dict[str, Prior]) -> dict[str, Prior]:
    """In the given order, except that a parent comes before its children."""
    if not any(prior.parents for prior in priors.values()):
        return priors
    depths: dict[str, int] = {}
    try:
        sorter = graphlib.TopologicalSorter({name: p.parents for name, p in priors.items()})
        for name in sorter.static_order():
            depths[name] = max((1 + depths[p] for p in priors[name].parents), default=0)
    except graphlib.CycleError as error:
        raise InputError(
            f"params: the prior of {error.args[1][0]!r} depends on itself "
            f"({' -> '.join(error.args[1][::-1])}). Give one of these a prior of numbers."
        ) from None
    place = {name: position for position, name in enumerate(priors)}
    for name in depths:
        place[name] = max([place[name], *(place[p] for p in priors[name].parents)])
    priors = {n: priors[n] for n in sorted(priors, key=lambda n: (place[n], depths[n]))}
    _calibrate(priors)
    return priors


def _centre(written: WrittenPrior) -> Formula:
    """It keeps all the prior's names, so that none turns out to be unused."""
    graph, given = Graph(), written.arguments
    nodes = {key: graph.copy(formula_of(value).nodes)[-1] for key, value in given.items()}
    centre = nodes.get("mean", nodes.get("loc", graph.constant(0)))
    if "mu" in nodes:
        centre = graph.apply("exp", nodes["mu"])
    for key, operation in (("low", "max"), ("high", "min")):
        centre = graph.apply(operation, centre, nodes[key]) if key in nodes else centre
    named = dict.fromkeys(each for value in given.values() for each in mentions(value))
    return Formula(Formula.of(graph, centre).nodes, tuple(named))


def _calibrate(priors: Mapping[str, Prior]) -> None:
    parents = {parent for prior in priors.values() for parent in prior.parents}
    rows = {name: row for row, name in enumerate(priors)}
    rng, draws = np.random.default_rng(0), dict[str, Floats]()
    for name, whole in priors.items():
        if not (whole.parents or name in parents):
            continue
        if whole.parents:
            whole.parent_rows = tuple(rows[parent] for parent in whole.parents)
        prior = whole.marginal
        pilot = prior.draw_given(draws, _PILOT_DRAWS, rng)
        if name in parents:
            draws[name] = pilot
        if not isinstance(prior, ConditionalPrior):
            continue
        # A wide parent may overflow now and then, but a wrong sign shows in many draws.
        if (invalid := np.isnan(pilot)).mean() > 0.02:
            example = ", ".join(f"{p} = {draws[p][np.argmax(invalid)]:.3g}" for p in prior.parents)
            raise InputError(
                f"params, {name!r}: the prior {shown(prior.label)} is not a valid distribution at "
                f"{example}, which their own priors allow. Narrow those: an sd or a scale needs "
                'a prior on positive values, such as "halfnormal(1)".'
            )
        prior.calibrate(pilot)

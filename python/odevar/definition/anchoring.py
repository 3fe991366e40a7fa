"""A problem restated for sampling, where a prior's mass may lie within rounding of a bound.

A beta or a gamma with a small shape has such mass, and a Dirichlet has it along bounds that move
with its earlier entries. No value can hold it. So the unknown that is sampled, under the same name,
is the log odds of the position between the bounds, or the log of the distance above the lower one.
"""

import math
from collections.abc import Mapping

import numpy as np

from odevar.base.arrays import Floats
from odevar.definition.conditional_priors import ConditionalPrior
from odevar.definition.correlation import CorrelatedPrior
from odevar.definition.population import is_population, own_unknowns
from odevar.definition.prior_text import WrittenPrior
from odevar.definition.priors import Prior
from odevar.definition.problem import Problem
from odevar.definition.symbolic.evaluation import evaluate
from odevar.definition.symbolic.formula import Formula
from odevar.definition.symbolic.graph import Graph
from odevar.spec import PriorSpec

_SMALL_SHAPE = 0.25  # from here on, under 1e-4 of the mass is within rounding of a fixed bound
_LEAST_LOG = -700.0  # keeps exponentials, and so gradients, finite
# A shape s spreads a log over 1 / s, which is a funnel if s is unknown. Beyond this size the
# sampler's own coordinate is the log of that log, in which s only shifts the mass.
_OUTLINE = PriorSpec("external", 0.0, 4.0, -math.inf, math.inf)

_Arguments = dict[str, int]  # the nodes of a, b, low and high


class Anchoring:
    """`sampled` is the problem itself if no prior needs this. Sets are (unknowns, sets)."""

    def __init__(self, problem: Problem) -> None:
        self.sampled = self._problem = problem
        self._rows = {name: row for row, name in enumerate(problem.priors)}
        self._graph = Graph()  # whose names are the sampled unknowns
        self._values: dict[str, int] = {}
        # A subject's own unknown is sampled as its normal score.
        effects = own_unknowns(problem) if is_population(problem) else set()
        priors: dict[str, Prior] = {}
        for name, prior in problem.priors.items():
            if name not in effects and _is_at_risk(prior):
                priors[name] = self._anchored(name, prior)
            elif self._values.keys() & set(prior.parents):
                priors[name] = self._following(prior)
        if priors:
            values = {name: Formula.of(self._graph, node) for name, node in self._values.items()}
            self.sampled = problem.restated(problem.priors | priors, values)

    def to_values(self, sets: Floats) -> Floats:
        """Any rows after the problem's own are kept."""
        graph, values = self._graph, sets.copy()
        named = dict(zip(self._rows, sets, strict=False))
        found = evaluate(graph, graph.reachable(self._values.values()), None, named)
        for name, node in self._values.items():
            values[self._rows[name]] = found[node]
        return values

    def to_sampled(self, values: Floats) -> Floats:
        """NaN stays NaN. As a parent it counts as its prior's median."""
        sets, priors = values.copy(), self._problem.priors
        for name in self._values if values.size else ():
            graph, nodes = _arguments(priors[name])
            parents = {
                parent: np.nan_to_num(values[self._rows[parent]], nan=_median(priors[parent]))
                for parent in priors[name].parents
            }
            found = evaluate(graph, graph.reachable(nodes.values()), None, parents)
            a, b, low, high = (found[nodes[key]] for key in ("a", "b", "low", "high"))
            x = values[self._rows[name]]
            above = _log_gap(x - low, low, a)
            sets[self._rows[name]] = above - (
                _log_gap(high - x, high, b) if _is_beta(graph, nodes) else 0
            )
        return sets

    def _anchored(self, name: str, prior: Prior) -> Prior:
        graph, nodes = self._graph, self._restated(*_arguments(prior))
        apply, low, high = graph.apply, nodes["low"], nodes["high"]
        log = apply("max", graph.add("name", (), name), graph.constant(_LEAST_LOG))
        if is_beta := _is_beta(graph, nodes):
            odds = apply("add", graph.constant(1), apply("exp", apply("negate", log)))
            above = apply("divide", apply("subtract", high, low), odds)
            self._values[name] = apply("min", apply("add", low, above), high)
        else:
            self._values[name] = apply("add", low, apply("exp", log))
        kind, shapes = "logit_beta" if is_beta else "log_gamma", {key: nodes[key] for key in "ab"}
        anchored = self._prior(kind, prior, shapes)
        anchored.spec = _OUTLINE
        return anchored

    def _following(self, prior: Prior) -> Prior:
        """With the values of its anchored parents written out."""
        if isinstance(prior, ConditionalPrior):
            return self._prior(prior.kind, prior, self._restated(prior.graph, prior.nodes))
        if isinstance(prior, CorrelatedPrior):
            laws = {name: self._following(law) for name, law in prior.laws.items()}
            prior = CorrelatedPrior(prior.block, prior.members, laws)
            prior.parent_rows = tuple(self._rows[parent] for parent in prior.parents)
        return prior

    def _restated(self, source: Graph, nodes: Mapping[str, int]) -> dict[str, int]:
        copies: dict[int, int] = {}
        for index in source.reachable(nodes.values()):
            operation, operands, payload = source.nodes[index]
            if operation == "name" and payload in self._values:
                copies[index] = self._values[payload]
            else:
                copies[index] = self._graph.add(
                    operation, tuple(copies[i] for i in operands), payload
                )
        return {key: copies[node] for key, node in nodes.items()}

    def _prior(self, kind: str, former: Prior, nodes: Mapping[str, int]) -> Prior:
        prior = ConditionalPrior(WrittenPrior(kind, {}, former.label), self._graph, nodes)
        prior.spec = former.spec
        prior.parent_rows = tuple(self._rows[parent] for parent in prior.parents)
        return prior


def _is_at_risk(prior: Prior) -> bool:
    kind = prior.kind if isinstance(prior, ConditionalPrior) else prior.spec.kind
    if kind not in ("beta", "share", "gamma"):
        return False
    graph, nodes = _arguments(prior)
    a, b, high = (graph.value(nodes[key]) for key in ("a", "b", "high"))
    if a is None or a < _SMALL_SHAPE:
        return True
    # An infinite density along a bound that moves is a ridge too thin to follow.
    return kind != "gamma" and (b is None or b < (1 if high is None else _SMALL_SHAPE))


def _arguments(prior: Prior) -> tuple[Graph, _Arguments]:
    """Of a beta or a gamma, as the core names them."""
    graph, spec = Graph(), prior.spec
    nodes = {key: graph.constant(getattr(spec, key)) for key in ("a", "b", "low", "high")}
    if isinstance(prior, ConditionalPrior):
        given = dict(
            zip(prior.nodes, graph.include(prior.graph, [*prior.nodes.values()]), strict=True)
        )
        if "rate" in given:
            given["scale"] = graph.apply("divide", graph.constant(1), given.pop("rate"))
        nodes |= {{"shape": "a", "scale": "b"}.get(key, key): node for key, node in given.items()}
    return graph, nodes


def _is_beta(graph: Graph, nodes: _Arguments) -> bool:
    return graph.value(nodes["high"]) != math.inf


def _median(prior: Prior) -> float:
    return prior.spec.a if prior.spec.kind == "external" else float(prior.distribution.median())


def _log_gap(gap: Floats, bound: Floats, shape: Floats) -> Floats:
    """A value on the bound stands for all that rounds to it, as in the core's `Prior`."""
    least = 10 * math.exp(_LEAST_LOG)
    typical = np.log(np.maximum(np.spacing(np.abs(bound)) / 2, least)) - 1 / np.maximum(
        shape, least
    )
    return np.where(gap <= least, typical, np.log(np.maximum(gap, least)))

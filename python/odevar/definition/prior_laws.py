"""Priors as the core's tapes take them."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from odevar.base.arrays import Floats
from odevar.definition.conditional_priors import ConditionalPrior
from odevar.definition.correlation import (
    Block,
    CorrelatedPrior,
    Triangle,
    cholesky,
    correlations_of,
    factor_of_partials,
    score_given,
)
from odevar.definition.graph_specs import graph_spec, integers
from odevar.definition.priors import Prior
from odevar.definition.symbolic.formula import Formulas, compact
from odevar.definition.symbolic.graph import Graph
from odevar.definition.symbolic.symbol import Symbol
from odevar.exceptions import InputError
from odevar.spec import LawSpec, LoadingsSpec

_USUAL = {"a": 0.0, "b": 1.0, "low": -math.inf, "high": math.inf, "df": 1.0}
# For each kind of text: the core's kind, and the arguments that the text leaves unsaid.
_KINDS: dict[str, tuple[str, dict[str, float]]] = {
    "normal": ("normal", {}),
    "halfnormal": ("normal", {"low": 0}),
    "lognormal": ("lognormal", {"low": 0}),
    "uniform": ("uniform", {}),
    "loguniform": ("loguniform", {}),
    "gamma": ("gamma", {"low": 0}),
    "exponential": ("gamma", {"a": 1, "low": 0}),
    "beta": ("beta", {"low": 0, "high": 1}),
    "share": ("beta", {"low": 0}),
    "correlation": ("beta", {}),
    "logit_beta": ("logit_beta", {}),
    "log_gamma": ("log_gamma", {}),
    "student_t": ("student_t", {}),
    "cauchy": ("student_t", {}),
    "halfcauchy": ("half_cauchy", {"low": 0}),
}
_ROLES = dict.fromkeys(("mean", "mu", "loc", "shape"), "a") | dict.fromkeys(("sd", "scale"), "b")
_FROM_SCIPY = {"t": "student_t", "cauchy": "student_t", "halfcauchy": "half_cauchy"} | {
    "laplace": "laplace",
    "truncnorm": "normal",
}
_SCORES = np.linspace(-6, 6, 193)


_Law = tuple[str, dict[str, int]]  # the core's kind, and the nodes of its arguments


def taped_law(prior: Prior, parents: Sequence[int]) -> LawSpec | None:
    """`parents` are their places among the unknowns. None if no tape can express the prior."""
    graph, rows = Graph(), dict(zip(prior.parents, parents, strict=True))
    law = _taped(prior, rows, graph)
    return law and _spec(law, graph)


def _taped(prior: Prior, rows: Mapping[str, int], graph: Graph) -> _Law | None:
    spec = prior.spec
    if isinstance(prior, CorrelatedPrior):
        return _given_partners(prior, rows, graph)
    if isinstance(prior, ConditionalPrior):
        kind, unsaid = _KINDS[prior.kind]
        return kind, _constants(graph, unsaid) | _arguments(prior, rows, graph)
    bounds = {"low": spec.low, "high": spec.high}
    if spec.kind != "external":
        return spec.kind, _constants(graph, {"a": spec.a, "b": spec.b, **bounds})
    if prior.name not in _FROM_SCIPY:
        return None
    given = prior.arguments
    numbers = {"a": given["loc"], "b": given["scale"], "df": given.get("df", 1.0), **bounds}
    return (_FROM_SCIPY[prior.name], _constants(graph, numbers)) if numbers["df"] < 1e6 else None


def _given_partners(prior: CorrelatedPrior, rows: Mapping[str, int], graph: Graph) -> _Law | None:
    """Only normal and lognormal effects have scores that a tape can express."""

    def unknown(name: str) -> Any:
        return Symbol(graph, graph.add("parameter", (), rows[name]))

    scores: list[Any] = []
    for name, marginal in prior.laws.items():
        kind, nodes = _taped(marginal, rows, graph) or ("", {})
        ends = [graph.value(nodes[key]) for key in ("low", "high") if nodes]
        if kind != "lognormal" and (kind, ends) != ("normal", [-math.inf, math.inf]):
            return None
        a, b, low = (Symbol(graph, nodes[key]) for key in ("a", "b", "low"))
        if len(scores) < len(prior.laws) - 1:
            additive = unknown(name) if kind == "normal" else np.log(unknown(name) - low)
            scores.append((additive - a) / b)
    mean, sd = score_given(cholesky(prior.block.matrix(unknown, prior.members)), scores)
    return kind, nodes | {"a": (a + b * mean).node, "b": (b * sd).node}


def loadings_of(
    effects: Mapping[int, CorrelatedPrior], rows: Mapping[str, int], in_partials: bool
) -> LoadingsSpec:
    """Of one subject's correlated effects, by their rows. The unknowns may be partial ones."""
    symbols, entries, factors = Formulas(), [], dict[Block, tuple[tuple[int, ...], Triangle]]()
    graph, values = symbols.graph, []

    def unknown(name: str) -> Any:
        return Symbol(graph, graph.add("parameter", (), rows[name]))

    for row, prior in sorted(effects.items(), reverse=True):
        block, members = prior.block, prior.members
        # The factor of the later effects holds that of the earlier ones.
        if block not in factors or factors[block][0][: len(members)] != members:
            factors[block] = members, _factor(block, members, unknown, in_partials)
        *earlier, own = factors[block][1][len(members) - 1]
        entries += [(row, row), *((row, rows[name]) for name in list(prior.laws)[:-1])]
        values += [(symbols.number(0) + each).node for each in (own, *earlier)]
    return LoadingsSpec(graph_spec(graph), integers(entries), integers(values))


def _factor(
    block: Block, members: Sequence[int], unknown: Callable[[str], Any], in_partials: bool
) -> Triangle:
    if block.fixed or not in_partials:
        return cholesky(block.matrix(unknown, members))
    whole = factor_of_partials(block.matrix(unknown))
    if members[-1] == len(members) - 1:
        return whole
    return cholesky(correlations_of([whole[i] for i in members]))


def effect_law(prior: Prior, parents: Sequence[int], name: str) -> LawSpec:
    """Of a subject's own unknown. It needs only quantiles, so a table can stand in for a tape."""
    if law := taped_law(prior, parents):
        return law
    from scipy.special import ndtr

    with np.errstate(all="ignore"):
        quantiles = np.asarray(prior.distribution.ppf(ndtr(_SCORES)), dtype=np.float64)
    if not np.isfinite(quantiles).all():
        raise InputError(
            f"params, {name!r}: {prior.label} has no finite quantiles between 1e-9 and 1 - 1e-9, "
            "which summing out a subject's own unknown needs. Give it a prior with lighter tails."
        )
    graph, bounds = Graph(), {"low": prior.spec.low, "high": prior.spec.high}
    return _spec(("normal", _constants(graph, bounds)), graph, quantiles)


def _arguments(prior: ConditionalPrior, rows: Mapping[str, int], graph: Graph) -> dict[str, int]:
    nodes, outputs = compact(prior.graph, list(prior.nodes.values()))
    copies = graph.copy(("parameter", (), rows[n[2]]) if n[0] == "name" else n for n in nodes)
    found = {_ROLES.get(key, key): copies[n] for key, n in zip(prior.nodes, outputs, strict=True)}
    if "rate" in found:
        found["b"] = graph.apply("divide", graph.constant(1), found.pop("rate"))
    return found


def _constants(graph: Graph, numbers: Mapping[str, float]) -> dict[str, int]:
    return {key: graph.constant(value) for key, value in {**_USUAL, **numbers}.items()}


def _spec(law: _Law, graph: Graph, quantiles: Floats | None = None) -> LawSpec:
    kind, nodes = law
    return LawSpec(kind, graph_spec(graph), integers([nodes[key] for key in _USUAL]), quantiles)

"""Priors as the core's tapes take them."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from odevar.base.arrays import Floats
from odevar.definition.conditional_priors import ConditionalPrior
from odevar.definition.graph_specs import graph_spec, integers
from odevar.definition.priors import Prior
from odevar.exceptions import InputError
from odevar.spec import LawSpec
from odevar.symbolic.formula import compact
from odevar.symbolic.graph import Graph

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


def taped_law(prior: Prior, parents: Sequence[int]) -> LawSpec | None:
    """`parents` are their places among the unknowns. None if no tape can express the prior."""
    graph, spec = Graph(), prior.spec
    if isinstance(prior, ConditionalPrior):
        kind, unsaid = _KINDS[prior.kind]
        return _law(kind, graph, unsaid, _arguments(prior, parents, graph))
    bounds = {"low": spec.low, "high": spec.high}
    if spec.kind != "external":
        return _law(spec.kind, graph, {"a": spec.a, "b": spec.b, **bounds}, {})
    if prior.name not in _FROM_SCIPY:
        return None
    given = prior.arguments
    numbers = {"a": given["loc"], "b": given["scale"], "df": given.get("df", 1.0), **bounds}
    return _law(_FROM_SCIPY[prior.name], graph, numbers, {}) if numbers["df"] < 1e6 else None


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
    return _law("normal", Graph(), {"low": prior.spec.low, "high": prior.spec.high}, {}, quantiles)


def _arguments(prior: ConditionalPrior, parents: Sequence[int], graph: Graph) -> dict[str, int]:
    rows = dict(zip(prior.parents, parents, strict=True))
    nodes, outputs = compact(prior.graph, list(prior.nodes.values()))
    copies = graph.copy(("parameter", (), rows[n[2]]) if n[0] == "name" else n for n in nodes)
    found = {_ROLES.get(key, key): copies[n] for key, n in zip(prior.nodes, outputs, strict=True)}
    if "rate" in found:
        found["b"] = graph.apply("divide", graph.constant(1), found.pop("rate"))
    return found


def _law(
    kind: str,
    graph: Graph,
    numbers: Mapping[str, float],
    nodes: Mapping[str, int],
    quantiles: Floats | None = None,
) -> LawSpec:
    constants = {key: graph.constant(value) for key, value in {**_USUAL, **numbers}.items()}
    arguments = integers(list({**constants, **nodes}.values()))
    return LawSpec(kind, graph_spec(graph), arguments, quantiles)

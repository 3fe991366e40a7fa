"""Vector parameters, spread over the names b[0], b[1], and so on.

A joint prior becomes a chain of priors, each given the entries before it.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from odevar.definition.prior_text import WrittenPrior
from odevar.definition.symbolic.formula import Formula, Formulas
from odevar.definition.terms import is_list, term
from odevar.exceptions import InputError

JOINT_ARGUMENTS = {"multivariate_normal": ("mean", "cov"), "dirichlet": ("alpha",)}


def joint_kind(value: object) -> str | None:
    """The name in scipy.stats of a frozen joint distribution that can be a prior."""
    kind = type(value).__name__.removesuffix("_frozen")
    is_frozen = type(value).__name__.endswith("_frozen")
    return kind if is_frozen and kind in JOINT_ARGUMENTS else None


def entries(name: str, value: Any, place: str) -> dict[str, Any]:
    """Anything but a vector is its own only entry. A Formula is an entry that the others fix."""
    kind = joint_kind(value)
    if kind is None and not is_list(value):
        return {name: value}
    size = len(value if kind is None else value.alpha if kind == "dirichlet" else value.mean)
    names = [f"{name}[{index}]" for index in range(size)]
    if kind == "dirichlet":
        value = _stick_breaking(names, value.alpha, place)
    elif kind == "multivariate_normal":
        value = _normal_chain(names, value.mean, value.cov, place)
    elif not size or any(is_list(entry) or joint_kind(entry) for entry in value):
        raise InputError(
            f"{place} must be one value or a flat list of values. For a matrix, list its entries "
            "row by row, and reshape them in the model function."
        )
    return dict(zip(names, value, strict=True))


def _normal_chain(names: Sequence[str], mean: Any, cov: Any, place: str) -> list[WrittenPrior]:
    try:
        factor = np.linalg.cholesky(cov)
    except np.linalg.LinAlgError:
        raise InputError(
            f"{place}: the covariance is singular. Give a prior to the free entries only, and "
            "compute the rest in define=."
        ) from None
    sds = np.diag(factor)
    slopes = -sds[:, None] * np.linalg.inv(factor)
    symbols, chain = Formulas(), []
    for row, sd in enumerate(sds.tolist()):
        centre = symbols.number(mean[row])
        for column in np.flatnonzero(slopes[row, :row]).tolist():
            centre += float(slopes[row, column]) * (symbols.name(names[column]) - mean[column])
        arguments = {"mean": term(centre, place), "sd": sd}
        chain.append(WrittenPrior("normal", arguments, f"entry {row} of a multivariate normal"))
    return chain


def _stick_breaking(names: Sequence[str], alpha: Any, place: str) -> list[WrittenPrior | Formula]:
    if len(names) < 2:
        raise InputError(f"{place}: a Dirichlet prior needs at least two entries.")
    symbols, chain = Formulas(), list[WrittenPrior | Formula]()
    left = symbols.number(1)
    for index, name in enumerate(names[:-1]):
        shapes = {"a": float(alpha[index]), "b": float(np.sum(alpha[index + 1 :]))}
        arguments = {**shapes, "high": term(left, place)}
        chain.append(WrittenPrior("share", arguments, f"entry {index} of a Dirichlet"))
        left = left - symbols.name(name)
    return [*chain, Formula.of(left.graph, left.node)]

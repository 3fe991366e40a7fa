"""What the table of residuals shows at a glance."""

import numpy as np

from odevar.base.arrays import Floats
from odevar.engine.simulation.residuals import Residuals
from odevar.results.report.parts import Table

_KINDS = ("IWRES", "CWRES", "NPDE")
_FEWEST_SUBJECTS = 4  # for a correlation


def residual_table(found: Residuals) -> tuple[list[str], list[list[str]]]:
    """The header and the rows."""
    rows, columns = [], found.problem.columns
    for column in columns:
        for kind in (kind for kind in _KINDS if kind in found.values):
            values = found.values[kind][found.values["DVID"] == column]
            if (values := values[np.isfinite(values)]).size > 1:
                name = f"{kind} of {column}" if len(columns) > 1 else kind
                moments = (f"{each:z.2f}" for each in (values.mean(), values.std(ddof=1)))
                rows.append(
                    [name, f"{values.size:,}", *moments, f"{np.mean(abs(values) > 1.96):.1%}"]
                )
    return ["residual", "values", "mean", "sd", "beyond 1.96"], rows


def eta_correlations(found: Residuals) -> list[str | Table]:
    """Across the subjects, with each other and with the covariates, each at its first row."""
    first = np.unique(found.experiments, return_index=True)[1]
    by_occasion = {name.partition("[")[0] for name in found.problem.by_occasion}
    etas = {
        f"eta[{name}]": found.effects[f"eta[{name}]"]
        for name in found.effects
        if f"eta[{name}]" in found.effects and name.partition("[")[0] not in by_occasion
    }
    varying = {
        name: values[first]
        for name, values in (etas | found.covariates).items()
        if values.dtype != object and np.unique(values[first]).size > 1
    }
    head = [name for name in varying if name in etas]
    if len(first) < _FEWEST_SUBJECTS or not head or len(varying) < 2:
        return []
    rows = [[n, *(_correlation(v, varying[eta]) for eta in head)] for n, v in varying.items()]
    return [
        Table(["correlation across subjects", *head], rows, numeric=True),
        "These are of the subjects' estimates, which shrinkage distorts. A large one hints at a "
        "correlation or a covariate that the model lacks.",
    ]


def _correlation(a: Floats, b: Floats) -> str:
    a, b = a[known := np.isfinite(a + b)], b[known]
    if len(a) < _FEWEST_SUBJECTS or not (np.ptp(a) and np.ptp(b)):
        return "-"
    return f"{np.corrcoef(a, b)[0, 1]:z.2f}"

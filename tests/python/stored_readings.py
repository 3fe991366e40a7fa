"""Published kinds of problem that 0.2.0 read rightly, and to which it gave another fingerprint.

In each, A falls from 4 or from its steady state, so the likelihood has a closed form.
"""

import numpy as np
from scipy import stats

import odevar as ov
from petab_text import written
from sbml_text import document, parameter, rate, variable

T, LEVELS, NOISE = np.arange(1.0, 5), np.array([2.5, 1.4, 0.95, 0.5]), 0.1
SLOPES = (0.9, 0.95, 1.0, 1.1)  # of a population's subjects, against those levels


def _path(folder, model, start, high, **tables):
    rows = "\n".join(f"y e {start + t} {level}" for t, level in zip(T, LEVELS, strict=True))
    return written(
        folder,
        2,
        document(parameter("k", 1), variable("A", 4), *model),
        parameter=f"parameterId lowerBound upperBound nominalValue estimate\nk 0.1 {high} 1 true",
        observable=f"observableId observableFormula noiseFormula\ny A {NOISE}",
        measurement=f"observableId experimentId time measurement\n{rows}",
        **tables,
    )


def _switching(folder, size, high):
    model = [rate("A", f"-k * A * piecewise({size}, log10(A) > -9, 0)")]
    return _path(folder, model, 0, high, experiment="experimentId time conditionId\ne 0 -")


def switched(folder, size=1, high=2):
    """A comparison reads a logarithm."""
    return ov.read_petab(_switching(folder, size, high))


def rested(folder, size=1, high=2):
    """A pre-equilibration ends at a time other than 0."""
    tables = {
        "condition": "conditionId targetId targetValue\nfed feed 4\nunfed feed 0",
        "experiment": "experimentId time conditionId\ne -inf fed\ne 5 unfed",
    }
    model = [parameter("feed", 0), rate("A", f"{size} * k * (feed - A)")]
    return ov.read_petab(_path(folder, model, 5, high, **tables))


def population(folder, size=1, high=2):
    model = ov.read_sbml(_switching(folder, size, high).with_name("model.xml"))
    data = [ov.Data(T, {"y": 4 * (LEVELS / 4) ** slope}) for slope in SLOPES]
    params = {"typical": stats.uniform(0.1, high - 0.1), "k": "lognormal(log(typical), 0.1)"}
    return ov.Problem(model, data, {"y": ov.Normal("A", NOISE)}, params, own=["k"])


def log_likelihood(k):
    return stats.norm.logpdf(LEVELS, 4 * np.exp(-np.multiply.outer(k, T)), NOISE).sum(axis=-1)

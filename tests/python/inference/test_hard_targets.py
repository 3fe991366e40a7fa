"""The answers by which fit is judged are right, and the judge tells good draws from bad."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy import special

import odevar as ov
from chain_rule import evaluate
from hard_targets import LARGE_FAMILIES, many_knots, misses

MAKERS = LARGE_FAMILIES | {"knots": lambda rng: many_knots(rng, 30)}


@pytest.mark.parametrize("family", MAKERS)
def test_exact_draws_have_the_problems_density_and_the_stated_answer(family):
    rng = np.random.default_rng(1)
    target = MAKERS[family](rng)
    draws, log_ratio = target.draw(rng, 1000)
    log_weights = ov.log_likelihood(target.problem, draws, threads=1) - log_ratio
    assert np.sum(special.softmax(log_weights) ** 2) < 1.3 / 1000
    log_evidence = special.logsumexp(log_weights) - np.log(1000)
    assert log_evidence == pytest.approx(target.log_evidence, abs=0.05)
    assert not misses(SimpleNamespace(draws=draws, log_evidence=log_evidence), target)


def test_draws_that_lack_the_least_mode_are_judged_wrong():
    rng = np.random.default_rng(1)
    target = LARGE_FAMILIES["large-mixture"](rng)
    draws, _ = target.draw(rng, 1000)
    least = min(target.shares, key=target.shares.get)
    is_kept = ~evaluate(least, draws)
    rest = {name: values[is_kept] for name, values in draws.items()}
    found = misses(SimpleNamespace(draws=rest, log_evidence=target.log_evidence), target)
    assert any(least in miss for miss in found)

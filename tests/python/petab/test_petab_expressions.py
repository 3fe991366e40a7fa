import math

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import odevar as ov
from odevar.definition.symbolic.formula import Formulas
from odevar.readers.petab.expressions import parse


def value(text):
    formulas = Formulas()
    return float(parse(text, "here", formulas.number, formulas.name))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("2^3^2", 512),
        ("-2**2", -4),
        ("2^-1 * 4", 2),
        ("8 / 4 / 2", 1),
        ("1 || 0 && 0", 0),
        ("3 > 2 > 1", 0),
        ("!0 + 1", 2),
        ("piecewise(1, false, 2, 5 > 4, 3)", 2),
        ("log(8, 2)", 3),
        ("arccot(-2)", math.atan(-0.5)),
        ("arcsec(-2)", 2 * math.pi / 3),
        ("arccsch(-2)", math.asinh(-0.5)),
        ("sech(2)", 1 / math.cosh(2)),
        ("9^9^9^9", math.inf),
        (" + ".join(["1"] * 5000), 5000),
    ],
    ids=lambda each: str(each)[:20],
)
def test_an_expression_has_the_value_that_petab_defines(text, expected):
    assert value(text) == pytest.approx(expected, rel=1e-14)


def _joined(parts):
    pairs = st.tuples(parts, st.sampled_from(["+", "-", "*", "+-", "*-"]), parts).map(" ".join)
    return pairs | parts.map("({})".format) | parts.map("({})^2".format)


@settings(max_examples=60, derandomize=True, deadline=None)
@given(st.recursive(st.sampled_from(["1.5", "2", ".25", "3e-1"]), _joined, max_leaves=8))
def test_arithmetic_agrees_with_pythons(text):
    assert value(text) == pytest.approx(eval(text.replace("^", "**")), rel=1e-12, abs=1e-12)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("2 x", "expected an operator but found 'x'"),
        ("(1 + 2", r"expected '\)' but found the end"),
        ("1 +", "expected a number, an id or"),
        ("expp(1)", "no function 'expp'. Did you mean 'exp'"),
        ("piecewise(1, true)", "piecewise takes pairs"),
        ("min(1)", "min takes 2 arguments, but has 1"),
        ("__import__('os')", "no function '__import__'"),
        ("x.real", "found '.'"),
        ("(" * 200 + "1" + ")" * 200, "100 levels"),
    ],
    ids=lambda each: each[:20],
)
def test_a_mistake_is_named_with_its_place(text, message):
    with pytest.raises(ov.InputError, match=f"^here .*{message}"):
        value(text)

"""Every public name has a docstring with an example, and each example does what it shows."""

import doctest

import pytest

import odevar as ov
from odevar.problem_file import read_problem_file

PUBLIC = {name: getattr(ov, name) for name in ov.__all__ if name != "problem_file"}
PUBLIC["read_problem_file"] = read_problem_file
FLAGS = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE


def check_examples(name, value):
    """Its own, and those of its members. Each starts with no names, as a user's session does."""
    tests = doctest.DocTestFinder().find(value, name, globs={"__name__": "__main__"})
    own = [example for test in tests if test.name == name for example in test.examples]
    assert any(doctest.SKIP not in each.options for each in own), f"{name} has no example"
    for test in tests:
        report = []
        outcome = doctest.DocTestRunner(verbose=False, optionflags=FLAGS).run(
            test, out=report.append
        )
        assert not outcome.failed, "".join(report)


@pytest.mark.parametrize("name", PUBLIC)
def test_a_public_names_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    check_examples(name, PUBLIC[name])


@pytest.mark.parametrize(
    ("docstring", "complaint"),
    [
        (None, "has no example"),
        ("Words alone.", "has no example"),
        (">>> 1 / 0  # doctest: +SKIP", "has no example"),
        (">>> 1 + 1\n3", "Expected"),
        (">>> ov.NoError()", "NameError"),
    ],
)
def test_a_missing_or_wrong_example_is_noticed(docstring, complaint):
    base = type("Base", (), {"__doc__": ">>> 1\n1"})
    check_examples("Base", base)
    with pytest.raises(AssertionError, match=complaint):
        check_examples("Thing", type("Thing", (base,), {"__doc__": docstring}))

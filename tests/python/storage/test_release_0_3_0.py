"""What release 0.3.0 pickled still loads and works. stored/write_pickles.py says what is there."""

import pickle
from pathlib import Path

import pytest

import odevar as ov
from stored_pickles import assert_is_todays_class_and_pickles_again, read_pickles

STORED = Path(__file__).parents[1] / "stored"
PICKLES = read_pickles("pickles-0.3.0.zip")


@pytest.mark.parametrize("name", PICKLES)
def test_each_loads_as_todays_class_and_a_run_is_the_one_in_its_file(name):
    assert_is_todays_class_and_pickles_again(value := pickle.loads(PICKLES[name]), name)
    if "_format_" in name:
        from_file = ov.load(STORED / f"{name.split()[0]}.nc")
        assert value.problem.fingerprint() == from_file.problem.fingerprint()
        assert str(value.summary()) == str(from_file.summary())

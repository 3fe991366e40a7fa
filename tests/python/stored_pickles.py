"""The pickles that past releases wrote, and what must hold of every one."""

import pickle
import zipfile
from pathlib import Path

import odevar as ov


def read_pickles(*files):
    pickles = {}
    for file in files:
        with zipfile.ZipFile(Path(__file__).parent / "stored" / file) as archive:
            pickles |= {name: archive.read(name) for name in archive.namelist()}
    return pickles


def assert_is_todays_class_and_pickles_again(value, name):
    kind = name.removesuffix(" of two").split()[-1]
    assert type(value).__name__ == kind
    assert type(value) is getattr(ov, kind, type(value))
    assert type(pickle.loads(pickle.dumps(value))) is type(value)
    assert repr(value)

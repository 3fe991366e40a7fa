import functools

import pytest

from petab_text import written


@pytest.fixture
def write(tmp_path):
    return functools.partial(written, tmp_path)

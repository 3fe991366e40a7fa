"""Each way of installing gives a package that works away from the checkout: `make test-install`.

Each builds the core, which takes minutes. The git URL installs the last commit.
"""

import csv
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
ENVIRONMENT = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
BETA = 1.7349  # the influenza model's posterior mean, by quadrature
SELF_CHECK = """
import sys
from pathlib import Path
from odevar import native

assert Path(ov.__file__).is_relative_to(sys.prefix)
assert native.INSTRUCTION_SET == native.instruction_sets()[-1]
assert all(Path(ov.get_include(), each).exists() for each in ("odevar/fit.hpp", "Eigen/Core"))
print(result.draws["beta"].mean())
"""


def run(*command, folder):
    done = subprocess.run(command, cwd=folder, env=ENVIRONMENT, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.fixture(scope="module")
def sdist(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sdist")
    hook = "import sys, scikit_build_core.build as backend; backend.build_sdist(sys.argv[1])"
    run(sys.executable, "-c", hook, folder, folder=ROOT)
    return next(folder.glob("odevar-*.tar.gz"))


@pytest.fixture
def wheel(sdist, tmp_path):
    run(sys.executable, "-m", "pip", "wheel", "--no-deps", "--no-cache-dir", sdist, folder=tmp_path)
    return next(tmp_path.glob("odevar-*.whl"))


@pytest.fixture
def git_url():
    return f"git+{ROOT.as_uri()}"


@pytest.mark.parametrize("source", ["wheel", "sdist", "git_url"])
def test_an_install_fits_from_python_and_from_the_command_line(source, request, tmp_path):
    python, odevar = (tmp_path / "venv" / "bin" / name for name in ("python", "odevar"))
    run(sys.executable, "-m", "venv", "--without-pip", "venv", folder=tmp_path)
    install = "-m", "pip", "--python", python, "install", "--no-compile"
    run(sys.executable, *install, request.getfixturevalue(source), folder=tmp_path)

    program = re.search("```python\n(.*?)```", (ROOT / "README.md").read_text("utf-8"), re.DOTALL)
    printed = run(python, "-c", program[1] + SELF_CHECK, folder=tmp_path)
    assert float(printed.split()[-1]) == pytest.approx(BETA, abs=0.01)

    run(odevar, "init", "influenza", "flu", folder=tmp_path)
    run(odevar, "fit", "flu/problem.toml", "--seed", "1", folder=tmp_path)
    out = tmp_path / "flu" / "problem-fit"
    beta = next(csv.DictReader((out / "summary.csv").read_text("utf-8").splitlines()))
    assert float(beta["mean"]) == pytest.approx(BETA, abs=0.01)
    assert "<img" in (out / "report.html").read_text("utf-8")

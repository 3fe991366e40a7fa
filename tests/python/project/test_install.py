"""What an installation holds, and outside CMake projects that build against it."""

import os
import re
import shutil
import subprocess
import sys
from importlib import metadata, util
from pathlib import Path

import numpy as np
import pytest
from scipy import stats
from scipy.integrate import solve_ivp

import odevar as ov
from odevar.native import instruction_sets

ROOT = Path(__file__).parents[3]
STORED = ROOT / "tests" / "python" / "stored"
CMAKE = shutil.which("cmake", path=Path(sys.executable).parent) or "cmake"

SMALL_PROGRAM = """
#include <cstdio>
#include <odevar/numerics/linear_algebra.hpp>
#include <odevar/numerics/workers.hpp>

int main() {
  Eigen::Vector3i team_sizes;
  odevar::Workers(3).for_each(3, [&](auto i, int) { team_sizes[i] = omp_get_num_threads(); });
  std::printf("%d", team_sizes.sum());
}
"""


def run(*command):
    result = subprocess.run(command, capture_output=True, text=True, timeout=900)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


def documented(page, language="cpp"):
    text = (ROOT / "docs" / f"{page}.md").read_text(encoding="utf-8")
    return re.findall(rf"```{language}\n(.*?)```", text, re.DOTALL)


def configure(program, prefix, project, page="cpp", flags=""):
    """An outside project, with that page's CMakeLists.txt."""
    project.mkdir()
    (project / "CMakeLists.txt").write_text(documented(page, "cmake")[0])
    (project / "example.cpp").write_text(program)
    options = f"-DCMAKE_PREFIX_PATH={prefix}", f"-DCMAKE_CXX_FLAGS={flags}"
    run(CMAKE, "-S", project, "-B", project / "build", *options)
    return project / "build"


def build_and_run(*arguments, **options):
    tree = configure(*arguments, **options)
    run(CMAKE, "--build", tree)
    return run(tree / "example")


def values_in(output):
    return {name: float(value) for name, value in re.findall(r"(.+): (.+)", output)}


@pytest.fixture(scope="module")
def ready_built(tmp_path_factory):
    """An installation with the library, which is made of the objects that Python loads."""
    tree = ROOT / os.environ.get("BUILD", "build/cmake")
    if not (tree / "libodevar.a").exists():
        pytest.skip("`make all` builds the library")
    prefix = tmp_path_factory.mktemp("ready") / "prefix"
    run(CMAKE, "--install", tree, "--prefix", prefix)
    run(CMAKE, "--install", tree, "--prefix", prefix, "--component", "compiled")
    return prefix.rename(prefix.with_name("moved prefix"))


def accurate_posterior(angles):
    """The example's mean, sd and log evidence, by quadrature over SciPy's solutions."""
    lengths, times = np.linspace(1, 4, 601), 0.3 * np.arange(1, 11)
    n = lengths.size
    x = solve_ivp(
        lambda _, x: np.concatenate([x[n:], -9.81 / lengths * np.sin(x[:n])]),
        (0, times[-1]),
        np.repeat([0.5, 0], n),
        t_eval=times,
        rtol=1e-8,
    ).y
    weights = stats.norm.pdf(angles, x[:n], 0.03).prod(axis=1)
    mean = np.average(lengths, weights=weights)
    sd = np.sqrt(np.average((lengths - mean) ** 2, weights=weights))
    return mean, sd, np.log(weights.mean())


def accurate_front(cells=16):
    """The first cell of the Fisher-KPP example at t = 1."""

    def rates(_, u):
        return 0.01 * cells**2 * np.diff(np.pad(u, 1, "edge"), 2) + 3 * u * (1 - u)

    start = 0.1 * np.exp(-4 * (np.arange(cells) + 0.5) / cells)
    return solve_ivp(rates, (0, 1), start, rtol=1e-10, atol=1e-12).y[0, -1]


def check_pendulum(program, printed):
    angles = np.fromstring(re.search("angles << (.*);", program)[1], sep=",")
    mean, sd, log_evidence = accurate_posterior(angles)
    assert printed["sound"] == 1
    assert printed["length, solver chosen"] == pytest.approx(mean, abs=0.2 * sd)
    assert printed["log evidence"] == pytest.approx(log_evidence, abs=0.3)
    assert abs(printed["length"] - mean) < 2 * sd
    assert printed["no error"] < min(printed["Gamma multiplier"], printed["own matrix"])
    return angles


def test_the_papers_method_builds_against_the_python_package_and_finds_the_error(tmp_path):
    (front,) = documented("cpp")
    printed = values_in(build_and_run(front, f"{ov.get_include()}/..", tmp_path / "an example"))
    assert printed["true u"] == pytest.approx(accurate_front(), abs=1e-7)
    assert 1 / 3 < printed["sigma"] / abs(printed["its error"]) < 3


def test_the_documented_fit_is_pythons_with_the_ready_built_library(ready_built, tmp_path):
    program = documented("cpp-fitting")[0]
    printed = values_in(build_and_run(program, ready_built, tmp_path / "fit", "cpp-building"))
    angles = check_pendulum(program, printed)
    model = ov.Model({"x": "v", "v": "-9.81 / L * sin(x)"}, {"x": 0.5, "v": 0})
    data = ov.Data(0.3 * np.arange(1, 11), {"y": angles})
    problem = ov.Problem(model, data, {"y": ov.Normal("x", 0.03)}, {"L": stats.uniform(1, 3)})
    ours = ov.fit(problem, particles=1000, seed=1)
    # A functor rounds differently, so the draws agree only as two seeds would.
    assert printed["rtol"] == ours.solver.rtol
    assert printed["log evidence"] == pytest.approx(ours.log_evidence, abs=0.1)


def test_the_documented_population_has_its_exact_best_fit_and_posterior(ready_built, tmp_path):
    program = documented("cpp-fitting")[1]
    printed = values_in(build_and_run(program, ready_built, tmp_path / "ramps", "cpp-building"))
    heights = np.array([0.3, 0.9, 1.1, 1.7])
    assert printed["mu"] == pytest.approx(heights.mean(), abs=0.01)
    assert printed["omega"] == pytest.approx(np.sqrt(heights.var() - 0.2**2), abs=0.01)
    omegas = np.linspace(0, 5, 251)
    density = stats.norm.pdf(omegas) * [
        stats.multivariate_normal.pdf(heights, cov=5**2 + (omega**2 + 0.2**2) * np.eye(4))
        for omega in omegas
    ]
    assert printed["mean omega"] == pytest.approx(np.average(omegas, weights=density), abs=0.05)


def test_the_released_example_runs_unchanged(ready_built, tmp_path):
    """That of 0.1.0 is part of it."""
    program = (STORED / "example-0.2.0.cpp").read_text("utf-8")
    output = build_and_run(program, ready_built, tmp_path / "released", "cpp-building")
    check_pendulum(program, values_in(output))


def test_released_programs_compile_unchanged_with_the_headers_alone():
    """With optimisation, under which the headers choose their own levels."""
    example, calls = STORED / "example-0.2.0.cpp", STORED / "calls-0.2.0.cpp"
    flags = "-std=c++17", "-O2", "-fsyntax-only", "-Werror", "-DEIGEN_DONT_VECTORIZE"
    run("c++", *flags, f"-I{ov.get_include()}", "-include", example, calls)


def test_a_program_whose_matrices_differ_from_the_librarys_does_not_link(ready_built, tmp_path):
    program = "#include <odevar/numerics/workers.hpp>\nint main() {}"
    tree = configure(program, ready_built, tmp_path / "a", "cpp-building", "-DEIGEN_DONT_ALIGN")
    with pytest.raises(AssertionError, match="build_the_library_with_the_flags_of_this_program"):
        run(CMAKE, "--build", tree)


def test_asking_for_a_library_that_is_not_installed_says_how_to_get_it(tmp_path):
    with pytest.raises(AssertionError, match="ODEVAR_COMPILED=ON"):
        configure("", f"{ov.get_include()}/..", tmp_path / "project", "cpp-building")


def test_a_plain_install_brings_eigen_and_threads_to_an_outside_project_even_once_moved(tmp_path):
    run(CMAKE, "-S", ROOT, "-B", tmp_path / "build", f"-DPython_EXECUTABLE={sys.executable}")
    run(CMAKE, "--install", tmp_path / "build", "--prefix", tmp_path / "prefix")
    prefix = (tmp_path / "prefix").rename(tmp_path / "moved prefix")
    assert build_and_run(SMALL_PROGRAM, prefix, tmp_path / "project") == "9"


def test_eigen_is_shipped_with_its_licence():
    licence = Path(ov.get_include(), "Eigen", "COPYING.MPL2")
    assert "Mozilla Public License" in licence.read_text(encoding="utf-8")


def test_the_package_its_metadata_and_its_citation_give_one_version():
    assert f"\nversion: {ov.__version__}\n" in (ROOT / "CITATION.cff").read_text(encoding="utf-8")
    assert metadata.version("odevar") == ov.__version__


@pytest.mark.parametrize("isa", instruction_sets())
def test_each_core_is_built_for_its_instruction_set_and_exports_only_its_entry_point(isa):
    name = f"_core_{isa}"
    script = f"import odevar.{name} as core; print(core.instruction_set)"
    assert run(sys.executable, "-c", script).strip() == isa
    if sys.platform == "linux":
        symbols = run("nm", "--dynamic", "--defined-only", util.find_spec(f"odevar.{name}").origin)
        assert [line.split()[-1] for line in symbols.splitlines()] == [f"PyInit_{name}"]

"""Each layer uses only those below it, in Python and in C++, and no imports form a circle."""

import ast
import graphlib
import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[3]

# From the bottom up. Python's folders on one line may use each other, but only one way. A folder
# that is not listed belongs to the one that holds it.
PYTHON_LAYERS = [
    "base exceptions spec native _cpu _core_baseline",
    "base.runtime",
    "data",
    "data.tables",
    "definition.symbolic",
    "definition",
    "engine",
    "engine.simulation engine.samplers engine.optimiser",
    "engine.diagnostics",
    "engine.runs",
    "results.plots results.storage",
    "results.report",
    "results",
    "inference",
    "readers readers.nonmem readers.problem_file readers.sbml readers.petab",
    "problem_file examples examples.paper",
    "former_modules",
    "__init__",
    "cli",
    "__main__",
]
# The core's folders on one line do not use each other.
CPP_LAYERS = [
    "numerics",
    "model",
    "solver",
    "observation",
    "error",
    "particles",
    "problem",
    "random",
    "filter",
    "likelihood",
    "sensitivity",
    "gradient",
    "posterior",
    "optimize proposals",
    "kernels",
    "smc",
    "fitting",
    "compiling",
    "solve.hpp particle_filter.hpp fit.hpp",
    "smooth.hpp tune.hpp optimize.hpp",
    "population.hpp",
    "odevar.hpp",
    "everything.hpp",
]
CORE = re.compile(r"odevar\.(native\.core|_core_\w+)(\.|$)")
MAY_TOUCH_THE_CORE = re.compile(r"odevar\.(native|engine\.\w+)")


def ranks(layers):
    return {name: rank for rank, line in enumerate(layers) for name in line.split()}


def layer_of(module):
    parts = module.split(".")[1:] or ["__init__"]
    folder = ".".join(parts[:2])
    return folder if folder in ranks(PYTHON_LAYERS) else parts[0]


def python_sources():
    """The text of each module, by its dotted name. A stub counts as part of its module."""
    sources = {}
    for path in sorted((ROOT / "python").glob("odevar/**/*.py*")):
        if path.suffix in (".py", ".pyi"):
            name = ".".join(path.relative_to(ROOT / "python").with_suffix("").parts)
            sources[name] = sources.get(name, "") + path.read_text("utf-8")
    return sources


def names_used(file, text):
    """The dotted names that a file imports anywhere, or reaches through `native`."""
    for node in ast.walk(ast.parse(text)):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            start = file.split(".")[: -node.level] if node.level else []
            module = ".".join(filter(None, [*start, node.module]))
            yield from (f"{module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Attribute) and ast.unparse(node).endswith("native.core"):
            yield "odevar.native.core"
        elif isinstance(node, ast.Call) and re.search(
            "(import_module|__import__)$", ast.unparse(node.func)
        ):
            yield from (a.value for a in node.args[:1] if isinstance(a, ast.Constant))


def python_faults(sources):
    modules = {file.removesuffix(".__init__") for file in sources}
    rank, uses, folders, faults = ranks(PYTHON_LAYERS), {}, {}, set()
    for file, text in sources.items():
        module, layer = file.removesuffix(".__init__"), layer_of(file)
        if layer not in rank:
            faults.add(f"{layer} has no layer")
        for name in names_used(file, text):
            if name.partition(".")[0] != "odevar":
                continue
            if CORE.match(name) and not MAY_TOUCH_THE_CORE.fullmatch(file):
                faults.add(f"{module} touches the core")
            while name not in modules:
                name = name.rpartition(".")[0]
            if name != module:
                uses.setdefault(module, set()).add(name)
            if rank.get(other := layer_of(name), -1) > rank.get(layer, len(rank)):
                faults.add(f"{module} uses {name}")
            elif other != layer and rank.get(other) == rank.get(layer):
                folders.setdefault(layer, set()).add(other)
    return sorted({*faults, *circles(uses), *circles(folders)})


def circles(uses):
    """Each circle that is found is cut, so that the others are found too."""
    uses = {name: sorted(others) for name, others in sorted(uses.items())}
    while True:
        try:
            return graphlib.TopologicalSorter(uses).prepare()
        except graphlib.CycleError as error:
            used, user, *_ = circle = error.args[1]
        uses[user].remove(used)
        yield f"a circle of {', '.join(sorted(set(circle)))}"


def cpp_sources():
    top = ROOT / "cpp" / "include" / "odevar"
    return {p.relative_to(top).as_posix(): p.read_text("utf-8") for p in top.rglob("*.hpp")}


def cpp_faults(sources):
    rank, uses, faults = ranks(CPP_LAYERS), {}, set()
    for header, text in sources.items():
        if (layer := header.partition("/")[0]) not in rank:
            faults.add(f"{layer} has no layer")
        for opening, path in re.findall(r'^\s*#\s*include\s*(["<])(.+?)[">]', text, re.MULTILINE):
            name = path.removeprefix("odevar/")
            other = name.partition("/")[0]
            if re.match(r"pybind11|Python\.h", path):
                faults.add(f"{header} uses Python")
            elif path.startswith("odevar/") and name in sources:
                uses.setdefault(header, set()).add(name)
                if other != layer and rank.get(other, -1) >= rank.get(layer, len(rank)):
                    faults.add(f"{header} uses {name}")
            elif opening == '"' or path.startswith("odevar/"):
                faults.add(f"{header} must name {path} by its path from odevar/")
    return sorted({*faults, *circles(uses)})


def test_the_python_package_keeps_to_its_layers():
    sources = python_sources()
    assert "odevar.results.result" in sources
    assert python_faults(sources) == []


def test_the_core_keeps_to_its_layers():
    sources = cpp_sources()
    assert "fit.hpp" in sources
    assert cpp_faults(sources) == []


def test_no_hot_header_is_first_read_among_the_cold_ones():
    """Its loops would be compiled at -O1, and its functions not inlined into the hot ones."""
    sources = cpp_sources()
    seen, cold = set(), set()

    def read(header, is_cold, is_named):
        if header in seen:
            return
        seen.add(header)
        if is_cold and not is_named:
            cold.add(header)
        within = is_cold
        pattern = r'^ODEVAR_(\w+)$|^#include "odevar/(.+)"'
        for mark, name in re.findall(pattern, sources[header], re.MULTILINE):
            if name:
                read(name, within, is_named=within != is_cold)
            else:
                within = {"BEGIN_COLD": True, "BEGIN_HOT": False}.get(mark, is_cold)

    read("odevar.hpp", False, False)
    assert {header.partition("/")[0] for header in cold} == {
        "model",
        "posterior",
        "optimize",
        "fitting",
    }


UPWARDS = "odevar.results.plots.a uses odevar.results.b"


@pytest.mark.parametrize(
    ("text", "fault"),
    [
        ("import odevar.results.b", UPWARDS),
        ("def f():\n    from odevar.results import b", UPWARDS),
        ("if TYPE_CHECKING:\n    from ..b import B", UPWARDS),
        ("importlib.import_module('odevar.results.b')", UPWARDS),
        ("from odevar import fit", "odevar.results.plots.a uses odevar"),
        (
            "def f():\n    from . import c",
            "a circle of odevar.results.plots.a, odevar.results.plots.c",
        ),
        ("from odevar.simulation import f", "odevar.results.plots.a uses odevar"),
        ("from odevar.results.storage.e import E", "a circle of results.plots, results.storage"),
        ("from odevar.native import core", "odevar.results.plots.a touches the core"),
        ("from odevar import native\nnative.core.Plan", "odevar.results.plots.a touches the core"),
    ],
)
def test_a_fault_in_python_is_found_wherever_it_hides(text, fault):
    sources = {
        **dict.fromkeys(["odevar.__init__", "odevar.native", "odevar.results.storage.e"], ""),
        "odevar.results.plots.a": "",
        "odevar.results.plots.c": "from odevar.results.plots.a import A",
        "odevar.results.storage.d": "from odevar.results.plots.c import C",
        "odevar.results.b": "from odevar.results.storage.e import E",
    }
    assert python_faults(sources) == []
    assert python_faults(sources | {"odevar.results.plots.a": text}) == [fault]


@pytest.mark.parametrize(
    ("text", "fault"),
    [
        ('#include "odevar/fit.hpp"', "smc/a.hpp uses fit.hpp"),
        ("  # include <odevar/fitting/b.hpp>", "smc/a.hpp uses fitting/b.hpp"),
        ('#include "odevar/smc/c.hpp"', "a circle of smc/a.hpp, smc/c.hpp"),
        ('#include "../fit.hpp"', "smc/a.hpp must name ../fit.hpp by its path from odevar/"),
        ("#include <pybind11/numpy.h>", "smc/a.hpp uses Python"),
    ],
)
def test_a_fault_in_the_core_is_found(text, fault):
    sources = dict.fromkeys(["fit.hpp", "fitting/b.hpp", "smc/a.hpp"], "#include <vector>")
    sources["smc/c.hpp"] = '#include "odevar/smc/a.hpp"'
    assert cpp_faults(sources) == []
    assert cpp_faults(sources | {"smc/a.hpp": text}) == [fault]


def test_a_new_folder_must_be_given_a_layer():
    assert python_faults({"odevar.extras.a": ""}) == ["extras has no layer"]
    assert cpp_faults({"extras/a.hpp": ""}) == ["extras has no layer"]


def test_folders_of_the_core_on_one_line_may_not_use_each_other():
    sources = {"proposals/b.hpp": "", "optimize/a.hpp": '#include "odevar/proposals/b.hpp"'}
    assert cpp_faults(sources) == ["optimize/a.hpp uses proposals/b.hpp"]

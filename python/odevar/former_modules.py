"""Modules that an earlier release named in its pickles, and that have moved."""

import importlib
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType

# Each former module or package, and the one that now holds its names. The longest match counts.
SUCCESSORS = {
    "odevar.diagnostics": "odevar.engine.diagnostics",
    "odevar.nonmem": "odevar.readers.nonmem",
    "odevar.optimiser": "odevar.engine.optimiser",
    "odevar.paper": "odevar.examples.paper",
    "odevar.petab": "odevar.readers.petab",
    "odevar.plots": "odevar.results.plots",
    "odevar.problem_file.reader": "odevar.readers.problem_file.reader",
    "odevar.runtime": "odevar.base.runtime",
    "odevar.samplers": "odevar.engine.samplers",
    "odevar.sbml": "odevar.readers.sbml",
    "odevar.search": "odevar.results.search",
    "odevar.search.search": "odevar.results.search",
    "odevar.simulation": "odevar.engine.simulation",
    "odevar.simulation.prediction": "odevar.results.prediction",
    "odevar.symbolic": "odevar.definition.symbolic",
    "odevar.tables": "odevar.data.tables",
}


def _successor(name: str) -> str | None:
    former = name
    while former and former not in SUCCESSORS:
        former = former.rpartition(".")[0]
    return SUCCESSORS[former] + name.removeprefix(former) if former else None


class _Forwarder:
    """Makes a former module from its successor, when something imports it."""

    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        if _successor(name) is None:
            return None
        return ModuleSpec(name, self, is_package=True)  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        successor = vars(importlib.import_module(str(_successor(module.__name__))))
        vars(module).update({k: v for k, v in successor.items() if not k.startswith("__")})


def install() -> None:
    # An editable install, or a stale folder of byte code, may still claim a former module.
    sys.meta_path.insert(0, _Forwarder())

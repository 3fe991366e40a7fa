"""Models made of submodels (the package comp), gathered from their files and flattened."""

import subprocess
import sys
from pathlib import Path
from urllib.parse import unquote

from odevar.base.checks import shown
from odevar.base.escaping import printable
from odevar.exceptions import InputError
from odevar.readers.sbml import flattener
from odevar.readers.sbml.flattening_repairs import repair
from odevar.readers.sbml.library import brief
from odevar.readers.sbml.markup import (
    COMP,
    MAX_ELEMENTS,
    Element,
    parse_markup,
    read_markup,
    write_markup,
)
from odevar.readers.sbml.screening import screen

MAX_LEVELS = 50  # of submodels and external definitions within one another
MAX_SECONDS = 60

_DEFINITIONS = ("listOfModelDefinitions", "listOfExternalModelDefinitions")


def flattened(model: Element, root: Element, path: Path) -> Element:
    """The main model with its submodels merged in. An id x of the submodel A becomes A__x."""
    gathering = _Gathering(root, path)
    gathering.add(model, path.resolve(), ())
    definitions = [other for other in gathering.sizes if other is not model]
    for definition, name in gathering.names.items():
        definition.attributes["id"] = name
    for definition in definitions:
        definition.space, definition.tag = COMP, "modelDefinition"
    repair(model, definitions)
    listed = [Element(COMP, "listOfModelDefinitions", children=definitions)] if definitions else []
    flat = parse_markup(_run_flattener(write_markup([model, *listed], 3, 2, comp=True)))
    for element in flat.walk():
        element.line = 0  # these are no lines of the user's files
    screen(flat)
    return flat.children[0]


class _Gathering:
    """Finds the definitions that a model uses, and gives each an id that no other file takes."""

    def __init__(self, root: Element, path: Path) -> None:
        self._folder = path.parent.resolve()
        self._files = {path.resolve(): root}
        self._folders = {path.resolve(): self._folder}
        self._elements = 0
        self.sizes: dict[Element, int] = {}
        self.names: dict[Element, str] = {}

    def add(self, model: Element, path: Path, within: tuple[Element, ...]) -> int:
        """The number of elements that the model has once it is flat."""
        if model not in self.sizes:
            size = sum(1 for _ in model.walk())
            self.names[model] = f"_definition_{len(self.names)}"
            for submodel in model.listed("listOfSubmodels"):
                inside = (*within, model)
                part, file = self._find(submodel.attributes.get("modelRef", ""), path, inside)
                size += self.add(part, file, inside)
                submodel.attributes["modelRef"] = self.names[part]
                if size > MAX_ELEMENTS:
                    raise InputError(
                        f"the submodels come to more than {MAX_ELEMENTS:,} elements, which is the "
                        "limit."
                    )
            self.sizes[model] = size
        return self.sizes[model]

    def _find(
        self, name: str | None, path: Path, within: tuple[Element, ...]
    ) -> tuple[Element, Path]:
        """The model of this id in a file, or its main model for None."""
        root = self._files[path]
        main = [child for child in root.children if child.tag == "model"]
        candidates = [*main, *root.listed(*_DEFINITIONS)]
        found = main if name is None else [c for c in candidates if c.attributes.get("id") == name]
        if len(found) != 1:
            raise InputError(
                f"{shown(path.name)} must define the model {shown(name or 'main')} once, and "
                f"does so {len(found)} times."
            )
        model = found[0]
        if model in within:
            raise InputError(f"the model {shown(name or path.name)} contains itself.")
        if len(within) > MAX_LEVELS:
            raise InputError(f"submodels are nested more than {MAX_LEVELS} deep, the limit.")
        if model.tag != "externalModelDefinition":
            return model, path
        file = self._load(model.attributes.get("source", ""), self._folders[path])
        return self._find(model.attributes.get("modelRef"), file, (*within, model))

    def _load(self, source: str, folder: Path) -> Path:
        relative = unquote(source.strip().removeprefix("file:")).replace("\\", "/")
        try:
            remote = ":" in relative or relative.startswith("//")
            path = None if remote else (folder / relative).resolve()
        except (OSError, RuntimeError, ValueError):
            path = None
        if path is None or not path.is_relative_to(self._folder):
            raise InputError(
                f"the external model {shown(source)} is not a file in this model's folder, and "
                "nothing is fetched from elsewhere. Copy it there, and give its name as the source."
            )
        if path not in self._files:
            try:
                root = read_markup(path)
                self._elements += sum(1 for _ in root.walk())
                if self._elements > MAX_ELEMENTS:
                    raise InputError(f"the files have more than {MAX_ELEMENTS:,} elements in all.")
                if screen(root)[0] != 3:
                    raise InputError("an external model must be of level 3. Convert it.")
            except InputError as error:
                raise InputError(f"in the external model {shown(source)}, {error}") from None
            self._files[path], self._folders[path] = root, path.parent
        return path


def _run_flattener(text: str) -> bytes:
    failed = "the submodels cannot be flattened"
    try:
        run = subprocess.run(
            [sys.executable, "-P", flattener.__file__],
            input=text.encode(),
            capture_output=True,
            timeout=MAX_SECONDS,
            check=False,
        )
    except subprocess.TimeoutExpired:
        raise InputError(f"{failed} within {MAX_SECONDS} s. Flatten them beforehand.") from None
    if run.returncode == flattener.REFUSED:
        raise InputError(f"{failed}. {brief(run.stdout.decode(errors='replace'))}")
    if run.returncode:
        last = printable(run.stderr.decode(errors="replace").strip().rpartition("\n")[2][:200])
        raise InputError(f"{failed}: libsbml stopped with status {run.returncode}. {last}".strip())
    return run.stdout

"""The YAML file that lists a PEtab problem's files. It can name only local ones."""

import os
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml

from odevar.base.checks import shown
from odevar.exceptions import InputError, did_you_mean
from odevar.readers.petab.tables import read_text

_MAX_BYTES = 1_000_000
_MAX_DEPTH = 32
_MAX_ALIASES = 16  # each can double the size of a merged mapping
_URL = re.compile(r"[A-Za-z][A-Za-z0-9+.-]+://")
_TABLES = ("condition", "experiment", "mapping", "measurement", "observable")
_LISTS = tuple(f"{table}_files" for table in _TABLES)
_KEYS = {
    1: ("format_version", "parameter_file", "problems", "extensions"),
    2: ("format_version", "id", "parameter_files", "model_files", "extensions", *_LISTS),
}
_KEYS_OF_A_PART = ("sbml_files", "model_files", *_LISTS)
_KEYS_OF_NO_EFFECT = ("visualization_files",)
_REPEATABLE = ("<<", "id", *_KEYS_OF_NO_EFFECT)


@dataclass(frozen=True)
class Manifest:
    version: int
    model: Path
    model_id: str
    tables: dict[str, list[Path]]  # by kind: "parameter", "condition", and so on


class _Loader(yaml.SafeLoader):  # type: ignore[misc]
    """Of a key that is given twice, YAML would keep the last, and so drop a table."""

    def compose_mapping_node(self, anchor: Any) -> yaml.MappingNode:
        node, seen = super().compose_mapping_node(anchor), dict[str, yaml.Node]()
        for key, value in node.value:
            if isinstance(key, yaml.ScalarNode) and key.value not in _REPEATABLE:
                if key.value in seen and not self._is_within(seen[key.value], value):
                    cause = f"the key {shown(key.value)} is given twice, with different values"
                    raise yaml.MarkedYAMLError(problem=cause, problem_mark=key.start_mark)
                seen[key.value] = value
        return node

    def _is_within(self, *nodes: yaml.Node) -> bool:
        dropped, kept = (_listed(self.construct_object(node, deep=True)) for node in nodes)
        return all(each in kept for each in dropped)


def _listed(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value] if value else []


def read_manifest(path: Path) -> Manifest:
    document = _document(path)
    if not isinstance(document, dict) or "format_version" not in document:
        raise InputError(
            f"{path} is not a PEtab problem: it has no format_version. Give the YAML file that "
            "lists the model and the tables."
        )
    given = document["format_version"]
    major = str(given).partition(".")[0] if isinstance(given, int | float | str) else ""
    if major not in ("1", "2"):
        raise InputError(f"{path}: format_version is {shown(given)}. odevar reads PEtab 1 and 2.")
    version = int(major)
    _check_keys(path, document, _KEYS[version])
    _refuse_extensions(path, document.get("extensions"))
    parts = _parts(path, document) if version == 1 else [document]
    key = "parameter_file" if version == 1 else "parameter_files"
    tables = {"parameter": _files(path, key, [document])}
    tables |= {table: _files(path, f"{table}_files", parts) for table in _TABLES}
    for table in ("parameter", "measurement", "observable"):
        if not tables[table]:
            missing = key if table == "parameter" else f"{table}_files"
            raise InputError(f"{path}: {missing} names no file. Add the {table} table.")
    if version == 1 and tables["experiment"]:
        raise InputError(f"{path}: format 1 has no experiment_files. Remove them, or use format 2.")
    return Manifest(version, *_model(path, parts), tables)


def _document(path: Path) -> Any:
    text, depth, aliases = read_text(path, _MAX_BYTES), 0, 0
    try:
        for event in yaml.parse(text, yaml.SafeLoader):
            depth += isinstance(event, yaml.CollectionStartEvent)
            depth -= isinstance(event, yaml.CollectionEndEvent)
            aliases += isinstance(event, yaml.AliasEvent)
            if depth > _MAX_DEPTH or aliases > _MAX_ALIASES:
                raise ValueError("it has too many levels or aliases")
        return yaml.load(text, _Loader)
    except (yaml.YAMLError, ValueError, LookupError, AttributeError, TypeError) as error:
        # The last three come from a value that does not suit its tag, such as `!!bool x`.
        mark = getattr(error, "problem_mark", None)
        place = f"{path}, line {mark.line + 1}" if mark else path
        cause = str(getattr(error, "problem", None) or error)[:200]
        raise InputError(f"{place}: this is not plain YAML: {cause}.") from None


def _check_keys(path: Path, given: dict[Any, Any], keys: tuple[str, ...]) -> None:
    """A misspelt key would otherwise drop a whole table in silence."""
    for key in given:
        if key not in keys + _KEYS_OF_NO_EFFECT:
            raise InputError(
                f"{path}: {shown(key)} is not a key of this format_version."
                f"{did_you_mean(str(key), keys)} The keys here are {', '.join(keys)}."
            )


def _refuse_extensions(path: Path, extensions: Any) -> None:
    if extensions and not isinstance(extensions, dict):
        raise InputError(f"{path}: extensions must map each name to its version and `required`.")
    for name, settings in (extensions or {}).items():
        if not isinstance(settings, dict) or settings.get("required") is not False:
            raise InputError(
                f"{path}: the problem needs the extension {shown(name)}, and odevar reads none."
            )


def _parts(path: Path, document: dict[Any, Any]) -> list[dict[Any, Any]]:
    parts = document.get("problems")
    if not (isinstance(parts, list) and parts and all(isinstance(part, dict) for part in parts)):
        raise InputError(
            f"{path}: `problems` must be a list whose entry has sbml_files, condition_files, "
            "measurement_files and observable_files."
        )
    for part in parts:
        _check_keys(path, part, _KEYS_OF_A_PART)
    return parts


def _files(path: Path, key: str, parts: list[dict[Any, Any]]) -> list[Path]:
    files = (_file(path, key, name) for part in parts for name in _listed(part.get(key)))
    # Several entries of `problems` may share a table.
    return list(dict.fromkeys(files))


def _file(path: Path, key: str, name: object) -> Path:
    if not isinstance(name, str) or not name or "\0" in name:
        raise InputError(f"{path}, {key}: {shown(name)} is not the name of a file.")
    portable = name.replace("\\", "/")  # as written on Windows
    if _URL.match(name) or portable.startswith("//"):
        raise InputError(
            f"{path}, {key}: {shown(name)} is an address, and odevar fetches nothing. Download "
            "the file, and give its path."
        )
    return path.parent / (name if os.path.exists(path.parent / name) else portable)


def _model(path: Path, parts: list[dict[Any, Any]]) -> tuple[Path, str]:
    models = dict.fromkeys(_files(path, "sbml_files", parts), "")
    for part in parts:
        entries = part.get("model_files") or {}
        if not isinstance(entries, dict) or not all(isinstance(e, dict) for e in entries.values()):
            raise InputError(f"{path}: model_files must map an id to a location and a language.")
        for name, entry in entries.items():
            if (language := entry.get("language")) not in ("sbml", "SBML"):
                raise InputError(
                    f"{path}: the language of the model {shown(name)} is {shown(language)}, and "
                    "odevar reads only sbml. Export the model as SBML."
                )
            models[_file(path, "model_files", entry.get("location"))] = str(name)
    if len(models) != 1:
        raise InputError(
            f"{path} names {len(models)} models, and odevar reads problems with exactly one."
        )
    return next(iter(models.items()))

"""Keeps a release's manual programs and public signatures. Run it under that release.

The argument is the folder of that release's README.md.
"""

import inspect
import json
import re
import sys
import zipfile
from pathlib import Path

import odevar as ov
import odevar.examples
import odevar.problem_file

BLOCK = re.compile(r"^```(python|sh)\n(.*?)^```$", re.DOTALL | re.MULTILINE)


def public(owner):
    return [name for name in dir(owner) if not name.startswith("_")]


def described(value):
    """The parameters, with the defaults that are plain values. None if it is not to be called."""
    is_ours = getattr(value, "__module__", "").startswith("odevar")
    if not (is_ours and callable(value)) or (
        isinstance(value, type) and issubclass(value, Exception)
    ):
        return None
    plain = (bool, int, float, str, type(None))
    return [
        [each.name, each.kind.name, *[each.default] * isinstance(each.default, plain)]
        for each in inspect.signature(value).parameters.values()
    ]


names = {"problem_file.read_problem_file": described(odevar.problem_file.read_problem_file)}
for name in public(odevar.examples):
    if name.endswith(("_problem", "_TRUTH", "PETAB_FILE")):
        names[f"examples.{name}"] = described(getattr(odevar.examples, name))
for name in ov.__all__:
    names[name] = described(value := getattr(ov, name))
    if isinstance(value, type):
        names |= {f"{name}.{each}": described(getattr(value, each)) for each in public(value)}

root, programs = Path(sys.argv[1]), {}
for page in [root / "README.md", *sorted(root.glob("docs/*.md"))]:
    blocks = BLOCK.findall(page.read_text("utf-8"))
    # Only the tutorial's commands need nothing from outside.
    blocks = [each for each in blocks if each[0] == "python" or page.stem == "tutorial"]
    if blocks:
        programs[page.stem] = blocks

path = Path(__file__).with_name(f"programs-{ov.__version__}.zip")
with zipfile.ZipFile(path, "x", zipfile.ZIP_DEFLATED) as archive:
    archive.writestr("names.json", json.dumps(names, indent=1))
    archive.writestr("programs.json", json.dumps(programs, indent=1))

"""Programs written for each release run unchanged. stored/write_programs.py kept them."""

import functools
import inspect
import json
import subprocess
import zipfile
from pathlib import Path

import pytest

import odevar as ov
import odevar.examples
import odevar.problem_file
from odevar.cli import main

ROOT = Path(__file__).parents[3]
STORED = ROOT / "tests" / "python" / "stored"
RELEASES = ("0.1.0", "0.2.0", "0.3.0")
EXCUSED = {
    "Model.names_used": "it is gone",  # no manual named it
    "log_likelihood": "particles has another default",  # None, which still means that number
    "read_nonmem": "run_in has another default",  # the true steady state, as the changelog says
}


def stored(release, name):
    with zipfile.ZipFile(STORED / f"programs-{release}.zip") as archive:
        return json.loads(archive.read(f"{name}.json"))


def programs():
    """Each once. Those that today's manual still has, word for word, are run by its own tests."""
    pages = [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]
    manual, found = [page.read_text("utf-8") for page in pages], {}
    for release in RELEASES:
        for page, blocks in stored(release, "programs").items():
            texts = [f"```{language}\n{block}```" for language, block in blocks]
            is_in_manual = any(all(text in each for text in texts) for each in manual)
            if not is_in_manual and blocks not in found.values():
                found[f"{release} {page}"] = blocks
    return found


PROGRAMS = programs()


@pytest.mark.parametrize("name", PROGRAMS)
def test_a_released_manuals_program_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    names = {"__name__": "__main__"}
    for language, block in PROGRAMS[name]:
        if language == "python":
            exec(compile(block, name, "exec"), names)
            continue
        script, commands = block.split("odevar ", 1)
        subprocess.run(["sh", "-ec", script], check=True)
        for line in f"odevar {commands}".splitlines():
            with pytest.raises(SystemExit, match=r"^0$"):
                main(line.split()[1:])


def faults_of(name, released):
    """Why a call that was right may now fail, or mean something else."""
    try:
        value = functools.reduce(getattr, name.split("."), ov)
    except AttributeError:
        yield "it is gone"
        return
    now = {} if released is None else dict(inspect.signature(value).parameters)
    places = {key: i for i, key in enumerate(now) if now[key].kind.name == "POSITIONAL_OR_KEYWORD"}
    for place, (parameter, kind, *default) in enumerate(released or ()):
        if (each := now.pop(parameter, None)) is None:
            yield f"{parameter} is gone"
        elif kind == "POSITIONAL_OR_KEYWORD" and places.get(parameter) != place:
            yield f"{parameter} has moved"
        elif default and default != [each.default]:
            yield f"{parameter} has another default"
    for each in now.values():
        if each.default is each.empty and not each.kind.name.startswith("VAR"):
            yield f"{each.name} is new and has no default"


@pytest.mark.parametrize("release", RELEASES)
def test_every_released_name_takes_the_calls_that_it_took(release):
    names = stored(release, "names")
    faults = {(name, fault) for name, each in names.items() for fault in faults_of(name, each)}
    assert faults - EXCUSED.items() == set()

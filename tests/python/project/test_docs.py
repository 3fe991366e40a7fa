"""The manual's code runs, its links lead somewhere, and its reference matches the package."""

import ast
import inspect
import re
from pathlib import Path

import numpy as np
import pytest

import odevar as ov
from odevar.definition.symbolic import graph

ROOT = Path(__file__).parents[3]
DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", *sorted(DOCS.glob("*.md"))]
TESTED_ELSEWHERE = {"tutorial.md", "cpp.md", "cpp-building.md", "cpp-fitting.md", "problem-file.md"}
RETURNED_ONLY = (ov.Result, ov.Search, ov.Optimum)
MOST_WORDS = 1100
FENCE = re.compile(r"^```(\w*)\n(.*?)^```$", re.DOTALL | re.MULTILINE)


def python_blocks(page):
    """Each is padded to its own line, for tracebacks. A `py` block is a fragment, and is left."""
    text = page.read_text("utf-8")
    blocks = (block for block in FENCE.finditer(text) if block[1] == "python")
    return ["\n" * text.count("\n", 0, block.start(2)) + block[2] for block in blocks]


def prose(page):
    return FENCE.sub("", page.read_text("utf-8"))


def anchors(page):
    """As GitHub makes them from headings."""
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def resolves(page, link):
    path, _, anchor = link.partition("#")
    target = page.parent / path if path else page
    return target.exists() and (not anchor or anchor in anchors(target))


def api_rows():
    """Each row's name and signature. A row counts only with a meaning and a link."""
    row = r"^\| `(\w+)(.*?)` \| .+ \| \[.+\]\(.+\) \|$"
    return re.findall(row, prose(DOCS / "api.md"), re.MULTILINE)


def signature_of(value):
    is_exception = isinstance(value, type) and issubclass(value, Exception)
    if not callable(value) or is_exception or value in RETURNED_ONLY:
        return ""
    parameters = inspect.signature(value).parameters.values()
    bare = inspect.Signature([each.replace(annotation=each.empty) for each in parameters])
    return str(bare).replace("'", '"')


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if page.name not in TESTED_ELSEWHERE and python_blocks(page)],
    ids=lambda page: page.name,
)
def test_a_pages_python_runs_from_top_to_bottom(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    names = {"__name__": "__main__"}
    for block in python_blocks(page):
        exec(compile(block, str(page), "exec"), names)
        for picture in re.findall(r'savefig\("(.+?)"', block):
            assert Path(picture).stat().st_size > 0


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_relative_links_and_images_resolve(page):
    links = re.findall(r"\]\(([^)\s]+)\)", re.sub(r"`[^`]*`", "", prose(page)))
    assert [link for link in links if ":" not in link and not resolves(page, link)] == []


def test_each_page_reads_in_five_minutes_and_is_listed():
    readme = PAGES[0].read_text("utf-8")
    words = {page.name: len(re.findall(r"\S*\w\S*", page.read_text("utf-8"))) for page in PAGES}
    assert {name: count for name, count in words.items() if count > MOST_WORDS} == {}
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in readme] == []


def test_the_api_page_lists_each_public_name_once():
    stub = ast.parse((ROOT / "python" / "odevar" / "__init__.pyi").read_text("utf-8"))
    public = [node.asname for node in ast.walk(stub) if isinstance(node, ast.alias)]
    public += [node.target.id for node in stub.body if isinstance(node, ast.AnnAssign)]
    public.remove("problem_file")  # The page names its one function in prose.
    assert sorted(name for name, _ in api_rows()) == sorted(public)


def test_the_api_pages_signatures_are_true():
    assert dict(api_rows()) == {name: signature_of(getattr(ov, name)) for name, _ in api_rows()}


def stated_limits():
    table = prose(DOCS / "models.md").partition("## Limits")[2]
    return {
        what: int(n.replace(",", "")) for what, n in re.findall(r"\| (.+) \| ([\d,]+) \|", table)
    }


def decays(states):
    return ov.Model(lambda t, x: -x, {"x": np.ones(states)})


def dosed(product):
    events = [ov.Event(np.arange(-(-product // 1000)), add={"x[0]": 1})]
    experiment = ov.Experiment(ov.Data([product], {"y": [1]}), events=events)
    return ov.Problem(decays(1000), experiment, {"y": ov.Normal("x[0]", 1)}, {})


# What has a given size, and whether that is quick to build at the limit itself.
OF_SIZE = {
    "characters in an expression": (
        lambda n: ov.Model({"x": "x" + "1".zfill(n - 1)}, {"x": 1}),
        True,
    ),
    "levels of nesting": (lambda n: ov.Model({"x": "-" * (n - 1) + "x"}, {"x": 1}), True),
    "states": (decays, False),
    "event times multiplied by states": (dosed, False),
    "ensemble members": (lambda n: ov.KalmanError(members=n), True),
}


@pytest.mark.parametrize("what", OF_SIZE)
def test_a_stated_limit_of_a_model_is_the_one_enforced(what):
    (build, is_quick), limit = OF_SIZE[what], stated_limits()[what]
    build(limit if is_quick else limit // 100)
    with pytest.raises(ov.InputError, match=rf"(?<![\d,]){limit:,}(?!,?\d)"):
        build(limit + 1)


def test_the_stated_limit_on_operations_is_enforced(monkeypatch):
    """The real one takes too long to reach."""
    assert stated_limits().keys() - OF_SIZE.keys() == {"operations in a model"}
    assert stated_limits()["operations in a model"] == graph.MAX_NODES
    monkeypatch.setattr(graph, "MAX_NODES", 100)
    decays(10)
    with pytest.raises(ov.InputError, match="more than 100 operations"):
        decays(100)

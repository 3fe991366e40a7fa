"""The manual's tables of figures are those that the benchmarks recorded."""

import importlib
import shutil
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[3]


@pytest.fixture
def figures(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "bench")
    return importlib.import_module("figures")


@pytest.fixture
def copied(figures, monkeypatch, tmp_path):
    for path in (figures.DATA, *(figures.DOCS / f"{page}.md" for page in figures.PAGES)):
        shutil.copy(path, tmp_path)
    monkeypatch.setattr(figures, "DATA", tmp_path / figures.DATA.name)
    monkeypatch.setattr(figures, "DOCS", tmp_path)
    monkeypatch.setattr(figures, "this_machine", lambda: "an abacus")
    monkeypatch.setattr(sys, "argv", ["bench/sums.py", "--beads", "9"])
    monkeypatch.setenv("RECORD_FIGURES", "1")
    return figures


@pytest.mark.parametrize("page", ["calibration", "performance"])
def test_a_page_has_the_table_that_the_data_give(figures, page):
    text = (ROOT / "docs" / f"{page}.md").read_text("utf-8")
    assert text == figures.page_text(page), "run python bench/figures.py"


def test_every_row_names_a_benchmark_that_exists(figures):
    for script in {row.script for row in figures.read()}:
        assert (ROOT / "bench" / script).exists()


def test_a_new_measurement_takes_the_place_of_an_outdated_one(copied):
    copied.DATA.write_text(
        '{"page": "performance", "what": "Sums", "figure": "2", "against": "", "is_miss": false, '
        '"command": "sums.py", "machine": "fingers", "outdated": "0.1.0"}\n'
        '{"page": "performance", "what": "Roots", "figure": "5", "against": "", "is_miss": false, '
        '"command": "roots.py", "machine": "fingers", "outdated": "0.1.0"}\n'
    )
    copied.record("performance", "Sums", "0.5 times", "a clerk", is_miss=True)
    copied.record("performance", "Carries", "3")
    assert (
        "| Sums | **0.5 times** | a clerk | `sums.py --beads 9` | A |\n"
        "| Carries | 3 |  | `sums.py --beads 9` | A |\n"
        "| Roots | 5 |  | `roots.py` | B, 0.1.0 |\n\n"
        "A: an abacus. B: fingers.\n"
    ) in (copied.DOCS / "performance.md").read_text("utf-8")


def test_a_trial_records_nothing(copied, monkeypatch):
    monkeypatch.delenv("RECORD_FIGURES")
    before = copied.read()
    copied.record("performance", "Sums", "2")
    assert copied.read() == before

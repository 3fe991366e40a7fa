"""The report of a best fit, and a population's files from the command line."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import odevar as ov
from given_results import SD, T, Y, ramp_problem
from odevar.cli import main

PROBLEM = """
[model]
equations = { A = "0" }
x0 = { A = 0 }
[data]
file = "d.csv"
dose_into = "A"
[observe]
DV = { family = "normal", mean = "A + level", sd = 1 }
[params]
mu = "normal(0, 10)"
level = { prior = "normal(mu, 1)", own = true }
"""
LEVELS = np.array([-2, -0.5, 0, 1, 1.5, 3])


@pytest.fixture(autouse=True)
def no_figures(monkeypatch):
    monkeypatch.setattr("odevar.results.report.chapters._picture", lambda plot, caption: caption)


def cell(page, name):
    return re.search(rf'"row">{re.escape(name)}</th>.*?([^>]+)</td></tr>', page)[1]


def test_the_report_of_a_plain_best_fit_has_its_criteria(tmp_path):
    ov.optimize(ramp_problem(), starts=4, seed=1).report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text("utf-8")
    ofv = np.sum((Y - T * (T @ Y) / (T @ T)) ** 2) / SD**2 + len(T) * np.log(SD**2)
    assert float(cell(page, "OFV")) == pytest.approx(ofv, abs=1e-3)
    assert "<h2>Fit" in page
    assert "Subjects" not in page


@pytest.mark.parametrize("command", [["optimize"], ["fit", "--particles", "512"]], ids=str)
def test_the_command_line_writes_a_populations_residuals_and_report(command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rows = (f"=s{i},0,10,.\n=s{i},2,.,{10 + level}\n" for i, level in enumerate(LEVELS))
    Path("d.csv").write_text("ID,TIME,AMT,DV\n" + "".join(rows))
    Path("p.toml").write_text(PROBLEM)
    with pytest.raises(SystemExit, match="0"):
        main([*command, "p.toml", "--out", "out", "--seed", "1", "--threads", "1"])
    table, page = pd.read_csv("out/residuals.csv"), Path("out/report.html").read_text("utf-8")
    gaps, is_best = LEVELS - LEVELS.mean(), command == ["optimize"]
    assert table["ID"][0] == "'=s0"  # or a spreadsheet would run it
    assert table["CWRES"].tolist() == pytest.approx(
        gaps / np.sqrt(2), abs=1e-3 if is_best else 0.15
    )
    for title in ("Predictive check", "Residuals", "Subjects", "Individual fits"):
        assert f"<h2>{title}" in page
    if is_best:
        assert float(cell(page, "OFV")) == pytest.approx(gaps @ gaps / 2 + 6 * np.log(2), abs=1e-3)

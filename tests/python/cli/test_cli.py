import csv
import errno
import os
import re
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import odevar as ov
from odevar import examples
from odevar.cli import main
from odevar.cli.output import summary_csv

ODEVAR = [sys.executable, "-m", "odevar"]
MPIEXEC = shutil.which("mpiexec", path=f"{Path(sys.executable).parent}{os.pathsep}{os.defpath}")
OUTPUTS = ("summary.csv", "result.nc", "report.html")
FIT = ("fit", "p.toml", "--particles", 1000)
# y = k t plus noise of sd 1: with a N(0, 1) prior, k is N(29 / 15, 1 / 15).
PROBLEM = """
[model]
equations = { x = "k" }
x0 = { x = 0 }
[data]
file = "d.csv"
[observe]
y = { family = "normal", mean = "x", sd = 1 }
[params]
k = "normal(0, 1)"
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    (folder := tmp_path / "mes données").mkdir()
    monkeypatch.chdir(folder)
    Path("d.csv").write_text("t,y\n1,2\n2,4.5\n3,6\n")
    Path("p.toml").write_text(PROBLEM)
    return folder


@pytest.fixture
def run(capsys):
    def run(*arguments, status=0):
        with pytest.raises(SystemExit) as ended:
            main([str(argument) for argument in arguments])
        printed = capsys.readouterr()
        assert ended.value.code == status, printed.err
        return printed

    return run


@pytest.fixture
def no_figures(monkeypatch):
    """They take most of a small fit's time."""
    monkeypatch.setattr("odevar.results.report.chapters._picture", lambda plot, caption: caption)


def rows(path):
    return list(csv.reader(Path(path).read_text("utf-8").splitlines()))


def test_fit_writes_the_closed_form_posterior_beside_the_problem(run, folder):
    printed = run("fit", folder / "p.toml", "--seed", 1)
    head, row = rows("p-fit/summary.csv")
    assert head[:6] == ["parameter", "mean", "sd", "q2.5", "q50", "q97.5"]
    exact = stats.norm(29 / 15, 15**-0.5)
    expected = [exact.mean(), exact.std(), *exact.ppf([0.025, 0.5, 0.975])]
    np.testing.assert_allclose(np.array(row[1:6], float), expected, atol=0.2 * exact.std())
    assert ov.load("p-fit/result.nc").draws["k"].mean() == pytest.approx(float(row[1]))
    assert "--seed 1" in Path("p-fit/report.html").read_text("utf-8")
    assert sorted(os.listdir("p-fit")) == sorted([*OUTPUTS, "fit.checkpoint"])
    assert not printed.err


def test_resume_keeps_the_seed_refuses_a_change_and_is_needed_to_do_so(run, no_figures):
    run(*FIT, "--resume")
    first = rows("p-fit/summary.csv")
    run(*FIT, "--resume")
    assert rows("p-fit/summary.csv") == first
    Path("other.csv").write_text("t,y\n1,-2\n2,-4.5\n3,-6\n")
    other = (*FIT, "--data", "other.csv", "--out", "p-fit")
    assert "changed" in run(*other, "--resume", status=2).err
    run(*other)
    assert float(rows("p-fit/summary.csv")[1][1]) == pytest.approx(-29 / 15, abs=0.1)


def test_each_data_file_keeps_its_own_results(run, no_figures):
    Path("other.csv").write_text("t,y\n1,-2\n2,-4.5\n3,-6\n")
    run(*FIT)
    run(*FIT, "--data", "other.csv")
    means = [float(rows(f"{folder}/summary.csv")[1][1]) for folder in ("p-fit", "p-other-fit")]
    assert means == pytest.approx([29 / 15, -29 / 15], abs=0.1)


def test_the_times_as_read_are_printed_and_a_forgotten_t0_is_reported_once(run, no_figures):
    Path("d.csv").write_text("Year,y\n2001,2\n2002,2.5\n2003,1.5\n")
    printed = run(*FIT)
    assert "The times are 'Year', from 2001 to 2003. The model starts at 0." in printed.out
    assert printed.err.count("long before the data") == 1


@pytest.mark.parametrize("failing", range(3))
def test_a_full_disk_at_any_file_leaves_the_earlier_set_whole(
    run, no_figures, monkeypatch, failing
):
    Path("p-fit").mkdir()
    for name in OUTPUTS:
        Path("p-fit", name).write_text("earlier")
    calls, fit = iter(range(100)), ov.fit

    def fsync(descriptor):
        if next(calls) == failing:
            raise OSError(errno.ENOSPC, "No space left on device")

    def fit_then_fill_the_disk(*arguments, **options):
        result = fit(*arguments, **options)
        monkeypatch.setattr(os, "fsync", fsync)
        return result

    monkeypatch.setattr(ov, "fit", fit_then_fill_the_disk)
    assert f"{OUTPUTS[failing]}: No space" in run(*FIT, status=2).err
    assert [Path("p-fit", name).read_text() for name in OUTPUTS] == ["earlier"] * 3
    assert len(os.listdir("p-fit")) == 4


def test_draws_are_kept_elsewhere_if_the_folder_is_lost_during_the_run(
    run, no_figures, monkeypatch
):
    fit, results = ov.fit, []

    def fit_then_lose_the_folder(*arguments, **options):
        results.append(fit(*arguments, **options))
        shutil.rmtree("p-fit")
        Path("p-fit").touch()
        return results[0]

    monkeypatch.setattr(ov, "fit", fit_then_lose_the_folder)
    message = run(*FIT, status=2).err
    (spare,) = Path.cwd().glob("odevar-rescued-*")
    assert str(spare.resolve()) in message
    assert ov.load(spare / "result.nc").draws["k"].tolist() == results[0].draws["k"].tolist()


def test_an_unwritable_output_is_reported_before_the_work(run, monkeypatch):
    monkeypatch.setattr(ov, "fit", lambda *_, **__: pytest.fail("the work started"))
    Path("out/report.html").mkdir(parents=True)
    assert "Cannot write" in run(*FIT, "--out", "out", status=2).err
    assert "Cannot write" in run(*FIT, "--out", "d.csv/out", status=2).err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["fit"], "Missing argument 'PROBLEM'"),
        (["fti"], "fti"),
        (["fit", "absent.toml"], "Cannot read absent.toml"),
        (["fit", "d.csv"], "a problem file is needed"),
        (["fit", "p.toml", "--particles", "0"], "--particles"),
        (["fit", "p.toml", "--particles", str(10**15)], "memory"),
        (["tune", "p.toml"], "p.toml, [solver]"),
        (["init", "pendulm"], "Did you mean 'pendulum'"),
        (["paper", "nothing"], "must be one of"),
        (["data", "absent.csv"], "absent.csv"),
    ],
)
def test_a_mistake_exits_with_2_and_a_message(run, arguments, message):
    assert message in run(*arguments, status=2).err


def test_a_model_that_cannot_produce_the_data_exits_with_1(run):
    Path("p.toml").write_text(PROBLEM.replace('x = "k"', 'x = "sqrt(-1 - k^2)"'))
    assert "lost" in run(*FIT, status=1).err


def test_a_warning_is_printed_once_and_names_stay_text(run, no_figures):
    Path("d.csv").write_text("id,t,y\n[red]\x1b[2J,1,2\n[red]\x1b[2J,2,40\nb,1,2\n")
    text = PROBLEM.replace('"d.csv"', '"d.csv"\nsplit = "id"')
    Path("p.toml").write_text(
        text.replace('"normal(0, 1)"', '{ prior = "normal(0, 1)", own = true }')
    )
    printed = run(*FIT, "--seed", 1)
    assert "k[[red]" in printed.out
    assert "\x1b" not in printed.out + printed.err + Path("p-fit/summary.csv").read_text()
    assert printed.err.startswith("Warning: ")
    assert " ".join((printed.out + printed.err).split()).count("cannot explain") == 1


def test_a_name_like_a_formula_stays_text_in_the_summary():
    result = ov.fit(ov.read_problem("p.toml"), particles=1000, seed=1)
    result.draws, result.diagnostics = {"=cmd()": -result.draws["k"]}, {}
    assert re.search(rb"\n'=cmd\(\),-1\.\d", summary_csv(result))


def test_tune_prints_an_error_table_that_the_problem_file_accepts(run):
    text = PROBLEM.replace('x = "k"', 'x = "k * t"') + '[solver]\nmethod = "euler"\nstep = 0.5\n'
    text += '[tune]\nshape = [2, 8]\nscale = [0.1, 0.2, 0.4]\nstructure = "diagonal"\n'
    Path("p.toml").write_text(text)
    table = re.search(r"\[error\].*?\n\n", run("tune", "p.toml", "--seed", 1).out, re.DOTALL)[0]
    Path("p.toml").write_text(text + table)
    points = np.array(rows("p-tune/search.csv")[1:], float)
    best = ov.MarkovError(*points[points[:, -1].argmax(), :2], structure="diagonal")
    assert (len(points), ov.problem_file.read_problem_file("p.toml").error) == (6, best)
    assert Path("p-tune/search.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("name", examples.NAMES)
def test_init_writes_the_example_and_never_overwrites(run, name):
    run("init", name)
    written, packaged = Path(f"odevar-{name}/problem.toml"), examples.FOLDER / f"{name}.toml"
    assert ov.read_problem(written).fingerprint() == ov.read_problem(packaged).fingerprint()
    written.unlink()
    assert "never overwrites" in run("init", name, status=2).err
    assert not written.exists()


def test_data_prints_utf8_in_an_ascii_locale_without_heavy_imports():
    Path("d.csv").write_bytes("Title\nt;µg\n1;2,5\n2;-999\n".encode("cp1252"))
    ascii_only = os.environ | {"LC_ALL": "C", "PYTHONIOENCODING": "ascii", "PYTHONUTF8": "0"}
    command = [sys.executable, "-X", "importtime", *ODEVAR[1:], "data", "d.csv", "--missing=-999"]
    done = subprocess.run(command, env=ascii_only, capture_output=True, check=True)
    assert done.stdout.decode() == "t,µg\n1,2.5\n2,\n"
    assert not re.search(rb"\| +(scipy|pandas|matplotlib|xarray|rich)\n", done.stderr)


def test_data_takes_the_shaping_options_and_prints_its_notes(run):
    Path("d.csv").write_text("x,site,k,v\n1,A,a,5\n1,A,b,6\n1,B,a,7\n2,C,a,8\n")
    printed = run("data", "d.csv", "--where", "site=A", "--where", "site=C", "--pivot", "k,v")
    assert printed.out == "x,a,b,site\n1,5,6,A\n2,8,,C\n"
    assert printed.err.startswith("Note: No column is named as the time")
    Path("d.csv").write_text("time,0,1,2\n1,5,6,7\n")
    assert run("data", "d.csv", "--transpose").out == "time,1\n0,5\n1,6\n2,7\n"
    assert "COLUMN=VALUE" in run("data", "d.csv", "--where", "site", status=2).err


def test_a_problem_file_shapes_its_table_and_the_summary_says_what_was_assumed(run, no_figures):
    Path("d.csv").write_text("x,site,k,v\n1,A,y,2\n1,A,z,60\n1,B,y,70\n2,A,y,4\n")
    shaping = '"d.csv"\nwhere = { site = "A" }\npivot = ["k", "v"]'
    Path("p.toml").write_text(PROBLEM.replace('"d.csv"', shaping))
    assert ov.read_problem("p.toml").data["y"].tolist() == [2, 4]
    assert "d.csv: No column is named as the time" in run(*FIT).out


def test_version(run):
    assert run("--version").out == f"odevar {ov.__version__}\n"


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_ends_a_fit_quietly_and_leaves_a_checkpoint(number):
    command = [*ODEVAR, "fit", examples.FOLDER / "lynx-hare.toml", "--out=o", "--particles=40000"]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        while process.poll() is None and not Path("o/fit.checkpoint").exists():
            time.sleep(0.01)
        process.send_signal(number)
        message = process.communicate(timeout=60)[1]
    assert process.returncode == 128 + number
    assert message == "Stopped. Run the same command with --resume to go on.\n"
    assert os.listdir("o") == ["fit.checkpoint"]


@pytest.mark.skipif(MPIEXEC is None, reason="no mpiexec")
def test_mpi_ranks_give_the_same_draws_print_once_and_all_end_on_a_mistake():
    command = [MPIEXEC, "-n", "2", *ODEVAR, *map(str, FIT), "--mpi", "--seed=1"]
    done = subprocess.run(command, capture_output=True, text=True, timeout=200, check=True)
    assert done.stdout.count("Wrote to") == 1
    alone = ov.fit(ov.read_problem("p.toml"), particles=1000, seed=1)
    np.testing.assert_array_equal(ov.load("p-fit/result.nc").draws["k"], alone.draws["k"])
    Path("p.toml").write_text("[modle]")
    done = subprocess.run(command, capture_output=True, text=True, timeout=200)
    assert (done.returncode, done.stderr.count("Did you mean 'model'")) == (2, 1)


def test_the_demo_sets_four_fits_beside_the_reference(run):
    printed = run("demo").out
    beta = {
        label: (float(mean), float(sd))
        for label, mean, sd in re.findall(r"^(\S.*?) +(\d\.\d{3}) \((\S+)\)", printed, re.MULTILINE)
    }
    assert len(beta) == 5
    assert beta["no solver given"] == pytest.approx((1.7349, 0.0529), abs=0.008)
    assert beta["Euler, error ignored"][0] > 1.7349 + 0.0529
    assert abs(beta["Euler, KalmanError"][0] - 1.7349) < beta["Euler, KalmanError"][1]
    assert len(list(Path("odevar-demo").glob("*.png"))) == 4
    assert 'id="comparison"' in Path("odevar-demo/report.html").read_text("utf-8")


def test_the_tutorial_runs_as_written(run, no_figures):
    page = (Path(__file__).parents[3] / "docs" / "tutorial.md").read_text("utf-8")
    names = {}
    for language, block in re.findall(r"```(\w+)\n(.*?)```", page, re.DOTALL):
        if language == "python":
            exec(block, names)
            continue
        script, commands = block.split("odevar ", 1)
        subprocess.run(["sh", "-ec", script], check=True)
        for line in f"odevar {commands}".splitlines():
            assert not run(*line.split()[1:]).err
    assert float(rows("flu/problem-fit/summary.csv")[1][1]) == pytest.approx(1.73, abs=0.015)
    for name, draws in names["result"].draws.items():
        assert names["saved"].draws[name].mean() == pytest.approx(draws.mean(), abs=draws.std() / 5)


@pytest.mark.usefixtures("no_figures")
def test_update_goes_on_from_a_result_of_part_of_the_data(run):
    run(*FIT, "--seed", 1, "--threads", 1)
    update = ("fit", "p.toml", "--update", "p-fit/result.nc", "--seed", 1, "--threads", 1)
    Path("d.csv").write_text("t,y\n4,9\n")
    assert "lacks or changes the value 2 of 'y' at t = 1" in run(*update, status=2).err
    Path("d.csv").write_text("t,y\n1,2\n2,4.5\n3,6\n4,9\n")
    assert "1,000 draws" in run(*update).out
    assert float(rows("p-fit/summary.csv")[1][1]) == pytest.approx(65 / 31, abs=0.03)

from pathlib import Path

import numpy as np
import pytest

import odevar as ov
from odevar.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::odevar.InferenceWarning")

MODEL, DATA = ov.Model({"x": "-k * x"}, {"x": 1}), ov.Data([1, 2], {"y": [0.6, 0.4]})
EULER = ov.Solver("euler", step=0.25)
KNOWN = ov.Problem(MODEL, DATA, {"y": ov.Normal("x", 0.1)}, {"k": 0.5}, EULER)
UNKNOWN = KNOWN.replace(params={"k": "uniform(0.2, 1)"})


def tune(problem=KNOWN, **options):
    grid = {"shape": [1, 2, 4, 8, 16], "scale": [0.1, 0.5, 1e200], "particles": 64, "threads": 1}
    return ov.tune(problem, **(grid | options))


def shards(folder, total, problem=KNOWN):
    paths = [folder / f"{number}.checkpoint" for number in range(1, total + 1)]
    parts = [
        tune(problem, seed=7, shard=(number, total), checkpoint=path).log_evidence
        for number, path in enumerate(paths, 1)
    ]
    return paths, np.array(parts)


@pytest.mark.parametrize(("problem", "total"), [(KNOWN, 1), (KNOWN, 3), (KNOWN, 5), (UNKNOWN, 7)])
def test_shards_do_each_point_once_and_merge_into_the_whole_search(tmp_path, problem, total):
    paths, parts = shards(tmp_path, total, problem)
    assert ((~np.isnan(parts)).sum(axis=0) == 1).all()
    whole = tune(problem, seed=7)
    assert np.isneginf(whole.log_evidence).any()
    joined = tune(problem, merge=paths, checkpoint=tmp_path / "all")
    for search in joined, tune(problem, merge=[tmp_path / "all"]):
        np.testing.assert_array_equal(search.log_evidence, whole.log_evidence)
        assert (search.seed, search.log_evidence_error) == (7, whole.log_evidence_error)


def test_a_merge_names_the_shards_that_it_lacks(tmp_path):
    paths, _ = shards(tmp_path, 4)
    with pytest.raises(ov.InputError, match=r"lack 9 of the 15 points\. Finish shards 1, 3 of 4"):
        tune(merge=paths[1::2])


def test_a_merge_refuses_a_shard_of_another_run(tmp_path):
    paths, _ = shards(tmp_path, 2)
    with pytest.raises(ov.InputError, match="another run, as the problem has changed"):
        tune(KNOWN.replace(params={"k": 0.6}), merge=paths)
    paths[1].unlink()
    tune(seed=8, shard=(2, 2), checkpoint=paths[1])
    with pytest.raises(ov.InputError, match=r"2\.checkpoint is of another run, as 'seed'"):
        tune(merge=paths)


@pytest.mark.parametrize(
    ("options", "text"),
    [
        ({"shard": (0, 2)}, "number must be a whole number of at least 1"),
        ({"shard": (3, 2)}, "at most 2"),
        ({"shard": (1, 6)}, "5 shards at most"),
        ({"shard": "1/2"}, "must be a pair"),
        ({"shard": (1, 2), "seed": None}, "needs a seed"),
        ({"shard": (1, 2), "adaptive": True}, "exclude each other"),
        ({"shard": (1, 2), "merge": ["a"]}, "exclude each other"),
        ({"merge": []}, "must list"),
        ({"merge": Path("a")}, "must list"),
        ({"merge": ["absent"]}, "no checkpoint at 'absent'"),
    ],
)
def test_slips_are_refused(options, text):
    with pytest.raises(ov.InputError, match=text):
        tune(**({"seed": 1} | options))


PROBLEM = """
model = { equations = { x = "-0.5 * x" }, x0 = { x = 1 } }
data = { file = "d.csv" }
observe = { y = { family = "normal", mean = "x", sd = 0.1 } }
solver = { method = "euler", step = 0.25 }
tune = { shape = [1, 2, 4, 8, 16], scale = [0.1, 0.5], particles = 64 }
"""


def test_the_command_line_merges_its_shards(tmp_path, monkeypatch, capsys):
    def run(*options, status=0):
        with pytest.raises(SystemExit) as ended:
            main(["tune", "p.toml", "--threads", "1", "--seed", "7", *options])
        assert ended.value.code == status
        return capsys.readouterr().err

    monkeypatch.chdir(tmp_path)
    Path("d.csv").write_text("t,y\n1,0.6\n2,0.4\n")
    Path("p.toml").write_text(PROBLEM)
    assert "holds no shard" in run("--merge", status=2)
    assert "as in 3/10" in run("--shard", "/2", status=2)
    run("--shard", "2/2")
    assert "shard 1 of 2" in run("--merge", status=2)
    run("--shard", "1/2")
    run("--merge")
    found = np.loadtxt("p-tune/search.csv", delimiter=",", skiprows=1)[:, 2]
    np.testing.assert_allclose(found, tune(seed=7).log_evidence[:, :2].ravel(), rtol=1e-12)

"""Run as a script, this writes the stored checkpoints of the current format that are missing."""

import contextlib
import json
import multiprocessing
import os
import resource
import shutil
import signal
import time
import warnings
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import odevar as ov
from hard_targets import curved_ridge, observed
from odevar.base.runtime.checkpoint_file import VERSION
from odevar.base.runtime.files import atomic_write

pytestmark = pytest.mark.filterwarnings("ignore::odevar.InferenceWarning")

STORED = Path(__file__).parents[1] / "stored"
FORK = multiprocessing.get_context("fork")
T = np.arange(1.0, 9)
Y = 2 * np.exp(-0.5 * T)
EULER = ov.Solver("euler", step=0.5)


def decay(solver=EULER, y=Y, prior_sd=1):
    model = ov.Model({"x": "-k * x"}, {"x": "x0"})
    params = {"k": stats.lognorm(prior_sd), "x0": stats.uniform(0, 5)}
    return ov.Problem(model, ov.Data(T, {"y": y}), {"y": ov.Normal("x", 0.01)}, params, solver)


def fit(**options):
    defaults = {"problem": decay(), "error": ov.NoError(), "particles": 256, "seed": 1}
    return ov.fit(**(defaults | {"threads": 1} | options))


def tune(**options):
    defaults = {"problem": decay(), "shape": np.arange(1, 41), "particles": 64, "seed": 1}
    return ov.tune(**(defaults | {"threads": 1} | options))


def numbers(outcome):
    if isinstance(outcome, ov.Search):
        return outcome.log_evidence.tolist()
    return [outcome.log_evidence, *(draws.tolist() for draws in outcome.draws.values())]


class Counter(Executor):
    """Runs each batch at once, and sends this process a signal at one of them."""

    num_workers = 1

    def __init__(self, stop_at=None, number=signal.SIGINT):
        self.batches, self.stop_at, self.number = 0, stop_at, number

    def submit(self, function, *arguments):
        self.batches += 1
        if self.batches == self.stop_at:
            signal.raise_signal(self.number)
        future = Future()
        future.set_result(function(*arguments))
        return future


@pytest.fixture(autouse=True)
def ctrl_c_raises():
    """A shell starts background jobs with SIGINT ignored."""
    earlier = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, earlier)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "résultats d'été" / "mon essai [1].ckpt"


def interrupt(call, path, batch, **options):
    with pytest.raises(KeyboardInterrupt):
        call(checkpoint=path, executor=Counter(batch), **options)


def in_child(work):
    child = FORK.Process(target=work, daemon=True)
    child.start()
    return child


def exit_code(child):
    child.join(120)
    code = child.exitcode
    child.kill()
    return code


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"error": None},
        {"error": None, "problem": decay(solver=None)},
        {"error": ov.MarkovError(0.3), "problem": decay(ov.Solver("euler", step=0.25))},
        {"error": ov.MarkovError(stats.loguniform(1, 100))},
    ],
    ids=["plain", "Kalman", "solver chosen", "noisy inner filter", "inferred shape"],
)
def test_an_interrupted_fit_goes_on_where_it_stopped(path, options):
    whole = Counter()
    unbroken = fit(executor=whole, **options)
    for done in (whole.batches // 2, whole.batches - 1):
        interrupt(fit, path, done + 1, **options)
        rest = Counter()
        assert numbers(fit(checkpoint=path, executor=rest, **options)) == numbers(unbroken)
        assert rest.batches <= whole.batches - done / 2
        path.unlink()


def test_an_interrupted_search_does_only_the_points_that_are_left(path):
    interrupt(tune, path, 6)
    with np.load(path) as saved:
        arrays = dict(saved)
    done = ~np.isnan(arrays["0.log_evidence"])
    assert 0 < done.sum() < 40
    assert numbers(tune(checkpoint=path, threads=2)) == numbers(tune())
    arrays["0.log_evidence"][done] = 123.0
    with path.open("wb") as file:
        np.savez(file, **arrays)
    expected = np.where(done, 123.0, tune().log_evidence[:, 0])
    np.testing.assert_array_equal(tune(checkpoint=path).log_evidence[:, 0], expected)


def test_a_fit_killed_at_twenty_random_moments_resumes_to_the_same_draws(path):
    options = {"error": None, "problem": decay(ov.Solver("euler", step=0.02)), "particles": 1024}
    fit(**options)
    start = time.perf_counter()
    unbroken = numbers(fit(**options))
    duration = time.perf_counter() - start
    resumed = 0
    for turn, share in enumerate(np.random.default_rng(0).random(20)):
        child = in_child(lambda: (fit(checkpoint=path, **options), time.sleep(120)))
        # A child may be slow to start, so half the moments count from its first write.
        deadline = time.monotonic() + 30
        while turn % 2 and not path.exists() and time.monotonic() < deadline:
            time.sleep(0.001)
        time.sleep(1.5 * share * duration)
        child.kill()
        assert exit_code(child) == -signal.SIGKILL
        resumed += path.exists()
        assert numbers(fit(checkpoint=path, **options)) == unbroken
        assert os.listdir(path.parent) == [path.name]
        path.unlink()
    assert resumed


def test_sigterm_saves_the_latest_stage_and_still_ends_the_process(path, tmp_path, monkeypatch):
    monkeypatch.setattr("odevar.base.runtime.checkpoint._WRITING_SHARE", 1e-9)  # no write is due
    child = in_child(lambda: fit(checkpoint=path, executor=Counter(12, signal.SIGTERM)))
    assert exit_code(child) == -signal.SIGTERM
    interrupt(fit, tmp_path / "ctrl-c", 12)
    with np.load(path) as terminated, np.load(tmp_path / "ctrl-c") as interrupted:
        assert terminated["1.stages"] == interrupted["1.stages"] > 1
    assert numbers(fit(checkpoint=path)) == numbers(fit())


def test_a_sigterm_handler_of_the_caller_runs_and_is_put_back(path):
    seen = []

    def own(number, frame):
        seen.append(path.exists())

    earlier = signal.signal(signal.SIGTERM, own)
    try:
        result = fit(checkpoint=path, executor=Counter(12, signal.SIGTERM))
    finally:
        assert signal.signal(signal.SIGTERM, earlier) is own
    assert seen == [True]
    assert numbers(result) == numbers(fit())


def test_a_thread_other_than_the_main_one_can_keep_a_checkpoint(path):
    with ThreadPoolExecutor(1) as pool:
        first = pool.submit(fit, checkpoint=path).result()
    rest = Counter()
    assert numbers(fit(checkpoint=path, executor=rest)) == numbers(first)
    assert rest.batches == 0


@pytest.mark.parametrize("call", [fit, tune])
def test_without_a_seed_the_stored_one_is_taken(path, call):
    interrupt(call, path, 6, seed=7)
    assert numbers(call(checkpoint=path, seed=None)) == numbers(call(seed=7))


@pytest.mark.parametrize(
    ("first", "second", "change", "message"),
    [
        (fit, fit, {"problem": decay(y=Y + 1e-9)}, "problem has changed"),
        (fit, fit, {"problem": decay(prior_sd=2)}, "problem has changed"),
        (fit, fit, {"problem": decay(ov.Solver("heun", step=0.5))}, "problem has changed"),
        (fit, fit, {"error": ov.KalmanError()}, "'error' has changed"),
        (fit, fit, {"particles": 255}, "it was 256, and is now 255"),
        (fit, fit, {"seed": 2}, "'seed' has changed"),
        (fit, tune, {}, "it was fit, and is now tune"),
        (tune, tune, {"shape": np.arange(2, 42)}, "'grid' has changed"),
        (tune, tune, {"scale": 0.1}, "'grid' has changed"),
        (tune, tune, {"sigma0": 0.1}, "'sigma0' has changed"),
        (tune, tune, {"structure": "diagonal"}, "'structure' has changed"),
    ],
)
def test_a_changed_call_is_refused(path, first, second, change, message):
    interrupt(first, path, 6)
    before = path.read_bytes()
    with pytest.raises(ov.InputError, match=message):
        second(checkpoint=path, **change)
    assert path.read_bytes() == before


@settings(derandomize=True, max_examples=60, deadline=None)
@given(place=st.floats(0, 1), flip=st.integers(0, 255))
def test_a_cut_or_altered_file_is_refused_unless_the_change_is_harmless(
    tmp_path_factory, place, flip
):
    path = tmp_path_factory.mktemp("damaged") / "checkpoint"
    whole = tune(checkpoint=path, shape=[1, 2])
    content = bytearray(path.read_bytes())
    at = 1 + int(place * (len(content) - 2))
    content[at] ^= flip
    path.write_bytes(damaged := content if flip % 4 else content[:at])
    with contextlib.suppress(ov.InputError):
        assert numbers(tune(checkpoint=path, shape=[1, 2])) == numbers(whole)
    assert path.read_bytes() == damaged


def test_a_foreign_file_is_refused_and_left_alone(tmp_path):
    later = json.dumps({"format": "odevar checkpoint", "version": VERSION + 1}).encode()
    np.savez(tmp_path / "later.npz", header=np.frombuffer(later, np.uint8))
    np.savez(tmp_path / "pickled.npz", header=np.array([{}]))
    np.savez(tmp_path / "other.npz", x=T)
    (tmp_path / "data.csv").write_text("t,y\n1,2\n")
    for file in list(tmp_path.iterdir()):
        before = file.read_bytes()
        cause = "Upgrade odevar" if file.stem == "later" else "not an odevar checkpoint"
        with pytest.raises(ov.InputError, match=cause):
            fit(checkpoint=file)
        assert file.read_bytes() == before


@pytest.mark.parametrize("call", [fit, tune])
@pytest.mark.parametrize("name", ["file/below", ".", "x" * 300 + "/long", "y" * 300])
def test_an_unwritable_path_is_reported_before_the_work(tmp_path, call, name):
    (tmp_path / "file").touch()
    with pytest.raises(ov.InputError, match="Cannot write"):
        call(checkpoint=tmp_path / name, executor=(counter := Counter()))
    assert counter.batches == 0


def test_a_full_disk_spoils_neither_the_earlier_checkpoint_nor_the_run(path):
    interrupt(fit, path, 6)
    before, unbroken = path.read_bytes(), numbers(fit())

    def resume_on_a_full_disk():
        resource.setrlimit(resource.RLIMIT_FSIZE, (len(before) // 2,) * 2)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            assert numbers(fit(checkpoint=path)) == unbroken
        assert sum("Cannot write" in str(each.message) for each in caught) == 1

    assert exit_code(in_child(resume_on_a_full_disk)) == 0
    assert path.read_bytes() == before
    assert os.listdir(path.parent) == [path.name]


def test_an_atomic_write_replaces_a_file_whole_or_not_at_all(tmp_path):
    (file := tmp_path / "summary.csv").write_text("old")
    file.chmod(0o640)
    (link := tmp_path / "latest.csv").symlink_to(file)
    with pytest.raises(ZeroDivisionError), atomic_write(link) as temporary:
        temporary.write_text("half")
        raise ZeroDivisionError
    assert file.read_text() == "old"
    with atomic_write(link) as temporary:
        temporary.write_text("new")
    assert (file.read_text(), file.stat().st_mode & 0o777) == ("new", 0o640)
    assert sorted(tmp_path.iterdir()) == [link, file]


def test_a_fit_that_is_interrupted_while_every_kernel_works_goes_on_there(path):
    ridge = curved_ridge(np.random.default_rng(7022)).problem
    options = {"problem": ridge, "particles": 1024, "seed": 7022}
    whole, rest = Counter(), Counter()
    unbroken = fit(executor=whole, **options)
    interrupt(fit, path, whole.batches * 9 // 10, **options)
    assert numbers(fit(checkpoint=path, executor=rest, **options)) == numbers(unbroken)
    assert rest.batches < whole.batches / 2


def stored_problem():
    """x = x0 + 0 t, so the posterior is normal. Every number here is exact on any machine."""
    data = ov.Data([1, 2, 3, 4], {"y": [0.75, 1.25, 1.5, 0.5]})
    model = ov.Model({"x": "0"}, {"x": "x0"})
    return ov.Problem(model, data, {"y": ov.Normal("x", 0.25)}, {"x0": stats.norm(0, 64)}, EULER)


def test_a_fit_that_ends_unsettled_goes_on_when_it_is_called_again(tmp_path):
    """A closed loop a millionth thick is more than any proposal can follow."""
    priors = {"x": stats.norm(), "y": stats.norm()}
    loop = observed([("x^2 + y^2 + 0.3 * sin(40 * x * y)", 1, 1e-6)], priors)
    work = []
    for _ in range(2):
        with pytest.warns(ov.InferenceWarning) as caught:
            result = fit(
                problem=loop, checkpoint=tmp_path / "loop", executor=(counter := Counter())
            )
        assert any("had not settled" in str(each.message) for each in caught)
        work.append((counter.batches, result.diagnostics["likelihood_evaluations"]))
    (first_batches, first_total), (batches, total) = work
    assert total > 1.8 * first_total
    assert batches < 1.2 * first_batches


@pytest.mark.parametrize("version", range(1, VERSION + 1))
def test_a_checkpoint_of_each_format_still_opens_and_finishes(tmp_path, version):
    path = shutil.copy(STORED / f"checkpoint-{version}.npz", tmp_path)
    whole, rest = Counter(), Counter()
    fit(problem=stored_problem(), executor=whole)
    draws = fit(problem=stored_problem(), checkpoint=path, executor=rest).draws["x0"]
    assert 0 < rest.batches < whole.batches
    # Five standard errors, were only half of the draws effective.
    assert draws.mean() == pytest.approx(1, abs=5 * 0.125 / np.sqrt(128))
    assert draws.std() == pytest.approx(0.125, rel=5 / np.sqrt(256))


def dosed(solver=EULER, dose=1.0, switch=2.5, prior_sd=1):
    """Its rate depends on time, which the spec of format 1 described in another way."""
    rate = f"where(t > {switch}, -k, -2 * k) * x + 0.1 * exp(-(t - 6)^2)"
    model = ov.Model({"x": rate}, {"x": 2}, events=[ov.Event([3, 5], add={"x": dose})])
    data = ov.Data(T, {"y": [1.1, 0.6, 1.4, 1.0, 1.8, 1.4, 1.1, 0.8]})
    return ov.Problem(
        model, data, {"y": ov.Normal("x", 0.05)}, {"k": stats.lognorm(prior_sd)}, solver
    )


DOSED_CALLS = {
    "fixed": (fit, EULER, {}),
    "chosen": (fit, None, {"error": None}),
    "markov": (fit, EULER, {"error": ov.MarkovError(100)}),
    "tune": (tune, EULER, {}),
}


@pytest.mark.parametrize("name", DOSED_CALLS)
def test_format_1_resumes_for_a_problem_that_depends_on_time_and_for_no_other(tmp_path, name):
    call, solver, options = DOSED_CALLS[name]
    path = Path(shutil.copy(STORED / f"checkpoint-1-dosed-{name}.npz", tmp_path))
    before = path.read_bytes()
    for change in (
        {"dose": 1.01},
        {"switch": 2},
        {"prior_sd": 2},
        {"solver": ov.Solver("heun", step=0.5)},
    ):
        with pytest.raises(ov.InputError, match="problem has changed"):
            call(problem=dosed(**({"solver": solver} | change)), checkpoint=path, **options)
        assert path.read_bytes() == before
    # As if the fingerprint had changed, whether or not it has.
    with np.load(path) as saved:
        arrays = dict(saved)
    header = json.loads(arrays["header"].tobytes())
    header["call"]["problem"] = "another"
    np.savez(path, **(arrays | {"header": np.frombuffer(json.dumps(header).encode(), np.uint8)}))
    resumed = call(problem=dosed(solver), checkpoint=path, **options)
    unbroken = call(problem=dosed(solver), **options)
    if call is tune:
        np.testing.assert_allclose(resumed.log_evidence, unbroken.log_evidence, rtol=1e-9)
    else:
        draws, others = resumed.draws["k"], unbroken.draws["k"]
        assert draws.mean() == pytest.approx(others.mean(), abs=0.5 * others.std())
        assert resumed.log_evidence == pytest.approx(unbroken.log_evidence, abs=0.5)


if __name__ == "__main__":
    calls = {"": (fit, {"problem": stored_problem()})}
    if VERSION == 1:
        for name, (call, solver, options) in DOSED_CALLS.items():
            calls[f"-dosed-{name}"] = call, {"problem": dosed(solver), **options}
    for name, (call, options) in calls.items():
        if not (target := STORED / f"checkpoint-{VERSION}{name}.npz").exists():
            call(executor=(counter := Counter()), **options)
            interrupt(call, target, counter.batches * 3 // 4, **options)

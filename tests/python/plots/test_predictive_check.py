"""The predictive check's correction, groups and bins, and the plots of residuals."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import odevar as ov
from given_results import ramp_problem, result_at
from hard_targets import SHARED
from odevar.engine.simulation.predictive_check import strata

SOLVER = ov.Solver("dopri5", rtol=1e-6)
COUNT, TIMES = 24, (1, 8)
DOSES = np.resize([10, 1000], COUNT)
FACTORS = np.exp(0.5 * stats.norm.ppf((np.arange(COUNT) + 0.5) / COUNT))


def fitted(subjects, mean="F * A"):
    """A dose stays, and is seen times a subject's log-normal factor, with next to no noise."""
    params = {"mu": "normal(0, 1)", "F": "lognormal(mu, 0.5)"}
    observe = {"DV": ov.LogNormal(mean, 0.01)}
    problem = ov.Problem(ov.Model({"A": 0}, {"A": 0}), subjects, observe, params, own=["F"])
    values = {name: [1.0] for name in problem.priors} | {"mu": [0.0]}
    return result_at(problem, ov.NoError(), SOLVER, **values)


def table(second_dose):
    """`second_dose` is its occasion and its time."""
    rows = []
    for subject, (dose, factor) in enumerate(zip(DOSES, FACTORS, strict=True)):
        for occasion, start in ((1, 0), second_dose):
            amount = dose * (1 + (start > 0))
            rows.append((subject, occasion, start, dose, None))
            rows += [(subject, occasion, start + t, 0, amount * factor) for t in TIMES]
    frame = pd.DataFrame(rows, columns=["ID", "OCC", "TIME", "AMT", "DV"])
    return frame.assign(ARM=np.where(frame["ID"] % 2, "high", "low"), AGE=20 + frame["ID"])


@pytest.fixture(scope="module")
def crossover():
    return fitted(ov.read_nonmem(table((2, 0)), "A"))


def titles(figure):
    return [axes.get_title() for axes in figure.axes]


def test_the_correction_leaves_only_what_the_doses_do_not_explain(crossover):
    axes = crossover.plot_predictive_check(corrected=True).axes[0]
    seen = [line.get_ydata()[0] for line in axes.lines[1:]]
    assert seen == pytest.approx(505 * np.quantile(FACTORS, [0.1, 0.5, 0.9]))
    band = axes.collections[1].get_paths()[0].vertices[:, 1] / 505
    reach = 1.96 * 0.5 * np.sqrt(np.pi / 2 / COUNT)  # of the log of a median
    assert np.log([band.min(), band.max()]) == pytest.approx([-reach, reach], rel=0.2)


def test_each_occasion_has_its_own_bins_and_the_time_after_a_dose_pools_them(crossover):
    figure = crossover.plot_predictive_check()
    assert titles(figure) == ["OCC 1", "OCC 2"]
    assert [axes.lines[1].get_xdata().tolist() for axes in figure.axes] == [[1, 8], [1, 8]]
    repeated = fitted(ov.read_nonmem(table((1, 12)), "A"))
    assert repeated.plot_predictive_check().axes[0].lines[1].get_xdata().tolist() == [1, 8, 13, 20]
    for result in (crossover, repeated):
        (axes,) = result.plot_predictive_check(time="after_dose").axes
        assert axes.lines[1].get_xdata().tolist() == [1, 8]


def test_a_covariate_gives_a_panel_to_each_value_or_range(crossover):
    figure = crossover.plot_predictive_check(by="arm", time="after_dose")
    assert titles(figure) == ["ARM high", "ARM low"]
    medians = [axes.lines[2].get_ydata()[0] for axes in figure.axes]
    assert medians == pytest.approx([1000 * np.median(FACTORS[1::2]), 10 * np.median(FACTORS[::2])])
    assert titles(crossover.plot_predictive_check(by="AGE")) == [
        f"AGE {ages}, OCC {occasion}" for ages in ("20 to 31", "32 to 43") for occasion in (1, 2)
    ]


def test_experiments_made_by_hand_have_doses_and_covariates_too():
    subjects = [
        ov.Experiment(
            ov.Data([1, 3, 6], {"DV": [1, 2, 3]}),
            events=[ov.Event([2, 5], add={"A": 1})],
            params={"level": 1 + i % 2},
        )
        for i in range(4)
    ]
    figure = fitted(subjects, "F * (A + level)").plot_predictive_check(
        by="level", time="after_dose"
    )
    assert titles(figure) == ["level 1", "level 2"]
    assert figure.axes[0].lines[0].get_xdata().tolist() == [1] * 4
    assert "4 observations before any dose are left out" in figure.get_suptitle()


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        ({"by": "AGEE"}, "Did you mean 'AGE'"),
        ({"by": ["AGE"]}, "one covariate"),
        ({"time": "afterdose"}, "after_dose"),
        ({"corrected": "yes"}, "True or False"),
    ],
)
def test_a_wrong_argument_is_refused(crossover, arguments, complaint):
    with pytest.raises(ov.InputError, match=complaint):
        crossover.plot_predictive_check(**arguments)


def test_the_plots_of_residuals_show_the_tables_numbers(crossover):
    rows, figure = crossover.residuals(), crossover.plot_residuals(time="after_dose")
    pairs = ["PRED DV", "IPRED DV", "IPRED IWRES", "TAD CWRES", "PRED CWRES"]
    for axes, pair in zip(figure.axes, pairs, strict=False):
        assert axes.lines[0].get_xydata() == pytest.approx(rows[pair.split()].to_numpy())
    assert figure.axes[5].lines[0].get_ydata() == pytest.approx(np.sort(rows["NPDE"]))
    plain = result_at(ramp_problem(), ov.NoError(), SOLVER, a=[0.8])
    assert [axes.get_ylabel() for axes in plain.plot_residuals().axes] == ["y", "IWRES", "NPDE"]
    with pytest.raises(ov.InputError, match="no observation follows a dose"):
        plain.plot_residuals(time="after_dose")


@pytest.mark.skipif(not (SHARED / "nonmem").exists(), reason="needs the shared tables")
def test_no_bin_of_a_real_crossover_study_mixes_two_occasions():
    rows = pd.read_csv(SHARED / "nonmem" / "mavoglurant.csv").query("ID > 850")
    result = fitted(ov.read_nonmem(rows, "A"))
    found, _ = strata(result, list(result.problem.experiments), ["DV"], False, None, False)
    for each, (_, own) in zip(found, rows.query("MDV == 0").groupby("OCC"), strict=True):
        assert [each.values.t.tolist(), each.values.observed.tolist()] == [
            own["TIME"].tolist(),
            own["DV"].tolist(),
        ]


def test_a_column_that_cannot_be_drawn_is_shown_alone_or_left_out_by_name():
    model = ov.Model({"C": "r"}, {"C": 0})
    data = ov.Data([1, 3], {"new": [2, 4], "own": [1, 1]})
    observe = {"new": ov.Poisson("change(C)"), "own": ov.Density('-(data["own"] - C)^2')}
    problem = ov.Problem(model, data, observe, {"r": "uniform(0, 9)"})
    result = result_at(problem, ov.NoError(), SOLVER, r=[2])
    counted, alone = result.plot_fit().axes
    assert counted.lines[0].get_xydata() == pytest.approx(np.array([[1, 2], [3, 4]]))
    assert alone.lines[-1].get_ydata().tolist() == [1, 1]
    with pytest.warns(ov.InferenceWarning, match="Density of 'own'.*like="):
        assert "'own'" in result.plot_residuals().get_suptitle()
    with pytest.raises(ov.InputError, match="like="):
        result.plot_residuals("own")

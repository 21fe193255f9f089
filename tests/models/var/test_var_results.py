import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.iolib.summary2 import summary_col

import lifehistory_ts as lh


def test_one_result_holds_one_gamma(deer_fit):
    process, derived = deer_fit.generator(), deer_fit.derived()
    assert list(derived.index) == ["gamma", "return_time", "K", "sd_N", "total_stochasticity"]
    assert_allclose(derived["estimate"], [getattr(process, name) for name in derived.index])
    assert (
        (derived["lower"] < derived["estimate"]) & (derived["estimate"] < derived["upper"])
    ).all()
    start = lh.datasets.load_simulated_deer().iloc[-1] - process.equilibrium
    expected = process.equilibrium + np.linalg.matrix_power(process.matrix, 3) @ start
    # The paths on logarithms take the mean a little off the linear one.
    assert_allclose(deer_fit.forecast(3).loc[2023], [*expected, expected.sum()], rtol=0.01)
    assert "corrected coefficients alone would give gamma" in " ".join(deer_fit.notes)


def test_pvalues_agree_with_the_intervals(deer_fit):
    ends = deer_fit.conf_int()
    assert ((deer_fit.pvalues <= 0.05) == ((ends[0] > 0) | (ends[1] < 0))).all()


def test_predictions_from_the_leading_root_are_equation_9(deer_fit):
    process, table = deer_fit.generator(), deer_fit.one_year_predictions()
    value = deer_fit.total_reproductive_value(scaled=True).to_numpy()
    expected = process.K + process.eigenvalues[1] * (value[:-1] - process.K)
    assert_allclose(table["Z_predicted"].iloc[1:], expected.real)
    assert_allclose(table["Z"], value.real)
    assert_allclose(table["N_predicted"].dropna(), deer_fit.predict()["total"])


def test_projection_gives_D_and_the_demographic_share(deer_fit, two_classes):
    projection = lh.datasets.load_lande2006()["projection"]
    assert_allclose(
        deer_fit.density_dependence_matrix + deer_fit.stability_matrix, projection, 0, 1e-12
    )
    found = deer_fit.derived()["estimate"]
    total = (2 * found["gamma"] - found["gamma"] ** 2) * (found["sd_N"] / found["K"]) ** 2
    assert deer_fit.demographic_share == pytest.approx(0.1704 / found["K"] / total, rel=1e-3)
    with pytest.raises(ValueError, match="Pass projection="):
        _ = lh.AgeStructuredVAR(two_classes).fit(reps=0).demographic_share


def test_real_root_share_tells_a_cycle_from_a_plain_return():
    def share(matrix):
        counts = lh.VARGenerator(matrix, equilibrium=[200, 200], cov=[9, 9]).simulate(80, rng=0)
        return lh.AgeStructuredVAR(counts).fit(reps=199, bias_correct=False, rng=0).real_root_share

    assert share([[0.3, -0.6], [0.8, 0.6]]) < 0.02
    assert share([[0.8, 0], [0.1, 0]]) > 0.98


def test_saving_and_the_seed_repeat_a_fit(two_classes):
    model = lh.AgeStructuredVAR(
        two_classes, projection=[[0, 2], [0.2, 0.6]], projection_variances=[[0, 2], [0.16, 0.24]]
    )
    res = model.fit(reps=99, rng=np.random.default_rng(0))
    saved = pickle.dumps(res)
    assert b"pandas" not in saved
    for other in (pickle.loads(saved), model.fit(reps=99, rng=res.seed)):
        assert str(other.summary()) == str(res.summary())
        assert_allclose(other.get_forecast(2).summary_frame(), res.get_forecast(2).summary_frame())
    assert "L1.old.young" in str(summary_col([res]))


def test_forecast_uses_covariates_and_a_partly_counted_last_year(two_classes):
    snow = pd.Series(np.random.default_rng(0).normal(size=40), two_classes.index, name="snow")
    res = lh.AgeStructuredVAR(two_classes, snow).fit(reps=0)
    effect = (res.forecast(1, exog=[2.0]) - res.forecast(1, exog=[0.0])).iloc[0]
    assert_allclose(effect[:2], 2 * res.params[["snow.young", "snow.old"]])

    two_classes.loc[2019, "young"] = np.nan
    res = lh.AgeStructuredVAR(two_classes).fit(reps=0)
    process = res.generator()
    state = process.matrix @ (two_classes.loc[2018] - process.equilibrium)
    innovation = two_classes.loc[2019, "old"] - process.equilibrium[1] - state[1]
    state += process.cov[1] / process.cov[1, 1] * innovation
    assert_allclose(res.forecast(1).loc[2020][:2], process.equilibrium + process.matrix @ state)


def test_each_class_has_a_forecast_interval_the_size_of_its_noise(deer_fit):
    frame = deer_fit.get_forecast(1).summary_frame().loc[2021]
    cov = deer_fit.generator().cov
    noise_alone = 2 * 1.96 * np.sqrt([*np.diag(cov), cov.sum()])
    ratios = (frame["upper"] - frame["lower"]) / noise_alone
    assert ratios.index[-1] == "total"
    assert ratios.between(1, 1.3).all()


@pytest.mark.parametrize(
    "options", [{"reps": 0}, {"reps": 99}, {"reps": 99, "bias_correct": False}]
)
def test_a_growing_population_gives_a_result_with_a_note(options):
    process = lh.VARGenerator([[0.1, 0.6], [0.7, 0.7]], cov=[4, 4])
    res = lh.AgeStructuredVAR(process.simulate(25, initial=[40, 60], rng=0)).fit(rng=0, **options)
    derived = res.derived()
    assert derived.loc["gamma", "raw"] < 0
    assert derived.loc[["K", "sd_N", "total_stochasticity"], "estimate"].isna().all()
    assert derived.loc["return_time", "estimate"] == np.inf
    assert res.equilibrium.isna().all() and res.environmental_cov.isna().all().all()
    assert "The estimate is not stable" in str(res.summary())
    forecast = res.get_forecast(3)
    frame = forecast.summary_frame()
    assert ((frame["lower"] < frame["mean"]) & (frame["mean"] < frame["upper"])).all().all()
    assert (forecast.median["total"].diff().dropna() > 0).all()
    assert ["random walks" in note for note in forecast.notes] == [True] * bool(res.reps)
    assert len(res.plot_diagnostics().axes) == 4


def test_a_negative_equilibrium_is_named():
    process = lh.VARGenerator([[0.2, 0], [0, 0.9]], equilibrium=[300, -100], cov=[9, 1])
    res = lh.AgeStructuredVAR(process.simulate(20, initial=[300, 1000], rng=0)).fit(reps=99, rng=0)
    assert "equilibrium is negative for 'class2'" in " ".join(res.notes)
    assert np.isnan(res.derived().loc["K", "estimate"])
    assert res.stable_distribution.isna().all()


def test_plots_draw_the_fit(deer_fit):
    assert [ax.get_ylabel() for ax in deer_fit.plot_classes().axes][-2:] == ["age5", "total"]
    lines = {line.get_label(): line for line in deer_fit.plot_eigenvalues().axes[0].lines}
    assert_allclose(lines["Reported"].get_ydata(), np.imag(deer_fit.generator().eigenvalues))
    lines = deer_fit.plot_reproductive_value().axes[0].lines
    table = deer_fit.one_year_predictions()
    assert_allclose(lines[2].get_ydata(), table["Z"])
    assert_allclose(lines[3].get_ydata()[1::3], table["Z_predicted"].iloc[1:])
    assert deer_fit.plot_forecast(3).axes[0].get_ylabel() == "total"


def test_class_names_stay_text(two_classes):
    res = lh.AgeStructuredVAR(two_classes.set_axis([r"$\bad$", "<b>"], axis=1)).fit(reps=0)
    assert "<b>" not in res.summary().as_html()
    res.plot_classes().draw_without_rendering()


@pytest.mark.parametrize(
    ("name", "doubt"),
    [("red_deer_rum_stages", "variance of 'stags'"), ("north_sea_cod_ibts_q1", "downward trend")],
)
def test_real_censuses(real_census, name, doubt):
    counts = real_census(name)
    res = lh.AgeStructuredVAR(counts).fit(reps=199, rng=0)
    assert doubt in " ".join(res.notes)
    gamma = res.derived().loc["gamma"]
    assert gamma["lower"] <= gamma["estimate"] < gamma["raw"] < gamma["upper"]
    assert ((counts.min() < res.equilibrium) & (res.equilibrium < counts.max())).all()

"""The maximum, its rivals, and what a user reads from the results."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats
from statsmodels.tsa.arima.model import ARIMA

import lifehistory_ts as lh

YEARS = np.arange(1971, 2011)


def noisy(coefs=(0.7,), cv=0.15, rng=0):
    process = lh.ARGenerator(coefs, mean=6, sigma2=0.04, log=True)
    return process.simulate(40, obs_cv=cv, rng=rng).set_axis(YEARS)


def said(res, words):
    return any(words in note for note in res.notes)


@pytest.fixture(scope="module")
def res():
    return lh.StateSpaceAR(noisy().drop([1990, 1991]), adult_survival=0.6).fit(reps=99, rng=0)


def test_redstart_maximum_and_its_rival_without_error(real_census):
    res = lh.StateSpaceAR(real_census("american_redstart")).fit(reps=0)
    np.testing.assert_allclose(res.params, [0.3929, 0.7934, 0.09726, 0.2315], rtol=1e-4)
    assert res.llf == pytest.approx(-28.4959, abs=5e-5)
    assert res.converged
    assert res.modes()["obs_variance"].iloc[1] == 0
    assert said(res, "without census error is nearly as good: its log-likelihood is only 0.06")
    assert "Rival fits" in str(res.summary())


@pytest.mark.parametrize(
    ("name", "llf"),
    [("american_redstart", -28.495930), ("grey_heron", 66.359965), ("chamois_snp", 81.472673)],
)
def test_the_maximum_is_that_of_marss(real_census, name, llf):
    """MARSS 3.11.9, on natural logarithms with a stationary start."""
    res = lh.StateSpaceAR(real_census(name)).fit(reps=0)
    assert res.llf == pytest.approx(llf, abs=2e-6)


def test_a_short_recovery_keeps_its_true_strength():
    """mu_D is 0.5, and the way back from a distant start is over too soon to make a trend."""
    process = lh.ARGenerator([0.5], mean=6, sigma2=0.1**2, log=True)
    counts = process.simulate(30, initial=np.exp(4.5), rng=0)
    counts = pd.Series([np.exp(4.5), *counts], range(1980, 2011))
    res = lh.StateSpaceAR(counts, obs_variance=0).fit(reps=39, rng=0)
    assert np.corrcoef(counts.index, np.log(counts))[0, 1] ** 2 < 0.5
    assert res.derived().loc["mu_D", "upper"] > 0.5


@pytest.mark.parametrize(("series", "words"), [(1917, "K is undefined"), (252, "far outside")])
def test_a_steady_trend_explains_its_K(data_dir, series, words):
    table = pd.read_csv(data_dir / "gpdd_annual_long.csv", index_col="year")
    res = lh.StateSpaceAR(table.loc[table["series_id"] == series, "count"], free_start=True)
    res = res.fit(reps=0)
    assert said(res, words)


def test_no_start_of_scipy_beats_the_maximum(res):
    def deviance(p):
        return -res.model.loglike([p[0] * (1 - p[1]), p[1], p[2] ** 2, p[3] ** 2])

    starts = [[6, 0.9, 0.05, 0.3], [6, -0.3, 0.3, 0.05]]
    bounds = [(None, None), (-0.99, 0.99), (0.001, 1), (0, 1)]
    best = max(-optimize.minimize(deviance, start, bounds=bounds).fun for start in starts)
    assert res.llf == pytest.approx(best, abs=1e-5)
    assert res.llf == pytest.approx(res.model.loglike(res.params_raw))


def test_without_error_it_is_statsmodels_exact_autoregression():
    counts = noisy([0.9, -0.4], cv=0)
    res = lh.StateSpaceAR(counts, maturity=2, obs_variance=0).fit(reps=0)
    theirs = ARIMA(np.log(counts.to_numpy()), order=(2, 0, 0)).fit(cov_type="approx")
    assert res.llf == pytest.approx(theirs.llf, abs=1e-5)
    np.testing.assert_allclose(res.params[1:4], theirs.params[1:], rtol=2e-3)
    np.testing.assert_allclose(res.bse[1:4], theirs.bse[1:], rtol=1e-2)
    assert res.derived().loc["K", "estimate"] == pytest.approx(np.exp(theirs.params[0]), rel=1e-3)


def test_hold_back_makes_the_criteria_those_of_the_conditional_model():
    data = pd.DataFrame({"count": noisy([0.9, -0.4], cv=0), "snow": np.cos(YEARS)}).drop(1990)
    options = {"maturity": 2, "hold_back": 3}
    ours = lh.StateSpaceAR.from_formula("count ~ snow", data, obs_variance=0, **options).fit(reps=0)
    theirs = lh.StageStructuredAR.from_formula("count ~ snow", data, log=True, **options).fit(
        reps=0
    )
    np.testing.assert_allclose(ours.params[:-1], theirs.params, rtol=1e-4)
    for name in ("nobs", "llf", "aic", "aicc", "bic"):
        assert getattr(ours, name) == pytest.approx(getattr(theirs, name))
    future = pd.DataFrame({"snow": [1.0, -1.0, 0.5]})
    np.testing.assert_allclose(ours.forecast(3, exog=future), theirs.forecast(3, exog=future), 1e-4)


def test_the_unit_of_the_counts_changes_only_the_constant(res):
    scaled = lh.StateSpaceAR(1e30 * noisy().drop([1990, 1991])).fit(reps=39, rng=0)
    np.testing.assert_allclose(scaled.params[1:], res.params[1:], rtol=1e-5, atol=1e-9)
    assert scaled.derived().loc["K", "raw"] == pytest.approx(1e30 * res.derived().loc["K", "raw"])


def test_counts_in_alternate_years_are_all_used_and_show_both_signs():
    res = lh.StateSpaceAR(noisy([0.9], cv=0.02)[::2], obs_variance=0.0004).fit(reps=0)
    best, rival = res.modes()["b1"][:2]
    assert res.nobs == 20
    assert best > 0
    assert rival == pytest.approx(-best, abs=1e-4)
    assert said(res, "rival modes")


def test_variances_at_zero_are_exact_and_noted():
    smooth = lh.StateSpaceAR(lh.datasets.load_lynx()[:40]).fit(reps=0, rng=0)
    assert smooth.params["obs_variance"] == 0
    assert said(smooth, "obs_variance is estimated at zero")
    band = smooth.smoothed()
    np.testing.assert_allclose(band["estimate"], band["count"])
    assert (band["upper"] > 1.01 * band["lower"]).all()
    seesaw = lh.StateSpaceAR(noisy([0.0], cv=0) * 2.0 ** (YEARS % 2), obs_variance=0.06).fit(reps=0)
    assert said(seesaw, "sigma2 is estimated at or next to zero")


def test_derived_rows_follow_from_mu_D(res):
    table = res.derived()
    assert list(table.index) == ["mu_D", "K", "D", "generation_time", "gamma", "return_time"]
    ends = table.loc["mu_D", ["estimate", "lower", "upper"]].to_numpy(float)
    np.testing.assert_allclose(
        table.loc["D", ["estimate", "lower", "upper"]].astype(float), ends / 0.4
    )
    np.testing.assert_allclose(res.conf_int().loc["b1"], 1 - ends[:0:-1])
    assert table.loc["K", "estimate"] == pytest.approx(np.exp(res.params["const"] / ends[0]))
    assert res.generator().mean == pytest.approx(np.log(table.loc["K", "estimate"]))
    assert table.loc["mu_D", "estimate"] < table.loc["mu_D", "raw"]
    assert "bias-corrected" in str(res.summary())


def test_pvalues_agree_with_the_intervals_which_span_the_percentile_ones(res):
    ends, percentile = res.conf_int(), res.conf_int(method="percentile").drop("b1")
    assert ((res.pvalues <= 0.05) == ((ends[0] > 0) | (ends[1] < 0))).all()
    assert (ends[0].drop("b1") <= percentile[0]).all()
    assert (ends[1].drop("b1") >= percentile[1]).all()


def test_smoothed_fills_the_gap_with_a_wider_band(res):
    table = res.smoothed()
    assert list(table.index) == list(YEARS)
    assert table["count"].isna().sum() == 2
    assert ((table["lower"] < table["estimate"]) & (table["estimate"] < table["upper"])).all()
    width, narrow = np.log(table["upper"] / table["lower"]), res.smoothed(0.5)
    assert width[1990] > width.drop([1990, 1991]).max()
    assert (narrow["upper"] < table["upper"]).all()


def test_forecast_bands_are_near_the_plug_in_ones_in_a_long_series():
    counts = lh.ARGenerator([0.7], mean=6, sigma2=0.04, log=True).simulate(300, rng=0)
    res = lh.StateSpaceAR(counts, obs_variance=0).fit(reps=0, rng=0)
    const, b1, sigma2, _ = res.params
    expected = stats.norm(const + b1 * np.log(counts.iloc[-1]), np.sqrt(sigma2)).interval(0.95)
    found = np.log(res.get_forecast(1).summary_frame().iloc[0, 1:])
    np.testing.assert_allclose(found, expected, atol=0.03)


def test_a_saved_result_and_its_seed_repeat_it(res):
    loaded = pickle.loads(pickle.dumps(res))
    assert str(loaded.summary()) == str(res.summary())
    pd.testing.assert_frame_equal(loaded.smoothed(), res.smoothed())
    again = res.model.fit(reps=99, rng=res.seed)
    pd.testing.assert_frame_equal(again.bootstrap_params, res.bootstrap_params)


def test_plots_show_the_tables(res):
    counted, estimated = res.plot_smoothed().axes[0].lines
    np.testing.assert_allclose(counted.get_ydata(), res.smoothed()["count"])
    np.testing.assert_allclose(estimated.get_ydata(), res.smoothed()["estimate"])
    assert len(res.plot_diagnostics().axes) == 4


def test_a_missing_covariate_is_noted_and_its_count_is_used():
    data = pd.DataFrame({"count": noisy(), "snow": np.cos(YEARS)})
    res = lh.StateSpaceAR.from_formula("count ~ lag(snow)", data).fit(reps=0)
    assert res.nobs == 40
    assert said(res, "'lag(snow)' is missing in 1971")


def test_a_strong_covariate_is_noted(res):
    snow = pd.Series(np.cos(YEARS**2), YEARS, name="snow")
    strong = lh.StateSpaceAR(noisy([0.0]) * np.exp(snow), snow).fit(reps=39, rng=0)
    assert said(strong, "covariates are strong")
    assert not said(res, "covariates are strong")


@pytest.mark.parametrize("reps", [0, 39])
def test_an_error_that_explains_everything_cannot_tell(reps):
    res = lh.StateSpaceAR(noisy(), obs_variance=1.0, adult_survival=0.5).fit(reps=reps, rng=0)
    assert "The data cannot tell" in str(pickle.loads(pickle.dumps(res)).summary())
    assert res.derived().loc[["mu_D", "K", "D"], ["estimate", "raw"]].isna().all(axis=None)
    if reps:
        assert np.isnan(res.test_density_dependence().pvalue)
        assert list(res.derived().loc["mu_D", ["lower", "upper"]]) == [0, 2]
    for method in (res.generator, res.forecast, res.predict, res.smoothed, res.modes):
        with pytest.raises(ValueError, match="explains all the variance"):
            method()


@pytest.mark.parametrize(
    ("counts", "options", "message"),
    [
        (noisy(), {"obs_variance": -0.1}, "obs_variance must be .* at least 0"),
        (
            noisy(),
            {"obs_variance": pd.Series(0.1, YEARS[1:])},
            "obs_variance has no value for 1971",
        ),
        (noisy(), {"obs_variance": pd.Series(1971.5 - YEARS, YEARS)}, "negative.*1972"),
        (noisy(), {"maturity": 13}, "at most 12"),
        (noisy(), {"adult_survival": 70}, "write 70% as 0.7"),
        (noisy(), {"hold_back": 36}, "Too few years"),
        (noisy(), {"exog": np.log(noisy()).shift().rename("last")}, "adds the lags itself"),
        (noisy()[:6], {}, "needs 7 counted years"),
        (noisy().where(YEARS != 1980, 0), {}, "zero in 1980"),
        (pd.Series(1.1 ** np.arange(40), YEARS), {}, "no noise to learn from"),
        (pd.Series(10.0 + YEARS % 2, YEARS), {}, "no noise to learn from"),
    ],
)
def test_bad_input_says_what_to_do(counts, options, message):
    with pytest.raises(ValueError, match=message):
        lh.StateSpaceAR(counts, **options)


def test_the_bootstrap_has_as_many_variances_of_zero_as_fits_of_simulated_series():
    res = lh.StateSpaceAR(noisy(cv=0.05)).fit(reps=1000, bias_correct=False, rng=0)
    cv = np.sqrt(np.expm1(res.params["obs_variance"]))
    runs = res.generator().simulate(40, reps=60, obs_cv=cv, rng=1)
    zeros = sum(lh.StateSpaceAR(runs[run]).fit(reps=0).params["obs_variance"] == 0 for run in runs)
    share = (res.bootstrap_params["obs_variance"] == 0).mean()
    assert share > 0.2 and stats.binomtest(zeros, 60, share).pvalue > 0.001

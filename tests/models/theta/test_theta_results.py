"""Intervals, tests, notes, forecasts and plots of ThetaLogistic."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import lifehistory_ts as lh

COLONY = lh.datasets.load_simulated_colony()
NOISE = np.random.default_rng(0).normal(size=30)


def fit(counts, exog=None, reps=99, **options):
    return lh.ThetaLogistic(counts, exog, **options).fit(reps=reps, rng=0)


def noted(res, text):
    return any(text in note for note in res.notes)


@pytest.fixture(scope="module")
def colony():
    return fit(COLONY, reps=399, dem_variance=0.25)


@pytest.fixture(scope="module")
def small():
    """A small, noisy population with a real risk of extinction."""
    process = lh.ThetaLogisticGenerator(theta=1, r1=0.3, K=15, env_variance=0.03, dem_variance=0.6)
    return fit(process.simulate(30, rng=0).round(), dem_variance=0.6, fixed={"theta": 1})


@pytest.mark.parametrize("name", ["theta", "r1", "K", "env_variance", "gamma"])
def test_an_interval_ends_where_its_test_begins_to_reject(colony, name):
    lower, upper, method = colony._uncertainty.interval(name)
    margin, test = 0.03 * (upper - lower), colony._uncertainty.test(name)
    assert method == "inversion"
    assert max(test.pvalue(lower - margin), test.pvalue(upper + margin)) <= 0.05
    assert min(test.pvalue(lower + margin), test.pvalue(upper - margin)) > 0.05


def test_variance_interval_is_the_chi_square_one_when_that_is_nearly_exact():
    process = lh.ThetaLogisticGenerator(theta=0, r1=4, K=1000, env_variance=0.01)
    res = fit(process.simulate(150, rng=0), reps=999, fixed={"theta": 0})
    squares = (res.resid**2).sum()
    expected = squares / stats.chi2(147).ppf([0.975, 0.025])
    assert_allclose(res._uncertainty.interval("env_variance")[:2], expected, rtol=0.03)
    assert res.params["env_variance"] == pytest.approx(squares / 147, rel=0.01)


def test_corrected_parameters_are_a_coherent_set(colony):
    assert colony.params["env_variance"] > colony.params_raw["env_variance"]
    assert colony.params["r1"] != colony.params_raw["r1"]
    assert colony.derived().loc["gamma", "estimate"] < colony.derived().loc["gamma", "raw"]
    assert colony.llf - colony.model.loglike(colony.params) < 0.5
    generator, derived = colony.generator(), colony.derived()["estimate"]
    std = generator.quasi_stationary_distribution().std()
    assert_allclose(derived, [generator.gamma, 1 / generator.gamma, std, std / generator.K])


def test_correction_removes_most_of_the_bias_in_r1():
    """Gompertz series at K, where the estimate of gamma is too high by about 4 / n."""
    runs = lh.ThetaLogisticGenerator(theta=0, r1=3, K=1000, env_variance=0.02).simulate(
        20, reps=60, rng=0
    )
    fits = [fit(runs[run], reps=39, fixed={"theta": 0}) for run in runs]
    shift = np.mean([res.bias["r1"] for res in fits]) / np.log(1000)
    assert shift == pytest.approx((1 + 3 * (1 - 3 / np.log(1000))) / 19, rel=0.4)


def test_bootstrap_tables(colony):
    draws = colony.bootstrap_params.join(colony.bootstrap_derived)
    assert draws["theta"].nunique() > 390
    for _, row in draws.head(3).iterrows():
        process = lh.ThetaLogisticGenerator(**row.iloc[:4], dem_variance=0.25)
        assert row["sd_N"] == pytest.approx(process.quasi_stationary_distribution().std(), rel=2e-3)
    low, middle, high = draws.quantile([0.025, 0.5, 0.975]).to_numpy()
    assert_allclose(colony.relative_uncertainty(), (high - low) / middle, rtol=0.03)
    assert_allclose(colony.sampling_correlations(), draws.corr())
    assert colony.sampling_correlations().loc["theta", "r1"] < -0.6
    ends = colony.conf_int(method="percentile").loc["theta"]
    assert_allclose(ends, np.sort(draws["theta"])[[9, -10]])


def test_regulation_is_found_and_drift_is_not_mistaken_for_it(colony):
    assert colony.test_density_dependence().pvalue == 1 / 400
    walks = 50 * np.exp(np.cumsum(np.random.default_rng(0).normal(0.08, 0.15, (40, 25)), axis=1))
    pvalues = [fit(walk, reps=39).test_density_dependence().pvalue for walk in walks]
    assert np.sum(np.array(pvalues) <= 0.05) <= stats.binom(40, 0.05).ppf(0.999)
    assert 0.35 < np.mean(pvalues) < 0.75


def test_summary_says_when_theta_cannot_be_fixed_and_only_then(colony):
    assert "cannot fix theta" not in str(colony.summary())
    at_capacity = fit(COLONY.iloc[14:], reps=199)
    text = " ".join(str(at_capacity.summary()).split())
    for phrase in ("The data cannot fix theta (", "gamma is still estimated", "fixed={'r1'"):
        assert phrase in text
    assert noted(at_capacity, "cannot fix theta")
    assert np.isinf(at_capacity.conf_int().loc["theta"]).any()
    assert (at_capacity.pvalues["theta"] > 0.05) == (at_capacity.conf_int().loc["theta", 0] <= 0)


def test_the_wildebeest_are_not_advised_a_form_that_they_reject(real_census):
    text = " ".join(str(fit(real_census("wildebeest_serengeti")).summary()).split())
    assert "Both the logistic and the Gompertz form are rejected" in text
    assert "cannot fix" not in text
    assert "fixed={'theta'" not in text


def test_gammas_interval_holds_0_when_the_test_finds_no_regulation(real_census):
    res = fit(real_census("south_polar_skua"), reps=399)
    assert res.test_density_dependence().pvalue > 0.05
    assert res.derived().loc["gamma", "lower"] == 0
    assert res.derived(0.2).loc["gamma", "lower"] > 0


def test_K_has_no_pvalue_and_is_told_from_a_geometric_mean():
    counts = lh.ThetaLogisticGenerator(theta=0, r1=4, K=1000, env_variance=0.3).simulate(40, rng=0)
    res = fit(counts, reps=0, fixed={"theta": 0})
    on_logs = lh.StageStructuredAR(counts, maturity=1, log=True).fit(reps=0)
    assert noted(res, f"stops growing at about {on_logs.derived().loc['K', 'estimate']:.0f}.")
    assert res.pvalues.isna().tolist() == [True, False, True, False]


def test_notes_and_derived_need_only_gammas_interval():
    res = fit(COLONY, reps=39)
    assert res.notes
    res.derived()
    assert [name for name, test in res._uncertainty._tests.items() if test] == ["gamma"]


@pytest.mark.parametrize("fixed", [{"r1": 0.5}, {"r1": 0.5, "theta": 0.5}])
def test_known_r1(colony, fixed):
    res = fit(COLONY, dem_variance=0.25, fixed=fixed)
    gamma, free = res.derived().loc["gamma"], colony.derived().loc["gamma"]
    assert gamma["lower"] < gamma["estimate"] < gamma["upper"]
    assert gamma["upper"] - gamma["lower"] < free["upper"] - free["lower"]
    assert res.conf_int().loc["r1"].tolist() == [0.5, 0.5]
    assert "estimates r1" in res.test_density_dependence().notes[0]


def test_accelerating_growth_gives_a_flat_curve():
    counts = 20 * np.exp(np.cumsum(0.01 * np.arange(30) + 0.03 * NOISE))
    res, changes = fit(counts), np.diff(np.log(counts))
    assert res.params.isna().tolist() == [True, False, True, False]
    assert res.derived()["estimate"].isna().all()
    assert res.llf == pytest.approx(stats.norm.logpdf(changes, *stats.norm.fit(changes)).sum())
    assert res.test_density_dependence().pvalue == 1
    assert noted(res, "density independent")
    assert "no finite K" in str(res.summary()).split("Ecological")[0].replace("\n", " ")
    expected = counts[-1] * np.exp(res.params["r1"] * np.arange(1, 4))
    assert_allclose(res.forecast(3), expected, rtol=0.01)
    with pytest.raises(ValueError, match="no finite K"):
        res.generator()


def test_decline_has_no_K():
    counts = [5000.0]
    for noise in NOISE[:20]:
        counts.append(counts[-1] * np.exp(-0.1 - counts[-1] / 20_000 + 0.02 * noise))
    res = fit(counts, fixed={"theta": 1})
    assert np.isnan(res.params["K"])
    assert noted(res, "declining at every size")
    assert noted(res, "growth also turns negative")
    assert not noted(res, "marginal")
    assert res.extinction_risk(100)["probability"].iloc[-1] > 0.99


def test_variance_at_zero():
    res = fit(COLONY, dem_variance=30)
    assert res.params["env_variance"] == 0
    assert res._uncertainty.interval("env_variance").lower == 0
    assert noted(res, "env_variance is estimated at zero")


def test_crane_has_theta_at_its_bound(real_census):
    res = fit(real_census("whooping_crane"))
    assert res.params_raw["theta"] == 30
    assert res._uncertainty.interval("theta").upper == np.inf
    assert noted(res, "at its upper bound")
    assert noted(res, "plunges")
    assert 155 < res.forecast(1).iloc[0] < 170
    assert res.extinction_risk(50)["probability"].iloc[-1] < 0.005


def test_bison_have_no_K(real_census):
    res = fit(real_census("bison_bialowieza"))
    assert np.isnan(res.params["K"])
    assert np.isfinite([res.llf, res.aicc, res.params["r1"], res.bse["r1"]]).all()
    assert noted(res, "never crosses zero")
    assert "Give dem_variance" in res.notes[0]
    assert np.isfinite(res.get_forecast(5).summary_frame()).all().all()


@pytest.mark.parametrize("series", [144, 154])
def test_noise_too_large_for_a_K_is_explained(data_dir, series):
    table = pd.read_csv(data_dir / "gpdd_annual_long.csv", index_col="year")
    res = fit(table.loc[table["series_id"] == series, "count"], reps=40)
    assert np.isnan(res.params["K"])
    assert noted(res, "StageStructuredAR with log=True")
    assert noted(res, "shrinks to 0") == (res.derived().loc["gamma", "upper"] < 0.001)


def test_series_that_rarely_survive_are_counted():
    res = fit(np.resize([1, 2, 1, 1, 3, 1, 2, 2, 1, 1, 4], 44), reps=39)
    assert noted(res, "died out")
    assert noted(res, "revived")
    assert 0 < res.test_density_dependence().pvalue <= 1


@settings(max_examples=10)
@given(st.lists(st.integers(1, 6) | st.floats(1, 1e49), min_size=7, max_size=14))
def test_any_series_gives_a_result_or_a_clear_error(counts):
    try:
        res = fit(counts, reps=39)
    except lh.CensusError:
        return
    assert 0 < res.test_density_dependence().pvalue <= 1
    assert np.isfinite(res.aic)
    assert noted(res, "NaN") or res.derived().notna().all().all()


def test_first_forecast_year_is_lognormal(colony):
    frame, last = colony.get_forecast(3).summary_frame(), COLONY.iloc[-1]
    mean = last * np.exp(colony.generator().growth_rate(last).iloc[0])
    sd = np.sqrt(colony.params["env_variance"] + 0.25 / last)
    known = stats.lognorm(sd, scale=mean * np.exp(-(sd**2) / 2)).interval(0.95)
    assert frame.index.tolist() == [2021, 2022, 2023]
    assert frame["mean"].iloc[0] == pytest.approx(mean)
    widening = np.log(frame["upper"] / frame["lower"]).iloc[0] / np.log(known[1] / known[0])
    assert 1 < widening < 1.2


def test_covariates_move_forecasts_and_risk():
    rain = pd.Series(np.random.default_rng(1).normal(size=40), COLONY.index, name="rain")
    res = fit(COLONY * np.exp(0.2 * rain), rain, fixed={"theta": 1})
    dry, wet = (res.forecast(1, exog=[value]).iloc[0] for value in (-1, 1))
    assert np.log(wet / dry) == pytest.approx(2 * res.params["rain"])
    drought, usual = res.extinction_risk(5, 100, exog=[-4] * 5), res.extinction_risk(5, 100)
    assert drought["probability"].iloc[-1] > 0.5 > usual["probability"].iloc[-1]
    assert "means" in usual.attrs["notes"][0]


def test_risk_is_the_generators_when_parameters_are_sure():
    process = lh.ThetaLogisticGenerator(theta=1, r1=0.5, K=100, env_variance=0.03, dem_variance=0.5)
    counts = process.simulate(600, rng=0)
    res = fit(counts, dem_variance=0.5, fixed={"theta": 1, "r1": 0.5})
    runs = res.generator().simulate(20, reps=20_000, initial=counts.iloc[-1], rng=1)
    expected = (runs.cummin() < 60).mean(axis=1)
    assert expected.iloc[-1] > 0.2
    assert_allclose(res.extinction_risk(20, 60)["probability"], expected, atol=0.02)


def test_risk_table(small):
    risk = small.extinction_risk(40)
    assert risk.columns.tolist() == ["probability", "lower", "upper"]
    assert risk.index.tolist() == list(range(30, 70))
    assert (risk.diff().dropna() >= 0).all().all()
    last = risk.iloc[-1]
    assert 0 <= last["lower"] < last["probability"] < last["upper"] <= 1
    assert last["upper"] > 2 * last["probability"]  # far more than the paths' own sampling error
    assert small.extinction_risk(40, 3)["probability"].iloc[-1] > last["probability"]
    pd.testing.assert_frame_equal(small.extinction_risk(10), risk.head(10))
    for arguments in [(0,), (5, 0.5), (5, 1000)]:
        with pytest.raises(ValueError, match=r"horizon|threshold"):
            small.extinction_risk(*arguments)


def test_plain_fit_still_forecasts():
    res = fit(COLONY, reps=0)
    frame = res.get_forecast(2).summary_frame()
    assert ((frame["lower"] < frame["mean"]) & (frame["mean"] < frame["upper"])).all()
    assert res.extinction_risk(2)["probability"].tolist() == [0, 0]
    with pytest.raises(ValueError, match="reps=0"):
        res.relative_uncertainty()


def test_saving(small):
    loaded = pickle.loads(pickle.dumps(small))
    assert str(loaded.summary()) == str(small.summary())
    pd.testing.assert_frame_equal(loaded.extinction_risk(5), small.extinction_risk(5))


def test_plots_show_the_fit(colony, small):
    points = colony.plot_growth().axes[0].lines[1]
    assert_allclose(points.get_xydata().T, [COLONY.iloc[:-1], np.diff(np.log(COLONY))])
    theta, height = colony.plot_profile().axes[0].lines[0].get_data()
    assert theta[np.argmax(height)] == pytest.approx(colony.params_raw["theta"])
    lines = colony.plot_distribution(curves=3).axes[0].lines
    sizes, density = lines[3].get_data()
    assert_allclose(density, colony.generator().quasi_stationary_distribution().pdf(sizes))
    curve = small.plot_extinction_risk(10).axes[0].lines[0]
    assert_allclose(curve.get_ydata()[1:], small.extinction_risk(10)["probability"])
    assert len(small.plot_diagnostics().axes) == 4
    with pytest.raises(ValueError, match="fixed"):
        small.plot_profile()

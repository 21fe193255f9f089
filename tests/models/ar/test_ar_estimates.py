import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from statsmodels.tsa.adfvalues import mackinnonp
from statsmodels.tsa.ar_model import AutoReg

import lifehistory_ts as lh
from lifehistory_ts.models.ar.replicates import BatchEstimator

LYNX, BIRDS = lh.datasets.load_lynx(), lh.datasets.load_simulated_birds()
PRINTED = lh.datasets.load_lande2002()


@pytest.mark.parametrize("log", [False, True])
@pytest.mark.parametrize(("lags", "hold_back"), [(1, None), (4, None), (2, 5)])
def test_complete_series_equal_autoreg(lags, hold_back, log):
    res = lh.StageStructuredAR(LYNX, maturity=lags, log=log, hold_back=hold_back).fit(reps=0)
    values = (np.log(LYNX) if log else LYNX).to_numpy()
    theirs = AutoReg(values, lags, hold_back=hold_back).fit()
    np.testing.assert_allclose(res.params, [*theirs.params, theirs.sigma2], rtol=1e-9)
    np.testing.assert_allclose(res.bse.iloc[:-1], theirs.bse, rtol=1e-8)
    np.testing.assert_allclose(res.resid, theirs.resid, atol=1e-7)
    assert (res.nobs, res.llf) == pytest.approx((theirs.nobs, theirs.llf))
    jacobian = 2 * values[-res.nobs :].sum() if log else 0
    criteria = np.array([res.aic, res.aicc, res.bic]) - jacobian
    assert criteria == pytest.approx([theirs.aic, theirs.aicc, theirs.bic])


def gappy_regression(gaps, lags, seed):
    rng = np.random.default_rng(seed)
    counts = lh.ARGenerator([0.6], mean=50).simulate(60, rng=rng)
    counts[list(gaps)] = np.nan
    snow = pd.Series(rng.normal(5, 2, 60), counts.index, name="snow")
    columns = pd.concat([snow, *(counts.shift(k + 1) for k in range(lags))], axis=1)
    ols = sm.OLS(counts.to_numpy(), sm.add_constant(columns.to_numpy()), missing="drop").fit()
    return lh.StageStructuredAR(counts, snow, maturity=lags), ols


designs = given(st.sets(st.integers(0, 59), max_size=6), st.integers(1, 4), st.integers(0, 99))


@designs
def test_gappy_series_equal_ols_on_the_complete_windows(gaps, lags, seed):
    model, ols = gappy_regression(gaps, lags, seed)
    res = model.fit(reps=0)
    np.testing.assert_allclose(res.params_raw.iloc[:-1], ols.params, rtol=1e-7)
    assert (res.nobs, res.llf, res.rsquared) == pytest.approx((ols.nobs, ols.llf, ols.rsquared))


@designs
def test_the_batch_estimator_equals_ols_whatever_lies_in_the_gaps(gaps, lags, seed):
    model, ols = gappy_regression(gaps, lags, seed)
    design = model._design
    batch = np.column_stack([np.nan_to_num(design.series, nan=filler) for filler in (0, 7)])
    fit = BatchEstimator(design).fit(batch)
    expected = [*ols.params, ols.ssr / ols.nobs]
    np.testing.assert_allclose(design.to_params(fit.theta().T), [expected] * 2, rtol=1e-7)
    for position, std_err in enumerate(ols.bse):
        np.testing.assert_allclose(fit.contrast(design.scaling[position, :-1])[1], std_err)


@pytest.mark.parametrize("name", PRINTED.index)
def test_stand_ins_give_the_printed_rows(name, reference):
    printed = PRINTED.loc[name]
    rows = reference("lande2002_standins").query("population == @name")
    model = lh.StageStructuredAR(rows["count"], time=rows["year"], maturity=printed["maturity"])
    res = model.fit(rng=0)
    b, se = (printed.filter(regex=rf"^{k}\d").dropna() for k in ("b", "se"))
    np.testing.assert_allclose(res.params.iloc[1:-1], b, atol=0.01)
    np.testing.assert_allclose(res.bse.iloc[1:-1], se, atol=0.015)
    ends = res.derived(method="paper").loc["mu_D", ["lower", "upper"]].astype(float)
    had_gaps = name.startswith(("chamois", "skua"))
    np.testing.assert_allclose(ends, printed[["lower", "upper"]], atol=0.04 if had_gaps else 0.015)
    significant = res.test_density_dependence(method="paper").pvalue < 0.05
    assert significant == (printed["lower"] > 0)


@pytest.mark.parametrize(
    ("name", "nobs", "raw", "mu_D", "ends", "pvalue"),
    [
        ("tufted_duck_engure", 35, [0.4359], 0.493, [0.164, 0.821], 0.007),
        ("grey_heron", 69, [1.0759, -0.2001], 0.072, [0, 0.205], 0.21),
        ("chamois_snp", 60, [0.9179, -0.1146, -0.0450], 0.191, [0, 0.406], 0.11),
        ("mute_swan_thames", 108, [1.2232, -0.3735, 0.0688, 0.0077], 0.039, [0, 0.117], 0.14),
    ],
)
def test_real_censuses(real_census, name, nobs, raw, mu_D, ends, pvalue):
    res = lh.StageStructuredAR(real_census(name), maturity=len(raw)).fit(rng=0)
    row = res.derived().loc["mu_D"]
    assert res.nobs == nobs
    np.testing.assert_allclose(res.params_raw.iloc[1:-1], raw, atol=5e-5)
    assert row["estimate"] == pytest.approx(mu_D, abs=0.01)
    assert [row["lower"], row["upper"]] == pytest.approx(ends, abs=0.015)
    assert res.test_density_dependence().pvalue == pytest.approx(pvalue, abs=0.005 + 0.1 * pvalue)


def test_26_lags_on_the_swans_return_with_honest_notes(real_census):
    res = lh.AgeStructuredAR(real_census("mute_swan_thames"), lifespan=26).fit(reps=500, rng=0)
    row = res.derived().loc["D"]
    assert row["lower"] <= row["estimate"] <= row["upper"]
    assert np.isfinite(res.bse).all()
    assert any("few years for the number of lags" in note for note in res.notes)
    assert res.converged != any("did not converge" in note for note in res.notes)


def test_bias_correction_matches_the_mean_and_kendalls_approximation():
    counts = lh.ARGenerator([0.5], mean=100).simulate(200, rng=0)
    res = lh.StageStructuredAR(counts, maturity=1).fit(rng=0)
    miss = (res.bootstrap_params.mean() - res.params_raw) / res.bse
    assert miss.abs().max() < 0.02
    assert res.bias["b1"] == pytest.approx(-(1 + 3 * res.params["b1"]) / 199, abs=0.002)


@pytest.mark.parametrize("trend", [False, True])
def test_the_pvalue_of_a_long_series_is_dickey_and_fullers(trend):
    counts = lh.ARGenerator([0.985], mean=500).simulate(400, rng=0)
    model = lh.StageStructuredAR(counts, np.arange(400) if trend else None, maturity=1)
    test = model.fit(rng=0).test_density_dependence()
    expected = mackinnonp(-test.statistic, "ct" if trend else "c")
    assert test.pvalue == pytest.approx(expected, abs=0.02)


@pytest.mark.parametrize("options", [{}, {"log": True}, {"obs_cv": 0.05}])
@pytest.mark.parametrize("unit", [1e-6, 1e12])
def test_the_unit_of_the_counts_does_not_matter(unit, options):
    plain, scaled = (
        lh.StageStructuredAR(counts, maturity=2, **options).fit(reps=400, rng=0)
        for counts in (BIRDS, BIRDS * unit)
    )
    expected = plain.derived().drop(columns="method").mul([1, unit], axis=0)
    np.testing.assert_allclose(scaled.derived().drop(columns="method"), expected, rtol=1e-5)
    np.testing.assert_allclose(scaled.forecast(3), plain.forecast(3) * unit, rtol=1e-6)
    hypothesis = "b1 = 0.5, sigma2 = 0"
    assert scaled.wald_test(hypothesis).statistic == pytest.approx(
        plain.wald_test(hypothesis).statistic
    )

"""MultiSiteAR, and Poisson counts in StateSpaceAR."""

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, optimize, stats

import lifehistory_ts as lh

BLUE_TITS = [6530, 6531, 6534, 6535, 6536, 6537]


def scheme(sites=4, years=20, b=0.6, seed=0, K=50, **options):
    options = {"sigma2": 0.04, "synchrony": 0.5, "obs_variance": 0.01, **options}
    process = lh.MultiSiteGenerator([b], K=K * np.geomspace(0.5, 2, sites), **options)
    return process.simulate(years, rng=seed).set_axis(range(2000, 2000 + years))


def noted(res, words):
    return any(words in note for note in res.notes)


@pytest.fixture(scope="module")
def blue_tits(data_dir):
    table = pd.read_csv(data_dir / "gpdd_annual_long.csv").query("series_id in @BLUE_TITS")
    return table.pivot(index="year", columns="series_id", values="count").loc[1961:1983]


@pytest.mark.parametrize(
    ("options", "params", "llf"),
    [  # from MARSS 3.11.9 and glmmTMB 1.1.5
        ({"obs_variance": 0}, [0.449304, 0.039943, 0.069871, 0], -29.990012),
        ({}, [0.56661, 0.036136, 0.041736, 0.023430], -29.431797),
        (
            {"observation": "poisson", "obs_variance": 0},
            [0.653727, 0.033122, 0.019638, 0],
            -499.850566,
        ),
    ],
)
def test_the_blue_tits_agree_with_other_packages(blue_tits, options, params, llf):
    res = lh.MultiSiteAR(blue_tits, equal_variances=True, **options).fit(reps=0)
    np.testing.assert_allclose(res.params, params, atol=5e-5)
    assert res.llf == pytest.approx(llf, abs=2e-6)


def test_the_blue_tits_go_from_a_long_file_to_restricted_estimates(blue_tits, tmp_path):
    blue_tits.stack().rename("count").to_csv(tmp_path / "tits.csv")
    counts = lh.read_census(tmp_path / "tits.csv", by="series_id")
    res = lh.MultiSiteAR(counts, equal_variances=True, mean_path="level").fit(reps=39, rng=0)
    assert "6, with 138 counts" in str(res.summary()) and len(res.plot_sites().axes) == 7
    np.testing.assert_allclose(res.params, [0.680754, 0.034210, 0.038680, 0.027941], atol=5e-5)


def test_the_redstart_agrees_with_glmmtmb(real_census):
    counts = real_census("american_redstart")
    res = lh.StateSpaceAR(counts, observation="poisson", obs_variance=0).fit(reps=0)
    np.testing.assert_allclose(res.params[["b1", "sigma2"]], [0.792269, 0.080593], atol=5e-5)
    assert np.log(res.derived().loc["K", "estimate"]) == pytest.approx(2.005405, abs=5e-5)
    assert res.llf == pytest.approx(-81.847909, abs=2e-6)


def test_the_poisson_likelihood_is_laplaces_with_further_error_and_a_gap():
    counts = pd.Series([3, 0, 1, np.nan, 7, 2, 0, 0, 4, 9, 1, 2], range(2000, 2012))
    seen = counts.notna().to_numpy()
    covariance = linalg.toeplitz(0.3 * 0.6 ** np.arange(12) / (1 - 0.6**2)) + 0.1 * np.eye(12)
    prior = stats.multivariate_normal(np.full(11, 0.4 / (1 - 0.6)), covariance[seen][:, seen])

    def cost(logs):
        return -prior.logpdf(logs) - stats.poisson.logpmf(counts[seen], np.exp(logs)).sum()

    mode = optimize.minimize(cost, prior.mean)
    curvature = (np.linalg.inv(prior.cov) + np.diag(np.exp(mode.x))) / (2 * np.pi)
    model = lh.StateSpaceAR(counts, observation="poisson", free_start=False)
    expected = -mode.fun - np.linalg.slogdet(curvature)[1] / 2
    assert model.loglike([0.4, 0.6, 0.3, 0.1]) == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("variant", ["snow", "year", "free_start"])
def test_huge_poisson_counts_give_the_lognormal_fit(variant):
    rng, years = np.random.default_rng(0), np.arange(1980, 2020)
    exog = pd.DataFrame({"snow": rng.normal(2, 1, 40), "year": years}, years)
    start = {"initial": 1e5} if variant == "free_start" else {}
    process = lh.ARGenerator([0.6, 0.1], mean=16, sigma2=0.04, log=True)
    counts = process.simulate(40, obs_cv=0.1, rng=0, **start).round().set_axis(years)
    options = {"free_start": True} if start else {"exog": exog[list({"snow", variant})]}
    plain, poisson = (
        lh.StateSpaceAR(counts, maturity=2, obs_variance=0.01, observation=each, **options).fit(
            reps=0
        )
        for each in ("lognormal", "poisson")
    )
    np.testing.assert_allclose(poisson.params, plain.params, rtol=5e-3)
    np.testing.assert_allclose(poisson.bse, plain.bse, rtol=0.02)
    assert poisson.aic == pytest.approx(plain.aic, abs=0.01)
    future = {} if start else {"exog": {"snow": [1, 4], "year": [2020, 2021]}}
    np.testing.assert_allclose(
        poisson.forecast(2, **future), plain.forecast(2, **future), rtol=3e-3
    )


def test_covariates_may_differ_by_site():
    counts, rng = scheme(b=0.0, sigma2=0.01, synchrony=0, obs_variance=0), np.random.default_rng(0)
    rain = pd.DataFrame(rng.normal(5, 1, counts.shape), counts.index, counts.columns)
    nao = pd.Series(rng.normal(size=20), counts.index)
    counts *= np.exp((0.3 * rain).sub(0.2 * nao, axis=0))
    exog = {"rain": rain.iloc[:, ::-1], "nao": nao}
    res = lh.MultiSiteAR(counts, exog, obs_variance=0).fit(reps=0)
    np.testing.assert_allclose(res.params[["rain", "nao"]], [0.3, -0.2], atol=0.04)
    future = rain.mean().to_frame(2020).T
    usual = res.forecast(1, exog={"rain": future, "nao": pd.Series({2020: 0})})
    future["site2"] += 1
    wet = res.forecast(1, exog={"rain": future, "nao": pd.Series({2020: 0})})
    np.testing.assert_allclose(
        np.log(wet / usual).iloc[0, :4], [0, res.params["rain"], 0, 0], atol=1e-9
    )
    with pytest.raises(lh.CensusError, match="no column for 'site4'"):
        lh.MultiSiteAR(counts, {"rain": rain.iloc[:, :3]})
    with pytest.raises(lh.CensusError, match="'rain' is constant in time"):
        lh.MultiSiteAR(counts, {"rain": 0 * rain + rain.mean()})


def test_sites_may_start_stop_and_have_one_count():
    counts = scheme()
    counts.iloc[:8, 0] = counts.iloc[12:, 1] = counts.iloc[1:, 2] = counts.iloc[5] = np.nan
    res = lh.MultiSiteAR(counts, obs_variance=0).fit(reps=0)
    assert res.sites()[["first", "last", "counted"]].to_numpy().tolist() == [
        [2008, 2019, 12],
        [2000, 2011, 11],
        [2000, 2000, 1],
        [2000, 2019, 19],
    ]
    assert res.sites()["K"].sum() == pytest.approx(res.derived().loc["K", "estimate"])
    assert noted(res, "single count at 'site3'") and noted(res, "No count in 2005")
    assert np.isfinite([res.aicc, res.rsquared, res.test_whiteness().pvalue]).all()
    assert res.fittedvalues.notna().all(axis=None)
    band = res.smoothed()
    for part in ("lower", "upper"):  # exact counts are the truth
        np.testing.assert_allclose(band[part][counts.columns][counts.notna()], counts, rtol=1e-4)
    assert (band["lower"]["total"] < band["upper"]["total"]).all()
    assert len(res.plot_sites().axes) == 5 and len(res.plot_sites("site2").axes) == 2
    assert 0 < res.extinction_risk(2, 150)["probability"].iloc[-1] < 1


def test_a_shared_decline_or_recovery_is_recognised_and_carried_on():
    counts = scheme(6, sigma2=0.01, obs_variance=0.002)
    years = np.arange(20)[:, None]
    recovery = lh.MultiSiteAR(counts * np.exp(-2.5 * 0.6**years)).fit(reps=39, rng=0)
    assert "start 100%" in str(recovery.summary())
    assert recovery.params["b1"] == pytest.approx(0.6, abs=0.1)
    res = lh.MultiSiteAR(counts * 0.9**years).fit(reps=39, rng=0)
    assert noted(res, "downward trend")
    assert noted(
        lh.MultiSiteAR(counts * 0.9**years, mean_path="trend").fit(reps=0), "steady change"
    )
    alone = lh.StateSpaceAR((counts * 0.9**years).sum(axis=1)).fit(reps=39, rng=0)
    total = res.get_forecast(12).median["total"]
    assert (total.diff().dropna() < 0).all()
    np.testing.assert_allclose(total, alone.get_forecast(12).median, rtol=0.1)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda c: c[["site1"]], {}, "only 'site1'.*StateSpaceAR"),
        (
            lambda c: c.assign(site2=c["site2"] + 0.5),
            {"observation": "poisson"},
            "'site2' is not a whole",
        ),
        (lambda c: c.assign(site3=0), {"observation": "poisson"}, "Every count of 'site3' is zero"),
        (lambda c: c.assign(site3=0), {}, "'site3' is zero in.*poisson"),
        (lambda c: c.assign(site4=2 * c["site1"]), {}, "'site4' is a copy.*'site1'"),
        (lambda c: c.assign(total=c.sum(axis=1)), {}, "named 'total'"),
        (lambda c: c.iloc[:4], {}, "Too few years"),
        (lambda c: c * 0 + 3, {}, "ever changes"),
        (lambda c: pd.concat([c] * 11, ignore_index=True), {}, "limit of 500 sites, 200 years"),
        (lambda c: c, {"observation": "Poisson"}, "observation must be"),
        (lambda c: c, {"hold_back": 2}, "hold_back is not offered"),
    ],
)
def test_bad_input_is_named(change, options, message):
    with pytest.raises(ValueError, match=message):
        lh.MultiSiteAR(change(scheme().round()), **options)


@pytest.mark.parametrize(
    "user",
    [
        lh.StateSpaceAR,
        lh.ThetaLogistic,
        lh.turchin_test,
        lh.dennis_taper_test,
        lambda counts: lh.StageStructuredAR(counts, maturity=1, log=True),
    ],
)
def test_every_refusal_of_a_zero_points_to_poisson(user):
    counts = lh.datasets.load_lynx()
    with pytest.raises(lh.CensusError, match='observation="poisson"'):
        user(counts.mask(counts.index == 1850, 0))


def test_the_autoregression_says_when_sampling_error_could_explain_it():
    def summary(mean, b, sd):
        sizes = lh.ARGenerator([b], mean=np.log(mean), sigma2=sd**2, log=True).simulate(40, rng=0)
        counts = pd.Series(np.random.default_rng(0).poisson(sizes), range(1980, 2020))
        return str(lh.StageStructuredAR(counts, maturity=1).fit(reps=99, rng=0).summary())

    small, large = summary(10, 1.0, 0.03), summary(5000, 0.2, 0.2)
    assert "Evidence of regulation" in small and "Sampling error could explain" in small
    assert "Evidence of regulation" in large and "Sampling error" not in large


def test_the_generator_has_its_variances_and_serves_a_power_study():
    process = lh.MultiSiteGenerator([0.5], K=[10, 100], sigma2=[0.03, 0.12], synchrony=0.6)
    logs = np.log(process.simulate(20_000, rng=0))
    np.testing.assert_allclose(logs.cov(), [[0.04, 0.048], [0.048, 0.16]], rtol=0.06)
    np.testing.assert_allclose(np.exp(logs.mean()), [10, 100], rtol=0.02)

    def test(counts, rng):
        assert counts.shape == (12, 5)
        return lh.MultiSiteAR(counts, obs_variance=0, mean_path="level").fit(reps=39, rng=rng)

    rates = lh.detection_rate(process.with_sites(5), test, length=12, reps=2, rng=0)
    assert rates["tested"].item() == 2


def test_a_colony_that_follows_decades_of_zeros():
    counts = pd.Series([0] * 35 + [2, 5, 7, 11, 16, 21, 30, 41, 48, 57, 52, 61], range(1950, 1997))
    res = lh.StateSpaceAR(counts, observation="poisson").fit(reps=0)
    band = res.smoothed()
    assert noted(res, "of the counts are zero") and band.loc[1960, "upper"] < 1
    assert 40 < band.loc[1996, "lower"] < 61 < band.loc[1996, "upper"] < 80
    assert res.get_forecast(1).summary_frame()["upper"].item() < 120


def test_a_slow_recovery_of_poisson_counts_keeps_its_true_strength():
    """It is 0.08, which a stationary start would rule out."""
    logs = np.log(60) - 2 * 0.92 ** np.arange(30)
    logs += lh.ARGenerator([0.92], sigma2=0.08**2).simulate(30, initial=0, burn=0, rng=0)
    counts = pd.Series(np.random.default_rng(0).poisson(np.exp(logs)), range(1980, 2010))
    model = lh.StateSpaceAR(counts, observation="poisson")
    assert model.fit(reps=39, rng=0).derived().loc["mu_D", "upper"] > 0.08


def test_zeros_long_before_a_colony_change_nothing():
    counts = pd.Series([0] * 35 + [2, 5, 7, 11, 16, 21, 30, 41, 48, 57, 52, 61], range(1950, 1997))
    whole, short = (
        lh.StateSpaceAR(part, observation="poisson", free_start=True).fit(reps=0, rng=0)
        for part in (counts, counts.loc[1982:])
    )
    np.testing.assert_allclose(whole.params["b1"], short.params["b1"], atol=0.002)
    ends = ["lower", "estimate", "upper"]
    np.testing.assert_allclose(
        whole.smoothed().loc[1990:, ends], short.smoothed().loc[1990:, ends], rtol=0.06
    )

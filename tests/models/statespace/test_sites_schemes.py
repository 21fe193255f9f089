"""MultiSiteAR on what real schemes have: movement, trends, gaps, new sites and flocks."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import lifehistory_ts as lh
from lifehistory_ts.inference.record import FitSettings
from lifehistory_ts.latent.kernels import likelihood_of
from lifehistory_ts.latent.likelihood_ratio import Nulls, is_normal
from lifehistory_ts.latent.search import quick_search
from lifehistory_ts.models.statespace.sites.alternatives import SitesAlternatives

HERE = Path(__file__).parent
REFERENCE = HERE.parents[1] / "reference"


def case(name):
    return lh.read_census(HERE / "cases" / f"{name}.csv")


def scheme(sites, years, b=0.6, reps=None, **options):
    options = {"sigma2": 0.04, "synchrony": 0.5, **options}
    process = lh.MultiSiteGenerator([b], K=np.geomspace(25, 100, sites), **options)
    if reps:
        return np.dstack([process.simulate(years, rng=seed) for seed in range(reps)])
    return process.simulate(years, rng=0).set_axis(range(2000, 2000 + years))


def restricted_fits(data, **options):
    likelihood = likelihood_of(lh.MultiSiteAR(data[..., 0], **options)._layout.designs.reml, data)
    return likelihood.fit(quick_search(likelihood).points, np.arange(data.shape[-1])).parameters


def test_movement_is_not_called_regulation_of_the_total():
    rng = np.random.default_rng(0)
    logs = rng.normal(0, 0.15, (30, 6)) + rng.normal(0, 0.1, (30, 1))
    for year in range(1, 30):
        logs[year] += 0.3 * logs[year - 1] + 0.7 * logs[year - 1].mean()
    counts = pd.DataFrame(50 * np.exp(logs), range(1990, 2020))
    res = lh.MultiSiteAR(counts, obs_variance=0).fit(reps=39, rng=0)
    sites, total = (res.test_density_dependence(of=of) for of in ("sites", "total"))
    assert sites.pvalue <= 0.05 < total.pvalue
    alone = lh.StateSpaceAR(counts.sum(axis=1)).fit(reps=39, rng=0).test_density_dependence()
    assert total.statistic == pytest.approx(alone.statistic, abs=0.05)
    text = " ".join(str(res.summary()).split())
    assert "by regulation or by movement" in text and "no clear evidence that the total" in text
    assert res.derived().loc["K", ["lower", "upper"]].tolist() == [0, np.inf]
    future = res.get_forecast(16)
    widths = np.log(future.quantile(0.9) / future.quantile(0.1))["total"]
    assert widths.iloc[15] > 2 * widths.iloc[0]  # the sites' own model would give about 1.1
    threshold = future.quantile(0.2)["total"].iloc[0]
    assert res.extinction_risk(1, threshold)["probability"].item() == pytest.approx(0.2, abs=0.03)
    with pytest.raises(ValueError, match="of must be"):
        res.test_density_dependence(of="all")


def test_a_regulated_total_has_a_finite_interval_for_K():
    recovery = scheme(3, 20, sigma2=0.01) * np.exp(-3 * 0.6 ** np.arange(20))[:, None]
    res = lh.MultiSiteAR(recovery, obs_variance=0).fit(reps=39, rng=0)
    assert "is evidence that the total is regulated" in " ".join(str(res.summary()).split())
    assert 120 < res.derived().loc["K", "lower"] < 175 < res.derived().loc["K", "upper"] < 250


def test_trends_of_the_sites_are_found_and_leave_the_strength():
    data = scheme(10, 25, reps=24, trend_sd=0.03)
    fits = restricted_fits(data, obs_variance=0)
    assert np.median(fits.process.strength) == pytest.approx(0.4, abs=0.05)
    assert np.median(fits.dynamics.trend_sd) == pytest.approx(0.03, abs=0.006)
    ignored = restricted_fits(data, obs_variance=0, mean_path="level")
    assert np.median(ignored.process.strength) < 0.25


def test_an_empty_interval_is_called_empty():
    years = np.arange(20)[:, None]
    bends = np.exp(0.004 * years**2 * np.array([-1, -0.5, 0, 0.5, 1]))
    model = lh.MultiSiteAR(
        scheme(5, 20, 1.0, sigma2=1e-4) * bends, obs_variance=0, mean_path="level"
    )
    text = " ".join(str(model.fit(reps=39, rng=0).summary()).split())
    assert "interval for mu_D is empty" in text and "1.000e-06" not in text


def test_one_rising_and_one_falling_site_leave_an_interval():
    res = lh.MultiSiteAR(case("empty_interval"), obs_variance=0).fit(reps=39, rng=0)
    assert 0.5 < res.derived().loc["mu_D", "lower"] < 1 < res.derived().loc["mu_D", "upper"]
    assert 0.03 < res.generator().trend_sd < 0.1


def test_imputed_totals_keep_the_counts_and_are_near_those_of_a_poisson_glm():
    whole = scheme(8, 12, b=0.3, synchrony=1, observation="poisson")
    counts = whole.mask(np.random.default_rng(0).random(whole.shape) < 0.25)
    counts.loc[2005] = whole.loc[2005]
    res = lh.MultiSiteAR(counts, observation="poisson", obs_variance=0).fit(reps=0, rng=0)
    table = res.totals()
    assert table.loc[2005].tolist() == [8, *[whole.loc[2005].sum()] * 4]
    assert table["counted"].equals(counts.sum(axis=1).rename_axis("year"))
    assert (table["counted"] <= table["lower"]).all()
    assert whole.sum(axis=1).between(table["lower"], table["upper"]).mean() > 0.8
    effects = np.hstack([np.repeat(np.eye(12), 8, axis=0), np.tile(np.eye(8), (12, 1))[:, 1:]])
    glm = sm.GLM(counts.to_numpy().ravel(), effects, sm.families.Poisson(), missing="drop").fit()
    filled = counts.where(counts.notna(), glm.predict(effects).reshape(12, 8))
    np.testing.assert_allclose(table["imputed"], filled.sum(axis=1), rtol=0.03)
    np.testing.assert_array_equal(res.plot_totals().axes[0].lines[1].get_ydata(), table["imputed"])


def test_the_skylarks_totals_hold_trims_where_most_were_counted(data_dir):
    counts = lh.read_census(data_dir / "skylark_sites.csv", by="site")
    table = lh.MultiSiteAR(counts, observation="poisson").fit(reps=0, rng=0).totals()
    trim = pd.Series([511, 362, 429, 423, 469, 522, 562, 606], table.index)
    assert trim.between(table["lower"], table["upper"])[table["counted"] > trim / 2].all()


def test_sites_that_did_not_exist_add_nothing():
    counts = case("sites_that_did_not_exist")
    assert "30% of the total" in " ".join(lh.MultiSiteAR(counts).fit(reps=0, rng=0).notes)
    res = lh.MultiSiteAR(counts, exists=counts.notna().iloc[::-1, ::-1]).fit(reps=39, rng=0)
    assert res.totals()["imputed"].tolist() == counts.sum(axis=1).tolist()
    assert res.smoothed()["count"]["total"].tolist() == counts.sum(axis=1).tolist()
    later = res.append(counts.loc[[2015]].set_axis([2016]))
    later = pickle.loads(pickle.dumps(later))
    for total in (
        res.derived().loc["K", "estimate"],
        res.smoothed()["estimate"]["total"],
        res.predict()["total"],
        res.get_prediction(2007, 2009).median["total"],
        later.get_forecast(2).median["total"],
    ):
        np.testing.assert_allclose(total, 2100, rtol=0.1)
    assert not res.forecast(2)["U1"].any() and "first count" not in " ".join(res.notes)
    merged = pd.DataFrame({"U1": 900, "U2": 500, "U3": 700, "U1a": None, "U1b": None}, [2016])
    with pytest.raises(lh.CensusError, match="'U1' in 2016, when exists"):
        res.append(merged)
    assert not res.append(merged, exists=merged.notna()).forecast()["U1a"].any()
    counted = lh.MultiSiteAR(counts, exists="counted").fit(reps=0, rng=0)
    assert pickle.loads(pickle.dumps(counted)).totals().equals(res.totals())
    assert not counted.append(merged).forecast()["U1a"].any()


def test_an_error_for_each_site_and_year():
    long = pd.read_csv(HERE / "cases" / "error_by_site.csv")
    counts, cv = (long.pivot(index="year", columns="area", values=v) for v in ("estimate", "cv"))
    errors = np.log1p(cv**2)
    errors.iloc[3, 1] = 0
    given = errors.iloc[::-1, ::-1].copy()
    res = lh.MultiSiteAR(counts.iloc[:-1], obs_variance=given).fit(reps=0, rng=0)
    assert given.equals(errors.iloc[::-1, ::-1])
    band = res.smoothed()
    exact = (band["upper"] / band["lower"] < 1.001).to_numpy()
    assert np.argwhere(exact).tolist() == [[3, 1]]
    with pytest.raises(lh.CensusError, match="no value for 'area0' in 2019"):
        res.append(counts.iloc[-1:])
    longer = res.append(counts.iloc[-1:], refit=True, obs_variance=errors.iloc[-1:])
    whole = lh.MultiSiteAR(counts, obs_variance=errors).fit(reps=0, rng=0)
    assert longer.llf == pickle.loads(pickle.dumps(whole)).model.loglike(whole.params_raw)
    assert res.append(counts.iloc[-1:], obs_variance=0.02).forecast().notna().all(axis=None)


@pytest.mark.parametrize(
    ("option", "value", "message"),
    [
        ("exists", 0, "count for 'site2' in 2003, when exists says"),
        ("exists", np.nan, "neither True nor False for 'site2' in 2003"),
        ("obs_variance", np.nan, "no value for 'site2' in 2003"),
        ("obs_variance", -1, "negative, or 5 or more, for 'site2' in 2003"),
    ],
)
def test_a_bad_cell_is_named(option, value, message):
    counts = scheme(3, 10)
    table = counts * 0 + 1
    with pytest.raises(lh.CensusError, match="no column for 'site3'"):
        lh.MultiSiteAR(counts, **{option: table.iloc[:, :2]})
    table.loc[2003, "site2"] = value
    with pytest.raises(lh.CensusError, match=message):
        lh.MultiSiteAR(counts, **{option: table})


def test_tables_by_site_follow_the_counts_when_a_site_is_left_out():
    counts = scheme(3, 10)
    model = lh.MultiSiteAR(counts, obs_variance=0 * counts + 0.01, exists=counts.notna())
    changed = {
        each.label: each.model() for each in SitesAlternatives(model._spec).listed(regulated=True)
    }
    assert [m.endog.shape for label, m in changed.items() if label[:5] == "site "] == [(10, 2)]


def test_negative_binomial_counts_agree_with_glmmtmb():
    counts = pd.read_csv(REFERENCE / "clumped_scheme.csv", index_col=0)
    expected = pd.read_csv(REFERENCE / "clumped_scheme_glmmtmb.csv", index_col=0)
    options = {"observation": "negative_binomial"}
    for name, model in {
        "scheme": lh.MultiSiteAR(counts, equal_variances=True, mean_path="level", **options),
        "sum": lh.StateSpaceAR(counts.sum(axis=1), free_start=False, **options),
    }.items():
        res = model.fit(reps=0)
        found = [*res.params["b1":], res.llf]
        np.testing.assert_allclose(found, expected.loc[name].dropna(), atol=1e-4)
    assert pickle.loads(pickle.dumps(res.append([500]))).forecast().item() > 0


def test_clumping_is_not_taken_for_process_noise():
    data = scheme(6, 20, reps=12, observation="negative_binomial", obs_variance=2)
    errors = restricted_fits(data, observation="negative_binomial").process.error
    assert errors.min() > 1 and np.median(errors) == pytest.approx(2, rel=0.2)


def test_flocks_need_the_negative_binomial():
    counts = case("flocks_with_zeros").iloc[:, 2:]
    res = lh.MultiSiteAR(counts, observation="poisson").fit(reps=0, rng=0)
    assert "does not reproduce" in res.notes[0] and '"negative_binomial"' in res.notes[0]
    assert res.totals()["imputed"].tolist() == counts.sum(axis=1).tolist()
    res = lh.MultiSiteAR(counts, observation="negative_binomial").fit(reps=0, rng=0)
    assert not any("does not reproduce" in note for note in res.notes)
    total = res.smoothed()["estimate"]["total"]
    assert total.mean() == pytest.approx(counts.sum(axis=1).mean(), rel=0.15)
    assert res.generator().observation == "negative_binomial"


def test_sizes_with_a_large_lognormal_error_add_up_as_the_counts_do():
    counts = scheme(8, 15, obs_variance=0.6)  # their medians sum to three quarters of that
    res = lh.MultiSiteAR(counts, obs_variance=0.6).fit(reps=0, rng=0)
    for total in (res.smoothed()["estimate"]["total"], res.predict()["total"]):
        assert total.mean() == pytest.approx(counts.sum(axis=1).mean(), rel=0.08)


@pytest.mark.parametrize("one_series", [False, True])
def test_predictions_after_opening_zeros_are_of_the_size_of_the_counts(one_series):
    counts = case("opening_zeros")
    model = lh.MultiSiteAR(counts, observation="poisson")
    if one_series:
        counts = pd.Series([0] * 8 + [1, 0, 3, 2, 6, 9, 7, 15, 22, 19, 31, 40], range(2000, 2020))
        model = lh.StateSpaceAR(counts, observation="poisson")
    res, most = model.fit(reps=39, rng=0), pd.DataFrame(counts).sum(axis=1).max()
    assert res.predict().to_numpy().max() < 2 * most
    assert np.nanmax(res.get_prediction().conf_int()) < 5 * most


def test_a_mean_that_rests_on_the_far_tail_is_withheld():
    counts = pd.Series([40, 0, 25, 210, 0, 0, 0, 0, 0], range(2000, 2009))
    res = lh.StateSpaceAR(counts, observation="poisson").fit(reps=0)
    assert not (res.predict() > 2100).any() and "predict() gives NaN" in " ".join(res.notes)


def test_a_large_sample_needs_no_replicates_unless_regulation_is_in_doubt():
    assert is_normal([-1, 2, 2], [0.5, 4, 6]).tolist() == [True, False, True]
    for sites, years, expected in [(40, 20, True), (25, 20, False), (40, 7, False)]:
        design = lh.MultiSiteAR(scheme(sites, years), obs_variance=0)._layout.designs.reml
        first, second = (Nulls(design, FitSettings(9, True, seed)).simulate(0.3) for seed in (0, 1))
        assert np.array_equal(first[1], second[1]) == expected


@pytest.mark.parametrize("mean_path", ["level", "trend"])
def test_the_walks_of_a_declining_total_drift_whatever_the_mean_path(mean_path):
    process = lh.MultiSiteGenerator([0.5], K=[400, 600, 900], sigma2=0.004, synchrony=0.5)
    counts = process.simulate(20, rng=0).mul(np.exp(-0.08 * np.arange(20)), axis=0)
    res = lh.MultiSiteAR(counts, mean_path=mean_path).fit(reps=39, rng=1)
    median = res.get_forecast(10).median["total"]
    assert np.log(median.iloc[-1] / median.iloc[0]) / 9 == pytest.approx(-0.08, abs=0.025)

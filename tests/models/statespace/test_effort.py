"""`exposure` and `obs_exog`, and the check of covariates that really act on the count."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from statsmodels.tsa.statespace.sarimax import SARIMAX

import lifehistory_ts as lh
from lifehistory_ts.models.base.robustness import rests_on_covariate_form

CASES = Path(__file__).parent / "cases"
REFERENCE = Path(__file__).parents[2] / "reference"
RESTS = "rests on how the covariates act"
ROW = "covariates act on the count"

EFFORT = pd.read_csv(CASES / "effort.csv", index_col="year")
METHOD = pd.read_csv(CASES / "method.csv", index_col="year")
INDIVIDUALS = (METHOD["unit"] == "individuals").rename("individuals")
RECORDS = pd.read_csv(REFERENCE / "effort_scheme.csv")
COUNTS, HOURS, NEW = (
    RECORDS.pivot(index="year", columns="site", values=name) for name in ("count", "hours", "new")
)


def verdict(res):
    return res.summary()._verdict


def model_of(sites, observation, hours=HOURS, new=NEW, counts=COUNTS, **options):
    """The model of the scheme, or of the site of this name alone."""
    options["observation"] = observation
    if observation == "lognormal":
        counts = counts.where(COUNTS > 0)
    if sites != "scheme":
        return lh.StateSpaceAR(
            counts[sites], exposure=hours[sites], obs_exog={"new": new[sites]}, **options
        )
    return lh.MultiSiteAR(counts, exposure=hours, obs_exog={"new": new}, **options)


@pytest.fixture(scope="module")
def scheme():
    return model_of("scheme", "poisson").fit(reps=39, rng=0)


# Outside values


@pytest.mark.parametrize("maturity, exact", [(1, True), (2, True), (1, False)])
def test_obs_exog_is_sarimaxs_exog(maturity, exact):
    logs = np.log(EFFORT["count"]).mask(EFFORT.index == 2003)
    covariates = pd.DataFrame({"hours": np.log(EFFORT["hours"]), "odd": EFFORT.index % 2})
    options = {"maturity": maturity, "obs_variance": 0.0 if exact else None, "free_start": False}
    res = lh.StateSpaceAR(np.exp(logs), obs_exog=covariates, **options).fit(reps=0)
    theirs = SARIMAX(
        logs.to_numpy(),
        covariates.to_numpy(),
        order=(maturity, 0, 0),
        trend="c",
        measurement_error=not exact,
    )
    ours = res.params.to_numpy()  # SARIMAX has the error's variance before the noise's
    ours = ours[:-1] if exact else np.r_[ours[:-2], ours[-1], ours[-2]]
    assert theirs.loglike(ours) == pytest.approx(res.llf, abs=1e-6)
    best = theirs.fit(ours * 1.02, method="nm", maxiter=3000, disp=False, ftol=1e-9)
    assert best.llf == pytest.approx(res.llf, abs=1e-4)
    np.testing.assert_allclose(best.params, ours, atol=0.01)
    fitted = theirs.filter(ours).fittedvalues
    np.testing.assert_allclose(res.fittedvalues, fitted[logs.notna()], atol=1e-6)
    assert res.model.loglike(res.params) == pytest.approx(res.llf)


GLMMTMB = pd.read_csv(REFERENCE / "effort_scheme_glmmtmb.csv", index_col=0)


@pytest.mark.parametrize("case", GLMMTMB.dropna(subset="llf").index)  # where it converged
def test_whole_counts_agree_with_glmmtmbs_offset(case):
    sites, observation = case.split()
    *params, llf = GLMMTMB.loc[case].dropna()
    options = {"obs_variance": 0.0} if observation == "poisson" else {}
    if sites == "scheme":
        options |= {"equal_variances": True, "mean_path": "level"}
        params = params[1:]  # the sites' levels are no parameters
    else:
        options |= {"free_start": False}
    model = model_of(sites, observation, **options)
    assert model.loglike(params) == pytest.approx(llf, abs=1e-4)
    # In one short series clumping is hard to tell from noise, and the likelihood has several peaks.
    if sites == "scheme" or observation == "poisson":
        res = model.fit(reps=0)
        np.testing.assert_allclose([*res.params, res.llf], [*params, llf], atol=1e-3)


# The files with known answers


def test_effort_given_rightly_is_the_count_for_each_hour():
    res = lh.StateSpaceAR(EFFORT["count"], exposure=EFFORT["hours"]).fit(reps=99, rng=0)
    rates = lh.StateSpaceAR(EFFORT["count"] / EFFORT["hours"]).fit(reps=99, rng=0)
    assert res.test_density_dependence().pvalue > 0.3
    pd.testing.assert_frame_equal(res.derived(), rates.derived(), rtol=1e-3)
    pd.testing.assert_frame_equal(res.smoothed(), rates.smoothed(), rtol=1e-3)
    np.testing.assert_allclose(res.forecast(3), rates.forecast(3), rtol=1e-3)
    assert res.notes == rates.notes
    assert "for one unit of exposure (its range: 4 to 24)" in str(res.summary())


def test_a_step_gives_about_200_pairs_and_a_small_risk():
    res = lh.StateSpaceAR(METHOD["count"], obs_exog=INDIVIDUALS).fit(reps=99, rng=0)
    lower, upper = res.conf_int().loc["obs_individuals"]
    assert lower < np.log(2) < upper
    assert res.derived().loc["K", "estimate"] == pytest.approx(200, rel=0.1)
    assert res.smoothed()[["count", "estimate"]].stack().between(150, 270).all()
    assert res.extinction_risk(20, 100)["probability"].iloc[-1] < 0.05
    assert not any("trend" in note for note in res.notes)
    counts = res.get_prediction(2011, 2012, census_error=True).predicted_mean
    np.testing.assert_allclose(counts, [400, 210], rtol=0.1)


def test_the_season_explains_what_looked_like_regulation():
    table = pd.read_csv(CASES / "season.csv", parse_dates=["date"])
    dates = table["date"].dt
    model = lh.StateSpaceAR(table["count"], time=dates.year, obs_exog={"autumn": dates.month > 6})
    res = model.fit(reps=99, rng=0)
    assert res.test_density_dependence().pvalue > 0.5
    assert np.exp(res.params["obs_autumn"]) == pytest.approx(1.5, rel=0.1)


# The mistake

CLASSES = pd.DataFrame({"young": EFFORT["count"] // 3 + EFFORT.index % 5, "old": EFFORT["count"]})
MISTAKEN = {
    "ar": lambda x: lh.StageStructuredAR(EFFORT["count"], x, maturity=1, log=True),
    "yearlings": lambda x: lh.AgeStructuredAR(EFFORT["count"], x, lifespan=2),
    "state-space": lambda x: lh.StateSpaceAR(EFFORT["count"], x),
    "poisson": lambda x: lh.StateSpaceAR(EFFORT["count"], x, observation="poisson", obs_variance=0),
    "var": lambda x: lh.AgeStructuredVAR(CLASSES, x),
    "theta": lambda x: lh.ThetaLogistic(EFFORT["count"], x, fixed={"theta": 0}),
    "harvest": lambda x: lh.ThetaLogistic(
        EFFORT["count"], x, fixed={"theta": 0}, harvest=EFFORT.index.to_numpy() % 3
    ),
}


@pytest.mark.parametrize("name", MISTAKEN)
def test_effort_as_exog_qualifies_the_verdict(name):
    res = MISTAKEN[name](np.log(EFFORT["hours"])).fit(reps=59, rng=0)
    assert res.test_density_dependence().pvalue <= 0.05
    qualifier = rests_on_covariate_form(res._alternatives, res._record.settings)
    assert RESTS in qualifier and "'hours' acting on the count" in qualifier


def test_the_row_loses_the_finding():
    res = MISTAKEN["ar"](np.log(EFFORT["hours"])).fit(reps=59, rng=0)
    assert RESTS in verdict(res)
    table = res.check_assumptions()
    assert table.loc["as fitted", "regulated"] and not table.loc[ROW, "regulated"]
    assert "every change tried" not in repr(table)
    assert any("acting on the count" in note for note in res.notes)


def weather_and_counts():
    rng = np.random.default_rng(0)
    weather = pd.Series(rng.standard_normal(30), EFFORT.index, name="weather")
    logs = np.zeros(30)
    for year in range(1, 30):
        logs[year] = 0.4 * logs[year - 1] + 0.3 * weather.iloc[year] + 0.05 * rng.standard_normal()
    return weather, pd.Series(300 * np.exp(logs), EFFORT.index)


def test_a_covariate_of_the_population_is_left_alone_even_beside_effort():
    weather, counts = weather_and_counts()
    res = lh.StageStructuredAR(counts, weather, maturity=1, log=True).fit(reps=59, rng=0)
    assert verdict(res).startswith("Evidence") and RESTS not in verdict(res)
    assert not any("acting on the count" in note for note in res.notes)
    both = pd.concat([weather, np.log(EFFORT["hours"])], axis=1)
    res = lh.StateSpaceAR(counts * EFFORT["hours"], both).fit(reps=0)
    assert res._alternatives.count_form.names == ("hours",)


def test_a_trend_is_the_same_in_both_forms_and_a_missing_covariate_costs_its_count():
    trend = pd.Series(EFFORT.index, EFFORT.index, name="t")
    assert MISTAKEN["ar"](trend).fit(reps=0)._alternatives.count_form is None
    covariates = pd.concat([trend, np.log(EFFORT["hours"]).drop([1991, 2000])], axis=1)
    form = MISTAKEN["ar"](covariates).fit(reps=0)._alternatives.count_form
    assert form.names == ("hours",) and form.advantage > 4 and form.alternative.model().nobs == 28


def test_effort_as_exog_at_several_sites():
    rng = np.random.default_rng(0)
    hours = pd.DataFrame(rng.integers(4, 25, (15, 4)), range(2001, 2016), list("abcd"))
    counts = hours * np.exp(3 + rng.normal(0, 0.1, hours.shape).cumsum(axis=0))
    res = lh.MultiSiteAR(counts, {"hours": np.log(hours)}).fit(reps=39, rng=0)
    assert RESTS in verdict(res)


# What the options are carried through


@pytest.mark.parametrize(
    "sites, observation", [("scheme", "lognormal"), ("d", "lognormal"), ("d", "poisson")]
)
def test_the_unit_of_effort_and_the_coding_change_only_the_scale(sites, observation):
    res = model_of(sites, observation).fit(reps=0, rng=0)
    other = model_of(sites, observation, 60 * HOURS, 1 - NEW).fit(reps=0, rng=0)
    effect = res.params["obs_new"]
    assert other.params["obs_new"] == pytest.approx(-effect, abs=1e-3)
    assert other.llf == pytest.approx(res.llf, abs=1e-3)
    np.testing.assert_allclose(other.fittedvalues, res.fittedvalues, rtol=0.01)
    np.testing.assert_allclose(other.predict(), res.predict() * np.exp(effect) / 60, rtol=0.01)
    same_counts = other.forecast(2, exposure=600, obs_exog=0)
    np.testing.assert_allclose(same_counts, res.forecast(2, exposure=10, obs_exog=1), rtol=0.03)


def test_totals_are_for_one_unit_of_effort(scheme):
    rates = COUNTS / HOURS / np.exp(scheme.params["obs_new"] * NEW)
    totals = scheme.totals()
    np.testing.assert_allclose(totals["counted"], rates.sum(axis=1))
    complete = totals[totals["sites_counted"] == 5]
    np.testing.assert_allclose(complete["imputed"], complete["counted"], rtol=0.03)
    # Only the years with the new method have its uncertainty.
    width = complete["upper"] - complete["lower"]
    assert (width.loc[:2006] == 0).all() and (width.loc[2007:] > 0).all()
    assert totals["imputed"].mean() == pytest.approx(11.7, rel=0.35)  # the sum of the true K
    smoothed = scheme.smoothed()
    np.testing.assert_allclose(smoothed["count"][list("abcde")], rates)
    ratio = smoothed["estimate", "total"] / totals["imputed"]
    assert ratio.mean() == pytest.approx(1, abs=0.1)


def test_forecasts_of_counts_keep_the_last_years_values(scheme):
    sizes = scheme.get_forecast(2)
    assert "Sizes are for one unit of exposure." in sizes.notes
    same = scheme.get_forecast(2, exposure=1, obs_exog={"new": 0})
    np.testing.assert_allclose(same.paths, sizes.paths)
    last_hours = HOURS.ffill().iloc[-1]
    expected = sizes.predicted_mean[list("abcde")] * last_hours * np.exp(scheme.params["obs_new"])
    counts = scheme.get_forecast(2, census_error=True)
    last = pd.DataFrame([last_hours] * 2, [2021, 2022])
    told = scheme.get_forecast(2, census_error=True, exposure=last, obs_exog=1)
    pd.testing.assert_frame_equal(counts.paths, told.paths)
    np.testing.assert_allclose(counts.median["total"], expected.sum(axis=1), rtol=0.15)
    assert (counts.paths % 1 == 0).all().all()
    doubled = scheme.forecast(2, exposure=2 * last)
    np.testing.assert_allclose(doubled[list("abcde")], 2 * expected)
    generator = scheme.generator()
    np.testing.assert_allclose(generator.exposure, last_hours * np.exp(scheme.params["obs_new"]))
    mean_logs = np.log(generator.with_sites(5).simulate(500, burn=0, rng=0).median())
    assert np.corrcoef(mean_logs, np.log(generator.K * generator.exposure))[0, 1] > 0.95


def test_past_counts_are_predicted_with_their_own_effort(scheme):
    band = scheme.get_prediction(2012, 2018, census_error=True).conf_int()
    counts = COUNTS.loc[2012:2018]
    is_inside = (band["lower"][counts.columns] <= counts) & (
        counts <= band["upper"][counts.columns]
    )
    assert is_inside.sum().sum() >= 0.85 * counts.count().sum()


@pytest.mark.parametrize("sites, observation", [("d", "lognormal"), ("d", "poisson"), (0, 0)])
def test_append_and_saving(scheme, sites, observation):
    res = model_of(sites, observation).fit(reps=0, rng=0) if sites else scheme
    new = np.array([600] if sites else [[60, 120, 180, 300, 40]])
    few_hours = res.append(new, exposure=10, obs_exog=1)
    many_hours = res.append(new, exposure=100, obs_exog=1)
    assert np.all(few_hours.forecast() > many_hours.forecast())
    # The same rate, with the old method, leads to the same forecast.
    old_method = res.append(new, exposure=10 * np.exp(res.params["obs_new"]), obs_exog=0)
    np.testing.assert_allclose(old_method.forecast(), few_hours.forecast(), rtol=0.03)
    with pytest.raises(lh.CensusError, match=r"exposure is missing for .* in 2021"):
        res.append(new, obs_exog=1)
    with pytest.raises(lh.CensusError, match=r"no value of 'new' for .* in 2021"):
        res.append(new, exposure=10)
    loaded = pickle.loads(pickle.dumps(many_hours))
    assert str(loaded.summary()) == str(many_hours.summary())
    paths = [each.get_forecast(census_error=True).paths for each in (loaded, many_hours)]
    pd.testing.assert_frame_equal(*paths)


def test_a_refit_is_the_fit_of_the_longer_census():
    def model(years):
        options = {"exposure": EFFORT["hours"], "obs_exog": INDIVIDUALS}
        return lh.StateSpaceAR(EFFORT["count"].loc[years], **options)

    later = EFFORT.loc[2018:]
    options = {"exposure": later["hours"], "obs_exog": INDIVIDUALS, "refit": True}
    refit = model(slice(2017)).fit(reps=0).append(later["count"], **options)
    pd.testing.assert_series_equal(refit.params, model(slice(None)).fit(reps=0).params)


def test_alternatives_keep_the_options(scheme):
    for alternative in scheme._alternatives.listed(regulated=True):
        model = alternative.model()
        census = model._spec.census
        hours = HOURS.loc[census.years, list(census.names)]
        np.testing.assert_array_equal(model._spec.options["exposure"], hours)
        assert "obs_new" in model.data.param_names


def test_fit_many_gives_each_series_its_own():
    options = {"observation": "poisson", "reps": 0, "params": "obs_new"}
    records = RECORDS[RECORDS["site"].isin(["c", "d"])]
    expected = model_of("d", "poisson").fit(reps=0).params["obs_new"]
    long = {"time": "year", "value": "count", **options}
    by_row = {"exposure": records["hours"], "obs_exog": records[["new"]]}
    table = lh.fit_many(lh.StateSpaceAR, records, by="site", **by_row, **long)
    assert table.loc["d", "obs_new"] == pytest.approx(expected)
    by_column = {"exposure": HOURS, "obs_exog": {"new": NEW}}
    table = lh.fit_many(lh.StateSpaceAR, COUNTS[["c", "d"]], **by_column, **options)
    assert table.loc["d", "obs_new"] == pytest.approx(expected)

    records = RECORDS[RECORDS["count"] > 0].assign(species="vole")
    by_row = {"exposure": records["hours"], "obs_exog": records["new"], **long}
    by_row["observation"] = "lognormal"
    table = lh.fit_many(lh.MultiSiteAR, records, by=["species", "site"], **by_row)
    expected = model_of("scheme", "lognormal").fit(reps=0).params["obs_new"]
    assert table.loc["vole", "obs_new"] == pytest.approx(expected)


# Errors


@pytest.mark.parametrize(
    "value, problem", [(0, "0 or negative"), (-2, "0 or n"), (None, "missing")]
)
def test_a_count_needs_an_exposure(value, problem):
    hours = HOURS.astype(float)
    hours.loc[2005, "d"] = value
    for sites in ("scheme", "d"):
        with pytest.raises(lh.CensusError, match=f"exposure is {problem}.* for 'd' in 2005"):
            model_of(sites, "poisson", hours)


def test_one_sites_effort_is_not_taken_for_all(scheme):
    for hours in (HOURS[["d"]], HOURS["d"]):
        with pytest.raises(lh.CensusError, match="only the site 'd'"):
            model_of("scheme", "poisson", hours)
    with pytest.raises(lh.CensusError, match="only the site 'd'"):
        scheme.forecast(exposure={"d": 40})
    by_site = scheme.forecast(exposure=HOURS.mean().iloc[::-1], obs_exog=0)
    np.testing.assert_allclose(by_site.iloc[0, :5], scheme.forecast().iloc[0, :5] * HOURS.mean())


def test_the_default_threshold_and_the_plots_say_their_scale():
    res = lh.StateSpaceAR(EFFORT["count"], exposure=EFFORT["hours"]).fit(reps=0, rng=0)
    with pytest.warns(lh.LifeHistoryWarning, match="for one unit of any exposure"):
        res.extinction_risk(1)
    assert "adjusted for effort" in res.plot_forecast(2).axes[0].get_ylabel()
    assert res.plot_forecast(2, exposure=10).axes[0].get_ylabel() == "count"


def test_fit_many_and_the_name_of_a_covariate_give_the_mistake_away():
    options = {"maturity": 1, "log": True, "reps": 59, "rng": 0}
    hours = np.log(EFFORT["hours"])
    table = lh.fit_many(lh.StageStructuredAR, EFFORT[["count"]], exog=hours, **options)
    assert RESTS in table.loc["count", "notes"]
    weather, counts = weather_and_counts()
    model = lh.StageStructuredAR(counts, weather.rename("log(PartyHours)"), maturity=1)
    assert any("may be the effort" in note for note in model.fit(reps=59, rng=0).notes)
    with pytest.raises(lh.CensusError, match="the effort behind a count"):
        lh.MultiSiteAR(COUNTS.assign(**{"d.hours": HOURS["d"]}), observation="poisson")


def test_no_exposure_is_needed_without_a_count():
    assert model_of("scheme", "poisson", HOURS.fillna(0)).nobs == 20


@pytest.mark.parametrize(
    "obs_exog, problem",
    [
        ({"one": 1}, "'one' in obs_exog is constant"),
        ({"t": 2 * EFFORT.index.to_numpy()}, "'t' in obs_exog cannot be told from the trend"),
        ({"h": 1 - EFFORT["hours"]}, "cannot be told from the covariate 'hours'"),
        ({"a": INDIVIDUALS, "b": ~INDIVIDUALS}, "'b' in obs_exog cannot be told from 'a' in"),
        (INDIVIDUALS.drop(2000), "no value of 'individuals' for 'count' in 2000"),
        (METHOD["unit"], "'unit' holds 'individuals' in 1991.*get_dummies"),
        ({"variance": INDIVIDUALS}, "uses the name 'obs_variance'"),
        ("unit", "takes the covariates' values"),
    ],
)
def test_obs_exog_that_cannot_be_used(obs_exog, problem):
    with pytest.raises(ValueError, match=problem):
        lh.StateSpaceAR(EFFORT["count"], EFFORT["hours"], obs_exog=obs_exog)


def test_an_observer_who_never_changes_site_is_the_sites_level():
    with pytest.raises(lh.CensusError, match="constant at each site"):
        model_of("scheme", "poisson", new=NEW * 0 + [0, 1, 0, 1, 1])


def test_forecasts_refuse_what_they_cannot_use(scheme):
    with pytest.raises(lh.CensusError, match="no value above 0 for 'a' in 2022"):
        scheme.forecast(2, exposure={2021: 5, 2022: 0})
    with pytest.raises(lh.CensusError, match="obs_exog has 'old'"):
        scheme.forecast(2, obs_exog={"old": 1})
    plain = lh.StateSpaceAR(EFFORT["count"]).fit(reps=0)
    with pytest.raises(ValueError, match="This model has no exposure"):
        plain.forecast(exposure=2)
    with pytest.raises(ValueError, match="The fit had no exposure"):
        plain.append([100], exposure=2)


@pytest.mark.parametrize("name", ["exposure", "offset", "obs_exog"])
def test_the_other_models_give_the_remedy(name):
    classes = [lh.StageStructuredAR, lh.AgeStructuredAR, lh.StageStructuredARMA, lh.ThetaLogistic]
    for model in [*classes, lh.AgeStructuredVAR, lh.ComparativeAR]:
        with pytest.raises(TypeError, match="StateSpaceAR or MultiSiteAR as exposure="):
            model(EFFORT["count"], **{name: EFFORT["hours"]})
    with pytest.raises(TypeError, match="StateSpaceAR or MultiSiteAR as exposure="):
        lh.fit_many(lh.ThetaLogistic, EFFORT[["count"]], **{name: EFFORT["hours"]})


def test_later_values_of_a_covariate_that_is_named_like_years():
    covariates = pd.DataFrame({"season": INDIVIDUALS, "date": EFFORT["hours"]})
    res = lh.StateSpaceAR(METHOD["count"], obs_exog=covariates).fit(reps=0, rng=0)
    res = res.append([200], obs_exog={"season": 0, "date": 3})
    ratio = res.forecast(obs_exog={"season": 1}) / res.forecast(obs_exog={"date": 3})
    assert ratio.item() == pytest.approx(np.exp(res.params["obs_season"]))


def test_the_total_estimates_again_only_a_step_that_the_sites_share(scheme):
    assert not scheme._fit._total.regulated.design.mean.columns["detection"]
    all_at_once = COUNTS * 0 + (COUNTS.index.to_numpy()[:, None] > 2010)
    res = model_of("scheme", "lognormal", new=all_at_once).fit(reps=0, rng=0)
    assert len(res._fit._total.regulated.design.mean.columns["detection"]) == 1


@pytest.mark.parametrize("observation", ["lognormal", "poisson"])
def test_the_likelihood_of_a_recovery_belongs_to_its_estimates(observation):
    recovery = np.exp(-3 * 0.8 ** np.arange(30))
    counts = (EFFORT["count"] * recovery * np.where(INDIVIDUALS, 2, 1)).round()
    options = {"exposure": EFFORT["hours"], "obs_exog": INDIVIDUALS, "observation": observation}
    res = lh.StateSpaceAR(counts, **options).fit(reps=0)
    assert res.llf == pytest.approx(res.model.loglike(res.params), abs=1e-6)
    assert res.llf > lh.StateSpaceAR(counts, free_start=False, **options).fit(reps=0).llf + 2
    for change in (-0.01, 0.01):
        moved = res.params + change * (res.params.index == "obs_individuals")
        assert res.model.loglike(moved) < res.llf
    assert res.params["obs_individuals"] == pytest.approx(np.log(2), abs=0.3)


@pytest.mark.parametrize("site", sorted(RECORDS["site"].unique()))
def test_a_negative_binomial_maximum_is_no_lower_than_the_poisson_one_within_it(site):
    records = RECORDS[RECORDS["site"] == site].set_index("year")
    counts = (10 * records["count"] / records["hours"]).round()
    clumped = lh.StateSpaceAR(counts, observation="negative_binomial", free_start=False)
    poisson = lh.StateSpaceAR(counts, observation="poisson", obs_variance=0, free_start=False)
    assert clumped.fit(reps=0).llf >= poisson.fit(reps=0).llf - 1e-3

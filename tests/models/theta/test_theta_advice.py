"""Counts after the harvest, bridged gaps, an outside r1, and the sustainable yield."""

import dataclasses
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, stats
from statsmodels.tsa.statespace.kalman_filter import KalmanFilter

import lifehistory_ts as lh
from lifehistory_ts.generators.theta.kernel import Curve
from lifehistory_ts.inference.memory import ForecastMemory
from lifehistory_ts.models.theta import design as theta_design
from lifehistory_ts.models.theta import surplus
from lifehistory_ts.models.theta.batch import Constraints
from tests.reference.theta_logistic import growth

HUNT, GAPS, STEADY = (
    lh.read_census(Path(__file__).parent / "cases" / f"{name}.csv")
    for name in ("count_after_hunt", "harvest_with_gaps", "k_note")
)
HERD = lh.ThetaLogisticGenerator(theta=1, r1=0.4, K=1000, env_variance=0.005)
AFTER = {"counted": "after_harvest"}
EVERYTHING = {**AFTER, "gaps": "bridge", "obs_cv": 0.05, "r1": 0.45, "r1_se": 0.1}


def logistic(counts, harvest=None, r1=None, **options):
    fixed = {"theta": 1} if r1 is None else {"theta": 1, "r1": r1}
    return lh.ThetaLogistic(counts, harvest=harvest, fixed=fixed, **options)


@pytest.fixture(scope="module")
def hunt():
    return logistic(HUNT["after"], HUNT["shot"], **AFTER).fit(reps=199, rng=0)


@pytest.fixture(scope="module")
def patchy():
    table = HUNT.loc[:2018]
    counts = table["after"].drop([1990, 1995, 1996, 1997, 2010, 2017])
    return logistic(counts, table["shot"], **EVERYTHING).fit(reps=0, rng=0)


def test_a_count_after_the_hunt_gives_back_its_parameters(hunt):
    ends = hunt.conf_int()
    assert ends.loc["K", 0] < 5000 < ends.loc["K", 1]
    assert ends.loc["r1", 0] < 0.45 < ends.loc["r1", 1]
    assert "after each year's harvest" in str(hunt.summary())
    _, r1, K, variance = hunt.params_raw
    left, grown = HUNT["after"].to_numpy()[:-1], HUNT.sum(axis=1).to_numpy()[1:]
    law = stats.lognorm(variance**0.5, scale=left * np.exp(growth(left, 1, r1, K) - variance / 2))
    assert hunt.aic == pytest.approx(2 * 3 - 2 * law.logpdf(grown).sum())
    expected = left * np.exp(growth(left, *hunt.params.iloc[:3])) - HUNT["shot"].iloc[1:]
    assert_allclose(hunt.predict(), expected)


def test_the_two_timings_are_one_process_counted_at_two_times():
    cull = np.resize([80.0, 20.0, -10.0], 12)
    before = HERD.simulate(12, initial=500, harvest=cull, rng=0)
    assert_allclose(HERD.simulate(12, initial=500, harvest=cull, rng=0, **AFTER), before - cull)
    with pytest.raises(ValueError, match="counted"):
        HERD.simulate(3, counted="after")


@pytest.mark.parametrize("plan", [{"harvest": 900}, {"harvest_rate": 0.3}, {"harvest": -50}])
def test_a_plan_acts_before_the_next_count(hunt, plan):
    spared, culled = hunt.get_forecast(1, harvest=0), hunt.get_forecast(1, **plan)
    for name in ("paths", "predicted_mean"):
        whole = getattr(spared, name)
        left = whole * (1 - plan.get("harvest_rate", 0)) - plan.get("harvest", 0)
        assert_allclose(getattr(culled, name), left)
    assert "before each count of 2023" in " ".join(culled.notes)


def test_a_dynamic_prediction_takes_each_years_own_harvest(hunt):
    assert hunt.predict(2001, 2001, dynamic=True).iloc[0] == pytest.approx(
        hunt.predict()[2001], rel=0.005
    )


def test_after_the_hunt_the_error_is_of_the_count_alone():
    design = logistic(HUNT["after"], HUNT["shot"], obs_cv=0.1, **AFTER)._design
    quiet = design.raw.with_variance(0.0)
    batch = design.simulate(quiet, 4000, 0).batch
    assert_allclose((batch.offset + batch.pivot)[-10:].std(axis=1), 0.1, rtol=0.1)
    on_its_pivot = batch._replace(offset=batch.offset + batch.pivot - quiet.curve.pivot)
    filtered = design.filter.filtered(on_its_pivot, quiet)
    assert np.mean(filtered.innovations**2 / filtered.variances) == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("cv", [0.0, 0.1])
def test_a_bridged_gompertz_likelihood_is_statsmodels_with_missing_years(cv):
    counts = HERD.simulate(30, initial=60, obs_cv=0.1, rng=0)
    counts[[1, 5, 6, 7, 20, 28]] = np.nan
    rain = pd.Series(np.random.default_rng(0).normal(size=30), counts.index, name="rain")
    r1, K, effect, variance, error = 1.5, 900, 0.03, 0.02, np.log1p(cv**2)
    logs, slope = np.log(counts.to_numpy()) + error / 2, 1 - r1 / np.log(K)
    pushes = r1 - variance / 2 + effect * (rain.iloc[1:] - rain.iloc[1:].mean()).to_numpy()
    kalman = KalmanFilter(1, 1, design=[[1.0]], transition=[[slope]], selection=[[1.0]])
    kalman.bind(logs[1:].copy())
    kalman["state_cov"], kalman["obs_cov"] = [[variance]], [[error]]
    kalman["state_intercept"] = np.roll(pushes, -1)[None]
    kalman.initialize_known([pushes[0] + slope * logs[0]], [[slope**2 * error + variance]])
    model = lh.ThetaLogistic(counts, rain, obs_cv=cv, gaps="bridge")
    assert model.loglike([0, r1, K, effect, variance]) == pytest.approx(kalman.loglike(), abs=1e-3)


@pytest.mark.parametrize("counted", ["before_harvest", "after_harvest"])
def test_the_filter_carries_the_harvest_across_a_gap(counted):
    cull = np.random.default_rng(0).uniform(-20, 70, 30)
    calm = dataclasses.replace(HERD, env_variance=1e-8)
    counts = calm.simulate(30, initial=250, harvest=cull, counted=counted, rng=0)
    surveys = counts[[0, 1, 4, 9, 11, 12, 18, 22, 29]]
    model = logistic(surveys, dict(enumerate(cull)), counted=counted, gaps="bridge")
    assert_allclose(model.fit(reps=0).params[["r1", "K"]], [0.4, 1000], rtol=2e-3)
    design = model._design
    # A replicate loses the share of an interpolated size, which is nearly the same number.
    assert_allclose(design.simulate(design.raw, 1, 0).batch.change[:, 0], design.change, atol=0.01)


def test_surveys_every_second_year_fit_and_keep_the_later_cull():
    with pytest.raises(lh.CensusError, match='gaps="bridge"'):
        logistic(GAPS["count"], GAPS["cull"])
    with pytest.raises(lh.CensusError, match="no value for 1990"):
        logistic(GAPS["count"], GAPS["cull"].drop(1990), gaps="bridge")
    res = logistic(GAPS["count"], GAPS["cull"], gaps="bridge").fit(reps=0, rng=0)
    assert_allclose(res.params[["r1", "K"]], [0.28, 2270], rtol=0.02)
    spelt_out = res.get_forecast(3, harvest={2019: 140, 2020: 137, 2021: 90})
    for plan in (90, [90]):
        assert_array_equal(res.get_forecast(3, harvest=plan).paths, spelt_out.paths)
    longer = res.append({2021: 1800}, refit=True)
    assert longer.nobs == res.nobs + 1 and longer.model._design.removed[-1] == 137


def test_without_a_gap_bridging_changes_nothing():
    plain, bridged = (logistic(HUNT["after"], gaps=gaps).fit(reps=0) for gaps in ("skip", "bridge"))
    assert_array_equal(plain.params, bridged.params)


def test_the_wildebeest_fit(real_census):
    table = real_census("wildebeest_with_harvest")
    cv = table["se"] / table["estimate"]
    res = logistic(table["estimate"], table["harvest"], obs_cv=cv, gaps="bridge").fit(reps=0)
    assert_allclose(res.params[["r1", "K"]], [0.108, 2.7e6], rtol=0.05)


def test_an_outside_r1_is_one_more_observation():
    free = logistic(STEADY["count"], STEADY["cull"])
    known = logistic(STEADY["count"], STEADY["cull"], r1=0.7, r1_se=0.05).fit(reps=0)

    def loss(point):
        return -free.loglike([1, *point * [1, 1000, 0.01]]) + (point[0] - 0.7) ** 2 / 0.05**2 / 2

    best = optimize.minimize(loss, [0.7, 1, 0.5], method="Nelder-Mead")
    assert_allclose(known.params.iloc[1:], best.x * [1, 1000, 0.01], rtol=2e-3)
    assert known.llf == pytest.approx(-best.fun, abs=1e-4)


@pytest.mark.parametrize("held", [{}, {"log_K": 6.8}, {"env_variance": 0.01}])
def test_its_limits_are_the_fixed_and_the_free_fit(held):
    def deviance(**options):
        design = lh.ThetaLogistic(STEADY["count"], harvest=STEADY["cull"], **options)._design
        return design.fit(design.constraints._replace(**held)).deviance

    known = {"fixed": {"r1": 0.8}}
    assert deviance(**known, r1_se=1e-5) == pytest.approx(deviance(**known), abs=0.01)
    assert deviance(**known, r1_se=1e3) == pytest.approx(deviance(), abs=0.01)


def test_its_error_reaches_replicates_forecasts_and_the_yield():
    counts = HERD.simulate(25, harvest_rate=0.15, obs_cv=0.15, rng=0)
    sure, unsure = (
        logistic(counts, 0.15 * counts, r1=0.4, r1_se=se, obs_cv=0.15).fit(reps=99, rng=0)
        for se in (0, 0.06)
    )
    assert unsure.bse["r1"] == pytest.approx(0.06, rel=0.3)
    assert unsure._fit.yield_curves.r1.std() == pytest.approx(0.06, rel=0.2)
    rates = [surplus.maximum(res._fit.yield_curves, False)[2] for res in (sure, unsure)]
    assert 10 * rates[0].std() < rates[1].std()
    # The verdict rests on the counts alone.
    tests = [res.test_density_dependence() for res in (sure, unsure)]
    assert tests[0].pvalue == tests[1].pvalue


@pytest.mark.parametrize(("r1", "objects"), [(0.47, False), (0.15, True)])
def test_counts_that_contradict_r1_say_so(r1, objects):
    model = logistic(HUNT["after"], HUNT["shot"], r1=r1, r1_se=0.02, **AFTER)
    assert (model.fit(reps=39, bias_correct=False, rng=0)._fit.r1_pvalue <= 0.05) == objects
    res = model.fit(reps=0, rng=0)
    for notes in (res.notes, res.get_forecast().notes, res.sustainable_yield().attrs["notes"]):
        assert any("contradict the given r1" in note for note in notes) == objects


@given(
    st.floats(-0.9, 8).filter(lambda theta: abs(theta) > 0.01),
    st.floats(0.05, 2),
    st.floats(50, 1e6),
)
def test_the_maximum_is_scipys(theta, r1, K):
    best = optimize.minimize_scalar(
        lambda x: -np.exp(x) * np.expm1(growth(np.exp(x), theta, r1, K)), bounds=(0, np.log(K))
    )
    most, left, curve = -best.fun, np.exp(best.x), Curve.from_params(theta, r1, K, 0.01)
    expected = [most, left + most, most / (left + most)]
    assert_allclose(surplus.maximum(curve, False)[:, 0], expected, rtol=1e-3)
    assert surplus.maximum(curve, True)[1, 0] == pytest.approx(left, rel=1e-3)


def test_the_rate_holds_the_generator_at_the_size_and_gives_the_yield(hunt):
    table = hunt.sustainable_yield()
    assert list(table) == list(hunt.derived()) and list(table.index) == list(surplus.ROWS)
    most, size, rate = table["estimate"]
    calm = dataclasses.replace(hunt.generator(), env_variance=0)
    assert calm.simulate(1, burn=300, harvest_rate=rate, **AFTER).iloc[0] == pytest.approx(size)
    assert most == pytest.approx(size * rate / (1 - rate))
    assert (table["lower"] < table["estimate"]).all() and np.isfinite(table["upper"]).all()
    _, harvests, peak = hunt.plot_sustainable_yield().axes[0].lines
    assert_allclose(harvests.get_xydata(), HUNT.iloc[1:])
    assert_allclose(peak.get_xydata(), [[size, most]])


def test_the_yield_of_steady_growth_is_open():
    counts = 50 * np.exp(np.cumsum(0.1 + 0.05 * np.sin(np.arange(20) ** 2) + 0.003 * np.arange(20)))
    res = logistic(counts).fit(reps=39, rng=0)
    table = res.sustainable_yield()
    assert table["estimate"].isna().all() and np.isinf(table["upper"].iloc[:2]).all()
    assert "interval is open" in " ".join(table.attrs["notes"])
    res.plot_sustainable_yield()


def test_where_regulation_is_in_doubt_only_the_present_yield_is_sure():
    """Census error steepens the curve, so that every draw of it promises more than is taken."""
    counts = pd.Series(700 * np.exp(0.1 * np.sin(np.arange(30) ** 2)))
    fit = logistic(counts, 105).fit(reps=0, rng=0)._fit

    def ends(*gammas):
        return surplus.table(fit.design, (fit.raw,) * 2, fit.yield_curves, 0.05, 0, gammas)[0, 3:]

    assert ends()[0] > 150 and np.isfinite(ends()[1])
    assert ends(0.4, 2)[0] == pytest.approx(111, rel=0.05)  # that of a logistic with r1 = 0.4
    assert 60 < ends(0, 2)[0] < 105 and ends(0, 2)[1] == np.inf


@pytest.mark.parametrize(
    ("harvest", "r1", "warns"),
    [
        (STEADY["cull"], None, True),
        (150, None, True),
        (STEADY["cull"], 0.9, False),
        (STEADY["cull"] * (STEADY.index > 2003), None, False),
        (None, None, False),
    ],
)
def test_advice_from_a_steady_cull_opens_with_a_warning(harvest, r1, warns):
    res = logistic(STEADY["count"], harvest, r1).fit(reps=0, rng=0)
    tables = res.sustainable_yield(), res.extinction_risk(1, harvest=100)
    for notes in (res.get_forecast(harvest=100).notes, *(each.attrs["notes"] for each in tables)):
        assert ("too hopeful" in notes[0] and "r1_se" in notes[0]) == warns


def test_K_among_the_counts_is_no_extrapolation():
    res = logistic(STEADY["count"], STEADY["cull"]).fit(reps=0)
    assert (STEADY["count"] - STEADY["cull"]).max() < res.params["K"] < STEADY["count"].max()
    assert not any("outside the counts" in note for note in res.notes)


def test_an_r1_far_beyond_the_counts_is_explained_beside_it(hunt):
    gompertz = lh.ThetaLogistic(HERD.simulate(30, rng=0), fixed={"theta": -0.5}).fit(reps=0)
    text = str(gompertz.summary())
    assert gompertz.params["r1"] > 5 and any("r1_se" in note for note in gompertz.notes)
    assert text.index("Parameters") < text.index("not a growth rate") < text.index("Data and fit")
    assert "not a growth rate" not in str(hunt.summary())


def test_every_option_is_saved_and_goes_on_with_new_counts(patchy):
    opened = pickle.loads(pickle.dumps(patchy))
    assert str(opened.summary()) == str(patchy.summary())
    assert opened.sustainable_yield().equals(patchy.sustainable_yield())
    assert_array_equal(opened.get_forecast(2).paths, patchy.get_forecast(2).paths)
    new, shot = HUNT["after"].loc[[2020, 2022]], HUNT["shot"].loc[2019:]
    with pytest.raises(lh.CensusError, match="no value for 2022"):
        opened.append(new, harvest=shot.loc[:2021])
    whole = pd.concat([patchy._spec.observed().iloc[:, 0], new])
    direct = logistic(whole, HUNT["shot"], **EVERYTHING).fit(reps=0)
    assert_allclose(opened.append(new, harvest=shot, refit=True).params, direct.params)
    # With the same count, a larger harvest means a larger population before it.
    few, many = (opened.append({2019: 1440}, harvest=n).forecast().iloc[0] for n in (100, 900))
    assert few > many


def test_predictions_resume_the_filter_and_equal_a_fresh_one(patchy, monkeypatch):
    design, past, years = patchy.model._design, patchy._spec.past, []
    fits, memory = patchy._fit.raw, ForecastMemory()
    fits = type(fits)(fits.table[:, None])
    for year in (1992, 1999, 2000, 2012, 2019):
        resumed, fresh = (
            design.present(fits, past.before(year), kept) for kept in (memory, ForecastMemory())
        )
        assert_allclose(resumed, fresh)
    run = theta_design.run_filter
    counting = lambda batch, *rest: years.append(len(batch.change)) or run(batch, *rest)  # noqa: E731
    monkeypatch.setattr(theta_design, "run_filter", counting)
    patchy.get_prediction()
    assert 0 < sum(years) <= 4 * patchy.nobs  # the draws and the centre, of two variants


def test_a_test_in_single_precision_agrees_with_careful_fits():
    design = lh.ThetaLogistic(HERD.simulate(30, initial=100, obs_cv=0.1, rng=0), obs_cv=0.1)._design
    null = Constraints(gamma=0.3)
    batch = design.simulate(design.fit(null), 400, 0).batch
    within, free = design.estimator.fit_replicates(batch, null, Constraints())
    quick = design.estimator.ratios(batch, null, Constraints(), 3.0)
    assert np.mean((quick > 3) != (within.deviance - free.deviance > 3)) < 0.015


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"counted": "after"}, "counted"),
        ({"gaps": "fill"}, "gaps"),
        ({"gaps": "bridge", "hold_back": 2}, "hold_back"),
        ({"r1_se": 0.1}, "fixed={'r1'"),
        ({"r1": 0.4, "r1_se": -0.1}, "r1_se"),
        ({"harvest": HUNT["shot"].drop(2022), **AFTER}, "no value for 2022"),
        ({"harvest": HUNT["shot"].mask(HUNT.index == 2000, -2000), **AFTER}, "release .* 2000"),
        ({"harvest": HUNT["shot"].mask(HUNT.index == 2000, 2000)}, 'counted="after_harvest"'),
    ],
)
def test_a_bad_option_names_its_remedy(options, message):
    with pytest.raises(ValueError, match=message):
        logistic(HUNT["after"], **options)

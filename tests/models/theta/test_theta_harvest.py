"""Harvest and releases: in the fit, in the generator and in plans."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import lifehistory_ts as lh
from lifehistory_ts.census.harvest import checked_plan
from lifehistory_ts.inference.hypothesis import upper_tail_pvalue
from lifehistory_ts.models.theta.inference import regulation_ratios

HERD = lh.ThetaLogisticGenerator(theta=1, r1=0.4, K=1000, env_variance=0.005, dem_variance=0.3)
YEARS = pd.RangeIndex(1990, 2025, name="year")
CULL = pd.Series([-20] * 3 + [0] * 12 + [40, 110] * 10, YEARS, dtype=float)
COUNTS = HERD.simulate(35, initial=60, harvest=CULL.tolist(), rng=0).set_axis(YEARS)


def fit(reps=39, **options):
    return lh.ThetaLogistic(COUNTS, dem_variance=0.3, **options).fit(reps=reps, rng=0)


@pytest.fixture(scope="module")
def res():
    return fit(harvest=CULL.loc[:2023], fixed={"theta": 1})


def test_no_harvest_and_no_error_change_nothing():
    plain, zeros = fit(), fit(harvest=0 * CULL, obs_cv=0)
    assert str(zeros.summary()) == str(plain.summary())
    assert_array_equal(zeros.get_forecast(3, harvest=0).paths, plain.get_forecast(3).paths)
    assert_array_equal(zeros.extinction_risk(3, 600, harvest_rate=0), plain.extinction_risk(3, 600))
    assert_array_equal(HERD.simulate(9, harvest=0, rng=1), HERD.simulate(9, rng=1))


@pytest.mark.parametrize("counted", ["before_harvest", "after_harvest"])
def test_an_unknown_harvest_is_cured_by_a_blank_count_only_if_gaps_are_skipped(counted):
    options = {"harvest": CULL.mask(YEARS == 2000), "counted": counted}
    blanked = COUNTS.mask(YEARS == 2000)
    with pytest.raises(lh.CensusError, match=r"for 2000\..*set that year's count to NaN"):
        lh.ThetaLogistic(COUNTS, **options)
    lh.ThetaLogistic(blanked, **options)
    for counts in (COUNTS, blanked):
        with pytest.raises(lh.CensusError, match=r"for 2000\..*give your best estimate"):
            lh.ThetaLogistic(counts, gaps="bridge", **options)


def test_the_likelihood_grows_from_what_is_left(res):
    _, r1, K, env_variance = res.params_raw
    left = (COUNTS - CULL).to_numpy()[:-1]
    variance = env_variance + 0.3 / left
    mean = np.log(left) + r1 * (1 - (left - 1) / (K - 1)) - variance / 2
    density = stats.lognorm(np.sqrt(variance), scale=np.exp(mean)).logpdf(COUNTS.iloc[1:]).sum()
    assert res.aic == pytest.approx(2 * 3 - 2 * density)
    assert res.model.loglike(res.params_raw) == pytest.approx(res.llf)
    assert_allclose(res.plot_growth().axes[0].lines[1].get_xdata(), left)
    assert "in 19 years; mean 73.16" in str(res.summary())


def test_replicates_lose_the_observed_share_and_gain_the_released_number(res):
    design = res.model._design
    batch = design.simulate(design.raw, 5, 0).batch
    left = np.exp(batch.offset + batch.pivot)
    counted = (left * np.exp(batch.change))[:-1]
    assert_allclose((left[1:] - counted)[:2], 20)
    shares = (CULL / COUNTS).to_numpy()[3:-1, None]
    assert_allclose((1 - left[1:] / counted)[2:], np.tile(shares, 5), atol=1e-12)


def test_a_cull_that_holds_a_herd_steady_is_not_regulation():
    rng, found = np.random.default_rng(0), []
    for _ in range(60):
        counts = [450.0]
        for _ in range(29):
            counts.append(min(counts[-1], 150 + counts[-1] / 2) * rng.lognormal(0.2, 0.1))
        cull = np.maximum(np.array(counts) - 300, 0) / 2
        models = lh.ThetaLogistic(counts), lh.ThetaLogistic(counts, harvest=cull)
        ratios = (regulation_ratios(each._design, 19, len(found)) for each in models)
        found.append([upper_tail_pvalue(*each) <= 0.05 for each in ratios])
    ignored, allowed_for = np.mean(found, axis=0)
    assert ignored > 0.15 and allowed_for < 0.1


def test_a_herd_held_down_by_its_cull_may_still_level_off_without_it():
    rng, covered = np.random.default_rng(0), []
    for _ in range(8):
        counts = [500.0]
        for _ in range(24):
            left = min(counts[-1], 150 + counts[-1] / 2)
            counts.append(left * rng.lognormal(0.3 * (1 - left / 1000), 0.1))
        model = lh.ThetaLogistic(counts, harvest=np.maximum(np.array(counts) - 300, 0) / 2)
        res = model.fit(reps=39, bias_correct=False, rng=0)
        covered.append(res.get_forecast(12, harvest=0).quantile(0.025).iloc[-1] < 950)
    assert sum(covered) >= 7


def test_the_generator_settles_where_growth_makes_up_for_the_harvest():
    quiet = lh.ThetaLogisticGenerator(theta=1, r1=0.4, K=1000, env_variance=0)
    left = 1 + 999 * (1 + np.log(0.85) / 0.4)
    assert quiet.simulate(1, burn=200, harvest_rate=0.15).iloc[0] == pytest.approx(left / 0.85)
    pulse = quiet.simulate(3, initial=1000, harvest={0: 0, 1: 500, 2: 0})
    assert_allclose(pulse, [1000, 1000, 500 * np.exp(0.4 * 500 / 999)])
    with pytest.warns(lh.SimulationWarning, match="1 died out"):
        assert quiet.simulate(30, initial=1000, harvest=200).iloc[-1] == 0


def test_a_plan_is_the_generators_when_parameters_are_sure():
    counts = HERD.simulate(500, rng=0)
    sure = lh.ThetaLogistic(counts, dem_variance=0.3, fixed={"theta": 1, "r1": 0.4}).fit(
        reps=39, rng=0
    )
    runs = sure.generator().simulate(10, reps=10_000, initial=700, harvest=90, rng=1)
    assert_allclose(
        sure.get_forecast(10, initial=700, harvest=90).predicted_mean, runs.mean(axis=1), rtol=0.01
    )
    risk = sure.extinction_risk(10, 600, initial=700, harvest=90)["probability"]
    assert risk.iloc[-1] > 0.15
    assert_allclose(risk, (runs.cummin() < 600).mean(axis=1), atol=0.02)


def test_plans_share_their_random_numbers(res):
    none, one, released = (res.get_forecast(5, harvest=h).paths for h in (0, 1, -1))
    assert (one < none).all(axis=None) and (none < released).all(axis=None)
    assert_allclose(one, none, rtol=0.02)
    late = res.get_forecast(5, harvest=[0, 0, 0, 50, 50]).paths
    assert_array_equal(late.loc[:2027], none.loc[:2027])
    risks = [res.extinction_risk(8, 550, harvest=h)["probability"] for h in (80, 80.1)]
    assert 0 < (risks[1] - risks[0]).iloc[-1] < 0.005


def test_a_harvest_beyond_the_population_is_a_loss(res):
    plan = [0, 5000, -100]
    assert res.extinction_risk(3, harvest=plan)["probability"].tolist() == [0, 1, 1]
    forecast = res.get_forecast(3, harvest=plan)
    assert not forecast.paths.loc[2026:].any(axis=None) and forecast.predicted_mean.iloc[-1] == 0


def test_without_a_plan_the_mean_share_is_taken_and_said(res):
    share = (CULL.clip(lower=0) / COUNTS).loc[:2023].mean()
    assumed = res.get_forecast(3)
    assert_allclose(assumed.paths, res.get_forecast(3, harvest_rate=share).paths)
    for notes in (assumed.notes, res.extinction_risk(3).attrs["notes"]):
        assert f"assumes a harvest of {share:.1%} after each count of 2024-2026" in notes[0]


def test_a_recorded_last_harvest_stands_unless_the_plan_names_its_year(res):
    whole = pickle.loads(pickle.dumps(fit(harvest=CULL, fixed={"theta": 1})))
    forecast = whole.get_forecast(3, harvest=30)
    assert_array_equal(forecast.paths, res.get_forecast(3, harvest=[110, 30, 30]).paths)
    assert_array_equal(forecast.paths, whole.get_forecast(3, harvest=[30, 30, 30]).paths)
    assert "2024 is the recorded one, 110" in forecast.notes[0]
    overruled = whole.get_forecast(2, harvest={2024: 0, 2025: 30})
    assert_array_equal(overruled.paths, res.get_forecast(2, harvest=[0, 30]).paths)
    with pytest.raises(ValueError, match="leave nothing of initial=100"):
        whole.get_forecast(2, initial=100)


@given(st.floats(1, 1e6), st.floats(-1e6, 1e6))
def test_a_plan_leaves_the_difference_or_nothing(size, number):
    left = np.exp(checked_plan(number, None, np.arange(1)).left(0, np.log([size])))[0]
    if abs(size - number - 1) > 1e-6:
        assert left == pytest.approx(size - number if size - number > 1 else 0, rel=1e-6)


@pytest.mark.parametrize(
    ("harvest", "message"),
    [
        (CULL.mask(YEARS == 2001, COUNTS), "leaves no animal in 2001"),
        (CULL.mask(YEARS == 2024, 5000), "leaves no animal in 2024"),
        (CULL.drop(2003), "no value for 2003"),
        (CULL.mask(YEARS == 1990), "no value for 1990"),
        (CULL.astype(object).mask(YEARS == 1995, "few"), "'few' in 1995"),
        (CULL.to_numpy()[1:], "34 values for 35 rows.*indexed by year"),
        (CULL.reset_index(drop=True), "indexed by year"),
        (np.nan, "harvest must be a finite number"),
    ],
)
def test_a_bad_record_names_its_year(harvest, message):
    with pytest.raises(ValueError, match=message):
        lh.ThetaLogistic(COUNTS, harvest=harvest)


def test_a_harvest_is_needed_only_where_a_year_grows_from_it():
    gappy = lh.ThetaLogistic(COUNTS.drop(2003), harvest=CULL.drop([2002, 2003]))
    assert (
        gappy.fit(reps=0).llf == lh.ThetaLogistic(COUNTS.drop(2003), harvest=CULL).fit(reps=0).llf
    )


@pytest.mark.parametrize(
    ("plan", "message"),
    [
        ({"harvest": 5, "harvest_rate": 0.1}, "not both"),
        ({"harvest_rate": 15}, "harvest_rate must be .* at most 1"),
        ({"harvest_rate": [0.1, -0.1, 0.1]}, "outside 0 to 1 in 2025"),
        ({"harvest": [5, 5]}, "2 values for the 3 years 2024-2026"),
        ({"harvest": {2025: 5, 2026: 5, 2027: 5}}, "no value for 2024"),
        ({"initial": 0.5}, "initial"),
    ],
)
def test_a_bad_plan_names_its_year_or_argument(res, plan, message):
    for ask in (res.get_forecast, res.extinction_risk):
        with pytest.raises(ValueError, match=message):
            ask(3, **plan)


@pytest.mark.parametrize("counted", ["before_harvest", "after_harvest"])
def test_a_harvest_of_zero_predicts_beyond_the_census_as_none_does(counted):
    counts = lh.datasets.load_simulated_colony()
    last = counts.index[-1]
    frames = [
        lh.ThetaLogistic(counts, fixed={"theta": 1}, **options)
        .fit(reps=0, rng=0)
        .get_prediction(last, last + 2, dynamic=True)
        .summary_frame()
        for options in ({}, {"harvest": 0, "counted": counted})
    ]
    np.testing.assert_allclose(frames[1], frames[0], rtol=1e-6)


def test_runs_that_explode_before_a_harvest_do_not_overflow():
    counts = [150000, 171839, 158695, 168274, 232938, 279795, 310885, 342558, 275625]
    options = {"harvest": 1, "counted": "after_harvest", "obs_cv": 0.15}
    res = lh.ThetaLogistic(counts, time=range(2000, 2009), **options).fit(reps=39, rng=101)
    assert res.derived().loc["gamma", "lower"] == 0  # and no warning, which would be an error here

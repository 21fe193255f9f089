"""Jobs past the limits are refused before any work, and long series are taken in parts."""

import pickle
import re
import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import lfilter

import lifehistory_ts as lh
from lifehistory_ts.census import arguments
from lifehistory_ts.models.ar import filtering
from lifehistory_ts.models.var import replicates


def counts(years, classes=1):
    noise = np.random.default_rng(0).normal(0, 0.1, (years, classes))
    return 500 * np.exp(lfilter([1], [1, -0.6], noise, axis=0)).squeeze()


def peak_bytes(job):
    tracemalloc.start()
    try:
        job()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    ("model", "years", "options", "remedy"),
    [
        (lh.StageStructuredAR, 500_000, {"maturity": 100}, "fewer years, lags"),
        (lh.AgeStructuredAR, 500_000, {"lifespan": 100}, "fewer years, lags"),
        (lh.ThetaLogistic, 1_000_000, {}, "fewer years"),
        (lh.StateSpaceAR, 100_000, {}, "fewer years.*StageStructuredAR with obs_cv"),
    ],
)
def test_a_series_too_long_for_any_fit_is_refused_by_the_model(model, years, options, remedy):
    with pytest.raises(ValueError, match=f"past the limit of 4 GB. Use {remedy}"):
        model(counts(years), **options)


@pytest.mark.parametrize(
    ("model", "shape", "options", "reps", "limit"),
    [
        (lh.StageStructuredAR, (50_000,), {"maturity": 1, "obs_cv": 0.05}, 2000, "4 GB"),
        (lh.StageStructuredAR, (150,), {"maturity": 60}, 600_000, "4 GB"),
        (lh.AgeStructuredVAR, (60, 25), {}, 60_000, "4 GB"),
        (lh.ThetaLogistic, (100,), {}, 1_000_000, "4 GB"),
        (lh.StateSpaceAR, (100,), {"free_start": False}, 1_000_000, "4 GB"),
        (lh.StateSpaceAR, (10_000,), {"maturity": 12, "free_start": False}, 200, "12 hours"),
    ],
)
def test_too_many_replicates_are_refused_with_the_most_that_pass(
    model, shape, options, reps, limit, monkeypatch
):
    def start(self, settings):
        raise InterruptedError

    monkeypatch.setattr(model, "_estimate", start)
    built = model(counts(*shape), time=np.arange(shape[0]), **options)
    with pytest.raises(ValueError, match=f"past the limit of {limit}") as refusal:
        built.fit(reps=reps)
    most = int(re.search(r"Use reps=(\d+) or fewer", str(refusal.value))[1])
    with pytest.raises(InterruptedError):
        built.fit(reps=most)
    with pytest.raises(ValueError, match="past the limit"):
        built.fit(reps=most + 1)


def test_the_remedy_is_never_too_few_replicates_for_an_interval(monkeypatch):
    monkeypatch.setattr(arguments, "MAX_SIMULATED_VALUES", 38 * 50)
    with pytest.raises(ValueError, match="Use reps=0, or fewer years"):
        lh.StageStructuredAR(counts(50), maturity=1).fit(reps=39)


@pytest.mark.parametrize("model", [lh.ThetaLogistic, lh.StateSpaceAR])
def test_a_saved_result_opens_whatever_its_size(model, monkeypatch):
    res = model(counts(30)).fit(reps=0)
    saved = pickle.dumps(res)
    monkeypatch.setattr(arguments, "MAX_GB", 0)
    loaded = pickle.loads(saved)
    assert str(loaded.summary()) == str(res.summary())
    with pytest.raises(ValueError, match="past the limit"):
        loaded.model.fit(reps=0)


def test_a_generator_counts_what_it_holds_besides_its_result():
    climate = lh.MarkovEnvironment(good_after_good=0.8, good_after_bad=0.8)
    for generator in (
        lh.ARGenerator(np.full(500, 0.001)),
        lh.CohortLeslieGenerator(climate, classes=100),
    ):
        with pytest.raises(ValueError, match=r"past the limit of 4 GB. Use reps=\d+ or fewer"):
            generator.simulate(1, reps=1_000_000, burn=0)


def test_a_forecast_with_census_error_does_not_hold_every_year_of_every_path(monkeypatch):
    res = lh.StageStructuredAR(counts(600), maturity=3, obs_cv=0.05).fit(reps=0, rng=0)
    monkeypatch.setattr(filtering, "_SPAN", 1000)
    whole = res.get_forecast(3).paths
    monkeypatch.setattr(filtering, "_SPAN", 20)
    assert_array_equal(res.get_forecast(3).paths, whole)
    assert peak_bytes(lambda: res.get_forecast(3)) < 8 * 600 * whole.shape[1] / 2


def test_theta_draws_do_not_hold_the_series_for_every_cell_of_their_grid():
    res = lh.ThetaLogistic(counts(1000)).fit(reps=39, bias_correct=False, rng=0)
    res.test_density_dependence()
    assert peak_bytes(lambda: res.get_forecast(1)) < 8 * 1000 * 2400


def test_the_shorter_batches_of_a_long_series_give_the_same_replicates(monkeypatch):
    model = lh.AgeStructuredVAR(counts(40, 3), time=np.arange(40))
    whole = model.fit(reps=39, rng=0).bootstrap_params
    monkeypatch.setattr(replicates, "_MOST_VALUES", 1000)
    assert replicates.batch_size(40, 3, 4) < 39
    assert_allclose(model.fit(reps=39, rng=0).bootstrap_params, whole, rtol=1e-9)

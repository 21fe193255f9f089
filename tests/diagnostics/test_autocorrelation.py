import numpy as np
import pandas as pd
import pytest
from scipy import integrate, signal
from statsmodels.stats.diagnostic import acorr_ljungbox
from statsmodels.tsa.stattools import acf

import lifehistory_ts as lh
from lifehistory_ts.diagnostics.residuals import ljung_box

LYNX = np.log(lh.datasets.load_lynx())


def test_correlogram_equals_statsmodels_with_the_papers_band():
    table = lh.correlogram(LYNX, 20)
    np.testing.assert_allclose(table["acf"], acf(LYNX, nlags=20))
    np.testing.assert_allclose(table["upper"], 2 / np.sqrt(114 - np.arange(21)))


def test_gaps_neither_join_years_nor_shrink_the_correlogram():
    run = lh.ARGenerator([-0.8]).simulate(20_000, rng=0).sample(frac=0.6, random_state=0)
    np.testing.assert_allclose(lh.correlogram(run, 2)["acf"], [1, -0.8, 0.64], atol=0.03)
    assert np.isnan(lh.correlogram(LYNX[::2], 2).loc[1, "acf"])
    with pytest.raises(lh.CensusError, match="1 years apart"):
        lh.spectrum(LYNX[::2])


def test_spectrum_uses_the_parzen_window_and_finds_the_lynx_cycle():
    density = lh.spectrum(LYNX)
    weights = signal.windows.parzen(68)[34:]  # scipy samples at half-steps of a width of 34
    width = round(1.6 * np.sqrt(114))
    smooth = np.interp(2 * np.arange(1, width), np.arange(34) + 0.5, weights)
    assert density[0] == pytest.approx(2 + 4 * smooth @ acf(LYNX, nlags=width - 1)[1:], rel=0.01)
    assert integrate.trapezoid(density, density.index) == pytest.approx(1)
    assert 9 < 1 / density.idxmax() < 11


def test_a_constant_series_is_refused():
    with pytest.raises(lh.CensusError, match="not all the same"):
        lh.correlogram(pd.Series([3.0] * 9))


def test_ljung_box_equals_statsmodels_without_gaps():
    values = np.random.default_rng(0).normal(size=40)
    ours = ljung_box(values, np.arange(40), lags=8, fitted_lags=2)
    theirs = acorr_ljungbox(values, lags=[8], model_df=2).iloc[0]
    assert (ours.statistic, ours.pvalue) == pytest.approx(tuple(theirs))


def test_ljung_box_keeps_its_size_with_gaps():
    rng = np.random.default_rng(0)
    years = np.sort(rng.choice(90, 60, replace=False))
    pvalues = [
        ljung_box(rng.normal(size=60), years, lags=6, fitted_lags=0).pvalue for _ in range(1000)
    ]
    assert 0.03 < np.mean(np.array(pvalues) < 0.05) < 0.075


def test_the_default_lags_leave_room_beyond_the_fitted_ones():
    runs = lh.ARGenerator([0.9], mean=100).simulate(70, reps=100, rng=0)
    fits = (lh.AgeStructuredAR(runs[run], lifespan=12).fit(reps=0) for run in runs)
    assert sum(res.test_whiteness().pvalue < 0.05 for res in fits) <= 11  # binomial 99.5% point

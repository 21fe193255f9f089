import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate
from statsmodels.tsa.arima_process import ArmaProcess
from statsmodels.tsa.stattools import levinson_durbin_pacf

import lifehistory_ts as lh
from lifehistory_ts.generators import ar_kernel

stationary_coefs = st.lists(
    st.floats(-0.8, 0.8).map(lambda x: round(x, 2)), min_size=1, max_size=4
).map(lambda pacf: levinson_durbin_pacf(np.array([1.0, *pacf]))[0])


def figure_1(D):
    return lh.ARGenerator.from_life_history(maturity=4, adult_survival=0.95, D=D)


@given(stationary_coefs)
def test_theory_equals_statsmodels(coefs):
    ours, theirs = lh.ARGenerator(coefs, sigma2=2), ArmaProcess(np.r_[1, -coefs])
    np.testing.assert_allclose(ours.acf(12), theirs.acf(13), atol=1e-9)
    assert ours.variance == pytest.approx(2 * theirs.acovf(1)[0])


@given(stationary_coefs)
def test_spectrum_has_unit_area_and_peaks_where_stated(coefs):
    process = lh.ARGenerator(coefs)
    density = process.spectrum(np.linspace(0, 0.5, 20_001))
    assert integrate.trapezoid(density, density.index) == pytest.approx(1, abs=1e-3)
    assert process.spectrum(process.peak_frequency).iloc[0] >= density.max() * (1 - 1e-6)


@given(st.lists(st.floats(-1.5, 1.5), min_size=1, max_size=5).map(np.array))
def test_stationarity_agrees_with_the_roots_and_clipping_reaches_it(coefs):
    modulus = np.abs(np.roots(np.r_[1, -coefs])).max()
    if abs(modulus - 1) > 1e-6:
        assert ar_kernel.is_stationary(coefs) == (modulus < 1)
    assert np.abs(np.roots(np.r_[1, -ar_kernel.clip_roots(coefs)])).max() < 1 + 1e-4


def test_peaks_of_the_papers_figure_1():
    assert figure_1(3.5).peak_frequency == 0
    assert figure_1(3.6).peak_frequency > 0
    assert figure_1(4).peak_frequency == pytest.approx(0.032, abs=5e-4)
    assert figure_1(8).peak_frequency == pytest.approx(0.070, abs=5e-4)


def test_at_maturity_1_b1_is_one_minus_mortality_times_D():
    process = lh.ARGenerator.from_life_history(maturity=1, adult_survival=0.6, D=2)
    assert process.coefs == pytest.approx([0.2])


def test_runs_are_stationary_from_the_first_year_and_have_the_expected_variance():
    process = figure_1(2)
    runs = process.simulate(30, reps=20_000, rng=0)
    assert runs.iloc[0].var() == pytest.approx(process.variance, rel=0.04)
    assert runs.iloc[0].corr(runs.iloc[5]) == pytest.approx(process.acf(5)[5], abs=0.02)
    assert runs.var(ddof=0).mean() == pytest.approx(process.expected_variance(30), rel=0.03)
    assert lh.ARGenerator([0.0]).expected_variance([1, 4]).tolist() == pytest.approx([0, 0.75])


def test_initial_values_drift_and_logs():
    quiet = lh.ARGenerator([0.5, 0.25], mean=10, sigma2=0)
    assert quiet.simulate(2, initial=[14, 12]).tolist() == [12, 11.5]
    growing = lh.ARGenerator([1], sigma2=0, drift=np.log(2), log=True)
    assert growing.simulate(3, initial=5).tolist() == pytest.approx([10, 20, 40])


def test_census_error_has_mean_one_and_leaves_the_run_alone():
    process = lh.ARGenerator([0.5], mean=100)
    cv = pd.Series([0.0, 0.5])
    noisy, true = (process.simulate(2, reps=50_000, obs_cv=c, rng=0) for c in (cv, None))
    assert (noisy / true).mean(axis=1).tolist() == pytest.approx([1, 1], abs=0.01)
    assert (noisy / true).std(axis=1).tolist() == pytest.approx([0, 0.5], abs=0.01)
    with pytest.raises(ValueError, match="negative values"):
        lh.ARGenerator([0.5]).simulate(50, obs_cv=0.1, rng=0)


def test_overflow_is_reported_and_theory_is_refused_without_stationarity():
    explosive = lh.ARGenerator([10.0])
    with pytest.warns(lh.SimulationWarning, match="3 overflowed"):
        runs = explosive.simulate(400, reps=3, rng=0)
    assert runs.attrs["overflowed"] == 3
    assert runs.iloc[-1].isna().all()
    with pytest.raises(ValueError, match="not stationary"):
        lh.ARGenerator([0.9, 0.1]).acf(3)

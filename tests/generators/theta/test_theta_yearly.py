"""The time to extinction of the yearly process."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import lifehistory_ts as lh
from tests.reference.theta_logistic import growth

MOOSE = lh.ThetaLogisticGenerator(theta=30, r1=0.049, K=2168, env_variance=0.021)


@pytest.mark.parametrize(
    ("theta", "r1", "K", "env", "dem", "initial", "barrier"),
    [
        (30, 0.049, 2168, 0.021, 0, 2168, 1),  # over a cliff
        (1, 2.8, 100, 0.05, 0, 100, 1),  # chaos
        (1, 0.05, 20, 0, 1, 3, 1),
        (0, 0.3, 30, 0.1, 0.5, 1e6, 1),
        (-1, 40, 100, 0.05, 0, 100, 50),
    ],
)
def test_it_is_the_mean_of_simulated_times(theta, r1, K, env, dem, initial, barrier):
    rng, sizes, times = np.random.default_rng(0), np.full(4000, float(initial)), []
    for year in range(1, 100_000):
        variance = env + dem / sizes
        mean = growth(sizes, theta, r1, K) - variance / 2
        sizes = sizes * np.exp(rng.normal(mean, np.sqrt(variance)))
        times += [year] * np.count_nonzero(sizes < barrier)
        if not len(sizes := sizes[sizes >= barrier]):
            break
    process = lh.ThetaLogisticGenerator(theta=theta, r1=r1, K=K, env_variance=env, dem_variance=dem)
    found = process.time_to_extinction(initial, barrier, method="yearly")
    assert found == pytest.approx(np.mean(times), abs=3.5 * stats.sem(times))


@settings(max_examples=10)
@given(st.floats(1, 6), st.floats(0.2, 1))
def test_independent_years_give_a_geometric_time(log_K, sd):
    """A Gompertz curve with gamma = 1 forgets last year. The times reach 1e190."""
    process = lh.ThetaLogisticGenerator(theta=0, r1=log_K, K=np.exp(log_K), env_variance=sd**2)
    expected = -stats.norm.logcdf(0, log_K - sd**2 / 2, sd)
    assert process.time_to_extinction(log=True, method="yearly") == pytest.approx(expected, 1e-6)


def test_the_diffusion_warns_when_it_is_far_off_or_unchecked():
    with pytest.warns(lh.LifeHistoryWarning, match="lasts 135. Use method='yearly'"):
        assert MOOSE.time_to_extinction() > 1e10
    quiet = lh.ThetaLogisticGenerator(theta=1, r1=0.001, K=100, env_variance=1e-5)
    with pytest.warns(lh.LifeHistoryWarning, match="too small to check"):
        quiet.time_to_extinction(log=True)


@pytest.mark.parametrize("barrier", [70, 50, 30, 10, 1])
def test_the_warning_comes_at_a_factor_of_2(barrier, recwarn):
    process = lh.ThetaLogisticGenerator(theta=0, r1=2, K=100, env_variance=0.1)
    exact = process.time_to_extinction(barrier=barrier, method="yearly")
    ratio = process.time_to_extinction(barrier=barrier) / exact
    assert len(recwarn) == (not 0.5 <= ratio <= 2)

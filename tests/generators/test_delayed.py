import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import lifehistory_ts as lh


@given(st.floats(1.2, 3), st.floats(0.1, 0.7))
def test_host_and_parasitoid_settle_at_their_equilibrium(growth_rate, k):
    process = lh.HostParasitoidGenerator(growth_rate=growth_rate, k=k, noise_variance=0)
    last = process.simulate_details(1, burn=1000).iloc[0]
    np.testing.assert_allclose(last, process.equilibrium, rtol=1e-6)


def test_host_and_parasitoid_follow_the_papers_equations():
    process = lh.HostParasitoidGenerator(k=0.6, noise_variance=0.01)
    run = process.simulate_details(3000, rng=0)
    assert run["host"].equals(process.simulate(3000, rng=0))
    hosts, parasitoids = run.to_numpy().T
    escape = (1 + 0.5 * parasitoids[:-1] / 0.6) ** -0.6
    np.testing.assert_allclose(parasitoids[1:], hosts[:-1] * (1 - escape))
    noise = np.log(hosts[1:] / (2 * hosts[:-1] * escape))
    assert (noise.mean(), noise.std()) == pytest.approx((0, 0.1), abs=0.006)


def test_delayed_ricker_follows_the_papers_equation():
    process = lh.DelayedRickerGenerator(r=0.8, crowding=0.003)
    counts = process.simulate(3000, rng=0).to_numpy()
    crowding = (1 - np.log(counts[2:] / counts[1:-1]) / 0.8) / counts[:-2]
    assert (crowding.mean(), crowding.std()) == pytest.approx((0.003, 0.00005), abs=3e-6)
    assert counts.mean() == pytest.approx(process.equilibrium, rel=0.01)
    exact = lh.DelayedRickerGenerator(r=1, crowding_sd=0).simulate(1, initial=[500, 700])
    assert exact[0] == pytest.approx(700 * np.exp(0.5))


def test_a_crash_to_zero_is_reported():
    with pytest.warns(lh.SimulationWarning, match="died out"):
        runs = lh.DelayedRickerGenerator(r=6).simulate(200, reps=5, rng=0)
    assert runs.attrs["extinct"] == (runs.iloc[-1] == 0).sum() > 0


@pytest.mark.parametrize(
    ("process", "options", "message"),
    [
        (lh.HostParasitoidGenerator, {"growth_rate": 1}, "no positive equilibrium"),
        (lh.HostParasitoidGenerator, {"k": 0}, "above 0"),
        (lh.DelayedRickerGenerator, {"crowding": 0}, "no positive equilibrium"),
        (lh.DelayedRickerGenerator, {"crowding_sd": -1}, "at least 0"),
    ],
)
def test_bad_parameters(process, options, message):
    with pytest.raises(ValueError, match=message):
        process(**options)

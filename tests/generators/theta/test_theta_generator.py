import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

import lifehistory_ts as lh

FIGURE_1 = {"r1": 0.1, "K": 100, "env_variance": 0.01}
PARAMS = ["theta", "r1", "K", "env_variance", "dem_variance"]
SHARES = np.array([0.001, 0.1, 0.5, 0.9, 0.999])


def process(theta=1.0, **changes):
    return lh.ThetaLogisticGenerator(theta=theta, **{**FIGURE_1, **changes})


def paper_alpha(theta, r1, K, env_variance):
    return 2 * r1 / (env_variance * (1 - K**-theta)) - 1


def test_sd_of_every_row_of_appendix_3():
    table = lh.datasets.load_saether2008()
    assert len(table) == 28
    for locality, row in table.iterrows():
        std = lh.ThetaLogisticGenerator(**row[PARAMS]).quasi_stationary_distribution().std()
        rounded = locality in ("Böhmen", "Tatra", "Lepelaarpl")
        assert std == pytest.approx(row["sd_N"], rel=0.04 if rounded else 0.005), locality


@pytest.mark.parametrize("theta", [1, -1, 0, 0.3, 8, -0.4])
def test_stationary_distribution_is_scipys(theta):
    r1, K, variance = (3.0 if theta < 0 else 0.1), 100, 0.01
    if theta == 0:
        spread = variance * np.log(K) / (2 * r1)
        known = stats.lognorm(np.sqrt(spread), scale=K * np.exp(-spread))
    else:
        alpha = paper_alpha(theta, r1, K, variance)
        if theta == 1:
            known = stats.gamma(alpha, scale=K / (alpha + 1))
        elif theta == -1:
            known = stats.invgamma(-alpha, scale=-K * (alpha + 1))
        else:
            scale = K * (theta / (alpha + 1)) ** (1 / theta)
            known = stats.gengamma(alpha / theta, theta, scale=scale)
    ours, sizes = process(theta, r1=r1).stationary_distribution(), known.ppf(SHARES)
    assert_allclose(ours.ppf(SHARES), sizes, rtol=1e-8)
    assert_allclose(ours.pdf(sizes), known.pdf(sizes), rtol=1e-8)
    assert_allclose(ours.cdf(sizes), SHARES, rtol=1e-8)
    assert_allclose(ours.sf(sizes), 1 - SHARES, rtol=1e-8)
    found = [ours.mean(), ours.std(), ours.moment(3)]
    assert_allclose(found, [known.mean(), known.std(), known.moment(3)], rtol=1e-8)


@pytest.mark.parametrize("theta", [1e-12, -1e-7, 1e-6, -1e-5, 1e-4])
def test_stationary_distribution_is_continuous_at_gompertz(theta):
    near, at = process(theta).stationary_distribution(), process(0).stationary_distribution()
    for read in (lambda d: d.ppf(SHARES), lambda d: d.pdf([60, 130]), lambda d: d.std()):
        assert_allclose(read(near), read(at), rtol=10 * abs(theta) + 1e-6)


def test_huge_theta_gives_the_papers_power_law():
    ours = process(1000).stationary_distribution()
    assert_allclose(ours.cdf([10, 90]), np.array([0.1, 0.9]) ** 19, rtol=0.1)
    assert ours.ppf(ours.cdf(10)) == pytest.approx(10)
    assert ours.pdf(120) == 0


def test_heavy_tail_has_an_infinite_std():
    heavy = process(-1, r1=0.4)  # an inverse gamma of shape 1.8
    assert heavy.stationary_distribution().std() == np.inf
    assert heavy.quasi_stationary_distribution().std() == np.inf
    assert heavy.stationary_distribution().mean() == pytest.approx(100)


@pytest.mark.parametrize(("theta", "r1"), [(-1, 30), (-1, 0.6), (0, 0.5), (1, 0.2), (30, 0.1)])
def test_quasi_stationary_is_stationary_when_extinction_is_remote(theta, r1):
    generator = process(theta, r1=r1)
    quasi, known = generator.quasi_stationary_distribution(), generator.stationary_distribution()
    sizes = known.ppf(SHARES)
    assert_allclose([quasi.mean(), quasi.std()], [known.mean(), known.std()], rtol=1e-4)
    assert_allclose(quasi.pdf(sizes), known.pdf(sizes), rtol=1e-3)
    assert_allclose(quasi.ppf(SHARES), sizes, rtol=1e-3)
    assert quasi().moment(2) == pytest.approx(known.moment(2), rel=1e-3)


@pytest.mark.parametrize(("initial", "barrier"), [(None, 1), (4, 2), (60, 1)])
def test_time_to_extinction_by_quadrature(initial, barrier):
    """For the logistic model, appendix 1's scale density has a closed form."""
    r0, K, env, dem = 0.1 / (1 - 1 / 20), 20, 0.03, 0.5

    def scale(size):
        power = 2 * r0 / env * (1 + dem / (env * K))
        return np.exp(2 * r0 * size / (env * K)) * (env * size + dem) ** -power

    def green(size):
        reach = integrate.quad(scale, barrier, min(size, initial or K))[0]
        return 2 * reach / (scale(size) * (env * size**2 + dem * size))

    generator = process(K=K, env_variance=env, dem_variance=dem)
    expected = integrate.quad(green, barrier, 400, points=[initial or K])[0]
    assert generator.time_to_extinction(initial, barrier) == pytest.approx(expected, rel=1e-4)
    found = generator.green_function([0.5, 3, 30], initial, barrier)
    assert_allclose(found, [0, 3 * green(3), 30 * green(30)], rtol=1e-4)


def test_simulated_times_to_extinction_agree_with_the_green_function():
    generator = process(r1=0.01, K=15, env_variance=0.002, dem_variance=0.05)
    with pytest.warns(lh.SimulationWarning, match="died out"):
        counts = generator.simulate(6000, reps=600, initial=15, rng=0)
    times = 1 + (counts > 0).sum()
    assert counts.attrs["extinct"] > 570
    assert ((counts == 0) == (counts == 0).cummax()).all().all()
    assert not ((counts > 0) & (counts < 1)).any().any()
    # Runs are watched only once a year, which acts like a barrier 0.5826 sd lower.
    expected = generator.time_to_extinction(barrier=np.exp(-0.5826 * np.sqrt(0.052)))
    assert times.sum() / counts.attrs["extinct"] == pytest.approx(expected, rel=3 / np.sqrt(600))


@pytest.mark.filterwarnings("ignore:The diffusion approximation")
def test_time_past_the_range_of_a_float_has_a_logarithm():
    generator = process(r1=1, K=1e4, env_variance=0.001)
    alpha = paper_alpha(1, 1, 1e4, 0.001)
    rate = (alpha + 1) / 1e4
    # Both integrals of appendix 1, each to leading order.
    expected = np.log(2 / 0.001) + special.gammaln(alpha) - alpha * np.log(rate) + rate
    assert generator.time_to_extinction() == np.inf
    assert generator.time_to_extinction(log=True) == pytest.approx(
        expected - np.log(alpha - rate), abs=0.01
    )


def test_one_step_follows_equation_2():
    generator = process(2.5, r1=0.4, dem_variance=0.5)
    changes = np.log(generator.simulate(1, reps=100_000, initial=50, rng=0).iloc[0] / 50)
    growth = 0.4 * (1 - (50**2.5 - 1) / (100**2.5 - 1))
    assert generator.growth_rate(50).iloc[0] == pytest.approx(growth)
    assert changes.mean() == pytest.approx(growth - 0.01, abs=4 * np.sqrt(0.02 / 100_000))
    assert changes.var() == pytest.approx(0.02, rel=0.02)


@pytest.mark.filterwarnings("ignore:.*diffusion approximation")
@given(
    theta=st.floats(-1, 30) | st.sampled_from([0.0, 1e-9]),
    r1=st.floats(0.01, 3),
    log_K=st.floats(0.5, 40),
    env_variance=st.floats(1e-4, 2),
    dem_variance=st.floats(0, 2),
    above=st.floats(1, 1e4),
)
def test_theory_holds_together(theta, r1, log_K, env_variance, dem_variance, above):
    K = np.exp(log_K)
    generator = process(theta, r1=r1, K=K, env_variance=env_variance, dem_variance=dem_variance)
    assert_allclose(generator.growth_rate([1, K]), [r1, 0], atol=1e-9)
    slope = np.diff(generator.growth_rate(K * np.exp([-1e-6, 1e-6])))[0] / 2e-6
    assert generator.gamma == pytest.approx(-slope, rel=1e-3, abs=1e-8)
    from_K, from_above = (generator.time_to_extinction(n, log=True) for n in (K, above * K))
    assert np.isfinite(from_above)
    assert from_above >= from_K - 1e-3 * max(abs(from_K), 1)
    quasi = generator.quasi_stationary_distribution()
    assert_allclose(quasi.cdf(quasi.ppf(SHARES)), SHARES, rtol=1e-6)
    assert quasi.std() > 0


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: process(K=1), "K must be"),
        (lambda: process(r1=0), "r1 must be"),
        (lambda: process(env_variance=-1), "env_variance must be"),
        (lambda: process(theta=np.nan), "theta must be"),
        (lambda: process(dem_variance=1).stationary_distribution(), "quasi_stationary"),
        (lambda: process(env_variance=0.5).stationary_distribution(), "drifts to 0"),
        (lambda: process(env_variance=0).time_to_extinction(), "Without noise"),
        (lambda: process().time_to_extinction(barrier=100), "above the barrier"),
        (lambda: process().time_to_extinction(method="exact"), "method must be"),
        (lambda: process(env_variance=1e-7).time_to_extinction(method="yearly"), "too small"),
        (lambda: process().simulate(5, initial=0.5), "initial must be"),
        (lambda: process().growth_rate([1, 0]), "above 0"),
    ],
)
def test_bad_input(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_bundled_colony_is_the_run_that_it_claims():
    generator = process(r1=0.5, K=300, env_variance=0.02, dem_variance=0.25)
    colony = lh.datasets.load_simulated_colony()
    assert_allclose(colony, generator.simulate(40, initial=4, rng=0).round())
    assert (colony.index[0], colony.index[-1]) == (1981, 2020)

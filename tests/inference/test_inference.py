import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from scipy import stats

from lifehistory_ts.inference import batch_algebra
from lifehistory_ts.inference.hypothesis import critical_value, upper_tail_pvalue
from lifehistory_ts.inference.indirect import indirect_inference
from lifehistory_ts.inference.intervals import spread
from lifehistory_ts.inference.inversion import InvertibleTest
from lifehistory_ts.inference.progress import progress_bar
from lifehistory_ts.inference.record import FitSettings

GRID = (np.arange(9999) + 1) / 10_000
SETTINGS = FitSettings(reps=100, bias_correct=True, seed=0)


def location_test(estimate, **options):
    pivots = stats.t(5).ppf(GRID)
    return InvertibleTest(lambda v: (estimate - v, pivots), estimate=estimate, scale=1, **options)


@example(-6.0, 0.3)  # the search lands on the crossing, and its next step is lost in rounding
@given(st.floats(-6, 6), st.sampled_from([0.01, 0.05, 0.3]))
def test_inversion_gives_students_interval_and_agrees_with_the_pvalue(estimate, alpha):
    test = location_test(estimate)
    lower, upper = test.interval(alpha)
    assert (lower, upper) == pytest.approx(stats.t(5, estimate).interval(1 - alpha), abs=0.01)
    assert (lower <= 0 <= upper) == (test.pvalue(0.0) > alpha)


def test_inversion_gives_the_exact_interval_of_a_variance():
    ratios = stats.chi2(6).ppf(GRID) / 6
    test = InvertibleTest(
        lambda v: ((2 - v) / 1.2, v * (ratios - 1) / 1.2), estimate=2, scale=1.2, bounds=(0, np.inf)
    )
    assert test.interval(0.05) == pytest.approx(12 / stats.chi2(6).ppf([0.975, 0.025]), rel=2e-3)
    assert test.median_unbiased() == pytest.approx(12 / stats.chi2(6).median(), rel=2e-3)


def test_bounds_open_ends_and_a_rejected_region():
    assert location_test(0.5, bounds=(0, 1)).interval(0.05) == (0, 1)
    assert location_test(-9, bounds=(0, 1)).interval(0.05) == (0, 0)
    assert location_test(9, bounds=(0, 1)).interval(0.05) == (1, 1)
    flat = InvertibleTest(lambda v: (np.tanh(-v), stats.norm.ppf(GRID)), estimate=0, scale=1)
    assert flat.interval(0.05) == (-np.inf, np.inf)


@given(st.integers(39, 300), st.floats(-3, 3))
def test_the_critical_value_is_where_the_pvalue_crosses(reps, observed):
    draws = np.random.default_rng(reps).normal(size=reps)
    rejects = upper_tail_pvalue(observed, draws) <= 0.025
    assert rejects == (observed > critical_value(draws, 0.025))


def test_mean_matching_solves_a_flat_system_and_stops_at_a_boundary():
    slope = np.array([[0.2, 0.05], [0.0, 0.9]])
    match = indirect_inference(np.array([0.2, 0.5]), lambda x, pilot: slope @ x, SETTINGS)
    assert match.params == pytest.approx(np.linalg.solve(slope, [0.2, 0.5]), abs=1e-3)
    assert match.converged and not match.at_boundary
    match = indirect_inference(
        np.array([0.95]), lambda x, pilot: x - 0.1, SETTINGS, admit=lambda x: np.minimum(x, 1)
    )
    assert match.params == [1] and match.converged and match.at_boundary


def test_mean_matching_returns_when_there_is_no_solution():
    assert not indirect_inference(np.array([2.0]), lambda x, pilot: np.tanh(x), SETTINGS).converged


@given(st.integers(1, 6))
def test_batch_algebra_equals_numpy(size):
    rng = np.random.default_rng(size)
    x, right = rng.normal(size=(7, 12, size)), rng.normal(size=(size, 7))
    grams = x.transpose(0, 2, 1) @ x
    factors = batch_algebra.cholesky(grams.T.copy())
    ours = batch_algebra.solve_upper(factors, batch_algebra.solve_lower(factors, right))
    np.testing.assert_allclose(ours.T, np.linalg.solve(grams, right.T[..., None])[..., 0])


def test_the_spread_of_a_ratio_is_half_its_central_range():
    assert spread(stats.norm(0, 3).ppf(GRID), heavy_tailed=True) == pytest.approx(3, abs=0.01)
    assert spread(np.array([1, np.inf, np.inf])) == np.inf


def test_progress_shows_on_request_but_not_in_a_log(capsys):
    for progress, shown in ((None, False), (False, False), (True, True)):
        with progress_bar("working", 2, progress) as advance:
            advance(1)
        assert ("working" in capsys.readouterr().err) == shown


def counted_test(pivots, *, divisible):
    """A test whose replicates are `pivots(value)`, and the number of them in each simulation."""
    counts = []

    def simulate(value, among=slice(None)):
        counts.append(len(found := pivots(value)[among]))
        return -value, found

    some = simulate if divisible else None
    return InvertibleTest(simulate, estimate=0, scale=1, anchor=None, simulate_some=some), counts


def test_a_shortlist_finds_the_same_ends_from_fewer_replicates():
    first, second = np.random.default_rng(0).standard_t(5, (2, 2000))
    (whole, many), (short, few) = (
        counted_test(lambda value: first + 0.03 * value * second, divisible=divisible)
        for divisible in (False, True)
    )
    assert short.interval(0.05) == pytest.approx(whole.interval(0.05), abs=0.01)
    assert set(few) == {500, 2000} and few.count(2000) == 2 < many.count(2000)


def test_a_shortlist_is_not_trusted_when_the_replicates_change_their_order():
    def shuffled(value):
        return np.random.default_rng(abs(hash(value))).permutation(stats.t(5).ppf(GRID))

    whole, short = (counted_test(shuffled, divisible=divisible)[0] for divisible in (False, True))
    assert short.interval(0.05) == whole.interval(0.05)


@given(st.integers(0, 1000), st.integers(1, 5), st.integers(1, 3))
def test_sweep_is_least_squares(seed, regressors, responses):
    table = np.random.default_rng(seed).normal(size=(20, regressors + responses))
    x, y = np.hsplit(table, [regressors])
    coefs = np.linalg.lstsq(x, y, rcond=None)[0]
    residuals = y - x @ coefs
    expected = np.block([[-np.linalg.inv(x.T @ x), coefs], [coefs.T, residuals.T @ residuals]])
    sums = np.dstack([np.tril(table.T @ table), np.zeros(expected.shape)])
    found = batch_algebra.sweep(sums, regressors)
    np.testing.assert_allclose(found[..., 0], expected, atol=1e-10)
    assert np.isnan(found[..., 1]).all()


@pytest.mark.parametrize("size", [1e-20, 1.0, 1e20])
def test_sum_of_logs_neither_overflows_nor_lets_two_negatives_cancel(size):
    variances = size * np.random.default_rng(0).uniform(0.5, 2, (100, 2))
    variances[:2, 1] *= -1
    found = batch_algebra.sum_of_logs(variances)
    assert found[0] == pytest.approx(np.log(variances[:, 0]).sum()) and np.isnan(found[1])

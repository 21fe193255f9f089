import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize, stats
from statsmodels.tsa.api import VAR

import lifehistory_ts as lh
from lifehistory_ts.generators.var.kernel import spectral_radius, times
from lifehistory_ts.models.var import inference, polynomial, replicates, roots


def random_problem(seed, size):
    rng = np.random.default_rng(seed)
    matrix = rng.normal(size=(size, size))
    factors = np.eye(size) + 0.3 * np.tril(rng.normal(size=(2, size, size)), -1)
    return matrix * 0.6 / spectral_radius(matrix), roots.Metric(factors[0], 0.2 * factors[1])


def test_batch_fit_equals_statsmodels(deer):
    exog = np.random.default_rng(0).normal(size=(60, 1))
    design = lh.AgeStructuredVAR(deer, exog)._design
    series = np.random.default_rng(1).normal(size=(60, 3, 5))
    fit = replicates.fit_batch(design, series)
    for i in range(3):
        theirs = VAR(design.to_counts(series[:, i]), exog).fit(1)
        assert_allclose(design.to_params(fit.coefs[i]), theirs.params.ravel(), atol=1e-8)
        assert_allclose(replicates.std_errors(design, fit)[i], theirs.bse.ravel())


@given(st.integers(0, 10_000), st.integers(2, 12))
def test_polynomial_and_its_largest_modulus(seed, size):
    matrix = 2 * random_problem(seed, size)[0]
    coefs = polynomial.characteristic_polynomial(matrix[None])[0]
    assert_allclose(coefs[0], np.poly(matrix), atol=1e-9)
    assert polynomial.largest_modulus(coefs)[0] == pytest.approx(1.2, abs=1e-4)


def test_polynomial_covariance_matches_simulated_matrices():
    matrix, metric = random_problem(0, 3)
    noise = 1e-4 * metric.unwhiten(np.random.default_rng(0).normal(size=(20_000, 3, 3)))
    simulated = polynomial.characteristic_polynomial(matrix + noise)[0][:, 1:] / 1e-4
    adjugate = polynomial.characteristic_polynomial(matrix[None])[1]
    rows, columns = (factor @ factor.T for factor in metric)
    cov = polynomial.coefficient_cov(adjugate, columns[None], rows[None])[0]
    assert_allclose(np.cov(simulated.T), cov, atol=0.04 * cov.max())


def test_distance_of_a_lone_real_root_is_its_t_statistic():
    found = polynomial.UnitCircle(2, 40).distance(
        np.array([[1, -0.8, 0]]), np.diag([0.01, 1e-9])[None]
    )
    assert found[0] == pytest.approx(0.2 / 0.1)


@given(st.integers(0, 10_000), st.integers(2, 5), st.floats(0.05, 1))
def test_moved_matrices_have_the_modulus(seed, size, modulus):
    matrix, metric = random_problem(seed, size)
    for move in (roots.move_to_modulus, roots.move_keeping_order):
        assert spectral_radius(move(matrix, metric, modulus)) == pytest.approx(modulus, rel=1e-5)
    lowered = roots.move_keeping_order(matrix, metric, 0.45)
    assert_allclose(np.poly(lowered), np.poly(0.75 * matrix), atol=1e-6)


@pytest.mark.parametrize(("seed", "modulus"), [(0, 0.5), (1, 0.5), (2, 0.9), (3, 0.9)])
def test_the_move_is_nearly_the_shortest(seed, modulus):
    matrix, metric = random_problem(seed, 2)
    constraint = {
        "type": "eq",
        "fun": lambda x: spectral_radius(matrix + metric.unwhiten(x.reshape(2, 2))) - modulus,
    }
    starts = np.random.default_rng(0).normal(size=(6, 4))
    found = [optimize.minimize(lambda x: x @ x, x, constraints=constraint) for x in starts]
    least = min(each.fun for each in found if each.success)
    cost = np.sum(metric.whiten(roots.move_to_modulus(matrix, metric, modulus) - matrix) ** 2)
    assert cost == pytest.approx(least, rel=0.1)


def test_a_complex_estimate_gets_a_real_null_when_the_data_allow():
    """The cause of intervals that missed too often."""
    matrix, metric = np.array([[0.4, -0.1], [0.5, 0.4]]), roots.Metric(np.eye(2), 0.2 * np.eye(2))
    moved = roots.move_to_modulus(matrix, metric, 0.8, favour_positive=3.84)
    assert lh.VARGenerator(moved).eigenvalues[1] == pytest.approx(0.8)


def test_a_null_has_the_gamma_and_no_drift(deer):
    process = inference.null_process(lh.AgeStructuredVAR(deer)._design, 1.0)
    assert spectral_radius(process.matrix) == pytest.approx(1)
    assert not process.forcing.any()
    assert_allclose(process.residuals.mean(axis=0), 0, atol=1e-12)


def test_interval_ends_are_where_the_test_starts_to_reject(deer):
    # Well inside the upper end the p-value is only 0.09, and few replicates let it dip below 0.05.
    res = lh.AgeStructuredVAR(deer).fit(reps=1999, rng=0)
    lower, upper = res.derived().loc["gamma", ["lower", "upper"]]
    test = res._uncertainty.test("gamma")
    assert test.pvalue(upper + 0.03) <= 0.05 < test.pvalue(upper - 0.03)
    assert test.pvalue(lower - 0.01) <= 0.05 < test.pvalue(lower + 0.01)
    assert (lower > 0) == (res.test_density_dependence().pvalue <= 0.025)


def test_corrected_coefficients_give_the_raw_ones_on_average(two_classes):
    res = lh.AgeStructuredVAR(two_classes).fit(reps=2000, rng=0)
    assert res.converged
    assert_allclose(res.bootstrap_params.mean()[2:], res.params_raw[2:], atol=1e-3)
    assert res.bias["L1.old.old"] < -0.03


def test_paper_interval_matches_a_statsmodels_bootstrap(two_classes):
    counts, rng, gammas = two_classes.to_numpy(), np.random.default_rng(0), []
    fit = VAR(counts).fit(1)
    for _ in range(400):
        series = np.vstack([counts[0], rng.choice(fit.resid, 39) + fit.intercept])
        for year in range(1, 40):
            series[year] += fit.coefs[0] @ series[year - 1]
        gammas.append(1 - 1 / np.abs(VAR(series).fit(1).roots).min())
    res = lh.AgeStructuredVAR(two_classes).fit(reps=2000, rng=0)
    found = res.derived(0.5, method="paper").loc["gamma", ["lower", "upper"]].astype(float)
    assert_allclose(found, np.quantile(gammas, [0.25, 0.75]), atol=0.03)


def test_a_long_series_finds_the_truth_and_agrees_with_wald():
    process = lh.VARGenerator([[0.3, -0.6], [0.8, 0.6]], equilibrium=[200, 300], cov=[20, 10])
    model = lh.AgeStructuredVAR(process.simulate(1500, rng=0))
    found, wald = model.fit(reps=399, rng=0).derived(), model.fit(reps=0).derived()
    truth = [getattr(process, name) for name in found.index]
    assert (np.abs(found["estimate"] - truth) < 3 * wald["std_err"]).all()
    assert_allclose(found["upper"] - found["lower"], wald["upper"] - wald["lower"], rtol=0.25)


def test_results_do_not_depend_on_units(two_classes):
    plain, scaled = (
        lh.AgeStructuredVAR(counts).fit(reps=199, rng=0).derived().loc["gamma"][:5].astype(float)
        for counts in (two_classes, two_classes * [1e9, 1e-3])
    )
    assert_allclose(plain, scaled, atol=1e-4)


def test_a_root_that_oscillates_counts_double():
    circle, cov = polynomial.UnitCircle(1, 40), np.full((2, 1, 1), 0.05**2)
    with np.errstate(all="ignore"):  # one class has no complex root
        found = circle.distance(np.array([[1, -0.8], [1, 0.8]]), cov)
    assert_allclose(found, [4, 4 * np.sqrt(2)])


def test_the_null_has_a_positive_root_unless_a_chi_square_test_prefers_another():
    process = lh.VARGenerator([[0.5, 0], [0, -0.7]], equilibrium=[100, 100], cov=[1, 1])
    margins, chosen = [], []
    for seed in range(200):
        design = lh.AgeStructuredVAR(process.simulate(30, rng=seed))._design
        raw, metric = design.matrix(design.raw), inference.sampling_metric(design)
        if np.iscomplex(np.linalg.eigvals(raw)).any():
            continue
        positive, negative = (
            np.linalg.svd(metric.whiten(raw - root * np.eye(2)))[1][-1] ** 2 for root in (1, -1)
        )
        margins.append(positive - negative)
        chosen.append(
            np.isclose(np.linalg.eigvals(inference.null_process(design, 1).matrix), 1).any()
        )
    margins, limit = np.array(margins), stats.chi2.ppf(0.95, 1)
    assert chosen == list(margins < limit)
    assert np.any((limit - 1 < margins) & (margins < limit))
    assert np.any((limit < margins) & (margins < limit + 1))


def test_only_counts_that_vary_pay_for_the_walk_on_logs():
    """Adding a constant leaves the statistic and its own null as they are."""
    runs = lh.VARGenerator([[0.5, 0.2], [0.4, 0.5]], cov=[1, 1]).simulate(30, rng=0).to_numpy()

    def pvalue(cv):
        counts = runs - runs.mean(axis=0) + runs.sum(axis=1).std() / cv / 2
        res = lh.AgeStructuredVAR(counts).fit(reps=999, bias_correct=False, rng=0)
        return res.test_density_dependence().pvalue

    assert pvalue(0.01) == pvalue(0.07) < pvalue(0.3)


def test_batch_fit_of_the_data_with_gaps_is_their_fit_by_qr(deer):
    design = lh.AgeStructuredVAR(deer.drop(deer.index[[1, 20, 21, 23]]))._design
    fit = replicates.fit_batch(design, design.series[design.used[0] :, None])
    for found, expected in zip(fit, replicates.observed_fit(design), strict=True):
        assert_allclose(found, expected, atol=1e-10)


@pytest.mark.parametrize("size", [1, 2, 6, 7])
def test_long_stacks_have_numpys_products_and_radii(size):
    left, right = np.random.default_rng(size).normal(0, 0.4, (2, 1000, size, size))
    assert_allclose(times(left, right.swapaxes(1, 2)), left @ right.swapaxes(1, 2), atol=1e-12)
    expected = np.abs(np.linalg.eigvals(left)).max(axis=1)
    left[0], expected[0] = np.nan, np.nan
    assert_allclose(polynomial.spectral_radii(left), expected, atol=2e-6)


def test_some_replicates_are_those_of_the_whole_simulation(deer_fit):
    test, among = deer_fit._uncertainty.test("gamma"), np.array([300, 7, 120])
    (observed, whole), (again, some) = test.statistics(0.3), test.simulate_some(0.3, among)
    assert again == observed
    assert_allclose(some, whole[among], atol=1e-4)

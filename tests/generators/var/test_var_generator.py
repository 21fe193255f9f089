import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import linalg

import lifehistory_ts as lh

PRINTED = lh.datasets.load_lande2006()
NOISE = np.diag([36.0, 4, 3, 3, 36])
NOISE[0, 4] = NOISE[4, 0] = 12
DEER = lh.VARGenerator(PRINTED["stability"], equilibrium=PRINTED["equilibrium"], cov=NOISE)


def test_table_1_gives_table_2():
    def check(found, real, imag):
        assert_allclose(found, np.array(real) + 1j * np.array(imag), atol=2e-4, rtol=0)

    real = [0.6852, 0.6852, -0.7477, -0.0541, -0.0541]
    check(DEER.eigenvalues, real, [0.3915, -0.3915, 0, 0.6858, -0.6858])
    real = [0.0652, 0.1100, 0.2051, 0.2546, 0.3650]
    check(DEER.right_eigenvectors[1], real, [0.2014, 0.1310, 0.1656, 0.0614, -0.5593])
    real = [0.0168, 0.2982, 0.7667, 0.6729, 0.3767]
    check(DEER.reproductive_value(), real, [-0.9130, -0.9073, -0.1816, 0.2971, 0.3316])
    real = [0.1145, 0.8384, 1.9877, 1.7088, 0.9437]
    check(DEER.reproductive_value(scaled=True), real, [-2.3485, -2.3119, -0.4075, 0.8172, 0.8828])
    assert (round(DEER.gamma, 3), round(DEER.period, 1), round(DEER.K, 1)) == (0.211, 12.1, 187.8)


@pytest.mark.parametrize(
    ("matrix", "gamma", "period"),
    [
        ([[0.8, 0], [1, 0.1]], 0.2, np.inf),
        ([[-0.8, 0], [1, 0.1]], 0.2, 2),
        ([[0, -0.5], [0.5, 0]], 0.5, 4),
        ([[-0.3, -0.3], [0.3, -0.3]], 1 - 0.18**0.5, 8 / 3),  # arctan(b / a) would give 8
        ([[0, 1], [0.25, 0]], 0.5, np.inf),  # a tie goes to the positive root
    ],
)
def test_each_kind_of_leading_root(matrix, gamma, period):
    process = lh.VARGenerator(matrix)
    assert (process.gamma, process.period) == pytest.approx((gamma, period))
    assert process.return_time == pytest.approx(1 / gamma)


@given(st.integers(0, 10_000), st.integers(1, 6))
def test_theory_of_random_matrices(seed, size):
    rng = np.random.default_rng(seed)
    matrix, root = rng.normal(size=(2, size, size))
    matrix *= rng.uniform(0.1, 0.99) / np.abs(np.linalg.eigvals(matrix)).max()
    cov = root @ root.T
    process = lh.VARGenerator(matrix, equilibrium=rng.uniform(1, 9, size), cov=cov)
    roots, w = process.eigenvalues.to_numpy(), process.right_eigenvectors.to_numpy()
    z = process.left_eigenvectors.to_numpy().T
    assert_allclose((w * roots) @ z, matrix, atol=1e-9)
    assert_allclose(z @ w, np.eye(size), atol=1e-8)
    assert_allclose(w.sum(axis=0), 1)
    assert_allclose(process.stationary_cov, linalg.solve_discrete_lyapunov(matrix, cov), rtol=1e-7)
    equation_7 = np.sum(z @ cov @ z.T / (1 - np.outer(roots, roots)))
    assert process.sd_N**2 == pytest.approx(equation_7.real)
    phi = z.real @ process.stationary_cov.to_numpy() @ z.real.T
    assert_allclose(process.variance_explained, phi.sum(axis=0) ** 2 / np.diag(phi) / phi.sum())
    assert process.reproductive_value(True) @ process.equilibrium == pytest.approx(process.K)


def test_runs_are_stationary_from_their_first_year():
    runs = DEER.simulate(3, reps=20_000, rng=0).to_numpy().reshape(3, -1, 5)
    for year in runs:
        assert_allclose(year.mean(axis=0), DEER.equilibrium, atol=0.4)
        assert year.sum(axis=1).std() == pytest.approx(DEER.sd_N, rel=0.02)
    value = runs[-1] @ DEER.reproductive_value().to_numpy().real
    share = np.corrcoef(value, runs[-1].sum(axis=1))[0, 1] ** 2
    assert share == pytest.approx(DEER.variance_explained[1], abs=0.01)


def test_a_run_without_noise_follows_powers_of_the_matrix():
    quiet = lh.VARGenerator(DEER.matrix, equilibrium=DEER.equilibrium, cov=np.zeros(5))
    run = quiet.simulate(4, initial=DEER.equilibrium + 10)
    expected = DEER.equilibrium + np.linalg.matrix_power(DEER.matrix, 4) @ np.full(5, 10)
    assert_allclose(run.iloc[-1], expected)


def test_one_class_has_its_own_noise_as_total_stochasticity():
    process = lh.VARGenerator([[0.6]], equilibrium=[100], cov=[25])
    assert process.total_stochasticity == pytest.approx(25 / 100**2)


def test_a_defective_matrix_keeps_what_is_defined():
    matrix = [[0.5, 1], [0, 0.5]]
    process = lh.VARGenerator(matrix, cov=[1, 1])
    assert_allclose(process.stationary_cov, linalg.solve_discrete_lyapunov(matrix, np.eye(2)))
    assert process.variance_explained.isna().all()
    with pytest.raises(ValueError, match="defective"):
        process.reproductive_value()
    post_reproductive = lh.VARGenerator([[0.8, 0, 0], [0.5, 0, 0], [0, 0.5, 0]])
    z = post_reproductive.reproductive_value().to_numpy()
    assert_allclose(z, [1 + 0.625 + 0.625**2, 0, 0], atol=1e-12)


def test_an_unstable_matrix_runs_but_has_no_variance():
    process = lh.VARGenerator([[1.1, 0], [0.5, 0.2]], cov=[1, 1])
    assert (process.gamma, process.return_time) == pytest.approx((-0.1, np.inf))
    assert process.simulate(5, rng=0).notna().all().all()
    with pytest.raises(ValueError, match="not stationary"):
        _ = process.sd_N


def test_labels_are_matched_by_name_and_survive_a_pickle():
    shuffled = lh.VARGenerator(PRINTED["stability"][::-1], equilibrium=PRINTED["equilibrium"][::-1])
    copy = pickle.loads(pickle.dumps(shuffled))
    assert copy.names == DEER.names == ("age1", "age2", "age3", "age4", "age5")
    assert_allclose(copy.matrix, DEER.matrix)
    assert_allclose(copy.equilibrium, DEER.equilibrium)
    assert not copy.matrix.flags.writeable


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"matrix": [[1, 2, 3], [4, 5, 6]]}, "must be square"),
        ({"matrix": [[np.nan, 0], [0, 0]]}, "missing or infinite"),
        ({"equilibrium": [1, 2, 3]}, "one value for each of the 2"),
        ({"cov": [[1, 2], [2, 1]]}, "not a covariance"),
        ({"cov": [[1, 0.5], [0, 1]]}, "not a covariance"),
        ({"cov": [1, -1]}, "not a covariance"),
        ({"names": ["a", "a"]}, "2 different names"),
        ({"names": ["a", "b"], "equilibrium": pd.Series({"a": 1, "c": 2})}, "is labelled"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(ValueError, match=message):
        lh.VARGenerator(**{"matrix": np.eye(2) / 2, **options})


def test_what_is_missing_is_named():
    bare = lh.VARGenerator(DEER.matrix)
    with pytest.raises(ValueError, match="Pass cov="):
        bare.simulate(5)
    with pytest.raises(ValueError, match="Pass equilibrium="):
        bare.reproductive_value(scaled=True)


def test_the_bundled_deer_are_the_run_that_their_docstring_describes():
    deer = lh.datasets.load_simulated_deer()
    assert_allclose(deer, DEER.simulate(60, rng=0).round())
    assert (deer.index[0], deer.index[-1]) == (1961, 2020)

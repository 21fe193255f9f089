"""Equations 4, 5 and 10 of Lande et al. (2006)."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import lifehistory_ts as lh

PRINTED = lh.datasets.load_lande2006()


def test_equations_4_and_5_by_hand():
    # The leading root is 0.8, with w = (0, 1) and z = (1, 1).
    process = lh.VARGenerator([[0.2, 0], [0.6, 0.8]], equilibrium=[40, 60], cov=[[9, 2], [2, 5]])
    assert_allclose(process.reproductive_value_variance(), [18 / 100**2, 50, 50])


@pytest.mark.parametrize("scaled", [False, True])
def test_the_deers_complex_value_against_a_long_run(scaled):
    deer = lh.VARGenerator(
        PRINTED["stability"], equilibrium=PRINTED["equilibrium"], cov=[36, 4, 3, 3, 36]
    )
    Z = deer.simulate(40_000, rng=0).to_numpy() @ deer.reproductive_value(scaled).to_numpy()
    noise = Z[1:] - deer.eigenvalues[1] * Z[:-1]
    simulated = [noise.var() / deer.K**2, Z.var(), Z.real.var()]
    assert_allclose(deer.reproductive_value_variance(scaled), simulated, rtol=0.05)


def test_without_regulation_only_the_noise_is_finite():
    process = lh.VARGenerator([[0.2, 0], [0.8, 1]], equilibrium=[40, 60], cov=[9, 5])
    assert_allclose(process.reproductive_value_variance(), [14 / 100**2, np.inf, np.inf])


def test_each_part_is_minus_the_elasticity_of_growth_to_that_class():
    """Equation 10 in a nonlinear population, differentiated numerically."""
    crowding, level = np.array([0.0001, 0.0, 0.0003]), np.array([400.0, 200, 400])

    def projection(n):
        return np.array([[0, 0, np.exp(crowding @ (level - n))], [0.5, 0, 0], [0, 0.6, 0.7]])

    def log_growth(n):
        return np.log(np.abs(np.linalg.eigvals(projection(n))).max())

    steps = 1e-4 * np.diag(level)
    slopes = [
        projection(level + h) @ (level + h) - projection(level - h) @ (level - h) for h in steps
    ]
    process = lh.VARGenerator(np.transpose(slopes) / (2e-4 * level))
    parts = process.gamma_by_class(projection(level))
    elasticities = [(log_growth(level + h) - log_growth(level - h)) / 2e-4 for h in steps]
    assert_allclose(parts, np.negative(elasticities), atol=1e-8)
    assert parts.sum() == pytest.approx(process.gamma, rel=0.05)
    assert_allclose(process.gamma_by_class(1.03 * projection(level)), parts, atol=1e-12)


def test_the_red_deer_are_too_strongly_regulated_for_equation_10():
    with pytest.warns(lh.LifeHistoryWarning, match=r"sum to 0\.41, but gamma is 0\.211"):
        parts = lh.VARGenerator(PRINTED["stability"]).gamma_by_class(PRINTED["projection"])
    assert parts.idxmax() == "age5"
    with pytest.raises(ValueError, match="Only a stability matrix"):
        lh.VARGenerator(PRINTED["stability"]).gamma_by_class(PRINTED["stability"])

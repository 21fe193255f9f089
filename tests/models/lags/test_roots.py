import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from statsmodels.tsa.ar_model import AutoReg
from statsmodels.tsa.arima.model import ARIMA
from statsmodels.tsa.arima_process import ArmaProcess

import lifehistory_ts as lh

LYNX = lh.datasets.load_lynx()


@pytest.mark.parametrize("lags", [1, 2, 5])
def test_the_least_squares_models_equal_autoreg(lags):
    theirs = AutoReg(LYNX.to_numpy(float), lags).fit().roots
    assert_allclose(lh.StageStructuredAR(LYNX, maturity=lags).fit(reps=0).roots, theirs)
    assert_allclose(lh.AgeStructuredAR(LYNX, lifespan=lags).fit(reps=0).roots, theirs)


def test_the_exact_likelihood_equals_arima():
    ours = lh.StateSpaceAR(LYNX, maturity=2, obs_variance=0).fit(reps=0).roots
    theirs = ARIMA(np.log(LYNX.to_numpy(float)), order=(2, 0, 0)).fit().arroots
    assert_allclose(np.sort_complex(ours), np.sort_complex(theirs), rtol=1e-3)


@pytest.mark.parametrize(
    "model",
    [
        lambda: lh.StateSpaceAR(lh.datasets.load_simulated_birds(), maturity=2),
        lambda: lh.StateSpaceAR(lh.datasets.load_simulated_birds(), observation="poisson"),
        lambda: lh.MultiSiteAR(
            lh.MultiSiteGenerator([0.7, -0.4], K=[90, 200, 50], sigma2=0.04).simulate(25, rng=0),
            maturity=2,
        ),
    ],
)
def test_they_solve_the_polynomial_in_params(model):
    res = model().fit(reps=0)
    theirs = ArmaProcess.from_coeffs(res.params.filter(regex=r"^b\d").to_numpy()).arroots
    assert_allclose(np.sort_complex(res.roots), np.sort_complex(theirs))
    assert np.abs(res.roots).min() > 1


def test_the_known_life_history_has_its_lags_written_out():
    res = lh.StageStructuredARMA(
        lh.datasets.load_simulated_birds(),
        maturity=3,
        adult_survival=0.7,
        density_acts_on="fecundity",
    ).fit(reps=0)
    theirs = ArmaProcess.from_coeffs([0.7, 0, res.params["b_sum"] - 0.7]).arroots
    assert_allclose(np.sort_complex(res.roots), np.sort_complex(theirs))


@given(st.lists(st.integers(-150, 150).filter(bool), min_size=1, max_size=6))
def test_any_generators_roots_are_zeros_of_its_polynomial(hundredths):
    coefs = np.divide(hundredths, 100)
    terms = coefs * lh.ARGenerator(coefs).roots[:, None] ** np.arange(1, len(coefs) + 1)
    assert (np.abs(terms.sum(axis=1) - 1) < 1e-7 * np.abs(terms).sum(axis=1)).all()


def test_an_eigenvalue_of_zero_is_an_infinite_root():
    assert sorted(lh.ARGenerator([0.5, 0]).roots) == [2, np.inf]
    assert lh.VARGenerator([[0, 0], [1, 0.5]]).roots.tolist() == [np.inf, 2]

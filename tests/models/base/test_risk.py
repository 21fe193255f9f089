"""The shared mechanism of risk and of `initial`, against closed forms and generators."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import lifehistory_ts as lh


@pytest.mark.parametrize(
    "build", [lambda y: lh.StageStructuredAR(y, maturity=1, log=True), lh.ThetaLogistic]
)
def test_a_long_walk_has_the_first_passage_risk(build):
    changes = np.random.default_rng(0).normal(-0.03, 0.1, 600)
    counts = 1e12 * np.exp(np.cumsum(changes))
    res = build(counts).fit(reps=39, bias_correct=False, rng=0)
    risk = res.extinction_risk(30, counts[-1] / 2)["probability"]
    drift, sd, years = changes.mean(), changes.std(), np.arange(1, 31)
    # A yearly census misses brief dips, as if the threshold were lower (Siegmund's correction).
    distance = np.log(2) - special.zeta(0.5) / np.sqrt(2 * np.pi) * sd
    expected = stats.invgauss(sd**2 / -drift / distance, scale=(distance / sd) ** 2).cdf(years)
    assert expected[-1] > 0.5
    assert_allclose(risk, expected, atol=0.03)


def test_lags_before_initial_stay_as_counted():
    counts = lh.ARGenerator([0.3, 0.4], mean=100, sigma2=25).simulate(800, rng=0)
    res = lh.StageStructuredAR(counts, maturity=2).fit(reps=99, rng=0)
    const, b1, b2, sigma2 = res.params
    mean = const + b1 * 95 + b2 * counts.iloc[-2]
    assert res.get_forecast(1, initial=95).predicted_mean.iloc[0] == pytest.approx(mean)
    risk = res.extinction_risk(1, 94, initial=95).iloc[0]
    assert risk["probability"] == pytest.approx(stats.norm(mean, sigma2**0.5).cdf(94), abs=0.01)


def test_the_risk_of_classes_is_that_of_their_total():
    process = lh.VARGenerator(
        [[0.1, 0.3], [0.5, 0.4]], equilibrium=[100, 200], cov=[[100, 50], [50, 200]]
    )
    res = lh.AgeStructuredVAR(process.simulate(800, rng=0)).fit(reps=99, rng=0)
    runs = res.generator().simulate(8, reps=5000, initial=[80, 190], rng=1)
    expected = (runs.T.groupby(level=0).sum().T.cummin() < 260).mean(axis=1)
    risk = res.extinction_risk(8, 260, initial={"class2": 190, "class1": 80})
    assert expected.iloc[-1] > 0.3
    assert_allclose(risk["probability"], expected, atol=0.03)
    assert "total" in risk.attrs["notes"][-1]
    for initial in ([80], [-1, 5], {"young": 1, "old": 2}):
        with pytest.raises(ValueError, match="initial"):
            res.get_forecast(1, initial=initial)


def test_an_empty_class_can_start_a_walk():
    growing = pd.DataFrame(np.random.default_rng(0).lognormal(0, 0.1, (20, 2))).cumprod() * 100
    res = lh.AgeStructuredVAR(growing).fit(reps=39, rng=0)
    assert np.isfinite(res.get_forecast(2, initial=[0, 50]).summary_frame()).all(axis=None)

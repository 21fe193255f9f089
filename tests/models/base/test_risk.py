"""The shared mechanism of risk and of `initial`, against closed forms and generators."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import lifehistory_ts as lh
from lifehistory_ts.models.base.risk import estimate_and_interval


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
    counts.iloc[0] = 0  # which has no logarithm, so that every path is on counts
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


def with_true_threshold(sd, years, risk):
    """Counts that are regulated on logarithms, and the size of that true risk in 10 years."""
    process = lh.ARGenerator([0.5], mean=6, sigma2=sd**2, log=True)
    counts = process.simulate(years, rng=0)
    runs = process.simulate(10, reps=4000, initial=counts.iloc[-1], rng=1)
    return counts, runs.min().quantile(risk)


def in_classes(total):
    young = total * np.random.default_rng(0).uniform(0.25, 0.35, len(total))
    return lh.AgeStructuredVAR(np.column_stack([young, total - young]))


@pytest.mark.parametrize(
    "build",
    [
        lambda y: lh.StageStructuredAR(y, maturity=1, log=True),
        in_classes,
        lambda y: lh.StateSpaceAR(y, obs_variance=0),
        lh.ThetaLogistic,
    ],
    ids=["ar", "var", "state space", "theta"],
)
def test_the_interval_allows_for_regulation_when_the_test_finds_none(build, monkeypatch):
    counts, threshold = with_true_threshold(0.05, 80, 0.02)
    res = build(counts).fit(reps=39, bias_correct=False, rng=0)
    unconvinced = res._fit.variants()._replace(pvalue=lambda: 1.0)
    monkeypatch.setattr(res._fit, "variants", lambda: unconvinced)
    risk = res.extinction_risk(10, threshold)
    probability, lower, upper = risk.iloc[-1]
    assert lower < 0.02 and 0.2 < probability < upper
    assert "80.0% of the paths are random walks" in risk.attrs["notes"][0]


def test_a_decline_that_rules_out_regulation_keeps_the_walks_interval():
    ever_faster = np.random.default_rng(0).normal(np.linspace(0, -0.2, 30), 0.05)
    counts = 1e4 * np.exp(ever_faster.cumsum())
    res = lh.ThetaLogistic(counts).fit(reps=39, bias_correct=False, rng=0)
    assert res.extinction_risk(20, counts[-1] / 2)["lower"].iloc[-1] > 0.8


@pytest.mark.parametrize(
    "build",
    [
        lambda y: lh.StageStructuredAR(y, maturity=1),
        in_classes,
        lambda y: lh.StageStructuredARMA(
            y, maturity=1, adult_survival=0.7, density_acts_on="fecundity"
        ),
    ],
    ids=["ar", "var", "arma"],
)
def test_a_fit_on_counts_allows_for_skewed_fluctuations(build):
    counts, threshold = with_true_threshold(0.2, 150, 0.02)
    alone, averaged = (
        build(counts).fit(reps=reps, rng=0).extinction_risk(10, threshold).iloc[-1]
        for reps in (0, 39)
    )
    assert alone["probability"] > 0.1  # a normal lower tail is far too long
    assert averaged["lower"] < 0.02 < averaged["upper"] and averaged["probability"] < 0.1


@pytest.mark.filterwarnings("ignore:Of .* died out")
def test_an_overshoot_may_bring_a_deeper_crash_than_any_counted():
    process = lh.ThetaLogisticGenerator(theta=2, r1=0.7, K=30, env_variance=0.12, dem_variance=0.5)
    runs = process.simulate(35, reps=4, initial=30, rng=0)
    truth = (process.simulate(50, reps=4000, initial=30, rng=1).iloc[-1] == 0).mean()
    risks = []
    for _, counts in runs.loc[:, runs.min() >= 1].items():
        res = lh.ThetaLogistic(counts, dem_variance=0.5).fit(reps=39, bias_correct=False, rng=0)
        risk = res.extinction_risk(50)
        assert risk["lower"].iloc[-1] < truth < risk["upper"].iloc[-1]
        risks.append(risk["probability"].iloc[-1])
    assert truth / 3 < np.median(risks) < 3 * truth


def test_a_recovery_that_shows_no_overshoot_has_no_crash_in_its_interval():
    process = lh.ThetaLogisticGenerator(theta=1, r1=0.1, K=1e5, env_variance=0.01)
    for _, counts in process.simulate(35, reps=2, initial=30, rng=0).items():
        res = lh.ThetaLogistic(counts).fit(reps=39, bias_correct=False, rng=0)
        assert res.extinction_risk(25)["upper"].iloc[-1] < 0.01


def test_a_forecast_after_a_steep_decline_is_drawn_on_a_log_axis():
    for drift, scale in [(-0.2, "log"), (0.0, "linear")]:
        process = lh.ARGenerator([1], mean=10, sigma2=0.01, drift=drift, log=True)
        model = lh.StageStructuredAR(process.simulate(30, rng=0), maturity=1, log=True)
        assert model.fit(reps=39, rng=0).plot_forecast(5).axes[0].get_yscale() == scale


def test_the_interval_spans_the_regulated_sets_however_little_weight_they_have():
    walks, regulated = np.full(800, 0.5), np.linspace(0, 0.2, 200)
    columns = estimate_and_interval(np.append(walks, regulated), len(walks), 0.05)
    assert list(columns.values()) == pytest.approx([0.42, 0.005, 0.5])

"""Populations that rise or fall. The rates themselves are measured in benchmarks/."""

from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import lifehistory_ts as lh
from lifehistory_ts.models.ar.estimation import _median_if_rejected

HERE = Path(__file__).parent
on_counts = partial(lh.StageStructuredAR, maturity=1)
on_logs = partial(on_counts, log=True)


def case(name):
    return pd.read_csv(HERE / f"{name}.csv", index_col=0).squeeze("columns")


def walk(seed, drift, sd=0.1, length=30):
    return 5000 * np.exp(np.cumsum(np.random.default_rng(seed).normal(drift, sd, length)))


def recovery(seed, start=0.1, error=0.0):
    rng, logs = np.random.default_rng(seed), [np.log(start)]
    for noise in rng.normal(0, 0.1, 29):
        logs.append(0.8 * logs[-1] + noise)
    return 1000 * np.exp(logs + rng.normal(0, error, 30))


def in_classes(total, seed):
    young = total * np.random.default_rng([1, seed]).uniform(0.25, 0.35, len(total))
    return np.column_stack([young, total - young])


def total(values):
    return values["total"] if values.ndim > 1 else values


def test_the_steady_decline_is_not_regulation_and_goes_on():
    counts = case("steady_decline")
    res = on_counts(counts).fit(reps=999, rng=0)
    estimate, lower, upper = res.derived().loc["mu_D", ["estimate", "lower", "upper"]]
    assert res.test_density_dependence().pvalue > 0.05 and lower == 0 <= estimate <= upper
    assert "downward trend" in res.notes[0] and "Logarithms would serve better" in res.notes[1]
    forecast = res.get_forecast(10)
    expected = on_logs(counts).fit(reps=999, rng=0).get_forecast(10).summary_frame()
    np.testing.assert_allclose(forecast.summary_frame(), expected, rtol=0.1)
    assert (forecast.predicted_mean.diff().dropna() < 0).all()
    row = lh.fit_many(lh.StageStructuredAR, counts.to_frame(), maturity=1, reps=999, rng=0)
    assert row["pvalue"].iloc[0] > 0.05


@pytest.mark.parametrize(
    "model",
    [
        lambda seed: on_counts(walk(seed, -0.1)),
        lambda seed: on_counts(np.round(walk(seed, -0.3, 0.05) / 12)),
        lambda seed: lh.AgeStructuredVAR(in_classes(walk(seed, -0.3, 0.05) / 12, seed).round()),
        lambda seed: lh.AgeStructuredVAR(in_classes(walk(seed, -0.1), seed)),
    ],
    ids=["counts", "down to zeros", "classes down to zeros", "classes"],
)
def test_a_decline_is_seldom_called_regulation(model):
    fits = (model(seed).fit(reps=99, bias_correct=False, rng=seed) for seed in range(40))
    found = sum(res.test_density_dependence().pvalue <= 0.05 for res in fits)
    assert found <= stats.binom(40, 0.05).ppf(0.995)


def test_a_decline_that_speeds_up_on_logs_keeps_its_estimate_in_its_interval():
    counts = walk(0, -0.1, 0.03) * np.exp(-1e-4 * np.arange(30) ** 3)
    res = on_counts(counts).fit(reps=199, rng=0)
    estimate, lower, upper = res.derived().loc["mu_D", ["estimate", "lower", "upper"]]
    assert res.test_density_dependence().pvalue > 0.975 and lower == 0 < estimate < upper


def test_large_fluctuations_cost_the_test_on_counts_no_power():
    res = on_counts(lh.datasets.load_lynx(), maturity=2).fit(reps=999, rng=0)
    assert res.test_density_dependence().pvalue == 0.001
    with_zeros = on_counts(np.random.default_rng(0).poisson(1.5, 60)).fit(reps=999, rng=0)
    assert with_zeros.test_density_dependence().pvalue == 0.001


@pytest.mark.parametrize("drift", [-0.05, 0.05])
@pytest.mark.parametrize(
    "model",
    [
        on_counts,
        on_logs,
        lh.StateSpaceAR,
        lambda counts: lh.AgeStructuredVAR(in_classes(counts, 0)),
    ],
    ids=["counts", "logs", "state space", "classes"],
)
def test_a_forecast_continues_a_steady_trend(model, drift):
    counts = walk(0, drift, 0.03)
    forecast = model(counts).fit(reps=79, rng=0).get_forecast(10)
    seen = np.log(counts[-1] / counts[0]) / 29
    for values in (forecast.median, forecast.predicted_mean):
        assert np.log(total(values).iloc[-1] / counts[-1]) / 10 == pytest.approx(seen, rel=0.4)


def test_the_walk_has_the_textbook_prediction_interval():
    counts = walk(0, 0.15) * np.exp(0.002 * np.arange(30) ** 2)  # beyond all doubt unregulated
    band = np.log(on_logs(counts).fit(reps=999, rng=0).get_forecast(10).summary_frame().iloc[-1])
    steps = np.diff(np.log(counts))
    half = stats.t.ppf(0.975, 28) * steps.std(ddof=1) * np.sqrt(10 + 100 / 29)
    middle = np.log(counts[-1]) + 10 * steps.mean()
    np.testing.assert_allclose(
        band[["lower", "upper"]], [middle - half, middle + half], atol=0.06 * half
    )


@pytest.mark.parametrize(("start", "series"), [(0.1, 15), (0.45, 60)])
def test_the_correction_leaves_a_recovery_its_strength(start, series):
    fits = [on_logs(recovery(seed, start)).fit(reps=199, rng=seed) for seed in range(series)]
    assert np.median([1 - res.params["b1"] for res in fits]) == pytest.approx(0.2, rel=0.15)


def test_a_start_is_distant_from_three_stationary_standard_deviations():
    distances, chosen = [], []
    for start in np.geomspace(0.4, 0.8, 25):
        counts = recovery(0, start)
        const, b, sigma2 = on_logs(counts).fit(reps=0).params
        distances.append(abs(np.log(counts[0]) - const / (1 - b)) / np.sqrt(sigma2 / (1 - b**2)))
        chosen.append(on_logs(counts)._design.has_distant_initial_state)
    assert chosen == [distance > 3 for distance in distances]
    assert np.abs(np.array(distances) - 3).min() < 0.15 and 0 < sum(chosen) < 25


@pytest.mark.parametrize(("pvalue", "is_replaced"), [(0.08, True), (0.12, False)])
def test_a_corrected_strength_gives_way_when_its_test_doubts_it_at_ten_percent(pvalue, is_replaced):
    fit = on_logs(recovery(0)).fit(reps=999, rng=0)._fit
    theta = fit.design.raw.copy()
    theta[fit.design.lags] = 1 - fit._strength_test.interval(pvalue)[1]
    assert (_median_if_rejected(fit._simulator, theta) is not None) == is_replaced


def test_a_recovery_keeps_its_strength_and_its_equilibrium():
    fits = [lh.StateSpaceAR(recovery(seed, error=0.1)).fit(reps=39, rng=seed) for seed in range(8)]
    assert np.median([1 - res.params["b1"] for res in fits]) == pytest.approx(0.2, rel=0.15)
    K = [np.exp(res.params["const"] / (1 - res.params["b1"])) for res in fits]
    assert np.median(K) == pytest.approx(1000, rel=0.15)
    assert "distant start 100%" in str(fits[0].summary())
    for free_start in (False, None):
        notes = lh.StateSpaceAR(recovery(0, error=0.1), free_start=free_start).fit(reps=0).notes
        assert any("makes mu_D too low" in note for note in notes) == (free_start is False)


@pytest.mark.parametrize(
    ("series", "counts"), [(6535, (6, 7)), (9200, (5, 7)), (1818, (43_841.5, 44_000))]
)
def test_one_more_animal_in_the_first_count_does_not_overturn_a_finding(data_dir, series, counts):
    table = pd.read_csv(data_dir / "gpdd_annual_long.csv", index_col="year")
    census = table.loc[table["series_id"] == series, "count"].iloc[:30].copy()
    for census.iloc[0] in counts:
        res = lh.StateSpaceAR(census).fit(reps=199, rng=0)
        assert res.test_density_dependence().pvalue < 0.1


def test_a_free_start_is_one_more_coefficient_of_the_multivariate_normal():
    logs = np.log(recovery(0, error=0.1))
    model = lh.StateSpaceAR(np.exp(logs), free_start=True)
    const, b, sigma2, error = params = [1.5, 0.78, 0.012, 0.008]
    years = np.arange(30)
    cov = sigma2 / (1 - b**2) * b ** np.abs(years - years[:, None]) + error * np.eye(30)
    fading, rest = b**years, logs - const / (1 - b)
    away = fading @ np.linalg.solve(cov, rest) / (fading @ np.linalg.solve(cov, fading))
    expected = stats.multivariate_normal(away * fading, cov).logpdf(rest)
    assert model.loglike(params) == pytest.approx(expected)
    assert lh.StateSpaceAR(np.exp(logs), free_start=False).loglike(params) < expected - 20
    with pytest.raises(ValueError, match="year as a covariate"):
        lh.StateSpaceAR(np.exp(logs), years * 1.0, free_start=True)


def test_a_forecast_of_counts_adds_the_census_error():
    counts = lh.ARGenerator([0.2], mean=5, sigma2=0.01, log=True).simulate(200, obs_cv=0.1, rng=0)
    for model in (on_logs(counts, obs_cv=0.1), lh.StateSpaceAR(counts, obs_variance=0.01)):
        res = model.fit(reps=0)
        true, counted = (res.get_forecast(1, census_error=flag) for flag in (False, True))
        added = np.log(counted.paths.to_numpy()).var() - np.log(true.paths.to_numpy()).var()
        assert added == pytest.approx(0.01, rel=0.2)
        assert "census_error=True" in true.notes[0] and not counted.notes


def test_the_bison_and_the_grizzlies_agree_with_themselves(real_census):
    bison = on_logs(real_census("bison_bialowieza"), maturity=4).fit(reps=999, rng=0)
    estimate, lower, upper = bison.derived().loc["mu_D", ["estimate", "lower", "upper"]]
    assert 0 < lower < estimate < upper
    bears = on_counts(real_census("grizzly_yellowstone"), maturity=5, adult_survival=0.9)
    res = bears.fit(reps=999, rng=0)
    ends = res.conf_int()
    assert ((ends[0] <= res.params) & (res.params <= ends[1])).all()
    assert ((ends[0] > 0) | (ends[1] < 0)).tolist() == (res.pvalues <= 0.05).tolist()
    assert res.derived().loc["return_time", ["estimate", "std_err"]].tolist() == [np.inf] * 2


def test_the_note_on_a_trend_fits_the_model():
    counts = walk(0, 0.05, 0.03)
    assert "year is a covariate" in on_logs(counts, np.arange(30.0)).fit(reps=39, rng=0).notes[0]
    assert "will not go on" in on_logs(counts).fit(reps=0).notes[0]


def test_a_regular_step_is_named():
    counts = case("every_second_year")
    with pytest.raises(lh.CensusError, match=r"step of 2 years.*index // 2.*StateSpaceAR"):
        on_counts(counts, maturity=2)
    assert on_counts(counts, time=counts.index // 2).nobs == len(counts) - 1
    notes = " ".join(lh.StateSpaceAR(counts).fit(reps=0).notes)
    assert "2 years apart" in notes and "b and -b fit alike" in notes
    gappy = lh.datasets.load_lynx().iloc[:45].pipe(lambda y: y[y.index % 3 > 0])
    with pytest.raises(lh.CensusError, match=r"gaps are the cause\. StateSpaceAR uses every count"):
        on_counts(gappy, maturity=2)

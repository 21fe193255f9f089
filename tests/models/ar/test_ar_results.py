import numpy as np
import pandas as pd
import pytest
from scipy import stats
from statsmodels.tsa.ar_model import AutoReg
from statsmodels.tsa.statespace.sarimax import SARIMAX

import lifehistory_ts as lh

LYNX, BIRDS = lh.datasets.load_lynx(), lh.datasets.load_simulated_birds()
GROWING = lh.ARGenerator([1], mean=3, sigma2=0.02**2, drift=0.08, log=True).simulate(40, rng=0)


def fit(counts, maturity=1, reps=1000, **options):
    return lh.StageStructuredAR(counts, maturity=maturity, **options).fit(reps=reps, rng=0)


def has_note(res, words):
    return any(words in note for note in res.notes)


@pytest.fixture(scope="module")
def birds():
    return fit(BIRDS, 2, adult_survival=0.7)


@pytest.fixture(scope="module")
def lynx():
    """Regulated beyond doubt, so that every interval is closed."""
    return fit(LYNX, 2, adult_survival=0.7)


def test_life_history_quantities_follow_from_mu_D(lynx):
    table = lynx.derived()[["estimate", "lower", "upper"]]
    mu_D, T = table.loc["mu_D"].to_numpy(), 2 + 0.7 / 0.3
    assert mu_D[0] == pytest.approx(1 - lynx.params[["b1", "b2"]].sum())
    np.testing.assert_allclose(table.loc["D"], mu_D / 0.3)
    np.testing.assert_allclose(table.loc["generation_time"], T)
    np.testing.assert_allclose(table.loc["gamma"], mu_D / 0.3 / T)
    np.testing.assert_allclose(table.loc["return_time"], 0.3 * T / mu_D[[0, 2, 1]])
    assert table.loc["K", "estimate"] == pytest.approx(lynx.params["const"] / mu_D[0])
    assert lynx.generator().mean == pytest.approx(table.loc["K", "estimate"])


def test_each_age_exerts_its_maternity_minus_its_coefficient():
    maternity = np.array([0.5, 0.3, 0.2])
    res = lh.AgeStructuredAR(BIRDS, lifespan=3, net_maternity=maternity).fit(reps=400, rng=0)
    table = res.derived()
    assert table.loc[["D1", "D2", "D3"], "estimate"].sum() == pytest.approx(
        table.loc["D", "estimate"]
    )
    np.testing.assert_allclose(
        table.loc["D1":"D3", "lower"], maternity - res.conf_int()[1]["b1":"b3"]
    )
    assert table.loc["gamma", "upper"] == pytest.approx(table.loc["D", "upper"] / 1.7)
    with pytest.raises(ValueError, match="sums to 2"):
        lh.AgeStructuredAR(BIRDS, lifespan=3, net_maternity=2 * maternity)


def test_the_survival_test_agrees_with_the_interval_for_b1(birds):
    lower = birds.conf_int().loc["b1", 0]
    inside, outside = (fit(BIRDS, 2, adult_survival=lower + d) for d in (0.01, -0.01))
    assert outside.test_adult_survival().pvalue < 0.05 < inside.test_adult_survival().pvalue
    with pytest.raises(ValueError, match="maturity above 1"):
        fit(BIRDS, adult_survival=0.7).test_adult_survival()


def test_a_growing_population_gets_no_equilibrium_and_keeps_growing():
    res = fit(GROWING)
    table = res.derived()
    assert table.loc["mu_D", ["estimate", "lower", "upper"]].tolist() == [0, 0, 0]
    assert np.isnan(table.loc["K", "estimate"]) and table.loc["K", "upper"] == np.inf
    for words in ("boundary", "[0, 0]", "ThetaLogistic", "upward trend", "CV", "K is undefined"):
        assert has_note(res, words)
    assert "is empty and shown as 0 to 0" in " ".join(str(res.summary()).split())
    on_logs = fit(GROWING, log=True)
    band = on_logs.get_forecast(5).summary_frame().iloc[-1]
    assert band["lower"] < GROWING.iloc[-1] * np.exp(5 * 0.08) < band["upper"]
    assert band["lower"] < band["mean"] < band["upper"]


def test_a_well_behaved_census_gets_no_strain_notes():
    res = fit(lh.ARGenerator([0.5], mean=100).simulate(80, rng=0))
    assert len(res.notes) == 1
    assert "assumes exact counts" in res.notes[0] and "obs_error_sensitivity" in res.notes[0]


def test_notes_on_cycles_short_series_and_missing_years():
    assert has_note(fit(LYNX, log=True), "residuals are autocorrelated")
    assert has_note(fit(BIRDS.iloc[:18], 3), "few years")
    assert has_note(fit(BIRDS), "No complete count in 1989, 2004")
    assert has_note(fit(BIRDS.to_numpy()), "taken as consecutive")
    assert has_note(fit(BIRDS.reset_index(drop=True).iloc[5:]), "numbers (5 to 47)")
    cycling = lh.ARGenerator.from_life_history(maturity=4, adult_survival=0.95, D=8, mean=100)
    assert has_note(
        fit(cycling.simulate(300, rng=0), 4, adult_survival=0.95), "only to first order"
    )


def test_notes_on_a_distant_start_and_on_zeros():
    recovering = fit(lh.ARGenerator([0.8], mean=1000).simulate(25, initial=10, rng=0))
    assert recovering.derived().loc["mu_D", "estimate"] == pytest.approx(0.2, abs=0.005)
    assert has_note(recovering, "levelling off")
    assert not has_note(recovering, "lies outside its own 95% interval")
    assert has_note(fit((BIRDS - 420).clip(lower=0)), "of the counts are zero")


def test_marginal_evidence_is_explained_exactly_when_it_arises():
    runs = lh.ARGenerator([0.7], mean=100).simulate(35, reps=40, rng=0)
    fits = [fit(runs[run], reps=399) for run in runs]
    marginal = [0.025 < res.test_density_dependence().pvalue <= 0.05 for res in fits]
    assert any(marginal)
    assert [has_note(res, "evidence is marginal") for res in fits] == marginal


def test_levels_and_methods_are_checked(birds):
    with pytest.raises(ValueError, match=r"alpha=0\.05 gives a 95% interval"):
        birds.conf_int(95)
    with pytest.raises(ValueError, match="reps=19999"):
        birds.derived(alpha=0.0001)
    with pytest.raises(ValueError, match="method must be one of"):
        birds.derived(method="bca")
    with pytest.raises(ValueError, match="too few"):
        fit(BIRDS, reps=10)
    with pytest.raises(ValueError, match="without reps=0"):
        fit(BIRDS, reps=0).test_density_dependence()
    assert set(fit(BIRDS, reps=0).derived()["method"]) == {"wald"}


def test_forecasts_equal_autoreg_and_their_intervals_are_a_little_wider():
    counts = lh.ARGenerator([0.9, -0.3], mean=100).simulate(60, rng=0)
    ours = fit(counts, 2, reps=0).get_forecast(5).summary_frame()
    theirs = AutoReg(counts.to_numpy(), 2).fit().get_prediction(60, 64)
    np.testing.assert_allclose(ours["mean"], theirs.predicted_mean)
    widening = (ours["upper"] - ours["lower"]) / np.ptp(theirs.conf_int(), axis=1)
    assert 1 < widening.mean() < 1.15


def test_a_forecast_after_a_late_gap_equals_statsmodels_filter():
    counts = LYNX.mask(LYNX.index.isin([1931, 1933]))
    res = fit(counts, 3, reps=0, log=True)
    theirs = SARIMAX(np.log(counts).to_numpy(), order=(3, 0, 0), trend="c").filter(
        res.params.to_numpy()
    )
    future = theirs.get_forecast(4)
    expected = np.exp(future.predicted_mean + future.var_pred_mean / 2)
    np.testing.assert_allclose(res.forecast(4), expected, rtol=1e-6)


def test_predict_takes_calendar_years(birds):
    predicted = birds.predict(1988, 2022)
    assert predicted.index.tolist() == list(range(1988, 2023))
    assert predicted[[1989, 1990, 1991]].isna().all()
    assert predicted[2000] == pytest.approx(birds.params.iloc[:3] @ [1, BIRDS[1999], BIRDS[1998]])
    pd.testing.assert_series_equal(predicted.loc[2021:], birds.forecast(2))
    with pytest.raises(ValueError, match="calendar years from 1971"):
        birds.predict(0, 10)


def test_plots_show_the_numbers_of_the_fit(birds, lynx):
    series, _, acf, _ = birds.plot_diagnostics().axes
    assert np.isnan(series.lines[0].get_ydata()[1989 - 1971])
    np.testing.assert_allclose(acf.lines[-1].get_ydata()[:5], birds.generator().acf(4))
    np.testing.assert_allclose(
        birds.plot_forecast(4).axes[0].lines[-1].get_ydata(), birds.get_forecast(4).median
    )
    x, p = lynx.plot_confidence_curve("D").axes[0].lines[0].get_data()
    lower, upper = lynx.derived().loc["D", ["lower", "upper"]]
    np.testing.assert_array_equal(p > 0.05, (lower <= x) & (x <= upper))
    assert "not stationary" in fit(GROWING).plot_diagnostics().axes[2].get_title()


@pytest.mark.parametrize("drift", [3, -3])
def test_forecasts_of_a_drifting_population_cover(drift):
    runs = lh.ARGenerator([1], mean=500, sigma2=25, drift=drift).simulate(60, reps=60, rng=0)
    covered = 0
    for run in runs:
        band = fit(runs[run].iloc[:50], reps=199).get_forecast(10).summary_frame().iloc[-1]
        covered += band["lower"] <= runs[run].iloc[-1] <= band["upper"]
    assert covered >= stats.binom(60, 0.95).ppf(0.005)


def test_walds_interval_for_K_is_open_without_regulation():
    runs = lh.ARGenerator([0.99], mean=500).simulate(25, reps=40, rng=0)
    tables = [fit(runs[run], reps=0).derived() for run in runs]
    in_doubt = [table.loc["mu_D", "lower"] < 0 for table in tables]
    is_open = [table.loc["K", ["lower", "upper"]].tolist() == [0, np.inf] for table in tables]
    assert is_open == in_doubt
    assert sum(in_doubt) > len(tables) / 2


def test_series_are_read_by_their_labels(birds):
    assert birds.model.loglike(birds.params_raw[::-1]) == birds.llf
    model = lh.AgeStructuredAR(BIRDS, lifespan=2, net_maternity=pd.Series({2: 0.8, 1: 0.2}))
    assert model.fit(reps=0).derived().loc["generation_time", "estimate"] == pytest.approx(1.8)


def test_a_note_says_when_the_estimate_ignores_the_stated_error():
    model = lh.StageStructuredAR(BIRDS, maturity=1, obs_cv=0.05)
    res = model.fit(reps=99, bias_correct=False, rng=0)
    assert has_note(res, "ignore the stated") and not has_note(res, "forecasts allow for")

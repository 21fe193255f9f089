import pickle
from functools import partial

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from pandas.testing import assert_frame_equal

import lifehistory_ts as lh
from lifehistory_ts.models.base import robustness
from lifehistory_ts.models.base.influence import BridgedRegression, without_windows
from lifehistory_ts.models.base.robustness import Finding

YEARS = pd.RangeIndex(1990, 2020, name="year")
on_logs = partial(lh.StageStructuredAR, maturity=1, log=True)


def series(seed, b=0.3, drift=0.0):
    rng, logs = np.random.default_rng(seed), [0.0]
    for _ in YEARS[1:]:
        logs.append(b * logs[-1] + rng.normal(0, 0.1))
    return pd.Series(500 * np.exp(logs + drift * np.arange(len(YEARS))), YEARS, name="count")


def weighted_t(counts):
    parts = []
    for site, column in enumerate(np.log(counts.T)):
        years = np.flatnonzero(~np.isnan(column))
        gaps, logs = np.diff(years), column[years]
        own = np.outer(gaps, np.arange(counts.shape[1]) == site)
        parts.append(np.c_[np.diff(logs), gaps, gaps * logs[:-1], own])
    rows = np.vstack(parts)
    return sm.WLS(rows[:, 0], rows[:, 2:], 1 / rows[:, 1]).fit().tvalues[0]


@settings(max_examples=4)
@given(st.integers(0, 1000), st.sampled_from([1, 3]))
def test_the_bridged_deletions_are_those_of_refitting_statsmodels(seed, sites):
    counts = np.column_stack([series(seed + site)[:12] for site in range(sites)])
    counts[[2, 7, 8], 0] = np.nan
    regression = BridgedRegression(np.log(counts), counts[:, :0])
    for cell in map(tuple, np.argwhere(counts > 0)):
        rest = counts.copy()
        rest[cell] = np.nan
        assert regression.without_counts()[cell] == pytest.approx(weighted_t(rest))
    for site in range(sites * (sites > 1)):
        expected = weighted_t(np.delete(counts, site, 1))
        assert regression.without_series()[site] == pytest.approx(expected)


@settings(max_examples=3)
@given(st.integers(0, 1000), st.integers(1, 3), st.sampled_from([None, 4]))
def test_the_windows_deletions_are_those_of_the_model_without_each_count(seed, lags, hold_back):
    counts, rain = series(seed).mask(YEARS == 2001), series(seed + 1).rename("rain")
    build = partial(lh.StageStructuredAR, exog=rain, maturity=lags, hold_back=hold_back)
    rows = build(counts).fit(reps=0).resid.index.to_numpy() - 1990
    statistics = without_windows(counts.values, np.c_[rain], rows, lags, hold_back or lags)
    for year in (1990, 1992, 2002, 2010, 2019):
        model = build(counts.drop(year))
        test = sm.OLS(model.endog, model.exog).fit().t_test(([0, 0] + [1] * lags, 1))
        assert statistics[year - 1990] == pytest.approx(test.tvalue.item(), rel=1e-5)


@pytest.mark.parametrize("row", [0, 200])
def test_an_outliers_distance_is_in_standard_deviations_of_its_own_estimate(row):
    logs = np.random.default_rng(0).normal(0, 0.1, (400, 1)).cumsum(axis=0)
    logs[row] -= 8
    distance = BridgedRegression(logs, logs[:, :0]).distance(row, 0)
    assert distance == pytest.approx(80 * np.sqrt(2 if row else 1), rel=0.1)


def test_a_count_that_the_fit_does_not_use_hides_no_other():
    counts = series(1, b=1) / np.select([YEARS == 2004, YEARS == 1990], [10, 100], 1)
    summary = on_logs(counts, hold_back=3).fit(reps=39, rng=0).summary()
    assert "rests on one count, that of 2004" in " ".join(str(summary).split())


def test_a_series_that_varies_in_one_count_rests_on_it():
    counts = pd.Series(np.where(YEARS == 2004, 35.0, 10.0), YEARS)
    res = on_logs(counts).fit(reps=39, rng=0)
    text = robustness.rests_on_one_count(res._alternatives, res._record.settings)
    assert "that of 2004: without it, the model cannot be fitted" in text


@pytest.mark.parametrize("model", [on_logs, lh.ThetaLogistic])
def test_the_verdict_names_a_mistyped_count_and_leaves_true_findings_alone(model):
    def verdicts(censuses):
        fits = [model(counts).fit(reps=39, rng=0) for counts in censuses]
        return [" ".join(str(res.summary()).split("Ecological")[0].split()) for res in fits]

    walks = [series(seed, b=1) / np.where(YEARS == 2004, 10, 1) for seed in range(6)]
    found = [text for text in verdicts(walks) if "Evidence of regulation" in text]
    assert sum("rests on one count, that of 2004: without it, p = " in t for t in found) >= 4
    assert sum("rests on one count" in text for text in verdicts(map(series, range(6)))) <= 1


def test_the_verdict_and_the_table_give_the_same_p_without_the_count():
    counts = series(1, b=1) / np.where(YEARS == 1990, 4, 1)
    res = on_logs(counts).fit(reps=199, rng=0)
    without = on_logs(counts[1:]).fit(reps=199, rng=0).test_density_dependence().pvalue
    assert res.check_assumptions().loc["the count of 1990 left out", "pvalue"] == without
    assert f"without it, p = {without:.3f}." in " ".join(str(res.summary()).split())


@pytest.mark.parametrize(
    ("distance", "pvalue", "qualified"),
    [(2.9, 0.19, False), (2.9, 0.21, True), (3.1, 0.06, True), (3.1, 0.05, False)],
)
def test_an_outlier_needs_a_smaller_rise_in_p(monkeypatch, distance, pvalue, qualified):
    res = on_logs(series(0)).fit(reps=39, rng=0)
    test = res.test_density_dependence()
    monkeypatch.setattr(BridgedRegression, "distance", lambda *_: distance)
    changed = type(test)(**{**vars(test), "pvalue": pvalue})
    monkeypatch.setattr(type(res), "test_density_dependence", lambda _: changed)
    assert bool(robustness.rests_on_one_count(res._alternatives, res._record.settings)) == qualified


def test_each_row_is_the_fit_that_a_user_would_make_by_hand():
    counts = series(0).drop(2001)
    year = pd.DataFrame({"t": YEARS}, YEARS)
    res = on_logs(counts).fit(reps=39, rng=3)
    table = res.check_assumptions(0.1)
    by_hand = {
        "as fitted": on_logs(counts),
        "the count scale": lh.StageStructuredAR(counts, maturity=1),
        "census error estimated": lh.StateSpaceAR(counts),
        "an equilibrium that trends": on_logs(counts, year),
        "maturity 2": lh.StageStructuredAR(counts, maturity=2, log=True),
    }
    assert list(table) == ["estimate", "lower", "upper", "pvalue", "regulated"]
    assert [label for label in table.index if "left out" not in label] == list(by_hand)
    for label, model in by_hand.items():
        fit = model.fit(reps=39, rng=3)
        row = fit.derived(0.1).loc["mu_D", ["estimate", "lower", "upper"]]
        expected = [*row, fit.test_density_dependence().pvalue]
        assert list(table.loc[label][:4]) == pytest.approx(expected, abs=1e-3), label
    again = pickle.loads(pickle.dumps(res))
    assert_frame_equal(again.check_assumptions(0.1), table)
    assert str(pickle.loads(pickle.dumps(table))) == str(table)
    assert type(table.iloc[:2]) is pd.DataFrame
    assert [t.get_text() for t in res.plot_assumptions(0.1).axes[0].get_yticklabels()] == list(
        table.index
    )


def test_the_sentences_tell_a_lost_finding_from_lost_power_and_names_stay_text():
    rows = [
        Finding("as fitted", "gamma", 0.4, 0.1, 0.7, 0.01),
        Finding("<b>a</b>", "gamma", 0.3, 0.1, 0.6, 0.02),
        Finding("b", "gamma", 0.21, 0, 0.9, 0.2),
        Finding("c", "gamma", 0.19, 0, 0.9, 0.3),
        Finding("d", "mu_D", 0.05, 0, 0.3, 0.4),
        Finding("f", "gamma", 0.5, 0, 2, 0.21),
        Finding("g", "gamma", 0, 0, 1, 0.01),
        Finding("e", "gamma", *[np.nan] * 4),
    ]
    table = robustness.table(rows, [], 0.05)
    text = " ".join(str(table).split())
    for words in (
        "survives these changes: <b>a</b>.",
        "With b, the test loses power",
        "With c, the finding is lost: the estimate falls to 0.19, although",
        "With d, the finding is lost: the estimate falls to 0.050, and its interval excludes",
        "With f, no evidence is left either way",
        "With g, the data cannot tell",
        "With d it is mu_D",
        "With e, the data cannot tell",
        "Do not pick the best row",
    ):
        assert words in text
    assert "<b>" not in table._repr_html_()
    assert "appears only with: <b>a</b>." in " ".join(
        robustness.table(rows[2:0:-1], [], 0.05).attrs["notes"]
    )


def test_a_row_that_cannot_be_fitted_is_named_and_reps_are_needed():
    model = on_logs(series(0)[:6])
    assert "There is no row for maturity 2. Too few years" in "".join(
        model.fit(reps=39, rng=0).check_assumptions().attrs["notes"]
    )
    with pytest.raises(ValueError, match="needs simulated series"):
        model.fit(reps=0).check_assumptions()


def test_the_note_on_a_trend_gives_the_strength_around_a_moving_equilibrium():
    counts = series(0, drift=0.04)
    moving = on_logs(counts, pd.DataFrame({"t": YEARS}, YEARS)).fit(reps=99, rng=0)
    strength = moving.derived().loc["mu_D", "estimate"]
    notes = " ".join(on_logs(counts).fit(reps=999, rng=0).notes)
    assert f"moving equilibrium, the strength of regulation is about {strength:.2f}," in notes
    test = moving.test_density_dependence()
    assert f"by chance (p is about {test.pvalue:.2f})" in notes
    assert ("no more than a random walk" in notes) == (test.pvalue > 0.05)
    assert strength > 0.4 and "moving equilibrium, the" not in " ".join(moving.notes)

"""Columns that are not counts, and values that were matched wrongly or dropped in silence."""

import pickle
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal, assert_series_equal

import lifehistory_ts as lh


def case(name):
    return lh.read_census(Path(__file__).parent / "cases" / f"{name}.csv")


def refused(words):
    return pytest.raises(ValueError, match=re.escape(words))


def warned(words):
    return pytest.warns(lh.LifeHistoryWarning, match=re.escape(words))


def fit_ar(counts, exog=None):
    return lh.StageStructuredAR(counts, exog, maturity=1, log=True).fit(reps=99, rng=0)


def fit_formula(formula, data):
    model = lh.StageStructuredAR.from_formula(formula, data, maturity=1, log=True)
    return model.fit(reps=0, rng=0)


def sites(*names):
    """Return independent series that rise in size from one column to the next."""
    logs = np.random.default_rng(0).normal(4 + np.arange(len(names)) / 2, 0.1, (20, len(names)))
    return pd.DataFrame(np.exp(logs), pd.RangeIndex(2000, 2020, name="year"), list(names))


# Indices and logarithms


def test_an_index_asks_for_a_threshold():
    index = case("index")["index"]
    res = fit_ar(index)
    with warned("seem not to be counts of animals"):
        notes = res.extinction_risk(20).attrs["notes"]
    assert "Give threshold=" in notes[0]
    assert res.extinction_risk(20, 0.5)["probability"].iloc[-1] < 0.1
    res.extinction_risk(2, threshold=1)  # which is meant, so that a warning would be an error


def test_an_index_is_known_by_its_name_or_its_small_fractions():
    index = case("index")["index"]
    for series in ((100 * index).round(), (5 * index).rename("voles")):
        with warned("threshold="):
            fit_ar(series).extinction_risk(2)
    with refused("seem not to be counts"):
        fit_ar(index / 10).extinction_risk(2)
    fit_ar((812.3 * index).rename("estimate")).extinction_risk(2)


def test_logarithms_are_doubted_by_their_name():
    logs = case("log_index")["log10_index"]
    with warned("'log10_index' seems to hold logarithms"):
        res = lh.StateSpaceAR(logs).fit(reps=0)
    assert any("logarithms" in note for note in pickle.loads(pickle.dumps(res)).notes)
    with warned("'lnN' seems to hold logarithms"):
        fit_formula("lnN ~ 1", pd.DataFrame({"lnN": logs * np.log(10)}))
    # Counts that keep the name, and other names that only resemble it, draw no warning.
    for series in (10**logs, logs.rename("loggerhead"), (5 * logs).round().rename("Log Creek")):
        lh.StateSpaceAR(series)


def test_the_unlogged_index_has_the_risk_that_its_logarithms_hide():
    index = (10 ** case("log_index")["log10_index"]).rename("index")
    risk = lh.StateSpaceAR(index).fit(reps=0, rng=0).extinction_risk(10, index.iloc[-1] / 2)
    assert risk["probability"].iloc[-1] == pytest.approx(0.41, abs=0.05)


# Errors and limits among the columns


def test_an_estimate_is_not_added_to_its_limits():
    table = case("limits")
    with refused("The columns 'se', 'lcl', 'ucl' seem to hold the error or the limits"):
        lh.MultiSiteAR(table)
    with refused("as a class"):
        lh.AgeStructuredVAR(table)


@pytest.mark.parametrize(
    "names",
    [
        ("min", "max"),
        ("Minimum count", "Maximum count"),
        ("lower", "moose", "upper"),
        ("elk_low", "elk", "elk_high"),
        ("2.5%", "median", "97.5%"),
        ("ic_bas", "cmr", "ic_haut"),
        ("SE", "moose"),
        ("north_sd", "north", "south"),
        ("hours", "count"),
    ],
)
def test_statistics_go_by_many_names(names):
    with refused(f"The columns {names[0]!r}"):
        lh.MultiSiteAR(sites(*names))


@pytest.mark.parametrize(
    "names",
    [
        ("Lower Lake", "Upper Lake"),
        ("Lower", "Middle", "Upper"),
        ("Lower", "Upper"),
        ("SE", "NW"),
        ("N", "SE", "SW"),
        ("SD", "MN"),
        ("Var", "Isère", "Drôme"),
        ("Max Pond", "Low Fen", "High Moor"),
    ],
)
def test_sites_may_have_names_like_statistics(names):
    assert lh.MultiSiteAR(sites(*names)).nobs == 20


@pytest.mark.parametrize("observation", ["lognormal", "poisson", "negative_binomial"])
def test_a_measure_with_zeros_gets_one_message_whose_ways_out_work(observation):
    table = case("measure_zeros")
    with refused("neither logarithms nor a model of whole counts") as caught:
        lh.MultiSiteAR(table, observation=observation)
    assert "counts.loc[:, counts.min() > 0]" in str(caught.value)
    lh.MultiSiteAR(table.loc[:, table.min() > 0])
    with refused("StageStructuredAR with log=False"):
        lh.StateSpaceAR(table["Hollow"], observation=observation)
    lh.StageStructuredAR(table["Hollow"], maturity=1, log=False)


# Covariates after the last count


def test_recorded_covariates_of_uncounted_years_are_used():
    data = case("late_covariates")
    frost = data[["frost"]]
    res = fit_ar(data["count"], frost)
    without_record = fit_ar(data["count"].dropna(), frost.loc[:2020])
    expected = without_record.get_prediction(2021, 2023, exog=frost.loc[2021:]).summary_frame()
    assert expected["mean"].iloc[0] == pytest.approx(330, rel=0.02)
    for same in (res, pickle.loads(pickle.dumps(res))):
        assert_frame_equal(same.get_prediction(2021, 2023).summary_frame(), expected)
    assert_series_equal(res.forecast(3), expected["mean"], check_names=False)


def test_the_record_yields_to_exog_and_ends_in_the_means():
    data = case("late_covariates")
    res = fit_formula("count ~ frost", data)
    plain = fit_formula("count ~ frost", data.loc[:2020])
    assert_series_equal(res.forecast(3, exog=[0, 0, 0]), plain.forecast(3, exog=[0, 0, 0]))
    mean = data["frost"].loc[1992:2020].mean()
    expected = plain.forecast(4, exog=[3, 2.5, 3, mean])
    assert_series_equal(res.forecast(4), expected)
    assert_series_equal(res.forecast(4, exog={"frost": {2024: mean}}), expected)
    assert "in 2024, stay at their means" in res.get_forecast(4).notes[0]


@pytest.mark.parametrize("refit", [False, True])
def test_append_goes_on_with_the_record(refit):
    data = case("late_covariates")
    longer = fit_formula("count ~ frost", data).append({2021: 350}, refit=refit)
    plain = fit_formula("count ~ frost", data.loc[:2020])
    plain = plain.append({2021: 350}, exog=[3.0], refit=refit)
    assert_series_equal(longer.forecast(2), plain.forecast(2, exog=[2.5, 3]))


@pytest.mark.parametrize(("lag", "year"), [(1, 2020), (2, 2019)])
def test_a_lag_names_the_past_year_that_it_lacks(lag, year):
    data = case("late_covariates")
    with_gaps = data.loc[:2020].copy()
    with_gaps.loc[year:, "frost"] = np.nan
    res = fit_formula(f"count ~ lag(frost, {lag})", with_gaps)
    with refused(f"for 2021 needs the 'frost' of {year}"):
        res.forecast(1, exog=data.loc[[2021], ["frost"]])
    with refused(f"for 2021 needs the 'frost' of {year}"):
        res.append({2021: 350}, exog=data.loc[[2021], ["frost"]])
    complete = fit_formula(f"count ~ lag(frost, {lag})", data)
    given = data.loc[year:, ["frost"]]
    assert_series_equal(res.forecast(3, exog=given), complete.forecast(3))
    appended = res.append({2021: 350}, exog=given)
    assert_series_equal(appended.predict(2021, 2021), complete.append({2021: 350}).predict(2021))


# Arrays beside sites that are named like an array's columns


def test_an_array_follows_the_order_of_the_sites():
    counts = sites(*sorted(f"X{number}" for number in range(1, 13)))
    variance = np.tile(np.arange(1, 13) / 1000, (20, 1))
    exists = np.ones(counts.shape, dtype=bool)
    exists[:5, 1] = False
    rain = np.random.default_rng(1).normal(size=counts.shape)
    counts = counts.where(exists)

    def fit(convert):
        options = {"obs_variance": convert(variance), "exists": convert(exists)}
        return lh.MultiSiteAR(counts, {"rain": convert(rain)}, **options).loglike(
            [0.01, 0.3, 0.01, 0.01, 0.005]
        )

    labelled = fit(lambda array: pd.DataFrame(array, counts.index, counts.columns))
    assert np.isfinite(labelled)
    assert fit(np.array) == labelled
    assert fit(np.ndarray.tolist) == labelled
    with warned("taken for 12 covariates that all sites share"):
        lh.MultiSiteAR(counts, rain)

import datetime

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import lifehistory_ts as lh
from lifehistory_ts.census.counts import make_census
from lifehistory_ts.census.years import list_years

YEARS = np.arange(1980, 2010)
COUNTS = pd.Series(np.random.default_rng(0).poisson(100, 30).astype(float), YEARS, name="herons")
SNOW = pd.Series(np.random.default_rng(1).normal(size=30), YEARS, name="snow")


def changed(year, value):
    counts = COUNTS.astype(object) if isinstance(value, str) else COUNTS.copy()
    counts.loc[year] = value
    return counts


@pytest.mark.parametrize(
    ("counts", "options", "message"),
    [
        (COUNTS.rename({1985: 1984}), {}, "Duplicate years: 1984"),
        (COUNTS.rename({1985: 1985.5}), {}, "1985.5 is not a whole number"),
        (COUNTS.rename({1988: 19988}), {}, "19988 .* typo"),
        (COUNTS.rename({1988: 198}), {}, "198 .* typo"),
        (COUNTS.rename({1988: np.nan}), {}, "Row 9 has no year"),
        (COUNTS.rename({1988: "spring"}), {}, "'spring' is not a year"),
        (changed(1990, -1), {}, "'herons' is negative in 1990"),
        (changed(1990, np.inf), {}, "'herons' is infinite in 1990"),
        (changed(1990, "c. 200"), {}, "'c. 200' in 1990"),
        (changed(1990, 1e200), {}, "1990, too extreme"),
        (changed(1990, 0), {"log": True}, "zero in 1990.*No offset"),
        (COUNTS * 0 + 7, {}, "constant at 7"),
        (pd.Series(0.1 * YEARS, YEARS).drop(1990), {}, "exactly linear"),
        (pd.Series(1.1 ** np.arange(30), YEARS), {}, "follows exactly"),
        (COUNTS * np.nan, {}, "has no counts"),
        (COUNTS.iloc[:0], {}, "has no counts"),
        (COUNTS.iloc[:1], {}, "Too few years"),
        (COUNTS.iloc[:7], {}, "needs 6 complete windows .* give 5"),
        (COUNTS[YEARS % 3 > 0], {}, "20 counted years give 0"),
        (COUNTS.reset_index(), {}, "takes one series"),
        ("herons.csv", {}, "read_census"),
        (COUNTS.to_numpy(), {"time": YEARS[1:]}, "29 years for 30 rows"),
        (COUNTS, {"exog": pd.DataFrame({"a": SNOW, "b": 2 * SNOW + 1})}, "'b' is collinear with"),
        (COUNTS, {"exog": SNOW * 0 + 1}, "'snow' is constant"),
        (COUNTS, {"exog": COUNTS.shift().rename("last")}, "collinear with the counts"),
        (COUNTS, {"exog": SNOW.rename("b1")}, "uses the name 'b1'"),
        (COUNTS, {"exog": SNOW.to_numpy()[1:]}, "29 rows for 30"),
        (COUNTS, {"exog": SNOW.reset_index(drop=True)}, "shares no year"),
        (COUNTS, {"obs_cv": COUNTS.drop([1990, 1991]) * 0 + 0.1}, "no value for 1990-1991"),
        (COUNTS, {"obs_cv": changed(1990, -1) / 1000}, "negative.* in 1990"),
    ],
)
def test_bad_data_is_named(counts, options, message):
    with pytest.raises(lh.CensusError, match=message):
        lh.StageStructuredAR(counts, maturity=2, **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"adult_survival": 1}, "adult_survival .* below 1"),
        ({"adult_survival": -0.1}, "adult_survival .* at least 0"),
        ({"adult_survival": np.nan}, "adult_survival"),
        ({"maturity": 1.5}, "maturity must be a whole number"),
        ({"maturity": 0}, "maturity must be a whole number"),
        ({"log": "yes"}, "True or False"),
        ({"obs_cv": -0.1}, "obs_cv .* at least 0"),
        ({"obs_cv": 20}, "write 20% as 0.2"),
        ({"obs_cv": [0.1] * 29}, "29 values for 30 rows.*Series indexed by year"),
        ({"hold_back": 1}, "at least the 2 lags"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        lh.StageStructuredAR(COUNTS, **{"maturity": 2, **options})


def test_limits_are_refused_before_any_work():
    model = lh.StageStructuredAR(np.random.default_rng(0).random(50_000), maturity=1)
    with pytest.raises(ValueError, match="Use reps=2000 or fewer"):
        model.fit()
    with pytest.raises(ValueError, match="at most 1,000,000"):
        model.fit(reps=10**9)
    with pytest.raises(lh.CensusError, match="past the limit"):
        make_census(np.arange(20.0), time=np.arange(20) * 100_000)


def test_a_mask_none_and_na_all_mean_not_counted():
    expected = make_census(COUNTS.drop(1990)).counts
    for counts in (
        np.ma.masked_array(COUNTS.to_numpy(), YEARS == 1990),
        [None if year == 1990 else count for year, count in COUNTS.items()],
        COUNTS.astype("Int64").mask(YEARS == 1990),
    ):
        np.testing.assert_array_equal(make_census(counts, time=YEARS).counts, expected)


def test_dates_text_and_a_named_column_give_the_years():
    dates = [datetime.date(year, 5, 1) for year in YEARS]
    for time in (dates, YEARS.astype(str), YEARS.astype(float)):
        np.testing.assert_array_equal(make_census(COUNTS.to_numpy(), time=time).years, YEARS)
    table = COUNTS.rename_axis("an").reset_index()
    np.testing.assert_array_equal(make_census(table, time="an").years, YEARS)


def test_pandas_arguments_align_by_label_not_by_position():
    table = pd.DataFrame({"n": COUNTS, "snow": SNOW}).rename_axis("year").reset_index()
    shuffled = table.sample(frac=1, random_state=0)
    for census in (
        make_census(COUNTS, SNOW[::-1]),
        make_census(table["n"], shuffled["snow"], time=shuffled["year"]),
    ):
        np.testing.assert_array_equal(census.covariates[:, 0], SNOW)
        np.testing.assert_array_equal(census.counts[:, 0], COUNTS)


@given(st.sets(st.integers(0, 40), min_size=5), st.integers(1, 45))
def test_a_window_never_spans_a_gap(years, lags):
    census = make_census(np.ones(len(years)), time=list(years))
    expected = [y for y in sorted(years) if all(y - k in years for k in range(lags + 1))]
    assert census.years[census.window_ends(lags)].tolist() == expected


def test_years_are_listed_as_runs():
    assert list_years([1954, 1941, 1942, 1943]) == "1941-1943, 1954"
    assert list_years(range(0, 20, 2)) == "0, 2, 4, 6, 8, 10 and 4 more"


def test_the_missing_value_of_r_is_a_gap_and_raises_no_warning():
    counts = lh.datasets.load_lynx().to_numpy(copy=True)
    counts.view(np.uint64)[4] = 0x7FF00000000007A2
    assert lh.StageStructuredAR(counts, maturity=2, log=True).nobs == 109

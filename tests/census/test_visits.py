import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given
from hypothesis import strategies as st
from pandas.testing import assert_frame_equal

import lifehistory_ts as lh


def visits(seed=0, years=25):
    rng = np.random.default_rng(seed)
    year = np.repeat(np.arange(1990, 1990 + years), 1 + np.arange(years) % 4)
    sizes = np.exp(rng.normal(5, 0.3, years))[year - 1990]
    return pd.DataFrame({"year": year, "seen": sizes * rng.lognormal(0, 0.2, len(year))})


def pooled(table, time="year"):
    return lh.pool_visits(table, time=time, count="seen")


@given(st.integers(0, 1000))
def test_the_variance_is_the_residual_mean_square_of_an_analysis_of_variance(seed):
    table = visits(seed)
    years = pooled(table.sample(frac=1, random_state=seed))
    within = smf.ols("np.log(seen) ~ C(year)", table).fit().scale
    np.testing.assert_allclose(np.log1p(years["obs_cv"] ** 2 * years["visits"]), within)
    np.testing.assert_allclose(years["obs_variance"], within / years["visits"], rtol=0.03)
    np.testing.assert_allclose(years["count"], table.groupby("year")["seen"].mean())


def test_dates_an_index_and_a_missed_visit_change_nothing_and_the_table_is_untouched():
    table = visits()
    days = pd.to_timedelta(np.arange(len(table)), "D")
    dated = table.assign(day=pd.to_datetime(table["year"].astype(str)) + days)
    missed = pd.concat([table, pd.DataFrame({"year": [1991], "seen": [np.nan]})])
    before = dated.copy()
    for same in (pooled(dated, "day"), pooled(table.set_index("year")), pooled(missed)):
        assert_frame_equal(same, pooled(table))
    assert_frame_equal(dated, before)


def test_the_models_take_the_table_with_a_year_that_was_not_counted():
    table = visits()
    years = pooled(table.assign(seen=table["seen"].mask(table["year"] == 1997)))
    assert years.loc[1997, "visits"] == 0 and years.loc[1997].drop("visits").isna().all()
    assert lh.StateSpaceAR(years["count"], obs_variance=years["obs_variance"]).nobs == 24
    assert lh.ThetaLogistic(years["count"], obs_cv=years["obs_cv"]).nobs == 22


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda t: t.assign(seen=t["seen"].mask(t.index == 4, 0)), "0 or less in 1992"),
        (lambda t: t.assign(seen=t["seen"].astype(object).mask(t.index == 4, "few")), "in 1992"),
        (lambda t: t.assign(year=t["year"].mask(t.index == 4)), "Row 5 has no 'year'"),
        (lambda t: t.drop_duplicates("year"), "No year has two counts"),
        (lambda t: t.rename(columns={"seen": "n"}), "count='seen' names no column"),
    ],
)
def test_bad_visits_are_named(change, message):
    with pytest.raises(lh.CensusError, match=message):
        pooled(change(visits()))


@pytest.mark.parametrize("convert", [list, pd.to_datetime])
def test_winters_are_not_split_at_the_new_year(convert):
    days = convert(["2000-12-15", "2001-01-15", "2001-12-15", "2002-01-15"])
    with pytest.raises(lh.CensusError, match="visits of 2001 lie over six months apart"):
        pooled({"day": days, "seen": [10, 11, 20, 21]}, "day")


def test_an_error_from_few_repeats_gets_a_warning():
    with pytest.warns(lh.LifeHistoryWarning, match="only 27 repeated"):
        pooled(visits(years=19))


def two_groups(name, ratio):
    """Return two visits a year, with an error of 0.1, to each of two groups."""
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"year": np.repeat(np.arange(1990, 2010), 4), name: list("aabb") * 20})
    sizes = np.where(table[name] == "a", 100, 100 * ratio)
    return table.assign(seen=sizes * rng.lognormal(0, 0.1, 80))


@pytest.mark.parametrize("name", ["site", "Species", "colony_id"])
def test_two_populations_are_not_pooled(name):
    table = two_groups(name, ratio=4)
    for same in (table, table.set_index([name, "year"])):
        with pytest.raises(lh.CensusError, match=f"several populations: '{name}' holds 'a', 'b'"):
            pooled(same)
    with pytest.warns(lh.LifeHistoryWarning, match="only 20 repeated"):
        one = pooled(table[table[name] == "a"])
    assert one["obs_cv"].iloc[0] * np.sqrt(2) == pytest.approx(0.1, abs=0.03)


def test_groups_are_doubted_by_their_name_or_by_their_difference():
    with pytest.warns(lh.LifeHistoryWarning, match="pooled as those of one population"):
        pooled(two_groups("site", ratio=1))
    with pytest.warns(lh.LifeHistoryWarning, match="between the values of 'lake'"):
        pooled(two_groups("lake", ratio=4))
    for table in (two_groups("weather", ratio=1), two_groups("observer", ratio=1.5)):
        assert_frame_equal(pooled(table), pooled(table[["year", "seen"]]))

"""The demographic variance from records of females."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import lifehistory_ts as lh

COLUMNS = {"time": "year", "offspring": "daughters", "survived": "alive"}


def records(rng, sizes, good_years=0.0):
    year = np.repeat(2000 + np.arange(len(sizes)), sizes)
    mean = 0.6 + good_years * (year % 2)
    columns = {"daughters": rng.poisson(mean), "alive": rng.random(len(year)) < 0.7}
    return pd.DataFrame({"year": year, **columns})


def estimate(table):
    return lh.estimate_demographic_variance(table, **COLUMNS)


def test_it_is_the_residual_variance_of_an_anova_by_year():
    table = records(np.random.default_rng(0), [5, 40, 2, 17], good_years=2.0)
    anova = smf.ols("I(daughters + 1 * alive) ~ C(year)", table).fit()
    found = estimate(table.sample(frac=1, random_state=0))
    assert found["estimate"] == pytest.approx(anova.mse_resid)
    assert found[["records", "years"]].tolist() == [64, 4]
    dated = table.assign(
        year=pd.to_datetime(table["year"].astype(str), format="%Y")
        + pd.to_timedelta(table.index, "D")
    )
    pd.testing.assert_series_equal(estimate(dated), estimate(table.set_index("year")))


@pytest.mark.parametrize("sizes", [[60] * 4, [2, 3] * 15])
def test_it_is_unbiased_and_its_standard_error_is_its_spread(sizes):
    rng = np.random.default_rng(1)
    found = pd.DataFrame([estimate(records(rng, sizes)) for _ in range(250)])
    spread = found["estimate"].std()
    assert found["estimate"].mean() == pytest.approx(0.6 + 0.7 * 0.3, abs=3 * spread / 250**0.5)
    assert found["std_err"].mean() == pytest.approx(spread, rel=0.15)


def test_a_year_with_one_female_is_named():
    table = records(np.random.default_rng(0), [8, 1, 9])
    with pytest.warns(lh.LifeHistoryWarning, match="one female in 2001"):
        found = estimate(table)
    pd.testing.assert_series_equal(found, estimate(table[table["year"] != 2001]))
    with pytest.raises(lh.CensusError, match="two females"):
        estimate(table.drop_duplicates("year"))


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("daughters", np.nan, "'daughters' is missing in 2001 .first in row 6"),
        ("daughters", -1, "negative in 2001"),
        ("daughters", 0.5, "not whole in 2001"),
        ("alive", 2, "neither 0 nor 1 in 2001"),
        ("alive", "yes", "'yes' in 2001"),
        ("year", np.nan, "Row 6 has no 'year'"),
    ],
)
def test_bad_records_are_named(column, value, message):
    table = records(np.random.default_rng(0), [4, 4]).astype(object)
    table.loc[5, column] = value
    with pytest.raises(lh.CensusError, match=message):
        estimate(table)
    with pytest.raises(lh.CensusError, match="must name one of the columns"):
        estimate(table.drop(columns=column))

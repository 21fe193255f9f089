import _thread
import pickle
import threading
from functools import partial
from itertools import chain

import numpy as np
import pandas as pd
import pytest

import lifehistory_ts as lh

RNG = np.random.default_rng(0)
DATA = pd.DataFrame(
    {
        "year": np.arange(1970, 2010),
        "count": RNG.poisson(100, 40),
        "snow": RNG.gamma(3, size=40),
        "winter": RNG.choice(["mild", "harsh"], 40),
    }
).drop(index=20)
BY_YEAR = DATA.set_index("year").reindex(np.arange(1970, 2010))
FUTURE = pd.DataFrame({"snow": [1.0, 9.0, 2.0], "winter": "mild"}, index=[2010, 2011, 2012])


def fit(formula, data=DATA):
    model = lh.StageStructuredAR.from_formula(formula, data, time="year", maturity=1)
    return model.fit(reps=0, rng=0)


def fit_columns(exog):
    return lh.StageStructuredAR(BY_YEAR["count"], exog, maturity=1).fit(reps=0, rng=0)


def squared(x):
    return x**2


def test_lag_shifts_by_year_and_the_lost_years_are_reported():
    res = fit("count ~ lag(snow, 2)", DATA.sample(frac=1, random_state=1))
    np.testing.assert_allclose(res.params, fit_columns(BY_YEAR["snow"].shift(2)).params)
    assert any("'lag(snow, 2)' is missing in 1971, 1992" in note for note in res.notes)


@pytest.mark.parametrize(
    "term", ["center(snow)", "standardize(snow)", "np.log(snow)", "winter", "I(snow > 3)"]
)
def test_one_missing_covariate_costs_one_year(term):
    data = DATA.copy()
    data.loc[5, ["snow", "winter"]] = np.nan
    res = fit(f"count ~ {term}", data)
    assert len(res.params) == 4
    assert set(fit("count ~ 1").resid.index) - set(res.resid.index) == {1975}


def test_a_category_becomes_its_indicator():
    mild = (BY_YEAR["winter"] == "mild").astype(float)
    np.testing.assert_allclose(fit("count ~ winter").params, fit_columns(mild).params)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("count ~ lag(count)", "uses the counts as a covariate"),
        ("np.log(count) ~ 1", "log=True"),
        ("np.sqrt(count) ~ 1", "must be counts"),
        ("count ~ snow.shift(2)", "works by row"),
        ("count ~ bs(lag(snow), df=3)", "no value in any year"),
        ("count ~ snow - 1", "removes the constant"),
        ("count ~ rain", "rain"),
        ("counts ~ 1", "The columns are"),
        ("~ snow", "names no counts"),
        ("count ~ (snow", "cannot be read"),
        ("winter ~ 1", "not a number"),
    ],
)
def test_bad_formulas(formula, message):
    with pytest.raises(lh.CensusError, match=message):
        fit(formula)


def test_stray_text_does_not_turn_numbers_into_categories():
    data = DATA.astype({"snow": object})
    data.loc[3, "snow"] = "deep"
    with pytest.raises(lh.CensusError, match="'deep' in 1973"):
        fit("count ~ snow", data)


def test_an_unnamed_year_column_is_not_ignored():
    with pytest.raises(lh.CensusError, match="time='year'"):
        lh.StageStructuredAR.from_formula("count ~ 1", DATA, maturity=1)
    with pytest.raises(lh.CensusError, match="time='year'"):
        lh.AgeStructuredVAR(DATA[["year", "count", "snow"]])


def test_a_forecast_applies_the_learnt_transforms_and_lags_reach_into_the_past():
    res = fit("count ~ center(snow) + lag(snow) + winter + year")
    p, last = res.params, DATA.iloc[-1]
    expected = (
        p["const"]
        + p["center(snow)"] * (1.0 - DATA["snow"].mean())
        + p["lag(snow)"] * last["snow"]
        + p["winter[T.mild]"]
        + p["year"] * 2010
        + p["b1"] * last["count"]
    )
    assert res.forecast(3, exog=FUTURE)[2010] == pytest.approx(expected)
    loaded = pickle.loads(pickle.dumps(res))
    pd.testing.assert_series_equal(loaded.forecast(3, exog=FUTURE), res.forecast(3, exog=FUTURE))


def test_a_loaded_result_without_the_callers_function_asks_for_design_columns():
    res = fit("count ~ squared(snow)")
    loaded = pickle.loads(pickle.dumps(res))
    with pytest.raises(lh.CensusError, match=r"ready design columns \['squared\(snow\)'\]"):
        loaded.forecast(3, exog=FUTURE)
    ready = squared(FUTURE["snow"]).to_frame("squared(snow)")
    np.testing.assert_allclose(loaded.forecast(3, exog=ready), res.forecast(3, exog=FUTURE))


def test_columns_that_the_formula_does_not_read_are_not_saved():
    assert b"nest site" not in pickle.dumps(fit("count ~ snow", DATA.assign(secret="nest site")))


def test_future_covariates_must_cover_the_forecast():
    res = fit("count ~ snow")
    with pytest.raises(lh.CensusError, match="no 'snow' for 2013"):
        res.forecast(4, exog=FUTURE)
    with pytest.raises(lh.CensusError, match="2 rows for the 3 years"):
        res.forecast(3, exog=[1.0, 2.0])
    np.testing.assert_allclose(res.forecast(3, exog=[1, 9, 2]), res.forecast(3, exog=FUTURE))
    assert "stay at their means" in res.get_forecast(3).notes[0]


def test_a_comparison_of_a_lag_is_missing_where_the_lag_is():
    deep = (BY_YEAR["snow"] > 3).astype(float).where(BY_YEAR["snow"].notna())
    res = fit("count ~ I(lag(snow, 2) > 3)")
    np.testing.assert_allclose(res.params, fit_columns(deep.shift(2)).params)


def test_nullable_columns_and_outside_arrays_give_the_same_fit():
    expected = fit("count ~ lag(snow) + winter").params
    np.testing.assert_allclose(
        fit("count ~ lag(snow) + winter", DATA.convert_dtypes()).params, expected
    )
    depth = DATA["snow"].to_numpy()[::-1]  # noqa: F841 (the formula reads it)
    model = lh.StageStructuredAR.from_formula(
        "count ~ lag(depth) + winter", DATA[::-1], time="year", maturity=1
    )
    np.testing.assert_allclose(model.fit(reps=0).params, expected)


def test_a_term_that_the_future_would_change_is_refused():
    with pytest.raises(lh.CensusError, match=r"center\(x\)"):
        fit("count ~ I(snow - snow.mean())").forecast(3, exog=FUTURE)


def test_a_year_column_dates_the_future_and_a_trend_is_not_undone_in_silence():
    res = fit("count ~ snow + year")
    backwards = FUTURE.rename_axis("year").reset_index()[::-1]
    for exog in (backwards, backwards.reset_index(drop=True), backwards.set_axis([7, 8, 9])):
        np.testing.assert_allclose(res.forecast(3, exog=exog), res.forecast(3, exog=FUTURE))
    with pytest.warns(lh.LifeHistoryWarning, match="'year' follows the years"):
        res.forecast(3)


def test_the_levels_of_a_category_are_tested_as_one_term():
    res = fit("count ~ C(year % 3) + snow")
    table = res.wald_test_terms().table
    assert table.loc["C(year % 3)", "df_constraint"] == 2
    assert table.loc["snow", "statistic"] == pytest.approx(res.tvalues["snow"] ** 2)


def test_a_formula_works_without_a_python_caller_as_from_r():
    data, models, done = lh.datasets.load_hare_lynx(), [], threading.Event()
    build = partial(lh.StageStructuredAR.from_formula, data=data, maturity=1.0)
    # A bare thread runs these built-in calls with no frame above them.
    steps = chain(map(models.append, map(build, ["lynx ~ np.log(hare)"])), iter(done.set, None))
    _thread.start_new_thread(list, (steps,))
    assert done.wait(30) and models[0].fit(reps=39.0, rng=0.0).params.index[1] == "np.log(hare)"


@pytest.mark.parametrize("first_year", [0, 1, 1970])
def test_a_term_that_gives_a_bare_array_keeps_its_years(first_year):
    years = pd.RangeIndex(first_year, first_year + 30, name="year")
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"count": rng.poisson(100, 30), "snow": rng.normal(size=30)}, years)
    data.iloc[0, 1] = np.nan  # without that row, the positions 1 to 29 could pass for years
    model = lh.StageStructuredAR.from_formula("count ~ np.asarray(snow)", data, maturity=1)
    np.testing.assert_array_equal(model.exog[:, 1], data["snow"].iloc[1:])

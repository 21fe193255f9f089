"""polars, Arrow and xarray objects give what the same pandas object gives."""

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal, assert_series_equal

import lifehistory_ts as lh

pl, pa, xr = map(pytest.importorskip, ("polars", "pyarrow", "xarray"))

RNG = np.random.default_rng(0)
YEARS = pd.Index([*range(1970, 1985), *range(1987, 2012)], name="year")
BY_YEAR = pd.DataFrame(RNG.integers(80, 120, (40, 2)).astype(float), YEARS, ["young", "old"])
BY_YEAR.iloc[5] = np.nan
WEATHER = pd.DataFrame(RNG.normal(size=(40, 2)), YEARS, ["snow", "rain"])
KIND = pd.Categorical(RNG.choice(["low", "high"], 40), ["low", "high"], ordered=True)
CLASSES = BY_YEAR.reset_index()
WHOLE = BY_YEAR.join(WEATHER).assign(kind=KIND).reset_index()
LONG = CLASSES.melt("year", var_name="site", value_name="n")
OPTIONS = pd.DataFrame({"site": ["old", "young"], "maturity": [2, 1]})
FUTURE = pd.DataFrame({"rain": [1.0, 2], "year": [2013, 2012], "snow": [3.0, -1]})
MATRIX = pd.DataFrame([[0.1, 0.9], [0.5, 0.6]], columns=["young", "old"])
SWAPPED = MATRIX.iloc[::-1, ::-1].reset_index(drop=True)


def to_polars(data):
    if isinstance(data, pd.Series):
        return pl.from_pandas(data)
    table = pl.from_pandas(data)
    return table.cast({"kind": pl.Enum(["low", "high"])}) if "kind" in data else table


def to_arrow(data):
    return pa.array(data) if isinstance(data, pd.Series) else pa.table(data)


def estimates(model):
    res = model.fit(reps=0)
    return res.params.to_frame().assign(notes=" ".join(res.notes), nobs=res.nobs)


def ar(*data, **options):
    return lh.StageStructuredAR(*data, maturity=1, **options)


def many(data, **options):
    return lh.fit_many(lh.StageStructuredAR, data, reps=0, rng=0, **options)


def formula(data):
    return lh.StageStructuredAR.from_formula("old ~ snow + kind", data, time="year", maturity=1)


def forecast(exog):
    return ar(BY_YEAR["old"], WEATHER).fit(reps=0, rng=0).forecast(2, exog=exog)


def drawn(figure):
    lines = [(line.get_label(), *line.get_ydata()) for ax in figure.axes for line in ax.lines]
    return pd.Series(map(str, lines))


def detection(to):
    lengths = to(pd.Series([12, 15]))
    test = lambda run: 1 / (2 + run.iloc[0] ** 2)  # noqa: E731
    table = lh.detection_rate(lh.ARGenerator([0.5]), test, length=lengths, reps=5, alpha=0.3, rng=0)
    table.attrs.clear()  # polars has no place for them
    return table


def one_column(to):
    return to(CLASSES[["year", "old"]])


def unnamed(column):
    return column.rename(None)


CALLS = {
    "var": lambda to: estimates(lh.AgeStructuredVAR(to(CLASSES), time="year")),
    "theta": lambda to: estimates(lh.ThetaLogistic(one_column(to), time="year")),
    "undated": lambda to: estimates(ar(to(CLASSES[["old"]]))),
    "exog": lambda to: estimates(ar(one_column(to), to(WHOLE[["rain", "snow"]]), time="year")),
    "trend": lambda to: estimates(ar(one_column(to), to(WHOLE[["year"]]), time="year")),
    "time": lambda to: estimates(ar(to(unnamed(CLASSES["old"])), time=to(CLASSES["year"]))),
    "obs_cv": lambda to: estimates(ar(CLASSES["old"], obs_cv=to(CLASSES["old"] / 5000))),
    "formula": lambda to: estimates(formula(to(WHOLE))),
    "forecast": lambda to: forecast(to(FUTURE)),
    "forecast columns": lambda to: forecast({name: to(FUTURE[name]) for name in FUTURE}),
    "wide": lambda to: many(to(CLASSES), maturity=1, obs_cv=to((BY_YEAR / 5000).reset_index())),
    "long": lambda to: many(to(LONG), by="site", options=to(OPTIONS)),
    "correlogram": lambda to: lh.correlogram(one_column(to), time="year"),
    "turchin": lambda to: pd.Series(lh.turchin_test(one_column(to), time="year").statistic),
    "fluctuations": lambda to: lh.fluctuation_stats(to(CLASSES), time="year"),
    "pool": lambda to: lh.pool_generations(to(CLASSES), 2, time="year"),
    "demography": lambda to: pd.Series(lh.demographic_variance(to(MATRIX), to(SWAPPED / 3))),
    "var generator": lambda to: lh.VARGenerator(
        to(MATRIX / 2), cov=to(pd.DataFrame({"old": [2.0, 0], "young": [0, 1.0]}))
    ).simulate(5, initial=to(pd.Series([1.0, 2])), rng=0),
    "ar generator": lambda to: lh.ARGenerator(to(pd.Series([0.5, 0.1]))).simulate(5, rng=0),
    "cohort generator": lambda to: lh.CohortLeslieGenerator(
        environment=to(pd.Series([90.0, 110, 100, 95]))
    ).simulate(3, rng=0),
    "detection": detection,
    "plot_detection": lambda to: drawn(lh.graphics.plot_detection(to(detection(lambda x: x)))),
    "plot_run": lambda to: drawn(lh.graphics.plot_run(to(CLASSES[["young", "old"]]))),
    "plot_forest": lambda to: drawn(
        lh.graphics.plot_forest(to(many(BY_YEAR, maturity=1).reset_index()))
    ),
}


def assert_same(found, expected):
    check = assert_frame_equal if isinstance(expected, pd.DataFrame) else assert_series_equal
    check(found, expected, check_index_type=False)


@pytest.mark.parametrize("name", CALLS)
def test_each_entry_point(name):
    expected = CALLS[name](lambda data: data)
    for convert in (to_polars, to_arrow, lambda data: data.to_xarray()):
        assert_same(CALLS[name](convert), expected)


@pytest.mark.parametrize("to", [to_polars, to_arrow, pd.DataFrame.to_xarray, pd.DataFrame])
def test_year_column_is_never_a_class_nor_a_misplaced_covariate(to):
    with pytest.raises(lh.CensusError, match="Pass time='year'"):
        lh.AgeStructuredVAR(to(CLASSES))
    backwards = WEATHER.iloc[::-1].reset_index()
    with pytest.raises(lh.CensusError, match=r"exog has 2011 .* where the counts have 1970"):
        ar(one_column(to), to(backwards), time="year")
    with pytest.raises(lh.CensusError, match="shares no year"):
        ar(BY_YEAR["old"], to(backwards))


def test_what_has_no_row_labels_goes_by_position():
    shuffled = CLASSES.iloc[::-1]
    snow, expected = WEATHER["snow"], estimates(ar(BY_YEAR["old"], WEATHER["snow"]))
    assert_same(estimates(ar(BY_YEAR["old"], to_polars(snow))), expected)
    model = ar(shuffled["old"], to_polars(snow[::-1]), time=to_polars(shuffled["year"]))
    assert_same(estimates(model), expected)


def test_polars_dates_and_lazy_tables():
    dates = pl.datetime("year", 1, 1, time_zone="Pacific/Auckland").alias("year")
    table = to_polars(CLASSES).lazy().with_columns(dates)
    assert_same(lh.AgeStructuredVAR(table, time="year").fit(reps=0).resid, var_resid(BY_YEAR))


def var_resid(data):
    return lh.AgeStructuredVAR(data).fit(reps=0).resid


def test_xarray_is_matched_by_its_coordinates():
    cvs = BY_YEAR["old"] / 5000
    found = ar(
        BY_YEAR["old"].to_xarray(),
        WEATHER.iloc[::-1].to_xarray().assign_coords(site=7),
        obs_cv=cvs[::-1].to_xarray(),
    )
    assert_same(estimates(found), estimates(ar(BY_YEAR["old"], WEATHER, obs_cv=cvs)))
    along = xr.DataArray(BY_YEAR["old"].to_numpy(), {"year": ("visit", YEARS)}, "visit", "old")
    assert_same(estimates(ar(along)), estimates(ar(BY_YEAR["old"])))
    shared = many(BY_YEAR.to_xarray(), maturity=1, exog=WEATHER.iloc[::-1].to_xarray())
    assert_same(shared, many(BY_YEAR, maturity=1, exog=WEATHER))


def test_order_of_xarray_dimensions_does_not_matter():
    array = xr.DataArray(BY_YEAR.rename_axis(columns="class"))
    assert_same(var_resid(array.T), var_resid(BY_YEAR))
    sites = xr.concat([array, array**2], pd.Index(["a", "b"], name="site"))
    wide = pd.concat({"a": BY_YEAR, "b": BY_YEAR**2}, axis=1, names=["site", "class"])
    found, expected = (lh.fit_many(lh.AgeStructuredVAR, x, reps=0, rng=0) for x in (sites, wide))
    assert (expected["status"] == "ok").all()
    assert_same(found, expected)

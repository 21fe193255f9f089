"""Whatever goes by year or by site gives the clean result, or an error that names the cause."""

import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal

import lifehistory_ts as lh
from lifehistory_ts.census.alignment import Rows, values_by_year
from lifehistory_ts.census.counts import make_census
from lifehistory_ts.census.error import cv_by_year
from lifehistory_ts.census.labels import label_positions
from lifehistory_ts.census.regressors import check_no_sum

pl, pa, _ = map(pytest.importorskip, ("polars", "pyarrow", "xarray"))

RNG = np.random.default_rng(0)
LENGTH, FITTED = 19, 16
SITES = RNG.lognormal([5, 6, 4, 5], 0.2, (LENGTH, 4)).round()
RAIN = RNG.normal(size=(LENGTH, 4))
COLUMNS = {
    "count": SITES[:, 1],
    "snow": RNG.normal(size=LENGTH),
    "harvest": RNG.integers(5, 40, LENGTH).astype(float),
    "obs_cv": RNG.uniform(0.01, 0.03, LENGTH),
    "obs_variance": RNG.uniform(0.001, 0.003, LENGTH),
}
NAMES = [("Mill", "Weir", "Ford", "Pond"), (0, 1, 2, 3), (3, 2, 1, 0), (1, 2, 3, 4)]


def whole(first=2001):
    return pd.DataFrame(COLUMNS, pd.Index(first + np.arange(LENGTH), name="year"))


def at_sites(values, names=NAMES[0], first=2001):
    return pd.DataFrame(values, whole(first).index, list(names))


DATA, COUNTS, WET = whole(), at_sites(SITES), at_sites(RAIN)
PAST, LATER = DATA.iloc[:FITTED], DATA.iloc[FITTED:]


def fit(model):
    return model.fit(reps=0, rng=0)


def ar(*data, **options):
    return lh.StageStructuredAR(*data, maturity=1, **options)


def logistic(*data, **options):
    return lh.ThetaLogistic(*data, fixed={"theta": 1}, **options)


def saved(res):
    return pickle.loads(pickle.dumps(res))


def assert_same_past(res, expected):
    """All that a model or result has read: its years, counts, covariates and options by year."""
    (census, options, _), (clean, clean_options, _) = res._spec.past, expected._spec.past
    for name in ("years", "counts", "covariates", "covariate_names"):
        assert_array_equal(getattr(census, name), getattr(clean, name))
    for name in ("harvest", "obs_cv", "obs_variance"):
        assert_array_equal(*(list((o.get(name) or {}).items()) for o in (options, clean_options)))


def with_years(data, year_name):
    return data.rename_axis(year_name).reset_index().rename(columns=str)


def with_unused(data, year_name):
    dates = pd.to_datetime([f"{max(year, 1900) + 1}-01-15" for year in data.index])
    return pd.DataFrame(data).assign(date=dates, season="wet")


# These carry their years, so their rows may be in any order.
DATED = {
    "pandas": lambda data, year_name: data,
    "unnamed index": lambda data, year_name: data.rename_axis(None),
    "xarray": lambda data, year_name: data.to_xarray() if data.ndim == 1 else data,
    "dictionary": lambda data, year_name: data.to_dict(),
    "year column": with_years,
    "polars table": lambda data, year_name: pl.from_pandas(with_years(data, year_name)),
    "arrow table": lambda data, year_name: pa.table(with_years(data, year_name)),
    "unused columns": with_unused,
}
# These have the rows of the counts.
UNDATED = {
    "array": lambda data: data.to_numpy(),
    "list": lambda data: data.to_numpy().tolist(),
    "polars": lambda data: pl.from_pandas(data.rename(columns=str) if data.ndim > 1 else data),
    "row numbers": lambda data: data.reset_index(drop=True),
}


class Caller:
    """Passes each argument in a container and an order of its own."""

    def __init__(self, draw):
        self.draw = draw
        self.first = draw(st.sampled_from([2001, 1]))
        self.names = draw(st.sampled_from(NAMES))
        self.year_name = draw(st.sampled_from(["year", "Winter"]))
        self.rng = np.random.default_rng(draw(st.integers(0, 99)))
        self.may_refuse = False

    def shuffled(self, data):
        return data.sample(frac=1, random_state=self.rng)

    def counts(self, data):
        """The counts and their `time`. Undated arguments then follow their order."""
        data = self.shuffled(data)
        self.order = data.index
        kind = self.draw(st.sampled_from(["pandas", "year column", "polars table", "arrow table"]))
        self.is_indexed = kind == "pandas"
        if self.is_indexed:
            return data.rename_axis(self.year_name), None
        return DATED[kind](data, self.year_name), self.year_name

    def column(self, data, *, in_fit=False):
        kinds = [*DATED, *UNDATED]
        if in_fit:  # where every column is a covariate
            kinds = ["pandas", "xarray", *UNDATED]
        kind = self.draw(st.sampled_from(kinds))
        self.may_refuse |= kind == "row numbers" and self.is_indexed
        if kind in UNDATED:
            return UNDATED[kind](data.loc[self.order])
        return DATED[kind](self.shuffled(data), self.year_name)

    def table(self, data):
        kind = self.draw(st.sampled_from(TABLES))
        if kind == "array":
            return data.loc[self.order].to_numpy()
        data = self.shuffled(data.T).T.rename(columns=self.draw(st.sampled_from(RESPELLINGS)))
        if kind in UNDATED:
            return UNDATED[kind](data.loc[self.order])
        return DATED[kind](self.shuffled(data), self.year_name)


TABLES = [
    "pandas",
    "year column",
    "polars table",
    "arrow table",
    "unused columns",
    "array",
    "polars",
]
RESPELLINGS = [str, lambda site: site.upper() if isinstance(site, str) else float(site)]


@given(st.data())
def test_a_fit_reads_every_container_alike(data):
    caller = Caller(data.draw)
    table = whole(caller.first)
    counts, time = caller.counts(table["count"])
    exog = {"snow": caller.column(table["snow"], in_fit=True)}
    by_year = {name: caller.column(table[name]) for name in ("harvest", "obs_cv")}
    try:
        model = logistic(counts, exog, time=time, **by_year)
    except lh.CensusError as error:
        assert caller.may_refuse and "only row numbers" in str(error)
    else:
        clean = logistic(table["count"], table["snow"], **table[["harvest", "obs_cv"]])
        assert_same_past(model, clean)


@cache
def sites_fit(names, first, year_name):
    table = whole(first).rename_axis(year_name)
    exog = {"rain [mm]": at_sites(RAIN, names, first), "snow": table["snow"]}
    counts = at_sites(SITES, names, first).rename_axis(year_name)
    options = {"obs_variance": table["obs_variance"], "mean_path": "level"}
    return lh.MultiSiteAR(counts, exog, **options), fit(
        lh.MultiSiteAR(counts[:FITTED], exog, **options)
    )


@given(st.data(), st.booleans())
def test_sites_are_fitted_and_appended_alike_from_every_container(data, is_appended):
    caller = Caller(data.draw)
    clean, early = sites_fit(caller.names, caller.first, caller.year_name)
    rows = slice(FITTED * is_appended, None)
    table = whole(caller.first).iloc[rows]
    counts, rain = (at_sites(x, caller.names, caller.first).iloc[rows] for x in (SITES, RAIN))
    counts, time = caller.counts(caller.shuffled(counts.T).T if is_appended else counts)
    exog = {"rain [mm]": caller.table(rain), "snow": caller.column(table["snow"], in_fit=True)}
    variance = caller.column(table["obs_variance"])
    try:
        if is_appended:
            read = early.append(counts, exog, obs_variance=variance)
        else:
            read = lh.MultiSiteAR(counts, exog, time=time, obs_variance=variance, mean_path="level")
    except lh.CensusError as error:
        assert caller.may_refuse and "only row numbers" in str(error)
    else:
        assert_same_past(read, clean)


@cache
def ar_fit(first, year_name):
    table = whole(first).iloc[:FITTED].rename_axis(year_name)
    return fit(ar(table["count"], table["snow"]))


@cache
def theta_fit(first, year_name):
    table = whole(first).iloc[:FITTED].rename_axis(year_name)
    return fit(logistic(table["count"], harvest=table["harvest"][:-1]))


@given(st.data())
def test_a_forecast_reads_every_container_alike(data):
    caller = Caller(data.draw)
    table, caller.is_indexed = whole(caller.first), False
    for res, name, column in (
        (ar_fit(caller.first, caller.year_name), "exog", table["snow"].iloc[FITTED:]),
        (theta_fit(caller.first, caller.year_name), "harvest", table["harvest"].iloc[-4:-1]),
    ):
        caller.order = column.index
        clean, read = (res.get_forecast(3, **{name: x}) for x in (column, caller.column(column)))
        assert_array_equal(read.predicted_mean, clean.predicted_mean)


@pytest.mark.parametrize("names", NAMES)
def test_initial_sizes_go_by_label_and_without_labels_by_position(names):
    res = fit(lh.AgeStructuredVAR(at_sites(SITES, names)))
    sizes = pd.Series([900.0, 300, 60, 120], list(names))
    process = lh.MultiSiteGenerator([0.5], K=sizes.sort_index(), sigma2=0.1, names=names)
    assert process.K.tolist() == sizes.tolist()
    forms = [sizes.sort_index(), sizes[::-1].to_dict(), pl.Series(sizes.to_numpy())]
    for run in (
        lambda initial: res.get_forecast(initial=initial).predicted_mean,
        lambda initial: process.simulate(2, initial=initial, rng=0),
    ):
        for form in [*forms, sizes.rename(RESPELLINGS[1])[::-1]]:
            assert_frame_equal(run(form), run(sizes.tolist()))
        with pytest.raises(lh.CensusError, match="initial is labelled"):
            run(sizes.rename({names[0]: "elsewhere"}))


def sites_model(exog, counts=COUNTS):
    return lh.MultiSiteAR(counts, exog, mean_path="level")


@pytest.mark.parametrize(
    ("exog", "name"),
    [
        (WET.iloc[:, ::-1], "x"),
        (pd.concat({"rain [mm]": WET}, axis=1), "rain [mm]"),
        (pd.concat({"rain": WET}, axis=1).swaplevel(axis=1), "rain"),
        (WET.rename(columns=lambda site: f"rain [mm][{site.lower()}]"), "rain [mm]"),
        ({"rain": WET.assign(Elsewhere=1.0)}, "rain"),
    ],
)
def test_a_covariate_by_site_has_one_effect(exog, name):
    model, clean = saved(sites_model(exog)), sites_model({"rain": WET})
    assert model.data.param_names[:2] == [name, "b1"]
    params = [0.1, 0.3, 0.01, 0.02, 0.01]
    assert model.loglike(params) == clean.loglike(params)


@pytest.mark.parametrize(
    ("exog", "message"),
    [
        ({"rain": WET.add_prefix("gauge ")}, "'rain' has no column for 'Mill'"),
        ({"rain": WET[["Mill"]]}, "no column for 'Weir'"),
        (WET.iloc[:, :3], "no column for 'Pond'"),
        (WET.assign(nao=1.0), "columns for sites, and also 'nao'"),
    ],
)
def test_a_covariate_for_other_sites_is_refused(exog, message):
    with pytest.raises(lh.CensusError, match=message):
        sites_model(exog)


def test_a_bare_table_is_forecast_and_may_be_constant_at_a_site():
    rain = WET.assign(Mill=1.0)
    res = fit(sites_model(rain, COUNTS[:FITTED]))
    assert res.forecast(1).notna().all(axis=None)  # and without a warning
    assert_frame_equal(res.forecast(1, exog=rain.iloc[:, ::-1]), res.forecast(1, exog={"x": rain}))


@pytest.mark.parametrize("first", [0, 1])
def test_the_columns_of_a_spline_are_not_sites(first):
    def model(names):
        data = at_sites(SITES, names).rename(columns=str).assign(snow=DATA["snow"])
        left = " + ".join(f"Q('{name}')" for name in names)
        return lh.MultiSiteAR.from_formula(f"{left} ~ bs(snow, df=4)", data, mean_path="level")

    numbered, named = saved(model(range(first, first + 4))), model(NAMES[0])
    assert numbered.data.param_names == named.data.param_names
    params = [0.1, 0.2, 0.3, 0.4, 0.3, 0.01, 0.02, 0.01]
    assert numbered.loglike(params) == named.loglike(params)


def test_labels_that_differ_only_in_case_stay_apart():
    assert label_positions(["a", "A"], ["A", "a"]) == {"A": 1, "a": 0}
    assert label_positions(["aB"], ["Ab", "AB"]) == {}


def test_a_table_of_flags_is_placed_by_year_and_site():
    flags = pl.DataFrame({"b": [True, False], "year": [2003, 2001], "A": [False, False]})
    years = np.arange(2001, 2004)
    placed = values_by_year("flags", flags, Rows(years), years, ["a", "b"])
    assert_array_equal(placed, [[0, 0], [np.nan, np.nan], [0, 1]])


def test_row_numbers_never_shift_steps_that_start_at_1():
    steps, snow = whole(1), pd.Series(COLUMNS["snow"], name="snow")
    assert_same_past(ar(steps["count"].rename_axis(None), snow), ar(steps["count"], steps["snow"]))
    for counts in (steps["count"], steps["count"].iloc[:-3].rename_axis(None)):
        with pytest.raises(lh.CensusError, match="only row numbers"):
            ar(counts, snow)
    part = DATA.reset_index(drop=True)["count"].iloc[2:]  # of the same table, so by label
    assert_array_equal(make_census(part, snow).covariates[:, 0], snow[2:])


def test_a_column_with_no_rows_to_follow_needs_its_years():
    with pytest.raises(lh.CensusError, match="a Series indexed by year"):
        cv_by_year([0.1, 0.2], np.array([2001, 2002]), np.ones(2, dtype=bool))


def test_two_sets_of_years_are_refused():
    future = LATER[["snow"]].rename_axis(None).assign(year=LATER.index + 1)
    with pytest.raises(lh.CensusError, match="different years in its column 'year' and its index"):
        ar_fit(2001, "year").forecast(2, exog=future)


def test_a_future_table_is_put_in_order_by_years_of_any_name():
    res, future = ar_fit(2001, "year"), with_years(LATER["snow"], "Winter")[::-1]
    assert res.forecast(3, exog=pl.from_pandas(future)).equals(res.forecast(3, exog=LATER))


def test_the_entries_of_a_dictionary_date_each_other():
    res = fit(ar(PAST["count"], PAST[["snow", "harvest"]]))
    clean, lists = res.forecast(2, exog=LATER), LATER[::-1].reset_index().to_dict("list")
    assert res.forecast(2, exog=lists).equals(clean)
    assert res.forecast(2, exog={"snow": LATER["snow"], "harvest": [*LATER["harvest"]]}).equals(
        clean
    )
    with pytest.raises(lh.CensusError, match="no 'snow' for 2017"):
        res.forecast(exog={"snow": [1], "harvest": 0, "year": 2030})


def test_append_takes_other_row_numbers_by_position():
    res, new = ar_fit(2001, "year"), with_years(DATA["count"], "year").iloc[FITTED:]
    assert_same_past(res.append(new, LATER[["snow"]].reset_index(drop=True)), res.append(LATER))


def test_append_knows_the_name_of_the_year_column():
    table = with_years(PAST["count"], "Winter")
    new = pl.DataFrame({"Winter": [2020], "count": [400]})
    res = saved(fit(ar(table, time="Winter")))
    assert res.append(new).forecast().index.tolist() == [2021]
    with pytest.raises(lh.CensusError, match="Pass time='Winter'"):
        fit(ar(PAST["count"])).append(new)


@pytest.mark.parametrize("names", NAMES)
def test_append_takes_a_row_of_sites(names):
    counts = at_sites(SITES, names)
    res, row = fit(lh.AgeStructuredVAR(counts[:FITTED])), counts.iloc[FITTED]
    clean, mapping = res.append(counts.iloc[[FITTED]]), row[::-1].to_dict()
    for form in (row[::-1], mapping, {2017: mapping}, {**mapping, "year": 2017}, row.tolist()):
        assert_same_past(res.append(form), clean)


def test_a_constant_harvest_goes_on_and_another_is_asked_for_by_year():
    res, clean = (fit(logistic(counts, harvest=20)) for counts in (PAST["count"], DATA["count"]))
    for harvest in (None, 20, {2016: 20}):
        assert_same_past(res.append(LATER["count"].to_dict(), harvest=harvest), clean)
    with pytest.raises(lh.CensusError, match=r"harvest=\{2016: ...\}"):
        res.append({2017: 400}, harvest=25)
    recorded = res.append({2017: 400}, harvest={2016: 25, 2017: 30})._spec.past.by_year("harvest")
    assert recorded[-3:].tolist() == [20, 25, 30]


def test_a_record_of_no_harvest_still_covers_its_last_year():
    res = saved(fit(logistic(PAST["count"], harvest=0 * PAST["harvest"])))
    plan = res.get_forecast(2, harvest=50)
    assert_array_equal(plan.paths, res.get_forecast(2, harvest={2016: 0, 2017: 50}).paths)
    assert res.append(LATER["count"]).forecast().index.tolist() == [2020]


def test_a_formula_takes_options_from_the_rows_of_its_table():
    table = with_years(DATA, "year").sample(frac=1, random_state=0)
    options = {"harvest": table["harvest"].sort_index(), "obs_cv": pl.Series(table["obs_cv"])}
    model = lh.ThetaLogistic.from_formula("count ~ snow", table, time="year", **options)
    assert_same_past(model, logistic(DATA["count"], DATA["snow"], **DATA[["harvest", "obs_cv"]]))


DAYS = pd.to_timedelta(RNG.integers(0, 200, LENGTH), unit="D")
DATES = pd.to_datetime(DATA.index.astype(str)) + DAYS


@pytest.mark.parametrize(
    ("values", "term"),
    [
        (np.exp(COLUMNS["snow"]).astype("float32"), "center(x) + np.log(x) + I(x**2)"),
        (DATES.tz_localize("Europe/Oslo"), "I(x.dt.day + x.dt.hour)"),
        (DAYS, "x.dt.days"),
        (pd.cut(COLUMNS["snow"], [-9, 0, 9]), "x"),
    ],
)
def test_a_loaded_formula_forecasts_and_appends(values, term):
    data = DATA[["count"]].assign(x=values)
    res = fit(lh.StageStructuredAR.from_formula(f"count ~ {term}", data[:FITTED], maturity=1))
    future = data[["x"]].iloc[FITTED:]
    if future["x"].dtype == "float32":
        future = future.astype(float)
    assert_allclose(saved(res).forecast(3, exog=future), res.forecast(3, exog=future))
    for refit in (False, True):
        loaded, fresh = (each.append(data[FITTED:], refit=refit) for each in (saved(res), res))
        assert_allclose(loaded.predict(2017, 2019), fresh.predict(2017, 2019))


TOTAL = COUNTS.sum(axis=1)
GAPPY = COUNTS.mask(np.arange(LENGTH)[:, None] % 8 == np.arange(4))


@pytest.mark.parametrize("model", [lh.MultiSiteAR, lh.AgeStructuredVAR])
@pytest.mark.parametrize(
    ("parts", "total"),
    [
        (COUNTS, TOTAL),
        (COUNTS, TOTAL + np.arange(LENGTH) % 3 - 1),
        (COUNTS, TOTAL.mask(TOTAL.index == 2005, 1000)),
        (GAPPY, GAPPY.sum(axis=1)),
        (GAPPY, TOTAL),
        (COUNTS, COUNTS["Mill"] + COUNTS["Ford"]),
    ],
    ids=["exact", "rounded", "a slip", "of those counted", "filled in", "subtotal"],
)
def test_a_sum_is_known_by_its_numbers(model, parts, total):
    for position in (0, 2, 4):
        counts = parts.copy()
        counts.insert(position, "All Islands", total)
        with pytest.raises(lh.CensusError, match="'All Islands' is the sum of 'Mill'"):
            model(counts)


def test_small_counts_are_not_a_sum_by_chance():
    rng, refused = np.random.default_rng(0), 0
    for mean in np.repeat([0.3, 1, 3, 100], 50):
        try:
            check_no_sum(make_census(rng.poisson([mean, mean, 2 * mean], (12, 3))), "site")
        except lh.CensusError:
            refused += 1
    assert refused == 0


def test_a_saved_fit_of_a_sum_still_opens(monkeypatch):
    with monkeypatch.context() as earlier_release:
        earlier_release.setattr(f"{lh.MultiSiteAR.__module__}.check_no_sum", lambda *_: None)
        model = sites_model(None, COUNTS.assign(All=TOTAL))
    assert saved(model).endog_names[-1] == "All"


def many(model, data, **options):
    table = lh.fit_many(model, data, reps=0, rng=0, **options)
    assert (table["status"] == "ok").all(), table["message"].tolist()
    return table.sort_index().select_dtypes("number").to_numpy()


def long(wide, name):
    return wide.reset_index().melt("year", var_name="site", value_name=name)


@pytest.mark.parametrize(
    ("model", "name", "scale", "options"),
    [
        (lh.ThetaLogistic, "harvest", 20, {"fixed": {"theta": 1}}),
        (lh.StageStructuredAR, "obs_cv", 0.02, {"maturity": 1}),
        (lh.StateSpaceAR, "obs_variance", 0.002, {}),
    ],
)
def test_fit_many_gives_each_series_its_own_values(model, name, scale, options):
    counts, values = COUNTS[["Mill", "Weir"]], scale * WET[["Weir", "Mill"]].abs()
    clean = np.vstack([many(model, counts[[s]], **{name: values[s]}, **options) for s in counts])
    assert_allclose(
        many(model, counts, **{name: values.rename(columns=str.upper)}, **options), clean
    )
    table = long(counts, "n").merge(long(values, name)).sample(frac=1, random_state=0)
    options = {"by": "site", "value": "n", **options}
    for form in (long(values, name), table[name].sort_index(), pl.Series(table[name])):
        assert_allclose(many(model, table, **{name: form}, **options), clean)


def test_fit_many_finds_the_sites_of_each_species():
    wide = pd.concat({"vole": COUNTS}, axis=1, names=["species", "plot"])
    options = {"mean_path": "level", "obs_variance": 0}
    clean = many(lh.MultiSiteAR, wide.rename_axis(columns=["species", "class"]), **options)
    swapped = wide.rename_axis(columns=["species", "Site"]).swaplevel(axis=1)
    for table in (wide, swapped):
        assert_allclose(many(lh.MultiSiteAR, table, **options), clean)
    table = long(COUNTS, "n").assign(species="vole")
    assert_allclose(
        many(lh.MultiSiteAR, table, by=["site", "species"], **options), clean, rtol=1e-4
    )


def test_whole_floats_are_whole_numbers():
    floats = lh.StageStructuredAR(PAST["count"], maturity=2.0).fit(reps=39.0, rng=0.0)
    ints = lh.StageStructuredAR(PAST["count"], maturity=2).fit(reps=39, rng=0)
    assert floats.predict(2010.0, 2018.0, dynamic=2.0).equals(ints.predict(2010, 2018, dynamic=2))
    assert len(many(lh.StageStructuredAR, COUNTS, maturity=1.0, n_jobs=1.0)) == 4
    for rng in (0.5, np.nan, np.inf, True):
        with pytest.raises(ValueError, match="rng must be"):
            ar(PAST["count"]).fit(rng=rng)

"""`fit_many` with a function of each result, and with the lag tests."""

import datetime
import re
from functools import partial
from operator import attrgetter, methodcaller
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal
from scipy import stats

import lifehistory_ts as lh
from lifehistory_ts.studies.many import run as many
from lifehistory_ts.studies.many.function_code import outline

WIDE = lh.ARGenerator([0.5], mean=200, sigma2=400).simulate(25, reps=4, rng=0).round()
WIDE = WIDE.set_axis(list("abcd"), axis=1).set_axis(pd.Index(range(1980, 2005), name="year"))
WIDE.loc[1990, "b"], WIDE["d"] = np.nan, 7.0  # a gap, and a series that fails


def fit(statistics, **more):
    return lh.fit_many(
        lh.StageStructuredAR, WIDE, maturity=1, reps=39, rng=0, statistics=statistics, **more
    )


def test_statistics_add_columns_and_change_nothing_else():
    table, plain = fit(lambda res: {"aic": res.aic, "K": 1, "pvalue": None}), fit(None)
    assert_frame_equal(table[plain.columns], plain)
    assert [name for name in table if name not in plain] == [
        "aic",
        "K_statistic",
        "pvalue_statistic",
    ]
    assert table.loc["b", "aic"] == lh.StageStructuredAR(WIDE["b"], maturity=1).fit(reps=0).aic
    assert table["aic"].isna().tolist() == [False, False, False, True]
    assert "b1" in fit(lambda res: res.params)


@pytest.mark.parametrize(
    ("statistics", "cause"),
    [
        (lambda res: {"x": res.params["b9"]}, "KeyError: 'b9'"),
        (lambda res: res.aic, "must return a dictionary"),
        (lambda res: {"x": res.params}, "'x' must be one real number"),
        (lambda res: {"x": "0.5"}, "'x' must be one real number"),
        (lambda res: {1: 0, "1": 0}, "different name"),
    ],
)
def test_a_faulty_function_warns_once_and_keeps_the_fits(statistics, cause):
    with pytest.warns(lh.LifeHistoryWarning, match=f"series 'a'.*{cause}") as caught:
        table = fit(statistics)
    assert len(caught) == 1
    assert table["notes"][:3].str.contains(cause).all() and table["mu_D"][:3].notna().all()


def test_a_checkpoint_resumes_only_with_the_same_function(tmp_path, monkeypatch):
    def above(level, name="high"):
        return lambda res: {name: res.rsquared > level, "open": np.inf}

    table = fit(above(0.2), checkpoint=(path := tmp_path / "run.jsonl"))
    monkeypatch.setattr(many, "fit_series", None)
    assert_frame_equal(fit(above(0.2), checkpoint=path), table)
    for other in (above(0.3), above(0.2, "low"), lambda res: {"high": res.aic}, None):
        with pytest.raises(ValueError, match="differ in statistics"):
            fit(other, checkpoint=path)


def test_a_changed_slice_is_noticed(tmp_path):
    """From Python 3.14 on, the whole slice is one constant of the code."""
    fit(lambda res: {"late": res.resid.loc[1990:].sum()}, checkpoint=(path := tmp_path / "run"))
    with pytest.raises(ValueError, match="differ in statistics"):
        fit(lambda res: {"late": res.resid.loc[2000:].sum()}, checkpoint=path)


def referring_to(value):
    return lambda res: value


@pytest.mark.parametrize(
    "make",
    [
        lambda year: slice(year, None),
        lambda year: (slice(None, None, year), 0),
        lambda year: range(year, 2020),
        lambda year: pd.Index([year, 2020]),
        lambda year: pd.array([year, 2020]),
        lambda year: pd.Period(str(year), "Y"),
        lambda year: pd.Series([1.0], pd.to_datetime([f"{year}-06-01"])),
        lambda year: pd.Interval(year, 2020),
        lambda year: datetime.date(year, 6, 1),
        lambda year: datetime.timedelta(year),
        lambda year: str(year).encode(),
        lambda year: Path(f"{year}.csv"),
        lambda year: re.compile(str(year)),
        lambda year: attrgetter(f"b{year}"),
        lambda year: methodcaller("predict", start=year),
    ],
)
def test_each_kind_of_plain_value_is_part_of_a_function(make):
    first, again, other = (outline(referring_to(make(year))) for year in (1990, 1990, 2010))
    assert first == again != other


def test_the_coarse_outline_is_that_of_earlier_versions():
    values = [slice(1990, None), {"years": range(3)}, {2.5, "a"}, pd.Index([1]), attrgetter("aic")]
    expected = ["slice", [["years", "range"]], ["2.5", "a"], "Index", "attrgetter"]
    assert outline(values, coarse=True) == expected
    assert outline(values[2]) == expected[2]


def test_a_checkpoint_that_knew_no_slices_resumes_and_says_so(tmp_path, monkeypatch):
    def since(years):
        return lambda res: {"late": res.resid.loc[years].sum()}

    late, path = since(slice(1990, None)), tmp_path / "run.jsonl"
    with monkeypatch.context() as earlier:
        earlier.setattr(many, "outline", lambda value, **_: outline(value, coarse=True))
        whole = fit(late, checkpoint=path)
    path.write_text("".join(path.read_text().splitlines(keepends=True)[:3]))
    for _ in ("resumed", "read whole"):
        with pytest.warns(lh.LifeHistoryWarning, match="did not record the slices") as caught:
            assert_frame_equal(fit(late, checkpoint=path), whole)
        assert len(caught) == 1
        assert len(path.read_text().splitlines()) == 5  # no series was fitted twice
    with pytest.raises(ValueError, match="differ in statistics"):
        fit(since(1990), checkpoint=path)


@pytest.mark.parametrize(
    ("test", "options"),
    [
        (lh.turchin_test, {}),
        (lh.turchin_test, {"lag": 2}),
        (partial(lh.dennis_taper_test, model="gompertz"), {}),
    ],
)
def test_each_row_is_the_test_of_that_series(test, options):
    table = lh.fit_many(test, WIDE, reps=99, rng=0, **options)
    numbers = ["nobs", "statistic", "slope", "std_err", "pvalue_classical", "pvalue"]
    assert list(table) == ["status", "message", *numbers, "pvalue_fdr", "notes", "seed"]
    assert table["status"].tolist() == ["ok", "ok", "ok", "failed"]
    for name, row in table[:3].iterrows():
        alone = test(WIDE[name], reps=99, rng=row["seed"], **options)
        assert row[numbers].tolist() == [getattr(alone, each) for each in numbers]
        assert row["notes"] == " ".join(alone.notes)


def test_the_classical_columns_are_scipys_regression():
    row = lh.fit_many(lh.turchin_test, WIDE, reps=0).loc["a"]
    line = stats.linregress(WIDE["a"].to_numpy()[:-1], np.diff(np.log(WIDE["a"])))
    assert (row["slope"], row["pvalue_classical"]) == pytest.approx((line.slope, line.pvalue))
    assert np.isnan(row["pvalue"])


def test_workers_options_and_a_stopped_run(tmp_path):
    options = pd.DataFrame({"lag": [1, 2, 1, 1]}, index=list("abcd"))
    run = partial(lh.fit_many, data=WIDE, options=options, reps=99, rng=0)
    run = partial(run, statistics=lambda test: {"reps": test.reps})
    whole = run(lh.turchin_test, checkpoint=(path := tmp_path / "run.jsonl"))
    assert whole["nobs"].tolist() == [24, 20, 24, 0] and whole.loc["a", "reps"] == 99
    path.write_text("".join(path.read_text().splitlines(keepends=True)[:3]))
    assert_frame_equal(run(lh.turchin_test, checkpoint=path, n_jobs=2), whole)
    with pytest.raises(ValueError, match="differ in model="):
        run(partial(lh.turchin_test, model="gompertz"), checkpoint=path)


@pytest.mark.parametrize(
    ("test", "options", "message"),
    [
        (lh.correlogram, {}, "or turchin_test"),
        (lh.turchin_test, {"lag": 3}, "lag=3"),
        (lh.dennis_taper_test, {"lag": 2}, "no option of dennis_taper_test. Its options are model"),
        (lh.turchin_test, {"params": "b1"}, "no params"),
        (lh.turchin_test, {"statistics": ["aic"]}, "must be a function"),
        (partial(lh.turchin_test, model="logistic"), {}, "'ricker', 'gompertz'"),
    ],
)
def test_a_fault_of_the_call_raises_at_once(test, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        lh.fit_many(test, WIDE, **options)

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import lifehistory_ts as lh


@given(st.lists(st.floats(1, 1e4), min_size=2, max_size=30), st.sampled_from([1e-200, 1, 1e200]))
def test_statistics_follow_their_definitions_in_any_unit(values, unit):
    counts = np.array(values)
    phi = np.mean(np.diff(counts) ** 2) / np.mean(counts**2)
    found = lh.fluctuation_stats(counts * unit)
    assert found["mean"] / unit == pytest.approx(counts.mean())
    assert found[["cv", "phi"]].tolist() == pytest.approx([stats.variation(counts, ddof=1), phi])


def test_no_change_spans_a_gap():
    counts = pd.Series({2003: 10, 2000: 1, 2001: 2, 2004: 13})
    assert lh.fluctuation_stats(counts)["phi"] == pytest.approx((1 + 9) / 2 / (274 / 4))
    table = counts.rename_axis("year").reset_index(name="count")
    assert lh.fluctuation_stats(table, time="year").equals(lh.fluctuation_stats(counts))


def test_classes_of_a_run_are_added_up():
    runs = lh.CohortLeslieGenerator().simulate(30, reps=3, rng=0)
    table = lh.fluctuation_stats(runs)
    assert table.index.name == "run" and table.shape == (3, 3)
    assert np.allclose(table.loc[2], lh.fluctuation_stats(runs[2].sum(axis=1)))
    assert np.allclose(table.loc[2], lh.fluctuation_stats(runs[2]))


def test_lost_runs_are_reported():
    with pytest.warns(lh.SimulationWarning):
        runs = lh.ARGenerator([1.5], log=True).simulate(40, reps=10, rng=0)
    with pytest.warns(lh.SimulationWarning, match="overflowed"):
        table = lh.fluctuation_stats(runs)
    assert table["mean"].isna().sum() == runs.attrs["overflowed"] > 0
    with pytest.warns(lh.LifeHistoryWarning, match="all zero"):
        assert np.isnan(lh.fluctuation_stats([0, 0, 0])["cv"])


@pytest.mark.parametrize(
    ("counts", "message"),
    [
        ([1, -2, 3], "negative in 1"),
        ([1, np.inf], "infinite"),
        ([1, "x"], "'x'"),
        ([], "no counts"),
    ],
)
def test_bad_counts(counts, message):
    with pytest.raises(lh.CensusError, match=message):
        lh.fluctuation_stats(counts)


@given(st.integers(1, 6), st.integers(1, 6))
def test_pooling_equals_a_pandas_groupby(size, blocks):
    runs = lh.CohortLeslieGenerator().simulate(size * blocks, reps=2, rng=0)
    for how in ("sum", "mean"):
        expected = runs.groupby(runs.index // size).agg(how)
        pd.testing.assert_frame_equal(lh.pool_generations(runs, size, how=how), expected)


def test_pooling_fills_no_gap_and_reports_a_remainder():
    counts = pd.Series(
        [1, 2, 3, 5, 6, 7], pd.Index([11, 12, 13, 15, 16, 17], name="brood"), name="moths"
    )
    with pytest.warns(lh.LifeHistoryWarning, match="last 1 of 7"):
        pooled = lh.pool_generations(counts, 2)
    assert pooled.name == "moths"
    np.testing.assert_array_equal(pooled, [3, np.nan, 11])
    with pytest.raises(lh.CensusError, match="only 7"):
        lh.pool_generations(counts, 8)


@pytest.mark.parametrize("function", [lh.fluctuation_stats, lambda x: lh.pool_generations(x, 2)])
def test_years_are_never_lost_in_silence(function):
    table = pd.DataFrame({"Year": [2000, 2001, 2005, 2006], "count": [1, 2, 3, 4]})
    with pytest.raises(lh.CensusError, match="time='Year'"):
        function(table)
    with pytest.warns(lh.LifeHistoryWarning, match="No years"):
        function(table["count"])
    with pytest.warns(lh.LifeHistoryWarning, match="No years"):
        function(pd.DataFrame(table.to_numpy()))


def test_a_surviving_run_is_not_blamed_for_the_others():
    with pytest.warns(lh.SimulationWarning):
        runs = lh.ARGenerator([1.5], log=True).simulate(17, reps=20, rng=0)
    survivor = runs.columns[runs.iloc[-1] > 0][0]
    assert lh.fluctuation_stats(runs[survivor]).notna().all()

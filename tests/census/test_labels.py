"""Labels are matched in one way everywhere."""

import unicodedata

import numpy as np
import pandas as pd
import pytest

import lifehistory_ts as lh
from lifehistory_ts.census.labels import known_spelling, label_key, label_positions

SPELLINGS = [
    ("North ", "north"),
    ("St  Kilda", "st kilda"),
    (7.0, "7"),
    ("007", "7"),
    (np.int64(7), "07"),
    (-1.0, "-1"),
    (unicodedata.normalize("NFD", "Rùm"), "Rùm"),
    ("\ufeffRum", "Rum"),
    (("a", 1), "('a', 1)"),
]


@pytest.mark.parametrize(("given", "wanted"), SPELLINGS)
def test_another_spelling_matches(given, wanted):
    assert label_positions(["other", given], [wanted]) == {wanted: 1}
    assert known_spelling(given, ["other", wanted]) == wanted


@pytest.mark.parametrize(("given", "wanted"), [("1_2", "12"), ("1.5", "1"), ("-1", "1")])
def test_another_label_does_not_match(given, wanted):
    assert label_positions([given], [wanted]) == {}
    assert known_spelling(given, [wanted]) == given


def test_a_difference_that_tells_two_labels_apart_counts():
    assert label_positions(["A", "a"], ["a", "A"]) == {"a": 1, "A": 0}
    assert label_positions(["AB", "Ab"], ["ab"]) == {}
    assert label_positions(["ab"], ["AB", "Ab"]) == {}


def test_the_keys_behind_seeds_and_checkpoints_keep_their_spelling():
    keys = [label_key(label) for label in (12, 12.0, "012", " Red  Deer", ("a", 1.0))]
    assert keys == ["12", "12", "012", "Red Deer", "a\t1"]


@pytest.mark.parametrize(("given", "wanted"), SPELLINGS[:-1])
def test_fit_many_matches_options_and_tables_alike(given, wanted):
    counts = lh.datasets.load_lynx().to_frame(wanted)
    options = pd.DataFrame({"maturity": [2]}, pd.Index([given], name="species"))
    obs_cv = pd.DataFrame(0.1, counts.index, [given])
    table = lh.fit_many(lh.StageStructuredAR, counts, options=options, obs_cv=obs_cv, reps=0, rng=0)
    expected = lh.fit_many(lh.StageStructuredAR, counts, maturity=2, obs_cv=0.1, reps=0, rng=0)
    assert table.loc[wanted, "status"] == "ok"
    pd.testing.assert_frame_equal(table, expected)

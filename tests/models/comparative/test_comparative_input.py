"""Matching tables with populations, leaving populations out, and refusing bad input."""

import numpy as np
import pandas as pd
import pytest

import lifehistory_ts as lh


def said(res, words):
    return any(words in note for note in res.notes)


def test_unusable_series_keep_their_rows(data):
    counts, traits = (table.copy() for table in data)
    counts.loc[1975, ["p0", "p1"]] = 0, -1
    counts.loc[1975:, "p2"], counts["p3"], counts["p4"] = np.nan, 2.0 ** np.arange(45), np.nan
    traits.loc["p5", "mass"], traits.loc["p6", "mass"], traits.loc["p7", "group"] = (
        np.nan,
        0,
        np.nan,
    )
    traits.loc[["p0", "p5"], "habitat"] = "desert"
    traits = traits.drop("p8").astype({"habitat": "category"})
    before = counts.copy(), traits.copy()
    formula = "~ habitat + np.log(mass)"
    res = lh.ComparativeAR.from_formula(formula, traits, endog=counts, groups="group").fit(reps=0)
    table = res.populations()
    assert table["status"].tolist()[:10] == [
        *("zeros", "negative counts", "too few years", "no fluctuation", "too few years"),
        *("missing trait", "missing trait", "missing groups", "missing trait", "ok"),
    ]
    assert "1975" in table.loc["p0", "message"] and "'mass'" in table.loc["p5", "message"]
    assert table["estimate"].isna().sum() == 9 and res.nobs == 51
    assert "3 for missing trait" in str(res.summary()) and said(res, "favours large populations")
    rest = lh.ComparativeAR.from_formula(formula, traits, endog=counts.iloc[:, 9:]).fit(reps=0)
    pd.testing.assert_series_equal(res.params, rest.params, rtol=1e-3)
    assert counts.equals(before[0]) and traits.equals(before[1])
    assert res.wald_test_terms().table["df_constraint"].to_dict() == {
        "const": 1,
        "habitat": 2,
        "np.log(mass)": 1,
    }


def test_a_known_error_may_be_a_number_a_series_or_a_table(data):
    counts = data[0].iloc[:, :12]
    table = counts * 0 + 0.1
    forms = 0.1, pd.Series(0.1, counts.columns), table.iloc[::-1, ::-1]
    fits = [lh.ComparativeAR(counts, obs_cv=cv).fit(reps=0).llf for cv in forms]
    assert fits == pytest.approx([fits[0]] * 3)
    table.loc[1972, "p3"] = np.nan
    row = lh.ComparativeAR(counts, obs_cv=table).fit(reps=0).populations().loc["p3"]
    assert row["status"] == "missing obs_cv" and "1972" in row["message"]


def test_a_nullable_obs_cv_may_have_gaps(data):
    counts = data[0].iloc[:, :12]
    table = (counts * 0 + 0.1).astype("Float64")
    table.loc[1972, "p3"] = pd.NA
    by_population = pd.Series(0.1, counts.columns, dtype="Float64").mask(counts.columns == "p3")
    for obs_cv in (table, by_population):
        design = lh.ComparativeAR(counts, obs_cv=obs_cv)._database.design
        assert design.status[3] == "missing obs_cv" and len(design.used) == 11
        assert np.nanmax(np.abs(design.error - np.log(1.01))) < 1e-12


def test_one_trait_may_be_a_dictionary_and_one_prediction_a_number(data, res):
    counts, traits = data
    model = lh.ComparativeAR(counts, traits["trait"].iloc[::-1].to_dict())
    np.testing.assert_array_equal(model.exog[:, 1], traits["trait"])
    pd.testing.assert_series_equal(res.predict({"mass": 2}), res.predict({"mass": [2]}))


@pytest.fixture
def crossed(data):
    """Counts by numbered (species, site), and a trait that differs when the two are swapped."""
    labels = pd.MultiIndex.from_product([range(4), range(4)], names=["species", "site"])
    return data[0].iloc[:, :16].set_axis(labels, axis=1), pd.Series(np.arange(16.0), labels)


@pytest.mark.parametrize("names", [["site", "species"], ["Site", "Species"], ["site", None]])
def test_levels_in_another_order_are_matched_by_name(crossed, names):
    counts, trait = crossed
    swapped = trait.swaplevel().sort_index().rename_axis(names)
    obs_cv = (counts * 0 + trait / 100).swaplevel(axis=1).rename_axis(names, axis=1)
    model = lh.ComparativeAR(counts, swapped, adult_survival=swapped / 20, obs_cv=obs_cv)
    np.testing.assert_array_equal(model.exog[:, 1], trait)
    np.testing.assert_array_equal(model._database.design.survival, trait / 20)
    np.testing.assert_allclose(model._database.design.error[0], np.log1p((trait / 100) ** 2))


@pytest.mark.parametrize("names", [[None, None], ["plot", "taxon"]])
def test_numbered_levels_without_the_same_names_are_refused(crossed, names):
    counts, trait = crossed
    with pytest.raises(lh.CensusError, match=r"more than one order.*rename_axis"):
        lh.ComparativeAR(counts, trait.swaplevel().rename_axis(names))
    by_text = {0: "a", 1: "b", 2: "c", 3: "d"}
    trait = trait.rename(by_text, level="site").swaplevel().rename_axis(names)
    model = lh.ComparativeAR(counts.rename(columns=by_text, level="site"), trait)
    np.testing.assert_array_equal(model.exog[:, 1], trait)


def test_populations_numbered_from_zero_are_not_taken_for_row_numbers(data):
    counts = data[0].iloc[:, :12].set_axis(range(12), axis=1)
    traits = pd.DataFrame({"id": np.arange(12)[::-1], "mass": np.arange(12.0) ** 2})
    traits["study"] = traits["id"] // 3
    for table in (traits, traits.astype({"id": str}), traits.astype({"id": float})):
        with pytest.raises(lh.CensusError, match=r"set_index\('id'\)"):
            lh.ComparativeAR.from_formula("~ mass", table, endog=counts)
    named = counts.rename_axis(columns="ID")
    model = lh.ComparativeAR.from_formula("~ mass", traits, endog=named, groups="study")
    np.testing.assert_array_equal(model.exog[:, 1], traits["mass"][::-1])
    with pytest.raises(lh.CensusError, match="groups may be row numbers"):
        lh.ComparativeAR.from_formula("~ mass", traits, endog=named, groups=traits["study"])


@pytest.mark.parametrize(("populations", "words"), [(3000, "0 to 870000"), (8, "'p0' runs from")])
def test_a_huge_span_of_years_is_refused_before_it_is_laid_out(populations, words):
    values = np.random.default_rng(0).uniform(1, 2, (30, populations))
    counts = pd.DataFrame(values, np.arange(30) * 30_000).add_prefix("p")
    with pytest.raises(ValueError, match=f"GB.*{words}"):
        lh.ComparativeAR(counts)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (lambda t: {"exog": t[["trait"]].to_numpy()}, "matched by label"),
        (lambda t: {"exog": t[["trait"]].reset_index(drop=True)}, "row numbers"),
        (lambda t: {"exog": t["trait"].add_prefix("x")}, "under the same label"),
        (lambda t: {"exog": t["trait"].iloc[[0, 0, 1]]}, "several rows for 'p0'"),
        (lambda t: {"exog": t["habitat"]}, "'wood' for 'p0'.*from_formula"),
        (lambda t: {"exog": t[["trait"]].assign(one=1)}, "'one' repeats the constant"),
        (lambda t: {"exog": t["trait"].iloc[:3]}, "3 populations can be used.*missing trait: 57"),
        (lambda t: {"groups": t["group"] * 0}, "one group"),
        (lambda t: {"groups": "study"}, "names no column"),
        (lambda t: {"groups": ["group", "habitat"]}, "one grouping.*'group', 'habitat'"),
        (lambda t: {"maturity": 3}, "adult_survival="),
        (lambda t: {"maturity": 1.5}, "whole number"),
        (lambda t: {"adult_survival": t["group"] / 10}, "'p10'.*0.7"),
        (lambda t: {"density_acts_on": "food"}, "fecundity"),
        (lambda t: {"obs_cv": 20}, "0.2"),
        (lambda t: {"trend": "c"}, "True or False"),
    ],
)
def test_bad_input_says_what_to_do(data, options, words):
    with pytest.raises(ValueError, match=words):
        lh.ComparativeAR(data[0], **options(data[1]))


@pytest.mark.parametrize(
    ("formula", "words"),
    [("mass ~ trait", "traits alone"), ("~ 0 + trait", "constant"), ("~ typo", "'n/a' for 'p4'")],
)
def test_bad_formulas(data, formula, words):
    traits = data[1].assign(typo=[1, 2, 3, 4, "n/a", *range(55)])
    with pytest.raises(lh.CensusError, match=words):
        lh.ComparativeAR.from_formula(formula, traits, endog=data[0].assign(p1=0))


def test_an_oversize_job_is_refused_and_a_long_one_shows_progress(data, capsys):
    with pytest.raises(ValueError, match=r"GB.*fewer populations"):
        lh.ComparativeAR(np.broadcast_to(1.0, (30, 500_000)))
    lh.ComparativeAR(data[0].iloc[:, :8]).fit(reps=0, progress=True)
    assert "Series" in capsys.readouterr().err

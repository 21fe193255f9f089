import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import lifehistory_ts as lh
from lifehistory_ts.models.comparative import estimation, inference, notes


def said(res, words):
    return any(words in note for note in res.notes)


@pytest.mark.parametrize("options", [{"recovering": 1}, {"recovering": 1, "life": True}])
def test_a_large_database_gives_the_truth(database, options):
    """A start that is ignored, or has too vague a prior, is wrong here by 15% or more."""
    counts, truth = database(400, **options)
    life = {"maturity": truth["maturity"], "adult_survival": truth["survival"]}
    res = lh.ComparativeAR(counts, truth["trait"], **life if "life" in options else {}).fit()
    assert (
        abs(res.params - [np.log(0.6 if "life" in options else 0.25), -0.4]) < 3 * res.bse
    ).all()
    assert (res.bse < 0.05).all() and res.converged
    assert res.predict().name == ("D" if "life" in options else "mu_D")


def test_each_population_is_covered_and_shrunken(res, data):
    table, truth = res.populations(), data[1]["strength"]
    own = 1 - np.log(data[0]).apply(pd.Series.autocorr)
    assert truth.between(table["lower"], table["upper"]).mean() >= 0.85
    assert (table["estimate"] - truth).pow(2).mean() < 0.7**2 * (own - truth).pow(2).mean()
    assert (res.populations(0.5)["upper"] < table["upper"]).all()


def test_unregulated_populations_among_regulated_ones_are_covered(database):
    counts, truth = database(60, "half zero")
    lower = lh.ComparativeAR(counts).fit().populations()["lower"]
    assert (lower[truth["strength"] == 0] == 0).mean() >= 0.9


def test_with_one_lag_D_is_mu_D_over_mortality(res, data):
    scaled = lh.ComparativeAR(data[0], data[1]["trait"], adult_survival=0.75, maturity=1.0).fit()
    np.testing.assert_allclose(scaled.params, res.params + np.log([4, 1]), atol=1e-5)
    assert scaled.derived().index[0] == "D" and "Lande's D" in str(scaled.summary())


@settings(max_examples=3)
@given(st.integers(0, 1000))
def test_order_units_and_trends_change_nothing(res, data, seed):
    rng, (counts, traits) = np.random.default_rng(seed), data
    trends = np.exp(np.outer(np.arange(len(counts)), rng.normal(0, 0.1, 60)))
    changed = (counts ** rng.uniform(0.5, 2, 60) * rng.lognormal(0, 5, 60) * trends).sample(
        frac=1, axis=1, random_state=seed
    )
    exog = (1000 * traits["trait"] + 7).sample(frac=1, random_state=seed + 1)
    other = lh.ComparativeAR(changed.sample(frac=1, random_state=seed), exog).fit()
    np.testing.assert_allclose(other.predict()[counts.columns], res.predict(), rtol=1e-4)
    assert 1000 * other.bse.iloc[1] == pytest.approx(res.bse.iloc[1], rel=1e-3)


def test_copies_in_one_group_add_no_certainty(res, data):
    counts, traits = data
    copies = pd.concat([counts] * 4, axis=1, keys=range(4), names=["copy"])
    table = pd.concat([traits] * 4, keys=range(4), names=["copy"]).assign(study=[*range(60)] * 4)
    alone, grouped = (
        lh.ComparativeAR.from_formula("~ trait", table, endog=copies, groups=groups).fit()
        for groups in (None, "study")
    )
    assert (alone.bse < 0.6 * res.bse.to_numpy()).all() and (grouped.bse / alone.bse).between(
        1.9, 2.2
    ).all()
    logs, studies = np.log(copies.to_numpy()), table["study"].to_numpy()
    assert (
        notes.synchrony(logs, None)[1]
        > notes.PLAINLY_CORRELATED
        > notes.synchrony(logs, studies)[1]
    )
    assert grouped.predict().index.equals(copies.columns)
    assert grouped.wald_test_terms().table["df_denom"].max() < 60


def test_a_category_from_one_study_has_no_interval(data):
    counts, traits = data[0].iloc[:, :24], data[1]
    study = traits["group"].where(traits["habitat"] != "wood", -1)
    res = lh.ComparativeAR.from_formula("~ habitat", traits, endog=counts, groups=study).fit()
    assert np.isinf(res.conf_int().loc["habitat[T.wood]"]).all() and said(res, "A few groups")
    assert [label.get_text() for label in res.plot_trait().axes[0].get_xticklabels()] == [
        "coast",
        "marsh",
        "wood",
    ]


def test_no_regulation_gives_a_bounded_answer_that_says_so(database):
    counts, traits = database(100, "all zero")
    res = lh.ComparativeAR(counts, traits["trait"]).fit()
    mean = res.derived().loc["mu_D"]
    assert mean["lower"] == 0 < mean["estimate"] < mean["upper"] < 0.25
    assert np.isfinite(res.params).all() and res.conf_int().loc["const", 0] == -np.inf
    assert said(res, "may be 0") and "No clear evidence" in str(res.summary())
    assert (res.populations()["lower"] == 0).mean() >= 0.9


def test_a_category_without_regulation_has_an_open_interval(database):
    walks = database(60, "all zero", error=(0, 0))[0]
    regulated = lh.ARGenerator([0.4], mean=500, sigma2=900).simulate(45, reps=40, rng=0)
    counts = walks.join(regulated.set_axis(walks.index).add_prefix("r"))
    walk = pd.Series(counts.columns.str.startswith("p"), counts.columns, name="walk")
    res = lh.ComparativeAR(counts, walk, obs_cv=0).fit()
    assert -8 < res.params["walk"] < -2 and res.pvalues["walk"] < 1e-6
    assert res.conf_int().loc["walk", 0] == -np.inf and said(res, "is open")
    frame = res.get_prediction({"walk": [0, 1]}).summary_frame()
    assert frame.loc[0, "mean_ci_lower"] < 0.6 < frame.loc[0, "mean_ci_upper"]
    assert frame.loc[1, "mean_ci_lower"] == 0 and frame.loc[1, "mean_ci_upper"] < 0.1
    assert res.derived().loc["spread", "lower"] == 0 and said(res, "The spread may be 0")
    assert res.derived().loc["error_share", "estimate"] < 0.002


def test_the_ridge_hardly_moves_what_the_data_determine(res, data, monkeypatch):
    monkeypatch.setattr(estimation, "RIDGE_SDS", tuple(3 * sd for sd in estimation.RIDGE_SDS))
    weaker = lh.ComparativeAR(data[0], data[1]["trait"]).fit()
    assert (abs(weaker.params.to_numpy() - res.params) < 0.2 * res.bse).all()


def test_the_lower_end_of_the_mean_leaves_zero_without_a_jump(res):
    pvalue = res.test_density_dependence().pvalue
    alphas = np.minimum(2 * pvalue * np.array([0.999, 1.001, 3]), 0.9)
    lowers = [res._fit.profile.mean_interval(alpha)[0] for alpha in alphas]
    assert lowers[0] == 0 < lowers[1] < 0.001 and lowers[2] > 0.02
    assert 0.1 < inference.RAMP <= 1


def test_cycles_and_shared_changes_are_noted(res):
    counts = lh.ARGenerator([1.1, -0.7], mean=900, sigma2=900).simulate(30, reps=20, rng=0)
    shared = lh.ComparativeAR(counts.mul(counts[0] ** 0.7, axis=0), obs_cv=0).fit()
    assert said(shared, "plainly cycle") and said(shared, "Pass groups=")
    assert not said(res, "cycle") and not said(res, "correlated")
    plain = lh.ARGenerator([0.7], mean=900, sigma2=900).simulate(30, reps=4000, rng=0)
    assert 0.005 < notes.cycling(np.log(plain.to_numpy())).mean() < notes.CYCLE_BY_CHANCE + 0.005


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
    res = lh.ComparativeAR.from_formula(formula, traits, endog=counts, groups="group").fit()
    table = res.populations()
    assert table["status"].tolist()[:10] == [
        *("zeros", "negative counts", "too few years", "no fluctuation", "too few years"),
        *("missing trait", "missing trait", "missing groups", "missing trait", "ok"),
    ]
    assert "1975" in table.loc["p0", "message"] and "'mass'" in table.loc["p5", "message"]
    assert table["estimate"].isna().sum() == 9 and res.nobs == 51
    assert "3 for missing trait" in str(res.summary()) and said(res, "favours large populations")
    rest = lh.ComparativeAR.from_formula(formula, traits, endog=counts.iloc[:, 9:]).fit()
    pd.testing.assert_series_equal(res.params, rest.params)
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
    fits = [lh.ComparativeAR(counts, obs_cv=cv).fit().llf for cv in forms]
    assert fits == pytest.approx([fits[0]] * 3)
    table.loc[1972, "p3"] = np.nan
    row = lh.ComparativeAR(counts, obs_cv=table).fit().populations().loc["p3"]
    assert row["status"] == "missing obs_cv" and "1972" in row["message"]


def test_predictions(res):
    new = pd.DataFrame({"mass": [1.0, 2.0]}, ["small", "large"])
    frame = res.get_prediction(new).summary_frame()
    np.testing.assert_allclose(
        frame["mean"], np.exp(res.params.iloc[0]) * new["mass"] ** res.params.iloc[1]
    )
    np.testing.assert_allclose(frame.iloc[0, 2:], np.exp(res.conf_int().loc["const"]))
    assert res.predict().mean() == pytest.approx(res.derived().loc["mu_D", "estimate"])
    for exog, words in (({"size": [1]}, "lacks"), ({"mass": [np.nan]}, "missing")):
        with pytest.raises(lh.CensusError, match=words):
            res.predict(exog)
    with pytest.raises(AttributeError, match="StateSpaceAR"):
        res.forecast(3)


def test_the_generator_gives_counts_like_the_data(res, data):
    run = res.generator().simulate(45, rng=0).set_axis(data[0].index).where(data[0].notna())
    ratio = np.log(run).diff().std() / np.log(data[0]).diff().std()
    assert ratio.median() == pytest.approx(1, abs=0.1) and ratio.between(0.5, 2).all()
    np.testing.assert_allclose(1 - res.generator().coefs[:, 0], res.populations()["estimate"])
    assert res.generator(rng=0).coefs.std() > res.generator().coefs.std()


def test_the_plots_show_the_estimates(res):
    estimates = res.populations()["estimate"]
    points = res.plot_populations().axes[0].lines[0]
    np.testing.assert_allclose(points.get_xdata(), estimates.sort_values(ascending=False))
    curve, points = res.plot_trait("mass").axes[0].lines
    np.testing.assert_allclose(curve.get_ydata(), res.predict({"mass": curve.get_xdata()}))
    np.testing.assert_allclose(points.get_ydata(), estimates)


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
    lh.ComparativeAR(data[0].iloc[:, :8]).fit(progress=True)
    assert "Series" in capsys.readouterr().err

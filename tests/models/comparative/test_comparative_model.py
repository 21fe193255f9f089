"""What ComparativeAR finds in databases whose truth is known."""

import numpy as np
import pandas as pd
import pytest

import lifehistory_ts as lh
from lifehistory_ts.models.comparative import mixture, notes, regulation
from tests.reference.databases import SLOPE, Truth, database


def said(res, words):
    return any(words in note for note in res.notes)


def simulated(size, *args, **truth):
    return database(size, np.random.default_rng(0), Truth(*args, **truth))


def mean_of(res):
    return res.derived().iloc[0]


@pytest.mark.parametrize(
    "truth",
    [
        Truth(0.2, recovering=True),
        Truth(0.4, momentum=0.7),
        Truth(0.5, walks=0.5, kind="bent"),
    ],
)
def test_a_large_database_gives_the_true_mean(truth):
    """Without distant starts, momentum or a class of walks, these are wrong by far more."""
    counts, known = database(400, np.random.default_rng(0), truth)
    res = lh.ComparativeAR(counts).fit(reps=0)
    assert mean_of(res)["estimate"] == pytest.approx(known["expected"].mean(), abs=0.05)
    each = res.populations(details=True)
    assert each["regulated"].mean() == pytest.approx(1 - truth.walks, abs=0.12)
    assert each["cycles"].mean() == pytest.approx(float(truth.momentum > 0), abs=0.05)
    assert res.converged


def test_known_life_histories_give_the_true_D_and_slope():
    counts, known = simulated(150, 0.6, 0.3, SLOPE, life=True, recovering=True)
    counts = counts.loc[:1994, counts.loc[:1994].notna().all()]
    life = {"maturity": known["maturity"], "adult_survival": known["survival"]}
    res = lh.ComparativeAR(counts, known["trait"], **life).fit(reps=0)
    assert (abs(res.params - [np.log(0.6), SLOPE]) < 2.5 * res.bse).all() and res.bse.max() < 0.15
    assert res.predict().name == "D" and "Lande's D" in str(res.summary())


def test_with_maturity_1_D_is_inversely_proportional_to_mortality(data):
    counts, traits = data[0].iloc[:, :20], data[1]["trait"]
    low, high = (
        lh.ComparativeAR(counts, traits, adult_survival=survival).fit(reps=0)
        for survival in (0.5, 0.75)
    )
    np.testing.assert_allclose(high.params, low.params + np.log([2, 1]), atol=1e-3)


@pytest.mark.parametrize("kind", ["plain", "bent", "autocorrelated", "smoothed"])
def test_walks_are_not_regulated_and_a_trait_that_marks_them_has_no_effect(kind):
    counts, known = simulated(60, kind=kind, marked=True)
    res = lh.ComparativeAR(counts, known["trait"]).fit(reps=39)
    mean = mean_of(res)
    assert mean["lower"] == 0 < mean["estimate"] < 0.12 and mean["upper"] < 0.4
    assert res.pvalues["trait"] > 0.05 and np.isinf(res.conf_int().loc["trait"]).all()
    text = str(res.summary())
    assert said(res, "may be 0") and "No clear evidence" in text and "seem regulated" not in text
    assert (res.populations()["lower"] == 0).mean() >= 0.9


def test_a_mean_near_zero_is_put_down_to_few_regulated_populations(monkeypatch):
    counts = simulated(100, kind="smoothed")[0]
    assert lh.ComparativeAR(counts).fit(reps=0)._fit.regulated_share(0.05).estimate < 0.02
    model = mixture.Mixture(np.ones((5, 1)), np.full(5, 2.0))
    params = np.zeros(model.size)
    params[model.mean], params[model.excess] = model.mean_params(np.log([0.005])), -5
    assert model.weights(params).split.share == pytest.approx(0.1, abs=0.01)


def test_walks_among_regulated_populations_keep_a_lower_end_of_zero():
    counts, known = simulated(80, 0.5, walks=0.25, kind="bent")
    res = lh.ComparativeAR(counts).fit(reps=39)
    each, is_walk = res.populations(details=True), known["strength"] == 0
    assert (each.loc[is_walk, "lower"] == 0).mean() >= 0.85
    assert known["strength"].between(each["lower"], each["upper"]).mean() >= 0.9
    assert each.loc[is_walk, "regulated"].mean() < 0.5 < each.loc[~is_walk, "regulated"].mean()
    assert "seem regulated" in " ".join(str(res.summary()).split())


def test_each_population_is_covered_and_shrunken(res, data):
    table, truth = res.populations(), data[1]["strength"]
    own = 1 - np.log(data[0]).apply(pd.Series.autocorr)
    assert truth.between(table["lower"], table["upper"]).mean() >= 0.85
    errors = [(estimate - truth).pow(2).mean() for estimate in (table["estimate"], own)]
    assert errors[0] < min(errors[1], truth.var())
    assert (res.populations(0.5)["upper"] < table["upper"]).all()


def test_order_units_and_trends_change_nothing(res, data):
    rng, (counts, traits) = np.random.default_rng(0), data
    trends = np.exp(np.outer(np.arange(len(counts)), rng.normal(0, 0.1, 60)))
    changed = counts ** rng.uniform(0.5, 2, 60) * rng.lognormal(0, 5, 60) * trends
    exog = (1000 * traits["trait"] + 7).sample(frac=1, random_state=1)
    changed = changed.sample(frac=1, random_state=2).sample(frac=1, axis=1, random_state=3)
    other = lh.ComparativeAR(changed, exog).fit(reps=39)
    np.testing.assert_allclose(other.predict()[counts.columns], res.predict(), rtol=0.01)
    assert 1000 * other.bse.iloc[1] == pytest.approx(res.bse.iloc[1], rel=0.01)
    pvalues = [each.test_density_dependence().pvalue for each in (other, res)]
    assert pvalues[0] == pytest.approx(pvalues[1], rel=0.01)


def test_a_category_keeps_its_own_spread_and_census_error():
    others = simulated(300, 0.5, 0.9, walks=0.6, kind="bent", error=(0.7, 0.9))[0]
    category = simulated(100, 0.5)[0].add_prefix("c")
    counts = others.join(category)
    is_member = pd.Series(counts.columns.isin(category.columns), counts.columns, name="member")
    together = lh.ComparativeAR(counts, is_member).fit(reps=0).predict({"member": 1}).item()
    alone = lh.ComparativeAR(category).fit(reps=0).predict().iloc[0]
    assert together == pytest.approx(alone, abs=0.05)


def test_a_rare_category_adds_no_noise_to_the_bias_of_the_others():
    traits = np.column_stack([np.ones(40), np.arange(40) < 15, np.arange(40) == 39])
    model = mixture.Mixture(traits, np.full(40, 2.0))
    rng, params = np.random.default_rng(0), np.zeros(model.size)
    coefs = rng.normal(size=(39, 3)) * [0.1, 0.1, 3] + model.coefs(params)
    replicates = np.zeros((39, model.size))
    replicates[:, model.mean] = [model.mean_params(row) for row in coefs]
    bias = np.median(coefs[:, 0]) - model.coefs(params)[0]
    assert model.median_bias(params, replicates)[0] == pytest.approx(bias)


def test_the_answers_follow_one_count_smoothly(res, data):
    counts = data[0].copy()
    counts.iloc[4, 0] *= 1.01
    other = lh.ComparativeAR(counts, data[1]["trait"]).fit(reps=39)
    np.testing.assert_allclose(
        mean_of(other)[:5].astype(float), mean_of(res)[:5].astype(float), atol=0.005
    )


def test_copies_in_one_group_add_no_certainty(data):
    counts = pd.concat([data[0].iloc[:, :30]] * 4, axis=1, ignore_index=True)
    studies = pd.Series(np.arange(120) % 30)
    alone, grouped = (lh.ComparativeAR(counts, groups=g).fit(reps=39) for g in (None, studies))
    sandwich_ratio = grouped.model.fit(reps=0).bse / alone.model.fit(reps=0).bse
    assert 1.4 < sandwich_ratio.item() < 2.2 and grouped.bse.item() > alone.bse.item()
    ratio = alone.test_density_dependence().statistic / grouped.test_density_dependence().statistic
    assert ratio == pytest.approx(4, rel=0.05)
    assert said(alone, "Pass groups=") and not said(grouped, "correlated")
    assert notes.synchrony(np.log(counts.to_numpy()), None)[1] > notes.PLAINLY_CORRELATED


def test_a_category_from_one_study_has_no_interval(data):
    counts, traits = data[0].iloc[:, :24], data[1]
    study = traits["group"].where(traits["habitat"] != "wood", -1)
    res = lh.ComparativeAR.from_formula("~ habitat", traits, endog=counts, groups=study).fit(reps=0)
    lower, upper = res.conf_int().loc["habitat[T.wood]"]
    assert (lower, upper) == (-np.inf, np.inf) and res.pvalues["habitat[T.wood]"] == 1
    assert said(res, "A few groups") and said(res, "pool rare levels")
    labels = res.plot_trait().axes[0].get_xticklabels()
    assert [label.get_text() for label in labels] == ["coast", "marsh", "wood"]


def test_a_category_without_regulation_is_found_and_has_an_open_interval():
    walks = simulated(40, kind="bent", error=(0, 0))[0]
    regulated = lh.ARGenerator([0.4], mean=500, sigma2=900).simulate(45, reps=30, rng=0)
    counts = walks.join(regulated.set_axis(walks.index).add_prefix("r"))
    walk = pd.Series(counts.columns.str.startswith("p"), counts.columns, name="walk")
    res = lh.ComparativeAR(counts, walk, obs_cv=0).fit(reps=39)
    assert -8 < res.params["walk"] < -2 and res.pvalues["walk"] < 0.05
    assert res.conf_int().loc["walk", 0] == -np.inf and said(res, "is open")
    frame = res.get_prediction({"walk": [0, 1]}).summary_frame()
    assert frame.loc[0, "mean_ci_lower"] < 0.6 < frame.loc[0, "mean_ci_upper"] < 0.75
    assert frame.loc[1, "mean_ci_lower"] == 0 and frame.loc[1, "mean_ci_upper"] < 0.1
    assert res.derived().loc["error_share", "estimate"] < 0.01


def test_the_priors_hardly_move_what_the_data_determine(res, data, monkeypatch):
    for name in [name for name in vars(mixture) if name.endswith("_SD")]:
        monkeypatch.setattr(mixture, name, 1.5 * getattr(mixture, name))
    weaker = lh.ComparativeAR(data[0], data[1]["trait"]).fit(reps=0)
    assert (abs(weaker.params.to_numpy() - res.params_raw) < 0.5 * res.bse).all()


def test_a_large_database_is_tested_on_a_sample_of_its_series(res, data, monkeypatch):
    monkeypatch.setattr(regulation, "MOST_SIMULATED_SERIES", 20)
    test = lh.ComparativeAR(data[0]).fit(reps=39).test_density_dependence()
    assert test.statistic == res.test_density_dependence().statistic  # which has a trait
    assert test.pvalue < 0.01


def test_check_assumptions_has_each_row_and_each_is_the_fit_that_it_names(data):
    counts, traits = data[0].iloc[:18, :14].copy(), data[1]
    counts.iloc[2, 0] = 0
    groups = traits["group"].clip(lower=3)
    res = lh.ComparativeAR(counts, groups=groups).fit(reps=39)
    table = res.check_assumptions()
    assert table.index.tolist() == [
        *("as fitted", "no trend", "a wandering equilibrium", "only the longer series"),
        *("series with zeros included", "the largest group left out"),
    ]
    counts.iloc[2, 0] = counts.iloc[:, 0].drop(1972).min() / 2
    for label, columns in [("series with zeros included", 0), ("the largest group left out", 4)]:
        refit = lh.ComparativeAR(counts.iloc[:, columns:], groups=groups).fit(reps=39)
        assert table.loc[label, "upper"] == pytest.approx(mean_of(refit)["upper"], rel=1e-3)
    assert table["estimate"].nunique() == 6 and "half the least count" in table.attrs["notes"][0]


def test_check_assumptions_says_why_a_row_is_missing():
    counts = lh.ARGenerator([0.4], mean=500, sigma2=900).simulate(12, reps=6, rng=0)
    table = lh.ComparativeAR(counts, trend=False).fit(reps=39).check_assumptions()
    assert table.index.tolist() == ["as fitted", "a trend in each", "a wandering equilibrium"]
    for reason in ("All have the same length", "No series has a zero", "No groups were given"):
        assert reason in table.attrs["notes"][0]


def test_a_subset_drops_a_category_that_has_no_members_left(data):
    design = lh.ComparativeAR.from_formula("~ habitat", data[1], endog=data[0])._database.design
    subset = design.subset((data[1]["habitat"] != "marsh").to_numpy())
    assert subset.trait_names == ["const", "habitat[T.wood]"] and subset.traits.shape == (40, 2)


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
    np.testing.assert_allclose(1 - res.generator().coefs.sum(axis=1), res.populations()["estimate"])
    assert res.generator(rng=0).coefs[:, 0].std() > res.generator().coefs[:, 0].std()


def test_the_plots_show_the_estimates(res):
    estimates = res.populations()["estimate"]
    points = res.plot_populations().axes[0].lines[0]
    np.testing.assert_allclose(points.get_xdata(), estimates.sort_values(ascending=False))
    curve, points = res.plot_trait("mass").axes[0].lines
    np.testing.assert_allclose(curve.get_ydata(), res.predict({"mass": curve.get_xdata()}))
    np.testing.assert_allclose(points.get_ydata(), estimates)


def test_the_band_of_a_trait_has_no_spikes(res):
    frame = res.get_prediction({"mass": np.geomspace(0.15, 7, 200)}).summary_frame()
    frame = frame[frame["mean_ci_upper"] < 1.99]  # it bends where it meets the edge of stability
    assert frame.diff().diff().abs().max(axis=None) < 0.002 and len(frame) > 150

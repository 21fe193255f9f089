import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from statsmodels.tools.numdiff import approx_fprime
from statsmodels.tsa.api import VAR

import lifehistory_ts as lh


@pytest.mark.parametrize("covariates", [0, 2])
def test_raw_fit_equals_statsmodels(deer, covariates):
    exog = np.random.default_rng(0).normal(5, 2, (60, covariates)) if covariates else None
    theirs = VAR(deer.to_numpy(), exog).fit(1)
    ours = lh.AgeStructuredVAR(deer, exog).fit(reps=0)
    assert_allclose(ours.params, theirs.params.ravel(), atol=1e-9)
    assert_allclose(ours.stability_matrix_raw, theirs.coefs[0], atol=1e-11)
    assert_allclose(ours.resid, theirs.resid, atol=1e-9)
    assert_allclose(ours.bse, theirs.bse.ravel() * np.sqrt(theirs.df_resid / theirs.nobs))
    assert_allclose(ours.environmental_cov * ours.equilibrium.sum() ** 2, theirs.sigma_u_mle)
    assert ours.llf == pytest.approx(theirs.llf)
    assert ours.aic == pytest.approx(-2 * theirs.llf + 2 * (theirs.params.size + 15))
    assert ours.derived().loc["gamma", "raw"] == pytest.approx(1 - 1 / np.abs(theirs.roots).min())
    if not covariates:
        assert_allclose(ours.equilibrium, theirs.mean())
        assert_allclose(ours.forecast(4).iloc[:, :5], theirs.forecast(deer.to_numpy()[-1:], 4))
        share = theirs.df_resid / theirs.nobs
        assert ours.generator().sd_N ** 2 == pytest.approx(theirs.acf(0)[0].sum() * share)


def test_score_and_hessian_are_derivatives_away_from_the_maximum(two_classes):
    model = lh.AgeStructuredVAR(two_classes)
    params = model.fit(reps=0).params.to_numpy() * 1.01
    assert_allclose(model.score(params), approx_fprime(params, model.loglike, centered=True), 1e-4)
    assert_allclose(model.hessian(params), approx_fprime(params, model.score, centered=True), 1e-3)


def test_formula_with_gaps_joins_no_years(two_classes):
    data = two_classes.assign(snow=np.random.default_rng(0).normal(size=40)).drop(1990)
    data.loc[2000, "young"] = np.nan
    model = lh.AgeStructuredVAR.from_formula("young + old ~ lag(snow)", data[::-1])
    res = model.fit(reps=0)
    whole = data.reindex(range(1980, 2020))
    rows = pd.concat([whole, whole.shift().add_prefix("last_")], axis=1).dropna()
    theirs = sm.OLS(rows["old"], sm.add_constant(rows[["last_snow", "last_young", "last_old"]]))
    names = ["const.old", "lag(snow).old", "L1.young.old", "L1.old.old"]
    assert_allclose(res.params[names], theirs.fit().params)
    assert res.nobs == 35
    assert not {1990, 1991, 2000, 2001} & set(res.resid.index)


@pytest.mark.parametrize("names", [["young", "old"], ["1", "2"], ["age 1", "age 2+"]])
def test_parameter_names_work_in_constraints(two_classes, names):
    res = lh.AgeStructuredVAR(two_classes.set_axis(names, axis=1)).fit(reps=0)
    name = f"L1.{names[0]}.{names[1]}"
    assert res.params[name] == res.stability_matrix.loc[names[1], names[0]]
    expected = (res.params[name] - 0.6) / res.bse[name]
    assert res.t_test(f"{name} = 0.6").tvalue.item() == pytest.approx(expected)


def test_too_few_years_says_how_many_and_how_to_pool(deer):
    counts = deer.iloc[:13].copy()
    with pytest.raises(lh.CensusError, match="14 years without a gap") as error:
        lh.AgeStructuredVAR(counts)
    assert "counts['age4'] += counts.pop('age5')" in str(error.value)
    counts["age4"] += counts.pop("age5")
    shortest = lh.AgeStructuredVAR(counts.iloc[:12]).fit(reps=99, rng=0)
    assert "few years for the number of classes" in " ".join(shortest.notes)
    assert np.isfinite(shortest.aicc)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda c: c.assign(Total=c.sum(axis=1)), "Leave out the column 'Total'"),
        (lambda c: c.assign(all=c.sum(axis=1)), "'all' is the sum of 'young', 'old'"),
        (lambda c: c.assign(N=c.sum(axis=1))[["N", "young", "old"]], "'N' is the sum of"),
        (lambda c: c.assign(twice=2 * c["young"]), "'twice' is collinear with 'young'\\."),
        (lambda c: c.div(c.sum(axis=1), axis=0), "counts rather than shares"),
        (lambda c: c.assign(rare=0), "'rare' is constant"),
        (lambda c: c.assign(rare=[0] * 39 + [1]), "'rare' is constant in the years"),
        (lambda c: c.assign(aged=0.9 * c["old"].shift()), "'aged' follows exactly"),
        (lambda c: c["old"], "StageStructuredAR"),
        (lambda c: c.T.reset_index(drop=True), "one column a class"),
    ],
)
def test_bad_columns_are_named(two_classes, change, message):
    with pytest.raises(lh.CensusError, match=message):
        lh.AgeStructuredVAR(change(two_classes))


def test_a_lagged_class_as_covariate_is_named(two_classes):
    with pytest.raises(lh.CensusError, match="'last' is collinear with the counts"):
        lh.AgeStructuredVAR(two_classes, two_classes["old"].shift().rename("last"))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"projection": np.eye(3)}, r"shape \(3, 3\).*each of the 2 classes"),
        ({"projection": [[0, 2], [0.2, 0.5]]}, "2 in row 'young', column 'old'.*projection_var"),
        ({"projection": [[0, -0.2], [0.2, 0.5]]}, "cannot be negative"),
        ({"projection": [[0, 0], [0.5, 0]]}, "no single positive growth rate"),
        ({"projection_variances": np.eye(2)}, "Pass projection= too"),
    ],
)
def test_bad_projections(two_classes, options, message):
    with pytest.raises(ValueError, match=message):
        lh.AgeStructuredVAR(two_classes, **options)


def test_demographic_variance():
    projection = lh.datasets.load_lande2006()["projection"]
    assert lh.demographic_variance(projection) == pytest.approx(0.1704, abs=5e-5)
    # Growth is 1, u is (2/3, 1/3) and v is (3/4, 3/2).
    found = lh.demographic_variance([[0, 2], [0.5, 0]], [[0, 2], [0.25, 0]])
    assert found == pytest.approx(0.75**2 * 2 / 3 + 1.5**2 * 0.25 * 2 / 3)
    with pytest.raises(ValueError, match="in variances="):
        lh.demographic_variance([[0, 2], [0.5, 0]])

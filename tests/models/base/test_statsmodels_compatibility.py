"""statsmodels' habits give statsmodels' numbers, and stay right with gaps."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.api import OLS, add_constant
from statsmodels.stats.diagnostic import acorr_ljungbox
from statsmodels.tsa.api import VAR, AutoReg
from statsmodels.tsa.statespace.sarimax import SARIMAX

import lifehistory_ts as lh

RNG = np.random.default_rng(0)
YEARS = pd.Index(range(1960, 2020), name="year")
SNOW = pd.Series(RNG.normal(size=60), YEARS, name="snow")
COUNTS = lh.ARGenerator([0.5, 0.2], mean=300, sigma2=400).simulate(60, rng=0).set_axis(YEARS)
COUNTS = (COUNTS + 8 * SNOW).rename("count")
NOISY = COUNTS * RNG.lognormal(0, 0.05, 60)
CLASSES = pd.DataFrame({"young": NOISY.shift(1, fill_value=300) / 3 + SNOW, "old": COUNTS})


@pytest.fixture(scope="module")
def pair():
    counts, snow = COUNTS.loc[:2014], SNOW.loc[:2014]
    ours = lh.StageStructuredAR(counts, snow, maturity=2).fit(reps=0, rng=0)
    return ours, AutoReg(counts.to_numpy(), 2, exog=snow.to_numpy()).fit()


def test_the_scalars_are_autoregs(pair):
    ours, theirs = pair
    for name in ("scale", "df_resid", "nobs", "hqic", "aic", "bic"):
        assert getattr(ours, name) == pytest.approx(getattr(theirs, name)), name
    order = ["const", "b1", "b2", "snow"]
    assert_allclose(ours.normalized_cov_params.loc[order, order], theirs.normalized_cov_params)
    assert_allclose(ours.cov_params(column=order), theirs.cov_params())
    ratio = (ours.params["snow"] - 7) / ours.bse["snow"]
    pvalue = 2 * stats.t(theirs.df_resid).sf(abs(ratio))
    assert ours.t_test("snow = 7", use_t=True).pvalue == pytest.approx(pvalue)


def test_the_adjusted_r_squared_is_that_of_ols():
    ours = lh.StageStructuredAR(COUNTS, SNOW, maturity=2).fit(reps=0)
    lags = pd.concat([COUNTS.shift(1), COUNTS.shift(2), SNOW], axis=1).to_numpy()[2:]
    theirs = OLS(COUNTS.to_numpy()[2:], add_constant(lags)).fit()
    assert ours.rsquared_adj == pytest.approx(theirs.rsquared_adj)

    # A VAR pools the mean squares of its equations.
    ours = lh.AgeStructuredVAR(CLASSES).fit(reps=0)
    values = CLASSES.to_numpy()
    lines = [OLS(column, add_constant(values[:-1])).fit() for column in values[1:].T]
    unexplained = sum(line.mse_resid for line in lines) / sum(line.mse_total for line in lines)
    assert ours.rsquared_adj == pytest.approx(1 - unexplained)


@pytest.mark.parametrize(
    "name", ["compare_f_test", "compare_lm_test", "f_pvalue", "HC3_se", "mse_resid", "summary2"]
)
def test_a_member_of_ols_that_is_not_offered_says_what_to_use(pair, name):
    assert not hasattr(pair[0], name)
    with pytest.raises(AttributeError, match=rf"has no {name}\. \w"):
        getattr(pair[0], name)


def test_the_residual_tests_are_autoregs(pair):
    ours, theirs = pair
    pd.testing.assert_series_equal(ours.test_normality(), theirs.test_normality())
    pd.testing.assert_frame_equal(ours.test_heteroskedasticity(), theirs.test_heteroskedasticity())
    for given, used in [(None, 2), (4, 4)]:
        table = ours.test_serial_correlation(model_df=given)
        assert_allclose(table.iloc[:, :2], acorr_ljungbox(theirs.resid, 10, model_df=used))
    assert table.columns.tolist() == ["Ljung-Box", "LB P-value", "DF"]


def test_engles_test_pairs_no_residuals_across_a_gap():
    res = lh.StageStructuredAR(COUNTS.drop([1980, 1995]), maturity=1).fit(reps=0)
    squares = res.resid.reindex(YEARS) ** 2
    earlier = add_constant(pd.concat([squares.shift(1), squares.shift(2)], axis=1))
    line = OLS(squares, earlier, missing="drop").fit()
    table = res.test_heteroskedasticity(30)
    assert table.loc[2, "ARCH-LM"] == pytest.approx(line.nobs * line.rsquared)
    assert table.loc[30].isna().tolist() == [True, True, False]


@pytest.mark.parametrize("dynamic", [False, True, 0, 7])
def test_predictions_are_autoregs(pair, dynamic):
    ours, theirs = pair
    later = SNOW.loc[2015:2017]
    expected = theirs.predict(40, 57, dynamic, exog_oos=later.to_numpy())
    assert_allclose(ours.predict(2000, 2017, dynamic, exog=later), expected)
    assert_allclose(ours.get_prediction(2000, 2017, dynamic, exog=later).predicted_mean, expected)


def test_intervals_are_autoregs_and_the_uncertainty_of_the_parameters(pair):
    ours, theirs = pair
    found, noise = ours.get_prediction(2000, 2014), theirs.get_prediction(40, 54).se_mean
    leverage = np.diag(theirs.model._x @ theirs.normalized_cov_params @ theirs.model._x.T)[-15:]
    assert_allclose(found.se_mean, noise * np.sqrt(1 + leverage), rtol=0.05)
    assert found.conf_int().columns.tolist() == ["lower", "upper"]


@pytest.mark.parametrize("year", ["2005", 2005, pd.Period("2005", "Y"), pd.Timestamp("2005-06-01")])
def test_dynamic_may_be_a_year(pair, year):
    assert_allclose(pair[0].predict(2000, dynamic=year), pair[0].predict(2000, dynamic=5))


@pytest.mark.parametrize("dynamic", [-1, 1900, "1900", 2.5, "soon"])
def test_a_bad_dynamic_is_refused(pair, dynamic):
    with pytest.raises(ValueError, match="dynamic"):
        pair[0].predict(2000, dynamic=dynamic)


@pytest.mark.parametrize("refit", [False, True])
def test_append_is_autoregs(pair, refit):
    counts, snow = COUNTS.loc[2015:2017].to_numpy(), SNOW.loc[2015:2017].to_numpy()[:, None]
    ours, theirs = (res.append(counts, snow, refit=refit) for res in pair)
    assert_allclose(ours.params[["const", "b1", "b2", "snow"]], theirs.params)
    future = SNOW.loc[2018:].to_numpy()
    assert_allclose(ours.predict(2010, 2019, exog=future), theirs.predict(50, 59, exog_oos=future))


def test_a_model_without_roots_says_what_it_has():
    with pytest.raises(AttributeError, match=r"has no roots.*1 / \(1 - gamma\)"):
        lh.ThetaLogistic(COUNTS, fixed={"theta": 1}).fit(reps=0).roots  # noqa: B018


@pytest.mark.filterwarnings("error")  # also for what statsmodels does with our residuals
def test_the_vars_habits_are_statsmodels():
    ours = lh.AgeStructuredVAR(CLASSES.loc[:2014]).fit(reps=0)
    theirs = VAR(CLASSES.loc[:2014].to_numpy()).fit(1)
    assert ours.df_resid == theirs.df_resid
    whiteness = theirs.test_whiteness(8, adjusted=True)
    assert ours.test_whiteness(8).pvalue == pytest.approx(whiteness.pvalue)
    assert ours.test_normality().pvalue == pytest.approx(theirs.test_normality().pvalue)
    expected = theirs.forecast(CLASSES.loc[[1999]].to_numpy(), 5)
    assert_allclose(ours.predict(2000, 2004, dynamic=True).iloc[:, :2], expected)
    expected = theirs.forecast(CLASSES.loc[[2016]].to_numpy(), 3)
    assert_allclose(ours.append(CLASSES.loc[2016]).forecast(3).iloc[:, :2], expected)


def test_the_hidden_process_is_filtered_as_statsmodels_does():
    counts = NOISY.drop([1990, 2016])
    ours = lh.StateSpaceAR(counts.loc[:2014], maturity=2, obs_variance=0.002).fit(reps=0)
    const, b1, b2, sigma2, error = ours.params
    logs = np.log(counts).reindex(YEARS).to_numpy()
    model = SARIMAX(logs, order=(2, 0, 0), trend="c", measurement_error=True)
    theirs = model.filter([const, b1, b2, error, sigma2])

    def counts_from(*arguments):
        found = theirs.get_prediction(*arguments)
        return np.exp(found.predicted_mean + (found.var_pred_mean - error) / 2)

    assert_allclose(ours.predict(1991, 1999, dynamic=True), counts_from(31, 39, True))
    later = ours.append(counts.loc[2015:]).predict(2014, 2022)
    assert_allclose(later.drop(2016), np.delete(counts_from(54, 62), 2))
    with_error = ours.get_prediction(2010, 2012, census_error=True).predicted_mean
    assert_allclose(with_error, counts_from(50, 52) * np.exp(error / 2))


def test_the_moving_average_goes_on_through_appended_years():
    options = {"maturity": 2, "adult_survival": 0.7, "density_acts_on": "fecundity"}
    ours = lh.StageStructuredARMA(COUNTS.loc[:2014], **options).fit(reps=0)
    const, b_sum, ma, sigma2 = ours.params
    model = SARIMAX(COUNTS.to_numpy(), order=(2, 0, 1), trend="c")
    theirs = model.filter([const, 0.7, b_sum - 0.7, ma, sigma2])
    assert_allclose(ours.append(COUNTS.loc[2015:]).predict(2010, 2022), theirs.predict(50, 62))
    assert_allclose(ours.predict(1990, 1999, dynamic=True), theirs.predict(30, 39, dynamic=True))


def test_a_late_site_and_poisson_counts_predict_as_the_fit_does():
    sites = lh.MultiSiteGenerator(
        [0.6], K=[8, 20, 40], sigma2=0.05, synchrony=0.5, observation="poisson"
    ).simulate(20, rng=0)
    sites = sites.set_axis(range(2000, 2020)).astype(float)
    sites.iloc[:12, 0] = np.nan
    res = lh.MultiSiteAR(sites, observation="poisson", obs_variance=0).fit(reps=0, rng=0)
    assert_allclose(res.predict(2016, 2016, dynamic=True), res.predict(2016, 2016), rtol=0.02)
    assert (res.get_prediction(2005, 2005).conf_int()["upper"] < 150).all(axis=None)


def test_a_dynamic_prediction_takes_the_recorded_harvest():
    cull = pd.Series(0.0, YEARS).mask(YEARS == 2004, 120)
    counts = COUNTS.mask(YEARS == 2005, 220)
    for options in ({}, {"obs_cv": 0.02}):
        res = lh.ThetaLogistic(counts, harvest=cull, fixed={"theta": 1}, **options).fit(reps=0)
        path = res.predict(2000, 2010, dynamic=True)
        assert path.idxmin() == 2005 and path[2005] < 0.8 * path[2004]
    with pytest.raises(lh.CensusError, match="harvest has no value for 2020"):
        res.append({2020: 300, 2021: 300})
    for given, message in [({2004: 0}, "differs .* in 2004"), ({2021: 9}, "2021 comes after")]:
        with pytest.raises(lh.CensusError, match=message):
            res.append({2020: 300}, harvest=given)
    with pytest.raises(TypeError, match="plan to get_forecast"):
        res.forecast(3, harvest=0)
    assert res.append({2020: 300}, harvest=cull).forecast().equals(res.append(300).forecast())
    culled, spared = (res.append({2020: 300}, harvest={2020: taken}) for taken in (150, 0))
    assert culled.forecast().item() < 0.75 * spared.forecast().item()


@pytest.mark.parametrize("refit", [False, True])
def test_append_carries_a_formula_on(refit):
    data = pd.concat([COUNTS, SNOW], axis=1).reset_index()
    formula = "count ~ center(snow) + lag(snow) + year"

    def fit(rows):
        model = lh.StageStructuredAR.from_formula(formula, rows, time="year", maturity=1)
        return model.fit(reps=0, rng=0)

    early = fit(data.head(57))
    res = pickle.loads(pickle.dumps(early.append(data.tail(3), refit=refit)))
    if refit:
        assert_allclose(res.params, fit(data).params)
    snow = data["snow"]
    row = [1, 0.5 - snow.head(60 if refit else 57).mean(), snow.iloc[-1], 2020, COUNTS[2019]]
    assert res.forecast(exog={"snow": [0.5]}).item() == pytest.approx(row @ res.params.iloc[:-1])


def test_append_takes_next_years_count_in_any_form():
    res = lh.StageStructuredAR(COUNTS, maturity=1, obs_cv=0.02).fit(reps=0, rng=0)
    table = pd.DataFrame({"year": [2020], "count": [250]})
    forms = [250, [250], {2020: 250}, pd.Series([250], [2020]), table.set_index("year")]
    found = {res.append(form).forecast().item() for form in forms}
    assert found == {res.append(table, time="year").forecast().item()}
    vague = res.append(250, obs_cv=0.5).forecast().item()
    assert found.pop() < vague == pytest.approx(res.forecast(2).iloc[1], rel=0.02)


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ([{2019: 250}], {}, "years after 2019, but got 2019"),
        ([pd.Series([250])], {}, "Index the new counts by year"),
        ([{2020: np.nan}], {}, "no count in 2020"),
        ([{2020: "many"}], {}, "2020"),
        ([{2020: 0}], {"obs_cv": 0.1}, "zero in 2020"),
        ([{2020: 250}], {}, "obs_cv has no value for 2020"),
        ([{2020: 250}, [1.0]], {}, "no covariates"),
        ([{2020: 250}], {"obs_cv": 0.1, "fit_kwargs": {"reps": 99}}, "refit=True"),
    ],
)
def test_append_refuses_with_the_remedy(arguments, options, message):
    cv = pd.Series(np.linspace(0.01, 0.02, 60), YEARS)
    res = lh.StageStructuredAR(COUNTS, maturity=1, log=True, obs_cv=cv).fit(reps=0)
    with pytest.raises(ValueError, match=message):
        res.append(*arguments, **options)


def test_append_takes_only_the_options_that_the_model_has_by_year():
    res = lh.StageStructuredAR(COUNTS, maturity=1).fit(reps=0)
    with pytest.raises(ValueError, match="had no obs_cv, so giving one needs refit=True"):
        res.append({2020: 250}, obs_cv=0.1)
    for refit in (False, True):  # no refit can give this model a harvest
        with pytest.raises(
            ValueError, match=r"had no harvest, and StageStructuredAR takes none.*obs_cv"
        ):
            res.append({2020: 250}, refit=refit, harvest={2019: 5})
    with pytest.raises(TypeError, match="takes no 'harvests'"):
        res.append({2020: 250}, harvests=None)
    assert res.append({2020: 250}, harvest=None).forecast(1).index[0] == 2021


def test_append_needs_the_new_covariates(pair):
    with pytest.raises(lh.CensusError, match="Give the new years' in exog"):
        pair[0].append({2015: 300})
    with pytest.raises(lh.CensusError, match="no 'snow' for 2016"):
        pair[0].append({2015: 300, 2016: 300}, SNOW.loc[:2015])


def test_a_wild_new_count_and_a_share_of_walks_get_notes():
    res = lh.ThetaLogistic(COUNTS.cumsum()).fit(reps=0, rng=0)
    assert "Check 2020" in res.append(50).notes[0] and "Check" not in res.append(18_000).notes[0]
    walk = lh.ARGenerator([1], mean=6, sigma2=0.01, log=True).simulate(30, rng=0)
    notes = lh.ThetaLogistic(walk).fit(reps=0, rng=0).get_forecast().notes
    assert any("random walk" in note for note in notes)

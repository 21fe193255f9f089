"""What every model class promises."""

import copy
import csv
import dataclasses
import io
import os
import pickle
import pickletools
import re
import runpy
import subprocess
import sys
import weakref
from functools import cache
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure
from scipy import stats
from statsmodels.base.model import LikelihoodModel, LikelihoodModelResults
from statsmodels.graphics.tsaplots import plot_predict
from statsmodels.iolib.summary2 import summary_col
from statsmodels.tools.numdiff import approx_fprime

import lifehistory_ts as lh

REPS = 79
SAVED = Path(__file__).parent / "saved"
RELEASED_IN_0_1 = (
    "StageStructuredAR",
    "AgeStructuredAR",
    "AgeStructuredVAR",
    "ThetaLogistic",
    "StateSpaceAR",
)
HOSTILE = '=1+1<script>&"$x^{2}_%~#\\input{a},;'


@dataclasses.dataclass(frozen=True)
class Case:
    options: dict
    columns: tuple = ("count",)


CASES = {
    "StageStructuredAR": Case({"maturity": 2, "adult_survival": 0.7}),
    "AgeStructuredAR": Case({"lifespan": 2, "net_maternity": [0.6, 0.4], "obs_cv": 0.02}),
    "AgeStructuredVAR": Case({"projection": [[0.1, 0.4], [0.6, 0.7]]}, ("young", "adults")),
    "ThetaLogistic": Case({"dem_variance": 0.3}),
    "StageStructuredARMA": Case(
        {
            "maturity": 3,
            "adult_survival": 0.7,
            "adult_survival_se": 0.03,
            "density_acts_on": "adult_survival",
        }
    ),
    "StateSpaceAR": Case({"adult_survival": 0.7}),
    "MultiSiteAR": Case({"adult_survival": 0.7, "obs_variance": 0.001}, ("young", "adults")),
}
PUBLIC = list(CASES)
MODELS = {name: getattr(lh, name) for name in PUBLIC}
# The manual's example of a new model keeps the same promises, as far as it is importable.
EXAMPLE = Path(__file__).parents[2] / "docs" / "examples" / "small_model.py"
CASES["Ricker"], MODELS["Ricker"] = Case({}), runpy.run_path(str(EXAMPLE))["Ricker"]


def census():
    """A regulated population that grows to its limit, with a covariate and one missing year."""
    rng = np.random.default_rng(0)
    snow, sizes = rng.normal(2, 1, 36), [60.0]
    for depth in snow[1:]:
        growth = 0.5 * (1 - sizes[-1] / 300) - 0.05 * (depth - 2) + rng.normal(0, 0.08)
        sizes.append(sizes[-1] * np.exp(growth))
    count = np.array(sizes) * rng.lognormal(0, 0.05, 36)
    young = count * rng.uniform(0.2, 0.4, 36)
    columns = {"count": count, "young": young, "adults": count - young, "snow": snow}
    return pd.DataFrame(columns, index=pd.Index(range(1980, 2016), name="year")).drop(1999)


DATA = census()


def counts_of(name, data=DATA):
    return data[list(CASES[name].columns)].squeeze("columns")


def build(name, data=DATA):
    return MODELS[name](counts_of(name, data), data[["snow"]], **CASES[name].options)


@cache
def fitted(name):
    return build(name).fit(reps=REPS, rng=1)


@cache
def plain(name):
    return build(name).fit(reps=0, rng=1)


def assert_same_fit(model, name):
    res, expected = model.fit(reps=0), plain(name)
    np.testing.assert_allclose(res.params, expected.params, rtol=1e-9)
    pd.testing.assert_index_equal(res.resid.index, expected.resid.index)


@pytest.fixture(params=CASES)
def name(request):
    return request.param


def test_every_public_model_has_a_case():
    public = {n: getattr(lh, n) for n in lh.__all__}
    models = [
        n for n, v in public.items() if isinstance(v, type) and issubclass(v, LikelihoodModel)
    ]
    assert sorted(models) == sorted([*PUBLIC, "ComparativeAR"])  # see test_comparative.py


def test_is_a_likelihood_model_at_its_maximum(name):
    res = fitted(name)
    assert isinstance(res.model, LikelihoodModel) and isinstance(res, LikelihoodModelResults)
    assert res.llf == pytest.approx(res.model.loglike(res.params_raw))
    assert res.llf == pytest.approx(plain(name).llf)
    assert res.llf >= res.model.loglike(res.params) - 1e-9
    pd.testing.assert_series_equal(res.bias, res.params_raw - res.params)
    assert res.aic < res.aicc and res.nobs == len(res.resid) == len(res.fittedvalues)


@cache
def fitted_to_course(case, course):
    """A fit to whole counts that are stationary, recover from a twentieth of K, or decline."""
    persistence, drift, start = COURSES[course]
    rng = np.random.default_rng(0)
    logs = [start]
    for _ in range(24):
        logs.append(persistence * logs[-1] + drift + rng.normal(0, 0.1))
    classes = np.exp(np.c_[logs] + rng.normal(0, 0.05, (25, 2))) * [200, 400]
    data = pd.DataFrame(classes.round(), index=range(1990, 2015), columns=["young", "adults"])
    data["count"] = data["young"] + data["adults"]
    name = case.partition("-")[0]
    options = {**CASES[name].options, **FURTHER_REPLICATES.get(case, {})}
    return MODELS[name](counts_of(name, data), **options).fit(reps=39, rng=1)


# The persistence, drift and first value of the logarithm of the size over K.
COURSES = {"stationary": (0.5, 0, 0.0), "recovering": (0.8, 0, -3.0), "declining": (1, -0.1, 0.0)}
FURTHER_LIKELIHOODS = {
    "StateSpaceAR-poisson": {"observation": "poisson"},
    "StateSpaceAR-clumped": {"observation": "negative_binomial"},
}
# The likelihood of this case takes the counts as exact, so only its replicates are checked.
FURTHER_REPLICATES = {**FURTHER_LIKELIHOODS, "AgeStructuredAR-noisy": {"obs_cv": 0.07, "log": True}}


@pytest.mark.parametrize("course", COURSES)
@pytest.mark.parametrize("case", [*CASES, *FURTHER_LIKELIHOODS])
def test_the_likelihood_belongs_to_the_estimates(case, course):
    res = fitted_to_course(case, course)
    assert res.llf == pytest.approx(res.model.loglike(res.params_raw), abs=1e-6)
    at_estimates = res.model.loglike(res.params)
    assert at_estimates <= res.llf + 1e-6
    if res.derived(method="wald")["estimate"].get("mu_D") == 0 and at_estimates == -np.inf:
        # A unit root has no likelihood, so Wald's 99.9% interval must reach it instead.
        assert course != "stationary"
        assert not res.model.fit(reps=0).derived(0.001).loc["mu_D", "lower"] > 0
    else:
        # The estimates lie inside the likelihood's 99.9% region.
        assert 2 * (res.llf - at_estimates) < stats.chi2.ppf(0.999, len(res.params))


@pytest.mark.parametrize("course", COURSES)
@pytest.mark.parametrize("case", [*CASES, *FURTHER_REPLICATES])
def test_every_replicate_is_a_possible_value(case, course):
    res = fitted_to_course(case, course)
    replicates = res.bootstrap_params
    positive = replicates.filter(regex=r"^sigma2|variance$|^K$")
    assert not (positive < 0).any(axis=None)
    assert np.isfinite(replicates).all(axis=1).any()
    if case.startswith(("StateSpaceAR", "StageStructuredARMA", "MultiSiteAR")):
        assert positive.shape[1] and replicates.notna().all(axis=None)
        assert replicates.filter(regex=r"^b(1|_sum)$").abs().max(axis=None) <= 1 + 1e-12
        assert replicates.filter(regex="^ma").stack().between(-0.6, 0.9).all()


def test_a_summary_on_logarithms_says_that_its_criteria_are_of_the_counts(name):
    on_counts = name in ("StageStructuredAR", "AgeStructuredAR", "StageStructuredARMA")
    on_counts = on_counts or name == "AgeStructuredVAR"
    assert ("of the counts, not their logarithms" in str(plain(name).summary())) != on_counts


def test_score_and_hessian_match_numerical_derivatives(name):
    model = plain(name).model
    raw = plain(name).params_raw.to_numpy()
    size = np.maximum(np.abs(raw), 1e-3)
    params = raw + 0.01 * size

    def slope(function, step=1e-5):
        steps = approx_fprime(params / size, lambda x: function(x * size), step, centered=True)
        return np.squeeze(steps)

    score, hessian = model.score(params) * size, model.hessian(params) * np.outer(size, size)
    np.testing.assert_allclose(score, slope(model.loglike), atol=1e-5 * np.abs(score).max())
    numerical = slope(lambda x: model.score(x) * size, 1e-4)  # a shorter step magnifies rounding
    np.testing.assert_allclose(hessian, numerical, rtol=1e-3, atol=1e-6 * np.abs(hessian).max())


def test_formula_and_constructor_agree(name):
    formula = " + ".join(CASES[name].columns) + " ~ snow"
    cls, options = MODELS[name], CASES[name].options
    model = cls.from_formula(formula, DATA.reset_index(), time="year", **options)
    assert_same_fit(model, name)
    assert model.data.param_names == plain(name).params.index.tolist()
    assert_same_fit(cls.from_formula(formula, DATA, **options), name)


def test_every_kind_of_year_axis_agrees(name):
    dates = pd.to_datetime([f"{year}-06-15" for year in DATA.index])
    assert_same_fit(build(name, DATA.set_axis(dates)), name)
    assert_same_fit(build(name, DATA.set_axis(dates.to_period("Y"))), name)
    arrays = counts_of(name).to_numpy(), DATA["snow"].to_numpy()
    assert_same_fit(MODELS[name](*arrays, time=list(DATA.index), **CASES[name].options), name)


def test_gaps_and_row_order(name):
    assert_same_fit(
        build(name, DATA.reindex(range(1978, 2018)).sample(frac=1, random_state=0)), name
    )
    assert 1999 not in plain(name).resid.index
    joined = build(name, DATA.set_axis(pd.RangeIndex(1980, 2015))).fit(reps=0)
    assert joined.llf != pytest.approx(plain(name).llf)


def test_unknown_options_raise(name):
    with pytest.raises(TypeError, match="maturty"):
        MODELS[name](counts_of(name), maturty=2, **CASES[name].options)
    with pytest.raises(TypeError, match="seed"):
        build(name).fit(seed=0)


def test_the_seed_repeats_the_fit_and_nothing_else_is_touched(name):
    data, state = DATA.copy(), pickle.dumps(np.random.get_state())  # noqa: NPY002
    model = build(name, data)
    first = model.fit(reps=REPS)
    pd.testing.assert_frame_equal(data, DATA)
    data.iloc[:] = 1.0
    again = model.fit(reps=REPS, rng=first.seed)
    pd.testing.assert_frame_equal(again.bootstrap_params, first.bootstrap_params)
    assert again.test_density_dependence() == first.test_density_dependence()
    pd.testing.assert_frame_equal(*(r.get_forecast(2).summary_frame() for r in (first, again)))
    assert not first.bootstrap_params.equals(fitted(name).bootstrap_params)
    assert pickle.dumps(np.random.get_state()) == state  # noqa: NPY002


def test_results_do_not_change(name):
    res = fitted(name)
    before = str(res.summary())
    for part in (res.params, res.bse, res.pvalues, res.conf_int(), res.cov_params(), res.resid):
        part.iloc[:] = 0.0
    with pytest.raises(AttributeError):
        res.params = res.params_raw
    assert str(res.summary()) == before


def test_statsmodels_tools_work(name):
    res = fitted(name)
    z = res.params.iloc[1] / res.bse.iloc[1]
    second = np.eye(len(res.params))[1]
    assert np.squeeze(res.t_test(second).tvalue) == pytest.approx(z)
    assert res.wald_test(f"{res.params.index[1]} = 0").statistic == pytest.approx(z**2)
    assert f"{res.params.iloc[1]:.4f}" in summary_col([res, plain(name)], stars=True).as_text()
    np.testing.assert_allclose(np.diag(res.cov_params()), res.bse**2)
    assert re.search(rf"R-squared Adj\. +{res.rsquared_adj:.4f}", summary_col([res]).as_text())
    assert -np.inf < res.rsquared_adj < res.rsquared
    with pytest.raises(AttributeError, match=r"has no compare_lr_test\. .* wald_test"):
        res.compare_lr_test(plain(name))


def test_plain_text_is_ascii(name):
    res = fitted(name)
    shown = [res, res.model, res.summary(), res.test_density_dependence(), res.generator()]
    for text in [*map(str, shown), *map(repr, shown), res.summary().as_csv(), *res.notes]:
        assert text.isascii(), text


@pytest.mark.parametrize("alpha", [0.05, 0.3])
def test_pvalues_agree_with_intervals(name, alpha):
    for res in (fitted(name), plain(name)):
        tested = res.pvalues.dropna()
        ends = res.conf_int(alpha).loc[tested.index]
        assert len(tested) >= len(res.params) - 2
        assert ((ends[0] > 0) | (ends[1] < 0)).tolist() == (tested <= alpha).tolist()


@pytest.mark.parametrize("method", ["inversion", "percentile", "wald", "paper"])
def test_derived_has_its_shape(name, method):
    in_no_paper = ("StateSpaceAR", "StageStructuredARMA", "MultiSiteAR", "Ricker")
    if method == "paper" and name in in_no_paper:
        with pytest.raises(ValueError, match="method must be one of"):
            fitted(name).derived(method=method)
        return
    table = fitted(name).derived(method=method)
    assert list(table) == ["estimate", "raw", "std_err", "lower", "upper", "method"]
    assert (table["lower"] <= table["upper"]).all()
    with pytest.raises(ValueError, match="alpha"):
        fitted(name).derived(95, method=method)
    header, *rows = fitted(name).summary(method=method).tables[0].data
    assert [row[header.index("method")] for row in rows] == table["method"].tolist()


def test_forecasts_are_counts_by_calendar_year(name):
    res = fitted(name)
    frame = res.get_forecast(3).summary_frame()
    assert frame.index.tolist() == [2016, 2017, 2018]
    assert np.all((frame["lower"] > 0) & (frame["lower"] < frame["mean"]))
    assert np.all((frame["mean"] < frame["upper"]) & (frame["upper"] < 1000))
    np.testing.assert_allclose(res.predict(2016, 2018), frame["mean"])
    assert np.sum(res.forecast(1, exog=[6.0]).to_numpy()) < np.sum(res.forecast(1).to_numpy())
    assert 200 < np.sum(res.generator().simulate(40, rng=0).median()) < 400


def test_a_forecast_has_a_median_quantiles_and_paths(name):
    forecast = fitted(name).get_forecast(3)
    frame, paths, median = forecast.summary_frame(0.1), forecast.paths, forecast.median
    np.testing.assert_array_equal(forecast.quantile(0.05), frame["lower"])
    np.testing.assert_array_equal(forecast.quantile([0.5, 0.95])[0.95], frame["upper"])
    if median.ndim > 1:
        np.testing.assert_allclose(
            paths["total"].loc[2016], (paths["young"] + paths["adults"]).loc[2016]
        )
        paths, median = paths["total"], median["total"]
    assert paths.index.tolist() == median.index.tolist() == [2016, 2017, 2018]
    np.testing.assert_allclose(paths.median(axis=1), median, rtol=1e-3)
    mine = forecast.paths
    mine.iloc[:] = 0.0
    pd.testing.assert_frame_equal(forecast.summary_frame(0.1), frame)
    with pytest.raises(ValueError, match="between 0 and 1"):
        forecast.quantile(95)


def test_the_risk_is_that_of_the_forecasts_paths(name):
    res = fitted(name)
    paths = res.get_forecast(4).paths
    paths = paths["total"] if paths.columns.nlevels > 1 else paths
    threshold = min(paths.min().median(), DATA["count"].iloc[-1])
    risk = res.extinction_risk(4, threshold)
    assert list(risk) == ["probability", "lower", "upper"] and risk.index.equals(paths.index)
    np.testing.assert_allclose(
        risk["probability"], (paths.cummin() < threshold).mean(axis=1), atol=0.03
    )
    probability, lower, upper = risk.iloc[-1]
    assert probability > 0.1 and upper - lower > 0.2  # far more than 200 paths' sampling error
    pd.testing.assert_frame_equal(res.extinction_risk(2, threshold), risk.head(2))
    assert not any("far below" in note for note in risk.attrs["notes"])
    assert any("far below" in note for note in plain(name).extinction_risk(1).attrs["notes"])
    assert isinstance(res.plot_extinction_risk(2, 100, initial=120), Figure)
    for bad in [(0,), (5, 0), (5, 1000)]:
        with pytest.raises(ValueError, match=r"horizon|threshold"):
            res.extinction_risk(*bad)


def test_initial_takes_the_place_of_the_last_count(name):
    res, last = fitted(name), DATA["count"].iloc[-1]
    usual, same, low = (res.get_forecast(2, initial=size) for size in (None, last, last / 2))
    if not res._fit.allows_for_census_error:
        np.testing.assert_allclose(same.paths, usual.paths)
    for part in ("predicted_mean", "median"):
        assert np.sum(getattr(low, part).iloc[0]) < 0.9 * np.sum(getattr(same, part).iloc[0])
    assert any("start from exactly" in note for note in low.notes)
    with pytest.raises(ValueError, match="initial"):
        res.get_forecast(2, initial=-1)


def test_predictions_have_intervals_and_respect_gaps(name):
    res = plain(name)
    found = res.get_prediction(1998, 2002), res.get_prediction(2013, 2018)
    for part, years in zip(found, [(1998, 2002), (2013, 2018)], strict=True):
        np.testing.assert_array_equal(part.predicted_mean, res.predict(*years))
        ends, mean = part.conf_int(), part.predicted_mean
        assert (
            (ends["lower"].reindex_like(mean) < mean) & (ends["upper"].reindex_like(mean) > mean)
        ).equals(mean.notna())
    assert found[0].conf_int().loc[1999].isna().all()
    future = res.get_forecast(3)
    pd.testing.assert_frame_equal(found[1].conf_int(0.1).loc[2016:], future.conf_int(0.1))
    width = future.conf_int()["upper"] - future.conf_int()["lower"]
    np.testing.assert_allclose(future.se_mean, width.reindex_like(future.se_mean) / 3.92, rtol=0.15)
    band = plot_predict(res, 2013, 2018).axes[0].collections[0].get_paths()[0].vertices[:, 1]
    upper, mean = (
        pd.DataFrame(part) for part in (found[1].conf_int()["upper"], found[1].predicted_mean)
    )
    assert band.max() == upper.iloc[:, 0].max()
    assert mean.shape[1] == 1 or upper.columns.equals(mean.columns)


def test_a_dynamic_prediction_crosses_gaps_and_starts_as_a_plain_one(name):
    res = plain(name)  # without replicates, no forecast mixes in a walk
    static, dynamic = res.predict(1996, 2017), res.predict(1996, 2017, dynamic=1998)
    assert dynamic.notna().all(axis=None) and static.loc[[1999]].isna().all(axis=None)
    np.testing.assert_array_equal(dynamic.loc[:1997], static.loc[:1997])
    np.testing.assert_allclose(dynamic.loc[1998], static.loc[1998], rtol=0.01)
    np.testing.assert_array_equal(res.predict(1996, 2017, dynamic=2), dynamic)
    np.testing.assert_array_equal(res.predict(1998, 2017, dynamic=True), dynamic.loc[1998:])
    spread = res.get_prediction(1998, 2003, True).se_mean
    assert np.all(spread.iloc[-1] > spread.iloc[0])
    assert np.isfinite(res.predict(dynamic=True).iloc[3:]).all(axis=None)


def test_appended_years_move_the_forecast_and_a_refit_moves_all(name):
    early, late = DATA.loc[:2012], DATA.loc[2013:]
    res, new = build(name, early).fit(reps=0, rng=1), (counts_of(name, late), late[["snow"]])
    held = res.append(*new)
    pd.testing.assert_series_equal(held.params, res.params)
    np.testing.assert_allclose(held.predict(2013, 2013), res.forecast(exog=late.head(1)), rtol=0.01)
    unseen = held.predict(2013, 2015, dynamic=True)
    np.testing.assert_allclose(unseen, res.forecast(3, exog=late), rtol=0.01)
    halved, expected = res.append(new[0] / 2, new[1]), held.forecast()
    assert np.sum(halved.forecast().to_numpy()) < 0.85 * np.sum(expected.to_numpy())
    stepwise = res.append(*(part.head(1) for part in new)).append(*(part.tail(2) for part in new))
    for again in (stepwise, pickle.loads(pickle.dumps(copy.deepcopy(held)))):
        np.testing.assert_array_equal(again.forecast(), expected)
        assert "2013-2015 were appended" in again.notes[0]
    assert held.extinction_risk(1, 100).index[0] == expected.index[0] == 2016
    assert all(isinstance(f, Figure) for f in (held.plot_diagnostics(), held.plot_forecast(2)))
    refitted = res.append(*new, refit=True)
    pd.testing.assert_series_equal(refitted.params, plain(name).params)
    assert refitted.seed == 1 and not any("appended" in note for note in refitted.notes)


def test_the_residual_tests_and_criteria(name):
    res = plain(name)
    whiteness = res.test_whiteness(6)
    assert res.test_serial_correlation(6).iloc[-1, :2].tolist() == [
        whiteness.statistic,
        whiteness.pvalue,
    ]
    assert res.test_heteroskedasticity().notna().all(axis=None)
    assert res.aic < res.hqic < res.bic and res.k_constant == res.model.k_constant == 1
    np.testing.assert_allclose(res.normalized_cov_params * res.scale, res.cov_params())


def test_what_we_do_not_offer_says_what_to_use(name):
    model, options = plain(name).model, CASES[name].options
    formula = " + ".join(CASES[name].columns) + " ~ snow"
    with pytest.raises(TypeError, match="year as a covariate"):
        MODELS[name](counts_of(name), trend="ct", **options)
    with pytest.raises(TypeError, match="Select the years first"):
        MODELS[name].from_formula(formula, DATA, subset=DATA.index > 1990, **options)
    with pytest.raises(TypeError, match="bootstrap"):
        model.fit(cov_type="HC0")
    with pytest.raises(TypeError, match="exog="):
        plain(name).get_prediction(2010, 2016, exog_oos=[1.0])
    with pytest.raises(AttributeError, match="generator"):
        plain(name).simulate(10)
    assert not hasattr(plain(name), "anything_else")


class Texts(HTMLParser):
    def __init__(self, markup):
        super().__init__()
        self.tags, self.text = set(), ""
        self.feed(markup)

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)

    def handle_data(self, data):
        self.text += data


def test_hostile_names_stay_text(name):
    counts = pd.DataFrame(counts_of(name)).add_prefix(HOSTILE)
    exog = DATA["snow"].rename(f"@{HOSTILE}").mask(DATA.index == 1990)
    res = MODELS[name](counts, exog, **CASES[name].options).fit(reps=0)
    summary = res.summary()
    page = Texts(summary.as_html() + summary.tables[-1].as_html())
    assert "script" not in page.tags and HOSTILE in page.text
    latex = summary.as_latex()
    assert r"\input" not in latex and not re.search(r"(?<!\\)[%$#_^~<]", latex)
    cells = [cell for row in csv.reader(io.StringIO(summary.as_csv())) for cell in row]
    assert any(HOSTILE in cell for cell in cells)
    assert not any(cell.startswith(("=", "@", "+")) for cell in cells)
    res.plot_diagnostics().canvas.draw()  # broken mathematics in a label would raise


def test_plots_return_their_figure(name):
    figure, ax = pyplot.subplots()
    assert fitted(name).plot_forecast(3, ax=ax) is figure
    assert isinstance(fitted(name).plot_diagnostics(), Figure)


def test_a_pickle_names_only_the_entry_point(name):
    named = {
        arg
        for op, arg, _ in pickletools.genops(pickle.dumps(fitted(name), 3))
        if op.name == "GLOBAL"
    }
    assert named == {"lifehistory_ts _restore"}


def test_saved_results_open_in_a_fresh_process(tmp_path):
    for name in PUBLIC:
        fitted(name).save(tmp_path / name)
    script = (
        "import pickle, sys\n"
        "for path in sys.argv[1:]:\n"
        "    res = pickle.load(open(path, 'rb'))\n"
        "    print(res.summary(), res.forecast(2).to_numpy().tolist())"
    )
    command = [sys.executable, "-c", script, *(str(tmp_path / name) for name in PUBLIC)]
    printed = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    results = map(fitted, PUBLIC)
    assert printed == "".join(
        f"{r.summary()} {r.forecast(2).to_numpy().tolist()}\n" for r in results
    )


def figures(res):
    """Every default number of a result, as one labelled column."""
    parts = {
        "params": res.params,
        "raw": res.params_raw,
        "bse": res.bse,
        "pvalues": res.pvalues,
        "conf_int": pd.Series(res.conf_int().to_numpy().ravel()),
        "derived": pd.Series(res.derived().drop(columns="method").to_numpy().ravel()),
        "tests": pd.Series([res.test_density_dependence().pvalue, res.test_whiteness().pvalue]),
        "fit": pd.Series([res.llf, res.aicc, res.rsquared, res.nobs, res.seed, len(res.notes)]),
    }
    return pd.Series(
        {f"{part} {key}": v for part, column in parts.items() for key, v in column.items()}
    )


# Saved results with further options, by the model and a name for them.
OPTIONS = {
    "ThetaLogistic-harvest": {"harvest": (DATA["count"] // 12 - 10).drop(1998)},
    "ThetaLogistic-obs_cv": {"obs_cv": 0.05, "harvest": 5},
    "StateSpaceAR-poisson": {"observation": "poisson"},
    "MultiSiteAR-poisson": {"observation": "poisson", "obs_variance": None},
    "MultiSiteAR-trend": {"mean_path": "trend", "equal_variances": True, "maturity": 2},
    "StateSpaceAR-free_start": {"free_start": True, "maturity": 2, "adult_survival_se": 0.03},
    "StageStructuredARMA-logs": {
        "log": True,
        "obs_cv": 0.02,
        "correlated_rates": False,
        "density_acts_on": {"fecundity": 0.5, "juvenile_survival": 0.5},
        "free_start": False,
    },
    "StageStructuredAR-appended": {"adult_survival_se": 0.03},
}


SITES = counts_of("MultiSiteAR")
# Those that came with format 2.
OPTIONS_OF_FORMAT_2 = {
    "ThetaLogistic-after_harvest": {"harvest": DATA["count"] // 12, "counted": "after_harvest"},
    "ThetaLogistic-bridge": {"harvest": 5, "gaps": "bridge", "obs_cv": 0.05},
    "ThetaLogistic-r1_se": {"fixed": {"r1": 0.5}, "r1_se": 0.1},
    "MultiSiteAR-default": {},
    "MultiSiteAR-exists": {"exists": "counted", "obs_variance": 0.001 + 0 * SITES},
    "MultiSiteAR-exists_table": {"exists": SITES > 0},
    "MultiSiteAR-clumped": {"observation": "negative_binomial", "obs_variance": None},
    "StateSpaceAR-clumped": {"observation": "negative_binomial"},
    "StateSpaceAR-default": {},
    "StageStructuredARMA-default": {},
}
VISITS = 1 + DATA.index.to_numpy() % 3 / 10
# Those that came with format 3. List a new option here, and a new model with no options.
OPTIONS_OF_FORMAT_3 = {
    "StateSpaceAR-charged": {},
    "MultiSiteAR-charged": {},
    "StateSpaceAR-effort": {"exposure": VISITS, "obs_exog": {"new": DATA.index > 2000}},
    "MultiSiteAR-effort": {
        "exposure": SITES * 0 + np.c_[VISITS, VISITS[::-1]],
        "obs_exog": {"new": DATA.index > 2000},
    },
}
FORMATS = {
    **dict.fromkeys([*PUBLIC, *OPTIONS], 1),
    **dict.fromkeys(OPTIONS_OF_FORMAT_2, 2),
    **dict.fromkeys(OPTIONS_OF_FORMAT_3, 3),
}


@pytest.mark.parametrize("saved", FORMATS)
def test_a_saved_file_opens_with_its_numbers(saved):
    """The files in saved/ stand for users' files. Add to them, but never replace them."""
    path, name = SAVED / f"format{FORMATS[saved]}_{saved}.pickle", saved.partition("-")[0]
    if os.environ.get("LIFEHISTORY_TS_ADD_SAVED") and not path.exists():
        formula = " + ".join(CASES[name].columns) + " ~ center(snow)"
        further = OPTIONS | OPTIONS_OF_FORMAT_2 | OPTIONS_OF_FORMAT_3
        options = {**CASES[name].options, **further.get(saved, {})}
        data = DATA.round() if "observation" in options else DATA
        res = MODELS[name].from_formula(formula, data, **options).fit(reps=REPS, rng=1)
        if saved.endswith("appended"):
            res = res.append({2017: 280}, {"snow": [2.5]})
        res.save(path)
        figures(res).to_csv(path.with_suffix(".csv"))
    res = pickle.loads(path.read_bytes())
    expected = pd.read_csv(path.with_suffix(".csv"), index_col=0).squeeze("columns")
    pd.testing.assert_series_equal(figures(res), expected, check_names=False, rtol=1e-12)
    again = pickle.loads(pickle.dumps(res))
    future = again.get_forecast(2, exog={"snow": [1, 3]})
    assert np.isfinite(future.summary_frame()).all(axis=None)
    assert future.median.index[0] == (2018 if saved.endswith("appended") else 2016)
    assert "seed 1" in str(res.summary())
    for text in (" ".join(future.notes), str(again.summary())):
        if FORMATS[saved] == 1:
            assert f"saved by version {0.1 if saved in RELEASED_IN_0_1 else 0.2}" in text
        else:
            assert "saved by version" not in text


def test_a_pickle_gives_the_same_summary(name):
    assert str(pickle.loads(pickle.dumps(fitted(name))).summary()) == str(fitted(name).summary())


def test_results_are_at_most_two_classes_deep_and_are_freed_at_once(name):
    res = build(name).fit(reps=0)
    assert sum(cls.__module__.startswith("lifehistory_ts") for cls in type(res).__mro__) <= 2
    res.summary()
    fit = weakref.ref(res._fit)
    del res
    assert fit() is None  # a cycle would keep every fit's simulations until a full collection


def test_a_newer_format_is_refused():
    entry, (state,) = plain("StageStructuredAR").__reduce__()
    with pytest.raises(ValueError, match="Upgrade"):
        entry({**state, "format": state["format"] + 1})


def test_a_summary_says_when_its_saved_likelihood_had_no_distant_start():
    def summary_of(file):
        return " ".join(str(pickle.loads((SAVED / file).read_bytes()).summary()).split())

    assert "as version 0.3 saved them" in summary_of("format2_StateSpaceAR-default.pickle")
    assert "as version 0.3 saved them" not in summary_of("format2_ThetaLogistic-bridge.pickle")
    assert "saved them" not in str(fitted("StateSpaceAR").summary())

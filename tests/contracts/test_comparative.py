"""The promises of test_models.py that apply to a model without forecasts, for ComparativeAR."""

import copy
import csv
import io
import json
import os
import pickle
import pickletools
import re
import runpy
import zipfile
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from scipy import stats
from statsmodels.base.model import LikelihoodModel, LikelihoodModelResults
from statsmodels.iolib.summary2 import summary_col

import lifehistory_ts as lh

SAVED = Path(__file__).parent / "saved"
HOSTILE = '=1+1<script>&"$x^{2}_%~#\\input{a},;'
NAMES = pd.Index([f"p{i}" for i in range(16)], name="population")
TRAITS = pd.DataFrame({"mass": np.arange(1.0, 17), "study": np.arange(16) % 8}, NAMES)
COUNTS = (
    pd.DataFrame(
        {
            name: lh.ARGenerator([mass / 20], mean=500, sigma2=900)
            .simulate(30, rng=int(mass))
            .round()
            for name, mass in TRAITS["mass"].items()
        }
    )
    .set_axis(pd.RangeIndex(1980, 2010, name="year"))
    .drop(1999)
)
OPTIONS = {"obs_cv": 0.01, "adult_survival": 0.5}


def build(counts=COUNTS, **options):
    options = {"groups": TRAITS["study"], **OPTIONS, **options}
    return lh.ComparativeAR(counts, np.log(TRAITS["mass"]), **options)


@cache
def fitted():
    options = {"endog": COUNTS, "groups": "study", **OPTIONS}
    return lh.ComparativeAR.from_formula("~ np.log(mass)", TRAITS, **options).fit(reps=39)


def test_is_a_likelihood_model_at_its_maximum():
    res = fitted()
    assert isinstance(res.model, LikelihoodModel) and isinstance(res, LikelihoodModelResults)
    assert res.llf == pytest.approx(res.model.loglike(res.params_raw), abs=0.01)
    assert res.llf > res.model.loglike(res.params + 0.2) and res.aic < res.bic
    step, off = np.array([0.03, -0.02]), res.params + 0.2
    above, at, below = (res.model.loglike(off + k * step) for k in (1, 0, -1))
    assert res.model.score(off) @ step == pytest.approx((above - below) / 2, rel=0.02)
    assert step @ res.model.hessian(off) @ step == pytest.approx(above + below - 2 * at, rel=0.05)


def test_every_way_in_agrees():
    dates = pd.to_datetime([f"{year}-06-15" for year in COUNTS.index])
    for model in (
        build(),
        build(COUNTS.set_axis(dates)),
        build(COUNTS.reset_index(), time="year"),
        build(COUNTS.reindex(range(1978, 2012)).iloc[::-1]),
        copy.deepcopy(fitted().model),
        pickle.loads(pickle.dumps(fitted().model)),
    ):
        np.testing.assert_allclose(model.fit(reps=0).params, fitted().params_raw, rtol=1e-6)
    with pytest.raises(TypeError, match="maturty"):
        build(maturty=1)


def test_polars_tables_agree():
    pl = pytest.importorskip("polars")
    counts, traits = (pl.DataFrame(t.reset_index().to_dict("list")) for t in (COUNTS, TRAITS))
    model = lh.ComparativeAR.from_formula(
        "~ np.log(mass)", traits, endog=counts, time="year", **OPTIONS
    )
    np.testing.assert_allclose(model.fit(reps=0).params, fitted().params_raw, rtol=1e-6)


def test_results_do_not_change():
    res, before = fitted(), figures(fitted())
    for table in (res.params, res.bse, res.pvalues, res.conf_int(), res.cov_params()):
        table.iloc[0] = 0.0
    with pytest.raises(AttributeError):
        res.params = 0
    pd.testing.assert_series_equal(figures(res), before)


def test_the_bootstrap_is_behind_the_bias_correction_and_the_standard_errors():
    res = fitted()
    assert res.bootstrap_params.shape == (39, 2) and (res.reps, res.seed) == (39, 0)
    pd.testing.assert_frame_equal(res.bootstrap_params.cov(), res.cov_params())
    log_means = (res.bootstrap_params - res.params_raw) @ res.model.exog.T
    bias = np.linalg.lstsq(res.model.exog, log_means.median(), rcond=None)[0]
    np.testing.assert_allclose(res.params_raw - res.params, bias)
    plain = res.model.fit(reps=39, rng=1, bias_correct=False)
    assert plain.params.equals(res.params_raw) and not plain.bse.equals(res.bse)
    assert res.model.fit(reps=39, rng=res.seed).bse.equals(res.bse)


def test_without_replicates_there_is_no_test():
    res = fitted().model.fit(reps=0)
    assert res.bootstrap_params.empty and "not tested" in str(res.summary())
    assert (res.bse / fitted().bse).between(0.4, 2).all()
    for method in (res.test_density_dependence, res.check_assumptions):
        with pytest.raises(ValueError, match="without reps=0"):
            method()


@pytest.mark.parametrize("options", [{"disp": 0}, {"reps": 5}, {"reps": 1.5}, {"rng": "a"}])
def test_fit_refuses_what_the_other_models_refuse(options):
    errors = []
    for model in (fitted().model, lh.StageStructuredAR(COUNTS["p0"], maturity=1)):
        with pytest.raises((TypeError, ValueError)) as caught:
            model.fit(**options)
        errors.append(repr(caught.value))
    assert errors[0] == errors[1]


def test_the_wald_methods_take_statsmodels_arguments():
    res, name = fitted(), "np.log(mass)"
    z, variance = res.tvalues[name], res.bse[name] ** 2
    assert res.cov_params(column=name) == pytest.approx(variance)
    assert res.cov_params([0, 1]).iloc[0, 0] == pytest.approx(variance)
    assert res.t_test([0, 1], use_t=False).pvalue == pytest.approx(2 * stats.norm.sf(abs(z)))
    assert res.wald_test([0, 1], scalar=True).statistic == pytest.approx(z**2)
    assert res.f_test([0, 1], cov_p=4 * res.cov_params()).statistic == pytest.approx(z**2 / 4)


def test_statsmodels_tools_work():
    res = fitted()
    assert "np.log(mass)" in str(summary_col([res, res]))
    assert "nan" not in str(summary_col([res])) and str(res.summary()).isascii()
    with pytest.raises(AttributeError, match=r"has no compare_lr_test\. .* wald_test"):
        res.compare_lr_test(res)
    t, f = res.t_test("np.log(mass) = 0"), res.wald_test("np.log(mass) = 0")
    assert t.tvalue.item() == pytest.approx(res.tvalues.iloc[1]) and t.df_denom < 8
    assert t.pvalue == pytest.approx(f.pvalue) == res.wald_test_terms().table["pvalue"].iloc[1]


def test_pvalues_agree_with_intervals():
    pvalue = fitted().pvalues.iloc[1]
    for factor in (0.9, 1.1):
        lower, upper = fitted().conf_int(factor * pvalue).iloc[1]
        assert (lower <= 0 <= upper) == (factor < 1)


def test_hostile_names_stay_text():
    exog = TRAITS["mass"].add_prefix(HOSTILE).rename(HOSTILE)
    res = lh.ComparativeAR(COUNTS.add_prefix(HOSTILE), exog, obs_cv=0).fit(reps=0)
    summary = res.summary()
    assert "<script" not in summary.as_html() and "&lt;script" in summary.as_html()
    assert not re.search(r"\\input|(?<!\\)[%$#_^~<]", summary.as_latex())
    cells = [cell for row in csv.reader(io.StringIO(summary.as_csv())) for cell in row]
    assert f"'{HOSTILE}" in cells and not any(cell.startswith(("=", "@", "+")) for cell in cells)
    figure, ax = pyplot.subplots()
    assert res.plot_populations(ax=ax) is figure
    figure.canvas.draw()  # broken mathematics in a label would raise


def test_a_pickle_names_only_the_entry_point_and_gives_the_same_summary(tmp_path):
    ops = pickletools.genops(pickle.dumps(fitted(), 3))
    assert {arg for op, arg, _ in ops if op.name == "GLOBAL"} == {"lifehistory_ts _restore"}
    fitted().save(path := tmp_path / "saved")
    assert str(type(fitted()).load(path).summary()) == str(fitted().summary())


def test_a_prediction_pickles_as_plain_values_even_after_a_formula():
    prediction = fitted().get_prediction(TRAITS.set_index("study", append=True))
    content = pickle.dumps(prediction, 3)
    named = {arg for op, arg, _ in pickletools.genops(content) if op.name == "GLOBAL"}
    assert named == {"lifehistory_ts.models.comparative.prediction StrengthPrediction"}
    loaded = pickle.loads(content).summary_frame(0.1)
    pd.testing.assert_frame_equal(loaded, prediction.summary_frame(0.1))


def figures(res):
    """Every default number of a result, as one labelled column."""
    parts = {
        "params": [res.params, res.bse, res.pvalues],
        "conf_int": res.conf_int(),
        "derived": res.derived().drop(columns="method"),
        "populations": res.populations()[["estimate", "lower", "upper"]],
        "predict": res.predict({"mass": [2, 20]}),
        "fit": [res.test_density_dependence().pvalue, res.llf, res.aic, res.nobs, len(res.notes)],
    }
    return pd.Series(
        {
            f"{part} {at}": v
            for part, values in parts.items()
            for at, v in enumerate(np.ravel(values))
        }
    )


@pytest.mark.parametrize("number", [2, 3])
def test_each_format_opens_with_its_numbers(number):
    """The files stand for users' files. Never replace them."""
    path = SAVED / f"format{number}_ComparativeAR.pickle"
    if os.environ.get("LIFEHISTORY_TS_ADD_SAVED") and not path.exists():
        fitted().save(path)
        figures(fitted()).to_csv(path.with_suffix(".csv"))
    expected = pd.read_csv(path.with_suffix(".csv"), index_col=0).squeeze("columns")
    loaded = pickle.loads(path.read_bytes())
    for res in (loaded, pickle.loads(pickle.dumps(loaded))):
        pd.testing.assert_series_equal(figures(res), expected, check_names=False, rtol=1e-12)
        narrow, wide = (res.derived(alpha).loc["D"] for alpha in (0.5, 0.05))
        assert wide["lower"] < narrow["lower"] < wide["estimate"] < narrow["upper"] < wide["upper"]
        assert ("earlier model" in str(res.summary())) == (number == 2)


def test_results_of_format_2_keep_their_methods_and_ask_for_a_refit_for_new_ones():
    res = pickle.loads((SAVED / "format2_ComparativeAR.pickle").read_bytes())
    strengths = 2 * (1 - res.generator().coefs.sum(axis=1))
    np.testing.assert_allclose(strengths, res.populations()["estimate"])
    assert np.isfinite(res.generator(rng=0).simulate(5, rng=0)).all(axis=None)
    assert (res.populations(0.5)["upper"] < res.populations()["upper"]).all()
    assert res.plot_trait().axes and res.plot_populations().axes
    assert res.params_raw.equals(res.params) and res.bootstrap_params.empty
    for method in (res.check_assumptions, lambda: res.populations(details=True)):
        with pytest.raises(ValueError, match=r"res\.model\.fit\(\)"):
            method()
    # The saved inputs may differ from today's in their last bit, and the search stops at a gain of
    # 1e-7 in log-likelihood. So the two maxima agree only to about four digits.
    np.testing.assert_allclose(res.model.fit(reps=0).params, fitted().params_raw, rtol=1e-4)


def test_objects_of_release_442ab01_open_with_their_numbers():
    pytest.importorskip("pandas", "3.0")  # they hold its indexes, which older ones cannot open
    numbers = runpy.run_path(str(SAVED / "make_released_comparisons.py"))["numbers"]
    with zipfile.ZipFile(SAVED / "comparisons_442ab01.zip") as archive:
        for name, expected in json.loads(archive.read("expected.json")).items():
            value = pickle.loads(archive.read(name))
            for each in (value, pickle.loads(pickle.dumps(value))):
                np.testing.assert_allclose(numbers(name, each), expected, rtol=1e-6, err_msg=name)
            if name.startswith("prediction"):
                frame = value.summary_frame()
                assert frame["mean"].between(frame["mean_ci_lower"], frame["mean_ci_upper"]).all()
                assert frame.index.tolist() == ["small", "large"]


def test_asking_for_the_papers_method_gets_the_remedy():
    res = fitted()
    for call in (build().fit, res.summary, res.derived, res.conf_int, res.test_density_dependence):
        with pytest.raises(TypeError, match="five papers"):
            call(method="paper")

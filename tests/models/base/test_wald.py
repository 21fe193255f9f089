import pickle

import numpy as np
import pandas as pd
import patsy
import pytest
from scipy import stats

import lifehistory_ts as lh

RNG = np.random.default_rng(0)
COUNTS = lh.ARGenerator([0.5], mean=200, sigma2=100).simulate(60, rng=0).set_axis(range(1960, 2020))
WEATHER = pd.DataFrame(RNG.normal(size=(60, 2)), COUNTS.index)
DATA = pd.DataFrame(
    {
        "n": COUNTS,
        "m": COUNTS.to_numpy()[::-1],
        "snow [cm]": WEATHER[0],
        "snow [days]": WEATHER[1],
        "depth": pd.qcut(RNG.normal(size=60), 3),
        "site": RNG.choice(["a", "b]", "c"], 60),
    }
)


def fit(exog=None):
    return lh.StageStructuredAR(COUNTS, exog, maturity=1).fit(reps=0)


def chi2_pvalue(res, names):
    values = res.params[names].to_numpy()
    return stats.chi2.sf(values @ np.linalg.solve(res.cov_params(column=names), values), len(names))


def test_fixed_parameter_cannot_be_tested():
    res = lh.ThetaLogistic(COUNTS, fixed={"theta": 1}).fit(reps=0)
    for test, hypothesis in [
        (res.t_test, "theta = 5"),
        (res.wald_test, "theta = 5"),
        (res.f_test, "theta = 5"),
        (res.wald_test, "theta = 5, r1 = 0"),
        (res.wald_test, "theta + r1 = 5, r1 = 0"),
    ]:
        with pytest.raises(ValueError, match="theta is fixed"):
            test(hypothesis)
    each = res.t_test(np.eye(len(res.params)))
    np.testing.assert_allclose(each.tvalue, res.tvalues)
    assert np.isnan(each.pvalue).tolist() == [name == "theta" for name in res.params.index]
    shifted = res.t_test("r1 + theta = 1")
    assert shifted.tvalue.item() == pytest.approx(res.tvalues["r1"])


@pytest.mark.parametrize(
    ("hypothesis", "name", "value"),
    [
        ("b1 = 1", "b1", 1),
        ("b1 = 0.7", "b1", 0.7),
        (["1 = b1"], "b1", 1),
        ("1 = 0", "1", 0),
        ("0", "0", 0),
        ('2 * Q("0") = 1', "0", 0.5),
        ({"1": 1}, "1", 1),
    ],
)
def test_number_is_not_taken_for_a_covariate_of_that_name(hypothesis, name, value):
    res = fit(WEATHER)
    z = (res.params[name] - value) / res.bse[name]
    assert res.t_test(hypothesis).pvalue == pytest.approx(2 * stats.norm.sf(abs(z)))
    assert res.wald_test(hypothesis).statistic == pytest.approx(z**2)


def test_joint_test_of_numbered_covariates():
    res = fit(WEATHER)
    assert res.wald_test("0 = 0, 1 = 0").pvalue == pytest.approx(chi2_pvalue(res, ["0", "1"]))


@pytest.mark.parametrize("names", [["snow [cm]", "snow [days]"], ["snow[cm]", "snow[days]"]])
def test_units_in_brackets_are_not_levels(names):
    res = fit(WEATHER.set_axis(names, axis=1))
    table = res.wald_test_terms(combine_terms=["snow"]).table
    for name in names:
        assert table.loc[name, "pvalue"] == pytest.approx(chi2_pvalue(res, [name]))
    assert table.loc["snow", "pvalue"] == pytest.approx(chi2_pvalue(res, names))


def test_terms_are_those_of_patsy():
    right = 'Q("snow [cm]") + bs(Q("snow [days]"), 3) + depth * site'
    info = patsy.dmatrix(right, DATA).design_info
    res = lh.StageStructuredAR.from_formula(f"n ~ {right}", DATA, maturity=1).fit(reps=0)
    results = pickle.loads(pickle.dumps(res)).wald_test_terms()
    for term, columns in list(info.term_name_slices.items())[1:]:
        expected = chi2_pvalue(res, info.column_names[columns])
        assert results.table.loc[term, "pvalue"] == pytest.approx(expected)
    assert "depth:site" in str(results)


def test_levels_stay_together_in_a_ready_design_and_in_each_equation():
    design = patsy.dmatrix("site", DATA, return_type="dataframe").iloc[:, 1:]
    table = fit(design).wald_test_terms(skip_single=True).table
    assert table["df_constraint"].to_dict() == {"site": 2}
    res = lh.AgeStructuredVAR.from_formula("n + m ~ site", DATA).fit(reps=0)
    table = res.wald_test_terms(skip_single=True).table
    assert table["df_constraint"].to_dict() == {"site.n": 2, "site.m": 2}


def test_predict_reads_a_date_and_names_a_bad_argument():
    res = fit()
    pd.testing.assert_series_equal(res.predict("2018-01-01", "2021-06-30"), res.predict(2018, 2021))
    with pytest.raises(ValueError, match=r"end='soon' is not a year. Give a whole calendar year"):
        res.predict(2018, "soon")

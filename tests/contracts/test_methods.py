"""What `method=` promises in summaries, tables and `fit_many`, and what the papers' methods are."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import signal, stats
from statsmodels.tsa.api import VAR

import lifehistory_ts as lh
from lifehistory_ts.models.base.summary import number, pvalue_text

BIRDS = lh.datasets.load_simulated_birds()
DEER = lh.datasets.load_simulated_deer()
COLONY = lh.datasets.load_simulated_colony()
WITH_PAPER = {
    "one lag": lambda: lh.StageStructuredAR(COLONY, maturity=1, adult_survival=0.7),
    "ages": lambda: lh.AgeStructuredAR(BIRDS, lifespan=2, net_maternity=[0.6, 0.4], obs_cv=0.02),
    "classes": lambda: lh.AgeStructuredVAR(DEER.iloc[:, 2:]),
    "theta": lambda: lh.ThetaLogistic(COLONY, dem_variance=0.25),
}


def table_of(summary, position):
    header, *rows = summary.tables[position].data
    return pd.DataFrame(rows, columns=header).set_index("")


def procedure(summary):
    return dict(summary.tables[-1].data)["Procedure"]


@pytest.mark.parametrize("method", ["paper", "percentile", "wald"])
@pytest.mark.parametrize("case", WITH_PAPER)
def test_a_summary_is_wholly_of_its_method_and_is_saved(case, method):
    res = WITH_PAPER[case]().fit(reps=79, rng=0)
    summary = res.summary(0.2, method=method)
    derived = res.derived(0.2, method=method)
    assert (table_of(summary, 0).iloc[:, :5].values == derived.iloc[:, :5].map(number).values).all()
    params = table_of(summary, 1)
    ends = res.conf_int(0.2, method=method)
    assert (params[["[0.1", "0.9]"]].values == ends.map(number).values).all()
    pvalues = params["p"].astype(float).dropna()
    leaves_out_zero = (ends[0] > 0) | (ends[1] < 0)
    assert leaves_out_zero[pvalues.index].tolist() == (pvalues <= 0.2).tolist()
    assert "inversion" not in summary.as_text()
    if method == "paper":
        assert summary.as_text().isascii()
        defined = derived.dropna(subset="estimate")
        assert defined["estimate"].between(defined["lower"], defined["upper"]).all()
        uncorrected = WITH_PAPER[case]().fit(reps=79, bias_correct=False, rng=0)
        pd.testing.assert_frame_equal(uncorrected.derived(0.2, method=method), derived)
        loaded = pickle.loads(pickle.dumps(res))
        assert loaded._record.known["paper"]["known"].keys() >= {"covariance", "notes paper"}
        assert loaded.summary(0.2, method=method).as_text() == summary.as_text()
        fresh = WITH_PAPER[case]().fit(reps=79, rng=0)
        pd.testing.assert_series_equal(loaded.bse, fresh.bse)


def test_the_default_summary_names_its_procedure_and_the_papers():
    model = lh.StageStructuredAR(BIRDS, maturity=3)
    res = model.fit(reps=999, rng=0)
    assert "Skovlund" in procedure(res.summary())
    assert 'summary(method="paper")' in procedure(res.summary())
    assert "Skovlund" not in procedure(res.summary(method="percentile"))
    assert "Skovlund" not in procedure(model.fit(reps=0).summary())
    published = res.test_density_dependence(method="paper").pvalue
    assert published < 0.05 < res.test_density_dependence().pvalue
    assert f"p = {pvalue_text(published)}" in res.summary(method="paper").as_csv()


def test_lande_2002_matches_the_mean_of_stationary_series_even_after_a_distant_start():
    res = lh.StageStructuredAR(np.log(COLONY.iloc[4:]), maturity=1).fit(reps=4000, rng=0)
    row = res.derived(method="paper").loc["mu_D"]
    noise = np.random.default_rng(1).normal(size=(200 + len(COLONY) - 4, 4000))
    series = signal.lfilter([1], [1, row["estimate"] - 1], noise, axis=0)[200:]
    before = series[:-1] - series[:-1].mean(axis=0)
    strengths = 1 - (before * series[1:]).sum(axis=0) / (before**2).sum(axis=0)
    assert strengths.mean() == pytest.approx(row["raw"], abs=0.01)
    assert strengths.std() == pytest.approx(row["std_err"], rel=0.06)
    assert abs(res.derived().loc["mu_D", "estimate"] - row["estimate"]) > 0.03


def test_lande_2006_is_least_squares_with_the_observed_cv():
    res = lh.AgeStructuredVAR(DEER).fit(reps=199, rng=0)
    table = res.derived(method="paper")
    fit = VAR(DEER.to_numpy()).fit(1)
    gamma = 1 - 1 / np.abs(fit.roots).min()
    totals = DEER.sum(axis=1)
    stochasticity = gamma * (2 - gamma) * (totals.std() / totals.mean()) ** 2
    found = table.loc[["gamma", "K", "total_stochasticity"], "estimate"]
    assert_allclose(found, [gamma, fit.mean().sum(), stochasticity])
    assert table["estimate"].between(table["lower"], table["upper"]).all()


def test_saether_2008_corrects_r1_alone():
    model = WITH_PAPER["theta"]()
    res = model.fit(reps=199, bias_correct=False, rng=0)
    theta, raw_r1, K, variance = res.params_raw
    r1 = raw_r1**2 / stats.gmean(res.bootstrap_params["r1"])
    assert r1 == pytest.approx(2 * raw_r1 - res.bootstrap_params["r1"].mean(), rel=0.05)
    summary = res.summary(method="paper")
    assert table_of(summary, 1)["estimate"].tolist() == [*map(number, [theta, r1, K, variance])]
    gamma = res.derived(method="paper").loc["gamma", "estimate"]
    assert gamma == pytest.approx(r1 * theta / (1 - K**-theta))
    assert "no test of regulation" in summary.as_csv().splitlines()[1]
    with pytest.raises(ValueError, match=r"no test of regulation\. Leave method out"):
        res.test_density_dependence(method="paper")

    given = lh.ThetaLogistic(COLONY, fixed={"r1": 0.4}).fit(reps=39, rng=0).derived(method="paper")
    assert_allclose(given["estimate"], given["raw"])


def test_an_r1_that_the_counts_do_not_fix_is_corrected_within_bounds_and_doubted():
    process = lh.ARGenerator([0.6], mean=6, sigma2=0.02, log=True)
    counts = process.simulate(30, reps=12, rng=0)
    options = {"method": "paper", "reps": 39, "rng": 0}
    table = lh.fit_many(
        lh.ThetaLogistic,
        counts,
        statistics=lambda res: res.derived(method="wald")["raw"],
        **options,
    )
    factors = table["gamma"] / table["gamma_statistic"]
    assert 0 < factors.min() < 1 / 1.5
    assert 1.5 < factors.max() < 2
    is_doubted = table["notes"].str.contains("The correction multiplies r1")
    assert is_doubted.tolist() == (np.abs(np.log(factors)) > np.log(1.5)).tolist()


def test_a_table_that_a_release_saved_keeps_its_numbers():
    # Releases kept the paper's intervals under these keys, beside the default estimates.
    res = WITH_PAPER["classes"]().fit(reps=79, rng=0)
    default = res.derived()
    for name in default.index:
        res._record.known[f"interval {name} 0.05 paper"] = (1.0, 2.0, "paper")
    table = pickle.loads(pickle.dumps(res)).derived(method="paper")
    assert_allclose(table["estimate"], default["estimate"])
    assert (table["upper"] == 2).all()


def test_refusals_give_the_remedy():
    with pytest.raises(TypeError, match=r'summary\(method="paper"\)'):
        WITH_PAPER["theta"]().fit(method="paper")
    with pytest.raises(TypeError, match="starts of its own"):
        WITH_PAPER["theta"]().fit(method="bfgs")
    without = lh.StateSpaceAR(BIRDS)
    with pytest.raises(TypeError, match="five papers"):
        without.fit(method="paper")
    with pytest.raises(ValueError, match="five papers"):
        without.fit(reps=0).summary(method="paper")
    with pytest.raises(ValueError, match="five papers"):
        lh.fit_many(lh.StateSpaceAR, DEER, method="paper")
    with pytest.raises(ValueError, match="reps=0"):
        lh.fit_many(lh.StageStructuredAR, DEER, maturity=1, reps=0, method="paper")
    with pytest.raises(TypeError, match="pvalue_classical"):
        lh.fit_many(lh.turchin_test, DEER, method="paper")


@pytest.mark.parametrize("method", ["paper", "percentile", "wald"])
def test_fit_many_repeats_each_single_fit(method):
    options = {"maturity": 2, "reps": 79, "params": "b2", "rng": 0}
    row = lh.fit_many(lh.StageStructuredAR, DEER[["age5"]], method=method, **options).iloc[0]
    res = lh.StageStructuredAR(DEER["age5"], maturity=2).fit(reps=79, rng=int(row["seed"]))
    alone = res.derived(method=method).loc["mu_D", ["estimate", "lower", "upper"]]
    assert row[["mu_D", "mu_D_lower", "mu_D_upper"]].tolist() == alone.tolist()
    assert row[["b2_lower", "b2_upper"]].tolist() == res.conf_int(method=method).loc["b2"].tolist()
    test = res.test_density_dependence(method="paper" if method == "paper" else "inversion")
    assert row["pvalue"] == test.pvalue


def test_fit_many_has_no_pvalue_where_the_paper_has_no_test():
    row = lh.fit_many(lh.ThetaLogistic, COLONY.to_frame(), method="paper", reps=39, rng=0).iloc[0]
    assert row["status"] == "ok"
    assert np.isnan(row["pvalue"])
    assert "no test of regulation" in row["notes"]


def test_checkpoints_tell_methods_apart(tmp_path):
    def run(name, **method):
        options = {"maturity": 1, "reps": 39, "rng": 0, "checkpoint": tmp_path / name}
        return lh.fit_many(lh.StageStructuredAR, DEER.iloc[:, :2], **options, **method)

    run("default")
    header = json.loads((tmp_path / "default").read_text().splitlines()[0])
    assert "method" not in header["run"]  # as in the checkpoints of releases
    pd.testing.assert_frame_equal(run("paper", method="paper"), run("paper", method="paper"))
    for name, method in [("default", "paper"), ("paper", "inversion"), ("paper", "wald")]:
        with pytest.raises(ValueError, match="differ in method"):
            run(name, method=method)

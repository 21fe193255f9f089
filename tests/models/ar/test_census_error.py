import numpy as np
import pandas as pd
import pytest
from scipy import stats

import lifehistory_ts as lh
from lifehistory_ts.models.ar.census_error import VAGUE, _Deviance

BIRDS = lh.datasets.load_simulated_birds()


def fit(counts, maturity=1, reps=500, rng=0, **options):
    return lh.StageStructuredAR(counts, maturity=maturity, **options).fit(reps=reps, rng=rng)


def test_no_error_is_the_same_however_it_is_said_and_a_series_equals_a_number():
    assert str(fit(BIRDS, obs_cv=0).summary()) == str(fit(BIRDS).summary())
    by_year = pd.Series(0.05, index=BIRDS.index[::-1])
    pd.testing.assert_frame_equal(
        fit(BIRDS, obs_cv=by_year).derived(), fit(BIRDS, obs_cv=0.05).derived()
    )


@pytest.mark.parametrize("log", [False, True])
def test_the_truth_is_recovered_where_ignoring_the_error_misses_it(log):
    process = lh.ARGenerator([0.8], mean=1, sigma2=0.1**2, log=log)
    runs = process.simulate(3000, reps=8, obs_cv=0.15, rng=0)
    fits = [fit(runs[run], rng=run, log=log, obs_cv=0.15) for run in runs]
    known, ignored = fits[0], fit(runs[0], log=log)
    assert ignored.derived().loc["mu_D", "lower"] > 0.4
    # One interval's width varies by a tenth with its data and replicates, so several are averaged.
    means = sum(each.derived().drop(columns="method") for each in fits) / len(fits)
    for name, truth in (("mu_D", 0.2), ("K", np.e if log else 1)):
        row = means.loc[name]
        assert abs(row["estimate"] - truth) < 3 * row["std_err"] / np.sqrt(len(fits))
        assert row["upper"] - row["lower"] == pytest.approx(3.92 * row["std_err"], rel=0.25)
    assert abs(known.params["sigma2"] - 0.01) < 3 * known.bse["sigma2"]
    assert ignored.test_whiteness().pvalue < 1e-6 < known.test_whiteness().pvalue


def test_error_alone_does_not_look_like_regulation():
    walk = lh.ARGenerator([1], sigma2=0.1**2, log=True)
    runs = walk.simulate(30, reps=60, obs_cv=0.2, rng=0)

    def rejections(obs_cv):
        # Each fit has its own replicates, or one unlucky critical value would decide them all.
        fits = (fit(runs[run], reps=99, rng=run, log=True, obs_cv=obs_cv) for run in runs)
        return sum(res.test_density_dependence().pvalue <= 0.05 for res in fits)

    assert rejections(0.2) <= stats.binom(60, 0.05).ppf(0.995) < 25 < rejections(None)


def test_the_banded_likelihood_equals_a_dense_normal_density():
    design = lh.StageStructuredAR(BIRDS, maturity=2, log=True, obs_cv=0.08)._design
    n, seen = design.length, ~np.isnan(design.series)

    def dense(theta):
        operator = np.eye(n) - theta[1] * np.eye(n, k=-1) - theta[2] * np.eye(n, k=-2)
        operator[:2] = np.eye(n)[:2]
        driven = np.arange(n) >= 2
        inputs = np.diag(np.where(driven, theta[3], VAGUE))
        inputs += VAGUE * (1 - theta[1] - theta[2]) ** 2 * np.outer(driven, driven)
        response = np.linalg.inv(operator)
        covariance = response @ inputs @ response.T + np.diag(design.error_variance)
        normal = stats.multivariate_normal(design.error_mean[seen], covariance[np.ix_(seen, seen)])
        return -2 * normal.logpdf(design.series[seen])

    banded = _Deviance(design, integrate_intercept=True)
    first, second = np.array([0, 0.6, 0.1, 0.4]), np.array([0, 1.2, -0.2, 0.9])
    assert banded(first) - banded(second) == pytest.approx(dense(first) - dense(second))


def test_an_error_that_explains_everything_gives_no_number():
    res = fit(BIRDS, 2, obs_cv=0.5, adult_survival=0.7)
    assert res.params.isna().all()
    assert np.isnan(res.test_density_dependence().pvalue)
    assert res.derived().loc["mu_D", ["lower", "upper"]].tolist() == [0, 4]
    assert "The data cannot tell" in str(res.summary())
    with pytest.raises(ValueError, match="cannot tell"):
        res.forecast(1)


def test_sensitivity_finds_where_the_evidence_ends():
    res = fit(BIRDS)
    table = res.obs_error_sensitivity([0, 0.05, 0.5])
    assert table.loc[0, "upper"] == res.derived().loc["mu_D", "upper"]
    assert table.loc[0.05, "estimate"] == fit(BIRDS, obs_cv=0.05).derived().loc["mu_D", "estimate"]
    assert np.isnan(table.loc[0.5, "estimate"])
    critical = table["critical_cv"].iloc[0]
    before, at = (
        fit(BIRDS, obs_cv=cv).test_density_dependence() for cv in (0.97 * critical, critical)
    )
    assert before.pvalue <= 0.05 < at.pvalue
    assert res.plot_obs_error_sensitivity([0, 0.05]).axes[0].lines[-1].get_xdata()[0] == critical

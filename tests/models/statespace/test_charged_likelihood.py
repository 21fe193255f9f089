"""The full likelihood that allows for the start and for trends, against its definition."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, optimize, signal, stats
from statsmodels.tools.numdiff import approx_hess3
from statsmodels.tsa.arima_process import arma_acovf

import lifehistory_ts as lh
from lifehistory_ts.latent.kernels import likelihood_of
from lifehistory_ts.latent.search import quick_search

SCALES = np.array([0, 0.3, 1, 3, 10, 100])
ODDS = np.array([0.5, 0.2, 0.15, 0.1, 0.04, 0.01]) / 0.5
YEARS = 20
TIME = np.arange(YEARS) - (YEARS - 1) / 2


def log_counts(seed, start=0.0, slopes=(0.0,)):
    """Sites that begin `start` from their equilibria, which move by `slopes`, with a gap."""
    rng = np.random.default_rng(seed)
    noise = rng.normal(0, 0.1, (YEARS, len(slopes))) + rng.normal(0, 0.05, (YEARS, 1))
    noise[0] += start
    logs = 5 + signal.lfilter([1], [1, -0.7], noise, axis=0) + np.outer(TIME, slopes)
    logs += rng.normal(0, 0.05, logs.shape)
    logs[8, 0] = np.nan
    return logs


def by_year(logs):
    return pd.DataFrame(np.exp(logs), index=range(2000, 2000 + len(logs))).add_prefix("s").squeeze()


def stationary_covariance(coefs):
    return linalg.toeplitz(arma_acovf(np.r_[1, -coefs], [1], YEARS))


def step_response(coefs):
    return signal.lfilter([1], np.r_[1, -coefs], np.arange(YEARS) > 0)


def penalised(residuals, cov, added, levels):
    """The log-likelihood at the best random effects, whose covariance is `added`, less its cost."""
    differences = linalg.null_space(levels.T).T
    _, with_effects = np.linalg.slogdet(differences @ (cov + added) @ differences.T)
    _, without = np.linalg.slogdet(differences @ cov @ differences.T)
    squares = residuals @ np.linalg.solve(cov + added, residuals)
    at_zero = stats.multivariate_normal(cov=cov).logpdf(np.zeros(len(cov)))
    return at_zero - (squares + with_effects - without) / 2


def dense_series(logs, params):
    const, *coefs, sigma2, error = params
    coefs = np.array(coefs)
    strength = 1 - coefs.sum()
    seen = ~np.isnan(logs)
    paths = [step_response(coefs) - 1 / strength]  # these leave the equilibrium where it is
    for year in range(1, len(coefs)):
        path = list(np.eye(len(coefs))[year])
        while len(path) < YEARS:
            path.append(coefs @ path[: -len(coefs) - 1 : -1])
        paths.append(path)
    U = np.transpose(paths)[seen]
    cov = (sigma2 * stationary_covariance(coefs) + error * np.eye(YEARS))[np.ix_(seen, seen)]
    residuals = logs[seen] - const / strength
    level = np.ones((seen.sum(), 1))
    variances = SCALES**2 * (sigma2 + error)
    return max(np.log(ODDS) + [penalised(residuals, cov, v * U @ U.T, level) for v in variances])


def dense_sites(logs, params):
    b, shared, local, error = params
    sites = logs.shape[1]
    seen = ~np.isnan(logs.ravel())
    values = logs.ravel()[seen]
    noise = shared + local * np.eye(sites)
    cov = np.kron(stationary_covariance(np.array([b])), noise) + error * np.eye(logs.size)
    cov = cov[np.ix_(seen, seen)]
    levels = np.tile(np.eye(sites), (YEARS, 1))[seen]
    step = np.repeat(step_response(np.array([b])), sites)[seen]
    trend = np.repeat(TIME, sites)[seen]
    own = np.kron(np.outer(TIME, TIME), np.eye(sites))[np.ix_(seen, seen)]

    def at_slope_sd(sd):
        found = []
        for i, j in itertools.product(range(len(SCALES)), repeat=2):
            added = SCALES[i] ** 2 * np.outer(step, step) + SCALES[j] ** 2 * np.outer(trend, trend)
            added = added * (shared + local + error) + sd**2 * own
            weighted = np.linalg.solve(cov + added, levels)
            best_levels = np.linalg.solve(weighted.T @ levels, weighted.T @ values)
            residuals = values - levels @ best_levels
            found.append(np.log(ODDS[i] * ODDS[j]) + penalised(residuals, cov, added, levels))
        return max(found)

    best = optimize.minimize_scalar(lambda sd: -at_slope_sd(sd), bounds=(0, 0.1), method="bounded")
    return max(at_slope_sd(0.0), -best.fun - 1 - sites / 2)


@pytest.mark.parametrize("start", [0.0, -0.6, -3.0])
@pytest.mark.parametrize("coefs", [[0.7], [0.999], [0.5, -0.1, 0.3]])
def test_one_series_follows_the_definition(start, coefs):
    logs = log_counts(0, start)[:, 0]
    params = [5.05 * (1 - sum(coefs)), *coefs, 0.012, 0.003]
    stationary, default, free = (
        lh.StateSpaceAR(by_year(logs), maturity=len(coefs), free_start=option).loglike(params)
        for option in (False, None, True)
    )
    assert default == pytest.approx(dense_series(logs, params), abs=1e-7)
    assert stationary - 1e-9 <= default <= free


@pytest.mark.parametrize("observation", ["poisson", "negative_binomial"])
def test_very_large_whole_counts_have_the_likelihood_of_their_logarithms(observation):
    logs = log_counts(0, -2.0)[:, 0] + 10
    model = lh.StateSpaceAR(by_year(logs).round(), maturity=2, observation=observation)
    params = [15.05 * 0.3, 0.6, 0.1, 0.012, 1e-5]
    expected = dense_series(logs, params) - np.nansum(logs)
    assert model.loglike(params) == pytest.approx(expected, abs=0.01)


@pytest.mark.parametrize(
    ("start", "slopes"),
    [(0, (0, 0, 0)), (0, (-0.05, -0.05, -0.05)), (-2, (0.04, 0, -0.04))],
)
def test_several_sites_follow_the_definition(start, slopes):
    logs = log_counts(1, start, slopes)
    params = [0.6, 0.003, 0.01, 0.002]
    found = lh.MultiSiteAR(by_year(logs), equal_variances=True).loglike(params)
    assert found == pytest.approx(dense_sites(logs, params), abs=1e-4)


@pytest.mark.parametrize(
    ("slopes", "observation"),
    [((0.0,), "lognormal"), ((0.0,), "poisson"), ((0.06, 0, -0.06), "lognormal")],
)
def test_the_raw_estimates_are_a_maximum_with_that_curvature(slopes, observation):
    counts = by_year(log_counts(2, -2.0, slopes)).round()
    model_class = lh.StateSpaceAR if len(slopes) == 1 else lh.MultiSiteAR
    model = model_class(counts, observation=observation, obs_variance=0.001)
    res = model.fit(reps=0)
    raw = res.params_raw.to_numpy()
    assert np.abs(model.score(raw) * res.bse).max() < 0.01

    def of_estimated(estimated):
        return model.loglike(np.append(estimated, raw[-1]))

    numerical = approx_hess3(raw[:-1], of_estimated, 0.003 * res.bse.to_numpy()[:-1])
    np.testing.assert_allclose(np.diag(np.linalg.inv(-numerical)), res.bse[:-1] ** 2, rtol=0.01)


def test_a_start_that_is_not_worth_its_charge_changes_nothing():
    birds = lh.datasets.load_simulated_birds()
    default, stationary = (lh.StateSpaceAR(birds, free_start=f).fit(reps=0) for f in (None, False))
    pd.testing.assert_series_equal(default.params_raw, stationary.params_raw, check_exact=True)
    assert (default.llf, default.aic) == (stationary.llf, stationary.aic)
    assert not any("charge" in note for note in default.notes)


@pytest.mark.parametrize(("slope_sd", "least", "most"), [(0.0, 0, 3), (0.05, 27, 30)])
def test_many_short_series_get_slopes_only_if_they_have_them(slope_sd, least, most):
    slopes = np.random.default_rng(0).normal(0, slope_sd, (30, 30))
    logs = np.dstack([log_counts(seed, slopes=row)[:12] for seed, row in enumerate(slopes)])
    designs = lh.MultiSiteAR(by_year(logs[..., 0]))._layout.designs.charged
    without, with_slopes = (
        quick_search(likelihood_of(design, np.exp(logs), reml=False)).values for design in designs
    )
    assert least <= np.sum(with_slopes < without) <= most


def test_a_recovery_has_nearly_the_estimates_of_a_free_start():
    colony = lh.datasets.load_simulated_colony()
    default, free = (lh.StateSpaceAR(colony, free_start=f).fit(reps=0) for f in (None, True))
    quantities = [res.derived().loc[["mu_D", "K"], "estimate"] for res in (default, free)]
    np.testing.assert_allclose(*quantities, rtol=0.03)
    noise_sd = np.sqrt(free.params["sigma2"])
    np.testing.assert_allclose(default.fittedvalues, free.fittedvalues, atol=noise_sd / 2)
    assert default.aic > free.aic
    assert any("charge" in note for note in default.notes)


def test_the_criteria_do_not_jump_where_the_start_is_first_taken():
    logs = log_counts(3)[:, 0]

    def fit(fall):
        moved = np.r_[logs[0] - fall, logs[1:]]
        return lh.StateSpaceAR(by_year(moved), obs_variance=0.0025).fit(reps=0)

    ends = {False: 0.0, True: 1.0}  # by whether the start is taken
    for _ in range(10):
        middle = (ends[False] + ends[True]) / 2
        ends[any("charge" in note for note in fit(middle).notes)] = middle
    assert 0 < ends[False] < ends[True] < 1
    assert fit(ends[True]).aicc == pytest.approx(fit(ends[False]).aicc, abs=0.05)


@pytest.mark.parametrize("model", ["lognormal", "negative_binomial", "arma"])
def test_a_decline_with_no_noise_of_its_own_is_fitted(model):
    """Its maximum lies where both mu_D and the noise are 0, and K is vanishingly small."""
    wobble = 0.06 * (-1.0) ** np.arange(YEARS)
    counts = by_year(7 - 0.08 * TIME - 0.0002 * TIME**2 + wobble).round()
    if model == "arma":
        history = {"maturity": 2, "adult_survival": 0.7, "density_acts_on": "fecundity"}
        res = lh.StageStructuredARMA(counts, log=True, obs_cv=0.08, **history).fit(reps=0)
    else:
        res = lh.StateSpaceAR(counts, observation=model).fit(reps=0)
    assert res.converged and res.derived().loc["mu_D", "estimate"] < 1e-4
    assert res.llf == pytest.approx(res.model.loglike(res.params_raw), abs=1e-6)
    if model != "arma":
        assert res.llf == pytest.approx(res.modes()["llf"].iloc[0], abs=1e-6)

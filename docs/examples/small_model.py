"""A complete small model: Ricker growth, in which ln N(t) - ln N(t-1) = r - c N(t-1) + noise."""

from typing import Any

import numpy as np
from scipy import stats

import lifehistory_ts as lh
from lifehistory_ts.census.regressors import Covariates
from lifehistory_ts.generators.randomness import stream
from lifehistory_ts.inference.hypothesis import upper_tail_pvalue
from lifehistory_ts.inference.quantities import POSITIVE, Quantity, following, return_time
from lifehistory_ts.inference.record import Estimates
from lifehistory_ts.models.base.family import (
    Evidence,
    ForecastDistribution,
    Maximum,
    Report,
    Traits,
    Variant,
    Variants,
    caveat,
)
from lifehistory_ts.models.base.model import CensusModel
from lifehistory_ts.models.base.specification import complete_windows


class Ricker(CensusModel):
    traits = Traits(title="Ricker model", counted="all individuals", strength="gamma")

    def __init__(self, endog: Any, exog: Any = None, *, time=None, hold_back=None):
        census = self._read(endog, exog, time, hold_back)
        logs = census.logs("Ricker")
        names = ["r", *census.covariate_names, "c", "sigma2"]
        fitted = complete_windows(
            census, lags=1, hold_back=self.hold_back, needed=len(names) + 2, remedy="Add years."
        )
        # The model regresses each year's change on a constant, the covariates and -N(t-1).
        rows = fitted.rows
        self.covariates = Covariates(census.covariates, rows)
        regressors = np.column_stack([self.covariates.with_constant, -np.exp(logs[rows - 1])])
        change = logs[rows] - logs[rows - 1]
        derived = ["gamma", "return_time"]
        self._declare(
            change, regressors, fitted, param_names=names, derived_names=derived, options={}
        )

    def loglike(self, params):
        *coefs, sigma2 = self._checked_params(params)
        return stats.norm.logpdf(self.endog, self.exog @ coefs, np.sqrt(sigma2)).sum()

    def _estimate(self, settings):
        estimates = least_squares(self.exog, self.endog)
        replicates = bootstrap(self.exog, estimates, settings)
        # Nothing is corrected for bias, so the reported estimates are the raw ones.
        return Estimates(estimates, estimates, replicates)

    def _interpret(self, record):
        return RickerFit(self.endog, self.exog, self.covariates, record)


def least_squares(regressors, change):
    """Return the coefficients of the regression, followed by the variance of its residuals."""
    coefs = np.linalg.lstsq(regressors, change, rcond=None)[0]
    return np.append(coefs, np.mean((change - regressors @ coefs) ** 2))


def simulate(start, growth, c):
    """Return sizes as (years, paths) after `start`, given each year's growth when rare."""
    sizes = [start]
    for this_year in growth:
        sizes.append(sizes[-1] * np.exp(this_year - c * sizes[-1]))
    return np.array(sizes[1:])


def bootstrap(regressors, params, settings):
    """Return a row of estimates for each series that is simulated at `params`.

    Each series starts at the first count, and has the gaps closed.
    """
    *effects, c, sigma2 = params
    drivers = regressors[:, :-1]  # the constant and the covariates
    start = -regressors[0, -1]
    rng = stream(settings.seed, "process")
    noise = rng.normal(0, np.sqrt(sigma2), (len(regressors), settings.reps))
    series = simulate(start, (drivers @ effects)[:, None] + noise, c)

    replicates = np.empty((settings.reps, len(params)))
    for i, after in enumerate(series.T):
        before = np.append(start, after[:-1])
        replicates[i] = least_squares(np.column_stack([drivers, -before]), np.log(after / before))
    return replicates


class RickerFit:
    """One fit of the model, with the nine members of `Fit`."""

    allows_for_census_error = False

    def __init__(self, change, regressors, covariates, record):
        self.change = change
        self.regressors = regressors
        self.covariates = covariates
        self.params = record.estimates.params
        self.settings = record.settings
        self.before = -regressors[:, -1]  # the count before each fitted year
        self.growth = regressors @ self.params[:-1]  # the expected change in ln N

    def quantities(self):
        # In this model the return rate gamma equals r, the first parameter.
        return {
            "gamma": Quantity(value=lambda params: params[:, 0], bounds=POSITIVE),
            "return_time": following("gamma", return_time, heavy_tailed=True),
        }

    def test_regulation(self):
        # Compare r with its estimates from random walks, which have c = 0.
        *drift, variance = least_squares(self.regressors[:, :-1], self.change)
        walks = bootstrap(self.regressors, np.array([*drift, 0, variance]), self.settings)
        r = self.params[0]
        return Evidence(r, upper_tail_pvalue(r, walks[:, 0]), "Bootstrap")

    def at_maximum(self):
        jacobian = -np.sum(np.log(self.before) + self.change)
        return Maximum(self.growth, self.change - self.growth, log_jacobian=jacobian)

    def one_year_ahead(self):
        return self.before * np.exp(self.growth + self.params[-1] / 2)

    def variants(self):
        return Variants([Variant(self.distribution)])

    def distribution(self, request, count):
        """Return the forecast that is requested, with `count` sets of parameters."""
        draws = request.param_draws()[:count]
        r = draws[:, 0]
        effects = draws[:, 1:-2]
        c = draws[:, -2]
        sigma2 = draws[:, -1]
        growth = r + self.covariates.standard(request.covariates) @ effects.T  # (years, sets)
        start = request.past.census.counts[-1, 0]
        if request.initial is not None:
            start = request.initial[0]

        def runs(shape, rng):
            size = start
            for this_year in growth:
                size = size * np.exp(this_year - c * size + rng.normal(0, np.sqrt(sigma2), shape))
                yield size

        return ForecastDistribution(runs)

    def generator(self):
        r, *_, c, sigma2 = self.params
        return lh.ThetaLogisticGenerator(theta=1, r1=r - c, K=r / c, env_variance=sigma2)

    def notes(self, findings):
        yield caveat("The estimates are not corrected for bias, and gamma tends to be too high.")

    def report(self, findings):
        return Report([("Scale of the fit", "yearly changes in ln N")])


if __name__ == "__main__":
    results = Ricker(lh.datasets.load_simulated_colony()).fit(reps=199, rng=0)
    print(results.summary())
    results.plot_diagnostics().savefig("small_model.png")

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
        logs, names = census.logs("Ricker"), ["r", *census.covariate_names, "c", "sigma2"]
        fitted = complete_windows(
            census, lags=1, hold_back=self.hold_back, needed=len(names) + 2, remedy="Add years."
        )
        rows = fitted.rows
        self.covariates = Covariates(census.covariates, rows)
        columns = np.column_stack([self.covariates.with_constant, -np.exp(logs[rows - 1])])
        derived = ["gamma", "return_time"]
        change = logs[rows] - logs[rows - 1]
        self._declare(change, columns, fitted, param_names=names, derived_names=derived, options={})

    def loglike(self, params):
        *coefs, sigma2 = self._checked_params(params)
        return stats.norm.logpdf(self.endog, self.exog @ coefs, np.sqrt(sigma2)).sum()

    def _estimate(self, settings):
        raw = least_squares(self.exog, self.endog)
        draws = refit(self.exog, raw, settings).reshape(settings.reps, len(raw))
        return Estimates(raw, raw, draws)

    def _interpret(self, record):
        return RickerFit(self.endog, self.exog, self.covariates, record)


def least_squares(columns, change):
    coefs = np.linalg.lstsq(columns, change, rcond=None)[0]
    return np.append(coefs, np.mean((change - columns @ coefs) ** 2))


def run(size, forcing, c, noise):
    """Sizes as (years, paths), from the year after `size`."""
    sizes = [size]
    for push in forcing + noise:
        sizes.append(sizes[-1] * np.exp(push - c * sizes[-1]))
    return np.array(sizes[1:])


def refit(columns, params, settings):
    """The estimates from series that start at the first count, with the gaps closed."""
    first, shape = -columns[0, -1], (len(columns), settings.reps)
    noise = stream(settings.seed, "process").normal(0, np.sqrt(params[-1]), shape)
    findings = []
    for after in run(first, (columns[:, :-1] @ params[:-2])[:, None], params[-2], noise).T:
        before = np.append(first, after[:-1])
        findings.append(least_squares(np.c_[columns[:, :-1], -before], np.log(after / before)))
    return np.array(findings)


class RickerFit:
    """The nine members of `Fit`."""

    allows_for_census_error = False

    def __init__(self, change, columns, covariates, record):
        self.change, self.columns, self.covariates = change, columns, covariates
        self.params, self.settings = record.estimates.params, record.settings
        self.before, self.growth = -columns[:, -1], columns @ self.params[:-1]

    def quantities(self):
        return {
            "gamma": Quantity(value=lambda params: params[:, 0], bounds=POSITIVE),
            "return_time": following("gamma", return_time, heavy_tailed=True),
        }

    def test_regulation(self, method):
        *drift, variance = least_squares(self.columns[:, :-1], self.change)
        walks = refit(self.columns, np.array([*drift, 0, variance]), self.settings)
        return Evidence(self.params[0], upper_tail_pvalue(self.params[0], walks[:, 0]), "Bootstrap")

    def at_maximum(self):
        jacobian = -np.sum(np.log(self.before) + self.change)
        return Maximum(self.growth, self.change - self.growth, log_jacobian=jacobian)

    def one_year_ahead(self):
        return self.before * np.exp(self.growth + self.params[-1] / 2)

    def variants(self):
        return Variants([Variant(self.distribution)])

    def distribution(self, request, count):
        draws, drivers = request.param_draws(), self.covariates.standard(request.covariates)

        def runs(shape, rng):
            r, *effects, c, sigma2 = draws[: shape[1]].T
            size = (request.past.census.counts[-1] if request.initial is None else request.initial)[
                0
            ]
            for forcing in r + drivers @ np.reshape(effects, (-1, len(r))):
                size = size * np.exp(forcing - c * size + rng.normal(0, np.sqrt(sigma2), shape))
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

"""The fit of a comparison: every figure as a plain value, computed once and saved."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from lifehistory_ts.generators import ar_kernel
from lifehistory_ts.generators.comparative import ComparativeGenerator
from lifehistory_ts.inference.hypothesis import HypothesisTest
from lifehistory_ts.inference.quantities import Row
from lifehistory_ts.inference.record import Record
from lifehistory_ts.models.comparative import inference, regulation
from lifehistory_ts.models.comparative.database import Database
from lifehistory_ts.models.comparative.groups import with_simulation_error
from lifehistory_ts.models.comparative.inference import SHIFT, Effect, MeanStrengths
from lifehistory_ts.models.comparative.processes import (
    ERROR_SHARES,
    FRACTIONS,
    MOMENTA,
    semivariances,
)
from lifehistory_ts.models.comparative.regulation import RegulationTest

# A population cycles if its return swings past the equilibrium by this share of the distance.
CYCLE_OVERSHOOT = 0.2

_RETURN_YEARS = 100
_LARGEST_LOG_MEAN = 300.0  # its square must stay finite


class ComparativeFit:
    """What follows from the estimates in `record`, whose `extra` is described in `estimation`."""

    # Sentences that the summary puts before its notes.
    cautions: tuple[str, ...] = ()
    test_name = "one-sided bootstrap test"

    def __init__(self, database: Database, record: Record) -> None:
        self.database = database
        self.design = database.design
        self.record = record
        self.params = record.estimates.params
        self._extra = record.estimates.extra

    def remember(self, key: str, compute: Callable[[], Any]) -> np.ndarray:
        """Return a copy of the array that is saved under `key`, computing it the first time."""
        return np.array(self.record.remember(key, lambda: np.array(compute(), dtype=float)))

    @property
    def parameter_count(self) -> int:
        """The number of parameters that the information criteria charge for."""
        return self._extra["size"]

    # The test of regulation

    def _regulation(self) -> RegulationTest:
        outcome = self.remember(
            "regulation", lambda: regulation.run_test(self.database, self.record.settings)
        )
        statistic, df, pvalue, reps = outcome.tolist()
        return RegulationTest(statistic, df, pvalue, int(reps))

    @property
    def regulation_pvalue(self) -> float | None:
        """The p-value of the test that no population is regulated, or None if there is no test."""
        return self._regulation().pvalue if self.record.settings.reps else None

    def test(self) -> HypothesisTest:
        """Return the test that no population is regulated."""
        self.record.settings.require_reps("The test of density dependence")
        outcome = self._regulation()
        return HypothesisTest(
            name="Test of density dependence",
            statistic=outcome.statistic,
            pvalue=outcome.pvalue,
            null=f"{self.design.strength} = 0 in every population",
            alternative="at least some populations are regulated",
            method="likelihood ratio, against an F distribution fitted to simulated walks",
            reps=outcome.reps,
            seed=self.record.settings.seed,
        )

    # The coefficients

    @property
    def _coef_draws(self) -> np.ndarray:
        return self._extra["draws"][:, : len(self.params)]

    @property
    def covariance(self) -> np.ndarray:
        """The covariance of `params`."""
        return self.remember("covariance", lambda: np.atleast_2d(np.cov(self._coef_draws.T)))

    def contrast_df(self, contrast: np.ndarray) -> float:
        """Return the degrees of freedom of one contrast of `params`."""
        return with_simulation_error(self.database.grouping.df(contrast), len(self._coef_draws))

    def df(self, matrix: np.ndarray) -> float:
        """Return the fewest degrees of freedom of the contrasts in the rows of `matrix`."""
        return min((self.contrast_df(row) for row in matrix if row.any()), default=1.0)

    @cached_property
    def _constant(self) -> MeanStrengths:
        """The mean strength where every trait is 0. The constant is its logarithm."""
        return self.means_at(np.eye(len(self.params))[:1])

    @cached_property
    def _effects(self) -> list[Effect]:
        # Each coefficient is a weighted sum of the populations' log means. Those with a positive
        # weight are the high side of its trait, and those with a negative one the low side.
        orthonormal, triangle = np.linalg.qr(self.design.traits)
        weights_of_coefs = np.linalg.solve(triangle, orthonormal.T)
        std_errs = np.sqrt(np.diag(self.covariance))
        effects = []
        for at in range(1, len(self.params)):
            weights = weights_of_coefs[at]
            sides = np.array([np.maximum(weights, 0), np.maximum(-weights, 0)])
            means = self._weighted_means(sides / sides.sum(axis=1, keepdims=True))
            df = self.contrast_df(np.eye(len(self.params))[at])
            effects.append(Effect(self.params[at], std_errs[at], df, means))
        return effects

    def conf_int(self, alpha: float) -> np.ndarray:
        """Return the intervals of `params`, as (params, 2)."""

        def compute() -> list[Any]:
            with np.errstate(divide="ignore"):
                constant = np.log(self._constant.intervals(alpha)[0])
            return [constant, *(effect.interval(alpha) for effect in self._effects)]

        return self.remember(f"conf_int {alpha!r}", compute)

    @property
    def pvalues(self) -> np.ndarray:
        """The two-sided p-values of `params`. A constant of 0 is a mean strength of 1."""

        def compute() -> list[float]:
            return [self._constant.pvalues(1.0)[0], *(effect.pvalue() for effect in self._effects)]

        return self.remember("pvalues", compute)

    # Mean strengths

    def _means(self, rows: np.ndarray, coefs: np.ndarray) -> np.ndarray:
        """Return exp(rows x coefs), as (rows, sets), for `coefs` with a set in each row."""
        return np.exp(np.minimum(rows @ coefs.T, _LARGEST_LOG_MEAN))

    def predicted(self, rows: np.ndarray) -> np.ndarray:
        """Return the mean strength for each row of traits."""
        return self._means(rows, self.params[None])[:, 0]

    @cached_property
    def _shift(self) -> float:
        """SHIFT in the units that are compared."""
        return SHIFT * float(np.exp(np.log(self.database.limits).mean()))

    def _shifted_log_std_errs(self, rows: np.ndarray, std_errs: np.ndarray) -> np.ndarray:
        """Return the SE of ln(mean + shift) for each row of traits, whose means have `std_errs`."""
        return np.log(self._means(rows, self._coef_draws) + self._shift).std(axis=1, ddof=1)

    def _bundle(
        self, estimates: np.ndarray, std_errs: np.ndarray, of_logs: np.ndarray, rows: np.ndarray
    ) -> MeanStrengths:
        """Bundle means with their SEs, their SEs on shifted logarithms and their rows of traits."""
        distinct_rows, places = np.unique(rows, axis=0, return_inverse=True)
        dfs = np.array([self.contrast_df(row) for row in distinct_rows])
        return MeanStrengths(
            estimate=estimates,
            std_err=std_errs,
            shifted_log_std_err=of_logs,
            df=dfs[places.ravel()],
            shift=self._shift,
            limit=float(self.database.limits.max()),
            regulation_pvalue=self.regulation_pvalue or 0.0,
        )

    def means_at(self, rows: np.ndarray) -> MeanStrengths:
        """Return the mean strength for each row of traits, with the delta method's SE."""
        estimates = self.predicted(rows)
        std_errs = estimates * np.sqrt(((rows @ self.covariance) * rows).sum(axis=1))
        return self._bundle(estimates, std_errs, self._shifted_log_std_errs(rows, std_errs), rows)

    def _population_means(self, coefs: np.ndarray) -> np.ndarray:
        """Return each population's mean, up to its largest stable strength, for each of `coefs`."""
        return np.minimum(self._means(self.design.traits, coefs), self.database.limits[:, None])

    def _weighted_means(self, weights: np.ndarray) -> MeanStrengths:
        """Return means over the populations, one for each row of `weights`."""
        estimates = weights @ self._population_means(self.params[None])[:, 0]
        draws = weights @ self._population_means(self._coef_draws)
        of_logs = np.log(draws + self._shift).std(axis=1, ddof=1)
        rows = weights @ self.design.traits
        return self._bundle(estimates, draws.std(axis=1, ddof=1), of_logs, rows)

    # Figures over all populations

    def _overall(self, alpha: float) -> np.ndarray:
        """Return rows for the mean, the spread, the error share and the share that is regulated.

        The columns are the estimate, the raw one, the standard error and the interval's ends.
        """
        series = len(self.design.used)
        mean = self._weighted_means(np.full((1, series), 1 / series))
        raw = self._population_means(self.record.estimates.params_raw[None]).mean()
        lower, upper = mean.intervals(alpha)[0]
        df = float(mean.df[0])

        values = self._extra["overall"]
        draws = self._extra["draws"][:, len(self.params) :]
        spread, error, regulated = values
        spread_draws, error_draws, regulated_draws = draws.T
        ends = np.array(
            [
                inference.spread_interval(spread, spread_draws, df, alpha),
                inference.share_interval(error, error_draws, df, alpha),
                inference.share_interval(regulated, regulated_draws, df, alpha),
            ]
        )
        if lower == 0:  # no population may be regulated, and then there is no spread
            ends[0] = 0, np.inf
            ends[2, 0] = 0
        others = np.column_stack([values, values, draws.std(axis=0, ddof=1), ends])
        return np.vstack([[mean.estimate[0], raw, mean.std_err[0], lower, upper], others])

    def _overall_rows(self, alpha: float) -> list[Row]:
        method = "bootstrap" if self.record.settings.reps else "wald"
        values = self.remember(f"derived {alpha!r}", lambda: self._overall(alpha))
        return [Row._make([*row, method]) for row in values.tolist()]

    def derived(self, alpha: float) -> dict[str, Row]:
        """Return the mean strength, its spread and the share of census error."""
        mean, spread, error_share = self._overall_rows(alpha)[:3]
        return {self.design.strength: mean, "spread": spread, "error_share": error_share}

    def regulated_share(self, alpha: float) -> Row | None:
        """Return the share of populations that are regulated, if the fit has one."""
        return self._overall_rows(alpha)[3]

    # Single populations

    def _fractions(self, rng: np.random.Generator | None) -> np.ndarray:
        """Return each posterior mean strength as a fraction, or with `rng` a draw of it."""
        posterior = self._extra["strengths"]
        if rng is None:
            return posterior[:, 1:] @ FRACTIONS
        return inference.posterior_quantiles(posterior, rng.random(len(posterior)))

    def populations(self, alpha: float) -> np.ndarray:
        """Return each population's posterior mean strength and its interval, as (used, 3)."""

        def compute() -> np.ndarray:
            posterior = self._extra["strengths"]
            lower = inference.posterior_quantiles(posterior, alpha / 2)
            upper = inference.posterior_quantiles(posterior, 1 - alpha / 2)
            fractions = np.column_stack([self._fractions(None), lower, upper])
            return fractions * self.database.limits[:, None]

        return self.remember(f"populations {alpha!r}", compute)

    def details(self) -> tuple[np.ndarray, np.ndarray]:
        """Return each population's chance of being regulated, and whether it cycles.

        It cycles if it is more likely than not to be regulated, and its return from a distance
        would then overshoot the equilibrium by more than CYCLE_OVERSHOOT.
        """
        chances = 1 - self._extra["strengths"][:, 0]
        fractions = self._fractions(None) / np.maximum(chances, 1e-12)
        coefs = self._coefs(np.minimum(fractions, 1))
        paths = np.zeros((len(coefs) + _RETURN_YEARS, len(chances)))
        paths[: len(coefs)] = 1.0
        ar_kernel.recurse(coefs, paths)
        return chances, (chances > 0.5) & (paths.min(axis=0) < -CYCLE_OVERSHOOT)

    def _momenta_and_errors(self) -> tuple[np.ndarray, np.ndarray]:
        """Return each population's posterior mean momentum and error share."""
        return self._extra["momenta"] @ MOMENTA, self._extra["errors"] @ ERROR_SHARES

    def _coefs(self, fractions: np.ndarray) -> np.ndarray:
        """Return the autoregressions at these strengths and the mean momenta, as (lags, used)."""
        momenta, _ = self._momenta_and_errors()
        coefs = np.zeros((self.design.maturity.max() + 1, len(fractions)))
        for at in range(len(fractions)):
            own = self.design.lags(at).coefs(fractions[[at]], momenta[[at]])
            coefs[: len(own), at] = own[:, 0]
        return coefs

    def generator(self, rng: np.random.Generator | None) -> ComparativeGenerator:
        """Return a generator of the populations, at their mean strengths or with `rng` at draws."""
        design = self.design
        coefs = self._coefs(self._fractions(rng))
        _, error_shares = self._momenta_and_errors()
        intercepts = np.empty(len(design.used))
        slopes = np.zeros(len(design.used))
        scales = np.empty(len(design.used))
        for at, one in enumerate(self.database.series):
            years = np.array(one.schedule.years)
            line = np.polyfit(years, one.logs, 1 if design.trend else 0)
            intercepts[at] = line[-1]
            if design.trend:
                slopes[at] = line[0]
            # The scale gives the changes about the line their observed mean square.
            changes = np.diff(one.logs - np.polyval(line, years))
            of_process = semivariances(coefs[:, [at]], years[-1] + 1)[0, np.diff(years)]
            share = error_shares[at]
            scales[at] = np.mean(changes**2 / ((1 - share) * of_process + share)) / 2
        return ComparativeGenerator(
            coefs.T,
            K=np.exp(intercepts),
            sigma2=scales * (1 - error_shares),
            obs_variance=scales * error_shares,
            trend=slopes,
            names=tuple(self.database.census.names[at] for at in design.used),
        )

"""The fit of a comparison: every figure as a plain value, computed once and saved."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from lifehistory_ts.census.counts import Census
from lifehistory_ts.census.formula import Formula
from lifehistory_ts.census.tables import as_frame, from_columns
from lifehistory_ts.exceptions import CensusError
from lifehistory_ts.generators.comparative import ComparativeGenerator
from lifehistory_ts.inference.progress import progress_bar
from lifehistory_ts.inference.quantities import Row
from lifehistory_ts.inference.record import Record
from lifehistory_ts.latent.process import Process
from lifehistory_ts.models.base.family import Past
from lifehistory_ts.models.comparative.design import Comparison, numeric_traits
from lifehistory_ts.models.comparative.estimation import SHARE_OF_CELL, Hierarchy, strength_weights
from lifehistory_ts.models.comparative.inference import Profile, posterior_quantiles
from lifehistory_ts.models.comparative.likelihood import FRACTIONS, LogSeries, grid_likelihood
from lifehistory_ts.models.statespace.transforms import WEAKEST


class Database:
    """The checked counts and traits, and their likelihood, which is computed when first needed."""

    def __init__(self, census: Census, design: Comparison, formula: Formula | None) -> None:
        self.census, self.design, self.formula = census, design, formula
        self._hierarchy: Hierarchy | None = None

    @property
    def past(self) -> Past:
        return Past(self.census, vars(self.design), self.formula)

    @property
    def formula_text(self) -> str | None:
        """Without the stand-in on its left."""
        return "~" + self.formula.text.partition("~")[2] if self.formula else None

    @cached_property
    def series(self) -> list[LogSeries]:
        return self.design.series(self.census)

    def hierarchy(self, progress: bool | None = None) -> Hierarchy:
        if self._hierarchy is None:
            with progress_bar("Series", len(self.series), progress) as advance:
                grid = grid_likelihood(self.series, trend=self.design.trend, advance=advance)
            limits = np.array([one.life.strongest for one in self.series]) / self.design.mortality
            self._hierarchy = Hierarchy(grid, self.design.traits, limits)
        return self._hierarchy

    @property
    def trait_table(self) -> pd.DataFrame:
        """The traits of the used populations, as the user named them."""
        if self.formula:
            return self.formula.history
        return pd.DataFrame(self.design.traits[:, 1:], columns=self.design.trait_names[1:])

    def new_design(self, exog: Any) -> pd.DataFrame:
        """The rows of the design for new traits; by default those of the used populations."""
        design = self.design
        if exog is None:
            return pd.DataFrame(design.traits, design.index[design.used])
        table = as_frame(from_columns(exog), what="exog", stem="x")
        known, formula = self.trait_table, self.formula
        if formula and formula.design_info is None:
            formula = formula.rebuilt(pd.DataFrame(design.traits[:, 1:], known.index))
        if formula is None:  # none was used, or it called a function that was not saved
            known = pd.DataFrame(columns=design.trait_names[1:])
        if absent := [name for name in known if name not in table]:
            raise CensusError(f"exog lacks {absent}. Give a row for each prediction, with those.")
        if formula is None:
            columns = numeric_traits(table[known.columns], table.index)
        else:
            rows = pd.RangeIndex(len(table)) + len(design.labels)
            columns = formula.covariates_for(table.set_axis(rows))
        values = np.column_stack([np.ones(len(table)), columns.to_numpy(float)])
        for label in table.index[~np.isfinite(values).all(axis=1)]:
            raise CensusError(f"Row {label!r} of exog has a missing or infinite trait. Give each.")
        return pd.DataFrame(values, table.index)


class ComparativeFit:
    def __init__(self, database: Database, record: Record) -> None:
        self.database, self.design, self.record = database, database.design, record
        self.params = record.estimates.params

    @cached_property
    def profile(self) -> Profile:
        hierarchy = self.database.hierarchy(self.record.settings.progress)
        best = hierarchy.at(self.record.estimates.extra["best"])
        return Profile(hierarchy, best, self.design.groups)

    def remember(self, key: str, compute: Callable[[], Any]) -> np.ndarray:
        return np.array(self.record.remember(key, lambda: np.array(compute(), dtype=float)))

    def _for_each(self, rows: np.ndarray, compute: Callable[[np.ndarray], Any]) -> list[Any]:
        """Of the coefficients' contrasts in `rows`, which may be many and each need a search."""
        values = []
        with progress_bar("Profiles", len(rows), self.record.settings.progress) as advance:
            for row in rows:
                values.append(compute(row))
                advance(1)
        return values

    def _target(self, row: np.ndarray) -> Any:
        return self.profile.linear(row @ self.profile.hierarchy.to_coefs)

    @property
    def covariance(self) -> np.ndarray:
        def compute() -> np.ndarray:
            to_coefs = self.profile.hierarchy.to_coefs
            return to_coefs @ self.profile.covariance @ to_coefs.T

        return self.remember("covariance", compute)

    def df(self, matrix: np.ndarray) -> float:
        """The fewest degrees of freedom of the contrasts in `matrix`."""
        rows = matrix[matrix.any(axis=1)] @ self.profile.hierarchy.to_coefs
        return min(map(self.profile.df, rows), default=1.0)

    @property
    def dfs(self) -> np.ndarray:
        return self.remember("df", lambda: [self.df(row[None]) for row in np.eye(len(self.params))])

    def intervals(self, rows: np.ndarray, alpha: float) -> np.ndarray:
        """(rows, 2), on logarithms. A row with the constant is the log of a mean strength."""

        def ends(row: np.ndarray) -> tuple[float, float]:
            interval = self.profile.log_mean_interval if row[0] else self.profile.effect_interval
            return interval(self._target(row), alpha)

        distinct, places = np.unique(rows, axis=0, return_inverse=True)
        return np.reshape(self._for_each(distinct, ends), (-1, 2))[places.ravel()]

    def conf_int(self, alpha: float) -> np.ndarray:
        return self.remember(
            f"conf_int {alpha!r}", lambda: self.intervals(np.eye(len(self.params)), alpha)
        )

    @property
    def pvalues(self) -> np.ndarray:
        def compute() -> list[float]:
            const, *rows = np.eye(len(self.params))
            effects = self._for_each(
                np.array(rows), lambda row: self.profile.effect_pvalue(self._target(row))
            )
            return [self.profile.pvalue(self._target(const)), *effects]

        return self.remember("pvalues", compute)

    @property
    def regulation(self) -> np.ndarray:
        """The test's statistic, degrees of freedom and p-value."""
        return self.remember(
            "regulation", lambda: [*(test := self.profile.regulation), test.upper_tail]
        )

    def derived(self, alpha: float) -> dict[str, Row]:
        def compute() -> list[tuple[float, ...]]:
            profile = self.profile
            best, hierarchy = profile.best.params, profile.hierarchy
            (log_mean, slopes), (share, of_share) = (
                profile.log_mean(best),
                hierarchy.error_share(best),
            )
            steps = 1e-5 * np.eye(len(best))
            of_spread = (
                np.array([profile.spread(best + h) - profile.spread(best - h) for h in steps])
                / 2e-5
            )
            rows = [
                (np.exp(log_mean), np.exp(log_mean) * slopes, profile.mean_interval(alpha)),
                (profile.spread(best), of_spread, profile.spread_interval(alpha)),
                (share, of_share, profile.error_interval(alpha)),
            ]
            return [
                (value, value, np.sqrt(profile.variance(slope)), *ends)
                for value, slope, ends in rows
            ]

        methods = {self.design.strength: "profile", "spread": "profile", "error_share": "wald"}
        values = self.remember(f"derived {alpha!r}", compute).tolist()
        return {
            name: Row._make([*row, methods[name]])
            for name, row in zip(methods, values, strict=True)
        }

    def populations(self, alpha: float) -> np.ndarray:
        """(used, 3): the posterior mean and interval."""

        def compute() -> np.ndarray:
            means = self.profile.posterior @ FRACTIONS * self.profile.hierarchy.limits
            return np.column_stack([means, *self.profile.population_intervals(alpha)])

        return self.remember(f"populations {alpha!r}", compute)

    def generator(self, rng: np.random.Generator | None) -> ComparativeGenerator:
        """The scale is matched to the variance of the yearly changes about the trend."""
        profile, series = self.profile, self.database.series
        hierarchy, best = profile.hierarchy, profile.best.params
        if rng is None:
            fractions = profile.posterior @ FRACTIONS
        else:
            fractions = posterior_quantiles(profile.posterior, rng.random(len(series)))
        prior = strength_weights(
            hierarchy.log_means(best) - np.log(hierarchy.limits), best[hierarchy.width]
        )
        cells = (prior @ hierarchy.grid.relative)[:, 0] * hierarchy.nuisance_weights(best)
        shares = cells @ SHARE_OF_CELL / cells.sum(axis=1)
        coefs, rows = np.zeros((len(series), self.design.maturity.max())), []
        for lags, one, fraction, share in zip(coefs, series, fractions, shares, strict=True):
            own = one.life.coefs(np.array([max(fraction * one.life.strongest, WEAKEST)]))
            lags[: len(own)] = own[:, 0]
            years = np.flatnonzero(~np.isnan(one.values))
            line = np.polyfit(years, one.values[years], int(self.design.trend))
            changes = np.diff(one.values[years] - np.polyval(line, years))
            signal = Process.from_coefs(own, np.array([1 - share]), np.array([share])).signal[0]
            scale = np.mean(changes**2 / (signal * np.diff(years) + share)) / 2
            rows.append(
                (np.exp(line[-1]), line[0] * self.design.trend, scale * (1 - share), scale * share)
            )
        K, trend, sigma2, error = np.transpose(rows)
        names = tuple(self.database.census.names[at] for at in self.design.used)
        return ComparativeGenerator(
            coefs, K=K, sigma2=sigma2, obs_variance=error, trend=trend, names=names
        )

"""A census as a `Scheme`, its parameters as the user sees them, and their likelihood."""

from __future__ import annotations

import dataclasses

import numpy as np

from lifehistory_ts.census import arguments
from lifehistory_ts.census.counts import Census
from lifehistory_ts.census.regressors import first_dependent_column
from lifehistory_ts.census.sites import covariate_columns
from lifehistory_ts.exceptions import CensusError, option_error
from lifehistory_ts.generators import ar_kernel
from lifehistory_ts.latent.process import Process
from lifehistory_ts.latent.sites.gaussian import Dynamics, combined
from lifehistory_ts.latent.sites.likelihood import Panels
from lifehistory_ts.latent.sites.scheme import Scheme, SiteParameters
from lifehistory_ts.models.base.specification import FittedYears
from lifehistory_ts.models.statespace.design import scheme_designs
from lifehistory_ts.models.statespace.transforms import FreeLags

MOST_LAGS = 6
_SPARE = 3
_SCORE_STEP, _HESSIAN_STEP, _MODE = 1e-4, 1e-3, 1e-11


class SitesLayout:
    """One series has an intercept and `sigma2`. Several have their levels outside the parameters,
    and the two parts of the noise variance in its place.
    """

    def __init__(
        self,
        census: Census,
        *,
        hold_back: int | None,
        order: int,
        observation: str,
        known_variance: np.ndarray | None,
        equal_variances: bool,
        mean_path: str | None,
        exists: np.ndarray | None = None,
    ) -> None:
        if hold_back:
            raise option_error(
                "hold_back is not offered with several sites or whole counts. Leave it out: the "
                "likelihood explains every count, so fits of any maturity compare as they are.",
                "hold_back",
            )
        seen, self.several = ~np.isnan(census.counts), len(census.names) > 1
        columns = covariate_columns(census.covariate_names, census.names)
        self._columns = np.array(list(columns.values()), dtype=int).reshape(-1, seen.shape[1])
        if not np.ptp(self._columns, axis=1).any():
            self._columns = self._columns[:, :1]
        noise = ["shared_variance", "local_variance"] if self.several else ["sigma2"]
        lags = [f"b{i + 1}" for i in range(order)]
        self.names = [*["const"] * (not self.several), *columns, *lags, *noise, "obs_variance"]
        self.effects = slice(int(not self.several), int(not self.several) + len(columns))
        self.lags = slice(self.effects.stop, self.effects.stop + order)
        self.noise = slice(self.lags.stop, -1)
        _check_enough(seen, len(self.names), order)

        rows = arguments.read_only(np.flatnonzero(seen.any(axis=1)))
        for name, column in zip(census.covariate_names, census.covariates[rows].T, strict=True):
            if np.isnan(column).all():
                raise CensusError(f"{name!r} has no value in any counted year. Leave it out.")
        self.fitted = FittedYears(rows, np.nanmean(census.covariates[rows], axis=0))
        covariates = np.nan_to_num(self.by_site(census.covariates))
        _check_covariates(covariates, seen, list(columns))
        scheme = Scheme(
            counts=census.counts,
            covariates=covariates,
            transform=FreeLags(order),
            poisson=observation != "lognormal",
            negative_binomial=observation == "negative_binomial",
            exists=exists,
            known_variance=known_variance,
            equal_variances=equal_variances,
        )
        self.observation, self.mean_path = observation, mean_path
        self.designs = scheme_designs(scheme, mean_path)
        self.scheme = self.designs.ml
        self._panels = Panels(self.scheme)

    def by_site(self, covariates: np.ndarray) -> np.ndarray:
        """A census's columns, less their means, as (years, covariates, sites or 1)."""
        return (covariates - self.fitted.covariate_means)[:, self._columns]

    def undefined(self, best: SiteParameters) -> None:
        """The fit never gives up; a note says when the counts are all error."""

    def to_params(self, scheme: Scheme, fit: SiteParameters) -> np.ndarray:
        """One row for each column of `fit`."""
        process, synchrony = fit.process, fit.dynamics.synchrony
        effects = fit.coefs[scheme.places] * scheme.effect_factors(process)
        if self.several:
            noise = process.sigma2 * np.array([synchrony, 1 - synchrony])
            return np.vstack([effects, process.coefs, noise, process.error]).T
        const = process.strength * scheme.log_equilibria(fit)[0]
        const -= self.fitted.covariate_means @ effects
        return np.vstack([const, effects, process.coefs, process.sigma2, process.error]).T

    def loglike(self, params: np.ndarray) -> float:
        variances = params[self.lags.stop :]
        if (variances < 0).any() or not ar_kernel.is_stationary(params[self.lags]):
            return -np.inf
        value = self._loglikes(params[:, None])[0]
        return float(value) if np.isfinite(value) else -np.inf

    def _loglikes(self, params: np.ndarray) -> np.ndarray:
        """For each column, at the best levels, trend or start."""
        width = self.scheme.length if self.several and self.scheme.poisson else 1
        batches = self.scheme.batches(params.shape[1], width)
        with np.errstate(all="ignore"):
            return np.concatenate([self._batch_loglikes(params[:, batch]) for batch in batches])

    def _batch_loglikes(self, params: np.ndarray) -> np.ndarray:
        scheme, datasets = self.scheme, np.zeros(params.shape[1], dtype=int)
        sigma2 = params[self.lags.stop : -1].sum(axis=0)
        process = Process.from_coefs(params[self.lags], sigma2, params[-1])
        synchrony = np.nan_to_num(params[-3] / sigma2) * self.several
        dynamics = Dynamics(process, synchrony, self._panels.changes.scales[:, datasets])
        working = self._panels.working(dynamics, datasets)
        coefs = np.zeros((working.regressors.shape[1], len(datasets)))
        coefs[scheme.places] = params[self.effects] / scheme.effect_factors(process)
        columns, offset = scheme.mean.columns, combined(working.regressors, coefs)
        free = working.regressors[:, [*columns["trend"], *columns["initial_state"]]]
        if self.several:
            offset = offset + working.offset
        else:
            push = params[0] + self.fitted.covariate_means @ params[self.effects]
            push -= process.strength * (scheme.equilibrium_weights(process) * coefs).sum(axis=0)
            if columns["initial_state"]:  # the start fades as the push builds up
                offset = offset + push * free[:, -1]
                free = np.hstack([free[:, :-1], 1 - process.strength * free[:, -1:]])
            else:
                offset = offset + push / process.strength
        working = dataclasses.replace(
            working, offset=offset, regressors=free, prior=None, free_levels=self.several
        )
        working, _, given = working.maximised(_MODE)
        return -(given.deviance + working.count_deviance()) / 2

    def _shifts(self, params: np.ndarray, size: float) -> tuple[np.ndarray, np.ndarray]:
        """A column for each difference, and `params` with any variance of 0 moved clear of them."""
        unit, variances = self._panels.changes.unit[0], slice(self.lags.stop, None)
        steps = np.full(len(params), size * np.sqrt(unit))
        steps[self.effects] /= self.scheme.covariates.std(axis=(0, 2))
        steps[self.lags] = size * 0.1
        steps[variances] = size * (params[variances] + 0.1 * unit)
        shifts, centre = np.diag(steps), params.copy()
        if not self.several:  # the intercept follows, so that the level stays where it is
            shifts[0, self.effects] = -self.fitted.covariate_means * steps[self.effects]
            shifts[0, self.lags] = -self._panels.centres[0] * steps[self.lags]
        centre[variances] = np.maximum(params[variances], 2.01 * steps[variances])
        return shifts, centre[:, None]

    def score(self, params: np.ndarray) -> np.ndarray:
        shifts, centre = self._shifts(params, _SCORE_STEP)
        up, down = (self._loglikes(centre + side * shifts) for side in (1, -1))
        return (up - down) / 2 @ np.linalg.inv(shifts)

    def hessian(self, params: np.ndarray) -> np.ndarray:
        shifts, centre = self._shifts(params, _HESSIAN_STEP)
        (rows, columns), inverse = np.tril_indices(len(params)), np.linalg.inv(shifts)
        corners = [
            a * b * self._loglikes(centre + a * shifts[:, rows] + b * shifts[:, columns])
            for a in (1, -1)
            for b in (1, -1)
        ]
        hessian = np.empty(shifts.shape)
        hessian[rows, columns] = hessian[columns, rows] = np.mean(corners, axis=0)
        return inverse.T @ hessian @ inverse


def _check_enough(seen: np.ndarray, params: int, order: int) -> None:
    years, needed = int(seen.any(axis=1).sum()), 2 * order + _SPARE
    remedy = "Add years, or use fewer covariates or a lower maturity."
    if years < needed:
        raise CensusError(
            f"Too few years: the model needs {needed} with counts, and there are {years}. {remedy}"
        )
    needed = params + _SPARE + (seen.shape[1] > 1) * seen.shape[1]
    if seen.sum() < needed:
        raise CensusError(
            f"Too few counts: the model needs {needed}, and there are {seen.sum()}. {remedy}"
        )


def _check_covariates(covariates: np.ndarray, seen: np.ndarray, names: list[str]) -> None:
    """Each must vary within the sites, in a way of its own."""
    values, weights = covariates.swapaxes(1, 2), seen[:, :, None]
    within = (values - (values * weights).sum(axis=0) / weights.sum(axis=0))[seen]
    within[np.abs(within) <= 1e-12 * np.abs(values).max(axis=(0, 1))] = 0
    if (position := first_dependent_column(within)) is not None:
        raise CensusError(
            f"The covariate {names[position]!r} is constant in time, or collinear with the other "
            "covariates, so its effect cannot be told from theirs and the level's. Leave it out."
        )

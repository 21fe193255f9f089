"""The layout of a model of several sites or of whole counts: its parameters and their likelihood.

The log size of each site follows the same autoregression, with coefficients b and the strength of
regulation mu_D = 1 - sum(b). A `Scheme` lays the census out for the engine in `latent.sites`. One
series of whole counts is a scheme of one site.

The engine's fit, `SiteParameters`, describes the mean path by a level for each site and by the
`coefs` of some regressors. Those are the covariates, and perhaps a shared trend and an initial
state far from equilibrium. The user's `params` describe the same fit by the terms of the yearly
equation, and this module converts between the two.

A `Process` holds the lags as `coefs`, mu_D as `strength`, the noise variance `sigma2` and the
variance of the census error, `error`. `scheme.places` are the covariates' positions among the
regressors. `scheme.effect_factors` turns their coefficients into effects on one year's growth: it
is mu_D for a covariate that is a straight line in time, and otherwise 1. K is the equilibrium.

A "design" is the scheme with one choice of terms for its mean. `designs.full` lists those of the
full likelihood, which is the highest of theirs. The first, `ml`, has only the terms that the user
stated. Any others add an initial state, a shared trend or a slope for each site, and are "charged":
their coefficients have a prior, and the deviance pays a penalty that comes from it.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize

from lifehistory_ts.census import arguments
from lifehistory_ts.census.counts import Census
from lifehistory_ts.census.regressors import first_dependent_column, within_sites
from lifehistory_ts.census.sites import covariate_columns
from lifehistory_ts.exceptions import CensusError, option_error
from lifehistory_ts.generators import ar_kernel
from lifehistory_ts.latent.initial_state import MeanPrior
from lifehistory_ts.latent.process import Process
from lifehistory_ts.latent.sites.gaussian import Dynamics, linear_predictor
from lifehistory_ts.latent.sites.likelihood import Panels
from lifehistory_ts.latent.sites.scheme import Scheme, SiteParameters
from lifehistory_ts.models.base.specification import FittedYears
from lifehistory_ts.models.statespace.design import scheme_designs
from lifehistory_ts.models.statespace.detection import detection_of, obs_param_names
from lifehistory_ts.models.statespace.transforms import FreeLags

MOST_LAGS = 6

_SPARE = 3  # the years, and the counts, that a fit needs beyond those that its parameters use up
# The relative steps of the central differences.
_SCORE_STEP = 1e-4
_HESSIAN_STEP = 1e-3
_MODE_TOLERANCE = 1e-11  # of Laplace's approximation; tight, since its results are differenced
# The SD of the sites' slopes is sought between these multiples of the SD of a yearly change, and to
# this relative precision.
_SLOPE_SD_RANGE = np.array([1e-4, 10.0])
_SLOPE_SD_TOLERANCE = 1e-6
# An animal counted under a log mean this low is all but impossible, and the terms of Laplace's
# approximation would cancel to rounding error.
_IMPOSSIBLE_LOG_MEAN = -20.0
_SAME_LOGLIKE = 1e-7  # log-likelihoods that are this near differ only by rounding


class _MeanTerms(NamedTuple):
    """The mean of the log counts: an offset, plus free multiples of some regressors.

    A "column" is one set of params. An array's axis of sites or of columns has length 1 if nothing
    varies along it.
    """

    offset: np.ndarray  # (years, sites, columns): the part that the params fix
    regressors: np.ndarray  # (years, free terms, sites, columns): any trend, then any initial state
    prior: MeanPrior | None  # of the regressors' coefficients; None if they cost nothing


class SitesLayout:
    """The `ModelLayout` of a scheme, with the log-likelihood of its params.

    The params are, in order,

        one series: const, effects, obs_effects, b1 ... bp, sigma2, obs_variance
        several:    effects, obs_effects, b1 ... bp, shared_variance, local_variance, obs_variance

    so the levels of several sites are not among them. The slices `effects`, `obs_effects`, `lags`
    and `noise` give the positions of the covariates' effects on the population and on the count,
    the b and the variances of the process noise.

    `order` is the number of lags p, and `known_variance` that of the census error, or None to
    estimate it. `on_count` holds any `exposure` and `obs_exog`. The other arguments are the options
    of `MultiSiteAR`. All are checked already.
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
        on_count: Mapping[str, Any],
        exists: np.ndarray | None = None,
    ) -> None:
        if hold_back:
            raise option_error(
                "hold_back is not offered with several sites or whole counts. Leave it out: the "
                "likelihood explains every count, so fits of any maturity compare as they are.",
                "hold_back",
            )
        self.observation = observation  # "lognormal", "poisson" or "negative_binomial"
        self.mean_path = mean_path
        site_count = len(census.names)
        self.has_several_sites = site_count > 1
        seen = ~np.isnan(census.counts)

        # 1. Find the census's column of each covariate at each site, as (covariates, sites). If no
        # covariate differs by site, one site stands for all. For the sites a and b, the columns
        # "nao", "rain[a]" and "rain[b]" give {"nao": [0, 0], "rain": [1, 2]}. The reshape keeps the
        # axis of sites when there are no covariates.
        columns_by_name = covariate_columns(census.covariate_names, census.names)
        covariate_names = list(columns_by_name)
        self._columns = np.array(list(columns_by_name.values()), dtype=int).reshape(-1, site_count)
        if (self._columns == self._columns[:, :1]).all():
            self._columns = self._columns[:, :1]

        # 2. Name and place the params.
        if self.has_several_sites:
            intercept_names = []
            noise_names = ["shared_variance", "local_variance"]
        else:
            intercept_names = ["const"]
            noise_names = ["sigma2"]
        lag_names = [f"b{lag}" for lag in range(1, order + 1)]
        obs_names = obs_param_names(on_count)
        effect_names = [*covariate_names, *obs_names]
        self.names = [*intercept_names, *effect_names, *lag_names, *noise_names, "obs_variance"]
        self.effects = slice(len(intercept_names), len(intercept_names) + len(covariate_names))
        self.obs_effects = slice(self.effects.stop, self.effects.stop + len(obs_names))
        self.lags = slice(self.obs_effects.stop, self.obs_effects.stop + order)
        self.noise = slice(self.lags.stop, -1)
        _check_enough_counts(seen, len(self.names), order)

        # 3. Centre the covariates. A missing value becomes 0, which is then the mean.
        self.fitted = _fitted_years(census, seen)
        covariates = np.nan_to_num(self.by_site(census.covariates))
        _check_covariates(covariates, seen, covariate_names)

        # 4. Lay the census out for the engine. `FreeLags` lets a search reach any stationary lags.
        # `scheme_designs` makes the versions for maximum likelihood (`ml`), for the restricted
        # likelihood and for forecasts, which differ in how their mean treats the start and a trend.
        scheme = Scheme(
            counts=census.counts,
            covariates=covariates,
            transform=FreeLags(order),
            whole_counts=observation != "lognormal",
            negative_binomial=observation == "negative_binomial",
            exists=exists,
            known_variance=known_variance,
            equal_variances=equal_variances,
            detection=detection_of(on_count, len(census.years)),
        )
        self.designs = scheme_designs(scheme, mean_path)
        self.scheme = self.designs.ml
        # The counts, as the likelihood of each design reads them. Each design needs its own
        # `Panels`, which builds its regressors and its prior. `_panels` is that of `ml`, and
        # supplies the summaries of the counts that all designs share.
        self._panels_of = {design: Panels(design) for design in self.designs.full}
        self._panels = self._panels_of[self.scheme]

    def by_site(self, covariates: np.ndarray) -> np.ndarray:
        """Return a census's covariates, less their means, as (years, covariates, sites or 1)."""
        return (covariates - self.fitted.covariate_means)[:, self._columns]

    def no_signal(self, best: SiteParameters, params_raw: np.ndarray) -> None:
        """Return None, since this fit never gives up. A note says when the counts are all error."""

    def to_params(self, scheme: Scheme, fit: SiteParameters) -> np.ndarray:
        """Return a row of params for each column of `fit`."""
        process = fit.process
        effects = fit.coefs[scheme.places] * scheme.effect_factors(process)
        obs_effects = scheme.obs_params(fit)
        if self.has_several_sites:
            synchrony = fit.dynamics.synchrony  # the share of the noise that is common to all
            shared = process.sigma2 * synchrony
            local = process.sigma2 * (1 - synchrony)
            return np.vstack([effects, obs_effects, process.coefs, shared, local, process.error]).T
        # At the covariates' means, mu_D ln K = const + means @ effects.
        const = process.strength * scheme.log_equilibria(fit)[0]
        const -= self.fitted.covariate_means @ effects
        return np.vstack(
            [const, effects, obs_effects, process.coefs, process.sigma2, process.error]
        ).T

    def to_raw_params(self, scheme: Scheme, fit: SiteParameters) -> np.ndarray:
        """Return the same as `to_params`, which rounds nothing."""
        return self.to_params(scheme, fit)

    def loglike(self, params: np.ndarray) -> float:
        """Return the log-likelihood of one vector of params, or -inf if they are not admissible."""
        variances = params[self.lags.stop :]
        if (variances < 0).any() or not ar_kernel.is_stationary(params[self.lags]):
            return -np.inf
        return self._value(*self._best_design(params))

    def loglike_of_fit(self, scheme: Scheme, fit: SiteParameters) -> float:
        """Return the log-likelihood of one column of `fit`, under its own design."""
        point = self.to_params(scheme, fit)[0]
        if scheme.site_trends:
            point = np.append(point, fit.dynamics.trend_sd)
        return self._value(scheme, point)

    def _value(self, scheme: Scheme, point: np.ndarray) -> float:
        """Return the log-likelihood of one design at one point, or -inf where it has none."""
        value = self._loglikes(scheme, point[:, None])[0]
        if not np.isfinite(value):
            return -np.inf
        return float(value)

    def _best_design(self, params: np.ndarray) -> tuple[Scheme, np.ndarray]:
        """Return the design under which `params` are most likely, and their point in it.

        A point is the params, followed by the SD of the sites' slopes if the design has those.
        """
        candidates = []
        for scheme in self.designs.full:
            point = params
            if scheme.site_trends:
                point = np.append(params, self._best_slope_sd(scheme, params))
            candidates.append((scheme, point))
        if len(candidates) == 1:
            return candidates[0]
        values = np.array([self._value(scheme, point) for scheme, point in candidates])
        # Of designs that differ only by rounding, the first is the simplest.
        return candidates[np.argmax(values >= values.max() - _SAME_LOGLIKE)]

    def _best_slope_sd(self, scheme: Scheme, params: np.ndarray) -> float:
        """Return the SD of the sites' slopes at which `params` are most likely (Brent's method)."""

        def cost(log_sd: float) -> float:
            return -self._value(scheme, np.append(params, np.exp(log_sd)))

        bounds = np.log(_SLOPE_SD_RANGE * np.sqrt(2 * self._panels.changes.unit[0]))
        with np.errstate(invalid="ignore"):  # a cost may be infinite
            best = optimize.minimize_scalar(
                cost, bounds=bounds, method="bounded", options={"xatol": _SLOPE_SD_TOLERANCE}
            )
        return float(np.exp(best.x))

    def _loglikes(self, scheme: Scheme, points: np.ndarray) -> np.ndarray:
        """Return the log-likelihood of each column of `points`, in batches to save memory."""
        # Laplace's approximation at several sites needs a matrix of years by years for each site.
        width = 1  # the memory of one column, in copies of the scheme
        if self.has_several_sites and self.scheme.whole_counts:
            width = self.scheme.length
        batches = self.scheme.batches(points.shape[1], width)
        with np.errstate(all="ignore"):
            values = [self._batch_loglikes(scheme, points[:, batch]) for batch in batches]
        return np.concatenate(values)

    def _batch_loglikes(self, scheme: Scheme, points: np.ndarray) -> np.ndarray:
        """Return the log-likelihood of each column of `points`, under the design `scheme`.

        `points` is (params, columns), with a further row for the SD of the sites' slopes if the
        design has those. The result is (columns,), and is not finite where the arithmetic fails.

        This is a profile likelihood. The params fix a part of the mean path, and it is maximised
        over the rest: any trend and initial state, and the levels of several sites. In a charged
        design it is also penalised, for the trend, the initial state and any slopes. Only what is
        random is integrated out: the true sizes and the sites' slopes.
        """
        panels = self._panels_of[scheme]  # the counts, with this design's regressors and prior
        params = points[: len(self.names)]
        # The engine can hold many data sets. Every column here is for number 0, the census.
        datasets = np.zeros(params.shape[1], dtype=int)

        # 1. Build the process. The synchrony is the shared variance over all the noise, or 0 if
        # there is no noise.
        noise_variances = params[self.noise]  # sigma2 alone, or the shared and the local variance
        sigma2 = noise_variances.sum(axis=0)
        obs_variance = params[-1]
        process = Process.from_coefs(params[self.lags], sigma2, obs_variance)
        if self.has_several_sites:
            synchrony = np.nan_to_num(noise_variances[0] / sigma2)
        else:
            synchrony = np.zeros(len(datasets))
        # `changes.scales` is each site's variance over the mean of all sites', as (sites, data
        # sets). It is no parameter, but a moment estimate from the changes between counts. All
        # designs share it, so it comes from `self._panels`.
        site_scales = self._panels.changes.scales[:, datasets]
        trend_variance = points[-1] ** 2 if scheme.site_trends else None
        dynamics = Dynamics(process, synchrony, site_scales, trend_variance)

        # 2. Get the engine's "working" model. It treats the log counts as normal values, about an
        # `offset` plus free multiples of its `regressors`, which are (years, regressors, sites,
        # columns). For whole counts that is an approximation, which step 5 corrects.
        working = panels.working(dynamics, datasets)
        # `full_prior` says what the full likelihood, as against the restricted one, pays for the
        # coefficient of each regressor. A charged one "averages" the trend and the initial state,
        # which is to say that it has a penalty for them. `of_averaged_only` cuts it down to those
        # terms, since the params fix the others.
        full_prior = panels.full_prior(dynamics, datasets)
        prior = full_prior.of_averaged_only() if full_prior.is_charged else None

        # 3. Fix the coefficients of the covariates, and set apart the regressors that stay free.
        # `groups` has the positions of each kind of regressor; "detection" is those of `obs_exog`.
        groups = scheme.mean.columns
        coefs = np.zeros((working.regressors.shape[1], len(datasets)))  # (regressors, columns)
        coefs[scheme.places] = params[self.effects] / scheme.effect_factors(process)
        coefs[groups["detection"]] = params[self.obs_effects]
        of_covariates = linear_predictor(working.regressors, coefs)  # (years, sites, columns)
        free_regressors = working.regressors[:, [*groups["trend"], *groups["initial_state"]]]

        # 4. Add the level and the exposure.
        if self.has_several_sites:
            # Each site's level is free. It is measured from `working.offset`, which is the site's
            # mean log count for one unit of exposure, plus the log exposure.
            mean = _MeanTerms(of_covariates + working.offset, free_regressors, prior)
        else:
            # The params fix the level of one series, through the intercept at the covariates'
            # means. `equilibrium_weights` is what a unit of each coefficient adds to ln K, as
            # (regressors, columns). A covariate that is a line in time adds something, which
            # `of_covariates` holds already. So mu_D times that is taken off the intercept.
            push = params[0] + self.fitted.covariate_means @ params[self.effects]
            push -= process.strength * (scheme.equilibrium_weights(process) * coefs).sum(axis=0)
            mean = _with_intercept(
                _MeanTerms(of_covariates + scheme.log_exposure, free_regressors, prior),
                push,
                process.strength,
                has_initial_state=bool(groups["initial_state"]),
            )

        # 5. Maximise over the free terms. `solution.deviance` is -2 ln L of the normal model, with
        # any penalty. For whole counts, `count_deviance` turns it into Laplace's approximation to
        # that of the counts, and otherwise it is 0.
        given_params = dataclasses.replace(
            working,
            offset=mean.offset,
            regressors=mean.regressors,
            prior=mean.prior,
            free_levels=self.has_several_sites,
        )
        # The two results that are not needed describe the best mean.
        at_maximum, _, solution, _ = given_params.maximised(_MODE_TOLERANCE)
        loglikes = -(solution.deviance + at_maximum.count_deviance()) / 2
        if at_maximum.mode is None:
            return loglikes
        # Only whole counts have a `mode`, which is the most likely log mean of each count. It and
        # the `observed` counts, which have 0 in the gaps, are (years, sites, columns).
        is_impossible = (at_maximum.observed > 0) & (at_maximum.mode < _IMPOSSIBLE_LOG_MEAN)
        return np.where(is_impossible.any(axis=(0, 1)), -np.inf, loglikes)

    def _difference_steps(self, params: np.ndarray, size: float) -> tuple[np.ndarray, np.ndarray]:
        """Return steps of relative `size` for central differences, and the point to take them at.

        The steps are a square matrix, whose column j is the change in all the params when parameter
        j is varied. The point is `params` as a column, but with each variance at least two steps
        above 0, so that no difference makes it negative. The params may be followed by the SD of
        the sites' slopes.
        """
        unit = self._panels.changes.unit[0]  # about half the variance of a yearly change
        variances = slice(self.lags.stop, len(self.names))
        # Each step suits its parameter's unit. The intercept's is in log counts, and an effect's in
        # log counts for each unit of its covariate. A lag has no unit. A variance's step is
        # relative, with an added term so that a variance of 0 has one too.
        # Every length starts as that in log counts, and the lines below change all but const's.
        lengths = np.full(len(params), size * np.sqrt(unit))
        lengths[self.effects] /= self.scheme.covariates.std(axis=(0, 2))
        if self.scheme.detection is not None:
            # These covariates are not centred, so a step moves the mean by as much as their size.
            obs_covariates = self.scheme.detection.covariates
            lengths[self.obs_effects] /= np.sqrt(np.mean(obs_covariates**2, axis=(0, 2)))
        lengths[self.lags] = size * 0.1
        lengths[variances] = size * (params[variances] + 0.1 * unit)
        # This is the SD of the slopes, and the slice is empty without one.
        lengths[variances.stop :] = size * params[variances.stop :]

        steps = np.diag(lengths)
        if not self.has_several_sites:
            # The intercept moves with each effect and lag, so that the level stays where it is.
            # As const = (1 - sum(b)) ln K - means @ effects, it falls by a covariate's mean for
            # each unit of its effect, and by ln K, about the mean log count, for each of a lag.
            mean_log_count = self._panels.centres[0]
            steps[0, self.effects] = -self.fitted.covariate_means * lengths[self.effects]
            steps[0, self.lags] = -mean_log_count * lengths[self.lags]

        # The Hessian goes two steps down, and the factor 2.01 keeps even that just above 0.
        centre = params.copy()
        centre[variances] = np.maximum(params[variances], 2.01 * lengths[variances])
        return steps, centre[:, None]

    def score(self, params: np.ndarray) -> np.ndarray:
        """Return the gradient of `loglike`, by central differences."""
        scheme, point = self._best_design(params)
        steps, centre = self._difference_steps(point, _SCORE_STEP)
        above = self._loglikes(scheme, centre + steps)
        below = self._loglikes(scheme, centre - steps)
        along_steps = (above - below) / 2
        gradient = along_steps @ np.linalg.inv(steps)  # from the steps' directions to the params
        return gradient[: len(params)]

    def hessian(self, params: np.ndarray) -> np.ndarray:
        """Return the second derivatives of `loglike`, by central differences.

        Along the steps u and v, the second derivative of f is

            [f(x + u + v) - f(x + u - v) - f(x - u + v) + f(x - u - v)] / 4.
        """
        scheme, point = self._best_design(params)
        steps, centre = self._difference_steps(point, _HESSIAN_STEP)
        rows, columns = np.tril_indices(len(point))
        u = steps[:, rows]
        v = steps[:, columns]
        terms = [
            self._loglikes(scheme, centre + u + v),
            -self._loglikes(scheme, centre + u - v),
            -self._loglikes(scheme, centre - u + v),
            self._loglikes(scheme, centre - u - v),
        ]
        # There is an entry for each pair of steps. The mean of the four terms is their sum over 4.
        lower_triangle = np.mean(terms, axis=0)
        along_steps = np.empty(steps.shape)
        along_steps[rows, columns] = lower_triangle
        along_steps[columns, rows] = lower_triangle
        # Convert from the directions of the steps to the params. With S the matrix of steps and H
        # the Hessian, the differences are S' H S.
        inverse = np.linalg.inv(steps)
        hessian = inverse.T @ along_steps @ inverse
        if not scheme.site_trends:
            return hessian
        # The best SD of the slopes moves with the params, which leaves the Schur complement.
        with_sd = hessian[:-1, -1]
        return hessian[:-1, :-1] - np.outer(with_sd, with_sd) / hessian[-1, -1]


def _with_intercept(
    mean: _MeanTerms, push: np.ndarray, strength: np.ndarray, *, has_initial_state: bool
) -> _MeanTerms:
    """Return the `mean` of one series, with the path that its intercept `push` gives it.

    `push` and `strength`, which is mu_D, are (columns,). The path m follows

        m(t) = push + b1 m(t-1) + b2 m(t-2) + ...

    Without an initial state it has always been at its equilibrium, so

        m(t) = push / mu_D.                                                  (1)

    With one, the last of `mean.regressors` is the step response f(t) = 1 + b1 f(t-1) + ..., which
    starts at f(0) = 0 and levels off at 1 / mu_D. A series that starts at x0 then has

        m(t) = push f(t) + x0 (1 - mu_D f(t)).                               (2)

    The first term joins the offset. The start x0 is free, so its regressor takes the place of f.

    A prior is stated for the whole coefficient of f in (2), v = push - mu_D x0, and has the mean 0.
    So with a prior the free coefficient is c = -mu_D x0, which makes

        m(t) = push f(t) - c (1 - mu_D f(t)) / mu_D.                         (3)

    As c = v - push, it has the prior of v, moved to the mean -push.

    As mu_D nears 0, (2) becomes the walk with drift x0 + push t (for one lag), but the level in (1)
    and the regressor in (3) grow as 1 / mu_D. At 0 they are not finite. `loglike` does not come so
    far, since it first refuses lags that are not stationary.
    """
    if not has_initial_state:
        return mean._replace(offset=mean.offset + push / strength)  # (1)

    step_response = mean.regressors[:, -1]  # f, as (years, 1 site, columns)
    offset = mean.offset + push * step_response
    fading_start = 1 - strength * step_response[:, None]  # with the axis of regressors put back
    if mean.prior is None:  # (2)
        start_regressor = fading_start
        prior = None
    else:  # (3)
        start_regressor = -fading_start / strength
        # The prior's `order` lists its coefficients, one for each regressor, and `centres` are
        # their prior means. That of c is the last, and the others stay 0.
        centres = np.zeros((len(mean.prior.order), len(push)))
        centres[-1] = -push
        prior = mean.prior._replace(centres=centres)
    return _MeanTerms(offset, np.hstack([mean.regressors[:, :-1], start_regressor]), prior)


def _fitted_years(census: Census, seen: np.ndarray) -> FittedYears:
    """Return the rows of the years with any count, and the covariates' means over them."""
    rows = arguments.read_only(np.flatnonzero(seen.any(axis=1)))
    covariates = census.covariates[rows]
    for name, column in zip(census.covariate_names, covariates.T, strict=True):
        if np.isnan(column).all():
            raise CensusError(f"{name!r} has no value in any counted year. Leave it out.")
    return FittedYears(rows, np.nanmean(covariates, axis=0))


def _check_enough_counts(seen: np.ndarray, param_count: int, order: int) -> None:
    """Refuse a census with too few years or counts. `seen` marks the counts, by year and site.

    `param_count` is the number of the user's params, and `order` the number of lags, which is the
    maturity. A year counts if any site was counted in it.
    """
    remedy = "Add years, or use fewer covariates or a lower maturity."
    years = int(seen.any(axis=1).sum())
    # The engine's banded form of the autoregression needs twice as many years as lags.
    years_needed = 2 * order + _SPARE
    if years < years_needed:
        raise CensusError(
            f"Too few years: the model needs {years_needed} with counts, and there are {years}. "
            f"{remedy}"
        )
    site_count = seen.shape[1]
    counts_needed = param_count + _SPARE
    if site_count > 1:  # each site has a level, which is not among the params
        counts_needed += site_count
    if seen.sum() < counts_needed:
        raise CensusError(
            f"Too few counts: the model needs {counts_needed}, and there are {seen.sum()}. {remedy}"
        )


def _check_covariates(covariates: np.ndarray, seen: np.ndarray, names: list[str]) -> None:
    """Refuse a covariate that does not vary within the sites, or varies only as the others do.

    `covariates` is (years, covariates, sites or 1), and `seen` is (years, sites).
    """
    # This finds the first column that a constant and the columns before it reproduce.
    position = first_dependent_column(within_sites(covariates.swapaxes(1, 2), seen))
    if position is not None:
        raise CensusError(
            f"The covariate {names[position]!r} is constant in time, or collinear with the other "
            "covariates, so its effect cannot be told from theirs and the level's. Leave it out."
        )

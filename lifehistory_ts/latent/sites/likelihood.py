"""This module gives the likelihood of many data sets of one scheme, for the search to maximise.

A `Scheme` says which sites were counted when and how. Its data sets are the real counts, or counts
simulated for the same years and sites. Arrays end with an axis of "columns". Each column is one
evaluation, and the argument `datasets` gives the number of the data set that each is for.

A `WorkingModel` treats the counts as normal values, and solves that model. Whole counts must first
be "linearised" around their mode, which is the most likely log mean of each count.

A deviance is minus twice a log-likelihood. The restricted likelihood (REML) integrates the mean
out, and the full likelihood maximises over it. The "signal" is half the variance of the true yearly
change, and its "share" is signal / (signal + error).

An `error` is always the variance of the census error. A `Process` holds the lags, the signal and
the error, and mu_D, its `strength` of regulation, is 1 less the sum of the lags. `Dynamics` adds
the `synchrony`, which is the share of the noise that all sites have in common, each site's variance
over the average as `scales`, and any variance of the sites' own slopes.

The scheme's `known_error` is the mean of a stated error variance, or None if that is estimated. It
`has_free_scale` if the counts are lognormal and their error is estimated. The variances are then
searched only up to a common factor, the "scale", which is estimated with the mean. `scheme.batches`
splits the columns into groups that are quick to solve.

The mean has coefficients that all sites share, which may include an "initial_state", for a drift or
a start far from equilibrium. `scheme.mean.prior` says how they are removed. REML may average such
terms over a mixture of normal priors. The full likelihood then `is_charged`: it takes the best
component of the mixture, and its deviance pays that component's entry of `charges`. A "simulated
null" is a data set that is simulated under a test's null hypothesis.
"""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import numpy as np

from lifehistory_ts.inference.batch_algebra import keep_freed_memory
from lifehistory_ts.latent.initial_state import MeanDraws, MeanPosterior, MeanPrior
from lifehistory_ts.latent.process import Process
from lifehistory_ts.latent.protocols import Advance, Effort, ProfiledParameters, no_progress
from lifehistory_ts.latent.sites import moments
from lifehistory_ts.latent.sites.gaussian import Dynamics, SitesGLS, Smoothed
from lifehistory_ts.latent.sites.laplace import WorkingModel, dispersion_ratio
from lifehistory_ts.latent.sites.scheme import Scheme, SiteParameters

# Once linearised, the clumping of negative binomial counts looks just like process noise that fades
# within a year; only the shape of the counts tells them apart. So the likelihood is multiplied by
# the error's share of the two to this power, which settles that tie for clumping and matters little
# where the counts do speak.
PREFERENCE_FOR_CLUMPING = 2.0
# The full likelihood pays for the sites' slopes with this much deviance. The first is what the AIC
# charges for their variance. The second was tuned by simulation. Each site's fitted level makes
# its fluctuations look less persistent, so that their slow part passes for a slope. Without it,
# most large and short schemes of stationary sites would be given slopes.
SLOPES_CHARGE = 2.0
SLOPES_CHARGE_PER_SITE = 1.0

# The search for the mode of whole counts ends when no log mean changes by more than this.
_QUICK_MODE_TOLERANCE = 0.1  # in a quick search
_REFINED_MODE_TOLERANCE = 1e-4  # before the estimate is polished
_LAPLACE_MODE_TOLERANCE = 1e-7  # in Laplace's approximation
_MOST_LINEARISING_STEPS = 8

# The candidates for a search's start are pairs of (first partial autocorrelation, signal's share).
# Where the likelihood may have several maxima, each usual kind has a group of its own.
_NEARLY_EXACT_STARTS = [(0.9, 0.85), (0.6, 0.85), (0.2, 0.85), (-0.4, 0.85)]
_SLOW_AND_NOISY_STARTS = [(0.9, 0.5), (0.9, 0.15), (0.6, 0.4)]
_USUAL_STARTS = [(0.85, 0.5), (0.7, 0.85), (0.2, 0.85)]
_TREND_STARTS = (0.3, 1.5)  # the parameter for the spread of the sites' slopes
_SYNCHRONY_START_RANGE = (0.1, 0.9)
# Whole counts are first linearised at one such pair.
_FIRST_GUESS = (0.9, 0.85)
_FIRST_NEGATIVE_BINOMIAL_GUESS = (0.9, 0.15)
# A start keeps its variances about this far from 0, where the slope in the parameters vanishes.
_LEAST_START_VARIANCE = 0.03

_FEW_SITES = 4  # fewer than this can leave the likelihood flat, or with several maxima
_CHAINS_PER_BURN_IN = 4  # of the sampler, from `_FEW_SITES` on
_PURE_ERROR_POINTS = 60


class Panels:
    """Data sets of one scheme, as (years, sites, columns) of `counts`; by default the real one.

    Attributes
    ----------
    count
        The number of data sets.
    changes
        Moment estimates from the changes between each data set's counts: `unit`, a rough size for
        its variances, the sites' `scales`, and a first guess at the `synchrony`.
    observed
        The logarithms of lognormal counts, or whole counts as they are, with 0 in the gaps.
    mode, skew
        The log means around which whole counts are linearised, and the correction to their working
        values there. `linearise` moves both. The mode is None for lognormal counts.
    centres
        The mean log count for one unit of exposure, as (sites, columns). The working model's levels
        are measured from it.
    """

    def __init__(self, scheme: Scheme, counts: np.ndarray | None = None) -> None:
        if counts is None:
            counts = scheme.data
        keep_freed_memory()  # for speed: the allocator then keeps one batch's memory for the next
        self.scheme = scheme
        self.count = counts.shape[-1]
        self.changes = moments.describe(scheme, counts)
        # These are the log counts, with 0 in the gaps. Whole counts have a half added first.
        logs = moments.rough_logs(scheme, counts)
        self._rough_logs = logs
        summed_exposure = (scheme.log_exposure * scheme.seen[:, :, None]).sum(axis=0)
        self.centres = (logs.sum(axis=0) - summed_exposure) / scheme.seen.sum(axis=0)[:, None]
        # There is no correction until `linearise` is called, and the first mode is the log counts.
        self.skew: np.ndarray = np.zeros((1, 1, self.count))
        self.mode: np.ndarray | None
        if scheme.whole_counts:
            self.observed = np.nan_to_num(counts)
            self.mode = logs
            # This is roughly the variance that Poisson sampling gives the logarithm of a count.
            # That is 1 / mean, and the added 1 keeps it finite for a count of 0.
            self._sampling_variance = np.nanmean(1 / (1 + counts), axis=(0, 1))
        else:
            self.observed = logs
            self.mode = None
            self._sampling_variance = np.zeros(self.count)

    def working(self, dynamics: Dynamics, datasets: np.ndarray) -> WorkingModel:
        """Return the working model of these data sets, each under its column of `dynamics`.

        The sites' `centres` are the known part of its mean, and the prior of the rest is that of
        REML. That prior is scaled by `noise_variance`, the whole variance that one year adds to a
        count.

        The model's arrays are (years, sites, columns), with length 1 along any axis on which they
        do not vary. `datasets` has an entry for each column, so taking it along the last axis gives
        every column its own data set. The regressors depend on the lags, since some of them are the
        autoregression's response to a covariate or to the start.
        """
        scheme = self.scheme
        process = dynamics.process
        mode = None if self.mode is None else self.mode.take(datasets, axis=-1)
        return WorkingModel(
            dynamics=dynamics,
            error=scheme.error_variance(dynamics),
            seen=scheme.seen[:, :, None],
            observed=self.observed.take(datasets, axis=-1),
            mode=mode,
            regressors=scheme.regressors(process),
            offset=self.centres[None].take(datasets, axis=-1) + scheme.log_exposure,
            prior=scheme.mean.prior(reml=True),
            noise_variance=process.sigma2 + process.error + self._sampling_variance[datasets],
            negative_binomial=scheme.negative_binomial,
        )

    def full_prior(self, dynamics: Dynamics, datasets: np.ndarray) -> MeanPrior:
        """Return how the full likelihood treats the shared coefficients, with any charges.

        The charges are those of initial_state.py, and include that of any slopes of the sites. They
        weigh whole counts by their own size and not by the mode, so that they stay as they are
        while the mean is maximised.
        """
        prior = self.scheme.mean.prior(reml=False)
        if not prior.is_charged:
            return prior
        working = dataclasses.replace(self.working(dynamics, datasets), prior=prior)
        if working.mode is not None:
            working = dataclasses.replace(working, mode=self._rough_logs.take(datasets, axis=-1))
        solution = working.solve()
        charges = solution.mean.charges
        if dynamics.trend_variance is not None:
            # The slopes are charged what they add to the log determinant of the covariance, and the
            # constants besides. `log_det` does not involve the regressors, so the solution without
            # slopes is spared those.
            without_slopes = dataclasses.replace(
                working,
                dynamics=dataclasses.replace(dynamics, trend_variance=None),
                regressors=working.regressors[:, :0],
                prior=None,
            )
            charges = charges + solution.log_det - without_slopes.solve().log_det
            charges += SLOPES_CHARGE + SLOPES_CHARGE_PER_SITE * self.scheme.sites
        return prior._replace(charges=charges)

    def working_with_known_mean(self, fit: SiteParameters) -> WorkingModel:
        """Return the first data set's working model, with the mean of each column of `fit`."""
        first_dataset = np.zeros(fit.levels.shape[1], dtype=int)
        working = self.working(fit.dynamics, first_dataset)
        return dataclasses.replace(
            working,
            offset=self.scheme.count_path(fit),
            regressors=working.regressors[:, :0],
            prior=None,
            free_levels=False,
        )

    def linearise(self, dynamics: Dynamics, tolerance: float = _QUICK_MODE_TOLERANCE) -> None:
        """Move each data set's mode and skew to those under its own column of `dynamics`."""
        assert self.mode is not None
        self.skew = np.empty(self.mode.shape)
        for batch in self.scheme.batches(self.count):
            with np.errstate(all="ignore"):
                working = self.working(dynamics.take(batch), batch)
                working = working.at_mode(tolerance, _MOST_LINEARISING_STEPS)
                self.skew[..., batch] = working.local_skew()
                self.mode[..., batch] = working.mode


class _Evaluation(NamedTuple):
    """The likelihood at a batch of parameters, and what was found on the way."""

    deviance: np.ndarray  # (columns,)
    solution: SitesGLS  # for the full likelihood, with the mean held at `best_mean`
    best_mean: Smoothed | None  # None for the restricted likelihood
    regression: MeanPosterior  # of the shared coefficients


class SitesLikelihood:
    """The deviance of a scheme's data sets, as a `Likelihood` of latent/protocols.py.

    The search's parameters are "unconstrained": any real values give a valid model. Each is a row
    u, in this order, and those that the model lacks are left out. Variances are in units of the
    data set's moment estimate, `Panels.changes.unit`.

    1. The lags' own rows, which are the arc cosines of the partial autocorrelations. There is one
       fewer if mu_D is held.
    2. The signal. If the scale is free its share is sin(u / 2)^2, and otherwise it is (u / 2)^2.
    3. The error beyond Poisson's, (u / 2)^2, if the counts are whole and that error is estimated.
    4. The variance of the sites' slopes, (u / 2)^2 over the number of years.
    5. The synchrony of several sites, sin(u / 2)^2.

    Parameters
    ----------
    panels
        The data sets.
    reml
        Whether the likelihood is the restricted one. The levels are then integrated out, and the
        rest of the mean as the scheme's `MeanDesign` says.
    strength
        The value at which mu_D is held, for all data sets or for each. By default it is free.
    laplace
        Whether the full likelihood of whole counts is Laplace's approximation, which finds the mode
        afresh at every evaluation. Otherwise the counts stay as they were last linearised.
    advance
        Moves a progress bar.
    """

    def __init__(
        self,
        panels: Panels,
        *,
        reml: bool = True,
        strength: float | np.ndarray | None = None,
        laplace: bool = False,
        advance: Advance = no_progress,
    ) -> None:
        scheme = panels.scheme
        self.panels = panels
        self.scheme = scheme
        self.count = panels.count
        self.is_linearised = scheme.whole_counts
        self.effort = _effort(scheme)
        self._reml = reml
        self._laplace = laplace
        self._advance = advance
        # This says whether an error beyond Poisson's is estimated, which is row 3 above.
        self._has_extra_error = scheme.whole_counts and scheme.known_error is None
        self._has_synchrony = scheme.sites > 1

        # The degrees of freedom are the counts less the coefficients that have a flat prior.
        self.size = int(scheme.seen.sum())
        if reml:
            self.size -= scheme.mean.prior(reml=True).free + scheme.sites

        self.strength: np.ndarray | None = None
        # The scheme's transform reads rows 1 and 2, and `size` is their number with mu_D free.
        self._lag_rows = scheme.transform.size - 1  # the transform's last row is the signal's
        if strength is not None:
            self.strength = np.broadcast_to(strength, self.count)
            self._lag_rows -= 1
        optional_rows = [self._has_extra_error, scheme.site_trends, self._has_synchrony]
        self.dimensions = self._lag_rows + 1 + sum(optional_rows)  # the 1 is the signal's row

    # The parameters

    def _unconstrained(
        self, lags: np.ndarray, share: np.ndarray, synchrony: np.ndarray, trends: float = 0.0
    ) -> np.ndarray:
        """Return the unconstrained parameters that give the signal this `share` and `synchrony`.

        `lags` and `trends` are rows 1 and 4, and are unconstrained already.
        """
        rows = list(lags)
        if self.scheme.has_free_scale:
            rows.append(2 * np.arcsin(np.sqrt(share)))
        else:
            rows.append(2 * np.sqrt(share))
        if self._has_extra_error:
            rows.append(2 * np.sqrt(1 - share))
        if self.scheme.site_trends:
            rows.append(np.array(trends))
        if self._has_synchrony:
            rows.append(2 * np.arcsin(np.sqrt(synchrony)))
        return np.stack(np.broadcast_arrays(*rows))

    def dynamics(self, unconstrained: np.ndarray, datasets: np.ndarray) -> Dynamics:
        """Return the lags, variances and synchrony that each column of parameters stands for.

        The rows of `unconstrained` are listed in the class's docstring.
        """
        scheme = self.scheme
        unit = self.panels.changes.unit[datasets]
        strength = None if self.strength is None else self.strength[datasets]

        # The transform reads the lags and the signal. Given an error variance of 0, it takes the
        # signal's row for a size. Given None, it takes the row for a share, and the rest is error.
        # Its variances are multiples of `unit`, and any stated error is added afterwards.
        transform_rows = self._lag_rows + 1
        error_to_pass = None if scheme.has_free_scale else 0.0
        in_units = scheme.transform.process(unconstrained[:transform_rows], error_to_pass, strength)
        if self._has_extra_error:  # its row comes straight after the transform's
            error = unit * (unconstrained[transform_rows] / 2) ** 2
        else:
            error = unit * in_units.error  # 0 unless the scale is free
        if scheme.known_error is not None:
            error = error + scheme.known_error
        process = Process(in_units.partial, unit * in_units.signal, error)

        trend_variance = None
        if scheme.site_trends:  # only several sites have them, so the synchrony's row follows
            # On this scale a slope moves a site over the census about as far as a walk would. In n
            # years a slope of variance unit / n gives the variance unit * n, as such a walk does.
            trend_variance = unit * (unconstrained[-2] / 2) ** 2 / scheme.length
        if self._has_synchrony:
            synchrony = np.sin(unconstrained[-1] / 2) ** 2
        else:
            synchrony = np.zeros(unconstrained.shape[1])
        return Dynamics(process, synchrony, self.panels.changes.scales[:, datasets], trend_variance)

    def process(self, unconstrained: np.ndarray, datasets: np.ndarray) -> Process:
        """Return the process of the average site, for each column of parameters."""
        return self.dynamics(unconstrained, datasets).process

    # The deviance and the fit

    def __call__(self, unconstrained: np.ndarray, datasets: np.ndarray) -> np.ndarray:
        """Return the deviance at each column of parameters, or inf where it is undefined."""
        self._advance(1)
        width = 1
        if self._laplace and self.scheme.sites > 1:  # each site then needs years by years of memory
            width = max(self.scheme.length // 4, 1)
        deviance = np.empty(len(datasets))
        with np.errstate(all="ignore"):
            for batch in self.scheme.batches(len(datasets), width):
                deviance[batch] = self._evaluate(unconstrained[:, batch], datasets[batch]).deviance
        return np.where(np.isfinite(deviance), deviance, np.inf)

    @property
    def _estimates_linearised_dispersion(self) -> bool:
        """Return whether a negative binomial's dispersion is estimated from linearised counts."""
        return self.scheme.negative_binomial and self._has_extra_error and not self._laplace

    def _evaluate(
        self, unconstrained: np.ndarray, datasets: np.ndarray, draws: MeanDraws | None = None
    ) -> _Evaluation:
        """Solve the model for one batch of columns.

        `draws` are the random numbers with which the caller will draw the mean. Here they only
        choose its prior, which can differ for a simulated null.
        """
        dynamics = self.dynamics(unconstrained, datasets)
        if self._reml:
            prior = self.scheme.mean.prior(reml=True, draws=draws)
        else:
            prior = self.panels.full_prior(dynamics, datasets)
        # `Panels.working` gives the usual prior of REML and no free scale, so both are set here.
        working = dataclasses.replace(
            self.panels.working(dynamics, datasets),
            prior=prior,
            free_scale=self.scheme.has_free_scale,
        )
        if working.mode is not None and not self._laplace:
            # Keep the last linearisation. The working values, less their skew, become normal data,
            # and the variance of Poisson sampling becomes part of their error variance. At the log
            # mean m that is exp(-m). Without a mode, the model takes `observed` as normal values.
            working = dataclasses.replace(
                working,
                observed=working.values - self.panels.skew.take(datasets, axis=-1),
                error=working.error + np.exp(-working.mode),
                mode=None,
                negative_binomial=False,
            )

        best_mean = None
        if self._reml:
            solution = working.solve()
            regression = solution.mean
        else:
            working, best_mean, solution, regression = working.maximised(_LAPLACE_MODE_TOLERANCE)
        # The second term turns the working values' deviance into the counts'. It is 0 unless this
        # is Laplace's approximation.
        deviance = solution.deviance + working.count_deviance()
        if self._estimates_linearised_dispersion:
            # Multiply the likelihood by the error's share to the power `PREFERENCE_FOR_CLUMPING`,
            # which favours clumped counts over process noise that looks the same.
            minus_log_error_share = np.log1p(dynamics.process.signal / dynamics.process.error)
            deviance += 2 * PREFERENCE_FOR_CLUMPING * minus_log_error_share
        return _Evaluation(deviance, solution, best_mean, regression)

    def deviance_of_counts(self, unconstrained: np.ndarray) -> np.ndarray:
        """Return the restricted deviance of each data set, at its own column of parameters.

        For whole counts a call gives the deviance of working values, which depend on the model.
        This is Laplace's approximation to that of the counts, and so compares between models.
        """
        datasets = np.arange(self.count)
        with np.errstate(all="ignore"):
            working = dataclasses.replace(
                self.panels.working(self.dynamics(unconstrained, datasets), datasets),
                free_scale=self.scheme.has_free_scale,
                observed_information=True,
            )
            working = working.at_mode(_REFINED_MODE_TOLERANCE)
            return working.solve().deviance + working.count_deviance()

    def fit(
        self, unconstrained: np.ndarray, datasets: np.ndarray, draws: MeanDraws | None = None
    ) -> ProfiledParameters:
        """Return all the parameters at each column, with the mean and any free scale filled in.

        Those are estimated, or drawn from their posterior with the random numbers in `draws`. The
        levels are at their best given the rest. The equilibrium's standard error is only rough.
        """
        dispersion_ratios = self._dispersion_ratios(datasets)  # 1, but for some negative binomials
        fits = []
        for batch in self.scheme.batches(len(datasets)):  # each holds the positions of some columns
            batch_draws = None if draws is None else draws.take(batch)
            # A column whose arithmetic fails gets NaN, without a warning.
            with np.errstate(all="ignore"):
                fit = self._fit_batch(
                    unconstrained[:, batch], datasets[batch], batch_draws, dispersion_ratios[batch]
                )
            fits.append(fit)
        # Join the batches along their columns, by way of the parameters' form as one array.
        return ProfiledParameters(
            self.scheme.from_array(np.hstack([fit.parameters.to_array() for fit in fits])),
            np.hstack([fit.equilibrium_std_err for fit in fits]),
            np.hstack([fit.presence for fit in fits]),  # the chance that each coefficient is not 0
        )

    def _fit_batch(
        self,
        unconstrained: np.ndarray,
        datasets: np.ndarray,
        draws: MeanDraws | None,
        dispersion_ratios: np.ndarray,
    ) -> ProfiledParameters:
        """Do the work of `fit` for one batch. `dispersion_ratios` correct each column's error.

        The result holds the parameters, the standard error of the log of the total equilibrium, and
        the probability that each shared coefficient is not 0. `regression` below is the posterior
        of those coefficients, and `solution.mean` gives the scale. Under REML they are one object.
        In the full likelihood `solution` has the mean held at its best, and so has no coefficients.
        """
        scheme = self.scheme
        dynamics = self.dynamics(unconstrained, datasets)
        _, solution, mean, regression = self._evaluate(unconstrained, datasets, draws)

        # 1. Find the scale and the shared coefficients, and then each site's level and slope. The
        # full likelihood has found its mean already.
        scale, coefs = solution.mean.estimate(draws)
        if mean is None:
            mean = solution.smoothed(coefs)
        # `mean` holds the expected levels, slopes and coefficients, given the counts. The working
        # model measured the levels from the sites' centres, which are added back.
        levels = mean.levels + self.panels.centres[:, datasets]
        slopes = mean.slopes if scheme.site_trends else None

        # 2. Find the variance of the log of the total equilibrium. Each site that still exists
        # counts by its share of the total. Under REML, or with a start, the shared coefficients add
        # their own. The sizes are relative to the largest, so that none overflows.
        sizes = np.exp(levels - levels.max(axis=0)) * scheme.present[-1, :, None]
        variance = scale * solution.level_variance(sizes / sizes.sum(axis=0))
        if self._reml or scheme.mean.columns["initial_state"]:
            # The weights say what each coefficient adds to the log equilibrium.
            variance += regression.variance(scheme.equilibrium_weights(dynamics.process))
        presence = regression.presence()  # the probability that each coefficient is not 0

        # 3. Put the variances on their final scale. `scaled` multiplies them all by the free scale,
        # which is 1 if there is none, and the dispersion ratio then multiplies the error alone.
        scaled = dynamics.scaled(scale)
        error = scaled.process.error * dispersion_ratios
        process = dataclasses.replace(scaled.process, error=error)
        scaled = dataclasses.replace(scaled, process=process)
        parameters = SiteParameters(scaled, levels, mean.coefs, slopes)
        return ProfiledParameters(parameters, np.sqrt(variance), presence)

    def _dispersion_ratios(self, datasets: np.ndarray) -> np.ndarray:
        """Return what turns the working model's error into a negative binomial's dispersion.

        There is a factor for each column. It is 1 unless the dispersion is estimated from
        linearised counts, which show only their variance and not how often they are 0.
        """
        if not self._estimates_linearised_dispersion:
            return np.ones(len(datasets))
        panels = self.panels
        assert panels.mode is not None
        distinct, positions = np.unique(datasets, return_inverse=True)
        counts = panels.observed[..., distinct]
        ratios = dispersion_ratio(counts, panels.mode[..., distinct], self.scheme.seen)
        return ratios[positions]

    # What the search needs

    def with_free_strength(self) -> SitesLikelihood:
        """Return the likelihood with mu_D free, for the same data sets and linearisation."""
        return SitesLikelihood(self.panels, reml=self._reml, advance=self._advance)

    def candidates(self, extra_start: np.ndarray | None = None) -> list[np.ndarray]:
        """Return groups of (parameters, candidates, data sets). The best of each becomes a start.

        `extra_start` is one more candidate, as (parameters, data sets).
        """
        extra = []
        if extra_start is not None:
            extra.append(self._moved_inside(extra_start)[:, None])
        if _may_have_several_maxima(self.scheme):
            return [
                self._starts(_NEARLY_EXACT_STARTS),
                self._starts(_SLOW_AND_NOISY_STARTS),
                *extra,
            ]
        return [np.hstack([self._starts(_USUAL_STARTS), *extra])]

    def _starts(self, pairs: list[tuple[float, float]]) -> np.ndarray:
        """Return (parameters, candidates, data sets), from `pairs` as in `_USUAL_STARTS`.

        Each pair is a first partial autocorrelation and a share for the signal. If the sites have
        slopes, each pair is tried with each of `_TREND_STARTS`.
        """
        first_partials = np.array([first for first, _ in pairs])
        shares = np.array([share for _, share in pairs])
        if self.strength is not None:
            # mu_D then sets the first partial autocorrelation, so only the shares differ.
            shares = np.unique(shares)

        # The other partial autocorrelations start at 0, which is the cosine of pi / 2.
        # If mu_D is held, the first has no row.
        lags = np.full((self._lag_rows, len(shares), self.count), np.pi / 2)
        if self.strength is None:
            lags[0] = np.arccos(first_partials)[:, None]
        shares = np.broadcast_to(shares[:, None], lags.shape[1:])  # (candidates, data sets)

        # Error weakens the correlation of the sites' changes, so more error means more synchrony.
        # The square root is a rough allowance for that, which is enough for a start.
        synchrony = self.panels.changes.synchrony / np.sqrt(shares)
        synchrony = np.clip(synchrony, *_SYNCHRONY_START_RANGE)

        if not self.scheme.site_trends:
            return self._unconstrained(lags, shares, synchrony)
        starts = [self._unconstrained(lags, shares, synchrony, trends) for trends in _TREND_STARTS]
        return np.hstack(starts)  # joined along the axis of the candidates

    def _moved_inside(self, unconstrained: np.ndarray) -> np.ndarray:
        """Return the parameters moved off any variance of 0, which a search could not leave.

        The slope of a variance in its parameter is 0 there. The lags' rows stay as they are. The
        variances are even in u, so its sign can be dropped.
        """
        margin = 2 * np.sqrt(_LEAST_START_VARIANCE)  # since a variance is about (u / 2)^2
        signal_row = self._lag_rows  # it and all the later rows set variances or shares of them
        moved = unconstrained.copy()
        moved[signal_row:] = np.maximum(np.abs(moved[signal_row:]), margin)

        # A share, sin(u / 2)^2, has a second edge at u = pi, where the other part is 0.
        share_rows = []
        if self.scheme.has_free_scale:
            share_rows.append(signal_row)
        if self._has_synchrony:
            share_rows.append(-1)  # the synchrony's row is the last
        for row in share_rows:
            angle = np.arccos(np.cos(moved[row]))  # gives the same share, and lies from 0 to pi
            moved[row] = np.clip(angle, margin, np.pi - margin)
        return moved

    def linearise(self, unconstrained: np.ndarray | None) -> None:
        """Linearise whole counts under these parameters, or without any under a first guess."""
        if unconstrained is None:
            guess = _FIRST_GUESS
            if self.scheme.negative_binomial:
                guess = _FIRST_NEGATIVE_BINOMIAL_GUESS
            unconstrained = self._starts([guess])[:, 0]
        unconstrained = np.broadcast_to(unconstrained, (self.dimensions, self.count))
        self.panels.linearise(self.dynamics(unconstrained, np.arange(self.count)))

    def refined(self, ends: np.ndarray) -> tuple[SitesLikelihood, np.ndarray] | None:
        """Return a better likelihood for whole counts, and the points from which to search it.

        `ends` are where a search of one data set ended, best first, and the counts are linearised
        again at the best. The full likelihood becomes Laplace's. REML stays linearised, as it is in
        the test. Lognormal counts need nothing better, and give None.
        """
        if not self.scheme.whole_counts:
            return None
        best = self.dynamics(ends[:, :1], np.zeros(1, dtype=int))
        self.panels.linearise(best, _REFINED_MODE_TOLERANCE)
        starts = self._moved_inside(ends)
        if self._reml:
            return self, starts
        if self._estimates_linearised_dispersion and self.scheme.sites == 1:
            # Those ends were pushed towards clumping, which the full likelihood does not favour. In
            # one series, noise that fades within a year can be a higher peak, so a further start
            # has the best end's noise and error exchanged.
            signal_row = self._lag_rows
            exchanged = starts[:, :1].copy()
            exchanged[[signal_row, signal_row + 1]] = exchanged[[signal_row + 1, signal_row]]
            exchanged[:signal_row] = np.pi / 2  # this makes every lag's coefficient 0
            starts = np.hstack([starts, exchanged])
        return SitesLikelihood(self.panels, reml=False, laplace=True), starts

    @property
    def boundaries(self) -> dict[str, float]:
        """Return no boundaries, since a scheme's fit is not tried at a variance of exactly 0."""
        return {}

    def pure_error(self) -> np.ndarray:
        """Return (parameters, points) at which the population has no noise and no lags."""
        order = self.scheme.order
        no_lags = np.full((order, _PURE_ERROR_POINTS), np.pi / 2)
        points = self._unconstrained(no_lags, share=np.zeros(1), synchrony=np.zeros(1))
        # After the signal's row only that of an error beyond Poisson's is not 0. The points let
        # that error run from 0 to 3^2 units.
        points[order + 1 :] *= np.linspace(0, 3, _PURE_ERROR_POINTS)
        return points


def _may_have_several_maxima(scheme: Scheme) -> bool:
    """Return whether the scheme has few sites, and counts that are whole or of unknown error."""
    is_noisy = scheme.whole_counts or scheme.known_error is None
    return scheme.sites < _FEW_SITES and is_noisy


def _effort(scheme: Scheme) -> Effort:
    """Return how hard the scheme's likelihood is searched and sampled.

    A "descent" is one run of Newton's method, and ends when a step gains less deviance than a
    tolerance. The quick tolerance is for the many simulated data sets, and the fine one for the
    estimate. For the estimate, `spread_points` points are tried across the whole region, and the
    best `descents` of them become starts. The posterior is sampled by `chains` Metropolis chains
    for each 1,000 draws, of which `chains_per_burn_in` branch from one burn-in.
    """
    if _may_have_several_maxima(scheme):  # and flat stretches, on which a step gains little
        quick_tolerance = 0.05
        descents = 10
    else:
        # Newton's method then leaves far less than the gain of its last step, which is what the
        # quick tolerance bounds.
        quick_tolerance = 0.3
        descents = 4
    return Effort(
        quick_tolerance=quick_tolerance,
        fine_tolerance=1e-6,
        spread_points=100,
        descents=descents,
        chains=250,
        chains_per_burn_in=1 if scheme.sites < _FEW_SITES else _CHAINS_PER_BURN_IN,
    )

"""The likelihood of many data sets of one scheme, as a function of parameters."""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import numpy as np

from lifehistory_ts.inference.batch_algebra import keep_freed_memory
from lifehistory_ts.latent.initial_state import MeanDraws
from lifehistory_ts.latent.process import Process
from lifehistory_ts.latent.protocols import Advance, Effort, ProfiledParameters, no_progress
from lifehistory_ts.latent.sites import moments
from lifehistory_ts.latent.sites.gaussian import Dynamics, SitesGLS, Smoothed
from lifehistory_ts.latent.sites.laplace import WorkingModel, dispersion_ratio
from lifehistory_ts.latent.sites.scheme import Scheme, SiteParameters

# Once linearised, clumping looks just like process noise that fades within a year; only the shape
# of the counts tells them apart. So the likelihood is multiplied by the error's share of the two to
# this power, which settles that tie for clumping and matters little where the counts do speak.
PREFERENCE_FOR_CLUMPING = 2.0

_ROUGH_MODE, _ROUGH_STEPS = 0.1, 8
_FINE_MODE, _FINEST_MODE = 1e-4, 1e-7
# (first partial autocorrelation, the signal's share): a group for each usual kind of mode.
_NEARLY_EXACT = [(0.9, 0.85), (0.6, 0.85), (0.2, 0.85), (-0.4, 0.85)]
_SLOW_AND_NOISY = [(0.9, 0.5), (0.9, 0.15), (0.6, 0.4)]
_USUAL = [(0.85, 0.5), (0.7, 0.85), (0.2, 0.85)]
_TRENDS = (0.3, 1.5)  # starts for the spread of the sites' slopes
_FEW_SITES, _BRANCHES = 4, 4
_INSIDE = 0.03  # a start keeps this far from an edge, where the slope in the parameters vanishes


class Panels:
    """(years, sites, columns) of counts, with a data set in each column.

    Poisson counts are held as normal values around a mode, which `linearise` moves.
    """

    def __init__(self, scheme: Scheme, counts: np.ndarray | None = None) -> None:
        counts = scheme.counts[:, :, None] if counts is None else counts
        self.scheme, self.count = scheme, counts.shape[-1]
        keep_freed_memory()
        self.changes, logs = moments.describe(scheme, counts), moments.rough_logs(scheme, counts)
        self.observed = np.nan_to_num(counts) if scheme.poisson else logs
        self.mode = logs if scheme.poisson else None
        self.centres = logs.sum(axis=0) / scheme.seen.sum(axis=0)[:, None]
        self.skew: np.ndarray = np.zeros((1, 1, self.count))
        # Roughly the variance that Poisson sampling gives the logarithm of a count.
        self._sampling = scheme.poisson * np.nanmean(1 / (1 + counts), axis=(0, 1))

    def working(self, dynamics: Dynamics, datasets: np.ndarray) -> WorkingModel:
        scheme, process = self.scheme, dynamics.process
        return WorkingModel(
            dynamics=dynamics,
            error=scheme.error_variance(dynamics),
            seen=scheme.seen[:, :, None],
            observed=self.observed.take(datasets, axis=-1),
            mode=None if self.mode is None else self.mode.take(datasets, axis=-1),
            regressors=scheme.regressors(process),
            offset=self.centres[None].take(datasets, axis=-1),
            prior=scheme.mean.prior(reml=True),
            noise_variance=process.sigma2 + process.error + self._sampling[datasets],
            negative_binomial=scheme.negative_binomial,
        )

    def fixed(self, fit: SiteParameters) -> WorkingModel:
        """The first data set under each column of `fit`, with nothing left free."""
        working = self.working(fit.dynamics, np.zeros(fit.levels.shape[1], dtype=int))
        none, mean = working.regressors[:, :0], self.scheme.mean_path(fit)
        return dataclasses.replace(
            working, offset=mean, regressors=none, prior=None, free_levels=False
        )

    def linearise(self, dynamics: Dynamics, tolerance: float = _ROUGH_MODE) -> None:
        """Around the mode under each data set's own column of `dynamics`."""
        assert self.mode is not None
        self.skew = np.empty(self.mode.shape)
        for batch in self.scheme.batches(self.count):
            with np.errstate(all="ignore"):
                working = self.working(dynamics.take(batch), batch).at_mode(tolerance, _ROUGH_STEPS)
                self.mode[..., batch], self.skew[..., batch] = working.mode, working.local_skew()


class _Solved(NamedTuple):
    deviance: np.ndarray
    solution: SitesGLS
    mean: Smoothed | None  # of the full likelihood, whose solution is given that mean


class SitesLikelihood:
    """A `Likelihood` of a scheme's data sets.

    The unconstrained parameters are those of the scheme's transform, then one for the error beyond
    Poisson's if that is estimated, one for the spread of any trends of the sites, and one for the
    synchrony of several sites. With `reml` the levels are integrated out, and the rest of the mean
    as `MeanDesign` says. Whole counts stay as they were linearised, unless `exact`, which the full
    likelihood may be.
    """

    def __init__(
        self,
        panels: Panels,
        *,
        reml: bool = True,
        strength: float | np.ndarray | None = None,
        exact: bool = False,
        advance: Advance = no_progress,
    ) -> None:
        self.panels, self.scheme, self.count = panels, (scheme := panels.scheme), panels.count
        self._reml, self._exact, self._advance = reml, exact, advance
        self.is_linearised = scheme.poisson
        self.strength = None if strength is None else np.broadcast_to(strength, self.count)
        self.size = int(scheme.seen.sum()) - reml * scheme.sites - scheme.mean.prior(reml=reml).free
        self._lag_parameters = scheme.transform.size - 1 - (strength is not None)
        self._has_extra = scheme.poisson and scheme.known_error is None
        self.dimensions = self._lag_parameters + 1 + self._has_extra + (scheme.sites > 1)
        self.dimensions += scheme.site_trends
        # Few sites leave flat stretches and several maxima. Otherwise Newton's method leaves far
        # less than the gain of its last step, which is what the quick tolerance bounds.
        is_noisy = scheme.poisson or scheme.known_error is None
        self._is_vague = scheme.sites < _FEW_SITES and is_noisy
        descents, tolerance = (10, 0.05) if self._is_vague else (4, 0.3)
        branches = 1 if scheme.sites < _FEW_SITES else _BRANCHES
        self.effort = Effort(tolerance, 1e-6, 100, descents, chains=250, branches=branches)

    def unconstrained(
        self, lags: np.ndarray, share: np.ndarray, synchrony: np.ndarray, trends: float = 0.0
    ) -> np.ndarray:
        """From the lags' own, the signal's `share` of the yearly changes, and the synchrony."""
        root = np.sqrt(share)
        rows = [2 * (np.arcsin(root) if self.scheme.has_free_scale else root)]
        rows += [2 * np.sqrt(1 - share)] * self._has_extra
        rows += [np.array(trends)] * self.scheme.site_trends
        rows += [2 * np.arcsin(np.sqrt(synchrony))] * (self.scheme.sites > 1)
        return np.stack(np.broadcast_arrays(*lags, *rows))

    def dynamics(self, unconstrained: np.ndarray, datasets: np.ndarray) -> Dynamics:
        scheme, moments, of_process = self.scheme, self.panels.changes, self._lag_parameters + 1
        strength = None if self.strength is None else self.strength[datasets]
        shape = scheme.transform.process(
            unconstrained[:of_process], None if scheme.has_free_scale else 0.0, strength
        )
        unit = moments.unit[datasets]
        error = (unconstrained[of_process] / 2) ** 2 if self._has_extra else shape.error
        process = Process(
            shape.partial, unit * shape.signal, unit * error + (scheme.known_error or 0)
        )
        synchrony = np.sin(unconstrained[-1] / 2) ** 2 * (scheme.sites > 1)
        # On this scale a slope moves a site over the census about as far as a walk would.
        trends = unit * (unconstrained[-2] / 2) ** 2 / scheme.length if scheme.site_trends else None
        return Dynamics(process, synchrony, moments.scales[:, datasets], trends)

    def process(self, unconstrained: np.ndarray, datasets: np.ndarray) -> Process:
        return self.dynamics(unconstrained, datasets).process

    def __call__(self, unconstrained: np.ndarray, datasets: np.ndarray) -> np.ndarray:
        self._advance(1)
        scheme = self.scheme
        width = max(scheme.length // 4, 1) if self._exact and scheme.sites > 1 else 1
        batches = scheme.batches(len(datasets), width)
        with np.errstate(all="ignore"):
            parts = [
                self._solve(unconstrained[:, batch], datasets[batch]).deviance for batch in batches
            ]
        return np.where(np.isfinite(deviance := np.concatenate(parts)), deviance, np.inf)

    def _solve(
        self, unconstrained: np.ndarray, datasets: np.ndarray, draws: MeanDraws | None = None
    ) -> _Solved:
        panels, scheme, mean = self.panels, self.scheme, None
        working = dataclasses.replace(
            panels.working(self.dynamics(unconstrained, datasets), datasets),
            prior=scheme.mean.prior(reml=self._reml, draws=draws),
            free_scale=scheme.has_free_scale,
        )
        penalty = np.zeros(1)
        if scheme.negative_binomial and self._has_extra and not self._exact:
            process = working.dynamics.process
            penalty = 2 * PREFERENCE_FOR_CLUMPING * np.log1p(process.signal / process.error)
        if not self._exact and working.mode is not None:
            values = working.values - panels.skew.take(datasets, axis=-1)
            error = working.error + np.exp(-working.mode)
            working = dataclasses.replace(
                working, observed=values, error=error, mode=None, negative_binomial=False
            )
        if self._reml:
            solution = working.solve()
        else:
            working, mean, solution = working.maximised(_FINEST_MODE)
        return _Solved(solution.deviance + working.count_deviance() + penalty, solution, mean)

    def fit(
        self, unconstrained: np.ndarray, datasets: np.ndarray, draws: MeanDraws | None = None
    ) -> ProfiledParameters:
        """The levels are at their best given the rest. The standard error is only rough."""
        scheme, parts, ratios = self.scheme, [], self._dispersion_ratios(datasets)
        for batch in scheme.batches(len(datasets)):
            dynamics = self.dynamics(unconstrained[:, batch], datasets[batch])
            with np.errstate(all="ignore"):
                batch_draws = draws and draws.take(batch)
                _, solution, mean = self._solve(
                    unconstrained[:, batch], datasets[batch], batch_draws
                )
                scale, coefs = solution.mean.estimate(batch_draws)
                mean = mean or solution.smoothed(coefs)
                levels = mean.levels + self.panels.centres[:, datasets[batch]]
                shares = np.exp(levels - levels.max(axis=0)) * scheme.present[-1, :, None]
                variance = scale * solution.level_variance(shares / shares.sum(axis=0))
                presence = np.ones(mean.coefs.shape)
                if self._reml:
                    variance += solution.mean.variance(scheme.equilibrium_weights(dynamics.process))
                    presence = solution.mean.presence()
                slopes = mean.slopes if scheme.site_trends else None
                process = dynamics.process.scaled(scale)
                process = dataclasses.replace(process, error=process.error * ratios[batch])
                dynamics = dataclasses.replace(dynamics.scaled(scale), process=process)
                fit = SiteParameters(dynamics, levels, mean.coefs, slopes)
                parts.append((fit.to_array(), np.sqrt(variance), presence))
        rows, std_errs, presence = map(np.hstack, zip(*parts, strict=True))
        return ProfiledParameters(scheme.from_array(rows), std_errs, presence)

    def _dispersion_ratios(self, datasets: np.ndarray) -> np.ndarray:
        """What turns the working model's error into the dispersion of a negative binomial."""
        panels, scheme = self.panels, self.scheme
        if self._exact or not (scheme.negative_binomial and self._has_extra):
            return np.ones(len(datasets))
        assert panels.mode is not None
        sets, places = np.unique(datasets, return_inverse=True)
        return dispersion_ratio(panels.observed[..., sets], panels.mode[..., sets], scheme.seen)[
            places
        ]

    def released(self) -> SitesLikelihood:
        return SitesLikelihood(self.panels, reml=self._reml, advance=self._advance)

    def _group(self, pairs: list[tuple[float, float]]) -> np.ndarray:
        first, share = np.array(pairs).T[:, :, None]
        if self.strength is not None:
            share = np.unique(share)[:, None]
        lags = np.full((self._lag_parameters, len(share), self.count), np.pi / 2)
        if self.strength is None:
            lags[0] = np.arccos(first)
        share = np.broadcast_to(share, lags.shape[1:])
        synchrony = np.clip(self.panels.changes.synchrony / np.sqrt(share), 0.1, 0.9)
        starts = _TRENDS[: 1 + self.scheme.site_trends]
        return np.hstack([self.unconstrained(lags, share, synchrony, each) for each in starts])

    def candidates(self, also: np.ndarray | None = None) -> list[np.ndarray]:
        kinds = (_NEARLY_EXACT, _SLOW_AND_NOISY) if self._is_vague else (_USUAL,)
        groups = [self._group(pairs) for pairs in kinds]
        groups += [] if also is None else [self._inside(also)[:, None]]
        return groups if self._is_vague else [np.hstack(groups)]

    def _inside(self, unconstrained: np.ndarray) -> np.ndarray:
        """Moved off the points where a variance is 0, from which a search could not leave."""
        edge, moved = 2 * np.sqrt(_INSIDE), unconstrained.copy()
        rest = moved[self._lag_parameters :]
        rest[:] = np.maximum(np.abs(rest), edge)
        for row in [0] * self.scheme.has_free_scale + [-1] * (self.scheme.sites > 1):
            rest[row] = np.clip(np.arccos(np.cos(rest[row])), edge, np.pi - edge)
        return moved

    def linearise(self, unconstrained: np.ndarray | None) -> None:
        guess = _SLOW_AND_NOISY[1:2] if self.scheme.negative_binomial else _NEARLY_EXACT[:1]
        unconstrained = self._group(guess)[:, 0] if unconstrained is None else unconstrained
        unconstrained = np.broadcast_to(unconstrained, (self.dimensions, self.count))
        self.panels.linearise(self.dynamics(unconstrained, np.arange(self.count)))

    def refined(self, ends: np.ndarray) -> tuple[SitesLikelihood, np.ndarray] | None:
        """The full likelihood becomes Laplace's. REML stays linearised, as it is in the test."""
        if not self.scheme.poisson:
            return None
        self.panels.linearise(self.dynamics(ends[:, :1], np.zeros(1, dtype=int)), _FINE_MODE)
        better = self if self._reml else SitesLikelihood(self.panels, reml=False, exact=True)
        return better, self._inside(ends)

    @property
    def boundaries(self) -> dict[str, float]:
        return {}

    def pure_error(self) -> np.ndarray:
        flat = self.unconstrained(
            np.full((self.scheme.order, 60), np.pi / 2), np.zeros(1), np.zeros(1)
        )
        flat[self.scheme.order + 1 :] *= np.linspace(0, 3, 60)  # any error beyond Poisson's
        return flat

"""The likelihood of many data sets of one scheme, as a function of angles."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Literal, NamedTuple

import numpy as np

from lifehistory_ts.latent.process import Process
from lifehistory_ts.latent.sites import changes
from lifehistory_ts.latent.sites.gaussian import Dynamics, Smoothed, Solution
from lifehistory_ts.latent.sites.laplace import Problem
from lifehistory_ts.latent.sites.scheme import Scheme, SiteFit

# What is integrated out: the levels and any line or free start; the levels alone; or nothing.
Kind = Literal["restricted", "levels", "full"]
_LARGE_BLOCK = 32_000_000
_ROUGH_MODE, _ROUGH_STEPS = 0.1, 8
_FINE_MODE, _FINEST_MODE = 1e-5, 1e-7


class Panels:
    """(years, sites, columns) of counts, with a data set in each column.

    Poisson counts are held as normal values around a mode, which `linearise` moves.
    """

    def __init__(self, scheme: Scheme, counts: np.ndarray | None = None) -> None:
        counts = scheme.counts[:, :, None] if counts is None else counts
        self.scheme, self.count = scheme, counts.shape[-1]
        # Once it has freed a block this large, glibc stops handing each batch's memory back to
        # the system, which otherwise doubles the time. The block is never touched.
        np.empty(_LARGE_BLOCK, dtype=np.uint8)
        self.changes, logs = changes.describe(scheme, counts), changes.rough_logs(scheme, counts)
        self.observed = np.nan_to_num(counts) if scheme.poisson else logs
        self.mode = logs if scheme.poisson else None
        self.centres = logs.sum(axis=0) / scheme.seen.sum(axis=0)[:, None]
        self.skew: np.ndarray = np.zeros((1, 1, self.count))

    def problem(
        self, dynamics: Dynamics, owners: np.ndarray, scheme: Scheme | None = None
    ) -> Problem:
        scheme = scheme or self.scheme
        return Problem(
            dynamics=dynamics,
            error=scheme.error_variance(dynamics),
            seen=scheme.seen[:, :, None],
            observed=self.observed.take(owners, axis=-1),
            mode=None if self.mode is None else self.mode.take(owners, axis=-1),
            regressors=scheme.regressors(dynamics.process),
            offset=self.centres[None].take(owners, axis=-1),
        )

    def fixed(self, fit: SiteFit) -> Problem:
        """The first data set under each column of `fit`, with nothing left free."""
        problem = self.problem(fit.dynamics, np.zeros(fit.levels.shape[1], dtype=int))
        none = problem.regressors[:, :0]
        return dataclasses.replace(
            problem, offset=self.scheme.mean(fit), regressors=none, free_levels=False
        )

    def linearise(self, dynamics: Dynamics) -> None:
        """Around the mode under each data set's own column of `dynamics`."""
        if self.mode is None:
            return
        self.skew = np.empty(self.mode.shape)
        for batch in self.scheme.batches(self.count):
            with np.errstate(all="ignore"):
                problem = self.problem(dynamics.take(batch), batch)
                problem = problem.settled(_ROUGH_MODE, _ROUGH_STEPS)
                self.mode[..., batch], self.skew[..., batch] = problem.mode, problem.leaning()


class Profile(NamedTuple):
    deviance: np.ndarray  # -2 log-likelihood; inf where it cannot be computed
    scale: np.ndarray  # the best multiple of all the variances, or 1
    solution: Solution
    mean: Smoothed | None  # of the full likelihood, which has no other use for the solution


class Likelihood:
    """The angles are those of the scheme's coordinates, then one for the error beyond Poisson's if
    that is estimated, then one for the synchrony of several sites.

    `strength` fixes mu_D. Poisson counts stay as they were linearised, unless `exact`. `scheme`
    gives them another mean path.
    """

    def __init__(
        self,
        panels: Panels,
        *,
        kind: Kind = "restricted",
        strength: float | np.ndarray | None = None,
        exact: bool = False,
        scheme: Scheme | None = None,
        advance: Callable[[int], object] = lambda steps: None,
    ) -> None:
        self.panels, self.scheme = panels, (scheme := scheme or panels.scheme)
        self._kind, self._exact, self._advance = kind, exact and scheme.poisson, advance
        self.strength = None if strength is None else np.broadcast_to(strength, panels.count)
        self._integrated = scheme.integrated if kind == "restricted" else 0
        self.size = int(scheme.seen.sum()) - self._integrated - scheme.sites * (kind != "full")
        self.lag_angles = scheme.coordinates.size - 1 - (strength is not None)
        self._has_extra = scheme.poisson and scheme.known_error is None

    def angles(self, lags: np.ndarray, share: np.ndarray, synchrony: np.ndarray) -> np.ndarray:
        """From the lags' own, the signal's `share` of the yearly changes, and the synchrony."""
        root = np.sqrt(share)
        rows = [2 * (np.arcsin(root) if self.scheme.has_free_scale else root)]
        rows += [2 * np.sqrt(1 - share)] * self._has_extra
        rows += [2 * np.arcsin(np.sqrt(synchrony))] * (self.scheme.sites > 1)
        return np.stack(np.broadcast_arrays(*lags, *rows))

    def dynamics(self, angles: np.ndarray, owners: np.ndarray | None = None) -> Dynamics:
        owners = np.arange(self.panels.count) if owners is None else owners
        scheme, found, own = self.scheme, self.panels.changes, self.lag_angles + 1
        strength = None if self.strength is None else self.strength[owners]
        shape = scheme.coordinates.process(
            angles[:own], None if scheme.has_free_scale else 0.0, strength
        )
        unit, error = found.unit[owners], (angles[own] / 2) ** 2 if self._has_extra else shape.error
        process = Process(
            shape.partial, unit * shape.signal, unit * error + (scheme.known_error or 0)
        )
        synchrony = np.sin(angles[-1] / 2) ** 2 * (scheme.sites > 1)
        return Dynamics(process, synchrony, found.scales[:, owners])

    def __call__(self, angles: np.ndarray, owners: np.ndarray) -> np.ndarray:
        """The deviance at each column of `angles`, for the data set that `owners` names."""
        self._advance(1)
        width = self.scheme.length // 4 if self._exact and self._kind == "full" else 1
        batches = self.scheme.batches(len(owners), max(width, 1) if self.scheme.sites > 1 else 1)
        return np.concatenate([self.profile(angles[:, b], owners[b]).deviance for b in batches])

    def profile(self, angles: np.ndarray, owners: np.ndarray) -> Profile:
        panels, mean = self.panels, None
        with np.errstate(all="ignore"):
            problem = panels.problem(self.dynamics(angles, owners), owners, self.scheme)
            if not self._exact and problem.mode is not None:
                values = problem.values - panels.skew.take(owners, axis=-1)
                error = problem.error + np.exp(-problem.mode)
                problem = dataclasses.replace(problem, observed=values, error=error, mode=None)
            if self._kind == "full":
                problem, mean, solution = problem.maximised(_FINEST_MODE)
            else:
                problem = problem.settled(_FINE_MODE)
                solution = problem.solve()
            scale = solution.squares / self.size if self.scheme.has_free_scale else np.ones(1)
            deviance = solution.log_det(self._integrated) + solution.squares / scale
            deviance += self.size * np.log(2 * np.pi * scale) + problem.poisson_deviance()
        deviance = np.where(np.isfinite(deviance), deviance, np.inf)
        return Profile(deviance, np.broadcast_to(scale, len(owners)), solution, mean)

    def fit(
        self, angles: np.ndarray, owners: np.ndarray | None = None
    ) -> tuple[SiteFit, np.ndarray]:
        """The parameters at `angles`, and roughly the standard error of the log of the total K."""
        scheme, owners = self.scheme, np.arange(self.panels.count) if owners is None else owners
        fits, std_errs = [], []
        for batch in scheme.batches(len(owners)):
            profile = self.profile(angles[:, batch], owners[batch])
            dynamics = self.dynamics(angles[:, batch], owners[batch]).scaled(profile.scale)
            with np.errstate(all="ignore"):
                mean = profile.mean or profile.solution.smoothed()
                levels = mean.levels + self.panels.centres[:, owners[batch]]
                shares = np.exp(levels - levels.max(axis=0))
                variance = profile.solution.level_variance(shares / shares.sum(axis=0))
                if profile.mean is None:
                    weights = scheme.equilibrium_weights(dynamics.process)
                    variance += profile.solution.contrast_variance(weights)
                std_errs.append(np.sqrt(profile.scale * variance))
            fits.append(SiteFit(dynamics, levels, mean.coefs).to_array())
        return SiteFit.from_array(np.hstack(fits), scheme), np.concatenate(std_errs)

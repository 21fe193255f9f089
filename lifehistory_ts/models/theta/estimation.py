"""The estimates: the fit, the bias correction of gamma, r1 and the variance, and the bootstrap."""

from __future__ import annotations

import numpy as np
from scipy import optimize

from lifehistory_ts.generators.theta.kernel import return_rate
from lifehistory_ts.inference.progress import progress_bar
from lifehistory_ts.inference.record import Estimates, FitSettings
from lifehistory_ts.models.theta.design import SimulatedSeries, ThetaDesign
from lifehistory_ts.models.theta.inference import CHI_SQUARE_95
from lifehistory_ts.models.theta.search import Fits

LEAST_SHARE = 0.1  # of the raw gamma: the correction stops here, so that the curve keeps a K
FARTHEST_K = 2.0  # times the raw K or the largest count: it also stops before K passes this

_NOTABLE_DEATHS = 0.05  # a share of the simulated series
_PROFILE_POINTS = 24
_USUAL_ROOT = 0.5  # where the search starts
_FIRST_REPS = 200


def refit(design: ThetaDesign, fit: Fits, reps: int, seed: int) -> tuple[Fits, SimulatedSeries]:
    """Simulate from `fit`, and fit each series afresh, theta included."""
    replicates = design.simulate(fit, reps, seed)
    return design.estimator.fit_replicates(replicates.batch, design.constraints)[0], replicates


def estimate(design: ThetaDesign, settings: FitSettings) -> Estimates:
    """`extra` holds the fits as curves, which describe growth also where there is no K."""
    raw = fit = design.raw
    notes: list[str] = []
    refits = Fits(np.empty((len(raw.table), 0)))
    if settings.reps:
        with progress_bar("bootstrap", 1 + settings.bias_correct, settings.progress) as advance:
            refits, replicates = refit(design, raw, settings.reps, settings.seed)
            advance(1)
            if settings.bias_correct:
                del replicates  # a quarter of the peak memory
                fit = corrected(design, refits, settings.seed)
                refits, replicates = refit(design, fit, settings.reps, settings.seed)
                advance(1)
        notes += _fate_notes(replicates, settings.reps)
    if not (converged := design.converged):
        notes.append("The search for the maximum did not settle, so the estimates are approximate.")
    return Estimates(
        params=design.to_params(fit),
        params_raw=design.to_params(raw),
        bootstrap=design.to_params(refits),
        converged=converged,
        notes=tuple(notes),
        extra={"raw": raw.table, "corrected": fit.table, "refits": refits.table},
    )


def _fate_notes(replicates: SimulatedSeries, reps: int) -> list[str]:
    notes = []
    if replicates.died >= _NOTABLE_DEATHS:
        notes.append(
            f"{100 * replicates.died:.3g}% of the bootstrap's series died out. The observed one "
            "did not, so they were replaced by new ones."
        )
    if replicates.revived:
        notes.append(
            f"Too few survived, so {replicates.revived:,} of the {reps:,} replicates were revived "
            "when they died. The model describes these counts poorly: treat the intervals, the "
            "test and any extinction risk as rough."
        )
    return notes


def corrected(design: ThetaDesign, refits: Fits, seed: int) -> Fits:
    """`refits` are the fits of series simulated from the raw estimates."""
    variance = _variance(design, refits)
    if not design.constraints.knows_r1 and np.isfinite(design.raw.curve.log_K):
        gamma = _median_unbiased_gamma(design, len(refits.deviance), seed)
        fit = design.fit(design.constraints._replace(gamma=gamma, env_variance=variance))
        if np.isfinite(fit.curve.log_K):
            return _with_corrected_r1(design, fit, refits)
    return design.raw.with_variance(variance)


def _has_near_K(design: ThetaDesign, fits: Fits) -> np.ndarray:
    """A lower gamma can move K without limit, to where no count supports it."""
    largest = max(design.before.max(), design.last, design.raw.curve.log_K)
    return fits.curve.log_K <= largest + np.log(FARTHEST_K)


def _variance(design: ThetaDesign, refits: Fits) -> float:
    variance, extra = float(design.raw.curve.env_variance), design.known_noise
    if variance <= 0:
        return variance
    simulated = np.nanmean(refits.curve.env_variance)
    return float(max((variance + extra) ** 2 / (simulated + extra) - extra, variance / 2))


def _median_unbiased_gamma(design: ThetaDesign, reps: int, seed: int) -> float:
    """The gamma under which the data's signed root of the likelihood ratio is the median one.

    That median changes slowly with gamma, so two simulations are enough.
    """
    raw = design.raw
    gammas = raw.curve.gamma * np.geomspace(1, LEAST_SHARE, _PROFILE_POINTS)
    profile = design.rough_profile(design.constraints._replace(gamma=gammas), len(gammas))
    usable = max(int(np.logical_and.accumulate(_has_near_K(design, profile)).sum()), 1)
    roots = np.sqrt(np.fmax(profile.deviance - raw.deviance, 0))
    roots, gammas = np.maximum.accumulate(roots[:usable]), gammas[:usable]
    gamma = float(np.interp(_USUAL_ROOT, roots, gammas))
    for count in (min(reps, _FIRST_REPS), reps):
        null = design.constraints._replace(gamma=gamma)
        batch = design.simulate(Fits(design.rough_profile(null, 1).table[:, 0]), count, seed).batch
        within, free = design.estimator.fit_replicates(batch, null, design.constraints)
        sizes = np.sqrt(np.fmax(within.deviance - free.deviance, 0))
        typical = np.median(np.where(free.curve.gamma > gamma, sizes, -sizes))
        gamma = float(np.interp(typical, roots, gammas))
    return gamma


def _with_corrected_r1(design: ThetaDesign, fit: Fits, refits: Fits) -> Fits:
    """Move along the ridge of `fit`'s gamma to the corrected r1, if the counts allow it."""
    raw, curve = design.raw.curve, fit.curve
    # The median, because r1 grows like K^-theta in replicates with a negative theta, and those few
    # would decide the mean.
    typical = np.nanmedian(refits.curve.r1)
    if design.constraints.theta is not None or raw.theta in design.bounds or not typical > 0:
        return fit

    def excess(theta: float) -> float:
        return float(return_rate(theta, raw.r1**2 / typical, curve.log_K) - curve.gamma)

    if not excess(design.bounds[0]) < 0 < excess(design.bounds[1]):
        return fit
    theta = optimize.brentq(excess, *design.bounds)
    moved = design.fit(
        design.constraints._replace(theta=theta, gamma=curve.gamma, env_variance=curve.env_variance)
    )
    fits_well = moved.deviance - design.raw.deviance < CHI_SQUARE_95
    return moved if fits_well and _has_near_K(design, moved) else fit

"""This module gives the estimates: the fit, its bias correction, and the parametric bootstrap.

The raw fit is the one of maximum likelihood. Three of its quantities are corrected for bias: the
environmental variance, gamma (the rate of return to the carrying capacity K), and r1 (the growth
rate at N = 1). A `ThetaDesign` holds the census, and fits and simulates it under `Constraints`,
which hold some quantities at given values.

A field of `Constraints` is None unless that quantity is held, so ``_replace(gamma=value)`` holds
gamma too. `knows_r1` says that the user gave r1. A fit's `curve` is its growth rate as a function
of ln N, whose form theta sets. The curve's `log_K` is NaN if it has no K.

The design's `raw` is the raw fit, `before` the ln N that each year grew from, and `last` the last
ln count. Its `known_noise` is the variance that demography and census error add in a typical year.
With the environmental variance that makes the "whole" variance.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import optimize

from lifehistory_ts.generators.theta.kernel import return_rate
from lifehistory_ts.inference.progress import progress_bar
from lifehistory_ts.inference.record import Estimates, FitSettings
from lifehistory_ts.models.theta.batch import FittedCurves
from lifehistory_ts.models.theta.design import SimulatedSeries, ThetaDesign
from lifehistory_ts.models.theta.inference import CHI_SQUARE_95

# The correction of gamma stops at this share of the raw value, so that the curve keeps a K.
LEAST_SHARE = 0.1
# It also stops before K passes this many times the larger of the raw K and the largest count.
FARTHEST_K = 2.0

_NOTABLE_DEATHS = 0.05  # a note says so if this share of the simulated series died out
_PROFILE_POINTS = 24  # values of gamma
_FIRST_MEDIAN_ROOT = 0.5  # the first guess at the median signed root of the likelihood ratio
_FIRST_REPS = 200  # at most, in the first of the two simulations that correct gamma


def estimate(
    design: ThetaDesign,
    settings: FitSettings,
    *,
    correct: Callable[[ThetaDesign, FittedCurves, int], FittedCurves] | None = None,
) -> Estimates:
    """Fit the census, and bootstrap and correct the fit as far as the `settings` ask.

    The result's `extra` holds the fits as curves, which describe growth also where there is no K.
    The `table` of `FittedCurves` has a row for each number that describes a curve, and a column for
    each fit. ``design.to_params`` converts it to theta, r1, K, the effects and env_variance.

    `correct` takes the place of the default correction, `_bias_corrected`.
    """
    if correct is None:
        correct = _bias_corrected
    raw = design.raw
    fit = raw
    # Without a bootstrap, the table of refits has no columns.
    refits = FittedCurves(np.empty((len(raw.table), 0)))
    notes = []
    if settings.reps:
        # The progress bar counts whole bootstraps. The first simulates the raw fit.
        bootstraps = 2 if settings.bias_correct else 1
        with progress_bar("bootstrap", bootstraps, settings.progress) as advance:
            refits, replicates = _bootstrap(design, raw, settings.reps, settings.seed)
            advance(1)
            if settings.bias_correct:
                del replicates  # they are a quarter of the peak memory
                fit = correct(design, refits, settings.seed)
                # The standard errors come from a second bootstrap, at the corrected values.
                refits, replicates = _bootstrap(design, fit, settings.reps, settings.seed)
                advance(1)
        notes += _notes_on_deaths(replicates, settings.reps)

    converged = design.converged  # whether the search for the raw fit had settled
    if not converged:
        notes.append("The search for the maximum did not settle, so the estimates are approximate.")
    return Estimates(
        params=design.to_params(fit),
        params_raw=design.to_params(raw),
        bootstrap=design.to_params(refits),
        converged=converged,
        notes=tuple(notes),
        extra={"raw": raw.table, "corrected": fit.table, "refits": refits.table},
    )


def _bootstrap(
    design: ThetaDesign, fit: FittedCurves, reps: int, seed: int
) -> tuple[FittedCurves, SimulatedSeries]:
    """Simulate from `fit`, and fit each series afresh, theta included. Return fits and series."""
    replicates = design.simulate(fit, reps, seed)
    (refits,) = design.estimator.fit_replicates(replicates.batch, design.constraints)
    return refits, replicates


def _notes_on_deaths(replicates: SimulatedSeries, reps: int) -> list[str]:
    """Return notes on the simulated series that died out, and were replaced or revived."""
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


def _bias_corrected(design: ThetaDesign, refits: FittedCurves, seed: int) -> FittedCurves:
    """Return the corrected fit, given the `refits` of series simulated from the raw one.

    The other parameters are refitted with the corrected gamma and variance held, so that the curve
    still fits the counts. Without a K, or with r1 given, only the variance is corrected.
    """
    variance = _corrected_variance(design, refits)
    if not design.constraints.knows_r1 and np.isfinite(design.raw.curve.log_K):
        gamma = _median_unbiased_gamma(design, reps=len(refits.deviance), seed=seed)
        fit = design.fit(design.constraints._replace(gamma=gamma, env_variance=variance))
        if np.isfinite(fit.curve.log_K):
            return _with_corrected_r1(design, fit, refits)
    return design.raw.with_variance(variance)


def _has_near_K(design: ThetaDesign, fits: FittedCurves) -> np.ndarray:
    """Return whether each K is near enough to the counts. A lower gamma can move it far off."""
    largest = max(design.before.max(), design.last, design.raw.curve.log_K)
    return fits.curve.log_K <= largest + np.log(FARTHEST_K)


def _corrected_variance(design: ThetaDesign, refits: FittedCurves) -> float:
    """Return the corrected environmental variance, which is at least half the raw one.

    A typical year's whole variance is multiplied by its ratio to its mean in the bootstrap.
    """
    raw_variance = float(design.raw.curve.env_variance)
    if raw_variance <= 0:
        return raw_variance
    known_noise = design.known_noise
    raw_whole = raw_variance + known_noise
    bootstrap_whole = np.nanmean(refits.curve.env_variance) + known_noise
    return float(max(raw_whole**2 / bootstrap_whole - known_noise, raw_variance / 2))


def _median_unbiased_gamma(design: ThetaDesign, reps: int, seed: int) -> float:
    """Return the gamma under which the data's signed root of the likelihood ratio is the median.

    The root is positive if the estimate lies above the gamma that is tested. Its median changes
    slowly with gamma, so two simulations are enough. The result is never above the raw gamma.

    The likelihood ratio is the deviance (-2 log-likelihood) with gamma held, less that with gamma
    free. `rough_profile` fits the data quickly, once for each gamma that it is given. A ratio below
    0 can only come from such an inexact search. `fmax` counts it as 0, and a NaN too.
    """
    # 1. Tabulate the data's root against gamma, from the raw gamma downwards. The table ends where
    # K first moves too far, and its roots are made to rise, so that it can be read backwards.
    raw = design.raw
    gammas = raw.curve.gamma * np.geomspace(1, LEAST_SHARE, _PROFILE_POINTS)
    profile = design.rough_profile(design.constraints._replace(gamma=gammas), len(gammas))
    near_so_far = np.logical_and.accumulate(_has_near_K(design, profile))
    usable = max(int(near_so_far.sum()), 1)  # the first entry, the raw gamma, is always kept
    gammas = gammas[:usable]
    roots = np.sqrt(np.fmax(profile.deviance - raw.deviance, 0))
    roots = np.maximum.accumulate(roots[:usable])

    # 2. Simulate the median root under a guess at gamma, and look up the gamma at which the data
    # have that root. Then do so again. The first round uses fewer series, as it only improves the
    # guess. `interp` keeps to the table, so a median root of 0 or less gives the raw gamma or one
    # that fits as well.
    gamma = float(np.interp(_FIRST_MEDIAN_ROOT, roots, gammas))
    for series_count in (min(reps, _FIRST_REPS), reps):
        null = design.constraints._replace(gamma=gamma)
        null_fit = design.rough_profile(null, count=1).first()  # the data's one fit at this gamma
        batch = design.simulate(null_fit, series_count, seed).batch
        # Fit every series twice: with gamma held, and under the model's own constraints.
        restricted, free = design.estimator.fit_replicates(batch, null, design.constraints)
        unsigned = np.sqrt(np.fmax(restricted.deviance - free.deviance, 0))
        median_root = np.median(np.where(free.curve.gamma > gamma, unsigned, -unsigned))
        gamma = float(np.interp(median_root, roots, gammas))
    return gamma


def _with_corrected_r1(
    design: ThetaDesign, fit: FittedCurves, refits: FittedCurves
) -> FittedCurves:
    """Return `fit` with the theta that gives the corrected r1 at the same gamma.

    The raw r1 is multiplied by its ratio to the median of the bootstrap's `refits`. `fit` comes
    back unchanged if theta is fixed or at a bound, or if the counts do not allow the move.

    The counts allow the move if the refitted curve passes a 5% likelihood-ratio test against the
    raw one, and its K stays near. `return_rate` gives gamma from theta, r1 and ln K.
    """
    raw_curve = design.raw.curve
    curve = fit.curve
    # In replicates with a negative theta, r1 grows like K^-theta. Those few would decide a mean.
    median_r1 = np.nanmedian(refits.curve.r1)
    theta_is_fixed = design.constraints.theta is not None
    theta_is_at_bound = raw_curve.theta in design.bounds  # the pair of its lowest and highest
    has_positive_median = median_r1 > 0  # False for NaN too; the ratio below needs it
    if theta_is_fixed or theta_is_at_bound or not has_positive_median:
        return fit
    corrected_r1 = raw_curve.r1**2 / median_r1

    def excess_gamma(theta: float) -> float:
        """Return the gamma of this theta, the corrected r1 and `fit`'s K, less `fit`'s gamma."""
        return float(return_rate(theta, corrected_r1, curve.log_K) - curve.gamma)

    lowest, highest = design.bounds
    # gamma rises with theta. Without a change of sign, the bounds do not bracket a theta that keeps
    # gamma.
    if not excess_gamma(lowest) < 0 < excess_gamma(highest):
        return fit
    theta = optimize.brentq(excess_gamma, lowest, highest)
    # Refit with that theta, holding the corrected gamma and variance. K is free to move.
    moved = design.fit(
        design.constraints._replace(theta=theta, gamma=curve.gamma, env_variance=curve.env_variance)
    )
    fits_well = moved.deviance - design.raw.deviance < CHI_SQUARE_95
    if fits_well and _has_near_K(design, moved):
        return moved
    return fit

"""The fit, its bias correction and its bootstrap."""

from __future__ import annotations

import numpy as np

from lifehistory_ts.generators.randomness import stream
from lifehistory_ts.generators.theta.kernel import moments
from lifehistory_ts.inference.progress import progress_bar
from lifehistory_ts.models.base.estimates import Estimates, FitSettings
from lifehistory_ts.models.theta.design import Replicates, ThetaDesign
from lifehistory_ts.models.theta.estimator import Fits
from lifehistory_ts.models.theta.least_squares import Batch
from lifehistory_ts.models.theta.nulls import CHI_SQUARE_95


def refit(design: ThetaDesign, fit: Fits, reps: int, seed: int) -> tuple[Fits, Replicates]:
    """Simulate from `fit`, and fit each series afresh, theta included."""
    replicates = design.simulate(fit, reps, seed)
    return design.estimator.fit_replicates(replicates.batch, design.held)[0], replicates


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
                fit, notes = _corrected(design, refits)
                refits, replicates = refit(design, fit, settings.reps, settings.seed)
                advance(1)
        notes += _fate_notes(replicates, refits)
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


def _corrected(design: ThetaDesign, refits: Fits) -> tuple[Fits, list[str]]:
    """Correct r1 and the variance, and take the other parameters that fit best with them."""
    raw, extra = design.raw.curve, design.typical_dem_noise
    variance = float(raw.env_variance)
    if variance > 0:
        simulated = np.nanmean(refits.curve.env_variance)
        variance = max((variance + extra) ** 2 / (simulated + extra) - extra, variance / 2)
    variance_only = design.raw.with_variance(variance)
    if design.held.r1 is not None:
        return variance_only, []
    if np.isnan(raw.log_K):
        reason = "the curve has no K"
    elif design.held.theta is None and raw.theta in design.bounds:
        reason = "theta is at its bound"
    else:
        # The median, because r1 grows like K^-theta in replicates with a negative theta, and
        # those few would decide the mean.
        typical = np.nanmedian(refits.curve.r1)
        reason = "no curve with the corrected value fits the counts"
        if typical > 0:
            held = design.held._replace(r1=float(raw.r1**2 / typical))
            fit = design.fit(held._replace(env_variance=variance))
            loss = fit.deviance - design.raw.deviance
            if loss < CHI_SQUARE_95 and np.isfinite(fit.curve.log_K):
                return fit, []
    return variance_only, [f"r1 is not corrected for bias, because {reason}."]


def plausible(design: ThetaDesign, fit: Fits, refits: Fits, seed: int) -> Fits:
    """Parameters that could have produced these counts, for forecasts and the spread of N.

    `refits` will not do. They add the estimator's bias to an estimate that still has some, and each
    suits its own series: a steep curve with a K far below the last real count would predict a
    certain crash. So this bootstrap keeps the observed sizes and draws only the changes, around the
    raw curve less the bias that `refits` show.
    """
    before, reps = design.before[:, None], len(refits.deviance)
    raw = design.raw.with_variance(fit.curve.env_variance)
    with np.errstate(all="ignore"):
        forcing = (design.drivers @ raw.effects)[:, None]
        mean, variance = moments(raw.curve, design.dem_variance, before, forcing)
        typical = np.median(refits.curve.growth(before), axis=1, keepdims=True)
    noise = np.sqrt(variance)
    bias = np.clip(np.nan_to_num(typical - fit.curve.growth(before)), -noise, noise)
    changes = mean - bias + noise * stream(seed, "plausible").standard_normal((len(before), reps))
    batch = Batch.of(np.tile(before, reps), changes, design.dem_variance)
    (draws,) = design.estimator.fit_replicates(batch, design.held)
    # An estimate that is too small by some factor means a truth that is larger by it.
    extra = design.typical_dem_noise
    factor = (draws.curve.env_variance + extra) / (fit.curve.env_variance + extra)
    total = (design.raw.curve.env_variance + extra) / np.maximum(factor, 0.1)
    table = draws.with_variance(np.maximum(total - extra, 0.0)).table
    return Fits(table[:, np.isfinite(table).all(axis=0)])


def _fate_notes(replicates: Replicates, refits: Fits) -> list[str]:
    reps, notes = len(refits.deviance), []
    if replicates.died:
        notes.append(
            f"{100 * replicates.died:.3g}% of the simulated series died out. The observed one did "
            "not, so they were replaced by new ones."
        )
    if replicates.revived:
        notes.append(
            f"Too few survived, so {replicates.revived:,} of the {reps:,} replicates were revived "
            "when they died. The model describes these counts poorly: treat the intervals, the "
            "test and any extinction risk as rough."
        )
    if without_K := int(np.isnan(refits.curve.log_K).sum()):
        notes.append(
            f"{without_K:,} of the {reps:,} replicates have no finite K. The standard errors leave "
            "them out (and are NaN if too few remain); the default intervals and the forecasts "
            "allow for such curves."
        )
    return notes

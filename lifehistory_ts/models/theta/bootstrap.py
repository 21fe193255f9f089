"""The fit, its bias correction and its bootstrap."""

from __future__ import annotations

import numpy as np

from lifehistory_ts.inference.progress import progress_bar
from lifehistory_ts.inference.record import Estimates, FitSettings
from lifehistory_ts.models.theta.correction import corrected
from lifehistory_ts.models.theta.design import Replicates, ThetaDesign
from lifehistory_ts.models.theta.estimator import Fits

_NOTABLE_DEATHS = 0.05  # a share of the simulated series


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


def _fate_notes(replicates: Replicates, reps: int) -> list[str]:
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

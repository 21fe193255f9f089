"""The fit: the maximum, the restricted maximum that corrects its bias, and the bootstrap."""

from __future__ import annotations

from typing import Any

import numpy as np

from lifehistory_ts.generators.randomness import stream
from lifehistory_ts.inference.progress import progress_bar
from lifehistory_ts.inference.record import Estimates, FitSettings
from lifehistory_ts.latent import search
from lifehistory_ts.latent.design import LatentDesign, LatentFit
from lifehistory_ts.latent.likelihood import Likelihood
from lifehistory_ts.latent.nulls import null_fit
from lifehistory_ts.latent.score_test import pull_on_lags
from lifehistory_ts.models.hidden.layout import UNREGULATED, UNSETTLED, Designs, error_explains_all
from lifehistory_ts.models.lags.notes import ERROR_EXPLAINS_ALL


def to_params(design: LatentDesign, fit: LatentFit) -> np.ndarray:
    """A row for each column: the intercept, the effects, sum(b), the moving average and sigma2."""
    general, process = design.to_params(fit), fit.process
    total = np.where(process.strength < UNREGULATED, 1.0, 1 - process.strength)
    # The intercept was made for the unrounded sum.
    general[:, 0] -= design.center * (total - 1 + process.strength)
    ma = [] if process.ma is None else list(process.ma[[0, -1]].round(7) + 0.0)[: len(process.ma)]
    return np.column_stack(
        [general[:, : design.effects.stop], total, *ma, process.sigma2 * design.unit**2]
    )


def _best(likelihood: Likelihood) -> search.Minima:
    found = search.thorough_search(likelihood)
    best = [int(found.values.argmin())]
    return search.Minima(found.points[:, best], found.values[best], found.converged[best])


def estimate(designs: Designs, settings: FitSettings) -> Estimates:
    """`extra` holds the raw and the reported fit as `LatentFit.to_array` gives them."""
    design = designs.likelihood
    with progress_bar("search and bootstrap", None, settings.progress) as advance:
        likelihood = Likelihood(design, design.series[:, None], differences=False, advance=advance)
        raw = reported = _best(likelihood)
        best = fit = likelihood.profile(raw.points).fit()
        params_raw = to_params(design, best)[0]
        if settings.bias_correct:
            restricted = Likelihood(design, design.series[:, None], differences=True)
            reported = _best(restricted)
            fit = restricted.profile(reported.points).fit()
            if fit.process.strength[0] < UNREGULATED:
                # No equilibrium, so it drifts as the counts did.
                design = design if design.free_start else designs.drifting
                fit = null_fit(design, design.series[:, None], 0.0)
        params = to_params(design, fit)[0]
        extra: dict[str, Any] = {
            "angles": raw.points,
            "raw": best.to_array(),
            "fit": fit.to_array(),
        }
        if error_explains_all(likelihood.design, best):
            undefined = np.full((settings.reps, len(params)), np.nan)
            extra["no_signal"] = True
            return Estimates(
                params * np.nan, params_raw, undefined, True, (ERROR_EXPLAINS_ALL,), extra
            )
        draws = np.empty((0, len(params)))
        if settings.reps:
            draws = _bootstrap(design, fit, settings, extra)
    converged = bool(raw.converged[0] and reported.converged[0])
    return Estimates(params, params_raw, draws, converged, () if converged else (UNSETTLED,), extra)


def _bootstrap(
    design: LatentDesign, fit: LatentFit, settings: FitSettings, extra: dict[str, Any]
) -> np.ndarray:
    """Also gives `extra` what K's interval and the test of the life history need.

    The data come first in each batch, so that they go through the same steps as the replicates.
    """
    normal = design.noise(stream(settings.seed, "bootstrap"), settings.reps)
    runs = design.simulate(fit.take(np.zeros(settings.reps, dtype=int)), normal)
    if fit.process.strength[0] < UNREGULATED:  # a walk's level is arbitrary
        runs -= np.nanmean(runs, axis=0)
    likelihood = Likelihood(design, np.column_stack([design.series, runs]), differences=False)
    angles = search.quick_search(likelihood).points
    profile = likelihood.profile(angles)
    fits, weights = profile.fit(), design.equilibrium_weights(profile.process)
    truth = np.sum(design.equilibrium_weights(fit.process) * fit.linear)
    std_errs = profile.std_err(weights)
    extra["equilibrium_pivots"] = (((weights * fits.linear).sum(axis=0) - truth) / std_errs)[1:]
    extra["equilibrium_std_err"] = float(design.unit * std_errs[0])
    if design.order > 1:
        extra["pulls"] = pull_on_lags(likelihood, angles)
    return to_params(design, fits)[1:]

"""The estimates of a comparison, their bootstrap and bias correction, and each series' posterior.

The bootstrap gives whole groups random weights, so it needs no new likelihoods, and holds whatever
the dependence within a group. Each replicate also draws the centre of the priors from the priors.
Without that, a quantity that only the priors determine would seem to be known exactly.

`Estimates.extra` is part of the saved format. Its keys are:

- "llf" and "size": the log-likelihood, and the number of parameters that AIC charges for.
- "overall": the spread, the mean error share and the share that is regulated.
- "draws": a row for each replicate, with its coefficients followed by those three.
- "strengths": (series, 1 + strengths), the posterior of being a walk and then of each FRACTION.
- "momenta" and "errors": (series, levels), the posteriors of MOMENTA and of ERROR_SHARES.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from lifehistory_ts.generators.randomness import stream
from lifehistory_ts.inference.progress import progress_bar
from lifehistory_ts.inference.record import Estimates, FitSettings
from lifehistory_ts.models.comparative import search
from lifehistory_ts.models.comparative.groups import Grouping
from lifehistory_ts.models.comparative.likelihood import Tables
from lifehistory_ts.models.comparative.mixture import Mixture, posterior
from lifehistory_ts.models.comparative.processes import ERROR_SHARES

# A replicate's search starts with the margins' logits shrunk by this factor. A weight near 0 has
# almost no gradient, so a search that began there would stay, and the replicates vary too little.
START_SHRINKAGE = 0.6

_LINEAR_DRAWS = 1000  # that stand in for the bootstrap when reps=0


class SeriesPosteriors(NamedTuple):
    """The posterior probabilities of each series, under their keys in `Estimates.extra`."""

    strengths: np.ndarray
    momenta: np.ndarray
    errors: np.ndarray


def estimate(
    mixture: Mixture, tables: Tables, grouping: Grouping, settings: FitSettings
) -> Estimates:
    """Fit the mixture to the tables, and bootstrap it."""
    maxima = search.local_maxima(mixture, tables.relative)
    best = maxima[0]
    if settings.reps:
        replicates = _bootstrap(mixture, tables.relative, grouping, maxima, settings)
        posteriors = _mean_posteriors(mixture, tables.relative, replicates)
    else:
        replicates = _linear_bootstrap(mixture, tables.relative, grouping, best, settings.seed)
        posteriors = _mean_posteriors(mixture, tables.relative, [best.params])

    raw = mixture.coefs(best.params)
    coefs = np.array([mixture.coefs(params) for params in replicates])
    overall = np.array([_overall(mixture, params) for params in replicates])
    corrected = raw
    if settings.bias_correct:
        corrected = raw - mixture.median_bias(best.params, np.array(replicates))
    extra = {
        "llf": float(best.log_likelihoods.sum() + tables.log_peak.sum()),
        "size": mixture.identified_size,
        "overall": _overall(mixture, best.params),
        "draws": np.hstack([coefs, overall]),
        **posteriors._asdict(),
    }
    return Estimates(corrected, raw, coefs[: settings.reps], best.converged, extra=extra)


def _overall(mixture: Mixture, params: np.ndarray) -> np.ndarray:
    """Return the spread, the mean share of census error, and the share that is regulated."""
    weights = mixture.weights(params)
    error_share = np.mean(weights.errors @ ERROR_SHARES)
    return np.array([mixture.variation(params), error_share, weights.split.share.mean()])


def _bootstrap(
    mixture: Mixture,
    tables: np.ndarray,
    grouping: Grouping,
    maxima: list[search.Point],
    settings: FitSettings,
) -> list[np.ndarray]:
    """Return the parameters of each replicate. It starts near whichever of `maxima` suits it."""
    rng = stream(settings.seed, "bootstrap")
    margins = slice(mixture.excess.stop, None)
    replicates = []
    with progress_bar("Replicates", settings.reps, settings.progress) as advance:
        for _ in range(settings.reps):
            centre = rng.standard_normal(mixture.size)
            objective = search.Objective(mixture, tables, grouping.random_weights(rng), centre)
            heights = [objective.reweighted(point).objective for point in maxima]
            start = maxima[int(np.argmax(heights))].params.copy()
            start[margins] *= START_SHRINKAGE
            replicates.append(objective.maximise(start, search.REPLICATE_TOLERANCE).params)
            advance(1)
    return replicates


def _linear_bootstrap(
    mixture: Mixture, tables: np.ndarray, grouping: Grouping, best: search.Point, seed: int
) -> list[np.ndarray]:
    """Return replicates that take one Newton step from `best`. Their variance is the sandwich's."""
    rng = stream(seed, "bootstrap")
    inverse = np.linalg.inv(search.Objective(mixture, tables).information(best))
    replicates = []
    for _ in range(_LINEAR_DRAWS):
        centre = rng.standard_normal(mixture.size)
        objective = search.Objective(mixture, tables, grouping.random_weights(rng), centre)
        replicates.append(best.params + inverse @ objective.reweighted(best).gradient)
    return replicates


def _mean_posteriors(
    mixture: Mixture, tables: np.ndarray, replicates: list[np.ndarray]
) -> SeriesPosteriors:
    """Return the series' posteriors, averaged over the parameters of the `replicates`."""
    totals: list[np.ndarray | float] = [0.0, 0.0, 0.0]
    for params in replicates:
        weights = mixture.weights(params)
        found = posterior(weights, tables)
        regulated = weights.split.share[:, None] * weights.strengths * found.strength_ratios
        walk = np.maximum(1 - regulated.sum(axis=1), 0)
        parts = [np.column_stack([walk, regulated]), found.momenta, found.errors]
        totals = [total + part for total, part in zip(totals, parts, strict=True)]
    return SeriesPosteriors(*(np.divide(total, len(replicates)) for total in totals))

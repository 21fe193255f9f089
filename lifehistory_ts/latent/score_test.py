"""A score statistic for whether the lags want to leave the family that was fitted."""

from __future__ import annotations

import dataclasses

import numpy as np

from lifehistory_ts.latent.likelihood import SeriesLikelihood
from lifehistory_ts.latent.process import Process

_STEP = 1e-5
_RIDGE = 1e-6  # drops a direction in which an angle has come to rest at its bound


def pull_on_lags(likelihood: SeriesLikelihood, angles: np.ndarray) -> np.ndarray:
    """For each series: the fall in deviance that freeing every lag promises, from its `angles`.

    It is what a Gauss-Newton regression of the innovations explains beyond the family's own
    directions.
    """
    design, owners = likelihood.design, np.arange(likelihood.count)
    process, fit = likelihood.process(angles, owners), likelihood.fit(angles, owners).parameters
    deviations = np.nan_to_num(likelihood.data - design.mean_path(fit))

    rows = design.rows[1:]  # the first count's variance has no bound near a unit root

    def innovations(moved: Process, values: np.ndarray = deviations[:, None]) -> np.ndarray:
        """Scaled so that their sum of squares falls as the likelihood rises."""
        found = design.filter(
            moved, np.broadcast_to(values, (*values.shape[:2], len(owners))).copy()
        )
        sd = np.sqrt(found.variance[rows])
        return found.surprises[rows] * (np.exp(np.log(sd).mean(axis=0)) / sd)[:, None]

    here = innovations(process)
    steps = _STEP * np.eye(len(angles))[:, :, None]
    within = [likelihood.process(angles + step, owners) for step in steps]
    # Towards 0, so that the process stays stationary.
    steps = _STEP * np.eye(design.order)[:, :, None] * np.where(process.partial > 0, -1, 1)
    beyond = [dataclasses.replace(process, partial=process.partial + step) for step in steps]
    slopes = [(innovations(moved) - here) / _STEP for moved in (*within, *beyond)]
    columns = np.hstack([innovations(process, design.regressors(process)), *slopes])
    gram, pulls = (
        np.einsum("tir,tjr->rij", columns, columns),
        np.einsum("tir,tr->ri", columns, here[:, 0]),
    )

    def explained(size: int) -> np.ndarray:
        block = gram[:, :size, :size] + _RIDGE * np.eye(size)
        return np.einsum(
            "ri,ri->r", pulls[:, :size], np.linalg.solve(block, pulls[:, :size, None])[..., 0]
        )

    gain = explained(columns.shape[1]) - explained(columns.shape[1] - design.order)
    return gain / np.mean(here[:, 0] ** 2, axis=0)

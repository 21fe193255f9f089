"""This module describes how a true size becomes an expected count, apart from the census error.

The "detection" d of a count is its expected value for each unit of true size. It has a known part,
the exposure e, and a part that depends on some covariates w with the effects delta:

    ln d(t) = ln e(t) + w(t)' delta.

Unlike the covariates of the population, w leaves nothing behind in the next year. Sizes are on the
scale at which d is 1. The last axis of an array holds "columns", each a set of parameters.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np


class Detection(NamedTuple):
    """The exposure and the covariates of the counts of some years. No value is missing."""

    log_exposure: np.ndarray  # (years, sites or 1)
    covariates: np.ndarray  # (years, covariates, sites or 1)

    def logs(self, effects: np.ndarray) -> np.ndarray:
        """Return ln d as (years, sites or 1, columns), for (covariates, columns) of `effects`."""
        return self.log_exposure[:, :, None] + np.einsum("tkn,kr->tnr", self.covariates, effects)

    def of_years(self, rows: slice) -> Detection:
        """Return the detection in these rows alone."""
        return Detection(self.log_exposure[rows], self.covariates[rows])


def effects_from_changes(covariate_changes: np.ndarray, log_changes: np.ndarray) -> np.ndarray:
    """Return rough effects, as (covariates, columns), by regressing changes on changes.

    Each row is the change from one count to the next: (changes, covariates) of the covariates, and
    (changes, columns) of the log counts less their log exposure. This is the estimate for a random
    walk that is counted exactly. It needs no fit, and so can set the units of one.
    """
    return np.linalg.pinv(covariate_changes) @ log_changes

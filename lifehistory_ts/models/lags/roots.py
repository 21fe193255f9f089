"""What the results of every autoregression share."""

from __future__ import annotations

from typing import Protocol, cast

import numpy as np

from lifehistory_ts.models.base.results import CensusResults, FitT


class _HasRoots(Protocol):
    @property
    def roots(self) -> np.ndarray: ...


class AutoregressiveResults(CensusResults[FitT]):
    @property
    def roots(self) -> np.ndarray:
        """The roots of the lag polynomial of `generator`, as in statsmodels.

        All lie **outside** the unit circle when the population returns to an equilibrium. They
        are the reciprocals of the eigenvalues, which the papers and the summary call roots.
        """
        return cast(_HasRoots, self.generator()).roots

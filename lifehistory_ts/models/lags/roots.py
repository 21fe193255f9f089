"""The `roots` of every autoregression's results."""

from __future__ import annotations

from typing import Any

import numpy as np


def _roots(self: Any) -> np.ndarray:
    """The roots of the lag polynomial of `generator`, as in statsmodels.

    All lie **outside** the unit circle when the population returns to an equilibrium. They are the
    reciprocals of the eigenvalues, which the papers and the summary call roots.
    """
    return self.generator().roots


roots = property(_roots)

"""A forecast: expected counts and simulated paths, labelled by calendar year."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from lifehistory_ts.census import arguments
from lifehistory_ts.inference.hypothesis import check_enough_reps


class Forecast:
    """Simulated futures that carry both noise and the uncertainty of the model.

    Each member is indexed by year. With several classes it has a column for each, and the total.

    Attributes
    ----------
    notes
        What the reader should know of this forecast.
    """

    def __init__(
        self, mean: pd.Series | pd.DataFrame, paths: np.ndarray, notes: tuple[str, ...]
    ) -> None:
        self._mean, self._paths, self.notes = mean, paths, notes

    def _labelled(self, values: Any) -> pd.Series | pd.DataFrame:
        labelled = self._mean.copy()
        labelled.iloc[:] = values
        labelled.attrs["notes"] = self.notes
        return labelled

    def _side_by_side(self, parts: dict[Any, Any]) -> pd.DataFrame:
        frame = pd.concat(parts, axis=1)
        frame.attrs["notes"] = self.notes
        return frame

    @property
    def predicted_mean(self) -> pd.Series | pd.DataFrame:
        """The expected count. With large fluctuations it lies far above the typical one."""
        return self._labelled(self._mean.to_numpy())

    @property
    def median(self) -> pd.Series | pd.DataFrame:
        """The typical count: half the paths lie above it."""
        return self.quantile(0.5)

    def quantile(self, q: Any = 0.5) -> pd.Series | pd.DataFrame:
        """The count that a share `q` of the paths lie below. A list gives a column for each."""
        shares = arguments.real_array("q", np.atleast_1d(q), ndim=1)
        if not len(shares) or ((shares < 0) | (shares > 1)).any():
            raise ValueError(f"q must lie between 0 and 1, as in q=0.05, not {q!r}.")
        found = map(self._labelled, np.quantile(self._paths, shares, axis=1, method="nearest"))
        if not np.ndim(q):
            return next(found)
        return self._side_by_side(dict(zip(shares.tolist(), found, strict=True)))

    @property
    def paths(self) -> pd.DataFrame:
        """A column for each simulated future; with several classes, ``paths["total"]`` is so."""
        columns = pd.RangeIndex(self._paths.shape[1], name="path")
        if self._paths.ndim == 3:
            columns = pd.MultiIndex.from_product([self._mean.columns, columns])
        values = np.moveaxis(self._paths, 1, -1).reshape(len(self._mean), -1)
        return pd.DataFrame(values, self._mean.index, columns, copy=True)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """``mean``, ``lower`` and ``upper`` by year; for several classes, a column of each."""
        alpha = arguments.significance_level(alpha)
        check_enough_reps(self._paths.shape[1], alpha)
        lower, upper = self.quantile(alpha / 2), self.quantile(1 - alpha / 2)
        return self._side_by_side({"mean": self._mean, "lower": lower, "upper": upper})

    def __repr__(self) -> str:
        frame = self.summary_frame()
        parts = {name: frame[name] for name in ("mean", "lower", "upper")}
        return "\n".join([repr(pd.concat({"median": self.median, **parts}, axis=1)), *self.notes])

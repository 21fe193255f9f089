"""The mean strength of regulation that a comparison predicts for given traits."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from lifehistory_ts.census import arguments
from lifehistory_ts.census.docstrings import documented
from lifehistory_ts.models.comparative import format_2
from lifehistory_ts.models.comparative.design import plain_label
from lifehistory_ts.models.comparative.inference import MeanStrengths


@documented
class StrengthPrediction:
    """The mean strength of regulation of populations with given traits, from `get_prediction`.

    The mean counts unregulated populations as 0.
    """

    def __init__(self, means: MeanStrengths, index: pd.Index, name: str) -> None:
        self._means = means
        self._index = index
        self._name = name

    @property
    def predicted_mean(self) -> pd.Series:
        """The mean strength for each row of traits."""
        return pd.Series(self._means.estimate, self._index, name=self._name, copy=True)

    @property
    def se_mean(self) -> pd.Series:
        """The standard error of each mean, by the delta method."""
        return pd.Series(self._means.std_err, self._index, name=self._name, copy=True)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return intervals for the means. Single populations vary more widely.

        Parameters
        ----------
        $alpha

        Returns
        -------
        DataFrame
            The columns ``lower`` and ``upper``.
        """
        ends = self._means.intervals(arguments.significance_level(alpha))
        return pd.DataFrame(ends, self._index, ["lower", "upper"])

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the means with their standard errors and intervals.

        Parameters
        ----------
        $alpha

        Returns
        -------
        DataFrame
            The columns ``mean``, ``mean_se``, ``mean_ci_lower`` and ``mean_ci_upper``.
        """
        values = np.column_stack([self.predicted_mean, self.se_mean, self.conf_int(alpha)])
        columns = ["mean", "mean_se", "mean_ci_lower", "mean_ci_upper"]
        return pd.DataFrame(values, self._index, columns)

    def __getstate__(self) -> dict[str, Any]:
        """Return what a pickle holds: plain lists and numbers, under keys that are for good."""
        means = {name: np.asarray(value).tolist() for name, value in self._means._asdict().items()}
        return {
            "means": means,
            "labels": [plain_label(label) for label in self._index],
            "label_names": [None if name is None else str(name) for name in self._index.names],
            "name": self._name,
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "means" not in state:  # it was pickled with its whole fit
            fit = format_2.fit_of_prediction(state["_fit"])
            self._means = fit.means_at(state["_rows"])
            self._index = state["_index"]
            self._name = fit.design.strength
            return
        fields: dict[str, Any] = {
            name: np.array(value) if isinstance(value, list) else value
            for name, value in state["means"].items()
        }
        self._means = MeanStrengths(**fields)
        self._index = pd.Index(state["labels"])
        if len(self._index):  # an empty index cannot show that it has several levels
            self._index = self._index.set_names(state["label_names"])
        self._name = state["name"]

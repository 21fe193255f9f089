"""What the columns of a model's counts are, and the rules that follow from that.

Most models take one series, or several classes that are counted together. A family whose columns
are something else, such as sites with gaps and covariates of their own, subclasses `ColumnRules`
and names the subclass in its `Traits`. Shared code asks these rules, and never which family it has.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from lifehistory_ts.census.alignment import Rows
from lifehistory_ts.census.counts import Census


class ColumnRules:
    """The rules for one series, or for classes that are counted together."""

    are_sites = False  # whether `fit_many` looks for a level of sites among a table's labels
    usable_count = "complete count"  # what a note says is lacking in a year that cannot be used

    def usable_years(self, census: Census) -> np.ndarray:
        """Return, for each year of the census, whether it has counts that the model can use."""
        return census.counted

    def describe(self, names: Sequence[str]) -> str:
        """Return the columns' names as a summary lists them."""
        return ", ".join(names)

    def equations(self, census: Census) -> int:
        """Return the number of regressions that share the residual degrees of freedom."""
        return len(census.names)

    def sample_size(self, *, years: int, values: int) -> int:
        """Return the n of the BIC and the HQIC, given the numbers of fitted years and values."""
        return years

    def given_covariates(self, exog: Any, rows: Rows, names: Sequence[str]) -> Any:
        """Return a user's `exog` for counts with these `rows` and columns, as a table by year."""
        return exog

    def formula_covariates(self, design: pd.DataFrame) -> pd.DataFrame:
        """Return the design columns of a formula, named as the constructor should get them."""
        return design

    def future_covariates(
        self, census: Census, exog: Any, rows: Rows, *, read: Sequence[str], names: Sequence[str]
    ) -> pd.DataFrame | None:
        """Return the later years' `exog` if the columns need it read in a way of their own.

        None means that it is read as any table by year. `names` are the covariates that the fit
        had, and `read` are those among them that must be found in `exog`.
        """
        return None

    def check_unused(self, unused: Sequence[Any]) -> None:
        """Check the labels of those columns of appended counts that the model has no use for."""

"""The counts that a forecast starts from: the census, its first years, or more than was fitted."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from lifehistory_ts.census.counts import Census
from lifehistory_ts.census.formula import Formula


class Past(NamedTuple):
    """With the options and formula of a model of those counts. The last year has a count."""

    census: Census
    options: Mapping[str, Any]
    formula: Formula | None

    @property
    def year_name(self) -> str | None:
        """What the fit's table called the years, as later tables may."""
        return (self.formula and self.formula.year_name) or self.options.get("time")

    def by_year(self, option: str) -> np.ndarray:
        """An option such as obs_cv in each year; 0 throughout if the model is without it."""
        given, years = self.options.get(option), self.census.years.tolist()
        return np.array([given[year] for year in years]) if given else np.zeros(len(years))

    def before(self, year: int) -> Past:
        census = self.census
        rows = slice(np.flatnonzero(census.visited & (census.years < year))[-1] + 1)
        if rows.stop == len(census.years):
            return self
        cut = {name: getattr(census, name)[rows] for name in ("years", "counts", "covariates")}
        return self._replace(census=dataclasses.replace(census, **cut))

"""The counts and traits of a comparison, with what is computed from them before any fit."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from lifehistory_ts.census.counts import Census
from lifehistory_ts.census.formula import Formula
from lifehistory_ts.inference.progress import progress_bar
from lifehistory_ts.inference.record import FitSettings, Record
from lifehistory_ts.models.base.family import Past
from lifehistory_ts.models.comparative import estimation
from lifehistory_ts.models.comparative.design import Comparison
from lifehistory_ts.models.comparative.groups import Grouping
from lifehistory_ts.models.comparative.likelihood import LogSeries, Tables, likelihood_tables
from lifehistory_ts.models.comparative.mixture import Mixture


class Database:
    """The checked input. Each thing that follows from it is computed when it is first needed.

    Only `check_assumptions` sets `wandering_equilibrium`, which lets that of a regulated population
    wander as the drift of a walk may.
    """

    def __init__(
        self,
        census: Census,
        design: Comparison,
        formula: Formula | None,
        *,
        wandering_equilibrium: bool = False,
    ) -> None:
        self.census = census
        self.design = design
        self.formula = formula
        self._wandering_equilibrium = wandering_equilibrium
        self._tables: Tables | None = None

    @property
    def past(self) -> Past:
        """All that is saved of a model."""
        return Past(self.census, vars(self.design), self.formula)

    @property
    def formula_text(self) -> str | None:
        """The formula, without the stand-in on its left."""
        if self.formula is None:
            return None
        return "~" + self.formula.text.partition("~")[2]

    @cached_property
    def series(self) -> list[LogSeries]:
        """The log counts of each population that is used."""
        return self.design.series(self.census, wandering_equilibrium=self._wandering_equilibrium)

    @cached_property
    def lengths(self) -> np.ndarray:
        """The number of counts in each series that is used."""
        return np.count_nonzero(~np.isnan(self.census.counts[:, self.design.used]), axis=0)

    @cached_property
    def limits(self) -> np.ndarray:
        """The largest stable strength of each population."""
        return self.design.limits()

    @cached_property
    def ranks(self) -> np.ndarray:
        """The place of each series that is used, when they are sorted by label."""
        names = np.array(self.census.names)[self.design.used]
        return np.argsort(np.argsort(names, kind="stable"))

    @cached_property
    def grouping(self) -> Grouping:
        return Grouping(self.design.traits, self.design.groups, self.ranks)

    @cached_property
    def mixture(self) -> Mixture:
        return Mixture(
            self.design.traits, self.limits, wandering_equilibrium=self._wandering_equilibrium
        )

    def tables(self, progress: bool | None = None) -> Tables:
        """Return the likelihood table of each series."""
        if self._tables is None:
            with progress_bar("Series", len(self.series), progress) as advance:
                self._tables = likelihood_tables(self.series, advance)
        return self._tables

    def estimate(self, settings: FitSettings) -> Record:
        """Fit the model, and return all that its results save."""
        tables = self.tables(settings.progress)
        return Record(estimation.estimate(self.mixture, tables, self.grouping, settings), settings)

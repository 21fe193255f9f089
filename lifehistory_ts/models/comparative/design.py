"""The checked input of a comparison: which populations are used, and what is known of each."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from lifehistory_ts.census.counts import Census, floored_logs
from lifehistory_ts.census.regressors import first_dependent_column
from lifehistory_ts.models.comparative.likelihood import LogSeries, Schedule
from lifehistory_ts.models.comparative.processes import Lags, lags_of

# Beyond the coefficients: the spread and the error must be learnt from them.
SPARE_POPULATIONS = 4

# Yearly growth rates that differ by less than this are equal, but for rounding.
NO_FLUCTUATION = 1e-9

OK = "ok"
ZEROS = "zeros"


@dataclass(frozen=True, eq=False, kw_only=True)
class Comparison:
    """The checked input, as plain values. These fields are saved."""

    # These have an entry for each column of the counts.
    labels: list[Any]
    label_names: list[str | None]  # the names of the labels' levels
    status: list[str]  # OK, or why it is left out
    messages: list[str]

    # These have an entry for each population that is used.
    used: np.ndarray  # its column in the counts
    traits: np.ndarray  # (used, columns), with the constant first
    trait_names: list[str]
    groups: np.ndarray | None  # numbered from 0
    maturity: np.ndarray
    survival: np.ndarray | None
    shares: list[tuple[tuple[str, float], ...]]  # each vital rate's share of the density dependence
    error: np.ndarray | None  # (years, used): the known variance on logarithms

    trend: bool
    # For check_assumptions: the fields of the comparison that also uses the series with zeros, or
    # why there is none.
    with_zeros: dict[str, Any] | str = "The model was saved without their traits"

    @property
    def strength(self) -> str:
        """The name of the strength that is compared."""
        return "mu_D" if self.survival is None else "D"

    @property
    def index(self) -> pd.Index:
        """The labels of all populations."""
        return pd.Index(self.labels).set_names(self.label_names)

    def lags(self, at: int) -> Lags:
        """Return the lags of the used population at this position."""
        survival = None if self.survival is None else float(self.survival[at])
        return lags_of(int(self.maturity[at]), survival, self.shares[at])

    def limits(self) -> np.ndarray:
        """Return each population's largest stable strength. D is mu_D over adult mortality."""
        strongest = np.array([self.lags(at).strongest for at in range(len(self.used))])
        if self.survival is None:
            return strongest
        return strongest / (1 - self.survival)

    def series(self, census: Census, *, wandering_equilibrium: bool = False) -> list[LogSeries]:
        """Return the log counts of each population that is used."""
        series = []
        for at, column in enumerate(self.used):
            counts = census.counts[:, column]
            counted = np.flatnonzero(~np.isnan(counts))
            logs = floored_logs(counts[counted])  # only check_assumptions lets a zero get here
            mean_error = None
            relative_error = None
            if self.error is not None:
                variances = self.error[counted, at]
                logs += variances / 2  # an error factor with mean 1 has a mean logarithm below 0
                mean_error = float(variances.mean())
                ratios = variances / mean_error if mean_error else np.ones(len(counted))
                relative_error = tuple(ratios.round(12).tolist())
            schedule = Schedule(
                years=tuple((counted - counted[0]).tolist()),
                relative_error=relative_error,
                lags=self.lags(at),
                trend=self.trend,
                wandering_equilibrium=wandering_equilibrium,
            )
            series.append(LogSeries(schedule, logs, mean_error))
        return series

    def subset(self, keep: np.ndarray) -> Comparison:
        """Return the comparison of the used populations for which `keep` is true.

        A trait that then repeats others, as does a category without members, is dropped.
        """
        traits = self.traits[keep]
        names = list(self.trait_names)
        dependent = first_dependent_column(traits[:, 1:])
        while dependent is not None:
            traits = np.delete(traits, 1 + dependent, axis=1)
            del names[1 + dependent]
            dependent = first_dependent_column(traits[:, 1:])
        return replace(
            self,
            used=self.used[keep],
            traits=traits,
            trait_names=names,
            groups=None if self.groups is None else pd.factorize(self.groups[keep])[0],
            maturity=self.maturity[keep],
            survival=None if self.survival is None else self.survival[keep],
            shares=[self.shares[at] for at in np.flatnonzero(keep)],
            error=None if self.error is None else self.error[:, keep],
        )


def plain_label(label: Any) -> Any:
    """Return a label as a number, a text or a tuple of those, which any version can load."""
    if isinstance(label, tuple):
        return tuple(plain_label(part) for part in label)
    if isinstance(label, np.generic):
        label = label.item()
    return label if type(label) in (int, float, str) else str(label)

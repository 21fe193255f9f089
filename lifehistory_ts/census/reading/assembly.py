"""From counts that each have a year and a series to the table that `read_census` returns."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from lifehistory_ts.census.reading import cells
from lifehistory_ts.census.reading.columns import Where
from lifehistory_ts.census.reading.numbers import missing_codes
from lifehistory_ts.census.years import year_index
from lifehistory_ts.exceptions import CensusError

MAX_VALUES = 50_000_000
AGGREGATES = ("max", "mean", "sum")


@dataclass(frozen=True)
class Counts:
    """A block of the file's counts. `years` and `series` broadcast to the shape of `values`."""

    values: np.ndarray
    years: np.ndarray
    series: np.ndarray  # positions in `labels`
    labels: pd.Index
    written: Sequence[str]  # the cells, row after row
    where: Where
    zeros: np.ndarray | None = None  # by year and series: where the lack of a row means 0

    def to_frame(self, aggregate: str | None, doubts: list[str]) -> pd.DataFrame:
        axis = np.unique(self.years)
        check_size(len(self.labels), "series", len(axis), "years")
        values = self.values.ravel()
        self._note_codes(values, doubts)
        places = (np.searchsorted(axis, self.years) * len(self.labels) + self.series).ravel()
        table = np.full((len(axis), len(self.labels)), np.nan)
        flat = table.reshape(-1)
        if aggregate is None:
            flat[places] = values
        elif aggregate == "max":
            np.fmax.at(flat, places, values)
        else:
            counted = ~np.isnan(values)
            visits = np.bincount(places[counted], minlength=table.size)
            sums = np.bincount(places[counted], values[counted], minlength=table.size)
            np.divide(sums, visits if aggregate == "mean" else 1, out=flat, where=visits > 0)
            if aggregate == "sum":
                self._note_unequal_effort(visits.reshape(table.shape), axis, doubts)
        if self.zeros is not None:
            table[self.zeros] = 0
            if aggregate == "mean":
                doubts.append(
                    "zero_fill= fills years, not visits, so each mean is of the visits that "
                    "recorded the species, and may be too high. Consider aggregate='max'."
                )
        return pd.DataFrame(table, year_index(axis), self.labels, copy=False)

    def _note_codes(self, values: np.ndarray, doubts: list[str]) -> None:
        for at in missing_codes(values, np.broadcast_to(self.series, self.values.shape).ravel()):
            cell = str(self.written[at])
            code = cell if cell == str(cells.from_value(float(values[at]))) else repr(cell)
            doubts.append(
                f"{self.where(at)} holds {cell}, which is unlike the rest of its series but was "
                f"read as a number. If it means 'not counted', pass na_values=[{code}]."
            )

    def _note_unequal_effort(self, visits: np.ndarray, axis: np.ndarray, doubts: list[str]) -> None:
        fewer = (visits > 0) & (visits < visits.max(axis=0))
        if fewer.any():
            year, series = np.unravel_index(fewer.argmax(), fewer.shape)
            doubts.append(
                f"The sum for {self.labels[[series]].tolist()[0]!r} in {axis[year]} is of "
                f"{visits[year, series]} of up to {visits[:, series].max()} counts a year (such "
                f"sums: {fewer.sum():,}). Sums of unequal effort cannot be compared; consider "
                "aggregate='mean' or 'max'."
            )


def check_size(count: int, noun: str, length: int, unit: str) -> None:
    if count * length > MAX_VALUES:
        raise CensusError(
            f"{count:,} {noun} over {length:,} {unit} are past the limit of {MAX_VALUES:,} values. "
            "Check by= and time=, or read the file with pandas and pass a long table to fit_many."
        )

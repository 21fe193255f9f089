"""A `RecordList` is a long table that has a row for what was found, and none for a zero.

Its series are named by an index with one level for each column of the caller's `by`. One level
holds the species, and others may describe it, as its family does. All the remaining levels together
are here called the *site*. A *visit* is one plot or date of a site within a year.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from lifehistory_ts.census.reading.assembly import Surveys, check_size, label_at
from lifehistory_ts.census.reading.names import could_be_rank, is_place, is_rank, is_taxon

# A series that was never this small has hardly fallen to zero between two counts.
_RARE_COUNT = 20


@dataclass(frozen=True, eq=False)
class RecordList:
    """The series and the year of each row of a list of records."""

    labels: pd.Index  # the name of each series
    species_level: int  # the level of `labels` that holds the species
    series: np.ndarray  # for each row, the position of its series in `labels`
    years: np.ndarray  # for each row, its year

    @cached_property
    def _taxon_levels(self) -> list[int]:
        """Return the level of the species, with the levels that describe it."""
        levels = []
        for level, name in enumerate(self.labels.names):
            describes = is_rank(name) or (could_be_rank(name) and self._follows_species(level))
            if level == self.species_level or describes:
                levels.append(level)
        return levels

    def _follows_species(self, level: int) -> bool:
        """Return whether each species has only one value in a level."""
        species = self._numbered([self.species_level])
        return bool(self._numbered([self.species_level, level]).max() == species.max())

    def _numbered(self, levels: Iterable[int]) -> np.ndarray:
        """Return for each series a number from 0, shared by those that agree in these levels."""
        codes = [self.labels.get_level_values(level).factorize()[0] for level in levels]
        return _combined(np.zeros(len(self.labels), dtype=np.int64), *codes)

    @cached_property
    def _site_of_series(self) -> np.ndarray:
        """Return the number of each series' site. If only species are labelled, all share one."""
        all_levels = range(self.labels.nlevels)
        return self._numbered(level for level in all_levels if level not in self._taxon_levels)

    @cached_property
    def site_of_row(self) -> np.ndarray:
        """Return the number of each row's site."""
        return self._site_of_series[self.series]

    @cached_property
    def _year_of_row(self) -> np.ndarray:
        """Return the position of each row's year among the distinct years, in ascending order."""
        return np.unique(self.years, return_inverse=True)[1]

    def note_doubtful_levels(self, doubts: list[str]) -> None:
        """Warn of a level that was taken for sites, although it may describe the species."""
        for level, name in enumerate(self.labels.names):
            if level in self._taxon_levels or is_place(name):
                continue
            if self._numbered([level]).max() > 0 and self._follows_species(level):
                doubts.append(
                    f"zero_fill= took the column {name!r} for sites that are surveyed apart, but "
                    "no species has two of its values. If it describes the species, as a family "
                    "does, leave it out of by=."
                )

    def with_every_species_at_every_site(self) -> RecordList:
        """Return the list with further labels, for each species at each site that never had it.

        The present labels keep their positions, so `series` stays right.
        """
        # Find the position in `labels` of the first series of each site, and of each taxon, which
        # is a species with the levels that describe it.
        _, first_of_site = np.unique(self._site_of_series, return_index=True)
        _, first_of_taxon = np.unique(self._numbered(self._taxon_levels), return_index=True)
        if len(first_of_site) == 1:
            return self  # the only site has every species already
        pair_count = len(first_of_site) * len(first_of_taxon)
        # This refuses a result that would have too many values.
        check_size(pair_count, "series", self._year_of_row.max() + 1, "years")

        # Each pair takes some levels from a series of its site, and the rest from one of its taxon.
        # The sites run A, A, B, B while the taxa run x, y, x, y.
        of_site = np.repeat(first_of_site, len(first_of_taxon))
        of_taxon = np.tile(first_of_taxon, len(first_of_site))
        levels = []
        for level in range(self.labels.nlevels):
            source = of_taxon if level in self._taxon_levels else of_site
            levels.append(self.labels.get_level_values(level)[source])
        all_pairs = pd.MultiIndex.from_arrays(levels, names=self.labels.names)
        # `unique` keeps the first of equal labels, so only the new pairs are added.
        return replace(self, labels=self.labels.append(all_pairs).unique())

    def unrecorded(self) -> np.ndarray:
        """Return where a series has no row although another species at its site has one.

        The result is a boolean array of shape (distinct years, series).
        """
        # A site was surveyed in each year in which it has any row.
        was_surveyed = self._rows_by_year_and_site(np.arange(len(self.series))) > 0
        is_unrecorded = was_surveyed[:, self._site_of_series]
        is_unrecorded[self._year_of_row, self.series] = False
        return is_unrecorded

    def _rows_by_year_and_site(self, rows: np.ndarray) -> np.ndarray:
        """Return how many of the rows at these positions there are, as (distinct years, sites)."""
        year_count = self._year_of_row.max() + 1
        site_count = self._site_of_series.max() + 1
        check_size(len(self.labels), "series", year_count, "years")
        places = self._year_of_row[rows] * site_count + self.site_of_row[rows]
        totals = np.bincount(places, minlength=year_count * site_count)
        return totals.astype(np.int32).reshape(year_count, site_count)

    def surveys(self, marks: Iterable[np.ndarray], *, classes: int) -> Surveys:
        """Return the zeros and the visits, for a result in which each series has `classes` columns.

        Each of `marks` numbers the cells of a column that tells visits apart, such as the plots.
        """
        visit_of_row = _combined(self.site_of_row, self._year_of_row, *marks)
        _, first_rows = np.unique(visit_of_row, return_index=True)
        visits = self._rows_by_year_and_site(first_rows)[:, self._site_of_series]
        distinct_records = _combined(visit_of_row, self.series).max() + 1
        return Surveys(
            implied_zeros=self.unrecorded().repeat(classes, axis=1),
            visits=visits.repeat(classes, axis=1),
            are_told_apart=distinct_records == len(self.series),
        )

    def recurs_every_year(self, mark: np.ndarray) -> bool:
        """Return whether each site has the same plots in every year. `mark` numbers the plots."""
        site_of_row = self.site_of_row
        plot_of_row = _combined(site_of_row, mark)
        years_of_plot = _distinct_by_group(self._year_of_row, plot_of_row)
        years_of_site = _distinct_by_group(self._year_of_row, site_of_row)
        return bool((years_of_plot[plot_of_row] == years_of_site[site_of_row]).all())


def _combined(first: np.ndarray, *others: np.ndarray) -> np.ndarray:
    """Number from 0 the distinct combinations of some arrays of whole numbers from 0."""
    numbers = first
    for other in others:
        numbers, _ = pd.factorize(numbers * (other.max() + 1) + other)
    return numbers


def _distinct_by_group(values: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """Return how many distinct values each group has. Both arrays hold whole numbers from 0."""
    _, first_of_each = np.unique(_combined(groups, values), return_index=True)
    return np.bincount(groups[first_of_each])


def note_missing_zeros(
    labels: pd.Index, series: np.ndarray, years: np.ndarray, values: np.ndarray, doubts: list[str]
) -> None:
    """Append a warning to `doubts` if the file seems to leave out its zeros.

    `values` holds the counts, as (rows of the file, columns of counts), and the other arguments are
    those of `RecordList`. The signs are that the counts are whole, that no row is all zero, and
    that a rare species lacks a row where another species has one. Sites are visited one by one, but
    species are surveyed together, so a file without species gives no sign.
    """
    # Find the levels with a name such as "species" or "scientificName". The first is used.
    taxon_levels = [level for level, name in enumerate(labels.names) if is_taxon(name)]
    if not taxon_levels:
        return
    has_row_of_zeros = (values == 0).all(axis=1).any()
    # Fractions suggest an index of abundance, which lacks a row where it could not be calculated.
    has_fractions = (values % 1 > 0).any()
    if has_row_of_zeros or has_fractions:
        return
    species_level = taxon_levels[0]
    is_unrecorded = RecordList(labels, species_level, series, years).unrecorded()
    # A series is rare if any of its counts is small. `is_rare` has one entry for each series, and
    # broadcasts over the years of `is_unrecorded`, which is (distinct years, series).
    rare_series = series[(values <= _RARE_COUNT).any(axis=1)]
    is_rare = np.isin(np.arange(len(labels)), rare_series)
    is_suspect = is_unrecorded & is_rare
    if not is_suspect.any():
        return
    # The first suspect, in the earliest year, is the example. `label_at` gives its series' label.
    row, column = np.unravel_index(is_suspect.argmax(), is_suspect.shape)
    doubts.append(
        f"{label_at(labels, int(column))!r} has no row for {np.unique(years)[row]}, although other "
        f"species have (such gaps: {is_unrecorded.sum():,}), and no count is 0. These were read "
        "as 'not counted', which hides a local extinction. If the file lists only what was "
        f"found, pass zero_fill={labels.names[species_level]!r}; if not, give each gap a row with "
        "NA."
    )

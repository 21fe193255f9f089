"""These functions handle lists of records, which have a row for what was found and none for a zero.

Such a file is a long table. Its series are named by `labels`, an index with one level for each
column of the caller's `by`. The level at position `species_level` holds the species, and all other
levels together are here called the *site*. For each row of the file, `series` has the position of
its series in `labels`, and `years` has its year.
"""

from __future__ import annotations

import numpy as np
import pandas as pd

from lifehistory_ts.census.reading.assembly import check_size, label_at
from lifehistory_ts.census.reading.names import is_taxon

# A series that was never this small has hardly fallen to zero between two counts.
_RARE_COUNT = 20


def _site_of_each_series(labels: pd.Index, species_level: int) -> pd.Index:
    """Return the labels without the species. If only species are labelled, all share one site."""
    if labels.nlevels == 1:
        return pd.Index(np.zeros(len(labels)))
    return labels.droplevel(species_level)


def with_every_species_at_every_site(
    labels: pd.Index, species_level: int, years: np.ndarray
) -> pd.Index:
    """Return `labels`, followed by a label for each species at each site that never recorded it."""
    if labels.nlevels == 1:
        return labels
    one_label_a_site = labels[~_site_of_each_series(labels, species_level).duplicated()]
    species = labels.unique(species_level)
    site_count = len(one_label_a_site)
    check_size(site_count * len(species), "series", len(np.unique(years)), "years")

    # Repeat each site's label once for each species, and then put the species in.
    levels = [
        one_label_a_site.get_level_values(level).repeat(len(species))
        for level in range(labels.nlevels)
    ]
    levels[species_level] = species[np.tile(np.arange(len(species)), site_count)]
    all_pairs = pd.MultiIndex.from_arrays(levels, names=labels.names)
    return labels.append(all_pairs).unique()


def unrecorded(
    labels: pd.Index, species_level: int, series: np.ndarray, years: np.ndarray
) -> np.ndarray:
    """Return where a series has no row although another species at its site has one.

    The result is a boolean array of shape (distinct years, series).
    """
    distinct_years, year_positions = np.unique(years, return_inverse=True)
    check_size(len(labels), "series", len(distinct_years), "years")
    site_of_series, _ = _site_of_each_series(labels, species_level).factorize()
    # A site was surveyed in each year in which it has any row.
    was_surveyed = np.zeros((len(distinct_years), site_of_series.max() + 1), dtype=bool)
    was_surveyed[year_positions, site_of_series[series]] = True
    is_unrecorded = was_surveyed[:, site_of_series]
    is_unrecorded[year_positions, series] = False
    return is_unrecorded


def note_missing_zeros(
    labels: pd.Index, series: np.ndarray, years: np.ndarray, values: np.ndarray, doubts: list[str]
) -> None:
    """Append a warning to `doubts` if the file seems to leave out its zeros.

    `values` holds the counts, as (rows of the file, columns of counts). The signs are that no row
    is all zero, and that a rare species lacks a row where another species has one. Sites are
    visited one by one, but species are surveyed together, so a file without species gives no sign.
    """
    taxon_levels = [level for level, name in enumerate(labels.names) if is_taxon(name)]
    if not taxon_levels:
        return
    has_row_of_zeros = (values == 0).all(axis=1).any()
    if has_row_of_zeros:
        return
    species_level = taxon_levels[0]
    is_unrecorded = unrecorded(labels, species_level, series, years)
    rare_series = series[(values <= _RARE_COUNT).any(axis=1)]
    is_rare = np.isin(np.arange(len(labels)), rare_series)
    is_suspect = is_unrecorded & is_rare
    if not is_suspect.any():
        return
    row, column = np.unravel_index(is_suspect.argmax(), is_suspect.shape)
    doubts.append(
        f"{label_at(labels, int(column))!r} has no row for {np.unique(years)[row]}, although other "
        f"species have (such gaps: {is_unrecorded.sum():,}), and no count is 0. These were read "
        "as 'not counted', which hides a local extinction. If the file lists only what was "
        f"found, pass zero_fill={labels.names[species_level]!r}; if not, give each gap a row with "
        "NA."
    )

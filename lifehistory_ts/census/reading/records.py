"""Lists of records, which have a row for what was found and none for a zero."""

from __future__ import annotations

import numpy as np
import pandas as pd

from lifehistory_ts.census.reading.assembly import check_size
from lifehistory_ts.census.reading.names import is_taxon

_RARE = 20  # a series that was never this small has hardly fallen to zero between two counts


def _surveys(labels: pd.Index, level: int) -> pd.Index:
    """What labels each series apart from its species, such as the site."""
    return labels.droplevel(level) if labels.nlevels > 1 else pd.Index(np.zeros(len(labels)))


def at_every_survey(labels: pd.Index, level: int, years: np.ndarray) -> pd.Index:
    """`labels`, and then each species at the sites that never recorded it."""
    if labels.nlevels == 1:
        return labels
    sites, species = labels[~_surveys(labels, level).duplicated()], labels.unique(level)
    check_size(len(sites) * len(species), "series", len(np.unique(years)), "years")
    levels = [sites.get_level_values(at).repeat(len(species)) for at in range(labels.nlevels)]
    levels[level] = species[np.tile(np.arange(len(species)), len(sites))]
    return labels.append(pd.MultiIndex.from_arrays(levels, names=labels.names)).unique()


def unrecorded(labels: pd.Index, level: int, series: np.ndarray, years: np.ndarray) -> np.ndarray:
    """By year and series: whether it has no row, although another species there has one."""
    axis, rows = np.unique(years, return_inverse=True)
    check_size(len(labels), "series", len(axis), "years")
    sites = _surveys(labels, level).factorize()[0]
    surveyed = np.zeros((len(axis), sites.max() + 1), dtype=bool)
    surveyed[rows, sites[series]] = True
    absent = surveyed[:, sites]
    absent[rows, series] = False
    return absent


def note_missing_zeros(
    labels: pd.Index, series: np.ndarray, years: np.ndarray, values: np.ndarray, doubts: list[str]
) -> None:
    """Sites are visited one by one, but species are surveyed together, so only they raise doubt."""
    level = next((at for at, name in enumerate(labels.names) if is_taxon(name)), None)
    if level is None or (values == 0).all(axis=1).any():
        return
    absent = unrecorded(labels, level, series, years)
    is_rare = np.isin(np.arange(len(labels)), series[(values <= _RARE).any(axis=1)])
    if (suspects := absent & is_rare).any():
        row, column = np.unravel_index(suspects.argmax(), suspects.shape)
        doubts.append(
            f"{labels[[column]].tolist()[0]!r} has no row for {np.unique(years)[row]}, although "
            f"other species have (such gaps: {absent.sum():,}), and no count is 0. These were read "
            "as 'not counted', which hides a local extinction. If the file lists only what was "
            f"found, pass zero_fill={labels.names[level]!r}; if not, give each gap a row with NA."
        )

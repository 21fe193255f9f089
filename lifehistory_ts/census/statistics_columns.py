"""Refuse a table whose columns are not all counts, but an estimate with its error or its effort.

A model of several sites or classes adds its columns up, so it would add a standard error or the
ends of an interval to the population. Such columns are known by their names. But "SE" may be the
south-east and "Upper" a reach of a river, so the other columns must agree with that reading.

A name is split into its *role*, such as a lower limit, and its *stem*, which is the words that are
left: "moose" for "moose_lcl95", and none for "Lower CI".
"""

from __future__ import annotations

import re
from enum import Enum
from typing import NamedTuple

import numpy as np

from lifehistory_ts.census.alignment import list_sites
from lifehistory_ts.census.counts import Census
from lifehistory_ts.census.reading.cells import name_key
from lifehistory_ts.census.reading.year_labels import words_of
from lifehistory_ts.exceptions import data_error


class _Role(Enum):
    """What a column may be, with a pattern for the word of its name that says so."""

    LOWER = "lcl|lci|lcb|lwr|lo|min|minimum|cilow|lowerci|lower|low|bas"
    UPPER = "ucl|uci|ucb|upr|hi|max|maximum|cihigh|upperci|upper|high|haut"
    ERROR = "se|sd|sem|cv|std|stderr|sterr|stdev|stddev|err|error|deviation|var|variance"


# Words for limits that are also common in the names of places.
_PLACE_WORDS = {"lower", "upper", "low", "high", "bas", "haut"}
# Words that show that a name is that of a statistic, but not of which.
_STATISTICAL = re.compile(r"ci|cl|ic|cri|hpd|conf|confidence|limit|bound|standard|dev|of|9[05]|80")
# Words for the estimate itself.
_ESTIMATE = re.compile(
    "est|estimated?|mean|median|best|fit|counts?|n|hat|nhat|number|index|abundance|density"
    "|pop|population|size|value"
)
# Words which show that "SE", "SD", "Upper" and "Lower" stand among other places.
_OTHER_PLACES = {"ne", "nw", "sw", "nd", "middle", "mid", "central"}
# The ends of a 95% or a 90% interval as percentiles, such as "2.5%" and "q97.5".
_PERCENTILE = re.compile(r"[qpx]?0?(?P<percent>2\.5|97\.5)[%.]?|(?P<whole>5|95)%")
_EFFORT = re.compile(
    "(survey|sampling|search)?effort|(party|person|survey|net)?hours|trap(nights|days)|n?visits"
)
_LONGEST_CODE = 3  # letters in a site's code, such as "SD" or "VAR"
_SHARE_IN_ORDER = 0.9  # of the years; in the rest a limit may have been mistyped


class _Name(NamedTuple):
    """A column's name, taken apart."""

    role: _Role | None
    stem: tuple[str, ...]
    could_be_place: bool  # as "Upper Lake" could, but not "upper CI" or "maximum"
    is_estimate: bool  # whether it is a name such as "estimate" or "mean count"


def is_named_like_effort(name: str) -> bool:
    """Return whether a name, such as "PartyHours", "north.hours" or "log(effort)", means effort."""
    return any(_EFFORT.fullmatch(text) for text in (name_key(name), *words_of(name)))


def _is_effort_column(name: str, census: Census) -> bool:
    """Return whether a column is named for effort alone, or for another column and its effort."""
    if _EFFORT.fullmatch(name_key(name)):
        return True
    rest = [word for word in words_of(name) if not _EFFORT.fullmatch(word)]
    return is_named_like_effort(name) and any(list(words_of(each)) == rest for each in census.names)


def check_no_statistics(census: Census, kind: str) -> None:
    """Refuse columns that hold the error, the limits or the effort of another column.

    `kind` says what a column should be, such as "site" or "class", for the message.
    """
    # `census.names` are the columns of `census.counts`, which is (years, columns). `efforts`,
    # `limits` and `errors` hold positions among them. `name_key` drops case and spacing.
    names = [_taken_apart(name) for name in census.names]
    efforts = [at for at, name in enumerate(census.names) if _is_effort_column(name, census)]
    # Beside a column such as "NW" or "Middle", "SE" and "Upper" are taken for places too.
    are_among_places = any(_OTHER_PLACES.intersection(name.stem) for name in names)
    limits = _limit_columns(names, census.counts, are_among_places=are_among_places)
    errors = _error_columns(names, limits, are_among_places=are_among_places)
    refused = sorted({*efforts, *limits, *errors})
    if not refused:
        return

    if efforts:
        what = "the effort behind a count, or its error"
        use = "StateSpaceAR and MultiSiteAR take the effort as exposure=."
    else:
        what = "the error or the limits of an estimate"
        use = (
            "A standard error goes in obs_cv=se / estimate, or in "
            "obs_variance=np.log1p((se / estimate)**2); StateSpaceAR takes one series."
        )
    # The error is made from the problem and its remedy. `list_sites` quotes the first few names.
    raise data_error(
        f"The columns {list_sites(census.names[at] for at in refused)} seem to hold {what}, but "
        f"the model would add each to the population as a {kind}",
        f"Select only the counts. {use} If a column really is a {kind}, rename it.",
    )


def _taken_apart(name: str) -> _Name:
    """Return the role and the stem of a column's name."""
    # 1. A name such as "2.5%" or "95%" is a limit. Only one of the pattern's two groups matches:
    # "percent" for 2.5 and 97.5, or "whole" for 5 and 95. `name_key` drops case and spacing.
    percentile = _PERCENTILE.fullmatch(name_key(name))
    if percentile:
        is_lower = float(percentile["percent"] or percentile["whole"]) < 50
        role = _Role.LOWER if is_lower else _Role.UPPER
        return _Name(role, stem=(), could_be_place=False, is_estimate=False)

    # 2. Otherwise sort its words, which are in lower case: "moose", "lcl" and "95" for
    # "Moose_lcl95". A word gives a role, or is a general word of statistics or for an estimate, or
    # else belongs to the stem. The first role wins.
    words = words_of(name)
    roles = []
    stem = []
    for word in words:
        matching = [role for role in _Role if re.fullmatch(role.value, word)]
        roles += matching
        if not (matching or _STATISTICAL.fullmatch(word) or _ESTIMATE.fullmatch(word)):
            stem.append(word)
    has_statistical_word = any(_STATISTICAL.fullmatch(word) for word in words)
    return _Name(
        role=roles[0] if roles else None,
        stem=tuple(stem),
        could_be_place=not _PLACE_WORDS.isdisjoint(words) and not has_statistical_word,
        is_estimate=not roles and not stem and any(_ESTIMATE.fullmatch(word) for word in words),
    )


def _limit_columns(names: list[_Name], counts: np.ndarray, *, are_among_places: bool) -> list[int]:
    """Return the positions of each lower and upper limit that share a stem and are in order.

    `counts` is (years, columns), with a column for each of `names`. A pair whose names could be
    those of places, as "Lower" and "Upper" could, must also enclose the estimate that it belongs
    to. It is never taken for limits if `are_among_places`, which says that another column is named
    as a place, such as "Middle". The result is flat: lower, upper, lower, upper and so on.
    """
    lowers = [at for at, name in enumerate(names) if name.role is _Role.LOWER]
    uppers = [at for at, name in enumerate(names) if name.role is _Role.UPPER]
    limits = []
    for lower in lowers:
        stem = names[lower].stem
        for upper in uppers:
            if names[upper].stem != stem or not _in_order(counts[:, [lower, upper]]):
                continue
            if names[lower].could_be_place:
                # An owner is a column that could be the estimate to which the limits belong.
                owners = _possible_estimates(names, stem)
                encloses = any(_in_order(counts[:, [lower, owner, upper]]) for owner in owners)
                if are_among_places or not encloses:
                    continue
            limits += [lower, upper]
    return limits


def _error_columns(names: list[_Name], limits: list[int], *, are_among_places: bool) -> list[int]:
    """Return the positions of the standard errors and the like. `limits` are those of limits."""
    errors = []
    for at, name in enumerate(names):
        if name.role is not _Role.ERROR or are_among_places:
            continue
        owners = [names[owner] for owner in _possible_estimates(names, name.stem)]
        # "SD" beside "MN" is the code of another site.
        has_owner = any(
            owner.is_estimate or name.stem or len("".join(owner.stem)) > _LONGEST_CODE
            for owner in owners
        )
        if has_owner or limits:
            errors.append(at)
    return errors


def _possible_estimates(names: list[_Name], stem: tuple[str, ...]) -> list[int]:
    """Return the positions of the columns that a statistic with this stem could describe."""
    without_role = [at for at, name in enumerate(names) if name.role is None]
    if not stem and len(without_role) == 1:
        return without_role
    return [at for at in without_role if names[at].is_estimate or (stem and names[at].stem == stem)]


def _in_order(columns: np.ndarray) -> bool:
    """Return whether the values rise from column to column in nearly every year that has all."""
    complete = columns[~np.isnan(columns).any(axis=1)]
    is_ordered = (np.diff(complete, axis=1) >= 0).all(axis=1)
    return len(complete) > 0 and bool(is_ordered.mean() >= _SHARE_IN_ORDER)

"""Check the harvests of uncounted years against the counts on either side of them.

A harvest in a counted year is checked against that year's count. In a bridged gap there is no such
count, and the fit would explain a mistyped cull by a huge rate of growth. So each large cull is
tried on a population that grows as fast as this one ever did.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from lifehistory_ts.census.counts import Census
from lifehistory_ts.exceptions import CensusError
from lifehistory_ts.models.theta.transitions import AFTER, BEFORE, Transitions
from lifehistory_ts.warning_control import warn

_LARGE_SHARE = 0.5  # of the animals that a gap starts from; a smaller cull is never doubted
_SLACK = 1.5  # the population may have been so many times its count, beyond the known census error
_ERROR_REACH = 2  # standard errors
_FAR_ABOVE = 3  # a release of so many times the counts around it is doubted
_FASTEST_RATE = 10.0  # of ln N a year; the search for a rate goes no further either way
_BISECTIONS = 30


class _Stretch(NamedTuple):
    """One transition, from a count to the next."""

    start: float  # the animals that growth starts from
    end: float  # the animals that growth leads to
    years: np.ndarray  # the uncounted years between the two counts
    harvests: np.ndarray  # what was taken in each of those years

    @property
    def has_large_cull(self) -> bool:
        return bool((self.harvests > _LARGE_SHARE * self.start).any())

    def is_reached(self, rate: float, slack: float = 1.0) -> bool:
        """Return whether `slack` times the start outlives the culls and reaches the end.

        It grows by the factor exp(`rate`) each year.
        """
        size = slack * self.start
        with np.errstate(over="ignore"):
            for harvest in self.harvests:
                size = size * np.exp(rate) - harvest
                if size <= 0:
                    return False
            return bool(size * np.exp(rate) >= self.end)

    def needed_rate(self) -> float:
        """Return the constant yearly growth of ln N that leads from the start to the end."""
        if not self.harvests.any():
            return float(np.log(self.end / self.start) / (len(self.years) + 1))
        too_slow = -_FASTEST_RATE
        fast_enough = _FASTEST_RATE
        for _ in range(_BISECTIONS):
            rate = (too_slow + fast_enough) / 2
            if self.is_reached(rate):
                fast_enough = rate
            else:
                too_slow = rate
        return fast_enough


def check_bridged_harvests(census: Census, transitions: Transitions, given_r1: float) -> None:
    """Refuse a cull that the population cannot have borne, and warn of a vast release.

    `given_r1` is the user's growth rate of a small population, or NaN. `transitions` are the fit's
    steps from one count to the next, and each becomes a `_Stretch`. A rate is a yearly growth of
    ln N, so exp(rate) is the yearly multiplication.
    """
    if not transitions.between.any():  # these are the harvests of the uncounted years
        return
    stretches = _stretches(census, transitions)

    # The fastest growth is that of the transitions beyond doubt. Where large culls are the rule,
    # the median of all transitions stands in. A given r1 counts too if it is higher, and `nanmax`
    # ignores it if it is NaN.
    rates = np.array([stretch.needed_rate() for stretch in stretches])
    is_doubted = np.array([stretch.has_large_cull for stretch in stretches])
    fastest = np.nanmax([np.median(rates), *rates[~is_doubted], given_r1])
    # The true start may be this many times its count. `cv` holds each count's coefficient of
    # variation, which is about the standard error of its logarithm.
    slack = _SLACK * np.exp(_ERROR_REACH * transitions.cv.max())

    for stretch, rate in zip(stretches, rates, strict=True):
        sizes = f"between about {stretch.start:,.0f} and {stretch.end:,.0f} animals"
        if stretch.has_large_cull and not stretch.is_reached(fastest, slack):
            raise CensusError(
                f"harvest takes {stretch.harvests.max():,.0f} in "
                f"{stretch.years[stretch.harvests.argmax()]}, an uncounted year {sizes}. That "
                f"needs a yearly multiplication by {np.exp(rate):.3g}, where at most "
                f"{np.exp(fastest):.3g} is otherwise known. Correct the harvest. If the count is "
                "of a part of the population, scale it to the whole; if the species does grow so "
                "fast, give fixed={'r1': ...}."
            )
        # A release is a negative harvest.
        if (-stretch.harvests > _FAR_ABOVE * max(stretch.start, stretch.end)).any():
            warn(
                f"harvest releases {-stretch.harvests.min():,.0f} in "
                f"{stretch.years[stretch.harvests.argmin()]}, an uncounted year {sizes}. The fit "
                "takes their loss for density dependence. Check that number."
            )


def _stretches(census: Census, transitions: Transitions) -> list[_Stretch]:
    """Return each of the transitions with its own uncounted years and their harvests."""
    uncounted_rows = transitions.steps[~census.counted[transitions.steps]]
    breaks = np.cumsum(transitions.schedule.spans - 1)[:-1]
    parts = zip(
        np.exp(transitions.sizes[BEFORE]),
        np.exp(transitions.sizes[AFTER]),
        np.split(census.years[uncounted_rows], breaks),
        np.split(transitions.between, breaks),
        strict=True,
    )
    return [_Stretch(start, end, years, harvests) for start, end, years, harvests in parts]

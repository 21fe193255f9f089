"""This module simulates good and bad years as a Markov chain (Wilmers et al. 2007, eq. 5)."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from lifehistory_ts.census.arguments import real_number
from lifehistory_ts.census.docstrings import documented
from lifehistory_ts.generators.base import ProcessGenerator


@documented
@dataclass(frozen=True, eq=False, kw_only=True)
class MarkovEnvironment(ProcessGenerator):
    """Simulate yearly resources that switch between a good and a bad level.

    Runs start from the long-run frequency of good years. `initial` in `simulate` is ``"good"``
    or ``"bad"``.

    Parameters
    ----------
    good_after_good, good_after_bad : float
        The probability of a good year after a good one, and after a bad one.
    good, bad : float, default 4 and 1
        The resources in each kind of year.

    See Also
    --------
    CohortLeslieGenerator : A population that lives on these resources.

    References
    ----------
    $wilmers2007

    Examples
    --------
    >>> import lifehistory_ts as lh
    >>> weather = lh.MarkovEnvironment(good_after_good=0.8, good_after_bad=0.3)
    >>> print(round(weather.good_fraction, 2), round(weather.autocorrelation, 2))
    0.6 0.5
    >>> resources = weather.simulate(50, rng=0)
    """

    good_after_good: float
    good_after_bad: float
    good: float = 4.0
    bad: float = 1.0

    _series_name = "resources"

    def __post_init__(self) -> None:
        """Check and store the arguments, and refuse a chain that never changes its state."""
        hint = "It is a probability: write 70% as 0.7."
        good_after_good = real_number(
            "good_after_good", self.good_after_good, at_least=0, at_most=1, hint=hint
        )
        good_after_bad = real_number(
            "good_after_bad", self.good_after_bad, at_least=0, at_most=1, hint=hint
        )
        bad = real_number("bad", self.bad, above=0, hint="Density is divided by the resources.")
        good = real_number("good", self.good, at_least=bad, hint="It cannot be less than bad.")
        self._store(
            good_after_good=good_after_good, good_after_bad=good_after_bad, good=good, bad=bad
        )
        # The autocorrelation is good_after_good - good_after_bad.
        if self.autocorrelation == 1:
            raise ValueError(
                "With good_after_good=1 and good_after_bad=0 the first year repeats for ever, so "
                "the chain has no long-run state. For constant resources set both to 1 or to 0."
            )

    @property
    def autocorrelation(self) -> float:
        """Return the correlation of successive years, the transition matrix's second eigenvalue."""
        return self.good_after_good - self.good_after_bad

    @property
    def good_fraction(self) -> float:
        """Return the long-run share of good years."""
        return self.good_after_bad / (1 - self.autocorrelation)

    def _run(self, steps: int, reps: int, initial: Any, rng: np.random.Generator) -> np.ndarray:
        is_state = isinstance(initial, str) and initial in ("good", "bad")
        if initial is not None and not is_state:
            raise ValueError(f"initial must be 'good' or 'bad', not {initial!r}.")
        return run_chains([self], steps, reps, rng, initial)


def run_chains(
    chains: Sequence[MarkovEnvironment],
    steps: int,
    reps: int,
    rng: np.random.Generator,
    initial: str | None = None,
) -> np.ndarray:
    """Simulate the resources of `steps` years, as an array of shape (steps, reps).

    `chains` holds one chain for all the replicates, or one for each. `initial` is the state of the
    year before the first, "good" or "bad". By default it is drawn from the long-run frequencies.
    """
    good_after_good = np.array([chain.good_after_good for chain in chains])
    good_after_bad = np.array([chain.good_after_bad for chain in chains])
    good_fraction = np.array([chain.good_fraction for chain in chains])
    good_level = np.array([chain.good for chain in chains])
    bad_level = np.array([chain.bad for chain in chains])

    # 1. A year is good if its uniform draw is below its chance of being good. Decide all years at
    #    once as if each followed a bad year, and note where a good year before would reverse that.
    #    Row 0 is the year before the first.
    draws = rng.random((steps + 1, reps))
    is_good = draws < good_after_bad
    reversed_after_good = is_good ^ (draws < good_after_good)

    # 2. Set the starting year, and then go through the years and make those reversals.
    if initial is None:
        is_good[0] = draws[0] < good_fraction
    else:
        is_good[0] = initial == "good"
    for year in range(1, steps + 1):
        # This flips the outcome only after a good year, and only where the two chances disagree.
        is_good[year] ^= reversed_after_good[year] & is_good[year - 1]

    # 3. Give good years the good level and bad years 0, and then raise each 0 to the bad level.
    #    This reuses the memory of the draws, and is several times faster than np.where.
    #    It is right because the good level is never below the bad one.
    resources = np.multiply(is_good[1:], good_level, out=draws[1:])
    return np.maximum(resources, bad_level, out=resources)

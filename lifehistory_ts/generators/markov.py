"""Good and bad years as a Markov chain (Wilmers et al. 2007, eq. 5)."""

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
    """Yearly resources that switch between a good and a bad level.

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
        hint = "It is a probability: write 70% as 0.7."
        for name in ("good_after_good", "good_after_bad"):
            chance = real_number(name, getattr(self, name), at_least=0, at_most=1, hint=hint)
            self._store(**{name: chance})
        bad = real_number("bad", self.bad, above=0, hint="Density is divided by the resources.")
        good = real_number("good", self.good, at_least=bad, hint="It cannot be less than bad.")
        self._store(good=good, bad=bad)
        if self.autocorrelation == 1:
            raise ValueError(
                "With good_after_good=1 and good_after_bad=0 the first year repeats for ever, so "
                "the chain has no long-run state. For constant resources set both to 1 or to 0."
            )

    @property
    def autocorrelation(self) -> float:
        """The correlation of successive years: the transition matrix's second eigenvalue."""
        return self.good_after_good - self.good_after_bad

    @property
    def good_fraction(self) -> float:
        """The long-run share of good years."""
        return self.good_after_bad / (1 - self.autocorrelation)

    def _run(self, steps: int, reps: int, initial: Any, rng: np.random.Generator) -> np.ndarray:
        if initial is not None and not (isinstance(initial, str) and initial in ("good", "bad")):
            raise ValueError(f"initial must be 'good' or 'bad', not {initial!r}.")
        return run_chains([self], steps, reps, rng, initial)


def run_chains(
    chains: Sequence[MarkovEnvironment],
    steps: int,
    reps: int,
    rng: np.random.Generator,
    initial: str | None = None,
) -> np.ndarray:
    """Resources as (steps, reps), from one chain for all replicates or one for each."""
    after_good, after_bad, share, good, bad = np.array(
        [(c.good_after_good, c.good_after_bad, c.good_fraction, c.good, c.bad) for c in chains]
    ).T
    draws = rng.random((steps + 1, reps))
    is_good = draws < after_bad
    depends_on_last = is_good ^ (draws < after_good)
    is_good[0] = draws[0] < share if initial is None else initial == "good"
    for year in range(1, steps + 1):
        is_good[year] ^= depends_on_last[year] & is_good[year - 1]
    # Several times faster than np.where, whose branches are unpredictable here.
    resources = np.multiply(is_good[1:], good, out=draws[1:])
    return np.maximum(resources, bad, out=resources)

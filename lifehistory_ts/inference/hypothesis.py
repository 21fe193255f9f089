"""The result of a test, and Monte Carlo p-values."""

from __future__ import annotations

import html
import textwrap
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, repr=False, kw_only=True)
class HypothesisTest:
    """A test's `statistic` and `pvalue`, with what was tested and how.

    Attributes
    ----------
    name : str
        The name of the test.
    statistic : float
        The test statistic of the data.
    pvalue : float
        The probability under the null of a statistic at least as extreme.
    null, alternative : str
        The two hypotheses, in words.
    method : str
        How the p-value was found.
    reps, seed : int or None
        The number of simulated series and their seed, if the test is simulated.
    notes : tuple of str
        What to be careful of.
    """

    name: str
    statistic: float
    pvalue: float
    null: str
    alternative: str
    method: str
    reps: int | None = None
    seed: int | None = None
    notes: tuple[str, ...] = ()

    def _rows(self) -> list[tuple[str, str]]:
        simulated = f", {self.reps:,} replicates, seed {self.seed}" if self.reps else ""
        return [
            ("Null", self.null),
            ("Alternative", self.alternative),
            ("Method", self.method + simulated),
            ("Statistic", f"{self.statistic:.4g}"),
            ("p-value", f"{self.pvalue:.3g}"),
        ]

    def __repr__(self) -> str:
        rows = self._rows() + [("Note", note) for note in self.notes]
        width = max(len(label) for label, _ in rows) + 4
        lines = [
            textwrap.fill(
                text, 88, initial_indent=f"  {label}:".ljust(width), subsequent_indent=" " * width
            )
            for label, text in rows
        ]
        return "\n".join([self.name, *lines])

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(repr(self))}</pre>"


def upper_tail_pvalue(observed: float, simulated: np.ndarray) -> float:
    """(1 + exceedances) / (1 + replicates), over the replicates that have a statistic."""
    simulated = simulated[~np.isnan(simulated)]
    if np.isnan(observed) or not len(simulated):
        return np.nan
    return float((1 + np.count_nonzero(simulated >= observed)) / (1 + len(simulated)))


def two_sided_pvalue(observed: float, simulated: np.ndarray) -> float:
    """Twice the smaller tail, so that it agrees with an equal-tailed interval."""
    tails = upper_tail_pvalue(observed, simulated), upper_tail_pvalue(-observed, -simulated)
    return float(np.minimum(1.0, 2 * np.min(tails)))


def critical_value(simulated: np.ndarray, tail: float) -> float:
    """The value beyond which `upper_tail_pvalue` is at most `tail`; inf if it never is."""
    simulated = simulated[~np.isnan(simulated)]
    rank = int(tail * (len(simulated) + 1) + 1e-9)
    return float(np.partition(simulated, -rank)[-rank]) if rank else np.inf


def check_enough_reps(reps: int, alpha: float) -> None:
    """Refuse a level whose tails would hold no replicate."""
    needed = int(np.ceil(2 / alpha - 1e-9)) - 1
    if reps < needed:
        raise ValueError(
            f"{reps:,} replicates are too few for a {100 * (1 - alpha):g}% interval. Fit with "
            f"reps={needed} at the very least; reps={25 * (needed + 1)} gives steady ends."
        )

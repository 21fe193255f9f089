"""This module holds the result of a test, and gives Monte Carlo p-values and critical values.

`observed` is the data's statistic. `simulated` holds that of each "replicate", a data set simulated
under the null, with NaN for a replicate that has none.
"""

from __future__ import annotations

import html
import textwrap
from dataclasses import dataclass

import numpy as np

_LINE_WIDTH = 88  # of a printed test
_ROUNDING = 1e-9  # keeps a number of replicates that should be whole from rounding the wrong way


@dataclass(frozen=True, repr=False, kw_only=True)
class HypothesisTest:
    """The result of a test holds its `statistic` and `pvalue`, with what was tested and how.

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
        """Return the label and the text of each printed row, apart from the notes."""
        method = self.method
        if self.reps:
            method += f", {self.reps:,} replicates, seed {self.seed}"
        return [
            ("Null", self.null),
            ("Alternative", self.alternative),
            ("Method", method),
            ("Statistic", f"{self.statistic:.4g}"),
            ("p-value", f"{self.pvalue:.3g}"),
        ]

    def __repr__(self) -> str:
        rows = self._rows() + [("Note", note) for note in self.notes]
        indent = max(len(label) for label, _ in rows) + 4  # for two spaces, a colon and a space
        lines = [self.name]
        for label, text in rows:
            heading = f"  {label}:".ljust(indent)
            lines.append(
                textwrap.fill(
                    text, _LINE_WIDTH, initial_indent=heading, subsequent_indent=" " * indent
                )
            )
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(repr(self))}</pre>"


def upper_tail_pvalue(observed: float, simulated: np.ndarray) -> float:
    """Return (1 + exceedances) / (1 + replicates), where a tie counts as an exceedance."""
    simulated = simulated[~np.isnan(simulated)]
    if np.isnan(observed) or not len(simulated):
        return np.nan
    return float((1 + np.count_nonzero(simulated >= observed)) / (1 + len(simulated)))


def two_sided_pvalue(observed: float, simulated: np.ndarray) -> float:
    """Return twice the smaller tail's p-value, which agrees with an equal-tailed interval."""
    upper_tail = upper_tail_pvalue(observed, simulated)
    lower_tail = upper_tail_pvalue(-observed, -simulated)
    return float(np.minimum(1.0, 2 * np.minimum(upper_tail, lower_tail)))


def critical_value(simulated: np.ndarray, tail: float) -> float:
    """Return the value beyond which `upper_tail_pvalue` is at most `tail`; inf if it never is."""
    simulated = simulated[~np.isnan(simulated)]
    rank = int(tail * (len(simulated) + 1) + _ROUNDING)  # counted from the largest
    if rank == 0:
        return np.inf
    return float(np.partition(simulated, -rank)[-rank])


def check_enough_reps(reps: int, alpha: float) -> None:
    """Refuse a level whose tails would hold no replicate."""
    needed = int(np.ceil(2 / alpha - _ROUNDING)) - 1
    if reps < needed:
        raise ValueError(
            f"{reps:,} replicates are too few for a {100 * (1 - alpha):g}% interval. Fit with "
            f"reps={needed} at the very least; reps={25 * (needed + 1)} gives steady ends."
        )

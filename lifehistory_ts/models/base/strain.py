"""Notes for when the theory of small fluctuations around an equilibrium is strained."""

from __future__ import annotations

import numpy as np

_LARGE_CV = 0.30
_TREND_SHARE = 0.5
_MANY_ZEROS = 0.2


def linear_theory_notes(years: np.ndarray, counts: np.ndarray, *, log: bool) -> list[str]:
    """Notes on one series, which has NaN for uncounted years. `log` is the scale of the fit."""
    seen = ~np.isnan(counts)
    years, counts, notes = years[seen], counts[seen], []
    cv = counts.std(ddof=1) / counts.mean()
    if cv > _LARGE_CV:
        notes.append(
            f"The counts have a coefficient of variation (CV) of {cv:.0%}. The linear theory is "
            "accurate up to about 30%, so read the strength of regulation as approximate."
        )
    if (zeros := np.mean(counts == 0)) > _MANY_ZEROS:
        notes.append(
            f"{zeros:.0%} of the counts are zero. Normal noise around an equilibrium cannot "
            "describe such a series, so neither the test nor the intervals can be trusted."
        )
    # Descriptive, because autocorrelation makes a test of the slope meaningless.
    correlation = np.corrcoef(years, np.log(counts) if log else counts)[0, 1]
    if correlation**2 > _TREND_SHARE:
        notes.append(
            f"The counts show {'an upward' if correlation > 0 else 'a downward'} trend: a straight "
            f"line explains {correlation**2:.0%} of their variance. The model assumes a fixed "
            "equilibrium, and a trend can hide regulation. For growth towards a limit, see "
            "ThetaLogistic."
        )
    return notes

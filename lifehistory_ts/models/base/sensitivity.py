"""How the evidence depends on the census error that is assumed.

The two public functions are methods of the results of several models, which take a known error as
`obs_cv`: the coefficient of variation (CV) of each count.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Protocol, TypeVar

import numpy as np
import pandas as pd

from lifehistory_ts.census import arguments
from lifehistory_ts.census.docstrings import documented
from lifehistory_ts.graphics.inference import plot_obs_error
from lifehistory_ts.inference.progress import progress_bar
from lifehistory_ts.inference.record import FitSettings
from lifehistory_ts.models.base import saving
from lifehistory_ts.models.base.family import LEVEL, Fit
from lifehistory_ts.models.base.results import CensusResults
from lifehistory_ts.models.base.specification import Specification

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_GRID = 8  # the default number of errors that are tried
_LARGEST_ON_GRID = 4.0
# The search for the critical error goes on to so many times the error that would explain all the
# variance, but stays below 5, from which a model refuses a CV as a likely percentage.
_BEYOND_LARGEST = 1.5
_LARGEST_TRIED = 4.9
_BISECTIONS = 6
ADVICE = (
    "obs_error_sensitivity() shows how much error would undo the finding; obs_cv= allows for a "
    "known error."
)


class FitWithKnownError(Fit, Protocol):
    """The fit of a model that takes `obs_cv`."""

    @property
    def largest_error(self) -> float:
        """The CV beyond which nothing is left for the process to explain."""


FitT = TypeVar("FitT", bound=FitWithKnownError)


def obs_error_sensitivity(
    self: CensusResults[FitT], cvs: Any = None, *, alpha: float = 0.05
) -> pd.DataFrame:
    """Refit under each assumed census error, with this fit's replicates and seed.

    Parameters
    ----------
    cvs : array_like, optional
        Coefficients of variation of the counts' error. By default they run from 0 to nearly
        the error that would explain all the variance.
    alpha : float, default 0.05
        The significance level of the intervals.

    Returns
    -------
    DataFrame
        By ``obs_cv``: the ``estimate``, ``lower`` and ``upper`` of the strength of regulation
        and the one-sided ``pvalue``. ``critical_cv``, the same in every row, is the least
        error at which the 5% test no longer finds regulation; 0 if it never did.
    """
    settings = self._record.settings
    settings.require_reps("The sensitivity to census error")
    return _tabulate(self._spec, settings, self._fit.largest_error, cvs, alpha)


@documented
def plot_obs_error_sensitivity(
    self: CensusResults[FitT], cvs: Any = None, *, alpha: float = 0.05, fig: Figure | None = None
) -> Figure:
    """Plot `obs_error_sensitivity`.

    Parameters
    ----------
    cvs : array_like, optional
        Coefficients of variation of the counts' error. By default they run from 0 to nearly the
        error that would explain all the variance.
    $alpha
    $fig

    $returns_figure
    """
    return plot_obs_error(obs_error_sensitivity(self, cvs, alpha=alpha), fig=fig)


def _tabulate(
    spec: Specification, settings: FitSettings, largest: float, cvs: Any, alpha: float
) -> pd.DataFrame:
    """Return the table of `obs_error_sensitivity` for the model `spec`, refitted with `settings`.

    `largest` is the CV that would explain all the variance, and `cvs` are the user's, or None.
    """
    name = spec.traits.strength
    evenly_spaced = np.linspace(0, min(largest, _LARGEST_ON_GRID), _GRID, endpoint=False)
    grid = [float(f"{cv:.2g}") for cv in evenly_spaced]  # rounded to two significant digits
    wanted = grid
    if cvs is not None:
        wanted = arguments.real_array("cvs", cvs, ndim=1).tolist()

    def refit(cv: float, *, bias_correct: bool) -> Any:
        # This is the same model of the same census, with every count given this error.
        model = saving.duplicate(spec, obs_cv=cv)
        return model.fit(
            reps=settings.reps, bias_correct=bias_correct, rng=settings.seed, progress=False
        )

    # 1. Refit under each error that is wanted.
    rows = []
    pvalues = {}
    with progress_bar("census error", len(wanted), settings.progress) as advance:
        for cv in wanted:
            results = refit(cv, bias_correct=settings.bias_correct)
            pvalues[cv] = results.test_density_dependence().pvalue
            strength = results.derived(alpha).loc[name]
            rows.append((strength["estimate"], strength["lower"], strength["upper"], pvalues[cv]))
            advance(1)
    table = pd.DataFrame(
        rows, pd.Index(wanted, name="obs_cv"), ["estimate", "lower", "upper", "pvalue"]
    )

    # 2. Find the critical error. The search always starts from the default grid, so that it does
    #    not depend on the rows that were asked for. The test needs no bias correction.
    def is_regulated(cv: float) -> bool:
        if cv in pvalues:
            return pvalues[cv] <= LEVEL
        return refit(cv, bias_correct=False).test_density_dependence().pvalue <= LEVEL

    beyond = min(_BEYOND_LARGEST * largest, _LARGEST_TRIED)
    table["critical_cv"] = _first_loss(is_regulated, [*grid, beyond])
    # The plot labels its axis with this.
    table.attrs["quantity"] = name
    return table


def _first_loss(is_regulated: Callable[[float], bool], grid: list[float]) -> float:
    """Return the least error at which regulation is no longer found; inf if it always is.

    The rising `grid`, which begins at 0, brackets that error, and bisection narrows the bracket.
    """
    found_at = 0.0
    lost_at = np.inf
    for cv in grid:
        if not is_regulated(cv):
            lost_at = cv
            break
        found_at = cv
    # There is no bracket if regulation is not found even without error, or is never lost.
    if lost_at in (0, np.inf):
        return float(lost_at)

    for _ in range(_BISECTIONS):
        middle = (found_at + lost_at) / 2
        if is_regulated(middle):
            found_at = middle
        else:
            lost_at = middle
    return float(lost_at)

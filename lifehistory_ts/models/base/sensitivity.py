"""How the evidence depends on the census error that is assumed: methods of several results."""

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

_GRID = 8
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
    name = spec.traits.strength
    grid = [float(f"{cv:.2g}") for cv in np.linspace(0, min(largest, 4.0), _GRID, endpoint=False)]
    wanted = grid if cvs is None else arguments.real_array("cvs", cvs, ndim=1).tolist()

    def refit(cv: float, bias_correct: bool) -> Any:
        model = saving.duplicate(spec, obs_cv=cv)
        return model.fit(
            reps=settings.reps, bias_correct=bias_correct, rng=settings.seed, progress=False
        )

    rows, pvalues = [], {}
    with progress_bar("census error", len(wanted), settings.progress) as advance:
        for cv in wanted:
            fit = refit(cv, settings.bias_correct)
            pvalues[cv] = fit.test_density_dependence().pvalue
            rows.append(
                (*fit.derived(alpha).loc[name, ["estimate", "lower", "upper"]], pvalues[cv])
            )
            advance(1)

    table = pd.DataFrame(
        rows, pd.Index(wanted, name="obs_cv"), ["estimate", "lower", "upper", "pvalue"]
    )
    # Always on the default grid, so that it does not depend on the rows that were asked for.
    table["critical_cv"] = _first_loss(
        lambda cv: (pvalues.get(cv) or refit(cv, False).test_density_dependence().pvalue) <= LEVEL,
        [*grid, min(1.5 * largest, 4.9)],
    )
    table.attrs["quantity"] = name
    return table


def _first_loss(is_regulated: Callable[[float], bool], grid: list[float]) -> float:
    kept, lost = 0.0, np.inf
    for cv in grid:
        if not is_regulated(cv):
            lost = cv
            break
        kept = cv
    for _ in range(_BISECTIONS if 0 < lost < np.inf else 0):
        middle = (kept + lost) / 2
        kept, lost = (middle, lost) if is_regulated(middle) else (kept, middle)
    return float(lost)

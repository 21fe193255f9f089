"""What follows a change in one class, with bands."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from lifehistory_ts.census import arguments
from lifehistory_ts.census.docstrings import documented
from lifehistory_ts.generators.var import VARGenerator
from lifehistory_ts.graphics.age_classes import plot_responses
from lifehistory_ts.inference.hypothesis import check_enough_reps
from lifehistory_ts.inference.intervals import percentile_interval
from lifehistory_ts.models.base import statsmodels_compatibility
from lifehistory_ts.models.base.specification import TOTAL

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_PERIODS = 1000
_MOST_PANELS = 42


@documented
class ImpulseResponse:
    """The expected change in each class after one is made larger or smaller once, in year 0.

    The bands hold year by year. They show how uncertain the expected change is, and leave out the
    noise of the coming years. `impulse` and `response` are a class's name or position.
    """

    def __init__(
        self,
        process: VARGenerator,
        periods: int,
        reps: int,
        confidence_draws: Callable[[], list[np.ndarray]],
    ) -> None:
        periods = arguments.whole_number("periods", periods, maximum=_MOST_PERIODS)
        self._names, self._reps, self._confidence_draws = (
            process.names or (),
            reps,
            confidence_draws,
        )
        self._estimates = _with_total(process.ma_rep(periods))

    def __getattr__(self, name: str) -> Any:
        return statsmodels_compatibility.attribute(self, name)

    def __repr__(self) -> str:
        return f"<ImpulseResponse over {len(self._estimates) - 1} years; see summary_frame(class)>"

    @property
    def irfs(self) -> np.ndarray:
        """``irfs[t, i, j]``: the change in class i, t years after one more in class j."""
        return self._estimates[:, :-1].copy()

    def errband_mc(
        self, orth: bool = False, *, signif: float = 0.05
    ) -> tuple[np.ndarray, np.ndarray]:
        """The lower and upper `1 - signif` band of `irfs`, from the fit's own replicates.

        Parameters
        ----------
        orth : bool, default False
            statsmodels' option for orthogonal shocks. True is refused.
        signif : float, default 0.05
            The significance level: 0.05 gives 95% bands.

        Returns
        -------
        lower, upper : ndarray
            The two ends, each laid out like `irfs`.
        """
        _refuse_orthogonal(orth)
        lower, upper = self._bands(list(range(len(self._names))), "signif", signif)
        return lower[:, :-1], upper[:, :-1]

    def summary_frame(self, impulse: Any, alpha: float = 0.05, *, size: float = 1) -> pd.DataFrame:
        """A table of what follows a change in one class.

        Parameters
        ----------
        impulse : str or int
            The name or position of the class that is changed.
        $alpha
        size : float, default 1
            The number of individuals added in year 0; -20 is a cull of 20.

        Returns
        -------
        DataFrame
            By year since then: the ``mean`` change and the ``lower`` and ``upper`` ends of its
            band, each with a column for every class and the ``total``.
        """
        return self._frames([_position("impulse", impulse, self._names)], size, "alpha", alpha)[0]

    def plot(
        self,
        orth: bool = False,
        *,
        impulse: Any = None,
        response: Any = None,
        size: float = 1,
        signif: float = 0.05,
        plot_stderr: bool = True,
        fig: Figure | None = None,
    ) -> Figure:
        """Draw a panel for each class that is changed and each that responds.

        Parameters
        ----------
        orth : bool, default False
            statsmodels' option for orthogonal shocks. True is refused.
        impulse : str or int, optional
            The name or position of the class that is changed. By default each is, in turn.
        response : str or int, optional
            The class whose response is drawn, or ``"total"``. By default all of these are.
        size : float, default 1
            The number of individuals added in year 0; -20 is a cull of 20.
        signif : float, default 0.05
            The significance level: 0.05 gives 95% bands.
        plot_stderr : bool, default True
            Draw the bands.
        $fig

        $returns_figure
        """
        _refuse_orthogonal(orth)
        names, rows = self._names, [*self._names, TOTAL]
        columns = list(range(len(names)))
        if impulse is not None:
            columns = [_position("impulse", impulse, names)]
        if response is not None:
            rows = [rows[_position("response", response, tuple(rows))]]
        if len(rows) * len(columns) > _MOST_PANELS:
            raise ValueError(
                f"{len(rows) * len(columns)} panels are too many to read. Name one class in "
                "impulse=, or pass response='total'."
            )
        level = signif if arguments.flag("plot_stderr", plot_stderr) else None
        frames = self._frames(columns, size, "signif", level)
        by_impulse = {names[at]: frame for at, frame in zip(columns, frames, strict=True)}
        return plot_responses(by_impulse, rows, size, level, fig)

    def _frames(
        self, columns: list[int], size: float, level_name: str, level: float | None
    ) -> list[pd.DataFrame]:
        size = arguments.real_number("size", size)
        parts = {"mean": size * self._estimates[..., columns]}
        if level is not None:
            ends = np.sort(size * self._bands(columns, level_name, level), axis=0)
            parts |= {"lower": ends[0], "upper": ends[1]}
        values = np.concatenate(list(parts.values()), axis=1) + 0.0  # which turns -0 into 0
        labels = pd.MultiIndex.from_product([parts, [*self._names, TOTAL]])
        years = pd.RangeIndex(len(values), name="years_after")
        return [pd.DataFrame(values[..., at], years, labels) for at in range(len(columns))]

    def _bands(self, columns: list[int], level_name: str, level: float) -> np.ndarray:
        """(lower and upper, years, classes and total, `columns`)."""
        hint = "It is the significance level: 0.05 gives a 95% band."
        level = arguments.real_number(level_name, level, above=0, below=1, hint=hint)
        if not self._reps:
            raise ValueError(
                "The bands need simulated series. Fit again without reps=0, or do without them: "
                "use irfs, or plot(plot_stderr=False)."
            )
        check_enough_reps(self._reps, level)
        estimates = self._estimates[..., columns]
        # Either stack alone covers too seldom for some responses, so the band spans both.
        ends = [estimates]
        for matrices in self._confidence_draws():
            ends.extend(_percentiles(matrices, estimates, level))
        return np.array([np.min(ends, axis=0), np.max(ends, axis=0)])


def _percentiles(matrices: np.ndarray, estimates: np.ndarray, level: float) -> np.ndarray:
    bands, responses = np.array([estimates, estimates]), estimates[0, :-1]
    with np.errstate(over="ignore", invalid="ignore"):
        for year in range(1, len(estimates)):
            responses = matrices @ responses
            bands[:, year] = np.apply_along_axis(
                lambda draws: percentile_interval(draws, level)[:2], 0, _with_total(responses)
            )
    return bands


def _with_total(responses: np.ndarray) -> np.ndarray:
    return np.concatenate([responses, responses.sum(axis=1, keepdims=True)], axis=1)


def _position(argument: str, given: Any, names: tuple[str, ...]) -> int:
    if not pd.api.types.is_number(given):
        return names.index(arguments.one_of(argument, given, names))
    given = arguments.whole_number(argument, given, minimum=0)
    if str(given) in names and names.index(str(given)) != given:
        raise ValueError(
            f"{argument}={given} could be a position, or the class named '{given}'. Give the "
            "class's name as text."
        )
    return arguments.whole_number(argument, given, minimum=0, maximum=len(names) - 1)


def _refuse_orthogonal(orth: bool) -> None:
    if arguments.flag("orth", orth):
        raise NotImplementedError(
            "Orthogonalised responses depend on the order of the classes, and a cull changes one "
            "class alone. Use orth=False, or multiply irfs by the Cholesky factor of "
            "res.generator().cov."
        )

"""The impulse responses of a vector autoregression: what follows a change in one class.

With A the stability matrix, entry (i, j) of its power A^t is the expected change in class i, t
years after class j gained one individual. Class j is the impulse and class i the response. Arrays
here are (years, responses, impulses), and in private ones the total is a last, extra response.
"""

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
from lifehistory_ts.models.base import saving, statsmodels_compatibility
from lifehistory_ts.models.base.specification import TOTAL

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_PERIODS = 1000
_MOST_PANELS = 42  # enough for 6 classes and their total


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
        """Follow the fitted `process` for `periods` years.

        `confidence_draws` returns stacks of stability matrices from the fit's `reps` replicates. It
        is called only when bands are wanted.
        """
        periods = arguments.whole_number("periods", periods, maximum=_MOST_PERIODS)
        self._names = process.names or ()
        self._reps = reps
        self._confidence_draws = confidence_draws
        self._estimates = _with_total(process.ma_rep(periods))

    def __getstate__(self) -> dict[str, Any]:
        """Return plain values for pickle, with the draws in place of the fit that makes them."""
        return {
            "names": self._names,
            "reps": self._reps,
            "estimates": self._estimates,
            "draws": self._confidence_draws() if self._reps else [],
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "draws" not in state:
            state = _from_whole_fit(state)
        self._names = state["names"]
        self._reps = state["reps"]
        self._estimates = state["estimates"]
        self._confidence_draws = lambda: state["draws"]

    def __getattr__(self, name: str) -> Any:
        return statsmodels_compatibility.attribute(self, name)

    def __repr__(self) -> str:
        return f"<ImpulseResponse over {len(self._estimates) - 1} years; see summary_frame(class)>"

    @property
    def irfs(self) -> np.ndarray:
        """Return the responses as an array.

        ``irfs[t, i, j]`` is the change in class i, t years after one more in class j.
        """
        return self._estimates[:, :-1].copy()

    def errband_mc(
        self, orth: bool = False, *, signif: float = 0.05
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the lower and upper `1 - signif` band of `irfs`, from the fit's own replicates.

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
        every_class = list(range(len(self._names)))
        lower, upper = self._bands(every_class, signif, level_name="signif")
        return lower[:, :-1], upper[:, :-1]  # without the total

    def summary_frame(self, impulse: Any, alpha: float = 0.05, *, size: float = 1) -> pd.DataFrame:
        """Tabulate what follows a change in one class.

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
        position = _position("impulse", impulse, self._names)
        return self._frames([position], size, alpha, level_name="alpha")[0]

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
        names = self._names
        # Impulses are kept as positions, which index the arrays. Responses are kept as names, which
        # pick the columns of a frame. `TOTAL` is the name "total".
        impulses = list(range(len(names)))
        if impulse is not None:
            impulses = [_position("impulse", impulse, names)]
        responses = [*names, TOTAL]
        if response is not None:
            position = _position("response", response, tuple(responses))
            responses = [responses[position]]

        panels = len(responses) * len(impulses)
        if panels > _MOST_PANELS:
            raise ValueError(
                f"{panels} panels are too many to read. Name one class in "
                "impulse=, or pass response='total'."
            )
        # `flag` refuses anything but True or False. A level of None means no bands.
        level = signif if arguments.flag("plot_stderr", plot_stderr) else None
        frames = self._frames(impulses, size, level, level_name="signif")
        by_impulse = {names[j]: frame for j, frame in zip(impulses, frames, strict=True)}
        # Each impulse's frame holds every response, and only those in `responses` are drawn.
        return plot_responses(by_impulse, responses, size, level, fig)

    def _frames(
        self, impulses: list[int], size: float, level: float | None, *, level_name: str
    ) -> list[pd.DataFrame]:
        """Return a `summary_frame` for each class at the positions `impulses`.

        With a `level` of None there are no bands. `level_name` is the user's name for the level.
        """
        size = arguments.real_number("size", size)
        parts = {"mean": size * self._estimates[..., impulses]}
        if level is not None:
            bands = size * self._bands(impulses, level, level_name=level_name)
            parts["lower"], parts["upper"] = np.sort(bands, axis=0)  # a negative size swaps them
        values = np.concatenate(list(parts.values()), axis=1) + 0.0  # which turns -0 into 0
        labels = pd.MultiIndex.from_product([parts, [*self._names, TOTAL]])
        years = pd.RangeIndex(len(values), name="years_after")
        return [pd.DataFrame(values[..., j], years, labels) for j in range(len(impulses))]

    def _bands(self, impulses: list[int], level: float, *, level_name: str) -> np.ndarray:
        """Return the lower and upper `1 - level` bands, as (2, years, responses, `impulses`).

        A band spans the estimate and the percentile interval of each stack of matrices, because
        either stack alone covers too seldom for some responses. `level_name` is the user's name for
        the level, for the error if it is impossible.
        """
        hint = "It is the significance level: 0.05 gives a 95% band."
        level = arguments.real_number(level_name, level, above=0, below=1, hint=hint)
        if not self._reps:
            raise ValueError(
                "The bands need simulated series. Fit again without reps=0, or do without them: "
                "use irfs, or plot(plot_stderr=False)."
            )
        check_enough_reps(self._reps, level)
        estimates = self._estimates[..., impulses]
        spanned = [estimates]
        for matrices in self._confidence_draws():
            lower, upper = _percentile_bands(matrices, estimates, level)
            spanned += [lower, upper]
        return np.array([np.min(spanned, axis=0), np.max(spanned, axis=0)])


def _from_whole_fit(state: dict[str, Any]) -> dict[str, Any]:
    """Migrate a pickle of version 0.2 or 0.3, which held a method of the fit in place of draws.

    That fit has its old attributes and cannot run. Its census and estimates rebuild the results,
    and those give the draws.
    """
    method = state.get("_confidence_draws") or state["_plausible"]
    old_fit = vars(method.__self__)
    results = saving.duplicate(old_fit["_spec"], old_fit["_record"])
    return results.irf(1).__getstate__() | {"estimates": state["_estimates"]}


def _percentile_bands(matrices: np.ndarray, estimates: np.ndarray, level: float) -> np.ndarray:
    """Return the lower and upper percentiles of the responses over a stack of stability matrices.

    Each has the shape of `estimates`, whose year 0 is the impulse itself and so is certain.
    """

    def interval(draws: np.ndarray) -> tuple[float, float]:
        lower, upper, _ = percentile_interval(draws, level)
        return lower, upper

    bands = np.array([estimates, estimates])
    responses = estimates[0, :-1]  # without the total; the matrices add a first axis of draws
    with np.errstate(over="ignore", invalid="ignore"):  # an explosive matrix may overflow
        for year in range(1, len(estimates)):
            responses = matrices @ responses
            bands[:, year] = np.apply_along_axis(interval, 0, _with_total(responses))
    return bands


def _with_total(responses: np.ndarray) -> np.ndarray:
    """Append the total of the classes, which are on axis 1."""
    return np.concatenate([responses, responses.sum(axis=1, keepdims=True)], axis=1)


def _position(argument: str, given: Any, names: tuple[str, ...]) -> int:
    """Return the position among `names` of a class that the user gave by name or by position."""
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

"""The fit and the results of the state-space autoregression."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import pandas as pd

from lifehistory_ts.census import arguments
from lifehistory_ts.census.docstrings import documented
from lifehistory_ts.census.years import year_index
from lifehistory_ts.graphics.series import plot_smoothed
from lifehistory_ts.latent.series import prediction
from lifehistory_ts.models.base.family import Findings, Note, Report, Wording, caveat
from lifehistory_ts.models.base.results import CensusResults
from lifehistory_ts.models.base.summary import Table
from lifehistory_ts.models.lags import results
from lifehistory_ts.models.lags.notes import ON_LOGS, cv_text
from lifehistory_ts.models.lags.results import roots
from lifehistory_ts.models.statespace import notes
from lifehistory_ts.models.statespace.alternatives import StateSpaceAlternatives
from lifehistory_ts.models.statespace.series import SeriesFit
from lifehistory_ts.models.statespace.sites.fit import SitesFit

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_STRONG_COVARIATES = 0.5  # the variance of their yearly effect, as a share of sigma2


class FreeLagsFit(SeriesFit):
    @property
    def allows_for_census_error(self) -> bool:
        return self._reported.known_error != 0

    @property
    def error_variance(self) -> float:
        return float(self._estimates.params[-1])

    @cached_property
    def _smoothed_mixture(self) -> prediction.Moments:
        return prediction.smoothed_mixture(self._designs.reml, self._regulated.draws)

    def smoothed(self, alpha: float) -> np.ndarray:
        """By year: the median true size, and the ends of its band."""
        self._require_signal()
        middle = prediction.smoothed(self._reported, self._best).mean
        lower = prediction.mixture_quantile(self._smoothed_mixture, alpha / 2)
        upper = prediction.mixture_quantile(self._smoothed_mixture, 1 - alpha / 2)
        ends = np.minimum(lower, middle), np.maximum(upper, middle)
        return self._reported.as_counts(np.column_stack([middle, *ends]))

    def notes(self, findings: Findings) -> Iterator[Note]:
        design, process = self._reported, self._best.process
        yield from super().notes(findings)
        if not self.has_signal:
            return
        yield from notes.of_variances(design, self._regulated.maximum, process, self.modes())
        pushes = design.mean.drivers[..., 0] @ self._best.linear[design.mean.columns["drivers"], 0]
        if self._settings.reps and pushes.var() > _STRONG_COVARIATES * process.sigma2[0]:
            yield caveat(
                "The covariates are strong compared with the process noise, and their values "
                "before the census are unknown. The interval for mu_D can then be a little too "
                "narrow."
            )

    def report(self, findings: Findings) -> Report:
        design = self._reported
        cv = np.sqrt(np.expm1(self.error_variance * design.error_pattern[design.seen]))
        source = "estimated" if design.known_error is None else "known"
        facts = [
            *self._stages.facts(),
            ("Scale of the fit", ON_LOGS),
            self._start_fact,
            ("Census error", f"{source}, {cv_text(cv)}"),
        ]
        if not self.has_signal:
            return Report(facts, wording=Wording(has_signal=False))
        local_maxima = self.modes().iloc[:, -4:]
        local_maxima.columns = ["sigma2", "obs_variance", "mu_D", "log-likelihood"]
        tables = [Table.from_frame("Rival fits", local_maxima)] if len(local_maxima) > 1 else []
        return Report(facts, tables, Wording(strongest=design.transform.strongest))


@documented
class StateSpaceARResults(CensusResults[FreeLagsFit | SitesFit]):
    """The fit of `StateSpaceAR`.

    The rows of `derived` are those of `StageStructuredARResults`. `params` maximises the
    restricted likelihood and `params_raw` the full one, and `bootstrap_params` are refits of the
    first kind plus `bias`. Forecasts are of the true population, not of its counts.

    The interval for ``mu_D`` inverts a simulated likelihood-ratio test. Those marked ``envelope``
    span both the bootstrap's interval and that of parameters drawn by their likelihood.

    Its `generator` runs the true population. For counts like the data's, pass
    ``obs_cv=sqrt(exp(obs_variance) - 1)`` to its `simulate`, and for Poisson counts draw
    ``rng.poisson`` of the result.

    Examples
    --------
    >>> import lifehistory_ts as lh
    >>> process = lh.ARGenerator([0.6], mean=5, sigma2=0.04, log=True)
    >>> res = lh.StateSpaceAR(process.simulate(30, obs_cv=0.1, rng=0)).fit(reps=0)
    >>> res.modes().index[0]
    'best'
    """

    _alternatives_class = StateSpaceAlternatives

    roots = roots

    def plot_diagnostics(self, *, fig: Figure | None = None) -> Figure:
        """The series and fit, the residuals, and the correlogram and spectrum of data and fit.

        Whole counts have no logarithms, and get the first two alone.

        Parameters
        ----------
        $fig

        $returns_figure
        """
        if isinstance(self._fit, SitesFit):
            return super().plot_diagnostics(fig=fig)
        return results.plot_diagnostics(cast("CensusResults[FreeLagsFit]", self), fig=fig)

    def modes(self) -> pd.DataFrame:
        """The maximum of the likelihood, and each rival whose log-likelihood is within 2 of it.

        The rivals are other local maxima, and the best fit without census error.

        Returns
        -------
        DataFrame
            A row for each, with the parameters, ``mu_D`` and the log-likelihood ``llf``.
        """
        return self._fit.modes()

    def smoothed(self, alpha: float = 0.05) -> pd.DataFrame:
        """The true population in every year of the census, gaps included, given all the counts.

        Parameters
        ----------
        $alpha

        Returns
        -------
        DataFrame
            By year: the ``count``, the ``estimate`` (the median true size at `params`), and the
            ``lower`` and ``upper`` ends of a `1 - alpha` band. The band holds year by year and
            includes the uncertainty of the parameters, so it has width even when the error is
            estimated at 0.
        """
        alpha, census = arguments.significance_level(alpha), self._spec.census
        band = self._record.remember(f"smoothed {alpha!r}", lambda: self._fit.smoothed(alpha))
        values = np.hstack([census.counts, band])
        return pd.DataFrame(
            values, year_index(census.years), ["count", "estimate", "lower", "upper"]
        )

    def plot_smoothed(self, *, alpha: float = 0.05, ax: Axes | None = None) -> Figure:
        """The counts, and the true population with its band, as `smoothed` gives them.

        Parameters
        ----------
        $alpha
        $ax

        $returns_figure
        """
        return plot_smoothed(self.smoothed(alpha), self._spec.census.names[0], alpha, ax=ax)

    def __reduce__(self) -> tuple[Any, ...]:
        if self._fit.has_signal:
            self.smoothed()  # so that it is saved
        return super().__reduce__()

"""The fit and the results of the state-space autoregression, `StateSpaceAR`.

`FreeLagsFit` holds the mathematics for lognormal counts, and `SitesFit` that for whole counts.
`StateSpaceARResults` is what the user sees of either.
"""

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
from lifehistory_ts.models.statespace import count_forecasts, detection, notes
from lifehistory_ts.models.statespace.alternatives import StateSpaceAlternatives
from lifehistory_ts.models.statespace.series import SeriesFit
from lifehistory_ts.models.statespace.sites.fit import SitesFit

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Covariates are strong if the variance of their yearly effect is above this share of sigma2.
_STRONG_COVARIATES = 0.5


class FreeLagsFit(SeriesFit):
    """The fit of lognormal counts, with a free coefficient for every lag.

    From the base classes, `_best` is the reported fit, with its parameters in one column.
    `_reported` is its design, which holds the log counts in standard units. `_regulated` is the
    posterior. `has_signal` is False if a known census error explains all the variance.
    """

    @property
    def allows_for_census_error(self) -> bool:
        """Whether the error is estimated, or known to be above 0."""
        return self._reported.known_error != 0

    @property
    def error_variance(self) -> float:
        """The parameter obs_variance."""
        return float(self._estimates.params[-1])

    @cached_property
    def _smoothed_mixture(self) -> prediction.Moments:
        """The Kalman smoother's means and variances under each of a sample of posterior draws."""
        return prediction.smoothed_mixture(self._designs.reml, self._regulated.draws)

    def smoothed(self, alpha: float) -> np.ndarray:
        """Return a row for each year, with the median true size and the two ends of its band."""
        self._require_signal()
        estimate = prediction.smoothed(self._reported, self._best).mean
        lower = prediction.mixture_quantile(self._smoothed_mixture, alpha / 2)
        upper = prediction.mixture_quantile(self._smoothed_mixture, 1 - alpha / 2)
        # The band comes from the posterior, and is stretched if it misses the reported fit.
        lower = np.minimum(lower, estimate)
        upper = np.maximum(upper, estimate)
        return self._reported.as_counts(np.column_stack([estimate, lower, upper]))

    def notes(self, findings: Findings) -> Iterator[Note]:
        """Yield the usual notes, and those on the two variances and on strong covariates.

        `findings` holds each quantity's estimate and interval. A `caveat` is a note that some
        figure needs care. A process's `sigma2` is the variance of its yearly noise, in the same
        standard units as the covariates' effects.
        """
        yield from super().notes(findings)
        if not self.has_signal:
            return
        design = self._reported
        process = self._best.process
        # These notes say when noise and census error are hard to tell apart. They need the maximum
        # of the restricted likelihood, and the table of the full likelihood's maxima.
        yield from notes.of_variances(design, self._regulated.maximum, process, self.modes())

        # The "drivers" are the covariates other than a straight line in time. `linear` holds the
        # mean's coefficients, and the indices 0 pick the one site and the one fit.
        drivers = design.mean.drivers[..., 0]  # (years, drivers)
        effects = self._best.linear[design.mean.columns["drivers"], 0]
        yearly_effect = drivers @ effects
        are_strong = yearly_effect.var() > _STRONG_COVARIATES * process.sigma2[0]
        if self._settings.reps and are_strong:  # the note concerns the simulated interval
            yield caveat(
                "The covariates are strong compared with the process noise, and their values "
                "before the census are unknown. The interval for mu_D can then be a little too "
                "narrow."
            )

    def report(self, findings: Findings) -> Report:
        """Return the summary's facts, and a table of the likelihood's maxima if it has several.

        A fact is a label and a text, such as ("Census error", "estimated, CV 0.1"). The `Wording`
        tells the summary's verdict what it needs to know of this fit. `findings` is not needed
        here.
        """
        design = self._reported
        # The pattern is the variance of each year's error relative to the mean one, and `seen`
        # marks the counted years. `known_error` is None unless the user stated the error.
        variances = self.error_variance * design.error_pattern[design.seen]
        cv = np.sqrt(np.expm1(variances))  # of a lognormal error
        source = "estimated" if design.known_error is None else "known"
        facts = [
            *self._stages.facts(),  # on the life history
            ("Scale of the fit", ON_LOGS),
            *detection.facts(self._spec),
            self._start_fact,  # on whether the counts may start far from equilibrium
            ("Census error", f"{source}, {cv_text(cv)}"),
        ]
        if not self.has_signal:
            return Report(facts, wording=Wording(has_signal=False))

        # `modes` has a row for the best fit and for each rival. Its columns are the params, which
        # end with the two variances, then mu_D and the log-likelihood. The table shows those four.
        maxima = self.modes().iloc[:, -4:]
        maxima.columns = ["sigma2", "obs_variance", "mu_D", "log-likelihood"]
        tables = []
        if len(maxima) > 1:
            tables.append(Table.from_frame("Rival fits", maxima))
        # The verdict needs the largest possible mu_D, to tell if the interval spans the whole
        # range.
        return Report(facts, tables, Wording(strongest=design.transform.strongest))


@documented
class StateSpaceARResults(CensusResults[FreeLagsFit | SitesFit]):
    """The fit of `StateSpaceAR`.

    The rows of `derived` are those of `StageStructuredARResults`. `params` maximises the
    restricted likelihood and `params_raw` the full one, and `bootstrap_params` are refits of the
    first kind. Forecasts are of the true population, not of its counts.

    The interval for ``mu_D`` inverts a simulated likelihood-ratio test. Those marked ``envelope``
    span both the bootstrap's interval and that of parameters drawn by their likelihood.

    Its `generator` runs the true population. For counts like the data's, pass
    ``obs_cv=sqrt(exp(obs_variance) - 1)`` to its `simulate`, and for Poisson counts draw
    ``rng.poisson`` of the result, times any exposure.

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
    forecast = count_forecasts.forecast
    get_forecast = count_forecasts.get_forecast

    def plot_diagnostics(self, *, fig: Figure | None = None) -> Figure:
        """Plot the series with the fit, the residuals, the correlogram and the spectrum.

        Whole counts have no logarithms, and get only the first two panels.

        Parameters
        ----------
        $fig

        $returns_figure
        """
        if isinstance(self._fit, SitesFit):
            return super().plot_diagnostics(fig=fig)
        return results.plot_diagnostics(cast("CensusResults[FreeLagsFit]", self), fig=fig)

    def modes(self) -> pd.DataFrame:
        """Return the maximum of the likelihood, and each rival within 2 of its log-likelihood.

        The rivals are other local maxima, and the best fit without census error.

        Returns
        -------
        DataFrame
            A row for each, with the parameters, ``mu_D`` and the log-likelihood ``llf``.
        """
        return self._fit.modes()

    def smoothed(self, alpha: float = 0.05) -> pd.DataFrame:
        """Estimate the true population in every year, gaps included, from all the counts.

        Parameters
        ----------
        $alpha

        Returns
        -------
        DataFrame
            By year: the ``count``, the ``estimate`` (the median true size at `params`), and the
            ``lower`` and ``upper`` ends of a `1 - alpha` band. The band holds year by year and
            includes the uncertainty of the parameters, so it has width even when the error is
            estimated at 0. With `exposure` or `obs_exog`, the count too is put on the sizes' scale.
        """
        alpha = arguments.significance_level(alpha)
        census = self._spec.census
        band = self._record.remember(f"smoothed {alpha!r}", lambda: self._fit.smoothed(alpha))
        values = np.hstack([self._spec.adjusted_counts, band])
        columns = ["count", "estimate", "lower", "upper"]
        return pd.DataFrame(values, index=year_index(census.years), columns=columns)

    def plot_smoothed(self, *, alpha: float = 0.05, ax: Axes | None = None) -> Figure:
        """Plot the counts, and the true population with its band, as `smoothed` gives them.

        Parameters
        ----------
        $alpha
        $ax

        $returns_figure
        """
        label = self._spec.size_label(self._spec.census.names[0])
        return plot_smoothed(self.smoothed(alpha), label, alpha, ax=ax)

    def __reduce__(self) -> tuple[Any, ...]:
        if self._fit.has_signal:
            self.smoothed()  # computing the default band puts it in the record that is saved
        return super().__reduce__()

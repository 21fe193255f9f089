"""The results of the two autoregressions.

`CensusResults` has the methods that every model shares, and holds the model's census and names in
`_spec` and its `ARFit` in `_fit`. A results class has no other parent. So a method that both
classes here need is written once as a function of `self`, and assigned in each class body.
Equations, figures and tables are those of Lande et al. (2002).
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import pandas as pd

from lifehistory_ts.census.aliases import ArrayLike
from lifehistory_ts.census.docstrings import documented
from lifehistory_ts.generators.ar import ARGenerator
from lifehistory_ts.graphics import lags as lag_plots
from lifehistory_ts.inference.hypothesis import HypothesisTest
from lifehistory_ts.models.ar.alternatives import AgeAlternatives, StageAlternatives
from lifehistory_ts.models.ar.fit import ARFit
from lifehistory_ts.models.base import sensitivity
from lifehistory_ts.models.base.family import Evidence
from lifehistory_ts.models.base.results import CensusResults
from lifehistory_ts.models.lags import results as lag_results
from lifehistory_ts.models.lags.results import roots

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_ARResults: TypeAlias = "StageStructuredARResults | AgeStructuredARResults"


def variance_by_length(self: _ARResults) -> pd.DataFrame:
    """Tabulate the variance that a study sees by its length (eq. 6b), on the scale of the fit.

    Returns
    -------
    DataFrame
        By ``length``, from 2 years to the whole census, and at most 200. ``observed`` is the
        variance (divisor: the length), averaged over all stretches of that length. Gaps are
        bridged by the pairs of counts that are as far apart, and it is NaN if there are none.
        ``expected`` is that of `generator` plus any known census error, so it leaves out what
        covariates add. Without an equilibrium it is the mean of simulated runs. At each
        length, 95% of those runs lie between ``lower`` and ``upper``.
    """
    counts = self._spec.census.counts[:, 0]
    return lag_results.tabulate_variance_by_length(
        counts, self._fit.generator(), self._fit.error_variance, self.seed
    )


@documented
def plot_variance_by_length(self: _ARResults, *, ax: Axes | None = None) -> Figure:
    """Plot `variance_by_length`, with the variance of an endless series.

    Parameters
    ----------
    $ax

    $returns_figure
    """
    process = self._fit.generator()
    long_run_variance = np.nan
    if process.is_stationary:
        long_run_variance = process.variance + self._fit.error_variance
    return lag_plots.plot_variance(
        self.variance_by_length(),
        long_run_variance,
        log=process.log,
        has_covariates=bool(self._spec.census.covariate_names),
        ax=ax,
    )


@documented
def plot_coefficients(
    self: _ARResults, *, alpha: float = 0.05, method: str = "inversion", ax: Axes | None = None
) -> Figure:
    """Plot each lag's coefficient with its interval, as in `conf_int` (the paper's figure 3).

    ``method="paper"`` gives the paper's bars of about two standard errors. Given the life
    history, the plot also marks the coefficients that it would give without regulation.

    Parameters
    ----------
    $alpha
    $interval_method
    $ax

    $returns_figure
    """
    self._fit.require_estimates()
    lag_names = self._spec.param_names[self._fit.design.lags]
    rows = self._rows(lag_names, alpha, method)
    values = np.array([(row.estimate, row.lower, row.upper) for row in rows.values()])
    return lag_plots.plot_coefficients(values, self._unregulated_coefs(), alpha, ax=ax)


@documented
class StageStructuredARResults(CensusResults[ARFit]):
    """The fit of `StageStructuredAR`.

    The rows of `derived` are ``mu_D`` (adult mortality times D) and ``K`` (the equilibrium count).
    With `adult_survival` they include ``D``, ``generation_time`` (T, the mean age of mothers),
    ``gamma`` (D / T, the yearly rate of return to equilibrium) and ``return_time`` (1 / gamma).

    Its `generator` runs the true population, without census error. When the fit has no
    equilibrium, it starts from the mean count and drifts as the counts did.
    """

    _alternatives_class = StageAlternatives

    roots = roots
    obs_error_sensitivity = sensitivity.obs_error_sensitivity
    plot_obs_error_sensitivity = sensitivity.plot_obs_error_sensitivity
    plot_diagnostics = lag_results.plot_diagnostics
    plot_coefficients = plot_coefficients
    variance_by_length = variance_by_length
    plot_variance_by_length = plot_variance_by_length

    def _unregulated_coefs(self) -> np.ndarray | None:
        """Return the lags' coefficients at D = 0, or None if adult survival is not known."""
        if self.model.adult_survival is None:
            return None
        unregulated = ARGenerator.from_life_history(
            maturity=self.model.maturity, adult_survival=self.model.adult_survival, D=0
        )
        return unregulated.coefs

    def compare_maturities(
        self, maturities: ArrayLike, *, alpha: float = 0.05, method: str = "inversion"
    ) -> pd.DataFrame:
        """Refit with each age at maturity, all on the same years (the paper's table 2).

        The fits have this one's settings, replicates and seed. They explain the years that the
        highest maturity can, so the row of this fit's own maturity may differ from it.

        Parameters
        ----------
        maturities : array_like
            The ages to try, such as ``[3, 4, 5]``.
        $alpha
        method : {"inversion", "paper"}, default "inversion"
            ``"inversion"`` inverts a Monte Carlo test. ``"paper"`` gives the published estimates,
            intervals and test.

        Returns
        -------
        DataFrame
            By ``maturity``: ``nobs``, each coefficient with its standard error (``b1``, ``b1_se``,
            ...), each row of `derived` with its ``_lower`` and ``_upper``, the one-sided
            ``pvalue`` of the test of regulation, ``rsquared``, ``aicc`` and the ``notes``.
        """
        settings = self._record.settings
        return lag_results.compare_maturities(self._spec, settings, maturities, alpha, method)

    def test_adult_survival(self) -> HypothesisTest:
        """Test b1 against `adult_survival`, to ask whether survival is density dependent.

        They are equal when density affects neither adult survival nor that of the last juvenile
        year. A difference may also mean that survival was measured in other years.

        $returns_test
        """
        survival = self.model.adult_survival
        if survival is None or self.model.maturity == 1:
            raise ValueError(
                "This test needs adult_survival, and a maturity above 1: at maturity 1, b1 also "
                "holds recruitment."
            )

        def compute() -> Evidence:
            # This is the Monte Carlo test that gives b1 its interval. It can test any value of b1.
            test = self._uncertainty.test("b1")
            if test is None:  # the census error left nothing to estimate
                statistic = np.nan
                pvalue = np.nan
            else:
                # The second value holds the replicates' statistics. The p-value is two-sided.
                statistic, _ = test.statistics(survival)
                pvalue = test.pvalue(survival)
            return Evidence(
                statistic,
                pvalue,
                "Monte Carlo test of the studentised b1",
                null=f"b1 equals the adult survival, {survival:g}",
                alternative="b1 differs from it (two-sided)",
            )

        # The outcome is computed once, and saved with the results under `key`. Its title is "Test
        # of" and the `name`. A fit with reps=0 is refused before `compute` is called.
        return self._simulated_test(
            key="adult survival", name="density-independent adult survival", test=compute
        )

    def __reduce__(self) -> tuple[Any, ...]:
        """Run the test of adult survival before pickling, so that its outcome is saved too."""
        if self.reps and self.model.adult_survival is not None and self.model.maturity > 1:
            self.test_adult_survival()
        return super().__reduce__()


class AgeStructuredARResults(CensusResults[ARFit]):
    """The fit of `AgeStructuredAR`.

    The rows of `derived` are ``D`` and ``K`` (the equilibrium number of yearlings). With
    `net_maternity` they include ``D1``, ``D2``, ... (the density dependence exerted by each age),
    ``generation_time`` (T) and ``gamma`` (D / T).
    """

    _alternatives_class = AgeAlternatives

    roots = roots
    obs_error_sensitivity = sensitivity.obs_error_sensitivity
    plot_obs_error_sensitivity = sensitivity.plot_obs_error_sensitivity
    plot_diagnostics = lag_results.plot_diagnostics
    plot_coefficients = plot_coefficients
    variance_by_length = variance_by_length
    plot_variance_by_length = plot_variance_by_length

    def _unregulated_coefs(self) -> np.ndarray | None:
        """Return the lags' coefficients at D = 0, which are the net maternities, if known."""
        return self.model.net_maternity

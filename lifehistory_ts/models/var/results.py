"""The results of `AgeStructuredVAR`: matrices, age structure, reproductive value and plots."""

from __future__ import annotations

from types import SimpleNamespace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from statsmodels.tsa.vector_ar import var_model

from lifehistory_ts.census import arguments
from lifehistory_ts.census.docstrings import documented
from lifehistory_ts.graphics import age_classes
from lifehistory_ts.graphics.age_classes import plot_trajectory
from lifehistory_ts.models.base.results import CensusResults
from lifehistory_ts.models.base.specification import TOTAL
from lifehistory_ts.models.lags.results import roots
from lifehistory_ts.models.var.alternatives import VARAlternatives
from lifehistory_ts.models.var.demography import Demography, membership
from lifehistory_ts.models.var.fit import VARFit
from lifehistory_ts.models.var.impulse import ImpulseResponse

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@documented
class AgeStructuredVARResults(CensusResults[VARFit]):
    """The fit of `AgeStructuredVAR`.

    The rows of `derived` are ``gamma`` (the yearly rate of return to equilibrium), ``return_time``
    (1 / gamma), ``K`` (the total at equilibrium), ``sd_N`` (the long-run standard deviation of the
    total, eq. 7) and ``total_stochasticity`` (eq. 12). Its ``raw`` column is the paper's estimate.

    Removing the bias from the entries of a matrix does not remove it from its roots. So gamma is
    corrected directly, and differs from that of `stability_matrix`. Everything else
    that depends on the roots, predictions included, comes from `generator`, which has this gamma.
    Its matrix is `stability_matrix`, changed as little as that gamma needs; without bias correction
    it is the raw one. When it is not stable, runs start from the mean counts.
    """

    _alternatives_class = VARAlternatives

    roots = roots

    def _by_class(self, matrix: ArrayLike | None) -> pd.DataFrame:
        classes = pd.Index(self._spec.census.names, name="class")
        return pd.DataFrame(np.array(matrix), classes, classes)

    @property
    def stability_matrix(self) -> pd.DataFrame:
        """The matrix in `params`: the row's change next year, for one more in the column now."""
        return self._by_class(self._fit.matrix_in(self._record.estimates.params))

    @property
    def stability_matrix_raw(self) -> pd.DataFrame:
        """The least-squares stability matrix, which is the paper's estimate."""
        return self._by_class(self._fit.matrix_in(self._record.estimates.params_raw))

    @property
    def equilibrium(self) -> pd.Series:
        """The count of each class at equilibrium; NaN unless that is stable and positive."""
        classes = pd.Index(self._spec.census.names, name="class")
        return pd.Series(self._fit.equilibrium(), classes, name="equilibrium")

    @property
    def stable_distribution(self) -> pd.Series:
        """The share u of each class at equilibrium."""
        return (self.equilibrium / self._fit.K).rename("stable_distribution")

    @property
    def environmental_cov(self) -> pd.DataFrame:
        """S: the covariance of the yearly noise in the classes, divided by K².

        It includes demographic noise, and leaves out what the covariates explain.
        """
        return self._by_class(self._fit.generator().cov) / self._fit.K**2

    @property
    def real_root_share(self) -> float:
        """The share of the paper's bootstrap replicates whose leading root is real.

        A small share supports a damped cycle. It is no p-value: short series often turn a real
        root complex.
        """
        self._record.settings.require_reps("The share of real leading roots")
        return self._fit.replicates.real_root_share

    def is_stable(self, verbose: bool = False) -> bool:
        """Whether the estimate of gamma is above 0. This is no test of regulation.

        Parameters
        ----------
        verbose : bool, default False
            Also print the modulus of each eigenvalue.

        Returns
        -------
        bool
            True if the fitted process returns to an equilibrium.
        """
        process = self._fit.generator()
        if arguments.flag("verbose", verbose):
            print("Moduli of the eigenvalues", *process.eigenvalues.abs(), sep="\n")
        return process.is_stationary

    def irf(self, periods: int = 10) -> ImpulseResponse:
        """What follows a cull or a release in one class, with bands.

        Parameters
        ----------
        periods : int, default 10
            The number of years to follow it for.

        Returns
        -------
        ImpulseResponse
            The responses, with methods that tabulate and plot them.
        """
        fit = self._fit
        return ImpulseResponse(fit.generator(), periods, self.reps, fit.matrix_draws)

    def total_reproductive_value(self, scaled: bool = False) -> pd.Series:
        """Z by year: the counts weighted by their density-dependent reproductive values (eq. 3).

        Parameters
        ----------
        scaled : bool, default False
            Give Z*, which is K at equilibrium, and whose real part follows the total without the
            short swings of the age structure.

        Returns
        -------
        Series
            The weighted total by year. It is complex when the leading root is.
        """
        counts = self._spec.census.to_frame()
        values = counts.to_numpy() @ self._fit.class_values(scaled)
        return pd.Series(values, counts.index, name="reproductive_value")

    def one_year_predictions(self) -> pd.DataFrame:
        """The total and the scaled reproductive value, each beside its prediction (figure 2).

        Returns
        -------
        DataFrame
            By year: the total ``N``, and ``Z``, the real part of Z*. ``N_predicted`` comes from the
            full matrix (eq. 2), and ``Z_predicted`` from the leading root alone (eq. 9), both with
            the covariates' effects.
        """
        predicted = self.predict()
        # z is a left eigenvector, so weighting the predicted classes by it is eq. 9.
        by_root = predicted.drop(columns=TOTAL) @ self._fit.class_values(True).real
        value = self.total_reproductive_value(scaled=True)
        columns = {
            "N": self._spec.observed()[TOTAL],
            "N_predicted": predicted[TOTAL],
            "Z": np.real(value),
            "Z_predicted": by_root,
        }
        return pd.DataFrame(columns, index=value.index)

    def test_normality(self, signif: float = 0.05) -> Any:
        """statsmodels' joint Jarque-Bera test of the classes' residuals.

        Parameters
        ----------
        signif : float, default 0.05
            The significance level of the test's conclusion.

        Returns
        -------
        statsmodels.tsa.vector_ar.hypothesis_test_results.NormalityTestResults
            The ``test_statistic``, ``pvalue`` and ``conclusion``.
        """
        resid = self.resid.to_numpy()  # statsmodels calls mean(0), which pandas deprecates
        fit = SimpleNamespace(resid=resid, nobs=self.nobs, neqs=resid.shape[1])
        return var_model.test_normality(fit, arguments.significance_level(signif))

    def _demography(self, what: str) -> Demography:
        if self._fit.demography is None:
            raise ValueError(f"{what} needs the mean projection matrix. Pass projection=.")
        return self._fit.demography

    @property
    def density_dependence_matrix(self) -> pd.DataFrame:
        """D, `projection` minus `stability_matrix`: how much each column holds back each row."""
        return self._demography("The density-dependence matrix").projection - self.stability_matrix

    @property
    def demographic_variance(self) -> float:
        """The demographic variance of `projection` (eq. 11)."""
        return self._demography("The demographic variance").variance

    @property
    def demographic_share(self) -> float:
        """`demographic_variance` over K, as a share of the total stochasticity (eq. 12)."""
        return self._demography("The demographic variance").share(
            self._fit.K, self._uncertainty.point("total_stochasticity")[0]
        )

    def plot_classes(self, *, fig: Figure | None = None) -> Figure:
        """Each class and the total through time, with their predictions and equilibria.

        Parameters
        ----------
        $fig

        $returns_figure
        """
        levels = pd.concat([self.equilibrium, pd.Series({TOTAL: self._fit.K})])
        return age_classes.classes_figure(self._spec.observed(), self.predict(), levels, fig)

    def plot_eigenvalues(self, *, ax: Axes | None = None) -> Figure:
        """The roots in the unit circle, over the cloud of the paper's bootstrap.

        Parameters
        ----------
        $ax

        $returns_figure
        """
        return age_classes.roots_figure(*self._roots_to_draw(), ax)

    def plot_reproductive_value(self, *, ax: Axes | None = None) -> Figure:
        """The paper's figure 2: `one_year_predictions`, each drawn from the year before.

        Parameters
        ----------
        $ax

        $returns_figure
        """
        return age_classes.value_figure(self.one_year_predictions(), ax)

    def plot_trajectory(self, stages: Any = None, *, fig: Figure | None = None) -> Figure:
        """The paper's figure 1: the path of the age structure around its equilibrium.

        The line's direction is the real part of each stage's scaled reproductive value: the mean
        over its members at equilibrium.

        Parameters
        ----------
        stages : dict, optional
            How to pool the classes into two or three axes, as in ``{"young": ["age1", "age2"],
            "old": "age3"}``. By default the last class stands alone, and the others in two halves.
        $fig

        $returns_figure
        """
        pooling = membership(self._spec.census.names, stages)
        equilibrium, values = self._fit.equilibrium(), self._fit.class_values(True).real
        sizes, worth = np.array([equilibrium, equilibrium * values]) @ pooling.to_numpy()
        return plot_trajectory(self._spec.census.to_frame() @ pooling, sizes, worth / sizes, fig)

    def plot_diagnostics(self, *, fig: Figure | None = None) -> Figure:
        """The classes, the residuals of the total, the roots, and the paper's figure 2.

        Parameters
        ----------
        $fig

        $returns_figure
        """
        return age_classes.diagnostics_figure(
            self._spec.census.to_frame(),
            self.resid.sum(axis=1),
            self._roots_to_draw(),
            self.one_year_predictions(),
            fig,
        )

    def _roots_to_draw(self) -> age_classes.Roots:
        raw = np.linalg.eigvals(self.stability_matrix_raw)
        fitted = (
            self._fit.generator().eigenvalues.to_numpy()
            if self._record.settings.bias_correct
            else None
        )
        return raw, fitted, self._fit.replicates.paper_roots if self.reps else None

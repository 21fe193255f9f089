"""The results of `AgeStructuredVAR`: matrices, age structure, reproductive value and plots.

`CensusResults` has the methods that every model shares. It holds the model's census in `_spec`, the
estimates and settings in `_record`, and the `VARFit`, which does the mathematics, in `_fit`.
Equations and figures are those of Lande et al. (2006), which is "the paper".
"""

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
from lifehistory_ts.models.base.results import CensusResults
from lifehistory_ts.models.base.specification import TOTAL
from lifehistory_ts.models.lags.results import roots
from lifehistory_ts.models.var.alternatives import VARAlternatives
from lifehistory_ts.models.var.demography import Demography
from lifehistory_ts.models.var.fit import VARFit
from lifehistory_ts.models.var.impulse import ImpulseResponse
from lifehistory_ts.models.var.stages import membership

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@documented
class AgeStructuredVARResults(CensusResults[VARFit]):
    """The fit of `AgeStructuredVAR`.

    The rows of `derived` are ``gamma`` (the yearly rate of return to equilibrium), ``return_time``
    (1 / gamma), ``K`` (the total at equilibrium), ``sd_N`` (the long-run standard deviation of the
    total, eq. 7) and ``total_stochasticity`` (eq. 12). Its ``raw`` column is by least squares.

    Removing the bias from the entries of a matrix does not remove it from its roots. So gamma is
    corrected directly, and differs from that of `stability_matrix`. Everything else
    that depends on the roots, predictions included, comes from `generator`, which has this gamma.
    Its matrix is `stability_matrix`, changed as little as that gamma needs; without bias correction
    it is the raw one. When it is not stable, runs start from the mean counts.
    """

    _alternatives_class = VARAlternatives

    roots = roots

    def _by_class(self, matrix: ArrayLike | None) -> pd.DataFrame:
        """Return a copy of a square matrix, with the classes as its rows and columns."""
        classes = pd.Index(self._spec.census.names, name="class")
        return pd.DataFrame(np.array(matrix), classes, classes)

    @property
    def stability_matrix(self) -> pd.DataFrame:
        """Return the stability matrix in `params`.

        Each entry is the change in the row's class next year, for one more in the column's now.
        """
        return self._by_class(self._fit.matrix_in(self._record.estimates.params))

    @property
    def stability_matrix_raw(self) -> pd.DataFrame:
        """Return the least-squares stability matrix, which is the paper's estimate."""
        return self._by_class(self._fit.matrix_in(self._record.estimates.params_raw))

    @property
    def equilibrium(self) -> pd.Series:
        """Return each class's count at equilibrium, or NaN unless that is stable and positive."""
        classes = pd.Index(self._spec.census.names, name="class")
        return pd.Series(self._fit.equilibrium(), classes, name="equilibrium")

    @property
    def stable_distribution(self) -> pd.Series:
        """Return the share u of each class at equilibrium."""
        return (self.equilibrium / self._fit.K).rename("stable_distribution")

    @property
    def environmental_cov(self) -> pd.DataFrame:
        """Return S, the covariance of the yearly noise in the classes, divided by K².

        It includes demographic noise, and leaves out what the covariates explain.
        """
        return self._by_class(self._fit.generator().cov) / self._fit.K**2

    @property
    def real_root_share(self) -> float:
        """Return the share of the paper's bootstrap replicates whose leading root is real.

        A small share supports a damped cycle. It is no p-value: short series often turn a real
        root complex.
        """
        self._record.settings.require_reps("The share of real leading roots")
        return self._fit.bootstrap.real_root_share

    def is_stable(self, verbose: bool = False) -> bool:
        """Return whether the estimate of gamma is above 0. This is no test of regulation.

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
        """Return what follows a cull or a release in one class, with bands.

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
        """Return Z, the counts weighted by their density-dependent reproductive values (eq. 3).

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
        values = counts.to_numpy() @ self._fit.reproductive_values(scaled=scaled)
        return pd.Series(values, counts.index, name="reproductive_value")

    def one_year_predictions(self) -> pd.DataFrame:
        """Tabulate the total and the scaled reproductive value, with their predictions (figure 2).

        Returns
        -------
        DataFrame
            By year: the total ``N``, and ``Z``, the real part of Z*. ``N_predicted`` comes from the
            full matrix (eq. 2), and ``Z_predicted`` from the leading root alone (eq. 9), both with
            the covariates' effects.
        """
        predicted = self.predict()
        # The reproductive values are the leading root's left eigenvector. So weighting the classes'
        # predictions by them leaves only that root, which is eq. 9.
        weights = self._fit.reproductive_values(scaled=True).real
        predicted_Z = predicted.drop(columns=TOTAL) @ weights
        Z = self.total_reproductive_value(scaled=True)
        columns = {
            "N": self._spec.observed()[TOTAL],
            "N_predicted": predicted[TOTAL],
            "Z": np.real(Z),
            "Z_predicted": predicted_Z,
        }
        return pd.DataFrame(columns, index=Z.index)

    def test_normality(self, signif: float = 0.05) -> Any:
        """Run statsmodels' joint Jarque-Bera test of the classes' residuals.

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
        # The test reads only these three attributes of statsmodels' own VAR results.
        stand_in = SimpleNamespace(resid=resid, nobs=self.nobs, neqs=resid.shape[1])
        return var_model.test_normality(stand_in, arguments.significance_level(signif))

    def _demography(self, what: str) -> Demography:
        """Return the user's projection matrix and its variance, or say that `what` needs them."""
        if self._fit.demography is None:
            raise ValueError(f"{what} needs the mean projection matrix. Pass projection=.")
        return self._fit.demography

    @property
    def density_dependence_matrix(self) -> pd.DataFrame:
        """Return D, which is `projection` minus `stability_matrix`.

        Each entry says how much the column's class holds back the row's.
        """
        return self._demography("The density-dependence matrix").projection - self.stability_matrix

    @property
    def demographic_variance(self) -> float:
        """Return the demographic variance of `projection` (eq. 11)."""
        return self._demography("The demographic variance").variance

    @property
    def demographic_share(self) -> float:
        """Return `demographic_variance` over K, as a share of the total stochasticity (eq. 12)."""
        demography = self._demography("The demographic variance")
        total_stochasticity, _, _ = self._uncertainty.point("total_stochasticity")
        return demography.share(self._fit.K, total_stochasticity)

    def plot_classes(self, *, fig: Figure | None = None) -> Figure:
        """Plot each class and the total through time, with their predictions and equilibria.

        Parameters
        ----------
        $fig

        $returns_figure
        """
        levels = pd.concat([self.equilibrium, pd.Series({TOTAL: self._fit.K})])
        return age_classes.classes_figure(self._spec.observed(), self.predict(), levels, fig)

    def plot_eigenvalues(self, *, ax: Axes | None = None) -> Figure:
        """Plot the roots in the unit circle, over the cloud of the paper's bootstrap.

        Parameters
        ----------
        $ax

        $returns_figure
        """
        raw, reported, bootstrap = self._roots_to_draw()
        return age_classes.roots_figure(raw, reported, bootstrap, ax)

    def plot_reproductive_value(self, *, ax: Axes | None = None) -> Figure:
        """Plot the paper's figure 2: `one_year_predictions`, each drawn from the year before.

        Parameters
        ----------
        $ax

        $returns_figure
        """
        return age_classes.value_figure(self.one_year_predictions(), ax)

    def plot_trajectory(self, stages: Any = None, *, fig: Figure | None = None) -> Figure:
        """Plot the paper's figure 1: the path of the age structure around its equilibrium.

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
        # Multiplying by this (classes, stages) table of 0 and 1 adds up the classes of each stage.
        pooling = membership(self._spec.census.names, stages)
        stage_counts = self._spec.census.to_frame() @ pooling

        equilibrium = self._fit.equilibrium()
        total_values = equilibrium * self._fit.reproductive_values(scaled=True).real
        stage_equilibrium, stage_totals = np.array([equilibrium, total_values]) @ pooling.to_numpy()
        mean_values = stage_totals / stage_equilibrium
        return age_classes.plot_trajectory(stage_counts, stage_equilibrium, mean_values, fig)

    def plot_diagnostics(self, *, fig: Figure | None = None) -> Figure:
        """Plot the classes, the residuals of the total, the roots, and the paper's figure 2.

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
        """Return the raw roots, the reported ones if they differ, and the bootstrap's if any."""
        raw = np.linalg.eigvals(self.stability_matrix_raw)
        reported = None
        if self._record.settings.bias_correct:
            reported = self._fit.generator().eigenvalues.to_numpy()
        bootstrap = self._fit.bootstrap.paper_roots if self.reps else None
        return raw, reported, bootstrap

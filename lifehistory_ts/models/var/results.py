"""The results of `AgeStructuredVAR`: matrices, age structure, reproductive value and plots."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from lifehistory_ts.generators.var import VARGenerator
from lifehistory_ts.graphics import age_classes
from lifehistory_ts.models.base.notes import Note
from lifehistory_ts.models.base.summary import Table
from lifehistory_ts.models.var import notes, tables
from lifehistory_ts.models.var.checks import TOTAL
from lifehistory_ts.models.var.uncertainty import VARUncertainty

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class AgeStructuredVARResults(VARUncertainty):
    """The fit of `AgeStructuredVAR`.

    The rows of `derived` are ``gamma`` (the yearly rate of return to equilibrium), ``return_time``
    (1 / gamma), ``K`` (the total at equilibrium), ``sd_N`` (the long-run standard deviation of the
    total, eq. 7) and ``total_stochasticity`` (eq. 12). Its ``raw`` column is the paper's estimate.

    Removing the bias from the entries of a matrix does not remove it from its roots. So gamma is
    corrected directly, and differs from that of `stability_matrix`. Everything else
    that depends on the roots, predictions included, comes from `generator`, which has this gamma.
    """

    def generator(self) -> VARGenerator:
        """The generator at the reported gamma, with covariates at their means.

        Its matrix is `stability_matrix`, changed as little as that gamma needs. Without bias
        correction it is the raw matrix. When it is not stable, runs start from the mean counts.
        """
        return self._generator

    @cached_property
    def _generator(self) -> VARGenerator:
        design = self._design
        matrix = design.matrix(self._process_theta)
        return VARGenerator(
            design.matrix_in_counts(matrix),
            equilibrium=design.to_counts(design.level_for(matrix)),
            cov=design.mixing @ self._process_cov @ design.mixing.T,
            names=self.model._census.names,
        )

    def _by_class(self, matrix: np.ndarray) -> pd.DataFrame:
        classes = pd.Index(self.model._census.names, name="class")
        return pd.DataFrame(np.array(matrix), classes, classes)

    def _matrix_in(self, params: np.ndarray) -> pd.DataFrame:
        return self._by_class(self._design.matrix(params.reshape(self._design.raw.shape)))

    @property
    def stability_matrix(self) -> pd.DataFrame:
        """The matrix in `params`: the row's change next year, for one more in the column now."""
        return self._matrix_in(self._estimates.params)

    @property
    def stability_matrix_raw(self) -> pd.DataFrame:
        """The least-squares stability matrix, which is the paper's estimate."""
        return self._matrix_in(self._estimates.params_raw)

    @property
    def _K(self) -> float:
        return float(self._at_estimates["K"][0])

    @property
    def equilibrium(self) -> pd.Series:
        """The count of each class at equilibrium; NaN unless that is stable and positive."""
        counts = pd.Series(np.array(self._generator._center), self._generator._classes)
        return (counts * np.nan if np.isnan(self._K) else counts).rename("equilibrium")

    @property
    def stable_distribution(self) -> pd.Series:
        """The share u of each class at equilibrium."""
        return (self.equilibrium / self._K).rename("stable_distribution")

    @property
    def environmental_cov(self) -> pd.DataFrame:
        """S: the covariance of the yearly noise in the classes, divided by K².

        It includes demographic noise, and leaves out what the covariates explain.
        """
        return self._by_class(self._generator._noise_cov()) / self._K**2

    @property
    def real_root_share(self) -> float:
        """The share of the paper's bootstrap replicates whose leading root is real.

        A small share supports a damped cycle. It is no p-value: short series often turn a real
        root complex.
        """
        self._require_reps("The share of real leading roots")
        return self._remember(
            "real root share", lambda: float(np.mean(self._paper_roots[:, 0].imag == 0))
        )

    def _class_values(self, scaled: bool) -> np.ndarray:
        """The generator's reproductive values; NaN where the fit leaves them undefined."""
        is_defective = np.isnan(self._generator._eigensystem[2][:, 0]).any()
        if is_defective or (scaled is True and np.isnan(self._K)):
            return np.full(self._design.classes, np.nan)
        return self._generator.reproductive_value(scaled).to_numpy()

    def total_reproductive_value(self, scaled: bool = False) -> pd.Series:
        """Z by year: the counts weighted by their density-dependent reproductive values (eq. 3).

        It is complex when the leading root is. `scaled` gives Z*, which is K at equilibrium, and
        whose real part follows the total without the short swings of the age structure.
        """
        counts = self.model._census.to_frame()
        values = counts.to_numpy() @ self._class_values(scaled)
        return pd.Series(values, counts.index, name="reproductive_value")

    def one_year_predictions(self) -> pd.DataFrame:
        """The total and the scaled reproductive value, each beside its prediction (figure 2).

        ``N_predicted`` comes from the full matrix (eq. 2), and ``Z_predicted`` from the leading
        root alone (eq. 9), both with the covariates' effects. ``Z`` is the real part of Z*.
        """
        predicted = self.predict()
        # z is a left eigenvector, so weighting the predicted classes by it is eq. 9.
        by_root = predicted.drop(columns=TOTAL) @ self._class_values(True).real
        value = self.total_reproductive_value(scaled=True)
        columns = {
            "N": self._series_frame()[TOTAL],
            "N_predicted": predicted[TOTAL],
            "Z": np.real(value),
            "Z_predicted": by_root,
        }
        return pd.DataFrame(columns, index=value.index)

    def _require_projection(self, what: str) -> None:
        if self.model.projection is None:
            raise ValueError(f"{what} needs the mean projection matrix. Pass projection=.")

    @property
    def density_dependence_matrix(self) -> pd.DataFrame:
        """D, `projection` minus `stability_matrix`: how much each column holds back each row."""
        self._require_projection("The density-dependence matrix")
        return self.model.projection - self.stability_matrix

    @property
    def demographic_variance(self) -> float:
        """The demographic variance of `projection` (eq. 11)."""
        self._require_projection("The demographic variance")
        return self.model._demographic_variance

    @property
    def demographic_share(self) -> float:
        """`demographic_variance` over K, as a share of the total stochasticity (eq. 12)."""
        return self.demographic_variance / self._K / self._point("total_stochasticity")[0]

    def plot_classes(self, *, fig: Figure | None = None) -> Figure:
        """Each class and the total through time, with their predictions and equilibria."""
        levels = pd.concat([self.equilibrium, pd.Series({TOTAL: self._K})])
        return age_classes.classes_figure(self._series_frame(), self.predict(), levels, fig)

    def plot_eigenvalues(self, *, ax: Axes | None = None) -> Figure:
        """The roots in the unit circle, over the cloud of the paper's bootstrap."""
        return age_classes.roots_figure(*self._roots_to_draw(), ax)

    def plot_reproductive_value(self, *, ax: Axes | None = None) -> Figure:
        """The paper's figure 2: `one_year_predictions`, each drawn from the year before."""
        return age_classes.value_figure(self.one_year_predictions(), ax)

    def plot_diagnostics(self, *, fig: Figure | None = None) -> Figure:
        """The classes, the residuals of the total, the roots, and the paper's figure 2."""
        return age_classes.diagnostics_figure(
            self.model._census.to_frame(),
            self.resid.sum(axis=1),
            self._roots_to_draw(),
            self.one_year_predictions(),
            fig,
        )

    def _roots_to_draw(self) -> age_classes.Roots:
        raw = np.linalg.eigvals(self.stability_matrix_raw)
        fitted = self._generator.eigenvalues.to_numpy() if self._settings.bias_correct else None
        return raw, fitted, self._paper_roots if self.reps else None

    def _model_notes(self) -> list[Note]:
        return notes.describe(self)

    def _further_tables(self, alpha: float) -> list[Table]:
        return tables.build(self)

    def _facts(self) -> list[tuple[str, str]]:
        return [("Census error", "assumed absent")]

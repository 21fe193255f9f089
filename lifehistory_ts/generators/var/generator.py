"""The linearised dynamics of age structure (Lande et al. 2006, eq. 2) and their theory."""

from __future__ import annotations

import warnings
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from lifehistory_ts.census import arguments
from lifehistory_ts.census.aliases import ArrayLike
from lifehistory_ts.census.docstrings import documented
from lifehistory_ts.exceptions import LifeHistoryWarning
from lifehistory_ts.generators import ar_kernel
from lifehistory_ts.generators.base import ProcessGenerator
from lifehistory_ts.generators.var import kernel as var_kernel
from lifehistory_ts.generators.var.kernel import not_negative, steady_growth
from lifehistory_ts.generators.var.labels import by_class, class_names, covariance_matrix

_MOST_POWERS = 10_000


@documented
@dataclass(frozen=True, eq=False)
class VARGenerator(ProcessGenerator):
    """Small fluctuations of the classes: next year's deviations are `matrix` @ these + noise.

    The roots, the eigenvectors and gamma follow from `matrix` alone, so a published matrix is
    enough for them. Runs have normal noise, and start from the stationary distribution, or at
    `equilibrium` when there is none. `initial` in `simulate` is one count for each class.

    Parameters
    ----------
    matrix : array_like
        The stability matrix. Row i, column j is the change in class i next year for one more
        individual in class j now. The columns of a DataFrame name the classes, and other labelled
        arguments are matched to them by name.
    equilibrium : array_like, optional
        The count of each class at equilibrium. Without it, runs are deviations from equilibrium.
    cov : array_like, optional
        The covariance of the yearly noise, in counts (the paper's K² S), or one variance for each
        class. Variances and runs need it.
    names : list of str, optional
        The names of the classes; by default the labels of the other arguments, or ``class1``, ...

    See Also
    --------
    AgeStructuredVAR : The model that estimates the matrix from counts.

    References
    ----------
    $lande2006

    Examples
    --------
    >>> import lifehistory_ts as lh
    >>> table = lh.datasets.load_lande2006()
    >>> deer = lh.VARGenerator(table["stability"], equilibrium=table["equilibrium"])
    >>> print(round(deer.gamma, 3))
    0.211
    """

    matrix: np.ndarray
    _: KW_ONLY
    equilibrium: np.ndarray | None = None
    cov: np.ndarray | None = None
    names: tuple[str, ...] | None = None

    _zero_is_extinction = False

    def __post_init__(self) -> None:
        names = class_names("matrix", self.matrix, self.names, (self.equilibrium, self.cov))
        equilibrium, cov = self.equilibrium, self.cov
        if equilibrium is not None:
            equilibrium = by_class("equilibrium", equilibrium, names, ndim=1)
        self._store(
            matrix=by_class("matrix", self.matrix, names, ndim=2, rename=True),
            equilibrium=equilibrium,
            cov=None if cov is None else covariance_matrix(cov, names),
            names=names,
        )

    @property
    def eigenvalues(self) -> pd.Series:
        """The complex roots, numbered from 1 by falling modulus; of a pair, a + bi comes first."""
        return pd.Series(self._eigensystem[0].copy(), self._roots, name="eigenvalue")

    @property
    def roots(self) -> np.ndarray:
        """statsmodels' roots: the reciprocals of `eigenvalues`, the largest first."""
        return ar_kernel.reciprocals(self._eigensystem[0][::-1])

    def ma_rep(self, maxn: int = 10) -> np.ndarray:
        """The powers 0 to `maxn` of `matrix`, as in statsmodels.

        Parameters
        ----------
        maxn : int, default 10
            The highest power, which is a number of years.

        Returns
        -------
        ndarray
            ``[t, i, j]`` is the expected change in class i, t years after one more in class j.
        """
        maxn = arguments.whole_number("maxn", maxn, minimum=0, maximum=_MOST_POWERS)
        powers = [np.eye(len(self.matrix))]
        for _ in range(maxn):
            powers.append(self.matrix @ powers[-1])
        return np.array(powers)

    @property
    def right_eigenvectors(self) -> pd.DataFrame:
        """For each root a column w, the pattern of classes that it damps. Each sums to 1.

        A pattern that leaves the total unchanged sums to 0, and has length 1 instead.
        """
        return pd.DataFrame(self._eigensystem[1].copy(), self._classes, self._roots)

    @property
    def left_eigenvectors(self) -> pd.DataFrame:
        """For each root a column z, with z·w = 1; NaN for a defective root, which has none."""
        return pd.DataFrame(self._eigensystem[2].copy(), self._classes, self._roots)

    @property
    def gamma(self) -> float:
        """The strength of density dependence: the yearly rate of return to equilibrium.

        It is 1 minus the modulus of the leading root, and negative when deviations grow.
        """
        gamma = 1 - float(abs(self._eigensystem[0][0]))
        return 0.0 if abs(gamma) < var_kernel.UNIT_ROOT else gamma

    @property
    def is_stationary(self) -> bool:
        """Whether the population returns to its equilibrium after a disturbance."""
        return self.gamma > 0

    @property
    def return_time(self) -> float:
        """1 / gamma, in years; infinite for a population that does not return."""
        return 1 / self.gamma if self.is_stationary else np.inf

    @property
    def period(self) -> float:
        """The years in one swing of the return: 2π over the angle of the leading root.

        It is 2 for a negative root (overcompensation), and infinite for a positive one.
        """
        leading = self._eigensystem[0][0]
        angle = abs(float(np.angle(leading))) if leading else 0.0
        return 2 * np.pi / angle if angle else np.inf

    @property
    def K(self) -> float:
        """The carrying capacity: the total of `equilibrium`."""
        if self.equilibrium is None:
            raise ValueError("This needs the counts at equilibrium. Pass equilibrium=.")
        return float(self.equilibrium.sum())

    @property
    def stable_distribution(self) -> pd.Series:
        """The share u of each class at equilibrium."""
        total = self._positive_total()
        return pd.Series(np.divide(self._center, total), self._classes, name="stable_distribution")

    def reproductive_value(self, scaled: bool = False) -> pd.Series:
        """The density-dependent reproductive value of each class: the leading left eigenvector z.

        Counts weighted by it return to equilibrium at the rate of the leading root alone (eq. 3).

        Parameters
        ----------
        scaled : bool, default False
            Divide it by z·u, where u is `stable_distribution`, so that the weighted total is K at
            equilibrium (eq. 9).

        Returns
        -------
        Series
            The value by class. It is complex when the leading root is.
        """
        roots, _, left = self._eigensystem
        value = left[:, 0]
        if np.isnan(value).any():
            raise ValueError(
                f"The leading root {roots[0]:.4g} is defective (repeated, with too few "
                "eigenvectors), so there is no reproductive value."
            )
        if arguments.flag("scaled", scaled):
            shares = self.stable_distribution.to_numpy()
            if abs(value @ shares) <= 1e-12 * (np.abs(value) @ np.abs(shares)):
                raise ValueError("z·u is 0, so the reproductive value cannot be scaled to K.")
            value = value / (value @ shares)
        value = value if roots[0].imag else value.real
        return pd.Series(value.copy(), self._classes, name="reproductive_value")

    def reproductive_value_variance(self, scaled: bool = False) -> pd.Series:
        """The variances of Z, the counts weighted by `reproductive_value` (eq. 4 and 5).

        Parameters
        ----------
        scaled : bool, default False
            Use the weights of the paper's Z*, which is K at equilibrium. The default weights are
            its z, with z w = 1.

        Returns
        -------
        Series
            ``environmental`` is the variance of Z's yearly noise over K², and ``stationary`` its
            own in an endless series: K² ``environmental`` / (2 gamma - gamma²). When Z is complex,
            each adds up the real and the imaginary part, and ``stationary_real`` is that of the
            real part alone. Without regulation the last two are infinite.
        """
        value = self.reproductive_value(scaled).to_numpy()
        noise = float((value @ self._noise_cov() @ value.conj()).real)
        whole = real = np.inf
        if self.is_stationary:
            whole = noise / (self.gamma * (2 - self.gamma))
            real = value.real @ self._stationary_cov @ value.real
        variances = {
            "environmental": noise / self._positive_total() ** 2,
            "stationary": whole,
            "stationary_real": real,
        }
        return pd.Series(variances, name="variance")

    def gamma_by_class(self, projection: ArrayLike) -> pd.Series:
        """The density dependence that each class exerts on the growth rate (eq. 10).

        The sum is v D u, which approximates `gamma` when regulation is weak. D is the mean
        `projection` matrix minus `matrix`, and v and u are the leading eigenvectors of the former.
        It is first divided by its growth rate, which at equilibrium is 1. A sum that misses
        `gamma` by over a quarter, and by over 0.01, gives a warning.

        Parameters
        ----------
        projection : array_like
            The mean projection matrix: row i, column j is what one individual of class j
            contributes to class i next year.

        Returns
        -------
        Series
            Each class's part of the density dependence.
        """
        rates = not_negative("projection", projection, self._class_names)
        growth, shares, values = steady_growth(rates)
        parts = values @ (rates / growth - self.matrix) * shares
        if abs(parts.sum() - self.gamma) > max(abs(self.gamma) / 4, 0.01):
            warnings.warn(
                f"The classes' parts sum to {parts.sum():.3g}, but gamma is {self.gamma:.3g}. They "
                "are the first effects on growth, and add up to the rate of return only under "
                "weak regulation. Do not report their sum as gamma.",
                LifeHistoryWarning,
                stacklevel=2,
            )
        return pd.Series(parts, self._classes, name="gamma_by_class")

    @property
    def stationary_cov(self) -> pd.DataFrame:
        """The covariance of the classes in an endless series, from the Lyapunov equation."""
        return pd.DataFrame(self._stationary_cov.copy(), self._classes, self._classes)

    @property
    def sd_N(self) -> float:
        """The standard deviation of the total N in an endless series (eq. 7)."""
        return float(np.sqrt(max(self._stationary_cov.sum(), 0.0)))

    @property
    def total_stochasticity(self) -> float:
        """The noise that gives this gamma and `sd_N` in a model without ages (eq. 12).

        It stands for the environmental variance plus the demographic variance over K.
        """
        return self.gamma * (2 - self.gamma) * (self.sd_N / self._positive_total()) ** 2

    @property
    def variance_explained(self) -> pd.Series:
        """For each root, the squared correlation of N with the real part of z·n (eq. 8).

        The parts are correlated, so the shares need not sum to 1. It is NaN for a defective
        root, and where either has no variance.
        """
        cov, weights = self._stationary_cov, self._eigensystem[2].real
        variances = np.einsum("ij,ik,kj->j", weights, cov, weights) * cov.sum()
        shares = (cov.sum(axis=0) @ weights) ** 2 / np.where(variances > 0, variances, np.nan)
        return pd.Series(np.minimum(shares, 1.0), self._roots, name="variance_explained")

    @cached_property
    def _eigensystem(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return var_kernel.eigensystem(self.matrix)

    @cached_property
    def _stationary_cov(self) -> np.ndarray:
        if not self.is_stationary:
            raise ValueError(
                f"This process is not stationary (gamma = {self.gamma:.3g}), so it has no "
                "variance. Check is_stationary first; simulate works for any matrix."
            )
        return var_kernel.stationary_cov(self.matrix, self._noise_cov())

    def _noise_cov(self) -> np.ndarray:
        if self.cov is None:
            raise ValueError("This needs the covariance of the yearly noise. Pass cov=.")
        return self.cov

    def _positive_total(self) -> float:
        if self.K <= 0 or (self._center < 0).any():
            raise ValueError(
                f"This needs an equilibrium of counts, none below 0 and not all 0, but it is "
                f"{self._center.round(3).tolist()}."
            )
        return self.K

    @property
    def _center(self) -> np.ndarray:
        return np.zeros(len(self.matrix)) if self.equilibrium is None else self.equilibrium

    @property
    def _class_names(self) -> tuple[str, ...]:
        return self.names or ()

    @property
    def _classes(self) -> pd.Index:
        return pd.Index(self._class_names, name="class")

    @property
    def _roots(self) -> pd.Index:
        return pd.RangeIndex(1, len(self.matrix) + 1, name="root")

    def _run(self, steps: int, reps: int, initial: Any, rng: np.random.Generator) -> np.ndarray:
        normal = rng.standard_normal((1 + steps, reps, len(self.matrix)))
        block = normal @ var_kernel.square_root(self._noise_cov()).T
        if initial is not None:
            start = by_class("initial", initial, self._class_names, ndim=1)
            block[0] = start - self._center
        elif self.is_stationary:
            block[0] = normal[0] @ var_kernel.square_root(self._stationary_cov).T
        else:
            block[0] = 0
        var_kernel.recurse(self.matrix, block)
        return block[1:] + self._center

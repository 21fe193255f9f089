"""This module simulates the linearised dynamics of age structure, and gives their theory.

Equation numbers are those of Lande et al. (2006). The vector n of counts by class follows eq. 2,

    n(t+1) - equilibrium = A (n(t) - equilibrium) + noise,

where A is the stability matrix. Its eigenvalues are called roots, and the leading root is the one
with the largest modulus. Each root has a right eigenvector w and a left one z. N is the total of
the classes, K is that total at equilibrium, and u holds the classes' shares of K.
"""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from lifehistory_ts.census import arguments
from lifehistory_ts.census.aliases import ArrayLike
from lifehistory_ts.census.docstrings import documented
from lifehistory_ts.generators import ar_kernel
from lifehistory_ts.generators.base import ProcessGenerator
from lifehistory_ts.generators.var import kernel as var_kernel
from lifehistory_ts.generators.var.kernel import not_negative, steady_growth
from lifehistory_ts.generators.var.labels import by_class, class_names, covariance_matrix
from lifehistory_ts.warning_control import warn

_MOST_POWERS = 10_000
_CANCELLATION = 1e-12  # a sum that is at most this share of its terms' sizes counts as 0
# gamma_by_class warns if its sum misses gamma by more than this share, and more than this amount.
_TOLERATED_SHARE = 0.25
_TOLERATED_DIFFERENCE = 0.01


@documented
@dataclass(frozen=True, eq=False)
class VARGenerator(ProcessGenerator):
    """Simulate small fluctuations of the classes around their equilibrium.

    Next year's deviations are `matrix` times this year's, plus noise.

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
        """Name the classes, and store each argument as a read-only array in their order."""
        names = class_names("matrix", self.matrix, self.names, others=(self.equilibrium, self.cov))
        self._store(names=names)
        if self.equilibrium is not None:
            self._store(equilibrium=by_class("equilibrium", self.equilibrium, names, ndim=1))
        self._store(matrix=by_class("matrix", self.matrix, names, ndim=2, rename=True))
        if self.cov is not None:
            self._store(cov=covariance_matrix(self.cov, names))

    @property
    def eigenvalues(self) -> pd.Series:
        """Return the complex roots, numbered from 1 by falling modulus. a + bi precedes a - bi."""
        return pd.Series(self._eigensystem.roots.copy(), index=self._root_index, name="eigenvalue")

    @property
    def roots(self) -> np.ndarray:
        """Return statsmodels' roots: the reciprocals of `eigenvalues`, the largest first."""
        return ar_kernel.reciprocals(self._eigensystem.roots[::-1])

    def ma_rep(self, maxn: int = 10) -> np.ndarray:
        """Return the powers 0 to `maxn` of `matrix`, as statsmodels does.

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
        """Return a column w for each root, which is the pattern of classes that the root damps.

        Each sums to 1. A pattern that leaves the total unchanged sums to 0, and has length 1
        instead.
        """
        vectors = self._eigensystem.right.copy()
        return pd.DataFrame(vectors, index=self._class_index, columns=self._root_index)

    @property
    def left_eigenvectors(self) -> pd.DataFrame:
        """Return a column z for each root, with z·w = 1, or NaN if the root is defective."""
        vectors = self._eigensystem.left.copy()
        return pd.DataFrame(vectors, index=self._class_index, columns=self._root_index)

    @property
    def gamma(self) -> float:
        """Return the strength of density dependence: the yearly rate of return to equilibrium.

        It is 1 minus the modulus of the leading root, and negative when deviations grow.
        """
        gamma = 1 - float(abs(self._eigensystem.roots[0]))
        if abs(gamma) < var_kernel.UNIT_ROOT:
            return 0.0
        return gamma

    @property
    def is_stationary(self) -> bool:
        """Return whether the population returns to its equilibrium after a disturbance."""
        return self.gamma > 0

    @property
    def return_time(self) -> float:
        """Return 1 / gamma, in years. It is infinite for a population that does not return."""
        return 1 / self.gamma if self.is_stationary else np.inf

    @property
    def period(self) -> float:
        """Return the years in one swing of the return: 2π over the angle of the leading root.

        It is 2 for a negative root (overcompensation), and infinite for a positive one.
        """
        leading_root = self._eigensystem.roots[0]
        angle = abs(float(np.angle(leading_root)))
        if leading_root == 0 or angle == 0:
            return np.inf
        return 2 * np.pi / angle

    @property
    def K(self) -> float:
        """Return the carrying capacity, which is the total of `equilibrium`."""
        if self.equilibrium is None:
            raise ValueError("This needs the counts at equilibrium. Pass equilibrium=.")
        return float(self.equilibrium.sum())

    @property
    def stable_distribution(self) -> pd.Series:
        """Return the share u of each class at equilibrium."""
        total = self._positive_total()
        return pd.Series(self._center / total, index=self._class_index, name="stable_distribution")

    def reproductive_value(self, scaled: bool = False) -> pd.Series:
        """Return the density-dependent reproductive value of each class.

        It is the leading left eigenvector z. Counts weighted by it return to equilibrium at the
        rate of the leading root alone (eq. 3).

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
        leading_root = self._eigensystem.roots[0]
        # The vector is scaled so that z @ w = 1, and is NaN if the root is defective.
        z = self._eigensystem.left[:, 0]
        if np.isnan(z).any():
            raise ValueError(
                f"The leading root {leading_root:.4g} is defective (repeated, with too few "
                "eigenvectors), so there is no reproductive value."
            )
        if arguments.flag("scaled", scaled):
            u = self.stable_distribution.to_numpy()
            # Scaled so that z @ u is 1, the weighted counts are K at equilibrium. That is
            # impossible if the terms of z @ u cancel, apart from rounding.
            if abs(z @ u) <= _CANCELLATION * (np.abs(z) @ np.abs(u)):
                raise ValueError("z @ u is 0, so the reproductive value cannot be scaled to K.")
            z = z / (z @ u)
        if leading_root.imag == 0:
            z = z.real
        return pd.Series(z.copy(), index=self._class_index, name="reproductive_value")

    def reproductive_value_variance(self, scaled: bool = False) -> pd.Series:
        """Return the variances of Z, the counts weighted by `reproductive_value` (eq. 4 and 5).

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
        z = self.reproductive_value(scaled).to_numpy()
        # z is complex if the leading root is, so this is the expected squared modulus of Z's noise.
        noise_variance = float((z @ self._noise_cov() @ z.conj()).real)
        if self.is_stationary:
            # Z is a first-order autoregression whose coefficient has the modulus 1 - gamma.
            stationary_variance = noise_variance / (self.gamma * (2 - self.gamma))
            # `_stationary_cov` is the classes' covariance V, which solves V = A V A' + cov.
            real_part_variance = z.real @ self._stationary_cov @ z.real
        else:
            stationary_variance = np.inf
            real_part_variance = np.inf
        # Dividing by K squared gives the environmental variance of the growth rate.
        variances = {
            "environmental": noise_variance / self._positive_total() ** 2,
            "stationary": stationary_variance,
            "stationary_real": real_part_variance,
        }
        return pd.Series(variances, name="variance")

    def gamma_by_class(self, projection: ArrayLike) -> pd.Series:
        """Return the density dependence that each class exerts on the growth rate (eq. 10).

        The sum is v D u, which approximates `gamma` when regulation is weak. D is the mean
        `projection` matrix minus `matrix`, and v and u are the leading eigenvectors of the former.
        `projection` is first divided by its growth rate, which at equilibrium is 1. A sum that
        misses `gamma` by over a quarter, and by over 0.01, gives a warning.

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
        steady = steady_growth(rates)
        D = rates / steady.growth_rate - self.matrix
        # The part of class j is (v D)[j] u[j].
        parts = (steady.reproductive_values @ D) * steady.stable_distribution

        tolerance = max(_TOLERATED_SHARE * abs(self.gamma), _TOLERATED_DIFFERENCE)
        if abs(parts.sum() - self.gamma) > tolerance:
            warn(
                f"The classes' parts sum to {parts.sum():.3g}, but gamma is {self.gamma:.3g}. They "
                "are the first effects on growth, and add up to the rate of return only under "
                "weak regulation. Do not report their sum as gamma."
            )
        return pd.Series(parts, index=self._class_index, name="gamma_by_class")

    @property
    def stationary_cov(self) -> pd.DataFrame:
        """Return the classes' covariance in an endless series, from the Lyapunov equation."""
        cov = self._stationary_cov.copy()
        return pd.DataFrame(cov, index=self._class_index, columns=self._class_index)

    @property
    def sd_N(self) -> float:
        """Return the standard deviation of the total N in an endless series (eq. 7)."""
        return float(np.sqrt(max(self._stationary_cov.sum(), 0.0)))

    @property
    def total_stochasticity(self) -> float:
        """Return the noise that gives this gamma and `sd_N` in a model without ages (eq. 12).

        It stands for the environmental variance plus the demographic variance over K.
        """
        return self.gamma * (2 - self.gamma) * (self.sd_N / self._positive_total()) ** 2

    @property
    def variance_explained(self) -> pd.Series:
        """Return the squared correlation of N with the real part of z·n, for each root (eq. 8).

        The parts are correlated, so the shares need not sum to 1. A share is NaN for a defective
        root, and where N or that real part has no variance.
        """
        cov = self._stationary_cov
        weights = self._eigensystem.left.real  # (classes, roots)
        part_variances = np.einsum("ij,ik,kj->j", weights, cov, weights)  # z' cov z for each root
        total_variance = cov.sum()
        covariances_with_total = cov.sum(axis=0) @ weights
        variance_products = part_variances * total_variance
        divisors = np.where(variance_products > 0, variance_products, np.nan)
        shares = np.minimum(covariances_with_total**2 / divisors, 1.0)
        return pd.Series(shares, index=self._root_index, name="variance_explained")

    @cached_property
    def _eigensystem(self) -> var_kernel.Eigensystem:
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
        """Return K, after checking that the equilibrium can be divided into shares."""
        if self.K <= 0 or (self._center < 0).any():
            raise ValueError(
                f"This needs an equilibrium of counts, none below 0 and not all 0, but it is "
                f"{self._center.round(3).tolist()}."
            )
        return self.K

    @property
    def _center(self) -> np.ndarray:
        """Return the equilibrium, or zeros if there is none and runs are deviations."""
        if self.equilibrium is None:
            return np.zeros(len(self.matrix))
        return self.equilibrium

    @property
    def _class_names(self) -> tuple[str, ...]:
        return self.names or ()  # `names` is never None after construction.

    @property
    def _class_index(self) -> pd.Index:
        return pd.Index(self._class_names, name="class")

    @property
    def _root_index(self) -> pd.Index:
        return pd.RangeIndex(1, len(self.matrix) + 1, name="root")

    def _run(self, steps: int, reps: int, initial: Any, rng: np.random.Generator) -> np.ndarray:
        """Simulate the `steps` years after `initial`, as (steps, reps, classes)."""
        # Row 0 becomes the starting deviations, and the other rows are each year's noise.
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

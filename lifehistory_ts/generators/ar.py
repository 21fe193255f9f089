"""This module simulates the linear life-history autoregression, and gives its theory.

The deviation x of the population from its equilibrium follows

    x(t) = b1 x(t-1) + ... + bp x(t-p) + e(t) + m1 e(t-1) + ... + mq e(t-q),

where e is white noise with variance `sigma2`, the b are `coefs` and the m, if any, are `ma`.
Equation numbers are those of Lande et al. (2002), whose eq. 4 and 9 this is.
"""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.polynomial import Chebyshev
from scipy import signal

from lifehistory_ts.census import arguments
from lifehistory_ts.census.aliases import ArrayLike
from lifehistory_ts.census.docstrings import documented
from lifehistory_ts.generators import ar_kernel
from lifehistory_ts.generators.base import ProcessGenerator

_MAX_MATURITY = 1000  # years
_NEGLIGIBLE_COEFFICIENT = 1e-14  # a polynomial's leading terms below this are rounding error


@documented
@dataclass(frozen=True, eq=False)
class ARGenerator(ProcessGenerator):
    """Simulate small fluctuations around an equilibrium: x(t) = b1 x(t-1) + ... + noise.

    Runs start from the stationary distribution, or at `mean` when there is none. `initial` in
    `simulate` is one value, or the last ``len(coefs)`` values with the oldest first.

    Parameters
    ----------
    coefs : array_like
        b1, b2, ..., the effects of the deviations 1, 2, ... years earlier.
    mean : float, default 0
        The equilibrium, on the scale of the process.
    sigma2 : float, default 1
        The variance of the yearly noise.
    log : bool, default False
        The process describes the logarithm of the counts. `mean`, `sigma2` and the theory are
        then on the log scale, while runs and `initial` are counts.
    drift : float, default 0
        A constant added each year, for a process that has no equilibrium: ``ARGenerator([1],
        drift=0.02, log=True)`` grows by 2% a year without regulation.
    ma : array_like, optional
        The effects of the noise 1, 2, ... years earlier, as when vital rates vary together.

    See Also
    --------
    StageStructuredGenerator : The nonlinear life history that this approximates.

    References
    ----------
    $lande2002

    Examples
    --------
    >>> import lifehistory_ts as lh
    >>> process = lh.ARGenerator([0.5], mean=100, sigma2=75)
    >>> process.acf(2).round(2).tolist()
    [1.0, 0.5, 0.25]
    >>> process.simulate(30, reps=5, rng=0).shape
    (30, 5)
    """

    coefs: np.ndarray
    _: KW_ONLY
    mean: float = 0.0
    sigma2: float = 1.0
    log: bool = False
    drift: float = 0.0
    ma: np.ndarray | tuple[float, ...] = ()

    _zero_is_extinction = False

    def __post_init__(self) -> None:
        """Check the arguments, and store them as floats, a read-only array and a tuple."""
        self._store(
            coefs=arguments.real_array("coefs", self.coefs, ndim=1),
            mean=arguments.real_number("mean", self.mean),
            sigma2=arguments.real_number("sigma2", self.sigma2, at_least=0),
            log=arguments.flag("log", self.log),
            drift=arguments.real_number("drift", self.drift),
        )
        if np.size(self.ma) == 0:
            self._store(ma=())
        else:
            ma = arguments.real_array("ma", self.ma, ndim=1)
            self._store(ma=tuple(ma.tolist()))
        if self.drift and self.is_stationary:
            raise ValueError("A stationary process cannot drift. Set its mean instead.")

    @classmethod
    def from_life_history(
        cls,
        *,
        maturity: int,
        adult_survival: float,
        D: float,
        mean: float = 0.0,
        sigma2: float = 1.0,
        log: bool = False,
    ) -> ARGenerator:
        """Build the process in which all density dependence `D` acts on fecundity.

        This is the case of the paper's figure 1.

        Parameters
        ----------
        $maturity
        adult_survival : float
            The yearly survival of adults.
        D : float
            The total density dependence: the fall in growth per generation for a proportional rise
            in numbers.
        mean : float, default 0
            The equilibrium, on the scale of the process.
        sigma2 : float, default 1
            The variance of the yearly noise.
        log : bool, default False
            Let the process describe the logarithm of the counts.

        Returns
        -------
        ARGenerator
            A process with `maturity` lags.
        """
        survival = arguments.survival_probability("adult_survival", adult_survival)
        maturity = arguments.whole_number("maturity", maturity, maximum=_MAX_MATURITY)
        D = arguments.real_number("D", D)
        coefs = np.zeros(maturity)
        # Surviving adults act at lag 1, and their recruits at lag `maturity`, which may be 1 too.
        coefs[0] = survival
        # At equilibrium the recruits replace the share 1 - s of the adults that die. With 1% more
        # parents, each has D% fewer young, so the recruits change by (1 - D)%.
        coefs[-1] += (1 - survival) * (1 - D)
        return cls(coefs, mean=mean, sigma2=sigma2, log=log)

    @property
    def is_stationary(self) -> bool:
        """Return whether the population returns to its equilibrium after a disturbance."""
        return bool(ar_kernel.is_stationary(self.coefs))

    @property
    def roots(self) -> np.ndarray:
        """Return the roots of 1 - b1 z - b2 z² - ..., all outside the unit circle if stationary."""
        return ar_kernel.reciprocals(ar_kernel.characteristic_roots(self.coefs))

    @property
    def variance(self) -> float:
        """Return the stationary variance, which is that of an endless series."""
        return float(self.sigma2 * self._autocovariances(0)[0])

    def acf(self, nlags: int) -> pd.Series:
        """Return the correlation between counts 0 to `nlags` years apart (appendix A).

        Parameters
        ----------
        nlags : int
            The longest lag, in years.

        Returns
        -------
        Series
            The autocorrelation by lag.
        """
        nlags = arguments.whole_number("nlags", nlags, minimum=0, maximum=arguments.MAX_LENGTH)
        covariances = self._autocovariances(nlags)
        lags = pd.RangeIndex(nlags + 1, name="lag")
        return pd.Series(covariances / covariances[0], index=lags, name="acf")

    def spectrum(self, freq: ArrayLike) -> pd.Series:
        """Return the spectral density at `freq`, with unit area over 0 to 1/2 (eq. A1).

        Parameters
        ----------
        freq : array_like
            Frequencies from 0 to 0.5 cycles a year. A period of P years is 1 / P.

        Returns
        -------
        Series
            The density by frequency.
        """
        frequencies = arguments.real_array("freq", freq, ndim=1)
        if ((frequencies < 0) | (frequencies > 0.5)).any():
            raise ValueError("freq is in cycles a year, from 0 to 0.5; a period P is 1 / P.")
        # From 0 to 1/2 the gain integrates to half the variance under unit noise.
        area = self._autocovariances(0)[0] / 2
        gain = self._gain(np.cos(2 * np.pi * frequencies))
        index = pd.Index(frequencies, name="frequency")
        return pd.Series(gain / area, index=index, name="spectrum")

    @property
    def peak_frequency(self) -> float:
        """Return where the spectrum peaks, in cycles a year. Above 0, the population cycles."""
        self._require_stationary()
        # The gain is a ratio of polynomials in cos(2 pi frequency). By the quotient rule, its
        # turning points are the roots of another polynomial.
        numerator = _squared_modulus(self.ma)
        denominator = _squared_modulus(-self.coefs)
        slope = numerator.deriv() * denominator - numerator * denominator.deriv()
        turning_points = slope.trim(_NEGLIGIBLE_COEFFICIENT).roots()
        # The peak is at one of them, or at an end: the frequencies 0 and 1/2 have cosines 1 and -1.
        cosines = np.concatenate([[1.0, -1.0], np.clip(turning_points.real, -1, 1)])
        peak_cosine = cosines[np.argmax(self._gain(cosines))]
        return float(np.arccos(peak_cosine) / (2 * np.pi))

    def expected_variance(self, length: Any) -> Any:
        """Return the expected variance (divisor L) within a series of `length` years (eq. 6b).

        It grows towards `variance`, slowly when regulation is weak.

        Parameters
        ----------
        length : int or array_like
            The length of the series in years, or several lengths.

        Returns
        -------
        float or Series
            A number for one length, and a Series by length for several.
        """
        lengths = np.array(
            [
                arguments.whole_number("length", each, maximum=arguments.MAX_LENGTH)
                for each in np.atleast_1d(length).tolist()
            ]
        )
        # These run from lag 0 to the longest lag within the longest series.
        covariances = self.sigma2 * self._autocovariances(int(lengths.max()) - 1)

        # The variance of the sum of L years adds up the covariances c of all pairs of those years.
        # The L-th year adds c(0) + 2 c(1) + ... + 2 c(L-1) to it.
        added_by_year = 2 * np.cumsum(covariances) - covariances[0]
        variance_of_sum = np.cumsum(added_by_year)
        variance_of_mean = variance_of_sum[lengths - 1] / lengths**2
        # The variance about a series' own mean is the process's, less the variance of that mean.
        expected = covariances[0] - variance_of_mean

        if np.ndim(length) == 0:
            return float(expected[0])
        return pd.Series(expected, index=pd.Index(lengths, name="length"), name="expected_variance")

    def _gain(self, cosines: np.ndarray) -> np.ndarray:
        """Return the process's spectrum over the noise's, at these cos(2 pi frequency)."""
        numerator = _squared_modulus(self.ma)
        denominator = _squared_modulus(-self.coefs)
        return numerator(cosines) / denominator(cosines)

    def _require_stationary(self) -> None:
        if not self.is_stationary:
            raise ValueError(
                "This process is not stationary, so it has no variance, correlogram or spectrum. "
                "Check is_stationary first; simulate works for any coefficients."
            )

    def _autocovariances(self, nlags: int) -> np.ndarray:
        """Return the autocovariances at lags 0 to `nlags`, for noise with variance 1.

        The process is a moving average of the pure autoregression with the same `coefs`. So its
        autocovariances are those of the autoregression, convolved with those of the average.
        """
        self._require_stationary()
        ma_order = len(self.ma)
        ar_covariances = ar_kernel.autocovariances(self.coefs, nlags + ma_order)
        # The convolution needs the lags from -q on, which mirror the positive ones.
        negative_lags = ar_covariances[ma_order:0:-1]
        two_sided = np.concatenate([negative_lags, ar_covariances])
        ma_weights = [1.0, *self.ma]
        ma_covariances = np.correlate(ma_weights, ma_weights, "full")  # lags -q to q
        return np.convolve(two_sided, ma_covariances, "valid")

    @property
    def _working_floats(self) -> int:
        return 2 * len(self.coefs)

    def _run(self, steps: int, reps: int, initial: Any, rng: np.random.Generator) -> np.ndarray:
        """Simulate the `steps` years after `initial`, as an array of shape (steps, reps).

        `block` starts as noise and becomes the deviations x. It has p more rows for the starting
        years, and q more that the moving average uses up.
        """
        order = len(self.coefs)
        rows = order + len(self.ma) + steps
        block = np.sqrt(self.sigma2) * rng.standard_normal((rows, reps))

        if initial is None and self.is_stationary:
            # A moving average of a stationary autoregression is stationary from its first year.
            # The factor turns p years of noise into p years from the stationary distribution, and
            # `recurse` then turns each later row of noise into x, in place.
            block[:order] = ar_kernel.start_factor(self.coefs) @ block[:order]
            ar_kernel.recurse(self.coefs, block)
            block = self._moving_average(block)
        else:
            # The starting years are fixed values of x, so the noise must be averaged first.
            block = self._moving_average(block) + self.drift
            if initial is None:
                block[:order] = 0
            else:
                block[:order] = self._initial_deviations(initial)[:, None]
            ar_kernel.recurse(self.coefs, block)

        values = block[order:] + self.mean
        if self.log:
            return np.exp(values)
        return values

    def _moving_average(self, block: np.ndarray) -> np.ndarray:
        """Return the moving average down the rows, without the first q, which lack a past."""
        if len(self.ma) == 0:
            return block
        averaged = signal.lfilter([1.0, *self.ma], 1, block, axis=0)
        return averaged[len(self.ma) :]

    def _initial_deviations(self, initial: Any) -> np.ndarray:
        """Check the user's starting values, and return them as deviations x from the mean."""
        values = arguments.real_array("initial", initial, ndim=1)
        if len(values) not in (1, len(self.coefs)):
            raise ValueError(
                f"initial has {len(values)} values; give one, or the last {len(self.coefs)}."
            )
        if not self.log:
            return values - self.mean
        if (values <= 0).any():
            raise ValueError("With log=True, initial holds counts, which must be above 0.")
        return np.log(values) - self.mean


def _squared_modulus(terms: np.ndarray | tuple[float, ...]) -> Chebyshev:
    """Return |1 + terms[0] z + terms[1] z² + ...|² at z = exp(i w), as a polynomial in cos(w).

    It equals r(0) + 2 r(1) cos(w) + 2 r(2) cos(2w) + ..., where r(k) sums the products of
    coefficients that are k apart (eq. A1). And cos(k w) is the k-th Chebyshev polynomial of cos(w).
    """
    polynomial = np.concatenate([[1.0], terms])
    products = np.correlate(polynomial, polynomial, "full")[len(terms) :]
    products[1:] *= 2
    return Chebyshev(products)

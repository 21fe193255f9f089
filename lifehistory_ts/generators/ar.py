"""The linear life-history autoregression (Lande et al. 2002, eq. 4 and 9) and its theory."""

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


@documented
@dataclass(frozen=True, eq=False)
class ARGenerator(ProcessGenerator):
    """Small fluctuations around an equilibrium: x(t) = b1 x(t-1) + ... + noise.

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
        self._store(
            coefs=arguments.real_array("coefs", self.coefs, ndim=1),
            mean=arguments.real_number("mean", self.mean),
            sigma2=arguments.real_number("sigma2", self.sigma2, at_least=0),
            log=arguments.flag("log", self.log),
            drift=arguments.real_number("drift", self.drift),
            ma=tuple(arguments.real_array("ma", self.ma, ndim=1).tolist())
            if np.size(self.ma)
            else (),
        )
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
        """The process when all density dependence `D` acts on fecundity (the paper's figure 1).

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
        coefs = np.zeros(arguments.whole_number("maturity", maturity, maximum=1000))
        coefs[0] = survival
        coefs[-1] += (1 - survival) * (1 - arguments.real_number("D", D))
        return cls(coefs, mean=mean, sigma2=sigma2, log=log)

    @property
    def is_stationary(self) -> bool:
        """Whether the population returns to its equilibrium after a disturbance."""
        return bool(ar_kernel.is_stationary(self.coefs))

    @property
    def roots(self) -> np.ndarray:
        """The solutions of 1 - b1 z - b2 z² - ... = 0: outside the unit circle if stationary."""
        return ar_kernel.reciprocals(ar_kernel.characteristic_roots(self.coefs))

    @property
    def variance(self) -> float:
        """The stationary variance: that of an endless series."""
        return float(self.sigma2 * self._autocovariances(0)[0])

    def acf(self, nlags: int) -> pd.Series:
        """The correlation between counts 0 to `nlags` years apart (appendix A).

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
        values = self._autocovariances(nlags)
        return pd.Series(values / values[0], pd.RangeIndex(nlags + 1, name="lag"), name="acf")

    def spectrum(self, freq: ArrayLike) -> pd.Series:
        """The spectral density at `freq` cycles a year, with unit area over 0 to 1/2 (eq. A1).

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
        area = self._autocovariances(0)[0] / 2
        gain = self._gain(np.cos(2 * np.pi * frequencies))
        index = pd.Index(frequencies, name="frequency")
        return pd.Series(gain / area, index, name="spectrum")

    @property
    def peak_frequency(self) -> float:
        """Where the spectrum is highest, in cycles a year. Above 0, the population cycles."""
        self._require_stationary()
        above, below = _power(self.ma), _power(-self.coefs)
        turns = (above.deriv() * below - above * below.deriv()).trim(1e-14).roots()
        cosines = np.concatenate([[1.0, -1.0], np.clip(turns.real, -1, 1)])
        best = cosines[np.argmax(self._gain(cosines))]
        return float(np.arccos(best) / (2 * np.pi))

    def expected_variance(self, length: Any) -> Any:
        """The expected variance (divisor L) within a series of `length` years (eq. 6b).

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
        covariances = self.sigma2 * self._autocovariances(int(lengths.max()) - 1)
        all_pairs = np.cumsum(2 * np.cumsum(covariances) - covariances[0])
        values = covariances[0] - all_pairs[lengths - 1] / lengths**2
        if np.ndim(length) == 0:
            return float(values[0])
        return pd.Series(values, pd.Index(lengths, name="length"), name="expected_variance")

    def _gain(self, cosines: np.ndarray) -> np.ndarray:
        return _power(self.ma)(cosines) / _power(-self.coefs)(cosines)

    def _require_stationary(self) -> None:
        if not self.is_stationary:
            raise ValueError(
                "This process is not stationary, so it has no variance, correlogram or spectrum. "
                "Check is_stationary first; simulate works for any coefficients."
            )

    def _autocovariances(self, nlags: int) -> np.ndarray:
        self._require_stationary()
        # Moving-average noise is the same as a moving average of the plain autoregression.
        plain, weights = (
            ar_kernel.autocovariances(self.coefs, nlags + len(self.ma)),
            [1.0, *self.ma],
        )
        two_sided = np.concatenate([plain[len(self.ma) : 0 : -1], plain])
        return np.convolve(two_sided, np.correlate(weights, weights, "full"), "valid")

    @property
    def _working_floats(self) -> int:
        return 2 * len(self.coefs)

    def _run(self, steps: int, reps: int, initial: Any, rng: np.random.Generator) -> np.ndarray:
        order, earlier = len(self.coefs), len(self.ma)
        block = np.sqrt(self.sigma2) * rng.standard_normal((order + earlier + steps, reps))
        if initial is None and self.is_stationary:
            block[:order] = ar_kernel.start_factor(self.coefs) @ block[:order]
            ar_kernel.recurse(self.coefs, block)
            block = self._averaged(block)
        else:
            block = self._averaged(block) + self.drift
            block[:order] = 0 if initial is None else self._initial_deviations(initial)[:, None]
            ar_kernel.recurse(self.coefs, block)
        values = block[order:] + self.mean
        return np.exp(values) if self.log else values

    def _averaged(self, block: np.ndarray) -> np.ndarray:
        """The moving average of the years of `block`, after its first ``len(ma)``."""
        if not (earlier := len(self.ma)):
            return block
        return signal.lfilter([1.0, *self.ma], 1, block, axis=0)[earlier:]

    def _initial_deviations(self, initial: Any) -> np.ndarray:
        values = arguments.real_array("initial", initial, ndim=1)
        if len(values) not in (1, len(self.coefs)):
            raise ValueError(
                f"initial has {len(values)} values; give one, or the last {len(self.coefs)}."
            )
        if self.log and (values <= 0).any():
            raise ValueError("With log=True, initial holds counts, which must be above 0.")
        return (np.log(values) if self.log else values) - self.mean


def _power(terms: Any) -> Chebyshev:
    """|1 + terms[0] z + ...|² on the unit circle (eq. A1), as a series in cos(2 pi frequency)."""
    polynomial = np.concatenate([[1.0], terms])
    series = np.correlate(polynomial, polynomial, "full")[len(terms) :]
    series[1:] *= 2
    return Chebyshev(series)

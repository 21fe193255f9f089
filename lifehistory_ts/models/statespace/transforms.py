"""Maps from unconstrained parameters to stationary processes, through which the searches move.

The true population deviates from its mean path by an autoregression of order p,

    x(t) = b1 x(t-1) + ... + bp x(t-p) + noise(t),

and each count adds a census error. The "strength" of regulation is mu_D = 1 - (b1 + ... + bp).
A `Process` holds such an autoregression as its partial autocorrelations, the variance of the error,
and the "signal", which is half the variance of the true yearly change.

Both classes here are a `latent.process.Transform`. `FreeLags` leaves every b free, and
`KnownLifeHistory` derives them all from mu_D. They use sines, cosines and squares, so that any real
parameters give a valid process, and a variance of 0 is an ordinary point and not a wall.

An array `unconstrained` has the shape (parameters, columns), with one point in each column. When a
test holds the strength fixed, the first parameter is left out. `known_error` is the variance of the
census error, or None if that is to be estimated.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from lifehistory_ts.census import arguments
from lifehistory_ts.census.tables import as_pandas
from lifehistory_ts.exceptions import option_error
from lifehistory_ts.generators import ar_kernel
from lifehistory_ts.latent.process import Process, partial_limits

# No coefficient of the noise's moving average is larger than this.
LARGEST_MA = 0.9
# Nor is their sum less than this. A sum of -1 would cancel a random walk, and make no regulation
# look like strong regulation.
LEAST_MA_SUM = -0.6
# The vital rates on which density may act.
PATHWAYS = ("fecundity", "juvenile_survival", "adult_survival")
WEAKEST = 1e-6  # the strength that stands in for a unit root

# Starting points for `FreeLags`, as (first partial autocorrelation, the signal's share of signal
# plus error). There is one group for each usual kind of local maximum.
_NEARLY_EXACT = [(-0.5, 0.9), (0.0, 0.9), (0.4, 0.9), (0.7, 0.9), (0.93, 0.9)]
_SLOW_AND_NOISY = [(0.6, 0.04), (0.6, 0.3), (0.85, 0.04), (0.85, 0.3), (0.97, 0.04), (0.97, 0.3)]
_ALTERNATING = [(-0.95, 0.05), (-0.7, 0.25)]
_LARGEST_START_PARTIAL = 0.95

# Starting points for `KnownLifeHistory`, which tries every combination of these.
_START_STRENGTHS = np.array([0.02, 0.15, 0.4, 0.75])  # as shares of the largest strength
_START_MA_SIZES = np.array([-0.7, -0.1, 0.6])  # from -1 at the lower limit to 1 at the upper
_START_MA_SHAPES = np.array([0.4, 0.85])  # the weight of the last lag
_START_NOISES = np.array([0.6, 1.6])  # twice the noise's standard deviation

# The search for the largest stable strength scans a grid, and then bisects one cell of it.
_GRID_CELLS_PER_LAG = 400
_BISECTIONS = 30
_STABILITY_MARGIN = 1e-4  # the largest strength stops this share short of instability

_SHARES_TOLERANCE = 1e-6
_TINY = 1e-12  # keeps a denominator above 0


def _share(angle: np.ndarray) -> np.ndarray:
    """Map any real number to a share, which is 0 at 0 and 1 at pi."""
    return np.sin(angle / 2) ** 2


def _angle_of_share(share: np.ndarray) -> np.ndarray:
    """Return the inverse of `_share`."""
    return 2 * np.arcsin(np.sqrt(share))


class FreeLags:
    """The transform to any stationary autoregression of the given order, with white noise.

    The first `order` parameters are angles, whose cosines are the partial autocorrelations. The
    last sets the signal: its share of signal plus error, or its size if the error is known.
    """

    ma_count = 0  # the noise has no moving average

    def __init__(self, order: int) -> None:
        self.order = order
        self.size = order + 1  # the number of parameters when the strength is free
        self.strongest = 2.0**order  # the strength when every partial autocorrelation is -1
        # With several lags, the likelihood has a narrow peak for nearly every chance cycle.
        self.has_narrow_modes = order > 1

    def process(
        self,
        unconstrained: np.ndarray,
        known_error: float | None,
        strength: np.ndarray | None = None,
    ) -> Process:
        """Return the process of each column, with mu_D held at `strength` if that is given.

        If the error is estimated, signal and error sum to 1, and the likelihood finds their scale.
        """
        angles = unconstrained[:-1]
        signal_parameter = unconstrained[-1]
        if strength is None:
            # The limits are just short of 1, which keeps the process stationary.
            partials = partial_limits(self.order) * np.cos(angles)
        else:
            partials = self._partials_at_strength(angles, strength)
        if known_error is None:
            signal = _share(signal_parameter)
            error = 1 - signal
        else:
            # Near 0 this is the same as `_share`, but it has no upper limit.
            signal = (signal_parameter / 2) ** 2
            error = np.full(unconstrained.shape[1], known_error)
        return Process(partials, signal, error)

    def _partials_at_strength(self, angles: np.ndarray, strength: np.ndarray) -> np.ndarray:
        """Return (order, columns) partial autocorrelations r whose mu_D is `strength`.

        The constraint is a product of one factor for each lag, each between 0 and 1:

            mu_D / 2**p = f[0] f[1] ... f[p-1],    f = (1 - r) / 2.

        The factors are chosen from the last lag down. Each must lie between 1 and the product that
        remains, and its angle says where. The first lag takes what is left, so it has no angle, and
        `angles` has only p - 1 rows.
        """
        limits = partial_limits(self.order)  # just short of 1, which keeps the process stationary
        partials = np.empty((self.order, angles.shape[1]))
        remaining = strength / 2**self.order
        for lag in range(self.order - 1, 0, -1):
            position = (1 - limits[lag] * np.cos(angles[lag - 1])) / 2  # between 0 and 1
            factor = remaining + (1 - remaining) * position
            partials[lag] = 1 - 2 * factor
            remaining = remaining / factor
        partials[0] = 1 - 2 * remaining
        return np.clip(partials, -limits, limits)

    def with_strength(self, unconstrained: np.ndarray, strength: np.ndarray) -> np.ndarray:
        """Convert points of a free search into the nearest points with mu_D held at `strength`.

        Each partial autocorrelation after the first is kept if that strength allows it, and so is
        the signal. This inverts each step of `_partials_at_strength`, from a factor to its angle.
        """
        limits = partial_limits(self.order)
        converted = unconstrained[1:].copy()
        remaining = strength / 2**self.order
        for lag in range(self.order - 1, 0, -1):
            free_partial = limits[lag] * np.cos(unconstrained[lag])
            factor = np.maximum((1 - free_partial) / 2, remaining)
            position = (factor - remaining) / np.maximum(1 - remaining, _TINY)
            cosine = (1 - 2 * position) / limits[lag]
            converted[lag - 1] = np.arccos(np.clip(cosine, -1, 1))
            remaining = remaining / factor
        return converted

    def boundaries(self, known_error: float | None) -> dict[str, float]:
        """Return the value of the last parameter at which each estimated variance is 0."""
        if known_error is None:
            return {"signal": 0.0, "error": np.pi}
        return {"signal": 0.0}

    def candidates(self, series: np.ndarray, seen: np.ndarray, free: bool) -> list[np.ndarray]:
        """Return groups of starting points, each of shape (parameters, candidates, data sets).

        A search starts from the best point of each group. `series` is (years, data sets), `seen`
        marks the counted years, and `free` says whether the strength is estimated.
        """
        # Beyond the first lag, try both the sample's partial autocorrelations and zeros.
        # The first lag's is dropped, since the tables of starting points supply that.
        sample_partials = _sample_partials(series, seen, self.order)[1:]
        later_guesses = [sample_partials]
        if self.order > 1:
            later_guesses.append(np.zeros_like(sample_partials))

        kinds = [_NEARLY_EXACT, _SLOW_AND_NOISY]
        if free:  # without its first lag, this kind would nearly repeat the slow and noisy one
            kinds.append(_ALTERNATING)

        groups = []
        # Each kind gives one group, which has a block of candidates for each of the later guesses.
        for pairs in kinds:
            first_partials, shares = np.array(pairs).T
            if not free:  # the strength sets the first lag, so only the shares tell points apart
                shares = np.unique(shares)
            blocks = []
            for later_partials in later_guesses:
                # The rows are the first lag's angle, the later lags' angles, and the signal's. The
                # first row is dropped if the strength is held.
                block = np.empty((self.size, len(shares), series.shape[1]))
                block[1:-1] = np.arccos(later_partials)[:, None]  # the same for every candidate
                block[-1] = _angle_of_share(shares)[:, None]  # the same for every data set
                if free:
                    block[0] = np.arccos(first_partials)[:, None]
                else:
                    block = block[1:]
                blocks.append(block)
            groups.append(np.concatenate(blocks, axis=1))
        return groups


def _sample_partials(series: np.ndarray, seen: np.ndarray, order: int) -> np.ndarray:
    """Return Burg's estimates of the partial autocorrelations, of shape (order, data sets).

    `series` is (years, data sets). The years that are not `seen` are given the mean.

    At each lag the estimate is 2 sum(f b) / sum(f^2 + b^2), for the forward and backward errors f
    and b of the order below. The estimates serve as starts, so they are kept away from 1 and -1.
    """
    centred = (series - series[seen].mean(axis=0)) * seen[:, None]
    # The errors of predicting each year from the years before it, and from the years after it.
    forward_errors = centred
    backward_errors = centred
    partials = []
    for _ in range(order):
        forward = forward_errors[1:]
        backward = backward_errors[:-1]
        squares = (forward**2 + backward**2 + _TINY).sum(axis=0)
        partial = 2 * (forward * backward).sum(axis=0) / squares
        forward_errors = forward - partial * backward
        backward_errors = backward - partial * forward
        partials.append(partial)
    return np.clip(partials, -_LARGEST_START_PARTIAL, _LARGEST_START_PARTIAL)


def checked_shares(density_acts_on: Any, maturity: int) -> dict[str, float]:
    """Return each pathway's share of the total density dependence D, from the user's option.

    `density_acts_on` is the name of one of the `PATHWAYS`, or a mapping of them to shares.

    So "fecundity" gives {"fecundity": 1.0}, and {"fecundity": 0.7, "adult_survival": 0.3} comes
    back as it is. `maturity` is the age at first breeding. `option_error` makes a ValueError that
    also records which options are at fault.
    """
    given = as_pandas(density_acts_on)  # converts a polars, Arrow or xarray object; keeps any other
    if isinstance(given, str):
        given = {given: 1.0}
    elif not hasattr(given, "items"):  # a dictionary or a pandas Series has them
        choices = ", ".join(repr(pathway) for pathway in PATHWAYS)
        raise option_error(
            f"density_acts_on must be one of {choices}, or a mapping of "
            f"them to shares such as {{'fecundity': 0.7, 'adult_survival': 0.3}}, not {given!r}.",
            "density_acts_on",
        )
    shares = {}
    for name, share in given.items():
        # Each check returns the value, or raises an error that begins with its first argument.
        pathway = arguments.one_of("density_acts_on", name, PATHWAYS)
        description = f"The share of {name!r} in density_acts_on"
        shares[pathway] = arguments.real_number(description, share, at_least=0)
    total = sum(shares.values())
    if abs(total - 1) > _SHARES_TOLERANCE:
        raise option_error(
            f"The shares in density_acts_on sum to {total:.8g}, but they divide D and must sum to "
            "1. Divide each by their sum.",
            "density_acts_on",
        )
    acts_on_juveniles = shares.get("juvenile_survival", 0) > 0
    if maturity == 1 and acts_on_juveniles:
        raise option_error(
            "With maturity=1 there are no juveniles for density to act on. Survival to age 1 is "
            "part of density_acts_on='fecundity'; use that, or raise maturity.",
            "maturity",
            "density_acts_on",
        )
    return shares


class KnownLifeHistory:
    """The transform to the ARMA process of a known life history (Lande et al. 2002, equation 4).

    With adult survival s, the coefficients of the `maturity` lags are

        b = (s, 0, ..., 0, 1 - s) - mu_D w.

    The weights w sum to 1, and follow from the `shares` of density dependence that act on each
    vital rate. Fecundity acts at the last lag, adult survival at the first, and juvenile survival
    evenly at all but the last. If the rates are `correlated`, the noise is a moving average over
    maturity - 1 lags. `has_error` says whether the counts have a known error.

    The parameters are, in order:

    1. the strength mu_D, unless it is held;
    2. the size of the moving average, if there is one;
    3. its shape, if it has more than one lag;
    4. the size of the noise, if the counts have a known error. Otherwise the noise has variance 1,
       and the likelihood finds its scale.
    """

    has_narrow_modes = False

    def __init__(
        self,
        maturity: int,
        survival: float,
        shares: Mapping[str, float],
        *,
        correlated: bool,
        has_error: bool,
    ) -> None:
        self.order = maturity
        self._has_error = has_error

        unit_vectors = np.eye(maturity)
        first_lag = unit_vectors[0]
        last_lag = unit_vectors[-1]
        # These are the weights w if all the density dependence acts on one rate. At maturity 1 the
        # juveniles have no lags and no share, and the floor only avoids a division by 0.
        weights_of = {
            "fecundity": last_lag,
            "juvenile_survival": (1 - last_lag) / max(maturity - 1, 1),
            "adult_survival": first_lag,
        }
        self._unregulated = survival * first_lag + (1 - survival) * last_lag  # b at mu_D = 0
        self._weights = sum(share * weights_of[name] for name, share in shares.items())

        # The moving average has a coefficient for its last lag, and one that any earlier lags
        # share.
        self.ma_count = min(maturity - 1, 2) if correlated else 0
        self.size = 1 + self.ma_count  # the number of parameters when the strength is free
        if has_error:
            self.size += 1
        self.strongest = self._edge_of_stability()  # the largest strength that is allowed

    def coefs(self, strength: np.ndarray) -> np.ndarray:
        """Return the coefficients b, with a row for each lag and a column for each `strength`."""
        return self._unregulated[:, None] - np.outer(self._weights, strength)

    def _edge_of_stability(self) -> float:
        """Return a strength just below the first at which the population overshoots for ever."""
        # No stationary process has a strength of 2**order, so the grid holds an unstable point.
        grid = np.linspace(0, 2.0**self.order, _GRID_CELLS_PER_LAG * self.order + 1)
        is_stable = ar_kernel.is_stationary(self.coefs(grid[1:]))
        # `argmin` finds the first False. The grid's own first point, the unit root, was left out.
        first_unstable = 1 + int(np.argmin(is_stable))
        low = grid[first_unstable - 1]
        high = grid[first_unstable]
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            if ar_kernel.is_stationary(self.coefs(np.array([middle])))[0]:
                low = middle
            else:
                high = middle
        return float(low * (1 - _STABILITY_MARGIN))

    def moving_average(self, ma: np.ndarray) -> np.ndarray | None:
        """Return the (order - 1, columns) coefficients of the moving average, or None without one.

        The last row of `ma` is the last lag's coefficient. All earlier lags share its first row.
        """
        if not self.ma_count:
            return None
        earlier_lags = [ma[0]] * (self.order - 2)
        return np.vstack([*earlier_lags, ma[-1]])

    def _ma_params(self, unconstrained: np.ndarray) -> np.ndarray:
        """Return two rows: the coefficient that the earlier lags share, and that of the last lag.

        They are a positive shape times one multiplier, so both have the same sign. The first row of
        `unconstrained` sets the multiplier, and the second moves the weight towards the last lag.
        """
        size = -np.cos(unconstrained[0])  # from -1 to 1
        last_weight = _share(unconstrained[1]) if self.ma_count == 2 else np.ones(size.shape)
        # The 4-norm is a smooth stand-in for the larger weight, so no entry of the shape exceeds 1.
        norm = ((1 - last_weight) ** 4 + last_weight**4) ** 0.25
        shape = np.array([1 - last_weight, last_weight]) / norm
        # The multiplier runs from where the coefficients sum to LEAST_MA_SUM, up to LARGEST_MA.
        sum_over_lags = (self.order - 2) * shape[0] + shape[1]
        least = LEAST_MA_SUM / sum_over_lags
        multiplier = least + (LARGEST_MA - least) * (1 + size) / 2
        return shape * multiplier

    def process(
        self,
        unconstrained: np.ndarray,
        known_error: float | None,
        strength: np.ndarray | None = None,
    ) -> Process:
        """Return the process of each column, with mu_D held at `strength` if that is given.

        The rows of `unconstrained` are listed in the class's docstring. The strength is kept just
        above 0, so that the process is stationary. This model never estimates a census error, so a
        `known_error` of None means that there is none.
        """
        if strength is None:
            strength = self.strongest * _share(unconstrained[0])
            noise_parameters = unconstrained[1:]
        else:
            noise_parameters = unconstrained  # a held strength has no row
        coefs = self.coefs(np.clip(strength, WEAKEST, self.strongest))

        ma = None
        if self.ma_count:
            ma = self.moving_average(self._ma_params(noise_parameters))
        # `strength` has an entry for each column. Without a known error the variance of the noise
        # stays 1, and the likelihood finds its scale.
        sigma2 = np.ones(len(strength))
        if self._has_error:
            sigma2 = (noise_parameters[-1] / 2) ** 2
        error = np.full(len(strength), known_error or 0.0)
        return Process.from_coefs(coefs, sigma2, error, ma)

    def with_strength(self, unconstrained: np.ndarray, strength: np.ndarray) -> np.ndarray:
        """Return the points without their strength, on which no other parameter depends."""
        return unconstrained[1:]

    def boundaries(self, known_error: float | None) -> dict[str, float]:
        """Return no boundaries, so that no search moves a variance to exactly 0."""
        return {}

    def candidates(self, series: np.ndarray, seen: np.ndarray, free: bool) -> list[np.ndarray]:
        """Return one group of starting points, of shape (parameters, candidates, data sets).

        It is the same grid for every column of `series`. It has an axis for the strength only if
        that is `free`.
        """
        axes = []
        if free:
            axes.append(_angle_of_share(_START_STRENGTHS))
        if self.ma_count >= 1:
            axes.append(np.arccos(-_START_MA_SIZES))
        if self.ma_count == 2:
            axes.append(_angle_of_share(_START_MA_SHAPES))
        if self._has_error:
            axes.append(_START_NOISES)
        # Every combination of the axes' values, as (parameters, candidates).
        points = np.array([coordinates.ravel() for coordinates in np.meshgrid(*axes)])
        return [np.repeat(points[:, :, None], series.shape[1], axis=2)]

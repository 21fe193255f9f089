"""The maps from unconstrained parameters to processes: free lags, and a known life history."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from lifehistory_ts.census import arguments
from lifehistory_ts.census.tables import as_pandas
from lifehistory_ts.exceptions import option_error
from lifehistory_ts.generators import ar_kernel
from lifehistory_ts.latent.process import Process, partial_limits

# The moving average's coefficients stay below the first, and sum to no less than the second. A sum
# of -1 would cancel the walk, and make no regulation look like strong regulation.
LARGEST_MA, LEAST_MA_SUM = 0.9, -0.6

# (first partial autocorrelation, the signal's share): one group for each usual kind of mode.
_NEARLY_EXACT = [(first, 0.9) for first in (-0.5, 0.0, 0.4, 0.7, 0.93)]
_SLOW_AND_NOISY = [(first, share) for first in (0.6, 0.85, 0.97) for share in (0.04, 0.3)]
_ALTERNATING = [(-0.95, 0.05), (-0.7, 0.25)]
PATHWAYS = ("fecundity", "juvenile_survival", "adult_survival")
WEAKEST = 1e-6  # stands in for a unit root
_HALVINGS, _SCAN = 30, 400
# The grid whose best point starts a search. Strengths are shares of the largest.
_STRENGTHS = np.array([0.02, 0.15, 0.4, 0.75])
_SIZES, _SHAPES, _NOISES = np.array([-0.7, -0.1, 0.6]), np.array([0.4, 0.85]), np.array([0.6, 1.6])


class FreeLags:
    ma_count = 0

    def __init__(self, order: int) -> None:
        self.order, self.size, self.strongest = order, order + 1, 2.0**order
        self.has_narrow_modes = order > 1

    def process(
        self,
        unconstrained: np.ndarray,
        known_error: float | None,
        strength: np.ndarray | None = None,
    ) -> Process:
        """Any real `unconstrained` give a valid process, and a variance of 0 is an ordinary point.

        The last row sets the signal: its share of signal plus error, or its size if the error is
        known. The others are the arc cosines of the partial autocorrelations. With `strength`,
        which fixes mu_D, the first of them is left out.
        """
        order, limits = self.order, partial_limits(self.order)
        if strength is None:
            partial = limits * np.cos(unconstrained[:-1])
        else:
            # mu_D / 2**order is the product of the factors (1 - partial) / 2, each between 0 and 1.
            partial, rest = np.empty((order, unconstrained.shape[1])), strength / 2**order
            for lag in range(order - 1, 0, -1):
                factor = rest + (1 - rest) * (1 - limits[lag] * np.cos(unconstrained[lag - 1])) / 2
                partial[lag], rest = 1 - 2 * factor, rest / factor
            partial[0] = 1 - 2 * rest
            partial = np.clip(partial, -limits, limits)
        if known_error is None:
            share = np.sin(unconstrained[-1] / 2) ** 2
            return Process(partial, share, 1 - share)
        return Process(
            partial, (unconstrained[-1] / 2) ** 2, np.full(unconstrained.shape[1], known_error)
        )

    def with_strength(self, unconstrained: np.ndarray, strength: np.ndarray) -> np.ndarray:
        """The parameters that keep the later partial autocorrelations of the free ones."""
        order = self.order
        limits, moved, rest = partial_limits(order), unconstrained[1:].copy(), strength / 2**order
        for lag in range(order - 1, 0, -1):
            factor = np.maximum((1 - limits[lag] * np.cos(unconstrained[lag])) / 2, rest)
            cosine = (1 - 2 * (factor - rest) / np.maximum(1 - rest, 1e-12)) / limits[lag]
            moved[lag - 1], rest = np.arccos(np.clip(cosine, -1, 1)), rest / factor
        return moved

    def boundaries(self, known_error: float | None) -> dict[str, float]:
        return {"signal": 0.0, "error": np.pi} if known_error is None else {"signal": 0.0}

    def candidates(self, series: np.ndarray, seen: np.ndarray, free: bool) -> list[np.ndarray]:
        sample = _sample_partials(series, seen, self.order)[1:]
        groups = []
        for pairs in (_NEARLY_EXACT, _SLOW_AND_NOISY, _ALTERNATING)[: 3 if free else 2]:
            first, share = np.array(pairs).T
            share = share if free else np.unique(share)
            blocks = []
            for later in (sample, 0 * sample)[: 1 + bool(len(sample))]:
                block = np.empty((len(later) + 1 + free, len(share), series.shape[1]))
                block[int(free) : -1] = np.arccos(later)[:, None]
                block[-1] = 2 * np.arcsin(np.sqrt(share))[:, None]
                if free:
                    block[0] = np.arccos(first)[:, None]
                blocks.append(block)
            groups.append(np.concatenate(blocks, axis=1))
        return groups


def _sample_partials(series: np.ndarray, seen: np.ndarray, order: int) -> np.ndarray:
    """Burg's partial autocorrelations of each series, with its mean in the gaps."""
    ahead = behind = (series - series[seen].mean(axis=0)) * seen[:, None]
    partials = []
    for _ in range(order):
        ahead, behind = ahead[1:], behind[:-1]
        partial = 2 * (ahead * behind).sum(axis=0) / (ahead**2 + behind**2 + 1e-12).sum(axis=0)
        ahead, behind = ahead - partial * behind, behind - partial * ahead
        partials.append(partial)
    return np.clip(partials, -0.95, 0.95)


def checked_shares(density_acts_on: Any, maturity: int) -> dict[str, float]:
    """Each pathway's share of D."""
    given = as_pandas(density_acts_on)
    if isinstance(given, str):
        given = {given: 1.0}
    elif not hasattr(given, "items"):
        raise option_error(
            f"density_acts_on must be one of {', '.join(map(repr, PATHWAYS))}, or a mapping of "
            f"them to shares such as {{'fecundity': 0.7, 'adult_survival': 0.3}}, not {given!r}.",
            "density_acts_on",
        )
    shares = {
        arguments.one_of("density_acts_on", name, PATHWAYS): arguments.real_number(
            f"The share of {name!r} in density_acts_on", share, at_least=0
        )
        for name, share in given.items()
    }
    if abs((total := sum(shares.values())) - 1) > 1e-6:
        raise option_error(
            f"The shares in density_acts_on sum to {total:g}, but they divide D and must sum to 1. "
            "Divide each by their sum.",
            "density_acts_on",
        )
    if maturity == 1 and shares.get("juvenile_survival"):
        raise option_error(
            "With maturity=1 there are no juveniles for density to act on. Survival to age 1 is "
            "part of density_acts_on='fecundity'; use that, or raise maturity.",
            "maturity",
            "density_acts_on",
        )
    return shares


class KnownLifeHistory:
    """The parameters are the strength, the moving average's size and shape, and the noise.

    Those that a model does not need are left out: the noise is profiled unless there is an error.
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
        self.order, self._has_error = maturity, has_error
        first, last = np.eye(maturity)[[0, -1]]
        juveniles = (1 - last) / max(maturity - 1, 1)
        where = dict(zip(PATHWAYS, (last, juveniles, first), strict=True))
        self._unregulated = survival * first + (1 - survival) * last
        self._weights = sum(share * where[name] for name, share in shares.items())
        self.ma_count = min(maturity - 1, 2) if correlated else 0
        self.size = 1 + self.ma_count + has_error
        self.strongest = self._edge_of_stability()

    def coefs(self, strength: np.ndarray) -> np.ndarray:
        return self._unregulated[:, None] - np.outer(self._weights, strength)

    def _edge_of_stability(self) -> float:
        """Just short of the first strength at which the population overshoots for ever."""
        grid = np.linspace(0, 2.0**self.order, _SCAN * self.order + 1)
        first = int(np.argmin(ar_kernel.is_stationary(self.coefs(grid[1:]))))
        low, high = grid[first : first + 2]
        for _ in range(_HALVINGS):
            middle = (low + high) / 2
            stable = ar_kernel.is_stationary(self.coefs(np.array([middle])))[0]
            low, high = (middle, high) if stable else (low, middle)
        return float(low * (1 - 1e-4))

    def moving_average(self, ma: np.ndarray) -> np.ndarray | None:
        """All its lags from the parameters: one for every lag but the last, and one for that."""
        if not self.ma_count:
            return None
        return np.vstack([*[ma[0]] * (self.order - 2), ma[-1]])

    def _ma_params(self, unconstrained: np.ndarray) -> np.ndarray:
        """Both have the sign of the correlation. The shape moves the weight to the last lag."""
        size = -np.cos(unconstrained[0])
        last = np.sin(unconstrained[1] / 2) ** 2 if self.ma_count == 2 else np.ones(size.shape)
        shape = np.array([1 - last, last]) / ((1 - last) ** 4 + last**4) ** 0.25
        least = LEAST_MA_SUM / ((self.order - 2) * shape[0] + shape[1])
        return shape * (least + (LARGEST_MA - least) * (1 + size) / 2)

    def process(
        self,
        unconstrained: np.ndarray,
        known_error: float | None,
        strength: np.ndarray | None = None,
    ) -> Process:
        if strength is None:
            strength, unconstrained = (
                self.strongest * np.sin(unconstrained[0] / 2) ** 2,
                unconstrained[1:],
            )
        ma = self.moving_average(self._ma_params(unconstrained)) if self.ma_count else None
        ones = np.ones(len(strength))
        sigma2 = (unconstrained[-1] / 2) ** 2 if self._has_error else ones
        coefs = self.coefs(np.clip(strength, WEAKEST, self.strongest))
        return Process.from_coefs(coefs, sigma2, (known_error or 0.0) * ones, ma)

    def with_strength(self, unconstrained: np.ndarray, strength: np.ndarray) -> np.ndarray:
        return unconstrained[1:]

    def boundaries(self, known_error: float | None) -> dict[str, float]:
        return {}

    def candidates(self, series: np.ndarray, seen: np.ndarray, free: bool) -> list[np.ndarray]:
        axes = [2 * np.arcsin(np.sqrt(_STRENGTHS))] * free
        axes += [np.arccos(-_SIZES), 2 * np.arcsin(np.sqrt(_SHAPES))][: self.ma_count]
        axes += [_NOISES] * self._has_error
        points = np.array([axis.ravel() for axis in np.meshgrid(*axes)])
        return [np.repeat(points[:, :, None], series.shape[1], axis=2)]

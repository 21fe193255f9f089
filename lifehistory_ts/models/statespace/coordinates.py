"""The coordinates of an autoregression with free lags and census error, and where to start."""

from __future__ import annotations

import numpy as np

from lifehistory_ts.latent.process import Process, partial_limits

# (first partial autocorrelation, the signal's share): one group for each usual kind of mode.
_NEARLY_EXACT = [(first, 0.9) for first in (-0.5, 0.0, 0.4, 0.7, 0.93)]
_SLOW_AND_NOISY = [(first, share) for first in (0.6, 0.85, 0.97) for share in (0.04, 0.3)]
_ALTERNATING = [(-0.95, 0.05), (-0.7, 0.25)]


class FreeLags:
    ma_count = 0

    def __init__(self, order: int) -> None:
        self.order, self.size, self.strongest = order, order + 1, 2.0**order
        self.has_narrow_modes = order > 1

    def process(
        self, angles: np.ndarray, known_error: float | None, strength: np.ndarray | None = None
    ) -> Process:
        """Any real `angles` give a valid process, and a variance of 0 is an ordinary point.

        The last row sets the signal: its share of signal plus error, or its size if the error is
        known. The others are the arc cosines of the partial autocorrelations. With `strength`,
        which fixes mu_D, the first of them is left out.
        """
        order, limits = self.order, partial_limits(self.order)
        if strength is None:
            partial = limits * np.cos(angles[:-1])
        else:
            # mu_D / 2**order is the product of the factors (1 - partial) / 2, each between 0 and 1.
            partial, rest = np.empty((order, angles.shape[1])), strength / 2**order
            for lag in range(order - 1, 0, -1):
                factor = rest + (1 - rest) * (1 - limits[lag] * np.cos(angles[lag - 1])) / 2
                partial[lag], rest = 1 - 2 * factor, rest / factor
            partial[0] = 1 - 2 * rest
            partial = np.clip(partial, -limits, limits)
        if known_error is None:
            share = np.sin(angles[-1] / 2) ** 2
            return Process(partial, share, 1 - share)
        return Process(partial, (angles[-1] / 2) ** 2, np.full(angles.shape[1], known_error))

    def with_strength(self, angles: np.ndarray, strength: np.ndarray) -> np.ndarray:
        """The angles that keep the later partial autocorrelations of the free ones."""
        order = self.order
        limits, moved, rest = partial_limits(order), angles[1:].copy(), strength / 2**order
        for lag in range(order - 1, 0, -1):
            factor = np.maximum((1 - limits[lag] * np.cos(angles[lag])) / 2, rest)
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

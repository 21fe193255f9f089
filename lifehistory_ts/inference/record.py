"""What a fit was asked for and what it found: all that a saved result holds besides its model."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np

T = TypeVar("T")


@dataclass(frozen=True)
class FitSettings:
    reps: int
    bias_correct: bool
    seed: int
    progress: bool | None = None

    def require_reps(self, what: str) -> None:
        if not self.reps:
            raise ValueError(f"{what} needs simulated series. Fit again without reps=0.")


@dataclass(frozen=True, eq=False)
class Estimates:
    """The outcome of a fit. It is saved as it is, so it holds only plain values and arrays."""

    params: np.ndarray
    params_raw: np.ndarray
    bootstrap: np.ndarray  # (reps, params): refits of series simulated from the fit; NaN if failed
    converged: bool = True
    notes: tuple[str, ...] = ()
    extra: dict[str, Any] = field(default_factory=dict)  # whatever else a family needs later

    @property
    def corrected_draws(self) -> np.ndarray:
        """The bootstrap estimates, each corrected by the fit's bias."""
        return self.bootstrap - (self.params_raw - self.params)


@dataclass(frozen=True, eq=False)
class Record:
    estimates: Estimates
    settings: FitSettings
    known: dict[str, Any] = field(default_factory=dict)

    def remember(self, key: str, compute: Callable[[], T]) -> T:
        """Compute a plain value or array once. It is saved with the result, under `key`."""
        if key not in self.known:
            self.known[key] = compute()
        return self.known[key]

"""What a fit was asked for and what it found: all that a saved result holds besides its model."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np

T = TypeVar("T")
FROM_VERSION_0_1, FROM_VERSION_0_2 = "from version 0.1", "from version 0.2"  # keys of `known`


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

    @property
    def cautions(self) -> tuple[str, ...]:
        """For any figure that was not saved, if the estimates come from earlier methods."""
        if self.known.get(FROM_VERSION_0_1):
            source = "0.1, which misjudged rising and falling populations"
        elif self.known.get(FROM_VERSION_0_2):
            source = "0.2, which had other rules for drift, the start and forecasts"
        else:
            return ()
        return (
            f"This result was saved by version {source}. Its estimates, 95% intervals and tests "
            "are as saved, but forecasts and other levels use today's methods and may disagree "
            "with them. Build the model from its counts and fit it again.",
        )

    def remember(self, key: str, compute: Callable[[], T]) -> T:
        """Compute a plain value or array once. It is saved with the result, under `key`."""
        if key not in self.known:
            self.known[key] = compute()
        return self.known[key]

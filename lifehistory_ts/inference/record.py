"""This module records what a fit was asked for and what it found.

A `Record` is all that a saved result holds besides its model.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np

T = TypeVar("T")

# These keys of `Record.known` mark a result that an earlier version saved.
FROM_VERSION_0_1 = "from version 0.1"
FROM_VERSION_0_2 = "from version 0.2"


@dataclass(frozen=True)
class FitSettings:
    """The arguments of a model's `fit`."""

    reps: int  # the number of series in each simulation; 0 for no simulation
    bias_correct: bool  # whether the reported estimates are corrected for bias
    seed: int  # from which every stream of random numbers derives
    progress: bool | None = None  # whether to show progress bars; None if someone is watching

    def require_reps(self, what: str) -> None:
        """Raise an error that names `what` was asked for, if the fit has no simulated series."""
        if not self.reps:
            raise ValueError(f"{what} needs simulated series. Fit again without reps=0.")


@dataclass(frozen=True, eq=False)
class Estimates:
    """The outcome of a fit. It is saved as it is, so it holds only plain values and arrays."""

    params: np.ndarray  # as they are reported
    params_raw: np.ndarray  # before any correction for bias
    bootstrap: np.ndarray  # (reps, params): refits of series simulated from the fit; NaN if failed
    converged: bool = True
    notes: tuple[str, ...] = ()  # what the user must be told of the estimation
    extra: dict[str, Any] = field(default_factory=dict)  # whatever else a family needs later
    bootstrap_is_corrected: bool = False  # whether the refits are made as `params`, or else as raw

    @property
    def corrected_draws(self) -> np.ndarray:
        """Return the bootstrap estimates, each corrected for bias as the fit is."""
        if self.bootstrap_is_corrected:
            return self.bootstrap
        bias = self.params_raw - self.params
        return self.bootstrap - bias


@dataclass(frozen=True, eq=False)
class Record:
    """A fit's estimates and settings, and the figures that have been computed from them so far."""

    estimates: Estimates
    settings: FitSettings
    known: dict[str, Any] = field(default_factory=dict)  # what `remember` has kept

    @property
    def cautions(self) -> tuple[str, ...]:
        """Return the warning for figures that were not saved, if earlier methods made the fit."""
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

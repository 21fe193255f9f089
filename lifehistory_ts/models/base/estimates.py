"""What a fit is asked for, and what it finds."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np


@dataclass(frozen=True)
class FitSettings:
    reps: int
    bias_correct: bool
    seed: int
    progress: bool | None = None


@dataclass(frozen=True, eq=False)
class Estimates:
    """The outcome of a fit. It is saved as it is, so it holds only plain values and arrays."""

    params: np.ndarray
    params_raw: np.ndarray
    bootstrap: np.ndarray  # (reps, params): refits of series simulated from the fit; NaN if failed
    converged: bool = True
    notes: tuple[str, ...] = ()
    extra: dict[str, Any] = field(default_factory=dict)  # whatever else a family needs later

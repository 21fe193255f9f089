"""What the search, the nulls and the sampler need of a likelihood kernel.

There are two kernels: the Kalman filter for one series, and banded solves for many sites or whole
counts. Both work on batches, whose last axis has a column for each data set or set of parameters.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

import numpy as np

from lifehistory_ts.latent.initial_state import MeanDraws
from lifehistory_ts.latent.mean import MeanDesign
from lifehistory_ts.latent.process import Process, Transform

Advance = Callable[[int], object]
SelfT = TypeVar("SelfT")


def no_progress(steps: int) -> None:
    """The `Advance` without a bar."""


class Parameters(Protocol):
    """A batch of parameter sets: a process, and the coefficients of its mean."""

    @property
    def process(self) -> Process: ...

    def take(self: SelfT, columns: np.ndarray) -> SelfT: ...

    def to_array(self) -> np.ndarray: ...


ParametersT = TypeVar("ParametersT", bound=Parameters)


class ProfiledParameters(NamedTuple):
    """What a likelihood gives at some parameters, with the mean and the scale filled in."""

    parameters: Any
    equilibrium_std_err: np.ndarray  # on the scale of the fit, given the process
    presence: np.ndarray  # as `MeanPosterior.presence`


class Effort(NamedTuple):
    """How hard a kernel's likelihood is searched and sampled. None of it changes the model."""

    quick_tolerance: float  # the gain in deviance at which a replicate's descent ends
    fine_tolerance: float  # the same for the estimate
    spread: int  # points spread over the region for the estimate,
    descents: int  # and how many of the best are descended from
    chains: int  # of the sampler,
    branches: int = 1  # so many of which share their burn-in


class Likelihood(Protocol):
    """The deviance of `count` data sets, as a function of unconstrained parameters."""

    count: int
    size: int  # the degrees of freedom of the scale
    dimensions: int  # the number of parameters
    effort: Effort
    is_linearised: bool  # whether it is a normal approximation, as for whole counts
    strength: np.ndarray | None  # mu_D for each data set, if it is held

    def __call__(self, unconstrained: np.ndarray, datasets: np.ndarray) -> np.ndarray:
        """At each column, for the data set that `datasets` names for it; inf if undefined."""

    def process(self, unconstrained: np.ndarray, datasets: np.ndarray) -> Process: ...

    def fit(
        self, unconstrained: np.ndarray, datasets: np.ndarray, draws: MeanDraws | None = None
    ) -> ProfiledParameters: ...

    def released(self) -> Likelihood:
        """With mu_D free, for the same data and linearisation."""

    def candidates(self, also: np.ndarray | None = None) -> list[np.ndarray]:
        """Groups of (parameters, candidates, data sets). The best of each group becomes a start."""

    def linearise(self, unconstrained: np.ndarray | None) -> None:
        """Move the normal approximation to these parameters, or to a first guess."""

    def refined(self, ends: np.ndarray) -> tuple[Likelihood, np.ndarray] | None:
        """A better approximation given the `ends` of a search, best first, and where to restart."""

    @property
    def boundaries(self) -> dict[str, float]:
        """The last parameter at which the "signal" or the "error" is 0, if a fit may lie there."""

    def pure_error(self) -> np.ndarray:
        """Points at which the population has no noise and no lags."""


class Design(Protocol, Generic[ParametersT]):
    """One census laid out for a kernel."""

    @property
    def data(self) -> np.ndarray:
        """The census, as a batch of one."""

    @property
    def transform(self) -> Transform: ...

    @property
    def mean(self) -> MeanDesign: ...

    @property
    def known_error(self) -> float | None:
        """The mean variance of the census error; None if it is estimated."""

    @property
    def is_large_sample(self) -> bool:
        """Whether the signed root can be standard normal, and so spare some simulations."""

    def for_testing(self) -> Design[ParametersT]: ...

    def noise(self, rng: np.random.Generator, reps: int) -> np.ndarray:
        """The standard normal draws that `simulate` needs."""

    def simulate(
        self, fit: ParametersT, normal: np.ndarray, like: np.ndarray
    ) -> tuple[np.ndarray, ParametersT]:
        """Data sets at the level of those in `like`, and the parameters moved to match."""

    def equilibrium(self, fit: ParametersT) -> np.ndarray:
        """K on the scale of the fit; for several sites, the logarithm of their total."""

    def snapped(self, fit: ParametersT) -> ParametersT:
        """A search only nears a variance of 0; this puts it there."""

    def from_array(self, rows: np.ndarray) -> ParametersT: ...

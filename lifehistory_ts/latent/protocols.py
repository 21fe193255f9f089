"""This module says what the search, the test and the sampler need of a likelihood kernel.

There are two kernels: the Kalman filter for one series, and banded solves for many sites or whole
counts. Each has a `Design`, which is one census laid out, and a `Likelihood` of data sets like it.

Both work on batches, whose last axis has a "column" for each data set or set of parameters. The
search moves through `unconstrained` parameters, as (parameters, columns), and `datasets` gives the
number of the data set that each column is for. A deviance is minus twice a log-likelihood, and the
`strength` of regulation is mu_D.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

import numpy as np

from lifehistory_ts.latent.initial_state import MeanDraws, Term
from lifehistory_ts.latent.mean import MeanDesign
from lifehistory_ts.latent.process import Process, Transform

Advance = Callable[[int], object]  # moves a progress bar on by so many steps
SelfT = TypeVar("SelfT")


def no_progress(steps: int) -> None:
    """Do nothing. This is the `Advance` when there is no bar."""


class Parameters(Protocol):
    """A batch of parameter sets, each with a process and the coefficients of its mean."""

    @property
    def process(self) -> Process:
        """Return the lags and the variances."""

    def take(self: SelfT, columns: np.ndarray) -> SelfT:
        """Return the sets at these positions."""

    def to_array(self) -> np.ndarray:
        """Return the parameters as the rows of one array, which `Design.from_array` reads."""


ParametersT = TypeVar("ParametersT", bound=Parameters)


class ProfiledParameters(NamedTuple):
    """All the parameters at some points of the search, with the mean and the scale filled in."""

    parameters: Any  # the kernel's `Parameters`
    equilibrium_std_err: np.ndarray  # (columns,): on the scale of the fit, given the process
    presence: np.ndarray  # (coefficients, columns): the posterior probability that each is not 0


class Effort(NamedTuple):
    """How hard a kernel's likelihood is searched and sampled. None of it changes the model."""

    quick_tolerance: float  # the gain in deviance at which a replicate's descent ends
    fine_tolerance: float  # the gain at which a descent for the estimate ends
    spread_points: int  # the number of points spread over the region, for the estimate
    descents: int  # the number of those, the best, from which it descends
    chains: int  # the number of the sampler's chains, for each 1,000 draws
    chains_per_burn_in: int = 1  # the number of those that share one burn-in


class Likelihood(Protocol):
    """The deviance of some data sets, as a function of unconstrained parameters."""

    count: int  # the number of data sets
    size: int  # the degrees of freedom of the scale
    dimensions: int  # the number of unconstrained parameters
    effort: Effort
    is_linearised: bool  # whether it is a normal approximation, as for whole counts
    strength: np.ndarray | None  # mu_D for each data set, if it is held

    def __call__(self, unconstrained: np.ndarray, datasets: np.ndarray) -> np.ndarray:
        """Return the deviance at each column, or inf where it is undefined."""

    def process(self, unconstrained: np.ndarray, datasets: np.ndarray) -> Process:
        """Return the process that each column stands for, before any free scale is estimated."""

    def fit(
        self, unconstrained: np.ndarray, datasets: np.ndarray, draws: MeanDraws | None = None
    ) -> ProfiledParameters:
        """Return all the parameters, with the mean and scale estimated, or drawn with `draws`."""

    def with_free_strength(self) -> Likelihood:
        """Return the likelihood with mu_D free, for the same data sets and linearisation."""

    def candidates(self, extra_start: np.ndarray | None = None) -> list[np.ndarray]:
        """Return groups of (parameters, candidates, data sets). The best of each becomes a start.

        `extra_start` is one more candidate, as (parameters, data sets).
        """

    def linearise(self, unconstrained: np.ndarray | None) -> None:
        """Move the normal approximation to these parameters, or without any to a first guess."""

    def refined(self, ends: np.ndarray) -> tuple[Likelihood, np.ndarray] | None:
        """Return a better approximation and the points to restart from, or None if it is exact.

        `ends` are the points at which a search of one data set ended, best first.
        """

    @property
    def boundaries(self) -> dict[str, float]:
        """Return the last parameter's value at which the "signal" is 0, and at which "error" is.

        A key is left out if a fit may not lie there.
        """

    def pure_error(self) -> np.ndarray:
        """Return (parameters, points) at which the population has no noise and no lags."""


class Design(Protocol, Generic[ParametersT]):
    """One census laid out for a kernel."""

    @property
    def data(self) -> np.ndarray:
        """Return the census, as a batch of one data set."""

    @property
    def transform(self) -> Transform:
        """Return the map from unconstrained parameters to processes."""

    @property
    def mean(self) -> MeanDesign:
        """Return the regressors of the mean path."""

    @property
    def known_error(self) -> float | None:
        """Return the mean variance of the census error, or None if it is estimated."""

    @property
    def is_large_sample(self) -> bool:
        """Return whether the test's signed root can be standard normal, to spare simulations."""

    def for_testing(self) -> Design[ParametersT]:
        """Return the design on which mu_D is tested."""

    def with_obs_term(self, term: Term) -> Design[ParametersT]:
        """Return the design with the effects of the count's covariates treated in this way."""

    def noise(self, rng: np.random.Generator, reps: int) -> np.ndarray:
        """Return the standard normal draws that `simulate` needs for `reps` data sets."""

    def simulate(
        self, fit: ParametersT, normal: np.ndarray, like: np.ndarray
    ) -> tuple[np.ndarray, ParametersT]:
        """Return data sets at the level of those in `like`, and the parameters moved to match."""

    def equilibrium(self, fit: ParametersT) -> np.ndarray:
        """Return K on the scale of the fit. For several sites it is the log of their total."""

    def snapped(self, fit: ParametersT) -> ParametersT:
        """Return `fit` with any negligible variance set to 0, which a search only nears."""

    def from_array(self, rows: np.ndarray) -> ParametersT:
        """Return the parameters that `Parameters.to_array` made into these rows."""

"""REML likelihood ratios for the strength of regulation, and their parametric bootstrap.

The restricted likelihood does not involve the level, and so is continuous at mu_D = 0.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from lifehistory_ts.generators.randomness import stream
from lifehistory_ts.inference.progress import progress_bar
from lifehistory_ts.inference.record import FitSettings
from lifehistory_ts.latent.kernels import likelihood_of
from lifehistory_ts.latent.optimiser import Minima
from lifehistory_ts.latent.protocols import Advance, Design, Likelihood, no_progress
from lifehistory_ts.latent.search import descend, quick_search
from lifehistory_ts.latent.start import MeanDraws

_WIDEST_TIE = 0.01  # in deviance


class Ratios(NamedTuple):
    """For each data set: r = sign(estimate - value) sqrt(2 ln(L(estimate) / L(value)))."""

    roots: np.ndarray
    null: Likelihood
    angles: np.ndarray  # those of the maximum under the null

    def null_parameters(self, owners: np.ndarray, draws: MeanDraws | None = None) -> Any:
        """The fits under the null, each with a drift and start drawn from their posterior."""
        return self.null.fit(self.angles[:, owners], owners, draws).parameters


def signed_roots(
    design: Design[Any],
    data: np.ndarray,
    value: float | np.ndarray,
    advance: Advance = no_progress,
    observed: float = 0.0,
    best: Minima | None = None,
) -> Ratios:
    """A root that cannot reach `observed` is left rough, since a p-value needs only its side.

    `best` is the free maximum, if that is known. Whole counts are linearised under the null, so
    theirs is sought afresh.
    """
    null = likelihood_of(design, data, strength=value, advance=advance)
    free, coordinates = null.released(), design.coordinates
    if best is None or null.is_linearised:
        # On the way to a narrow mode, a descent can gain little at first and much later.
        may_give_up = observed and not coordinates.has_narrow_modes
        at_starts = quick_search(null, enough=np.inf) if may_give_up or null.is_linearised else None
        to_beat = at_starts.values - observed**2 if at_starts and may_give_up else np.inf
        best = descend(free, enough=-np.inf, to_beat=to_beat)
    sign = np.sign(free.process(best.points, np.arange(len(best.values))).strength - value)
    enough = np.where(sign * observed < 0, np.inf, best.values + (observed / 2) ** 2)
    # A narrow mode that only the free search had found would reject the values right beside it.
    nearby = None
    if coordinates.has_narrow_modes:
        assert null.strength is not None
        nearby = coordinates.with_strength(
            np.broadcast_to(best.points, (free.dimensions, free.count)), null.strength
        )
    held = descend(null, nearby, enough)
    with np.errstate(invalid="ignore"):
        ratio = held.values - best.values
    # Differences that the search cannot resolve are ties, which count against rejection.
    is_tie = ratio < min(null.effort.quick_tolerance, _WIDEST_TIE)
    return Ratios(sign * np.sqrt(np.where(is_tie, 0.0, ratio)), null, held.points)


def null_noise(design: Design[Any], seed: int, reps: int) -> tuple[np.ndarray, MeanDraws]:
    """One block serves every null value, so that p-values change smoothly with it and the data."""
    normal = design.noise(stream(seed, "likelihood ratio"), reps)
    return normal, MeanDraws.sample(stream(seed, "start"), design.mean.size, reps)


class Nulls:
    """The data go through the same search as the replicates: a better one would make it eager."""

    def __init__(self, design: Design[Any], settings: FitSettings) -> None:
        self.design, self._progress = design.for_testing(), settings.progress
        self.normal, self._draws = null_noise(self.design, settings.seed, settings.reps)
        self.strongest, free = design.coordinates.strongest, likelihood_of(self.design)
        self._best = quick_search(free, enough=-np.inf)
        self.estimate = float(free.process(self._best.points, np.zeros(1, int)).strength[0])

    def roots(self, values: np.ndarray) -> np.ndarray:
        """The data's, at each value."""
        copies = np.repeat(self.design.data, len(values), axis=-1)
        roots = signed_roots(self.design, copies, values, best=self._best).roots
        return np.where(values == self.estimate, 0.0, roots)

    def simulate(self, value: float, among: np.ndarray | None = None) -> tuple[float, np.ndarray]:
        """The data's root, and those of all the replicates or of the ones at these positions."""
        design = self.design
        among = np.arange(self.normal.shape[-1]) if among is None else among
        ratios = signed_roots(design, design.data, value, best=self._best)
        fits = ratios.null_parameters(0 * among, self._draws.take(among))
        replicates = design.simulate(fits, self.normal.take(among, axis=-1), design.data)[0]
        observed = float(ratios.roots[0])
        return observed, self.roots_of(replicates, value, observed)

    def roots_of(self, replicates: np.ndarray, value: float, observed: float) -> np.ndarray:
        with progress_bar(f"testing mu_D = {value:.3g}", None, self._progress) as advance:
            return signed_roots(self.design, replicates, value, advance, observed).roots

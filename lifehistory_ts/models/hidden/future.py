"""The futures of one hidden linear process."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from lifehistory_ts.latent import prediction
from lifehistory_ts.latent.design import LatentDesign, LatentFit
from lifehistory_ts.models.base.family import Scenario
from lifehistory_ts.models.base.unregulated import Futures

_PATHS = 5000


def futures(
    centre: tuple[LatentDesign, LatentFit],
    design: LatentDesign,
    fits: LatentFit,
    scenario: Scenario,
    count: int = _PATHS,
) -> Futures:
    """The mean at `centre`, and `count` paths that take the `fits` in turn."""
    future = design.standard_covariates(scenario.covariates)
    initial = None if scenario.initial is None else scenario.initial[0]
    mean, variance = prediction.expected_future(*centre, future, initial)
    expected = centre[0].as_counts(mean, variance + scenario.census_error * centre[1].process.error)
    fits = fits.take(np.arange(count) % fits.linear.shape[1])
    standard = prediction.future_runs(design, fits, future, initial, scenario.rng)
    paths = scenario.paths(standard, count)
    if scenario.census_error:
        paths += np.sqrt(fits.process.error) * scenario.rng.standard_normal(paths.shape)

    def runs(shape: tuple[int, int], rng: np.random.Generator) -> Iterator[np.ndarray]:
        return map(design.as_counts, standard(shape, rng))

    return Futures(expected, design.as_counts(paths), runs)

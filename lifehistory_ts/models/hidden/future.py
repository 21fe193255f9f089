"""The futures of one hidden linear process."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from lifehistory_ts.census.error import on_scale
from lifehistory_ts.latent import prediction
from lifehistory_ts.latent.design import LatentDesign, LatentFit
from lifehistory_ts.models.base.family import Scenario
from lifehistory_ts.models.base.past import Past
from lifehistory_ts.models.base.unregulated import Futures

_PATHS = 5000


def _track(design: LatentDesign, past: Past) -> prediction.Track:
    census = past.census
    values, variance = on_scale(census.counts[:, 0], past.by_year("obs_cv"), design.log)
    variance = (variance + past.by_year("obs_variance")) / design.unit**2
    later = census.covariates[design.length :]
    later = np.where(np.isnan(later), design.covariate_means, later)
    return prediction.Track(
        (values - design.center) / design.unit,
        variance / design.known_error if design.known_error else np.ones(len(values)),
        design.standard_covariates(later),
    )


def futures(
    centre: tuple[LatentDesign, LatentFit],
    design: LatentDesign,
    fits: LatentFit,
    scenario: Scenario,
    count: int = _PATHS,
) -> Futures:
    """The mean at `centre`, and `count` paths that take the `fits` in turn."""
    future, track = design.standard_covariates(scenario.covariates), _track(design, scenario.past)
    initial = None if scenario.initial is None else scenario.initial[0]
    mean, variance = prediction.expected_future(*centre, track, future, initial)
    expected = centre[0].as_counts(mean, variance + scenario.census_error * centre[1].process.error)
    fits = fits.take(np.arange(count) % fits.linear.shape[1])
    standard = prediction.future_runs(design, fits, track, future, initial, scenario.rng)
    paths = scenario.paths(standard, count)
    if scenario.census_error:
        paths += np.sqrt(fits.process.error) * scenario.rng.standard_normal(paths.shape)

    def runs(shape: tuple[int, int], rng: np.random.Generator) -> Iterator[np.ndarray]:
        return map(design.as_counts, standard(shape, rng))

    return Futures(expected, design.as_counts(paths), runs)

"""Simulate and refit: series with the data's gaps, covariates and census error."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np

from lifehistory_ts.census.regressors import without_line
from lifehistory_ts.generators import ar_kernel
from lifehistory_ts.generators.randomness import stream
from lifehistory_ts.inference.bias import PILOT
from lifehistory_ts.inference.composite import proportional_runs
from lifehistory_ts.models.ar.design import ARDesign
from lifehistory_ts.models.ar.estimator import BatchEstimator, BatchFit

BATCH = 2500  # small enough to stay in the processor's cache


class ARSimulator:
    """One block of noise serves every parameter value, so that results vary smoothly with it."""

    def __init__(self, design: ARDesign, reps: int, seed: int) -> None:
        self.design, self.reps, self.seed = design, reps, seed
        self._estimator = BatchEstimator(design)
        shapes = [(design.length, min(BATCH, reps - done)) for done in range(0, reps, BATCH)]
        process, census = stream(seed, "process"), stream(seed, "census error")
        self._noise = [process.standard_normal(shape) for shape in shapes]
        self._errors = [
            design.errors(census.standard_normal(shape)) for shape in shapes if design.has_error
        ]

    def refit(
        self, theta: np.ndarray, read: Callable[[BatchFit], np.ndarray], **options: bool
    ) -> np.ndarray:
        """`read` the fit of each of `series`."""
        with np.errstate(all="ignore"):
            batches = self.series(theta, **options)
            return np.concatenate([read(self._estimator.fit(batch)) for batch in batches], axis=-1)

    def refit_proportional(self, read: Callable[[BatchFit], np.ndarray]) -> np.ndarray:
        """As `refit`, for counts that rise or fall in proportion without regulation."""
        design, found = self.design, []
        with np.errstate(all="ignore"):
            for noise in self._noise:
                runs = proportional_runs(design.values[:, None], design.order, noise[..., None])
                found.append(
                    read(self._estimator.fit((runs[..., 0] - design.center) / design.unit))
                )
        return np.concatenate(found)

    def series(
        self,
        theta: np.ndarray,
        *,
        from_start: bool = False,
        pilot: bool = False,
        exact_counts: bool = False,
        detrend: bool = False,
    ) -> Iterator[np.ndarray]:
        """Batches of (years, reps), each written over the one before.

        They are stationary around 0, whatever the intercept, unless `from_start`: then each run
        of years opens with the observed counts. `pilot` uses the first few replicates only.
        `detrend` takes the straight line out of the covariates' effect.
        """
        design = self.design
        order, coefs = design.order, theta[design.lags]
        forcing = design.drivers @ theta[design.effects]
        if detrend:
            forcing = without_line(forcing, design.rows)
        start = None if from_start else ar_kernel.start_factor(coefs)
        columns = slice(PILOT if pilot else None)
        buffer = np.empty(self._noise[0][:, columns].size)
        for batch, noise in enumerate(self._noise[:1] if pilot else self._noise):
            noise = noise[:, columns]
            series = buffer[: noise.size].reshape(noise.shape)
            np.multiply(noise, np.sqrt(theta[-1]), out=series)
            if start is None:
                series += theta[0] + forcing[:, None]
                series[design.given] = (design.series - design.error_mean)[design.given, None]
                for first, stop in design.runs:
                    ar_kernel.recurse(coefs, series[first - order : stop])
            else:
                series[:order] = start @ series[:order]
                if design.drivers.size:
                    series[order:] += forcing[order:, None]
                ar_kernel.recurse(coefs, series)
            if design.has_error and not exact_counts:
                series += self._errors[batch][:, columns]
            yield series

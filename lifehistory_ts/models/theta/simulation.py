"""This module simulates series like the data, for the bootstrap and the Monte Carlo tests.

A run is one simulated series. It has the data's covariates and transitions, which lead from one
count to the next, and each unbroken stretch of its years starts from the observed count. It follows
the real, nonlinear process, with harvest and census error. Sizes are logarithms, x = ln N, so a run
dies when x falls below 0. The real population survived, so runs that die are replaced.

`Transitions.sizes` holds the data's ln N at four moments of each transition: the OPENING count,
BEFORE growth, AFTER growth, and the closing count. The harvests are numbers of animals, taken
`after_opening`, `between` the counts in uncounted years, or `before_closing`. The `schedule` gives
the years that each transition `spans`, and whether it `restarts` a stretch. `moments` gives the
mean and variance of a year's change in ln N, and `forcing` is the covariates' effect on it.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from lifehistory_ts.census.error import log_error
from lifehistory_ts.generators.randomness import stream
from lifehistory_ts.generators.theta.kernel import Curve, moments
from lifehistory_ts.models.theta.batch import FittedCurves
from lifehistory_ts.models.theta.transitions import AFTER, BEFORE, OPENING, Transitions

_ATTEMPTS = 10  # at most this many runs are tried for each that is wanted
_SPARE_RUNS = 20  # asked for beyond those still needed, in case fewer survive than expected
_MOST_AT_ONCE = 250_000  # years times runs, in a round of replacements
_MOST_CACHED = 500_000  # normal draws
_CERTAIN = 8.0  # a crash is certain if the mean of x is this many standard deviations below 0
_ROUNDING = 1e-9  # a harvest that leaves exactly one animal must not count as death

# These are the layers of an array of noise. The last two exist only with census error.
_PROCESS = 0  # standard normal draws
_OPENING_ERROR = 1  # the error in ln N of a count that opens a stretch of years
_CLOSING_ERROR = 2  # that of any later count


class SurvivingRuns(NamedTuple):
    """Simulated series that stayed alive, as far as enough of them did."""

    runs: np.ndarray  # a column for each, packed as `Transitions.unpack` describes
    died: float  # the share of the runs tried that died out, and were replaced
    revived: int  # the runs that died and are used all the same, for want of survivors


class CensusSimulator:
    """Simulates the `transitions` of one census.

    `drivers` holds the standardised covariates, and `harvest_shares` the share of the population
    that the real harvest took. Both have a row for each year of growth.
    """

    def __init__(
        self,
        transitions: Transitions,
        drivers: np.ndarray,
        harvest_shares: np.ndarray,
        *,
        dem_variance: float,
        has_error: bool,
    ) -> None:
        self._transitions = transitions
        self._drivers = drivers
        self._harvest_shares = harvest_shares
        self._dem_variance = dem_variance
        self._has_error = has_error

    def surviving_runs(self, fit: FittedCurves, reps: int, seed: int) -> SurvivingRuns:
        """Simulate from a single fit, in rounds, until `reps` runs have survived.

        If too many die, the last round revives the rest. The noise depends only on `seed`, so that
        results vary smoothly with the parameters. To revive a run is to keep it although it died.
        """
        # There are `_ATTEMPTS` sets of noise, each for `reps` runs, which are on the last axis.
        noise_sets = self._noise_sets(reps, seed)
        latest_set = next(noise_sets)
        unused_noise = latest_set
        largest_round = max(_MOST_AT_ONCE // len(self._drivers), reps)  # `_drivers` is by year
        kept = []
        survivors = 0
        tried = 0
        round_size = reps
        while round_size > 0:  # it becomes 0 once all the noise has been tried
            while unused_noise.shape[-1] < round_size:
                latest_set = next(noise_sets)
                unused_noise = np.concatenate([unused_noise, latest_set], axis=-1)
            runs, alive = self._run(fit, unused_noise[..., :round_size])
            unused_noise = unused_noise[..., round_size:]
            if not alive.all():
                runs = runs.compress(alive, axis=-1)
            kept.append(runs)
            survivors += int(alive.sum())
            tried += round_size
            if survivors >= reps:
                break
            # The next round has enough runs to replace the dead, at the rate of survival so far.
            # The 1 avoids a division by 0 if none has survived.
            needed = (reps - survivors + _SPARE_RUNS) * tried // (survivors + 1)
            round_size = min(needed, largest_round, _ATTEMPTS * reps - tried)

        revived = max(reps - survivors, 0)
        if revived:
            # Run the last set again, and make up the number with runs that died in it. It has
            # `reps` runs, of which at most `survivors` lived, so there are enough.
            runs, alive = self._run(fit, latest_set, revive=True)
            kept.append(runs[..., np.flatnonzero(~alive)[:revived]])
        runs = np.concatenate(kept, axis=-1)[..., :reps]
        return SurvivingRuns(runs, died=1 - survivors / tried, revived=revived)

    def _noise_sets(self, reps: int, seed: int) -> Iterator[np.ndarray]:
        """Yield the noise of one set of `reps` runs after another, as (layers, years, runs)."""
        shape = (len(self._drivers), reps)
        # The draws are the same for every fit with this seed, so they are cached if they are few.
        normal_sets: Iterable[np.ndarray]
        if _ATTEMPTS * len(self._drivers) * reps <= _MOST_CACHED:
            normal_sets = _cached_normal_sets(seed, shape)
        else:
            normal_sets = _normal_sets(seed, shape)

        error_rng = stream(seed, "census error")
        transitions = self._transitions
        for normal in normal_sets:
            layers = [normal]
            if self._has_error:
                # These give the layers `_OPENING_ERROR` and `_CLOSING_ERROR`. Each holds the
                # coefficient of variation of a count's error, as (transitions, 1).
                for cv in (transitions.opening_cv, transitions.closing_cv):
                    # Every year of a transition gets an error, but only the last year's is read.
                    cv_by_year = np.repeat(cv, transitions.schedule.spans, axis=0)
                    # `log_error` gives the logarithm of a lognormal factor with mean 1.
                    layers.append(log_error(cv_by_year, error_rng.standard_normal(shape)))
            yield np.array(layers)

    def _run(
        self, fit: FittedCurves, noise: np.ndarray, *, revive: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """Simulate a run for each column of `noise`. Return the packed runs, and which survived.

        Each transition records four ln N as they would be observed, with census error: the
        `opening` count, the sizes `before` and `after` growth, and the `closing` count. `x` is the
        true ln N, and `error` is the latest ln count less the true ln N at that count.

        A run that dies goes on from one individual. With `revive`, a transition that was certain to
        crash starts from the data's count instead, so that it still follows the model.
        """
        data = self._transitions
        curve = fit.curve
        forcing = self._drivers @ fit.effects
        normal = noise[_PROCESS]
        run_count = noise.shape[-1]

        # A run is packed as one column: its four sizes for every transition, and then the harvest
        # of each uncounted year. `unpack` returns those two parts as views.
        runs = np.empty((data.sizes.size + len(data.between), run_count))
        sizes, between = data.unpack(runs)
        opening, before, after, closing = sizes  # views, which fill `runs`
        alive = np.ones(run_count, dtype=bool)
        error: np.ndarray | float = 0.0

        def grown(x: np.ndarray, year: int) -> np.ndarray:
            """Return the true ln N a year after `x`, with that year's covariates and noise."""
            mean, variance = moments(curve, self._dem_variance, x, forcing[year])
            return x + mean + np.sqrt(variance) * normal[year]

        first_year = 0  # of the transition, counted over the years of all transitions
        with np.errstate(all="ignore"):
            for i, span in enumerate(data.schedule.spans.tolist()):
                last_year = first_year + span - 1

                # 1. Open at the data's count, or at the run's own last one.
                if data.schedule.restarts[i]:
                    opening[i] = data.sizes[OPENING, i]
                    if self._has_error:
                        error = noise[_OPENING_ERROR, last_year]
                else:
                    # One true individual has the ln count `error`, so that is the floor.
                    opening[i] = np.maximum(closing[i - 1], error)

                # 2. Take the harvest that follows the count. It is exact, so the animals that it
                # leaves bear the whole error of the count.
                seen_left = _after_harvest(
                    opening[i], data.after_opening[i], data.sizes[OPENING, i]
                )
                before[i] = seen_left
                x = seen_left
                if self._has_error:
                    # The true number left is the observed one plus count * (exp(-error) - 1).
                    x = seen_left + np.log1p(np.exp(opening[i] - seen_left) * np.expm1(-error))
                if data.after_opening[i] > 0:
                    # A cull can end the run. Taking more animals than there are gives NaN, which
                    # fails the comparison, and which `fmax` replaces by 0 here and below.
                    alive &= x > -_ROUNDING
                    x = np.fmax(x, 0.0)
                    before[i] = np.maximum(before[i], 0.0)

                # 3. Grow through the uncounted years, and take their harvests.
                for year in range(first_year, last_year):
                    size = np.exp(grown(x, year))
                    gap = year - i  # its place among the uncounted years, as i years were counted
                    between[gap] = self._uncounted_harvest(size, year, data.between[gap])
                    x = np.log(size - between[gap])
                    alive &= x >= 0
                    x = np.fmax(x, 0.0)

                # 4. Grow into the year of the closing count.
                x_year_before = x
                x = grown(x_year_before, last_year)
                alive &= x >= 0
                if revive:
                    doomed = self._is_doomed(curve, x_year_before, forcing[last_year])
                    if doomed.any():
                        opening[i, doomed] = data.sizes[OPENING, i]
                        before[i, doomed] = data.sizes[BEFORE, i]
                        x[doomed] = grown(data.sizes[BEFORE, i], last_year)[doomed]

                # 5. Take the harvest that precedes the count, and count what it leaves. The size
                # after growth is observed as that count plus the harvest.
                if self._has_error:
                    error = noise[_CLOSING_ERROR, last_year]
                x_left = _after_harvest(x, data.before_closing[i], data.sizes[AFTER, i])
                closing[i] = x_left + error
                if data.before_closing[i]:
                    # The observed size is the true N plus the number of animals by which the count
                    # is wrong: ln(N + left * (exp(error) - 1)), in a form that cannot overflow.
                    after[i] = x + np.log1p(np.exp(x_left - x) * np.expm1(error))
                    # The run needs one animal truly left, and one observed before the harvest.
                    alive &= (x_left >= 0) & (after[i] >= 0)
                    after[i] = np.fmax(after[i], 0.0)
                    closing[i] = np.fmax(closing[i], error)
                else:
                    after[i] = closing[i]
                first_year = last_year + 1
        return runs, alive

    def _uncounted_harvest(
        self, size: np.ndarray, year: int, recorded: float
    ) -> np.ndarray | float:
        """Return the number taken from the `size` that the growth in `year` has led to.

        A release adds its `recorded` number. A cull takes the real one's share of the true size,
        since culls that follow the true size, as they may, look the most like regulation.
        """
        if not recorded > 0:
            return recorded
        if self._transitions.after_harvest:
            return self._harvest_shares[year] * size
        # Where counts precede the harvest, a harvest is listed with the growth that follows it.
        return self._harvest_shares[year + 1] * size

    def _is_doomed(self, curve: Curve, x: np.ndarray, forcing: float) -> np.ndarray:
        """Return whether a year's growth from `x` is certain to leave less than one individual."""
        mean, variance = moments(curve, self._dem_variance, x, forcing)
        return x + mean < -_CERTAIN * np.sqrt(variance)


def _normal_sets(seed: int, shape: tuple[int, int]) -> Iterator[np.ndarray]:
    """Yield standard normal draws for each attempt at a set of runs."""
    rng = stream(seed, "process")
    for _ in range(_ATTEMPTS):
        yield rng.standard_normal(shape)


@lru_cache(maxsize=1)
def _cached_normal_sets(seed: int, shape: tuple[int, int]) -> tuple[np.ndarray, ...]:
    """Return `_normal_sets` and keep them, since every null value of a fit needs the same draws."""
    return tuple(_normal_sets(seed, shape))


def _after_harvest(x: np.ndarray, removed: float, observed: float) -> np.ndarray:
    """Return the ln N that is left of `x` by a harvest like the data's.

    The real harvest took `removed` animals from a population whose ln N was `observed`. A cull
    takes that share, since its number may exceed a simulated population. A release adds its number.
    """
    if removed == 0:
        return x
    if removed < 0:
        return np.logaddexp(x, np.log(-removed))
    return x + np.log1p(-removed * np.exp(-observed))

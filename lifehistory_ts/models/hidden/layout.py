"""A census laid out for the engine, with a free start if it needs one."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from lifehistory_ts.census import arguments
from lifehistory_ts.census.counts import Census
from lifehistory_ts.census.years import list_years
from lifehistory_ts.latent import search
from lifehistory_ts.latent.design import LatentDesign, LatentFit
from lifehistory_ts.latent.likelihood import Likelihood
from lifehistory_ts.latent.process import Coordinates
from lifehistory_ts.models.base.notes import Note, background, caveat, doubt
from lifehistory_ts.models.base.specification import FittedYears, Specification

UNREGULATED = 1e-4  # a search only nears a strength of 0
MAX_MATURITY = 12  # the work grows nearly as its fourth power
# What a free start must gain. The choice follows the data, so at 12 or less a random walk is
# too often taken for a recovery; at 16 a recovery from a tenth of K is still nearly always seen.
FAR_DEVIANCE = 16.0
UNSETTLED = "The search for the maximum did not converge, and the estimates are the best it found."


class Designs(NamedTuple):
    """All but the first explain every count, as the test and the forecasts do."""

    likelihood: LatentDesign  # with `hold_back` it takes the start as given, so that is never free
    whole: LatentDesign  # one of the next two
    stationary: LatentDesign
    distant: LatentDesign  # each of its starting years is free
    drifting: LatentDesign  # they are displaced alike, which at a unit root is a drift
    start_gain: Callable[[], float]  # how far that lowers the deviance


def lay_out(
    values: np.ndarray,
    census: Census,
    fitted: FittedYears,
    coordinates: Coordinates,
    known_variance: np.ndarray | None,
    free_start: bool | None,
    *,
    log: bool = True,
) -> Designs:
    layout = partial(
        LatentDesign,
        values,
        census.covariates,
        fitted.covariate_means,
        coordinates=coordinates,
        known_variance=known_variance,
        log=log,
    )
    counted = np.flatnonzero(census.counted)
    stationary, drifting = layout(counted), layout(counted, free_start=True)
    gain = cache(partial(_start_gain, stationary, drifting))
    if free_start is not None and arguments.flag("free_start", free_start):
        if stationary.has_trend:
            raise ValueError(
                "free_start=True and the year as a covariate both explain a trend, and cannot "
                "be told apart. Leave one of them out."
            )
    elif free_start is None:
        free_start = not stationary.has_trend and gain() > FAR_DEVIANCE
    distant = layout(counted, free_start=True, free_lags=True)
    whole = distant if free_start else stationary
    held_back = len(fitted.rows) < len(counted)
    return Designs(
        layout(fitted.rows) if held_back else whole,
        whole,
        stationary,
        distant,
        stationary if whole.has_trend else drifting,
        gain,
    )


def _start_gain(stationary: LatentDesign, free: LatentDesign) -> float:
    deviances = []
    for design in (stationary, free):
        likelihood = Likelihood(design, design.series[:, None], differences=False)
        best = search.quick_search(likelihood)
        deviances.append(best.values[0])
    return float(deviances[0] - deviances[1])


def error_explains_all(design: LatentDesign, best: LatentFit) -> bool:
    """Whether counts of a constant population would, by the stated error, vary at least as much."""
    if not design.known_error or not design.error_pattern[design.seen].all():
        return False
    values, weights = design.series[design.seen], 1 / design.error_pattern[design.seen]
    squares = weights @ (values - np.average(values, weights=weights)) ** 2
    is_flat = best.process.signal[0] == 0 and not (design.drivers.size or design.free_start)
    return bool(is_flat or squares <= design.known_error * (len(values) - 1))


def gap_notes(spec: Specification, design: LatentDesign) -> Iterator[Note]:
    """On the years that the likelihood explains, and on those that it cannot see."""
    census, hold_back, nobs = spec.census, spec.options["hold_back"], len(spec.fitted.rows)
    if (step := census.regular_step) > 1:
        mirror = " With an even step, b and -b fit alike, so mu_D has two mirror modes."
        mirrored = step % 2 == 0 and design.coordinates.strongest > 1
        yield doubt(
            f"The counts are {step} years apart, or a multiple of that, so they say little "
            f"about change from one year to the next.{mirror if mirrored else ''} "
            + census.step_advice
        )
    for position, name in enumerate(census.covariate_names):
        missing = np.isnan(census.covariates[:, position])
        if missing.any() and position != design.time_column:
            yield caveat(
                f"{name!r} is missing in {list_years(census.years[missing])}, where its mean "
                "stands in for it. Give those values if its effect is strong."
            )
    if hold_back:
        yield background(
            f"With hold_back={hold_back} the estimates and likelihood figures "
            f"explain {nobs} years. The test and the interval for mu_D use every count."
        )
    else:
        yield background(
            "The likelihood explains every counted year, so its AIC compares only with "
            "StateSpaceAR and StageStructuredARMA. For another model, give both the same "
            "hold_back."
        )

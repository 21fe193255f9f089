"""A census laid out for the engine: how the options on the start become its three designs."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from functools import partial
from typing import Any, Generic, TypeVar

import numpy as np

from lifehistory_ts.census import arguments
from lifehistory_ts.census.counts import Census
from lifehistory_ts.latent.initial_state import Term
from lifehistory_ts.latent.process import Transform
from lifehistory_ts.latent.protocols import Design
from lifehistory_ts.latent.series.design import SeriesDesign
from lifehistory_ts.latent.sites.scheme import Scheme
from lifehistory_ts.models.base.specification import FittedYears

DesignT = TypeVar("DesignT", bound=Design[Any])

MAX_MATURITY = 12  # the work grows nearly as its fourth power
# The treatment of the start and of a shared trend, for each value of `mean_path`.
MEAN_PATHS = {
    "level": (Term.ABSENT, Term.ABSENT),
    "free_start": (Term.FREE, Term.ABSENT),
    "trend": (Term.ABSENT, Term.FREE),
}


@dataclass(frozen=True)
class Designs(Generic[DesignT]):
    """They differ only in the mean. All but the first explain every count."""

    ml: DesignT  # for maximum likelihood: stationary, unless the user frees the start
    reml: DesignT  # for REML: as the user says, and by default the next
    averaged: DesignT  # over drift and the start; the forecasts' walks are always so


def mean_path_of(free_start: bool | None) -> str | None:
    if free_start is None:
        return None
    return "free_start" if arguments.flag("free_start", free_start) else "level"


def _check_no_line(mean_path: str | None, has_line: bool) -> None:
    if mean_path not in (None, "level") and has_line:
        raise ValueError(
            "A free start or trend and the year as a covariate both explain a rise or fall, and "
            "cannot be told apart. Leave one of them out."
        )


def series_designs(
    values: np.ndarray,
    census: Census,
    fitted: FittedYears,
    transform: Transform,
    known_variance: np.ndarray | None,
    mean_path: str | None,
    *,
    log: bool = True,
) -> Designs[SeriesDesign]:
    layout = partial(SeriesDesign, values, census.covariates, fitted.covariate_means, log=log)
    counted = np.flatnonzero(census.counted)
    averaged = layout(counted, transform, known_variance)
    _check_no_line(mean_path, averaged.has_trend)
    stated = averaged.with_initial_state(MEAN_PATHS[mean_path or "level"][0])
    plain = stated
    if len(fitted.rows) < len(counted):  # with hold_back the likelihood takes the start as given
        plain = layout(fitted.rows, transform, known_variance).with_initial_state(Term.ABSENT)
    return Designs(plain, stated if mean_path else averaged, averaged)


def scheme_designs(scheme: Scheme, mean_path: str | None) -> Designs[Scheme]:
    """One series cannot tell a moving equilibrium from a drifting walk, so it has no trend."""
    _check_no_line(mean_path, bool(scheme.is_line.any()))
    has_trend = scheme.sites > 1 and not scheme.is_line.any()
    averaged = dataclasses.replace(
        scheme, trend=Term.AVERAGED if has_trend else Term.ABSENT, site_trends=scheme.sites > 1
    )
    initial_state, trend = MEAN_PATHS[mean_path or "level"]
    stated = dataclasses.replace(scheme, initial_state=initial_state, trend=trend)
    return Designs(stated, stated if mean_path else averaged, averaged)

"""How a model's options on the start and the trend become the designs that it is fitted with.

A design is a census laid out for the likelihoods of `latent`: a `SeriesDesign` for one series with
normal errors, or a `Scheme` for several sites or whole counts. Its mean may have two terms beyond
the level and the covariates. The "initial state" lets the population start far from equilibrium,
or drift if it is unregulated. The "trend" is a straight line that all sites share. Each term is
absent, free, or averaged over a prior that gives half its weight to absence.

`mean_path` is the user's choice among `MEAN_PATHS`, or None to average over them.

A term's treatment is `Term.ABSENT`, `Term.FREE` or `Term.AVERAGED`. The restricted likelihood
(REML) integrates the terms out. The full likelihood sets them to their best values, and for an
averaged term is "charged": its deviance pays a penalty that comes from the prior. With the option
hold_back=k it explains only the counts that follow k counted years.
"""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from lifehistory_ts.census import arguments
from lifehistory_ts.census.counts import Census
from lifehistory_ts.latent.detection import Detection
from lifehistory_ts.latent.initial_state import Term
from lifehistory_ts.latent.process import Transform
from lifehistory_ts.latent.protocols import Design
from lifehistory_ts.latent.series.design import SeriesDesign
from lifehistory_ts.latent.sites.scheme import Scheme
from lifehistory_ts.models.base.specification import FittedYears

DesignT = TypeVar("DesignT", bound=Design[Any])

MAX_MATURITY = 12  # the work grows nearly as its fourth power


class MeanTerms(NamedTuple):
    """How the two optional terms of the mean enter the likelihood."""

    initial_state: Term
    trend: Term


MEAN_PATHS = {
    "level": MeanTerms(initial_state=Term.ABSENT, trend=Term.ABSENT),
    "free_start": MeanTerms(initial_state=Term.FREE, trend=Term.ABSENT),
    "trend": MeanTerms(initial_state=Term.ABSENT, trend=Term.FREE),
}


@dataclass(frozen=True)
class Designs(Generic[DesignT]):
    """One census laid out several times, with different terms in its mean."""

    # For maximum likelihood. It has the terms that the user stated, and by default neither. Under
    # hold_back it explains only some of the counts; the other two always explain them all.
    ml: DesignT
    # For the restricted likelihood (REML), behind the reported estimates and the test. It has the
    # terms that the user stated, and by default it is `averaged`.
    reml: DesignT
    # Averaged over the terms, whatever the user stated. The forecasts' random walks use it.
    averaged: DesignT
    # Further designs for maximum likelihood, which is charged for the terms that `reml` averages
    # over. The model's likelihood is the highest of theirs and that of `ml`.
    charged: tuple[DesignT, ...] = ()

    @property
    def full(self) -> tuple[DesignT, ...]:
        """All the designs of the full likelihood. Saved results hold a position among them."""
        return (self.ml, *self.charged)


def mean_path_of(free_start: bool | None) -> str | None:
    """Return the `mean_path` that the option `free_start` of a model of one series stands for."""
    if free_start is None:
        return None
    if arguments.flag("free_start", free_start):
        return "free_start"
    return "level"


def _check_no_line(mean_path: str | None, *, has_line: bool) -> None:
    """Refuse a free start or trend if a covariate is a straight line in time."""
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
    detection: Detection | None = None,
) -> Designs[SeriesDesign]:
    """Return the designs of one series with normal errors.

    `values` are the counts, or their logarithms if `log`, and `known_variance` is the variance of
    their error if that is known. Both have an entry for every year. `census` gives the covariates
    and the counted years. `fitted` holds the rows that the full likelihood explains, which are
    fewer than the counted ones under the option hold_back, and `transform` maps a search's
    parameters to the process.
    `detection` holds any exposure and covariates of the counts.
    """

    def design_for(rows: np.ndarray) -> SeriesDesign:
        """Return a design that explains `rows`. A new design averages over the initial state."""
        means = fitted.covariate_means
        return SeriesDesign(
            values,
            census.covariates,
            means,
            rows,
            transform,
            known_variance,
            log=log,
            detection=detection,
        )

    counted_rows = np.flatnonzero(census.counted)
    averaged = design_for(counted_rows)
    # One series has no term for a trend. Its `has_trend` says that the covariates span a line.
    _check_no_line(mean_path, has_line=averaged.has_trend)
    # This copy has the start that the user stated, or by default a stationary one.
    stated_terms = MEAN_PATHS[mean_path or "level"]
    stated = averaged.with_initial_state(stated_terms.initial_state)

    reml = averaged if mean_path is None else stated
    if len(fitted.rows) < len(counted_rows):
        # With hold_back the likelihood takes the start as given.
        ml = design_for(fitted.rows).with_initial_state(Term.ABSENT)
        return Designs(ml=ml, reml=reml, averaged=averaged)
    # If the user stated no path, maximum likelihood may take a distant start too, at a charge.
    charged = (averaged,) if mean_path is None else ()
    return Designs(ml=stated, reml=reml, averaged=averaged, charged=charged)


def scheme_designs(scheme: Scheme, mean_path: str | None) -> Designs[Scheme]:
    """Return the designs of a `scheme`, which must itself average over the initial state.

    Only the averaged design lets several sites each have a random slope. It also averages over a
    shared trend, unless a covariate is already a straight line in time, which `is_line` tells.
    """
    has_line = bool(scheme.is_line.any())
    _check_no_line(mean_path, has_line=has_line)

    # One series cannot tell a moving equilibrium from a drifting walk, so it gets no trend.
    has_several_sites = scheme.sites > 1
    trend = Term.ABSENT
    if has_several_sites and not has_line:
        trend = Term.AVERAGED
    averaged = dataclasses.replace(scheme, trend=trend, site_trends=has_several_sites)

    terms = MEAN_PATHS[mean_path or "level"]
    stated = dataclasses.replace(scheme, initial_state=terms.initial_state, trend=terms.trend)
    if mean_path is not None:
        return Designs(ml=stated, reml=stated, averaged=averaged)
    charged = [averaged]
    if has_several_sites:  # their own trends have a charge, which a fit without them is spared
        charged.insert(0, dataclasses.replace(averaged, site_trends=False))
    return Designs(ml=stated, reml=averaged, averaged=averaged, charged=tuple(charged))

"""This module chooses the likelihood kernel that suits a design, which is one census laid out.

A `SeriesDesign` gets the Kalman filter, and a `Scheme` of sites or whole counts gets banded solves.
The two agree on one series with normal errors, but the filter is over twice as fast there.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from lifehistory_ts.latent.protocols import Advance, Design, Likelihood, no_progress
from lifehistory_ts.latent.series.design import SeriesDesign
from lifehistory_ts.latent.series.likelihood import SeriesLikelihood
from lifehistory_ts.latent.sites.likelihood import Panels, SitesLikelihood
from lifehistory_ts.latent.sites.scheme import Scheme


def likelihood_of(
    design: Design[Any],
    data: np.ndarray | None = None,
    *,
    reml: bool = True,
    strength: float | np.ndarray | None = None,
    advance: Advance = no_progress,
) -> Likelihood:
    """Return the likelihood of the data sets on the last axis of `data`; by default, of the census.

    `reml` chooses the restricted likelihood over the full one. `strength` holds mu_D, the strength
    of regulation, at one value or at one for each data set; with None it is free. `advance` moves a
    progress bar.

    `Panels` only wraps a scheme's data sets with what their likelihood needs to know of each.
    """
    if data is None:
        data = design.data
    if isinstance(design, SeriesDesign):
        return SeriesLikelihood(design, data, reml=reml, strength=strength, advance=advance)
    assert isinstance(design, Scheme)
    return SitesLikelihood(Panels(design, data), reml=reml, strength=strength, advance=advance)

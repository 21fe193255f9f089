"""The likelihood kernel that suits a design."""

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
    """That of a batch of `data`, by default the census. `strength` holds mu_D.

    The two kernels agree on one series, but the filter is over twice as fast there.
    """
    data = design.data if data is None else data
    if isinstance(design, SeriesDesign):
        return SeriesLikelihood(design, data, reml=reml, strength=strength, advance=advance)
    assert isinstance(design, Scheme)
    return SitesLikelihood(Panels(design, data), reml=reml, strength=strength, advance=advance)

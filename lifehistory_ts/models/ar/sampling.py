"""Whether the sampling error of small whole counts could explain a finding of regulation."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from lifehistory_ts.generators.randomness import stream
from lifehistory_ts.inference.hypothesis import upper_tail_pvalue
from lifehistory_ts.models.ar.design import ARDesign
from lifehistory_ts.models.base.family import LEVEL
from lifehistory_ts.models.base.notes import Note, doubt

# Shares of the variance of the yearly changes. Less than the first hardly moves the test, and above
# the second the population's own noise is too uncertain to simulate.
_SLIGHT_SHARE, _LARGE_SHARE = 0.1, 0.5
_REPLICATES = 999


def poisson_notes(design: ARDesign, counts: np.ndarray, seed: int) -> Iterator[Note]:
    """For a fit that took `counts` as exact and found regulation."""
    used = counts[design.used]
    if (used % 1).any():
        return
    error = np.mean(1 / used if design.log else used) / design.unit**2
    changes = np.var(design.series[design.rows] - design.series[design.rows - 1])
    if 2 * error < _SLIGHT_SHARE * changes:
        return
    normal = stream(seed, "Poisson error").standard_normal((2, design.length, _REPLICATES))
    walks = np.sqrt(max(changes - 2 * error, 0)) * normal[0].cumsum(axis=0)
    series = np.column_stack([design.series, walks + np.sqrt(error) * normal[1]])
    # One rough statistic for the data and the walks alike: the changes' variance over the counts'.
    steps = series[design.rows] - series[design.rows - 1]
    roughness = steps.var(axis=0) / series[design.used].var(axis=0)
    if 2 * error > _LARGE_SHARE * changes or upper_tail_pvalue(roughness[0], roughness[1:]) > LEVEL:
        yield doubt(
            f"Sampling error could explain this finding. If whole counts that average "
            f"{used.mean():.3g} have Poisson's error, it makes up "
            f"{min(2 * error / changes, 1):.0%} of the variance of their yearly changes, and an "
            "unregulated population can look as steady as this one. Unless every animal was "
            'counted, use StateSpaceAR(observation="poisson").'
        )

"""A simulated population that grows towards its carrying capacity."""

from __future__ import annotations

import numpy as np
import pandas as pd

from lifehistory_ts.census.years import year_index

# fmt: off
_PAIRS = (
    6, 7, 13, 18, 22, 37, 59, 64, 108, 138,
    200, 217, 328, 319, 280, 340, 326, 418, 436, 347,
    419, 397, 434, 279, 275, 252, 247, 271, 290, 332,
    279, 297, 325, 325, 310, 411, 313, 270, 277, 368,
)
# fmt: on


def load_simulated_colony() -> pd.Series:
    """A **simulated** census of breeding pairs in a new colony, from 1981 to 2020.

    It is the rounded ``ThetaLogisticGenerator(theta=1, r1=0.5, K=300, env_variance=0.02,
    dem_variance=0.25).simulate(40, initial=4, rng=0)``, so gamma is 0.50.
    """
    years = year_index(1981 + np.arange(len(_PAIRS)))
    return pd.Series(_PAIRS, years, dtype=float, name="simulated_colony")

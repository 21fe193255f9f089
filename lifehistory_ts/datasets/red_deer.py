"""The red deer of Lande et al. (2006): the printed estimates, and a census simulated from them."""

from __future__ import annotations

import pandas as pd

from lifehistory_ts.datasets.bundled import read_bundled


def load_lande2006() -> pd.DataFrame:
    """Table 1 of Lande et al. (2006), for female red deer on Rum from 1981 to 2001, by class.

    ``table["projection"]`` is the mean projection matrix and ``table["stability"]`` the estimated
    stability matrix. ``table["equilibrium"]`` is the printed K of 187.8 times table 2's stable age
    distribution. The class ``age5`` holds all deer of 5 years or more.
    """
    rows = read_bundled("lande2006", ["table", "class"])
    parts = {name: rows.loc[name] for name in ("projection", "stability")}
    table = pd.concat(parts, axis=1)
    table["equilibrium", ""] = 187.8 * rows.loc[("stable_distribution", "all")]
    return table


def load_simulated_deer() -> pd.DataFrame:
    """A **simulated** census of female red deer in five age classes, from 1961 to 2020.

    It is a rounded run, with ``rng=0``, of `VARGenerator` with the stability matrix and the
    equilibrium of `load_lande2006`, so gamma is 0.211 and K is 187.8. The paper prints no noise
    covariance. This one has the variances 36, 4, 3, 3 and 36, and a covariance of 12 between the
    first class and the last.
    """
    return read_bundled("simulated_deer", "year").astype(float)

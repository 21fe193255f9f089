"""Single-species series. The licences of the real ones are in data/NOTICE.txt."""

from __future__ import annotations

import pandas as pd

from lifehistory_ts.datasets.bundled import read_bundled


def load_lynx() -> pd.Series:
    """Lynx trapped in the Mackenzie River district each year from 1821 to 1934.

    These are harvest records with a strong ten-year cycle, so fit them with ``log=True``.
    Credit: the Hudson's Bay Company; Campbell and Walker (1977). From sktime 1.3, BSD-3-Clause.
    """
    return read_bundled("lynx", "year")["lynx"].astype(float)


def load_hare_lynx() -> pd.DataFrame:
    """Snowshoe hare and lynx pelts, in thousands, each year from 1900 to 1920.

    Credit: the Hudson's Bay Company; Howard (2009). From pints 0.6, BSD-3-Clause.
    """
    return read_bundled("hare_lynx", "year").astype(float)


def load_coypu() -> pd.Series:
    """Female coypu in East Anglia, as individuals, at 120 regular steps (months, by its source).

    A retrospective census of a feral population. Credit: series 9833 of the Global Population
    Dynamics Database, NERC Centre for Population Biology (1999). From particles 0.4, MIT, which
    gives it in thousands.
    """
    return read_bundled("coypu", "step")["coypu"].astype(float)


def load_simulated_birds() -> pd.Series:
    """A **simulated** census of adult birds from 1971 to 2020, without 1989 and 2004.

    The species matures at 2, adult survival is 0.7, D is 1.5 and K is 400. It is the rounded
    ``ARGenerator.from_life_history(maturity=2, adult_survival=0.7, D=1.5, mean=400,
    sigma2=45**2).simulate(50, rng=0)``.
    """
    counts = read_bundled("simulated_birds", "year")["count"]
    return counts.astype(float).rename("simulated_birds")


def load_simulated_colony() -> pd.Series:
    """A **simulated** census of breeding pairs in a new colony, from 1981 to 2020.

    It is the rounded ``ThetaLogisticGenerator(theta=1, r1=0.5, K=300, env_variance=0.02,
    dem_variance=0.25).simulate(40, initial=4, rng=0)``, so gamma is 0.50.
    """
    counts = read_bundled("simulated_colony", "year")["count"]
    return counts.astype(float).rename("simulated_colony")


def load_simulated_scheme() -> pd.DataFrame:
    """A **simulated** monitoring scheme: 15 sites from 1991 to 2020, with zeros and gaps.

    It is a long table, with a row for each ``site`` and ``year`` that has a ``count``. The counts
    are ``MultiSiteGenerator([0.6], K=np.geomspace(1, 80, 15), sigma2=0.4**2, synchrony=0.4,
    observation="poisson").simulate(30, rng=0)``, so ``mu_D`` is 0.4 and the total K is 295. Some
    sites start late or stop early, and about a tenth of the other counts are left out.
    """
    return read_bundled("simulated_scheme", "site").reset_index()

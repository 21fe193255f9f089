"""The bundled censuses and the published estimates."""

from __future__ import annotations

from importlib import resources

import pandas as pd


def read_bundled(name: str, index: str | list[str]) -> pd.DataFrame:
    file = resources.files("lifehistory_ts.datasets") / "data" / f"{name}.csv"
    with file.open(encoding="utf-8") as text:
        return pd.read_csv(text, index_col=index)


def load_lynx() -> pd.Series:
    """Lynx trapped in the Mackenzie River district each year from 1821 to 1934.

    These are harvest records with a strong ten-year cycle, so fit them with ``log=True``.
    Credit: the Hudson's Bay Company; Campbell and Walker (1977). From sktime 1.3, BSD-3-Clause.

    Returns
    -------
    Series
        The number trapped, by year.
    """
    return read_bundled("lynx", "year")["lynx"].astype(float)


def load_hare_lynx() -> pd.DataFrame:
    """Snowshoe hare and lynx pelts, in thousands, each year from 1900 to 1920.

    Credit: the Hudson's Bay Company; Howard (2009). From pints 0.6, BSD-3-Clause.

    Returns
    -------
    DataFrame
        A column for each species, by year.
    """
    return read_bundled("hare_lynx", "year").astype(float)


def load_coypu() -> pd.Series:
    """Female coypu in East Anglia, as individuals, at 120 regular steps (months, by its source).

    A retrospective census of a feral population. Credit: series 9833 of the Global Population
    Dynamics Database, NERC Centre for Population Biology (1999). From particles 0.4, MIT, which
    gives it in thousands.

    Returns
    -------
    Series
        The number of females, by step.
    """
    return read_bundled("coypu", "step")["coypu"].astype(float)


def load_simulated_birds() -> pd.Series:
    """A **simulated** census of adult birds from 1971 to 2020, without 1989 and 2004.

    The species matures at 2, adult survival is 0.7, D is 1.5 and K is 400. It is the rounded
    ``ARGenerator.from_life_history(maturity=2, adult_survival=0.7, D=1.5, mean=400,
    sigma2=45**2).simulate(50, rng=0)``.

    Returns
    -------
    Series
        The number of adults, by year.
    """
    counts = read_bundled("simulated_birds", "year")["count"]
    return counts.astype(float).rename("simulated_birds")


def load_simulated_colony() -> pd.Series:
    """A **simulated** census of breeding pairs in a new colony, from 1981 to 2020.

    It is the rounded ``ThetaLogisticGenerator(theta=1, r1=0.5, K=300, env_variance=0.02,
    dem_variance=0.25).simulate(40, initial=4, rng=0)``, so gamma is 0.50.

    Returns
    -------
    Series
        The number of pairs, by year.
    """
    counts = read_bundled("simulated_colony", "year")["count"]
    return counts.astype(float).rename("simulated_colony")


def load_simulated_scheme() -> pd.DataFrame:
    """A **simulated** monitoring scheme: 15 sites from 1991 to 2020, with zeros and gaps.

    It is a long table, with a row for each ``site`` and ``year`` that has a ``count``. The counts
    are ``MultiSiteGenerator([0.6], K=np.geomspace(1, 80, 15), sigma2=0.4**2, synchrony=0.4,
    observation="poisson").simulate(30, rng=0)``, so ``mu_D`` is 0.4 and the total K is 295. Some
    sites start late or stop early, and about a tenth of the other counts are left out.

    Returns
    -------
    DataFrame
        The columns ``site``, ``year`` and ``count``.
    """
    return read_bundled("simulated_scheme", "site").reset_index()


def load_lande2002() -> pd.DataFrame:
    """Tables 1 and 2 of Lande et al. (2002), with survival and D from the text, by population.

    Returns
    -------
    DataFrame
        The published figures, indexed by ``population``.
    """
    return read_bundled("lande2002", "population")


def load_saether2008() -> pd.DataFrame:
    """Appendix 3 of Sæther et al. (2008): theta-logistic fits of 28 populations, by locality.

    Returns
    -------
    DataFrame
        The published figures, indexed by ``locality``.
    """
    return read_bundled("saether2008", "locality")


def load_wilmers2007() -> pd.DataFrame:
    """Table A1 of Wilmers et al. (2007): standardised regression coefficients by parameter.

    Returns
    -------
    DataFrame
        The published figures, indexed by ``p_good`` and ``parameter``.
    """
    return read_bundled("wilmers2007", ["p_good", "parameter"])


def load_lande2006() -> pd.DataFrame:
    """Table 1 of Lande et al. (2006), for female red deer on Rum from 1981 to 2001, by class.

    ``table["projection"]`` is the mean projection matrix and ``table["stability"]`` the estimated
    stability matrix. ``table["equilibrium"]`` is the printed K of 187.8 times table 2's stable age
    distribution. The class ``age5`` holds all deer of 5 years or more.

    Returns
    -------
    DataFrame
        A row for each class.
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

    Returns
    -------
    DataFrame
        A column for each class, by year.
    """
    return read_bundled("simulated_deer", "year").astype(float)

"""These functions load the bundled censuses and published estimates, from CSV files in data/."""

from __future__ import annotations

from importlib import resources

import pandas as pd

# The equilibrium number of female red deer on Rum, as printed by Lande et al. (2006).
_RED_DEER_K = 187.8


def read_bundled(name: str, index: str | list[str]) -> pd.DataFrame:
    """Return the table in data/<name>.csv, indexed by the column or columns in `index`."""
    file = resources.files("lifehistory_ts.datasets") / "data" / f"{name}.csv"
    with file.open(encoding="utf-8") as text:
        return pd.read_csv(text, index_col=index)


def load_lynx() -> pd.Series:
    """Load the lynx trapped in the Mackenzie River district each year from 1821 to 1934.

    These are harvest records with a strong ten-year cycle, so fit them with ``log=True``.
    Credit: the Hudson's Bay Company; Campbell and Walker (1977). From sktime 1.3, BSD-3-Clause.

    Returns
    -------
    Series
        The number trapped, by year.
    """
    return read_bundled("lynx", "year")["lynx"].astype(float)


def load_hare_lynx() -> pd.DataFrame:
    """Load the snowshoe hare and lynx pelts, in thousands, each year from 1900 to 1920.

    Credit: the Hudson's Bay Company; Howard (2009). From pints 0.6, BSD-3-Clause.

    Returns
    -------
    DataFrame
        A column for each species, by year.
    """
    return read_bundled("hare_lynx", "year").astype(float)


def load_coypu() -> pd.Series:
    """Load the number of female coypu in East Anglia at 120 regular steps (months, by its source).

    This is a retrospective census of a feral population, given here as individuals.
    Credit: series 9833 of the Global Population Dynamics Database, NERC Centre for Population
    Biology (1999). From particles 0.4, MIT, which gives it in thousands.

    Returns
    -------
    Series
        The number of females, by step.
    """
    return read_bundled("coypu", "step")["coypu"].astype(float)


def load_simulated_birds() -> pd.Series:
    """Load a **simulated** census of adult birds from 1971 to 2020, without 1989 and 2004.

    The species matures at 2, adult survival is 0.7, D is 1.5 and K is 400. The counts are rounded
    from ``ARGenerator.from_life_history(maturity=2, adult_survival=0.7, D=1.5, mean=400,
    sigma2=45**2).simulate(50, rng=0)``.

    Returns
    -------
    Series
        The number of adults, by year.
    """
    counts = read_bundled("simulated_birds", "year")["count"]
    return counts.astype(float).rename("simulated_birds")


def load_simulated_colony() -> pd.Series:
    """Load a **simulated** census of breeding pairs in a new colony, from 1981 to 2020.

    The counts are rounded from ``ThetaLogisticGenerator(theta=1, r1=0.5, K=300, env_variance=0.02,
    dem_variance=0.25).simulate(40, initial=4, rng=0)``, so gamma is 0.50.

    Returns
    -------
    Series
        The number of pairs, by year.
    """
    counts = read_bundled("simulated_colony", "year")["count"]
    return counts.astype(float).rename("simulated_colony")


def load_simulated_scheme() -> pd.DataFrame:
    """Load a **simulated** monitoring scheme of 15 sites from 1991 to 2020, with zeros and gaps.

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
    """Load tables 1 and 2 of Lande et al. (2002), with survival and D from the text.

    Returns
    -------
    DataFrame
        The published figures, indexed by ``population``.
    """
    return read_bundled("lande2002", "population")


def load_saether2008() -> pd.DataFrame:
    """Load appendix 3 of Sæther et al. (2008), the theta-logistic fits of 28 populations.

    Returns
    -------
    DataFrame
        The published figures, indexed by ``locality``.
    """
    return read_bundled("saether2008", "locality")


def load_wilmers2007() -> pd.DataFrame:
    """Load table A1 of Wilmers et al. (2007), the standardised regression coefficients.

    Returns
    -------
    DataFrame
        The published figures, indexed by ``p_good`` and ``parameter``.
    """
    return read_bundled("wilmers2007", ["p_good", "parameter"])


def load_lande2006() -> pd.DataFrame:
    """Load table 1 of Lande et al. (2006), for female red deer on Rum from 1981 to 2001.

    ``table["projection"]`` is the mean projection matrix and ``table["stability"]`` the estimated
    stability matrix. ``table["equilibrium"]`` is the printed K of 187.8 times table 2's stable age
    distribution. The class ``age5`` holds all deer of 5 years or more.

    Returns
    -------
    DataFrame
        A row for each class.
    """
    rows = read_bundled("lande2006", ["table", "class"])
    matrices = {"projection": rows.loc["projection"], "stability": rows.loc["stability"]}
    table = pd.concat(matrices, axis=1)
    # The empty second label makes table["equilibrium"] a Series.
    table["equilibrium", ""] = _RED_DEER_K * rows.loc[("stable_distribution", "all")]
    return table


def load_simulated_deer() -> pd.DataFrame:
    """Load a **simulated** census of female red deer in five age classes, from 1961 to 2020.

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

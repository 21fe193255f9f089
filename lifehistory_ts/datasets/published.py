"""Estimates as the papers print them."""

from __future__ import annotations

import pandas as pd

from lifehistory_ts.datasets.bundled import read_bundled


def load_lande2002() -> pd.DataFrame:
    """Tables 1 and 2 of Lande et al. (2002), with survival and D from the text, by population."""
    return read_bundled("lande2002", "population")


def load_saether2008() -> pd.DataFrame:
    """Appendix 3 of Sæther et al. (2008): theta-logistic fits of 28 populations, by locality."""
    return read_bundled("saether2008", "locality")


def load_wilmers2007() -> pd.DataFrame:
    """Table A1 of Wilmers et al. (2007): standardised regression coefficients by parameter."""
    return read_bundled("wilmers2007", ["p_good", "parameter"])

import numpy as np
import pytest

import lifehistory_ts as lh
from tests.reference.databases import SLOPE, Truth, database


@pytest.fixture(scope="session")
def data():
    counts, traits = database(60, np.random.default_rng(0), Truth(0.4, 0.4, SLOPE))
    return counts, traits.assign(
        habitat=["wood", "marsh", "coast"] * 20, mass=np.exp(traits["trait"])
    )


@pytest.fixture(scope="session")
def res(data):
    return lh.ComparativeAR.from_formula("~ np.log(mass)", data[1], endog=data[0]).fit(reps=39)

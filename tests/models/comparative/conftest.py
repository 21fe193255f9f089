import runpy
from pathlib import Path

import numpy as np
import pytest

import lifehistory_ts as lh

CASES = runpy.run_path(str(Path(__file__).parents[2] / "benchmarks" / "cases_comparative.py"))


@pytest.fixture(scope="session")
def database():
    return lambda size, *args, **options: CASES["database"](
        size, np.random.default_rng(0), *args, **options
    )


@pytest.fixture(scope="session")
def data(database):
    counts, traits = database(60)
    return counts, traits.assign(
        habitat=["wood", "marsh", "coast"] * 20, mass=np.exp(traits["trait"])
    )


@pytest.fixture(scope="session")
def res(data):
    return lh.ComparativeAR.from_formula("~ np.log(mass)", data[1], endog=data[0]).fit()

import os
import random
from pathlib import Path
from types import SimpleNamespace

import matplotlib
import pandas as pd
import pytest
from hypothesis import settings

from lifehistory_ts.generators import randomness

matplotlib.use("Agg")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def data_dir():
    """Real censuses that may not be shipped with the project."""
    folder = os.environ.get("LIFEHISTORY_TS_DATA")
    if not folder:
        pytest.skip("LIFEHISTORY_TS_DATA is not set")
    return Path(folder)


@pytest.fixture(scope="session")
def real_census(data_dir):
    """Load one of them by name: a Series, or a DataFrame if it has several columns."""
    return lambda name: pd.read_csv(data_dir / f"{name}.csv", index_col=0).squeeze("columns")


@pytest.fixture(scope="session")
def reference():
    """Load one of the papers' tables in tests/reference by name."""
    return lambda name: pd.read_csv(Path(__file__).parent / "reference" / f"{name}.csv")


@pytest.fixture(autouse=True)
def repeatable_seeds(request, monkeypatch):
    """``rng=None`` draws from the test's own name, so that no test passes or fails by chance."""
    source = SimpleNamespace(randbits=random.Random(request.node.name).getrandbits)
    monkeypatch.setattr(randomness, "secrets", source)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    from matplotlib import pyplot

    pyplot.close("all")

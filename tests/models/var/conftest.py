import pytest

import lifehistory_ts as lh


@pytest.fixture
def deer():
    return lh.datasets.load_simulated_deer()


@pytest.fixture
def two_classes():
    """Forty years whose gamma is 0.4 and K 500."""
    process = lh.VARGenerator(
        [[0, 0.1], [0.6, 0.5]], equilibrium=[100, 400], cov=[50, 80], names=["young", "old"]
    )
    counts = process.simulate(40, rng=0)
    return counts.set_axis(counts.index + 1980)


@pytest.fixture(scope="session")
def deer_fit():
    projection = lh.datasets.load_lande2006()["projection"]
    model = lh.AgeStructuredVAR(lh.datasets.load_simulated_deer(), projection=projection)
    return model.fit(reps=399, rng=0)

import numpy as np
import pytest

import lifehistory_ts as lh


def test_real_series_have_their_published_landmarks():
    lynx, pelts, coypu = (
        lh.datasets.load_lynx(),
        lh.datasets.load_hare_lynx(),
        lh.datasets.load_coypu(),
    )
    assert (len(lynx), lynx[1821], lynx.idxmax(), lynx.max()) == (114, 269, 1904, 6991)
    assert pelts.loc[[1900, 1920]].to_numpy().tolist() == [[30, 4], [24.7, 8.1]]
    assert (len(coypu), coypu.iloc[0], coypu.max()) == (120, 550, 5550)


def test_the_bird_census_is_what_its_docstring_says():
    birds = lh.datasets.load_simulated_birds()
    process = lh.ARGenerator.from_life_history(
        maturity=2, adult_survival=0.7, D=1.5, mean=400, sigma2=45**2
    )
    np.testing.assert_array_equal(birds, process.simulate(50, rng=0).round()[birds.index - 1971])


def test_printed_D_follows_from_printed_mu_D():
    table = lh.datasets.load_lande2002().dropna(subset="D")
    implied = table["mu_D"] / (1 - table["adult_survival"])
    assert implied.tolist() == pytest.approx(table["D"].tolist(), abs=0.03)


def test_the_scheme_is_what_its_docstring_says():
    scheme = lh.datasets.load_simulated_scheme()
    sizes = np.geomspace(1, 80, 15)
    process = lh.MultiSiteGenerator(
        [0.6], K=sizes, sigma2=0.4**2, synchrony=0.4, observation="poisson"
    )
    cells = scheme["year"] - 1991, scheme["site"].str[-2:].astype(int) - 1
    np.testing.assert_array_equal(scheme["count"], process.simulate(30, rng=0).to_numpy()[cells])
    assert round(sizes.sum()) == 295

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import lifehistory_ts as lh

CHANCES = st.floats(0.05, 0.95)


@given(CHANCES, CHANCES)
def test_chain_follows_its_transition_matrix(after_good, after_bad):
    chain = lh.MarkovEnvironment(good_after_good=after_good, good_after_bad=after_bad)
    matrix = np.array([[after_good, after_bad], [1 - after_good, 1 - after_bad]])
    assert chain.autocorrelation == pytest.approx(np.linalg.eigvals(matrix).min())
    assert chain.good_fraction == pytest.approx(np.linalg.matrix_power(matrix, 999)[0, 0])
    first, second = chain.simulate(2, reps=20_000, rng=0).to_numpy() == 4
    assert first.mean() == pytest.approx(chain.good_fraction, abs=0.015)
    assert (first & second).mean() == pytest.approx(chain.good_fraction * after_good, abs=0.015)


def test_chain_starts_where_it_is_told():
    chain = lh.MarkovEnvironment(good_after_good=0, good_after_bad=1, good=2.5, bad=0.5)
    assert chain.simulate(3, initial="good").tolist() == [0.5, 2.5, 0.5]
    with pytest.raises(ValueError, match="'good' or 'bad'"):
        chain.simulate(3, initial=4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"good_after_good": 70}, "0.7"),
        ({"good_after_bad": -0.1}, "good_after_bad"),
        ({"good_after_good": 1, "good_after_bad": 0}, "for ever"),
        ({"bad": 0}, "above 0"),
        ({"good": 0.5}, "less than bad"),
    ],
)
def test_bad_chains(options, message):
    with pytest.raises(ValueError, match=message):
        lh.MarkovEnvironment(**{"good_after_good": 0.5, "good_after_bad": 0.5, **options})


@given(st.integers(2, 5), st.floats(0, 1), st.integers(0, 99))
def test_each_year_follows_equations_1_to_4(classes, weight, seed):
    fecundity = np.linspace(0.6, 0.9, classes - 1)
    process = lh.CohortLeslieGenerator(
        classes=classes, cohort_effect=weight, fecundity=fecundity, beta2=100, delta_JS=2, delta_F=3
    )
    run = process.simulate_details(12, rng=seed)
    counts, r = run.iloc[:, :classes].to_numpy(), run["resources"].to_numpy()
    np.testing.assert_array_equal(counts, process.simulate(12, rng=seed))
    for t in range(classes, 11):
        load = counts[t].sum() / (weight * r[t - np.arange(1, classes + 1)] + (1 - weight) * r[t])
        p = 0.95 * 600**5 / (600**5 + load**5)
        p[0] = 0.75 * 300**2 / (300**2 + load[0] ** 2)
        f = fecundity * 500**3 / (500**3 + load[1:] ** 3)
        matrix = np.diag(p[:-1], -1)
        matrix[0, 1:], matrix[-1, -1] = p[1:] * f, p[-1]
        np.testing.assert_allclose(counts[t + 1], matrix @ counts[t], rtol=1e-10)
        np.testing.assert_allclose(run.iloc[t, classes + 2 :], [*p, *f], rtol=1e-10)


def test_more_good_years_bring_deeper_crashes():
    def worst_fall(chance):
        chain = lh.MarkovEnvironment(good_after_good=chance, good_after_bad=chance)
        runs = lh.CohortLeslieGenerator(chain).simulate(80, reps=100, rng=0)
        totals = runs.to_numpy().reshape(80, 100, 2).sum(axis=2)
        return np.mean(1 - (totals[1:] / totals[:-1]).min(axis=0))

    assert worst_fall(0.2) < worst_fall(0.5) < worst_fall(0.8)


def test_own_resources_keep_their_years_and_act_on_the_next():
    resources = pd.Series(2.0, range(1990, 2010))
    resources[[2000, 2005]] = 1.0, 3.0
    process = lh.CohortLeslieGenerator(resources)
    resources[1990] = 99
    run = process.simulate_details(18, burn=2)
    assert run.index[0] == 1992 and run.loc[2000, "resources"] == 1
    assert run["total"].loc[:2000].std() < 1e-6
    assert run["total"].diff().idxmin() == 2001
    copy = pickle.loads(pickle.dumps(process))
    pd.testing.assert_frame_equal(copy.simulate(18, burn=2), run.iloc[:, :2], check_names=False)
    noisy = process.simulate(20, obs_cv=pd.Series(0.1, resources.index), rng=0)
    assert noisy.index.equals(resources.index)
    with pytest.raises(ValueError, match="cover 20 years"):
        process.simulate(21)


def test_initial_is_matched_by_name_and_an_empty_run_is_reported():
    process = lh.CohortLeslieGenerator()
    named = process.simulate(5, initial=pd.Series({"adults": 90, "juveniles": 10}), rng=0)
    assert named.equals(process.simulate(5, initial=[10, 90], rng=0))
    with pytest.warns(lh.SimulationWarning, match="1 died out"):
        assert process.simulate_details(5, initial=[0, 0]).attrs["extinct"] == 1
    with pytest.raises(ValueError, match="each of the 2"):
        process.simulate(5, initial=[1, 2, 3])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cohort_effect": 3}, "at most 1"),
        ({"adult_survival": 95}, "at most 1"),
        ({"adult_survival": 0.3}, "no positive equilibrium"),
        ({"fecundity": [0.5, 0.7]}, "each of the 1 adult"),
        ({"classes": 1}, "at least 2"),
        ({"beta1": -300}, "above -300"),
        ({"environment": 0.5}, "MarkovEnvironment"),
        ({"environment": pd.Series({2000: 1, 2001: -1, 2003: 2})}, "2001-2002"),
        ({"environment": [np.nan, 1, 2]}, "start or end"),
    ],
)
def test_bad_life_histories(options, message):
    with pytest.raises(ValueError, match=message):
        lh.CohortLeslieGenerator(**options)

import dataclasses
import math
import pickle
from functools import partial

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, signal

import lifehistory_ts as lh

Stage, Age = lh.StageStructuredGenerator, lh.AgeStructuredGenerator
K = 1000


def curve(at_K, elasticity):
    return lambda N: at_K * np.exp(elasticity * (N / K - 1))


def bird(elasticities=(-1.0, -0.3, -0.2, -0.1), **options):
    """Recruitment 0.5 * 0.5 * 0.8 equals mortality at K."""
    f, s1, s2, s = map(curve, (0.5, 0.5, 0.8, 0.8), elasticities)
    return Stage(maturity=3, fecundity=f, juvenile_survival=[s1, s2], adult_survival=s, **options)


def deer(**options):
    """The equilibrium is (400, 200, 400), and the elasticity of fecundity is -1.2."""
    fecundity = curve(1.0, -1.2)
    projection = [[0, 0, lambda n: fecundity(n.sum(axis=0))], [0.5, 0, 0], [0, 0.6, 0.7]]
    return Age(projection, **options)


DEER_SD = [[0, 0, 0.03], [0.02, 0, 0], [0, 0.02, 0.01]]
NOISE = {"fecundity_sd": 0.03, "juvenile_survival_sd": 0.02, "adult_survival_sd": 0.01}


@given(st.tuples(*[st.floats(-2, -0.01)] * 4))
def test_stage_theory_is_equations_3a_and_4(elasticities):
    f, s1, s2, s = elasticities
    process = bird(elasticities, **NOISE)
    linear = process.linearize()
    assert (process.K, linear.mean) == pytest.approx((K, K))
    assert process.D == pytest.approx(-(f + s1 + s2 + 4 * s))  # noqa: SIM300
    expected = [(1 + s) * 0.8 + s2 * 0.2, s1 * 0.2, (1 + f) * 0.2]
    np.testing.assert_allclose(linear.coefs, expected, atol=1e-8)
    terms = [0.01, 0.2 * 0.02 / 0.8, 0.2 * 0.02 / 0.5, 0.2 * 0.03 / 0.5]
    assert linear.sigma2 == pytest.approx(K**2 * np.sum(np.square(terms)))


def test_stage_run_is_equation_2a():
    N = bird().simulate(15, initial=1300).to_numpy()
    f, s1, s2, s = map(curve, (0.5, 0.5, 0.8, 0.8), (-1.0, -0.3, -0.2, -0.1))
    recruits = f(N[:-3]) * s1(N[1:-2]) * s2(N[2:-1]) * N[:-3]
    np.testing.assert_allclose(N[3:], s(N[2:-1]) * N[2:-1] + recruits)


@pytest.mark.parametrize("maturity", [1, 2, 4])
def test_from_life_history_is_the_linear_one_with_the_asked_cv(maturity):
    options = {"maturity": maturity, "adult_survival": 0.8, "D": 1.5}
    process = pickle.loads(pickle.dumps(Stage.from_life_history(**options, K=300, cv=0.05)))
    expected = lh.ARGenerator.from_life_history(**options).coefs
    np.testing.assert_allclose(process.linearize().coefs, expected, atol=1e-8)
    counts = process.simulate(1, reps=5000, rng=0).iloc[0]
    assert counts.mean() == pytest.approx(300, rel=0.005)
    assert counts.std() == pytest.approx(15, rel=0.04)


@pytest.mark.parametrize("options", [NOISE, {"demographic": True}])
def test_stage_variance_is_the_linear_theorys(options):
    process = bird(**options)
    counts = process.simulate(1, reps=5000, rng=0).iloc[0]
    assert counts.std() == pytest.approx(process.linearize().variance ** 0.5, rel=0.04)
    assert (counts % 1 == 0).all() == ("demographic" in options)


@given(st.floats(0.05, 0.95), st.floats(0.01, 0.9))
def test_large_survival_noise_keeps_its_mean_sd_and_range(mean, share):
    sd = share * np.sqrt(mean * (1 - mean))
    process = Age([[0, lambda n: K / n[0]], [mean, 0]], sd=[[0, 0], [sd, 0]])
    survival = process.simulate(1, reps=20_000, initial=[1, 0], rng=0).to_numpy()[0, 1::2]
    assert 0 <= survival.min() < survival.max() <= 1
    assert survival.mean() == pytest.approx(mean, abs=0.03 * sd)
    assert survival.std() == pytest.approx(sd, rel=0.05)


def test_correlated_noise_is_flagged_only_when_it_spans_ages():
    with pytest.warns(lh.LifeHistoryWarning, match="autocorrelated"):
        bird(**NOISE, correlation=0.5).linearize()
    same_year = bird(juvenile_survival_sd=[0, 0.04], adult_survival_sd=0.01, correlation=-1)
    assert same_year.linearize().sigma2 == pytest.approx(0, abs=1e-9)


def test_age_theory_by_hand():
    process = deer(names=["calves", "yearlings", "hinds"])
    assert process.equilibrium.to_dict() == pytest.approx(
        {"calves": 400, "yearlings": 200, "hinds": 400}
    )
    expected = [[-0.48, -0.48, 0.52], [0.5, 0, 0], [0, 0.6, 0.7]]
    np.testing.assert_allclose(process.linearize().matrix, expected, atol=1e-8)
    assert pytest.approx(K) == process.K
    assert process.linearize().names == ("calves", "yearlings", "hinds")


@pytest.mark.parametrize("demographic", [False, True])
def test_one_years_covariance_with_several_fates(demographic):
    process = Age(
        [[0, 0, lambda n: 3 * np.exp(-n[2] / 300)], [0.5, 0.3, 0], [0.1, 0.4, 0.6]],
        sd=DEER_SD,
        correlation=0.6,
        demographic=demographic,
    )
    runs = process.simulate(1, reps=40_000, burn=0, rng=0).to_numpy().reshape(-1, 3)
    expected = process.linearize().cov
    scale = np.sqrt(np.outer(np.diag(expected), np.diag(expected)))
    np.testing.assert_allclose(np.cov(runs.T) / scale, expected / scale, atol=0.03)
    np.testing.assert_allclose(runs.mean(axis=0), process.equilibrium, rtol=0.003)


def within_error(estimates, truth):
    error = np.std(estimates, ddof=1) / np.sqrt(len(estimates))
    assert error < 0.03 * truth
    assert np.mean(estimates) == pytest.approx(truth, abs=3 * error)


def estimates(model, runs, name):
    fits = [model(runs[run]).fit(reps=0) for run in runs.columns.unique("run")]
    return [fit.derived().loc[name, "estimate"] for fit in fits]


def test_stage_model_recovers_D():
    runs = bird(**NOISE).simulate(3000, reps=12, rng=0)
    found = estimates(
        lambda run: lh.StageStructuredAR(run, maturity=3, adult_survival=0.8), runs, "D"
    )
    within_error(found, 1.9)


def test_correlated_noise_biases_D_as_its_moving_average_predicts():
    process = bird(fecundity_sd=0.03, adult_survival_sd=0.01, correlation=0.8)
    impulse = signal.lfilter([1], [1, *-bird().linearize().coefs], np.eye(300)[0])
    # The shared noise reaches the adults after 1 and 3 years, and the rest of it after 3.
    shared, rest = signal.lfilter([0.01, 0, 0.8 * 0.012], [1], impulse), 0.6 * 0.012 * impulse
    lagged = sum(np.correlate(each, each, "full")[299:303] for each in (shared, rest))
    limit = (1 - linalg.solve_toeplitz(lagged[:3], lagged[1:]).sum()) / 0.2
    assert limit < 0.9 * process.D
    model = partial(lh.StageStructuredAR, maturity=3, adult_survival=0.8)
    within_error(estimates(model, process.simulate(3000, reps=12, rng=0), "D"), limit)


def test_age_model_recovers_D():
    fecundity = curve(1.0, -1.2)
    rate = lambda n: fecundity(n.sum(axis=0))  # noqa: E731
    process = Age(
        [[0, rate, rate], [0.625, 0, 0], [0, 0.6, 0]], sd=[[0, 0.03, 0.03], [0] * 3, [0] * 3]
    )
    runs = process.simulate(3000, reps=12, rng=0)
    found = estimates(lambda run: lh.AgeStructuredAR(run["class1"], lifespan=3), runs, "D")
    within_error(found, 1.2)


def test_var_recovers_gamma():
    process = deer(sd=DEER_SD, correlation=0.3)
    found = estimates(lh.AgeStructuredVAR, process.simulate(3000, reps=12, rng=0), "gamma")
    within_error(found, process.linearize().gamma)


@pytest.mark.parametrize(
    "fecundity",
    [
        lambda n: np.exp(1.2 - 1.2 * n.sum() / K),
        lambda n: n[0] ** 0 * np.exp(1.2 - 1.2 * np.sum(n) / K),
        lambda n: math.exp(1.2 - 1.2 * sum(n) / K) if n[0] > 0 else 1.0,
    ],
)
def test_functions_written_for_one_population_do_not_mix_the_runs(fecundity):
    process = Age([[0, 0, fecundity], [0.5, 0, 0], [0, 0.6, 0.7]], sd=DEER_SD)
    expected = deer(sd=DEER_SD).simulate(5, reps=3, rng=0)
    np.testing.assert_allclose(process.simulate(5, reps=3, rng=0), expected)


def test_labelled_matrices_are_matched_by_name():
    names = ["c", "y", "h"]
    table = pd.DataFrame(deer().projection, names, names).iloc[::-1]
    process = Age(table, sd=pd.DataFrame(DEER_SD, names, names).iloc[::-1, ::-1])
    np.testing.assert_allclose(process.simulate(4, rng=0), deer(sd=DEER_SD).simulate(4, rng=0))
    assert dataclasses.replace(process, correlation=0.2).equilibrium.equals(process.equilibrium)


def test_only_runs_without_juveniles_count_as_extinct():
    process = Stage.from_life_history(maturity=4, adult_survival=0.1, D=0.5, K=2, demographic=True)
    with pytest.warns(lh.SimulationWarning, match="died out"):
        short, longer = (process.simulate(n, reps=300, burn=0, rng=0) for n in (10, 14))
    assert short.attrs["extinct"] == (longer.iloc[9:13] == 0).all().sum() > 0
    assert short.attrs["extinct"] < (short.iloc[-1] == 0).sum()


@pytest.mark.parametrize("demographic", [False, True])
def test_overflow_is_counted(demographic):
    def fecundity(N):
        return np.where(N < 5000, 0.5 * np.exp(1 - N / K), 1e10)

    process = Stage(maturity=1, fecundity=fecundity, adult_survival=0.5, demographic=demographic)
    with pytest.warns(lh.SimulationWarning, match="2 overflowed"):
        assert process.simulate(40, reps=2, initial=6000).iloc[-1].isna().all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fecundity": 0.5}, "never declines"),
        ({"fecundity": 0.2}, "every density"),
        ({"fecundity": lambda N: 0.1 / (1 + N)}, "grows at no density"),
        ({"fecundity": lambda N: 0.5 if N < 300 else 0.1}, "jumps"),
        ({"fecundity": lambda N: np.nan}, "not a number"),
        ({"adult_survival": 80}, "at most 1"),
        ({"adult_survival": 1}, "no positive equilibrium"),
        ({"juvenile_survival": lambda N: 1.5}, "from 0 to 1"),
        ({"juvenile_survival": [0.5]}, "each of the 2"),
        ({"maturity": 1, "juvenile_survival": 0.5}, "no juveniles"),
        ({"adult_survival_sd": 0.5}, "below 0.4"),
        ({"juvenile_survival_sd": 0.1}, "must be 0"),
        ({"fecundity_sd": -1}, "at least 0"),
        ({"fecundity_sd": 0.1, "correlation": np.eye(2)}, "each of the 1 rates"),
        ({**NOISE, "juvenile_survival": 0.9, "correlation": -0.9}, "semi-definite"),
    ],
)
def test_bad_stage_life_histories(options, message):
    with pytest.raises(ValueError, match=message):
        Stage(**{"maturity": 3, "fecundity": curve(0.2, -1), "adult_survival": 0.8, **options})


def test_a_rate_that_leaves_its_range_in_a_run_is_named():
    with pytest.raises(ValueError, match=r"adult_survival is 1.\d+ at the density 10\b"):
        bird((-1, 0, 0, -0.5)).simulate(3, initial=10)


@pytest.mark.parametrize(
    ("projection", "options", "message"),
    [
        ([[0, 1], [0.5]], {}, "square"),
        ([[0, 1, 2], [0.5, 0, 0]], {}, "square"),
        ([[0, 3], [0.5, 0]], {}, "never declines"),
        ([[0, 3], [1.5, 0]], {}, "at most 1"),
        ([[0, "x"], [0.5, 0]], {}, "function of density"),
        ([[0, lambda n: 9 / n], [0.5, 0]], {}, "all the classes"),
        ([[lambda n: 9 / n[0], 1], [0, 0.5]], {}, "class 2 stays empty"),
        ([[0, 0, lambda n: 9 / n[0]], [0.7, 0, 0], [0.7, 0.5, 0]], {}, "add up to 1.4"),
        (deer().projection, {"sd": [[0.1]]}, "shape"),
        (deer().projection, {"sd": np.full((3, 3), 0.1)}, "must be 0"),
    ],
)
def test_bad_projections(projection, options, message):
    with pytest.raises(ValueError, match=message):
        Age(projection, **options)

"""The batch optimiser, the simulated likelihood-ratio test and its inversion."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import lifehistory_ts as lh
from lifehistory_ts.latent.kernels import likelihood_of
from lifehistory_ts.latent.likelihood_ratio import signed_roots
from lifehistory_ts.latent.newton import minimise
from lifehistory_ts.latent.posterior import posterior_draws
from lifehistory_ts.latent.search import quick_search


def runs(coefs, length, reps=None, cv=0.1):
    process = lh.ARGenerator(coefs, mean=6, sigma2=0.01, log=True)
    return process.simulate(length, reps=reps, obs_cv=cv, rng=0)


def standard(table, **options):
    design = lh.StateSpaceAR(table[0], **options)._layout.designs.reml
    return design, (np.log(table.to_numpy()) - design.center) / design.unit


def test_optimiser_solves_shifted_rosenbrock_problems():
    shifts = np.array([-1.0, 0.0, 0.5])
    found = minimise(
        lambda points, datasets: optimize.rosen(points - shifts[datasets]),
        np.zeros((2, 3)),
        np.arange(3),
        tolerance=1e-8,
        max_steps=100,
    )
    np.testing.assert_allclose(found.points, [1 + shifts] * 2, atol=2e-3)


@pytest.mark.parametrize("value", [0.0, 0.4])
def test_signed_roots_match_a_dense_grid(value):
    design, series = standard(runs([0.8], 30, 6))
    grid = np.linspace(0, np.pi, 81)
    pairs = np.reshape(np.meshgrid(grid, grid), (2, -1))
    free = likelihood_of(design, series)
    null = likelihood_of(design, series, strength=value)
    for column, root in enumerate(signed_roots(design, series, value).roots):
        surface = free(pairs, np.full(pairs.shape[1], column))
        ratio = null(grid[None], np.full(len(grid), column)).min() - surface.min()
        estimate = 1 - np.cos(pairs[0, surface.argmin()])
        assert root * abs(root) == pytest.approx(np.sign(estimate - value) * ratio, abs=0.05)


def test_data_and_replicates_go_through_the_same_search():
    design, series = standard(runs([0.7, 0, 0.3], 30, 8), maturity=3)
    alone = [signed_roots(design, series[:, [column]], 0.1).roots[0] for column in (0, 5)]
    np.testing.assert_allclose(alone, signed_roots(design, series, 0.1).roots[[0, 5]], atol=1e-3)


@pytest.mark.parametrize("maturity", [1, 2])
@pytest.mark.parametrize("observed", [-2.0, -1.5, 0.6])
def test_roots_that_are_left_early_stay_on_their_side_of_the_data(observed, maturity):
    design, series = standard(runs([0.7, 0.1], 30, 200), maturity=maturity)
    exact, quick = (
        signed_roots(design, series, 0.3, observed=each).roots / observed for each in (0, observed)
    )
    large = exact >= 1
    assert large.any() and (np.abs(quick - exact) > 0.01).any()
    assert np.mean((quick >= 1) != large) <= 0.005
    assert np.median(np.abs(quick - exact)[large]) < 1e-6


@pytest.mark.parametrize("coefs", [[0.8], [0.7, 0, 0.2]])
def test_descents_that_meet_lose_nothing_by_going_on_as_one(coefs):
    design, series = standard(runs(coefs, 30, 200), maturity=len(coefs))
    free = likelihood_of(design, series)
    lost = quick_search(free, enough=-np.inf).values - quick_search(free).values
    assert np.mean(lost > 0.01) < 0.02


def test_a_narrow_mode_does_not_reject_the_values_beside_it():
    design = lh.StateSpaceAR(lh.datasets.load_lynx()[-80:], maturity=6)._design
    assert abs(signed_roots(design, design.series[:, None], 0.035).roots[0]) < 1


def test_noisy_random_walks_are_seldom_called_regulated():
    table = runs([1.0], 30, 12, cv=0.2)

    def rejections(model, **options):
        fits = (model(table[run], **options).fit(reps=39, rng=run) for run in table)
        return sum(res.test_density_dependence().pvalue <= 0.05 for res in fits)

    assert rejections(lh.StateSpaceAR) <= 2  # more has a chance of 2% at the nominal size
    assert rejections(lh.StageStructuredAR, maturity=1, log=True) >= 4


def test_clear_regulation_is_found_and_the_interval_ends_where_the_test_turns():
    res = lh.StateSpaceAR(runs([0.5], 80, cv=0.03), obs_variance=0.0009).fit(reps=199, rng=0)
    table, test = res.derived(), res._uncertainty.test("mu_D")
    lower, upper = table.loc["mu_D", ["lower", "upper"]]
    assert res.test_density_dependence().pvalue == 1 / 200
    assert 0 < lower < 0.5 < upper < 1
    assert max(test.pvalue(lower - 0.02), test.pvalue(upper + 0.02)) <= 0.05
    assert min(test.pvalue(lower + 0.02), test.pvalue(upper - 0.02)) > 0.05
    assert 350 < table.loc["K", "lower"] < np.exp(6) < table.loc["K", "upper"] < 450


def test_uncorrelated_counts_cannot_tell():
    res = lh.StateSpaceAR(runs([0.0], 30)).fit(reps=99, rng=0)
    assert list(res.derived().loc["mu_D", ["lower", "upper"]]) == [0, 2]
    assert "The data cannot tell" in str(res.summary())
    assert any("without fluctuations of its own" in note for note in res.notes)


def test_steady_growth_leaves_next_to_no_room_for_regulation():
    counts = runs([1.0], 40, cv=0.02) * np.exp(0.2 * np.arange(40))
    res = lh.StateSpaceAR(counts).fit(reps=99, rng=0)
    estimate, lower, upper = res.derived().loc["mu_D", ["estimate", "lower", "upper"]]
    assert lower == 0 and estimate <= upper < 0.02
    assert "upward trend" in res.notes[0]


def test_with_the_year_as_a_covariate_the_test_ignores_any_trend():
    counts, year = runs([1.0], 30), pd.Series(np.arange(30.0), name="t")
    flat, steep = (
        lh.StateSpaceAR(counts * np.exp(slope * year), year).fit(reps=39, rng=0)
        for slope in (0, 0.3)
    )
    assert steep.test_density_dependence().pvalue == flat.test_density_dependence().pvalue


def test_posterior_draws_follow_the_likelihood():
    design, series = standard(runs([0.7], 30, 1))
    grid = np.pi * (np.arange(60) + 0.5) / 60
    pairs = np.reshape(np.meshgrid(grid, grid), (2, -1))
    deviance = likelihood_of(design, series)(pairs, np.zeros(3600, dtype=int))
    expected = np.average(1 - np.cos(pairs[0]), weights=np.exp((deviance.min() - deviance) / 2))
    drawn = posterior_draws(
        likelihood_of(design), pairs[:, :1], 2, 1000, np.random.default_rng(0)
    ).process.strength
    assert drawn.mean() == pytest.approx(expected, abs=4 * drawn.std() / np.sqrt(1000))


def test_progress_is_shown_on_request(capsys):
    lh.StateSpaceAR(runs([0.7], 20)).fit(reps=39, rng=0, progress=True).test_density_dependence()
    assert "testing mu_D = 0" in capsys.readouterr().err


def test_an_end_next_to_one_agrees_with_the_pvalue_of_b1(data_dir):
    table = pd.read_csv(data_dir / "gpdd_annual_long.csv", index_col="year")
    res = lh.StateSpaceAR(table.loc[table["series_id"] == 3352, "count"]).fit(reps=39, rng=0)
    assert (res.conf_int().loc["b1", 0] > 0) == (res.pvalues["b1"] <= 0.05)

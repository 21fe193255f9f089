"""Table 2, figure 3 and equation 6b of Lande et al. (2002)."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.tsa.ar_model import AutoReg

import lifehistory_ts as lh

LYNX, BIRDS = lh.datasets.load_lynx(), lh.datasets.load_simulated_birds()


def test_table_2(reference):
    counts = reference("lande2002_standins").query("population == 'skua_5'").set_index("year")
    res = lh.StageStructuredAR(counts["count"], maturity=3).fit(reps=4000, rng=0)
    ours, printed = (
        res.compare_maturities([5], method="paper").loc[5],
        lh.datasets.load_lande2002().loc["skua_5"],
    )
    for lag in range(1, 6):
        assert ours[f"b{lag}"] == pytest.approx(printed[f"b{lag}"], abs=0.015)
        assert ours[f"b{lag}_se"] == pytest.approx(printed[f"se{lag}"], abs=0.015)
    found = ours[["mu_D", "mu_D_lower", "mu_D_upper"]].astype(float)
    assert_allclose(found, printed[["mu_D", "lower", "upper"]].astype(float), atol=0.06)


def test_all_maturities_explain_the_same_years_as_in_autoreg():
    table = lh.StageStructuredAR(LYNX, maturity=1).fit(reps=0).compare_maturities([4, 2, 3])
    assert table["nobs"].to_dict() == {2: 110, 3: 110, 4: 110}
    for age, row in table.iterrows():
        theirs = AutoReg(LYNX.to_numpy(float), age, hold_back=4).fit()
        assert_allclose(row.filter(regex=r"^b\d$").dropna().astype(float), theirs.params[1:])
        assert_allclose(row.filter(regex=r"^b\d_se").dropna().astype(float), theirs.bse[1:])


def test_a_row_is_the_fit_with_the_same_settings_gaps_and_covariates():
    data = BIRDS.to_frame("n").assign(rain=np.random.default_rng(0).normal(size=len(BIRDS)))

    def fit(**options):
        model = lh.StageStructuredAR.from_formula("n ~ rain", data, adult_survival=0.7, **options)
        return model.fit(reps=99, rng=3)

    table, alone = fit(maturity=2).compare_maturities([1, 3]), fit(maturity=1, hold_back=3)
    assert table["nobs"].tolist() == [alone.nobs] * 2
    assert table.loc[1, "D_upper"] == alone.derived().loc["D", "upper"]
    assert table.loc[1, "pvalue"] == alone.test_density_dependence().pvalue
    assert table.loc[1, "aicc"] == alone.aicc


@pytest.mark.parametrize(
    ("maturities", "message"), [([], "maturities"), ([2.5], "Each maturity"), ([2, 30], "Too few")]
)
def test_bad_maturities(maturities, message):
    with pytest.raises(ValueError, match=message):
        lh.StageStructuredAR(BIRDS, maturity=1).fit(reps=0).compare_maturities(maturities)


@pytest.mark.parametrize(
    ("model", "unregulated"),
    [
        (lh.StageStructuredAR(BIRDS, maturity=3, adult_survival=0.7), [0.7, 0, 0.3]),
        (lh.AgeStructuredAR(BIRDS, lifespan=3, net_maternity=[0.5, 0.3, 0.2]), [0.5, 0.3, 0.2]),
    ],
)
def test_figure_3_draws_the_intervals_of_conf_int(model, unregulated):
    res, lags = model.fit(reps=99, rng=0), ["b1", "b2", "b3"]
    ax = res.plot_coefficients().axes[0]
    assert_allclose(ax.lines[1].get_ydata(), res.params[lags])
    assert_allclose(np.array(ax.collections[0].get_segments())[..., 1], res.conf_int().loc[lags])
    assert_allclose(ax.lines[2].get_ydata(), unregulated)


def test_counts_that_are_all_error_have_nothing_to_draw():
    res = lh.StageStructuredAR(BIRDS, maturity=2, obs_cv=0.9).fit(reps=39, rng=0)
    for draw in (res.plot_coefficients, res.plot_variance_by_length):
        with pytest.raises(ValueError, match="explains all the variance"):
            draw()


def test_the_observed_variance_is_the_mean_over_all_windows():
    table = lh.StageStructuredAR(LYNX, maturity=2, log=True).fit(reps=0).variance_by_length()
    rolling = [np.log(LYNX).rolling(length).var(ddof=0).mean() for length in range(2, 115)]
    assert_allclose(table["observed"], rolling)


def test_a_long_noisy_series_with_gaps_follows_equation_6b():
    process = lh.ARGenerator([0.6, 0.2], mean=5, sigma2=0.01, log=True)
    counts = process.simulate(4000, obs_cv=0.1, rng=0)
    counts[np.random.default_rng(0).random(4000) < 0.2] = np.nan
    res = lh.StageStructuredAR(counts, maturity=2, log=True, obs_cv=0.1).fit(reps=39, rng=0)
    table = res.variance_by_length()
    truth = process.expected_variance(table.index) + np.log(1.01) * (1 - 1 / table.index)
    assert_allclose(table[["observed", "expected"]].T, [truth, truth], rtol=0.15)
    assert ((table["lower"] < table["expected"]) & (table["expected"] < table["upper"])).all()


def test_without_an_equilibrium_the_curve_is_that_of_a_random_walk():
    steps = np.random.default_rng(0).normal(size=40)
    counts = pd.Series(100 + 1.1 ** np.arange(40) + steps, range(1980, 2020))
    res = lh.StageStructuredAR(counts, maturity=1).fit(reps=99, rng=0)
    process, table = res.generator(), res.variance_by_length()
    length = table.index.to_numpy()
    theory = (length**2 - 1) * (process.sigma2 / (6 * length) + process.drift**2 / 12)
    assert_allclose(table["expected"], theory, rtol=0.08)
    labels = [line.get_label() for line in res.plot_variance_by_length().axes[0].lines]
    assert labels == ["Counted", "Fitted model"]

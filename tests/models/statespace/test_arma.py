import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import linalg, stats
from statsmodels.regression.linear_model import GLS
from statsmodels.tsa.arima_process import ArmaProcess
from statsmodels.tsa.statespace.sarimax import SARIMAX

import lifehistory_ts as lh
from lifehistory_ts.latent.initial_state import Term
from lifehistory_ts.latent.kernels import likelihood_of
from lifehistory_ts.latent.process import Process
from lifehistory_ts.latent.search import thorough_search
from lifehistory_ts.latent.series.design import SeriesDesign
from lifehistory_ts.models.statespace.transforms import KnownLifeHistory

TRUTH = lh.ARGenerator([0.8, 0, -0.1], ma=[0.5, 0.4], mean=1000, sigma2=400)
COUNTS = TRUTH.simulate(40, rng=0)


def model(counts=COUNTS, **options):
    stated = {"maturity": 3, "adult_survival": 0.8, "density_acts_on": "fecundity"}
    return lh.StageStructuredARMA(counts, **(stated | options))


@pytest.fixture(scope="module")
def fitted():
    return model(log=True).fit(reps=79, rng=0)


@pytest.mark.parametrize("gaps", [[], [1, 7, 8, 9, 38]])
@pytest.mark.parametrize("obs_cv", [None, 0.01])
@pytest.mark.parametrize(
    ("acts_on", "coefs"),
    [
        ("fecundity", [0.8, 0, 0, -0.1]),
        ("adult_survival", [0.5, 0, 0, 0.2]),
        ("juvenile_survival", [0.7, -0.1, -0.1, 0.2]),
        ({"fecundity": 2 / 3, "adult_survival": 1 / 3}, [0.7, 0, 0, 0]),
    ],
)
def test_the_likelihood_is_the_multivariate_normal(acts_on, coefs, obs_cv, gaps):
    counts, error = COUNTS.drop(gaps), np.log1p((obs_cv or 0) ** 2)
    options = {"density_acts_on": acts_on, "obs_cv": obs_cv, "free_start": False}
    ours = model(counts, maturity=4, log=True, **options)
    process = ArmaProcess.from_coeffs(coefs, [0.3, 0.3, 0.5])
    cov = 0.0004 * linalg.toeplitz(process.acovf(40)) + error * np.eye(40)
    normal = stats.multivariate_normal(
        np.full(len(counts), 6.9 - error / 2), cov[np.ix_(counts.index, counts.index)]
    )
    assert ours.loglike([6.9 * 0.3, 0.7, 0.3, 0.5, 0.0004]) == pytest.approx(
        normal.logpdf(np.log(counts))
    )
    res = ours.fit(reps=0)  # by the other filter
    assert res.llf == pytest.approx(ours.loglike(res.params_raw))
    assert res.llf > normal.logpdf(np.log(counts))


class FreeARMA:
    """Coordinates for R's models, which no family needs."""

    has_narrow_modes, strongest = False, 1.0

    def __init__(self, order, ma_count):
        self.order, self.ma_count, self.size = order, ma_count, order + ma_count

    def process(self, unconstrained, known_error, strength=None):
        values, ones = (1 - 1e-6) * np.cos(unconstrained), np.ones(unconstrained.shape[1])
        ma = values[self.order :] if self.ma_count else None
        return Process(values[: self.order], ones, 0 * ones, ma)

    def candidates(self, series, seen, free):
        return [np.ones((self.size, 1, 1))]


@pytest.mark.parametrize(
    ("name", "ma_count", "coefs", "sigma2", "llf", "restricted"),
    [  # from R 4.2.2: arima, and nlme::gls for REML
        ("grey_heron", 0, [1.075718, -0.244705], 0.008352, 68.382171, [1.085807, -0.231946]),
        (
            "chamois_snp",
            0,
            [0.891792, -0.112245, -0.070038],
            0.005131,
            82.554908,
            [0.905019, -0.115764, -0.053198],
        ),
        (
            "grey_heron",
            1,
            [0.28673, 0.44663, 0.87385],
            0.007670,
            71.152432,
            [0.30578, 0.46983, 0.87503],
        ),
    ],
)
def test_the_engine_gives_the_values_of_R(
    real_census, name, ma_count, coefs, sigma2, llf, restricted
):
    counts = real_census(name)
    logs = np.log(counts.reindex(range(counts.index[0], counts.index[-1] + 1)).to_numpy())
    rows, lags = np.flatnonzero(~np.isnan(logs)), FreeARMA(len(coefs) - ma_count, ma_count)
    design = SeriesDesign(logs, np.empty((len(logs), 0)), np.empty(0), rows, lags, None)
    for reml, expected in ((True, restricted), (False, coefs)):
        likelihood, found = thorough_search(
            likelihood_of(design.with_initial_state(Term.ABSENT), reml=reml)
        )
        process = likelihood.fit(found.points[:, :1], np.zeros(1, int)).parameters.process
        estimates = np.append(process.coefs, [] if process.ma is None else process.ma)
        assert_allclose(estimates, expected, atol=3e-4)
    assert process.sigma2[0] * design.unit**2 == pytest.approx(sigma2, abs=1e-6)
    assert -found.values.min() / 2 - len(rows) * np.log(design.unit) == pytest.approx(llf, abs=1e-5)


@given(
    st.integers(2, 8),
    st.floats(0.05, 0.98),
    st.sampled_from(["fecundity", "juvenile_survival", "adult_survival"]),
    st.lists(st.floats(-7, 7), min_size=3, max_size=3),
)
def test_any_angles_give_a_stationary_process_whose_noise_cannot_cancel_a_walk(
    maturity, survival, acts_on, unconstrained
):
    lags = KnownLifeHistory(maturity, survival, {acts_on: 1}, correlated=True, has_error=False)
    process = lags.process(np.c_[unconstrained[: lags.size]], None)
    assert np.abs(np.roots(np.r_[1, -process.coefs[:, 0]])).max() < 1
    assert process.ma.sum() >= -0.6 - 1e-9 and process.ma.max() <= 0.9 + 1e-9
    assert (
        np.abs(np.roots(np.r_[1, -lags.coefs(np.array([lags.strongest * 1.001]))[:, 0]])).max() > 1
    )


def test_the_moving_average_reaches_both_its_bounds():
    lags = KnownLifeHistory(3, 0.8, {"fecundity": 1}, correlated=True, has_error=False)
    ma = lags.process(np.array([[1, 1], [0, np.pi], [np.pi, np.pi]]), None).ma
    assert_allclose(ma[-1], [-0.6, 0.9])


def test_the_forecast_and_the_generator_have_the_moving_average():
    res = model(COUNTS.drop([37])).fit(reps=0)
    process = res.generator()
    params = [res.params["const"], *process.coefs, *process.ma, process.sigma2]
    theirs = SARIMAX(COUNTS.mask(COUNTS.index == 37).to_numpy(), order=(3, 0, 2), trend="c")
    assert_allclose(res.forecast(5), theirs.filter(params).forecast(5), rtol=1e-6)
    assert process.ma == pytest.approx(tuple(res.params[["ma", "ma_last"]]))
    assert process.coefs[:2] == pytest.approx([0.8, 0])


def test_the_generator_agrees_with_statsmodels():
    theirs = ArmaProcess.from_coeffs(TRUTH.coefs, TRUTH.ma)
    assert_allclose(TRUTH.acf(8), theirs.acf(9))
    assert TRUTH.variance == pytest.approx(400 * theirs.acovf(1)[0])
    unconstrained, power = theirs.periodogram(2000)
    spectrum = TRUTH.spectrum(unconstrained / (2 * np.pi))
    assert_allclose(spectrum, power / np.mean(power) * 2, rtol=0.01)
    assert TRUTH.peak_frequency == pytest.approx(spectrum.idxmax(), abs=1e-3)
    runs = TRUTH.simulate(3, reps=20_000, rng=0).to_numpy()
    assert_allclose(np.cov(runs), 400 * linalg.toeplitz(theirs.acovf(3)), rtol=0.04)


def test_the_rows_are_those_of_the_free_autoregression_and_the_summary_states_the_assumption(
    fitted,
):
    free = lh.StageStructuredAR(COUNTS, maturity=3, adult_survival=0.8).fit(reps=79, rng=0)
    assert fitted.derived().index.equals(free.derived().index)
    assert any("StageStructuredARMA" in note for note in free.notes)
    text = " ".join(str(fitted.summary()).split())
    assert "assumes an adult survival of 0.8, and that density acts on fecundity" in text
    assert fitted.bias["b_sum"] < 0  # the maximum overstates regulation


def test_a_long_series_gives_back_its_process():
    counts = TRUTH.simulate(300, rng=0)
    res, white = (
        model(counts, correlated_rates=flag, free_start=False).fit(reps=0) for flag in (True, False)
    )
    truth = pd.Series({"b_sum": 0.7, "ma": 0.5, "ma_last": 0.4, "sigma2": 400})
    assert (np.abs(res.params - truth) / res.bse).max() < 3
    assert 2 * (res.llf - white.llf) > stats.chi2.ppf(0.999, 2)


def test_a_wrong_life_history_is_noticed_in_a_long_series():
    counts = lh.ARGenerator([0.2, 0, 0.2], mean=1000).simulate(150, rng=0)
    res = model(counts, correlated_rates=False, log=True).fit(reps=79, rng=0)
    assert res.test_life_history().pvalue <= 0.05
    assert "contradict the stated life history" in res.notes[0]
    with pytest.raises(ValueError, match="fixes nothing"):
        model(maturity=1).fit(reps=0).test_life_history()


@pytest.mark.parametrize("zeros", [False, True])
def test_a_steady_decline_is_not_regulation(zeros):
    process = lh.ARGenerator(
        [0.8, 0.2], mean=6, sigma2=0.03**2, drift=-0.3 if zeros else -0.1, log=True
    )
    counts = process.simulate(30, rng=0).round()
    res = model(counts, maturity=2).fit(reps=39, rng=0)
    assert (counts == 0).any() == zeros and res.test_density_dependence().pvalue > 0.05
    assert res.get_forecast(10).median.iloc[-1] <= 0.6 * counts.iloc[-1] + zeros


def test_an_error_that_explains_everything_leaves_nothing_estimated():
    res = model(obs_cv=0.5).fit(reps=39, rng=0)
    assert res.params.isna().all() and "cannot tell" in str(res.summary())


def test_fit_many_takes_each_series_own_life_history():
    options = pd.DataFrame({"adult_survival": [0.8, 0.9]}, index=["a", "b"])
    counts = pd.DataFrame({"a": COUNTS, "b": COUNTS})
    table = lh.fit_many(
        lh.StageStructuredARMA,
        counts,
        options=options,
        maturity=3,
        density_acts_on="fecundity",
        reps=0,
    )
    assert_allclose(table["D"], table["mu_D"] / [0.2, 0.1])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"density_acts_on": "births"}, "one of 'fecundity', 'juvenile_survival'"),
        ({"density_acts_on": ["fecundity"]}, "mapping"),
        ({"density_acts_on": {"fecundity": 70, "adult_survival": 30}}, "sum to 100.*Divide"),
        ({"density_acts_on": "juvenile_survival", "maturity": 1}, "no juveniles.*'fecundity'"),
        ({"adult_survival_se": 2}, "too large for a probability.*0.02"),
        ({"adult_survival": None}, "use StageStructuredAR"),
    ],
)
def test_bad_input_gets_its_remedy(options, message):
    with pytest.raises(ValueError, match=message):
        model(**options)


def test_a_slow_recovery_is_not_ruled_out_for_want_of_a_free_start():
    process = lh.ARGenerator([0.85, 0.11], mean=6, sigma2=0.04**2, log=True)
    counts = process.simulate(30, initial=np.exp(4.5), rng=0)
    options = {"maturity": 2, "adult_survival": 0.85, "correlated_rates": False, "log": True}
    averaged, stationary = (
        model(counts, free_start=flag, **options).fit(reps=39, rng=0) for flag in (None, False)
    )
    assert averaged.derived().loc["mu_D", "upper"] > 0.04
    assert any("makes mu_D too low" in note for note in stationary.notes)


def test_without_regulation_the_fit_keeps_the_drift():
    counts = lh.ARGenerator([1], mean=3, sigma2=0.05**2, drift=0.06, log=True).simulate(30, rng=0)
    counts *= np.exp(0.001 * counts.index**2)
    res = model(counts, maturity=1, log=True, free_start=True).fit(reps=39, rng=0)
    drift = np.diff(np.log(counts)).mean()
    assert res.params["b_sum"] == 1 and res.params["const"] == pytest.approx(drift, rel=1e-3)
    assert res.generator().drift == pytest.approx(drift, rel=1e-3)
    assert np.isnan(res.predict().iloc[0]) and np.isfinite(res.predict().iloc[1:]).all()


def test_hold_back_gives_the_estimates_of_the_later_years():
    res = model(hold_back=15, correlated_rates=False).fit(reps=39, rng=0)
    assert res.params.equals(res.params_raw) and res.nobs == 25


@pytest.mark.parametrize("gaps", [[], [1, 7], [2]])
def test_a_free_start_frees_each_counted_year_among_the_lags(gaps):
    process = ArmaProcess.from_coeffs([0.8, 0, -0.1], [0.5, 0.4])
    counts = TRUTH.simulate(40, initial=[900, 100, 300], rng=0).drop(gaps)
    seen = counts.index.to_numpy()
    opening = seen[seen < 3]
    paths = np.zeros((40, len(opening)))
    paths[:3] = np.transpose([np.interp(range(3), opening, unit) for unit in np.eye(len(opening))])
    paths[:3, 0] = 1, 0.7, 0.46  # the way back from a level past
    for year in range(3, 40):
        paths[year] = 0.8 * paths[year - 1] - 0.1 * paths[year - 3]
    cov = 400 * linalg.toeplitz(process.acovf(40))[np.ix_(seen, seen)]
    best = GLS(counts.to_numpy() - 1000, paths[seen], sigma=cov).fit()
    ours = model(counts, free_start=True)
    expected = stats.multivariate_normal(cov=cov).logpdf(best.resid)
    assert ours.loglike([300, 0.7, 0.5, 0.4, 400]) == pytest.approx(expected)
    res = ours.fit(reps=0)
    assert res.llf == pytest.approx(ours.loglike(res.params_raw))
    assert res.df_model == len(res.params) + len(opening)


@pytest.mark.parametrize("start", [[0.1, 0.1, 0.1], [1, 1, 0.3]])
def test_a_recovery_gives_the_true_strength_whatever_came_before(start):
    process = lh.ARGenerator([0.8, 0, -0.1], mean=np.log(1000), sigma2=0.001**2, log=True)
    counts = process.simulate(30, initial=1000 * np.array(start), rng=0)
    res = model(counts, log=True).fit(reps=39, rng=0)
    assert res.params["b_sum"] == pytest.approx(0.7, abs=0.002)


def test_a_short_series_keeps_counts_for_its_lags():
    res = model(COUNTS[:9], maturity=8, free_start=True).fit(reps=0)
    assert res.df_model < 9 and np.isfinite(res.llf) and res.params["sigma2"] > 1


def test_the_choice_of_scale_does_not_depend_on_the_unit():
    process = lh.ARGenerator([0.8, 0.2], mean=np.log(1000), sigma2=0.01, log=True, drift=-0.05)
    counts = process.simulate(30, rng=0)
    small, large = (
        model(counts * unit, maturity=2, correlated_rates=False)
        .fit(reps=39, rng=0)
        .get_forecast(10)
        .quantile([0.1, 0.9])
        / unit
        for unit in (1, 1e9)
    )
    assert_allclose(small, large, rtol=0.02)

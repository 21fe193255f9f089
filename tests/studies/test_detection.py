from functools import partial

import numpy as np
import pytest
from joblib import parallel_config
from scipy import stats

import lifehistory_ts as lh

WHITE = lh.ARGenerator([0.0], mean=0.5)
WALK = lh.ARGenerator([1.0], mean=5, sigma2=0.01, log=True)


def t_test(run):
    return stats.ttest_1samp(run.to_numpy(), 0, alternative="greater")


def classical(run, lag=1):
    return lh.turchin_test(run, lag=lag, reps=0).pvalue_classical


def test_rate_is_the_power_of_a_t_test_with_scipys_interval():
    table = lh.detection_rate(
        WHITE, t_test, length=[5, 12], pool=[1, 2], reps=250, alpha=0.1, rng=0
    )
    assert table[["length", "pool"]].to_numpy().tolist() == [[5, 1], [5, 2], [12, 1], [12, 2]]
    for row in table.itertuples():
        df, shift = row.length - 1, 0.5 * np.sqrt(row.length * row.pool)
        assert abs(row.rate - stats.nct.sf(stats.t.isf(0.1, df), df, shift)) < 3 * row.std_err
        interval = stats.binomtest(round(row.rate * 250), 250).proportion_ci()
        assert (row.lower, row.upper) == pytest.approx(interval)


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")  # multiprocessing's, of threads
@pytest.mark.parametrize("backend", ["multiprocessing", "threading"])
def test_the_backend_changes_nothing(backend):
    """There are more runs than fit in one block of a backend that returns only lists."""
    test = partial(lh.dennis_taper_test, reps=19)
    study = partial(lh.detection_rate, WALK, test, length=12, reps=70, alpha=0.5, rng=0)
    with parallel_config(backend=backend):
        table = study(n_jobs=2)
    assert table.equals(study()) and table["tested"].item() == 70


def test_pooling_hides_the_delay_and_fakes_a_direct_effect():
    tests = {"direct": classical, "delayed": partial(classical, lag=2)}
    table = lh.detection_rate(
        lh.DelayedRickerGenerator(), tests, length=20, pool=[1, 5], reps=40, rng=0
    )
    rate = table.set_index(["test", "pool"])["rate"]
    assert rate["delayed", 1] > 0.8 > 0.4 > rate["delayed", 5]
    assert rate["direct", 1] < 0.4 < 0.8 < rate["direct", 5]


def test_census_error_looks_like_regulation():
    test = partial(lh.turchin_test, reps=99)
    exact, noisy = (
        lh.detection_rate(WALK, test, length=30, reps=60, obs_cv=cv, rng=0) for cv in (None, 0.4)
    )
    assert exact["upper"].item() < noisy["lower"].item()
    assert exact["test"].item() == "turchin_test"


def test_a_fit_its_test_and_its_pvalue_agree_and_the_seed_repeats_them():
    def fit(run, rng):
        return lh.StageStructuredAR(run, maturity=1).fit(reps=99, rng=rng)

    tests = {
        "fit": fit,
        "test": lambda run, rng: fit(run, rng).test_density_dependence(),
        "p": lambda run, rng=None: fit(run, rng).test_density_dependence().pvalue,
    }
    options = {"length": 25, "reps": 8, "alpha": 0.3}
    process = lh.ARGenerator([0.8], mean=100)
    table = lh.detection_rate(process, tests, **options)
    again = lh.detection_rate(process, fit, **options, rng=table.attrs["seed"])
    assert set(table["rate"]) == {again["rate"].item()}


def test_workers_do_not_change_the_result():
    from joblib import parallel_config

    run = partial(lh.detection_rate, WALK, partial(lh.turchin_test, reps=19), length=15, reps=20)
    with parallel_config(backend="threading"):
        assert run(alpha=0.5, rng=1, n_jobs=2).equals(run(alpha=0.5, rng=1, n_jobs=-2))


def test_classes_go_whole_singly_or_summed():
    seen = []
    for observe in (None, "adults", "total"):
        record = lambda run: seen.append(run) or 0.5  # noqa: E731
        lh.detection_rate(
            lh.CohortLeslieGenerator(), record, length=4, reps=1, observe=observe, rng=0
        )
    np.testing.assert_array_equal(seen[0]["adults"], seen[1])
    np.testing.assert_array_equal(seen[0].sum(axis=1), seen[2])


def test_lost_runs_are_counted_and_reported():
    def fussy(run):
        if run.iloc[0] % 2:
            raise lh.CensusError("odd start")
        return np.nan if run.iloc[1] % 2 else 0.01

    small = lh.StageStructuredGenerator.from_life_history(
        maturity=1, adult_survival=0.5, D=1, K=5, demographic=True
    )
    with pytest.warns(lh.SimulationWarning, match="died out.*first failure") as caught:
        (row,) = lh.detection_rate(small, fussy, length=20, reps=100, burn=0, rng=0).itertuples()
    assert len(caught) == 1 and row.rate == 1
    assert min(row.tested, row.extinct, row.failed) > 0
    assert row.tested + row.extinct + row.failed == 100
    with pytest.warns(lh.SimulationWarning, match="3 overflowed"):
        table = lh.detection_rate(lh.ARGenerator([9.0]), t_test, length=400, reps=3, rng=0)
    assert table["rate"].isna().all()


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"test": lambda run: True}, TypeError, "p-value"),
        ({"test": lambda run: -2.3}, TypeError, "-2.3"),
        ({"test": lambda run: (1.0, 0.5)}, TypeError, "tuple"),
        ({"test": "turchin"}, TypeError, "function"),
        ({"test": lh.turchin_test}, ValueError, "every run.*negative"),
        ({"generator": lh.ARGenerator}, TypeError, "generator must be"),
        (
            {"generator": WALK, "test": partial(lh.turchin_test, reps=99), "alpha": 0.005},
            ValueError,
            "never reach",
        ),
        ({"generator": lh.CohortLeslieGenerator([1, 4] * 15)}, ValueError, "runs are the same"),
        ({"n_jobs": 0}, ValueError, "workers"),
        ({"length": []}, ValueError, "empty"),
        ({"pool": 1.5}, ValueError, "whole number"),
        ({"alpha": 5}, ValueError, "significance"),
        ({"observe": "total"}, ValueError, "single series"),
    ],
)
def test_bad_input(options, error, message):
    with pytest.raises(error, match=message):
        lh.detection_rate(
            **{"generator": WHITE, "test": t_test, "length": 30, "reps": 3, "rng": 0, **options}
        )

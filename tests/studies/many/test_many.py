import io
import os

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from joblib import parallel_config
from pandas.testing import assert_frame_equal
from scipy.stats import false_discovery_control

import lifehistory_ts as lh


def simulated(seed, mean=200):
    counts = lh.ARGenerator([0.5], mean=mean, sigma2=400).simulate(25, rng=seed).round()
    return counts.set_axis(pd.Index(range(1980, 2005), name="year"))


WIDE = pd.DataFrame({name: simulated(seed) for seed, name in enumerate("abcd")})
WIDE.loc[[1980, 1990], "b"] = np.nan
WIDE = WIDE.rename_axis(columns="site")
LONG = WIDE.stack().dropna().rename("n").reset_index().sort_values(["site", "year"])


def fit(data, **changes):
    shared = {} if "options" in changes else {"maturity": 1}
    return lh.fit_many(lh.StageStructuredAR, data, **{"reps": 100, "rng": 0, **shared, **changes})


@pytest.fixture(scope="module")
def table():
    return fit(WIDE)


def assert_row_is_the_fit(row, results, alpha=0.05):
    assert (row["status"], row["message"], row["nobs"]) == ("ok", "", results.nobs)
    for name, derived in results.derived(alpha).iterrows():
        found = row[[name, f"{name}_lower", f"{name}_upper"]].to_numpy(float)
        np.testing.assert_array_equal(found, derived[["estimate", "lower", "upper"]].astype(float))
    np.testing.assert_equal(row["pvalue"], results.test_density_dependence().pvalue)
    assert row["notes"] == " ".join(results.notes)


def test_columns(table):
    quantities = ["mu_D", "mu_D_lower", "mu_D_upper", "K", "K_lower", "K_upper"]
    tail = ["pvalue", "pvalue_fdr", "notes", "seed"]
    assert list(table) == ["status", "message", "nobs", *quantities, *tail]
    assert table["nobs"].to_dict() == {"a": 24, "b": 21, "c": 24, "d": 24}
    assert table["seed"].is_unique


@pytest.mark.parametrize(
    ("model", "options"),
    [
        ("StageStructuredAR", {"maturity": 2, "adult_survival": 0.6, "obs_cv": 0.02}),
        ("AgeStructuredAR", {"lifespan": 2, "net_maternity": [0.4, 0.6]}),
        ("ThetaLogistic", {"dem_variance": 0.3}),
        ("StateSpaceAR", {}),
    ],
)
def test_row_is_the_models_own_fit(model, options):
    model = getattr(lh, model)
    row = lh.fit_many(model, WIDE[["b"]], reps=40, alpha=0.1, rng=3, **options).loc["b"]
    results = model(WIDE["b"], **options).fit(reps=40, rng=row["seed"])
    assert_row_is_the_fit(row, results, 0.1)


def test_age_classes_from_a_long_table_and_from_its_file():
    herds = {
        site: pd.DataFrame({"young": simulated(seed), "old": simulated(seed + 1, 500)})
        for site, seed in (("x", 10), ("y", 20))
    }
    long = pd.concat(herds, names=["site"]).reset_index()
    settings = {"reps": 40, "rng": 0}
    table = lh.fit_many(lh.AgeStructuredVAR, long, by="site", value=["young", "old"], **settings)
    results = lh.AgeStructuredVAR(herds["y"]).fit(reps=40, rng=table.loc["y", "seed"])
    assert_row_is_the_fit(table.loc["y"], results)
    read = lh.read_census(io.StringIO(long.to_csv()), by="site", columns=["young", "old"])
    assert_frame_equal(lh.fit_many(lh.AgeStructuredVAR, read, **settings), table)


def test_every_shape_gives_the_same_table(table):
    for data, layout in [
        (LONG, {"by": "site"}),
        (LONG, {"by": "Site", "value": "N"}),
        (LONG.rename(columns={"year": "t"}).assign(x=1), {"by": "site", "time": "t", "value": "n"}),
        (LONG.set_index(["site", "year"])["n"], {"by": "site"}),
        (WIDE.reset_index(), {}),
        (WIDE.set_axis(pd.period_range("1980", periods=25, freq="Y")), {}),
        (lh.read_census(io.StringIO(LONG.to_csv(index=False)), by="site"), {}),
        (lh.read_census(io.StringIO(WIDE.T.to_csv())), {}),
    ]:
        before = data.copy()
        assert_frame_equal(fit(data, **layout), table, check_exact=True)
        assert data.equals(before)


def test_series_identified_by_two_columns():
    long = pd.concat([LONG.assign(species=name) for name in ("tit", "owl")])
    options = long[["species", "site"]].drop_duplicates().assign(maturity=[1] * 4 + [2] * 4)
    table = fit(long, by=["species", "site"], options=options, reps=0)
    assert table.loc[[("tit", "a"), ("owl", "a")], "nobs"].tolist() == [24, 23]
    read = lh.read_census(io.StringIO(long.to_csv(index=False)), by=["species", "site"])
    assert_frame_equal(fit(read, options=options, reps=0), table)


@settings(max_examples=6)
@given(sites=st.lists(st.sampled_from("abcd"), min_size=1, unique=True), seed=st.integers(0, 99))
def test_row_ignores_order_and_companions(table, sites, seed):
    rows = LONG[LONG["site"].isin(sites)].sample(frac=1, random_state=seed)
    found = fit(rows, by="site").drop(columns="pvalue_fdr")
    assert_frame_equal(found, table.loc[found.index, found.columns], check_exact=True)


def test_seed_is_recorded_and_matters(table):
    first = fit(WIDE, rng=None)
    assert_frame_equal(fit(WIDE, rng=first.attrs["seed"]), first)
    assert (fit(WIDE, rng=1)["mu_D"] != table["mu_D"]).all()


def test_bad_series_fail_alone_and_stay_out_of_the_adjustment(table):
    bad = WIDE.assign(
        flat=7.0,
        negative=-WIDE["a"],
        empty=np.nan,
        short=WIDE["a"].iloc[:3],
        text=WIDE["a"].astype(object).mask(WIDE.index == 1985, "c. 200"),
    )
    found = fit(bad)
    assert_frame_equal(found.iloc[:4], table)
    assert (found["status"].iloc[4:] == "failed").all()
    causes = ["constant", "negative in 1980", "no counts", "Too few years", "'c. 200' in 1985"]
    assert all(map(str.__contains__, found["message"].iloc[4:], causes))
    expected = false_discovery_control(table["pvalue"])
    np.testing.assert_allclose(found["pvalue_fdr"], [*expected, *[np.nan] * 5])


def test_unforeseen_error_fails_one_row():
    class Brittle(lh.StageStructuredAR):
        def fit(self, **settings):
            return super().fit(**settings) if self.nobs == 24 else 1 / 0

    found = lh.fit_many(Brittle, WIDE, maturity=1, reps=0)
    assert found["status"].tolist() == ["ok", "failed", "ok", "ok"]
    assert "ZeroDivisionError" in found.loc["b", "message"]


def test_options_by_series():
    options = pd.DataFrame(
        {"maturity": [1, np.nan, 2], "adult_survival": [np.nan, 0.5, 0.7]}, index=["c", "b", "a"]
    )
    found = fit(WIDE, options=options)
    model = lh.StageStructuredAR(WIDE["a"], maturity=2, adult_survival=0.7)
    assert_row_is_the_fit(found.loc["a"], model.fit(reps=100, rng=found.loc["a", "seed"]))
    assert "no maturity" in found.loc["b", "message"]
    assert np.isnan(found.loc["c", "D"]) and "no adult_survival" in found.loc["c", "notes"]
    assert "no row for this series" in found.loc["d", "message"]


def test_options_labelled_as_the_table_is():
    options = pd.DataFrame({"series": ["a"], "maturity": [2], "log": [None]})
    row = fit(WIDE[["a"]].rename_axis(columns=None), options=options, reps=0).loc["a"]
    assert row["nobs"] == 23 and row["notes"].endswith("default applies.")


def test_numbered_series_do_not_take_settings_by_row_number():
    with pytest.raises(ValueError, match="only numbered"):
        fit(WIDE.set_axis([1, 2, 3, 4], axis=1), options=pd.DataFrame({"maturity": [1, 2, 1, 2]}))


def test_parameters_and_shared_covariates():
    rain = simulated(9).rename("rain")
    row = fit(WIDE, exog=rain, params="rain").loc["b"]
    results = lh.StageStructuredAR(WIDE["b"], rain, maturity=1).fit(reps=100, rng=row["seed"])
    expected = [results.params["rain"], *results.conf_int().loc["rain"]]
    assert row[["rain", "rain_lower", "rain_upper"]].tolist() == expected


def test_rows_without_years_and_fits_without_tests_say_so():
    found = fit(pd.DataFrame(WIDE.to_numpy()), reps=0)
    assert found["pvalue_fdr"].isna().all()
    assert found["notes"].str.contains("not tested.*No years were given").all()


@pytest.mark.parametrize(
    ("data", "changes", "words"),
    [
        (LONG, {}, "by="),
        (WIDE.rename_axis("yr").reset_index(), {}, "time='yr'"),
        (
            WIDE.set_axis([1, 2, 3, 4], axis=1),
            {"options": pd.DataFrame({"maturity": 1}, [1, 3])},
            "only numbered",
        ),
        (LONG, {"by": "place"}, "by='place' names no column"),
        (LONG.assign(x=1), {"by": "site"}, "value="),
        (LONG.rename(columns={"year": "t"}), {"by": "site"}, "time="),
        (LONG.assign(site=None), {"by": "site"}, "belongs to no series"),
        (WIDE.set_axis([1, "1", 2, 3], axis=1), {}, "Two series"),
        (WIDE[[]], {}, "no series"),
        ("counts.csv", {}, "read_census"),
        (WIDE, {"maturity": 0}, "maturity must"),
        (WIDE, {"adult_survival": 70}, "adult_survival must"),
        (WIDE, {"survival": 0.7}, "'survival' is an argument, but no option"),
        (WIDE, {"options": pd.DataFrame({"log": [True]}, ["a"])}, "needs maturity"),
        (WIDE, {"options": pd.DataFrame({"maturity": [1]}, ["z"])}, "No row of options"),
        (WIDE, {"options": pd.DataFrame({"maturity": [1]}, ["a"]), "maturity": 1}, "both"),
        (WIDE, {"options": {"maturity": 1}}, "options must be"),
        (WIDE, {"params": "theta"}, "'theta'"),
        (WIDE, {"exog": np.arange(25)}, "indexed by year"),
        (WIDE, {"reps": 10}, "too few"),
        (WIDE, {"n_jobs": 0}, "n_jobs"),
    ],
)
def test_fault_of_the_call_raises(data, changes, words):
    with pytest.raises((ValueError, TypeError), match=words):
        fit(data, **changes)


def test_one_progress_bar(capsys):
    fit(WIDE, progress=True)
    shown = capsys.readouterr().err
    assert "series" in shown and "/4" in shown and "intervals" not in shown


@pytest.mark.parametrize("backend", ["loky", "threading"])
def test_workers_change_nothing(table, backend):
    with parallel_config(backend=backend):
        assert_frame_equal(fit(WIDE, n_jobs=2), table, check_exact=True)


def test_backend_that_returns_only_lists(table):
    with parallel_config(backend="multiprocessing"):
        assert_frame_equal(fit(WIDE, n_jobs=1), table, check_exact=True)


def test_dask_cluster_survives_a_dead_worker(table, tmp_path):
    deaths = tmp_path / "deaths"

    class Deadly(lh.StageStructuredAR):
        def fit(self, **settings):
            if not deaths.exists():
                deaths.write_text(str(os.getpid()))
                os._exit(1)
            return super().fit(**settings)

    distributed = pytest.importorskip("distributed")
    with (
        distributed.LocalCluster(
            n_workers=1,
            threads_per_worker=2,
            processes=True,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},  # its health page: any port
            local_directory=str(tmp_path),
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        with parallel_config(backend="dask"):
            path = tmp_path / "run.jsonl"
            found = lh.fit_many(Deadly, WIDE, maturity=1, reps=100, rng=0, checkpoint=path)
        executed = client.run(lambda dask_worker: dask_worker.state.executed_count)
    assert sum(executed.values()) > 0 and int(deaths.read_text()) != os.getpid()
    assert_frame_equal(found, table, check_exact=True)


def test_awkward_real_series(data_dir):
    """Zeros, negatives, gaps, a series that follows its own lag, and the largest counts."""
    long = pd.read_csv(data_dir / "gpdd_annual_long.csv")
    largest = long.loc[long["count"].idxmax(), "series_id"]
    found = fit(long[long["series_id"].isin([1, 10, 1311, 1504, 6082, largest])], by="series_id")
    assert found.index[found["status"] == "failed"].tolist() == [1311, 1504, 6082]
    assert not found["message"].str.contains("unexpectedly").any()
    assert np.isnan(found.loc[10, "K"]) and "K is undefined" in found.loc[10, "notes"]

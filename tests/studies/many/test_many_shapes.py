from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import lifehistory_ts as lh

ACROSS = pd.read_csv(Path(__file__).parent / "years_across.csv", index_col="ID")
COUNTS = lh.ARGenerator([0.5], mean=200, sigma2=900).simulate(25, reps=3, rng=0).round()
COUNTS = pd.DataFrame(COUNTS.to_numpy(), pd.Index(range(1980, 2005), name="year"), list("abc"))
CVS = COUNTS * 0 + np.random.default_rng(0).uniform(0.01, 0.06, COUNTS.shape)


def fit(data, **changes):
    return lh.fit_many(lh.StageStructuredAR, data, maturity=1, reps=0, rng=0, **changes)


def long(table, name):
    return table.reset_index().melt("year", var_name="site", value_name=name)


@pytest.mark.parametrize(
    "table",
    [
        ACROSS,
        ACROSS.reset_index(),
        ACROSS.reset_index(drop=True).rename(columns=int),
        ACROSS.add_prefix("X").assign(species="hare"),
        ACROSS.rename(columns=lambda year: f"{year}/{int(year) % 100 + 1:02}"),
        ACROSS.rename(columns=pd.Timestamp),
        ACROSS.set_axis(ACROSS.index + 1990),
        ACROSS.rename_axis("TimeSeriesID"),
    ],
)
@pytest.mark.parametrize("use", [fit, lh.AgeStructuredVAR, lh.fluctuation_stats])
def test_years_across_are_refused(table, use):
    with pytest.raises(lh.CensusError, match=r"years seem to be the columns \(2000 to 2009\)"):
        use(table)


def test_the_advice_on_years_across_works():
    with pytest.raises(lh.CensusError, match="transpose"):
        fit(ACROSS.reset_index(), by="ID")
    assert fit(ACROSS.T)["nobs"].tolist() == [9] * 12


@pytest.mark.parametrize(
    "index", [COUNTS.index, COUNTS.index.rename(None), pd.RangeIndex(25, name="generation")]
)
def test_series_may_be_numbered_like_years(index):
    table = pd.DataFrame(COUNTS.to_numpy(), index, [2001, 2002, 2003])
    assert fit(table)["mu_D"].tolist() == fit(COUNTS)["mu_D"].tolist()


def test_thousands_of_numbered_runs_are_not_years():
    runs = pd.DataFrame(np.random.default_rng(0).uniform(1, 2, (5, 2200)))
    with pytest.warns(lh.LifeHistoryWarning, match="No years were given"):
        assert len(lh.fluctuation_stats(runs)) == 2200


def test_each_series_gets_its_own_census_errors():
    settings = {"maturity": 1, "reps": 100, "rng": 0}
    table = lh.fit_many(lh.StageStructuredAR, COUNTS, obs_cv=CVS.iloc[::-1, ::-1], **settings)
    for site, row in table.iterrows():
        model = lh.StageStructuredAR(COUNTS[site], maturity=1, obs_cv=CVS[site])
        assert row["mu_D"] == model.fit(reps=100, rng=row["seed"]).derived().loc["mu_D", "estimate"]
    for cvs in (CVS, long(CVS, "n"), long(CVS, "cv").iloc[::-1]):
        same = lh.fit_many(
            lh.StageStructuredAR, long(COUNTS, "n"), by="site", value="n", obs_cv=cvs, **settings
        )
        assert_frame_equal(same, table, check_names=False)


def test_absent_census_error_fails_only_its_series():
    cvs = CVS[["a", "b"]].copy()
    cvs.loc[1990, "b"] = np.nan
    messages = fit(COUNTS, obs_cv=cvs)["message"]
    assert messages["a"] == ""
    assert messages["b"].startswith("obs_cv has no value for 1990.")
    assert messages["c"].startswith("obs_cv has no value for 1980-2004.")
    with pytest.raises(lh.CensusError, match="obs_cv is labelled like no series"):
        fit(COUNTS, obs_cv=CVS.add_suffix("_cv"))


def test_checkpoint_knows_its_census_errors(tmp_path):
    first = fit(COUNTS, obs_cv=CVS, checkpoint=(path := tmp_path / "run"))
    assert_frame_equal(fit(COUNTS, obs_cv=CVS.iloc[::-1], checkpoint=path), first)
    with pytest.raises(ValueError, match="other data or settings"):
        fit(COUNTS, obs_cv=CVS * 1.01, checkpoint=path)

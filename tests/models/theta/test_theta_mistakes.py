"""Mistyped harvests and growth rates, which must not pass for biology."""

import numpy as np
import pandas as pd
import pytest

import lifehistory_ts as lh
from lifehistory_ts.models.base import saving


def herd(cull_of_2011=None):
    """Return a herd of about 1,100 that was not counted in 2011 and three other years."""
    rng = np.random.default_rng(3)
    size = 1100.0
    rows = {}
    for year in range(1990, 2020):
        cull = round(size * rng.uniform(0.1, 0.2))
        if year == 2011 and cull_of_2011:
            cull = cull_of_2011
        rows[year] = {"count": round(size), "cull": cull}
        left = size - cull
        size = left * np.exp(0.33 * (1 - left / 2000) + rng.normal(0, 0.05))
    data = pd.DataFrame(rows, dtype=float).T.rename_axis("year")
    data.loc[[1995, 2003, 2004, 2011], "count"] = np.nan
    return data


def bridged(data, harvest=None, fixed=None, **options):
    if harvest is None:
        harvest = data["cull"]
    fixed = {"theta": 1, **(fixed or {})}
    return lh.ThetaLogistic(data["count"], harvest=harvest, gaps="bridge", fixed=fixed, **options)


@pytest.mark.parametrize("counted", ["before_harvest", "after_harvest"])
@pytest.mark.parametrize("typed", [2000, 4000, 40_000])
def test_a_cull_that_the_herd_cannot_have_borne_names_its_year(typed, counted):
    data = herd()
    data.loc[2011, "cull"] = typed
    with pytest.raises(lh.CensusError, match=f"takes {typed:,} in 2011, an uncounted year"):
        bridged(data, counted=counted, obs_cv=0.08)


def test_a_saved_model_with_such_a_cull_opens_and_says_why_it_has_no_forecast():
    spec = bridged(herd(), fixed={"r1": 0.33}, counted="after_harvest", obs_cv=0.08)._spec
    loaded = saving.duplicate(spec, harvest=spec.options["harvest"] | {2011: 40_000.0})
    with pytest.raises(lh.CensusError, match="Check the harvest, above all in uncounted years"):
        loaded.fit(reps=0, rng=0).get_forecast(1)


def test_a_heavy_cull_that_the_next_count_shows_passes():
    assert bridged(herd(cull_of_2011=950)).nobs == 25


def test_a_vast_release_is_doubted():
    data = herd()
    data.loc[2011, "cull"] = -40_000
    with pytest.warns(lh.LifeHistoryWarning, match="releases 40,000 in 2011"):
        bridged(data)


def test_an_r1_in_percent_is_refused_or_doubted():
    with pytest.raises(ValueError, match=r"for growth of 33% give 0\.29"):
        bridged(herd(), fixed={"r1": 33})
    with pytest.warns(lh.LifeHistoryWarning, match="for growth of 33%"):
        lh.ThetaLogistic(herd()["count"], fixed={"r1": 33})


def test_a_harvest_with_several_index_levels():
    data = herd()
    one_herd = pd.concat({"north": data["cull"]})
    params = [1, 0.33, 2000, 0.003]
    assert bridged(data, one_herd).loglike(params) == bridged(data).loglike(params)
    by_sex = pd.concat({"hinds": data["cull"], "stags": data["cull"]})
    with pytest.raises(lh.CensusError, match="harvest has an index of several levels"):
        bridged(data, by_sex)

"""No option that is True or False takes the text "no" as true."""

import io
from functools import cache, partial

import pytest

import lifehistory_ts as lh

THETA = lh.ThetaLogisticGenerator(theta=1, r1=0.4, K=1000, env_variance=0.05)
PELTS = lh.datasets.load_hare_lynx()


@cache
def ar():
    return lh.StageStructuredAR(PELTS["lynx"], maturity=2).fit(reps=0)


@cache
def var():
    return lh.AgeStructuredVAR(PELTS).fit(reps=0)


@pytest.mark.parametrize(
    ("option", "call"),
    [
        ("log", partial(THETA.green_function, 300)),
        ("log", THETA.time_to_extinction),
        ("progress", partial(lh.detection_rate, THETA, lh.turchin_test, length=10)),
        ("progress", partial(lh.sensitivity_analysis, lh.CohortLeslieGenerator())),
        ("use_t", lambda **flag: ar().t_test("b1 = 0", **flag)),
        ("use_f", lambda **flag: ar().wald_test("b1 = 0", **flag)),
        ("scalar", lambda **flag: ar().wald_test("b1 = 0", **flag)),
        ("scalar", lambda **flag: ar().wald_test_terms(**flag)),
        ("skip_single", lambda **flag: ar().wald_test_terms(**flag)),
        ("remove_data", lambda **flag: ar().save(io.BytesIO(), **flag)),
        ("census_error", lambda **flag: ar().get_forecast(**flag)),
        ("census_error", lambda **flag: ar().get_prediction(**flag)),
        ("scaled", lambda **flag: var().total_reproductive_value(**flag)),
        ("scaled", lambda **flag: var().generator().reproductive_value_variance(**flag)),
        ("orth", lambda **flag: var().irf().errband_mc(**flag)),
        ("orth", lambda **flag: var().irf().plot(**flag)),
    ],
)
def test_text_is_refused(option, call):
    with pytest.raises(ValueError, match=f"{option} must be True or False, not 'no'"):
        call(**{option: "no"})


@pytest.mark.parametrize("value", [1, 0, 1.0, None])
def test_what_released_programs_may_pass_still_works(value):
    assert THETA.green_function(300, log=value).equals(THETA.green_function(300, log=bool(value)))

"""Errors carry fields, so that no code has to search their text."""

import pickle

import numpy as np
import pandas as pd
import patsy
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from joblib import Parallel, delayed

import lifehistory_ts as lh
from lifehistory_ts.census import arguments
from lifehistory_ts.census.formula import evaluate_formula
from lifehistory_ts.exceptions import data_error, option_error, options_at_fault, problem_of

PELTS = lh.datasets.load_hare_lynx()


def test_a_data_error_needs_only_its_text():
    error = lh.CensusError("The count is -3. Correct it. Or remove it.")
    assert error.args == ("The count is -3. Correct it. Or remove it.",)
    assert problem_of(error) == "The count is -3"
    assert options_at_fault(error) == set()
    assert problem_of(np.linalg.LinAlgError("Singular matrix.")) == "Singular matrix"


@given(st.text("ab .'\"\\\n\u00e6"), st.text("ab .'\""))
@example("St. Kilda", "Parus sp.")
@example("St. Mary's. North", 'The "St. Abbs" birds\'. All')
def test_the_problem_never_ends_inside_a_name(name, other):
    problem = f"The model's {name!r} is 0.5 times last years' {[other]}"
    assert problem_of(lh.CensusError(f"{problem}. Leave {name!r} out. It's a copy.")) == problem
    assert problem_of(ValueError(f"{problem}.")) == problem


@pytest.mark.parametrize("gaps", [{}, {"gaps": "bridge"}])
@pytest.mark.parametrize(
    ("counts", "problem"), [(50.0, "constant at 50"), (np.arange(50.0, 70), "exactly linear")]
)
def test_gaps_are_not_blamed_for_a_series_without_noise(counts, problem, gaps):
    series = pd.Series(counts, range(1980, 2020, 2), name="St. Kilda")
    with pytest.raises(lh.CensusError, match=rf"^'St\. Kilda' is {problem}") as caught:
        lh.ThetaLogistic(series, **gaps)
    assert "gaps" not in str(caught.value)


def test_a_stated_problem_is_kept_whole_through_a_pickle():
    error = pickle.loads(pickle.dumps(data_error("'St. Kilda' is constant", "Leave it out.")))
    assert type(error) is lh.CensusError
    assert str(error) == "'St. Kilda' is constant. Leave it out."
    assert problem_of(error) == "'St. Kilda' is constant"


def test_blamed_options_survive_a_pickle():
    error = pickle.loads(pickle.dumps(option_error("These clash.", "gaps", "hold_back")))
    assert type(error) is ValueError
    assert str(error) == "These clash."
    assert options_at_fault(error) == {"gaps", "hold_back"}


def test_fields_come_back_from_another_process():
    with pytest.raises(ValueError) as caught:
        Parallel(2)([delayed(arguments.whole_number)("maturity", 0)])
    assert options_at_fault(caught.value) == {"maturity"}


@pytest.mark.parametrize(
    ("model", "options"),
    [
        (lh.StageStructuredAR, {"maturity": 0}),
        (lh.StageStructuredAR, {"maturity": 1, "log": "yes"}),
        (lh.StageStructuredAR, {"maturity": 3, "hold_back": 1}),
        (lh.StageStructuredAR, {"maturity": 1, "adult_survival_se": 0.1}),
        (lh.StageStructuredAR, {"maturity": 1, "adult_survival": 0.5, "adult_survival_se": 0.9}),
        (lh.AgeStructuredAR, {"lifespan": 2, "net_maternity": [1]}),
        (lh.AgeStructuredAR, {"lifespan": 2, "net_maternity": [1, 1]}),
        (lh.ThetaLogistic, {"r1_se": 0.1}),
        (lh.ThetaLogistic, {"fixed": 1}),
        (lh.ThetaLogistic, {"fixed": {"theta": 999}}),
        (lh.ThetaLogistic, {"theta_bounds": (2, 1)}),
        (lh.ThetaLogistic, {"theta_bounds": (1, 999)}),
        (lh.ThetaLogistic, {"gaps": "bridge", "hold_back": 2}),
        (lh.StageStructuredARMA, {"maturity": 2, "adult_survival": 0.5, "density_acts_on": 3}),
        (lh.MultiSiteAR, {"exists": True}),
        (lh.MultiSiteAR, {"hold_back": 2}),
        (lh.AgeStructuredVAR, {"projection_variances": np.eye(2)}),
        (lh.AgeStructuredVAR, {"projection": -np.eye(2)}),
        (lh.AgeStructuredVAR, {"projection": 2 * np.eye(2)}),
        (lh.AgeStructuredVAR, {"projection": np.zeros((2, 2))}),
        (lh.turchin_test, {"lag": 3}),
    ],
)
def test_a_fault_of_the_shared_options_stops_fit_many(model, options):
    data = PELTS * 1000
    if model in (lh.MultiSiteAR, lh.AgeStructuredVAR):
        data = pd.concat({"north": data}, axis=1, names=["region", "class"])
    with pytest.raises(ValueError) as caught:
        lh.fit_many(model, data, reps=0, **options)
    assert options_at_fault(caught.value) & set(options)


def test_a_fault_of_each_series_own_option_stops_nothing():
    options = pd.DataFrame({"maturity": [0, 0]}, index=["hare", "lynx"])
    table = lh.fit_many(lh.StageStructuredAR, PELTS, options=options, log=True, reps=0)
    assert list(table["status"]) == ["failed", "failed"]


def test_an_option_that_the_message_only_mentions_is_not_blamed():
    options = pd.DataFrame({"adult_survival": [0.5, 0.6]}, index=["hare", "lynx"])
    with pytest.raises(ValueError, match=r"density_acts_on must be one of .*'adult_survival'"):
        lh.fit_many(lh.StageStructuredARMA, PELTS, options=options, maturity=2, density_acts_on=3)


@pytest.mark.parametrize(
    ("mass", "words"),
    [([1, "n/a", 3], r"text \('n/a' for 'elk'\)\."), ([np.nan] * 3, "no value for any population")],
)
def test_a_formula_of_traits_speaks_of_populations(mass, words):
    traits = pd.DataFrame({"y": 1.0, "mass": mass})
    names = patsy.EvalEnvironment([{}])
    with pytest.raises(lh.CensusError, match=words):
        evaluate_formula("y ~ mass", traits, range(3), names, populations=["fox", "elk", "owl"])

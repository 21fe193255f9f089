"""The weights of the variants in a forecast, and the composite null."""

import numpy as np
import pytest

from lifehistory_ts.inference.composite import composite_null, proportional_nulls
from lifehistory_ts.inference.hypothesis import upper_tail_pvalue
from lifehistory_ts.models.base.averaging import average, unit_root_weight
from lifehistory_ts.models.base.family import (
    ForecastDistribution,
    ForecastRequest,
    Variant,
    Variants,
)

REQUEST = ForecastRequest(None, np.empty((1, 0)), 0, 99, None, False, None, {})


def constant(value, **options):
    def runs(shape, rng):
        yield np.full(shape, float(value))

    return Variant(
        lambda *_: ForecastDistribution(runs, lambda: np.full(1, float(value))), **options
    )


def mixed(variants, pvalue, reps=9999, change=0.0):
    counts = np.array([[1 - change / 2], [np.nan], [1 + change / 2]])
    mixture = average(Variants(variants, lambda: pvalue, reps), counts, REQUEST, 1000)
    paths = np.array([year[0] for year in mixture.runs(1, "paths")])
    return paths[0], mixture.mean(paths)[0]


def test_the_unit_root_has_twice_the_pvalue_and_at_most_four_fifths():
    assert [unit_root_weight(p, 99) for p in (0.01, 0.6, np.nan)] == [0, 0.8, 0.8]
    assert unit_root_weight(0.2, 9999) == pytest.approx(0.4, abs=1e-3)


def test_the_mean_is_the_fits_under_regulation_and_then_moves_smoothly():
    variants, pvalues = [constant(0), constant(1, regulated=False)], np.linspace(0.001, 1, 400)
    paths, means = zip(*(mixed(variants, p) for p in pvalues), strict=True)
    np.testing.assert_allclose(np.mean(paths, axis=1), np.minimum(2 * pvalues, 0.8), atol=2e-3)
    assert ((np.array(means) == 0) == (pvalues <= 0.05)).all()
    assert np.diff(means).min() >= 0 and np.diff(means).max() < 0.015
    assert means[-1] == pytest.approx(0.8)


def test_a_scale_has_its_prior_times_its_likelihood():
    for change, lead, odds in ((0, 0, 1), (0, np.log(9), 1 / 3), (0.1, 0, np.exp(1.5))):
        variants = [constant(0, log=False, deviance=lambda lead=lead: -lead), constant(1)]
        paths, mean = mixed(variants, 0.0001, change=change)
        assert (paths.mean(), mean) == pytest.approx([odds / (1 + odds)] * 2, abs=1e-3)


def test_without_a_test_the_fit_has_every_path():
    assert not mixed([constant(0), constant(1), constant(1, regulated=False)], 1, reps=0)[0].any()


def test_a_mean_below_zero_does_not_cancel_another():
    assert mixed([constant(-9), constant(1, regulated=False)], 1)[1] == pytest.approx(0.8)


def pvalue_with_other_nulls(counts, **options):
    """The model's own null gives a p-value near 0, and any other null one of 1."""

    def beyond(observed):
        return 5.0, np.full(999, 6.0)

    others = proportional_nulls(np.c_[counts], None if 0 in counts else beyond, beyond, **options)
    return upper_tail_pvalue(*composite_null(lambda value: (1.0, np.zeros(999)), others)(0.0))


@pytest.mark.parametrize(("cv", "expected"), [(0.075, 0), (0.1, 0.5), (0.125, 1)])
def test_the_null_on_logs_fades_in_as_a_shared_statistic_needs_it(cv, expected):
    counts = [1 - cv, 1 + cv] * 5
    assert pvalue_with_other_nulls(counts, same_statistic=True) == pytest.approx(expected, abs=0.01)
    assert pvalue_with_other_nulls(counts) == 1


@pytest.mark.parametrize(("later", "expected"), [(0.5, 1), (0.6, 0.5), (0.7, 0)])
def test_the_null_for_zeros_fades_in_as_the_counts_fall(later, expected):
    assert pvalue_with_other_nulls([1, 1, 2 * later, 0]) == pytest.approx(expected, abs=0.01)

import numpy as np
import pytest

from lifehistory_ts.models.comparative.inference import chi_bar_root


def test_the_statistic_is_normal_for_a_deviance_of_two_parameters_bounded_at_zero():
    deviances = (np.maximum(np.random.default_rng(0).normal(size=(400_000, 2)), 0) ** 2).sum(axis=1)
    roots = [chi_bar_root(value) for value in np.quantile(deviances, [0.5, 0.95, 0.975])]
    assert roots == pytest.approx([0, 1.645, 1.96], abs=0.02)
    assert chi_bar_root(1e4) == pytest.approx(100, rel=1e-3)

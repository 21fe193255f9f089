import numpy as np
import pandas as pd
import pytest

import lifehistory_ts as lh
from lifehistory_ts.models.comparative.inference import chi_bar_root


def test_the_statistic_is_normal_for_a_deviance_of_two_parameters_bounded_at_zero():
    deviances = (np.maximum(np.random.default_rng(0).normal(size=(400_000, 2)), 0) ** 2).sum(axis=1)
    roots = [chi_bar_root(value) for value in np.quantile(deviances, [0.5, 0.95, 0.975])]
    assert roots == pytest.approx([0, 1.645, 1.96], abs=0.02)
    assert chi_bar_root(1e4) == pytest.approx(100, rel=1e-3)


def test_a_category_near_zero_does_not_pin_its_populations_there():
    walks = lh.ARGenerator([1.0], mean=6, sigma2=0.01, log=True).simulate(15, reps=5, rng=0)
    others = lh.ARGenerator([0.5], mean=6, sigma2=0.01, log=True).simulate(30, reps=20, rng=0)
    counts = pd.concat([walks, others], axis=1, ignore_index=True)
    traits = pd.DataFrame({"other": [0] * 5 + [1] * 20})
    res = lh.ComparativeAR(counts, traits, trend=False).fit()
    of_mean = res.get_prediction(traits[:1]).conf_int().max(axis=None)
    assert res.populations()["upper"].iloc[:5].median() > of_mean / 2

"""The check of pooling speaks when it should, and not otherwise."""

import numpy as np
import pytest

from lifehistory_ts.latent.kernels import likelihood_of
from lifehistory_ts.latent.search import quick_search
from lifehistory_ts.latent.sites.checks import check
from lifehistory_ts.latent.sites.scheme import Scheme
from lifehistory_ts.models.statespace.sites.notes import UNLIKE
from lifehistory_ts.models.statespace.transforms import FreeLags


@pytest.mark.parametrize(
    ("matrix", "unlike"),
    [
        (0.6 * np.eye(8), False),
        (np.diag([0.0, 0.95] * 4), True),
    ],
)
def test_checks(matrix, unlike):
    rng = np.random.default_rng(0)
    logs = rng.normal(0, 0.2, (60, 8))
    for year in range(1, 60):
        logs[year] += matrix @ logs[year - 1]
    scheme = Scheme(
        counts=np.exp(logs),
        covariates=np.empty((60, 0, 1)),
        transform=FreeLags(1),
        whole_counts=False,
        known_variance=np.zeros(60),
        equal_variances=False,
    )
    likelihood = likelihood_of(scheme)
    found = check(scheme, likelihood.fit(quick_search(likelihood).points, np.zeros(1, int))[0], rng)
    assert (found.persistence_pvalue <= UNLIKE) == unlike
    if unlike:
        assert found.departures[::2].max() < found.departures[1::2].min()

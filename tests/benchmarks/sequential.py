"""The p-values of a state-space model's test for many data sets at once, with early stopping."""

from itertools import pairwise

import numpy as np

from lifehistory_ts.latent.initial_state import MeanDraws
from lifehistory_ts.latent.kernels import likelihood_of
from lifehistory_ts.latent.likelihood_ratio import null_noise, signed_roots
from lifehistory_ts.latent.search import quick_search


def tail_pvalues(design, data, value, seeds, reps, *, both):
    """The upper and lower p-values of `fit(reps=reps, rng=seed)` for each data set.

    A data set stops once its p-values have passed 5% (with `both`, 2.5% on each side), since more
    replicates could not change a decision. Those p-values are then lower bounds.
    """
    design = design.for_testing()
    normal, draws = zip(*(null_noise(design, int(seed), reps) for seed in seeds), strict=True)
    normal = np.concatenate(normal, axis=-1)
    draws = MeanDraws(*(np.concatenate([each[i] for each in draws], axis=-1) for i in (0, 1)))
    ratios = signed_roots(design, data, value)
    tallies, active = np.ones((2, len(seeds))), np.arange(len(seeds))
    for start, stop in pairwise(
        np.round(reps * np.array([0, 0.07, 0.15, 0.3, 0.55, 1])).astype(int)
    ):
        if len(active):
            datasets = np.repeat(active, stop - start)
            columns = datasets * reps + np.tile(np.arange(start, stop), len(active))
            fits = ratios.null_parameters(datasets, draws.take(columns))
            replicates = design.simulate(fits, normal[..., columns], data[..., datasets])[0]
            roots = signed_roots(design, replicates, value).roots.reshape(len(active), -1).T
            excess = roots - ratios.roots[active]
            tallies[:, active] += [(excess >= 0).sum(axis=0), (excess <= 0).sum(axis=0)]
            pvalues = tallies / (reps + 1)
            active = np.flatnonzero(pvalues.min(axis=0) <= 0.025 if both else pvalues[0] <= 0.05)
    return pvalues


def estimates(design, data):
    """The corrected mu_D of each data set, by the quick search."""
    likelihood = likelihood_of(design, data)
    return likelihood.process(quick_search(likelihood).points, np.arange(likelihood.count)).strength

"""Where the classes go from the last count, in standard coordinates."""

from __future__ import annotations

import numpy as np

from lifehistory_ts.census.counts import Census
from lifehistory_ts.generators.var.kernel import square_root
from lifehistory_ts.models.var.design import VARDesign


def future_counts(
    design: VARDesign,
    census: Census,
    theta: np.ndarray,
    draws: np.ndarray,
    noise_cov: np.ndarray,
    covariates: np.ndarray,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The mean and variance (years, classes) at `theta`, and (years, draws, classes) paths.

    They run from the last complete count, and take in the classes counted since.
    """
    last = np.flatnonzero(census.counted)[-1]
    since = np.nan_to_num(design.covariates.standard(census.covariates[last + 1 :]))
    drivers = np.vstack([since, design.covariates.standard(covariates)])

    # The first path has no noise, and is the mean. Each other has its own size of noise.
    thetas = np.concatenate([theta[None], draws])
    sizes = np.append(0.0, np.sqrt(design.df_resid / rng.chisquare(design.df_resid, len(draws))))
    factor, shape = square_root(noise_cov).T, (len(thetas), design.classes)

    def noise() -> np.ndarray:
        return sizes[:, None] * (rng.standard_normal(shape) @ factor)

    # Each replicate's plane pivots on its own means; these must pivot on the data's.
    intercepts = theta[0] + noise() / np.sqrt(design.nobs)
    state = np.broadcast_to(design.series[last], shape)
    matrix, unknown = design.matrix(theta), np.zeros_like(noise_cov)
    counts = np.empty((len(covariates), *shape))
    variance = np.empty((len(covariates), design.classes))
    for year, driver in enumerate(drivers, start=last + 1):
        state = np.einsum("ri,rij->rj", state, thetas[:, design.lags])
        state += intercepts + driver @ thetas[:, design.effects] + noise()
        unknown = matrix @ unknown @ matrix.T + noise_cov
        if (ahead := year - len(census.years)) >= 0:
            counts[ahead] = design.to_counts(state)
            variance[ahead] = np.diag(design.mixing @ unknown @ design.mixing.T)
        elif (seen := ~np.isnan(census.counts[year])).any():
            view = design.mixing[seen]
            gain = np.linalg.solve(view @ unknown @ view.T, view @ unknown)
            state += (census.counts[year] - design.to_counts(state))[:, seen] @ gain
            unknown = unknown - unknown @ view.T @ gain
    return counts[:, 0], variance, counts[:, 1:]

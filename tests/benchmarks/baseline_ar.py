"""The yardstick for speed: one simulate-and-refit pass as a plain statsmodels loop."""

import numpy as np
from statsmodels.tsa.ar_model import AutoReg
from statsmodels.tsa.arima_process import arma_generate_sample

YEARS, COEFS = 69, np.array([0.728, -0.057, 0.045])


def statsmodels_pass(reps=10_000):
    normal = np.random.default_rng(0).standard_normal
    for _ in range(reps):
        series = arma_generate_sample([1, *-COEFS], [1], YEARS, distrvs=normal)
        AutoReg(series, len(COEFS)).fit()

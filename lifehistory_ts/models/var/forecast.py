"""Forecasts of the classes, with regulation and with a unit root.

The model is x(t) = c + B z(t) + A x(t-1) + noise, with covariates z. Here x is the counts or their
logarithms in the standard coordinates of a `VARDesign`, with ``counts = center + mixing @ x``.
Coefficients are the matrix [c, B, A]', so its row 0 is the intercept, and the design's slices
`effects` and `lags` find B' and A'. `fitted` is the estimate of that matrix, and `draws` is a stack
of them, one for each path, so that a forecast allows for their doubt.

A `ForecastRequest` holds the census to start from, the future covariates, a random generator and
any `initial` sizes to use in place of the last counts. A `ForecastDistribution` is two functions:
one yields the simulated counts of each coming year, and the other returns the expected counts.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator

import numpy as np

from lifehistory_ts.census.counts import Census, floored_logs
from lifehistory_ts.census.regressors import without_line
from lifehistory_ts.generators.var.kernel import spectral_radius, square_root
from lifehistory_ts.models.base.family import ForecastDistribution, ForecastRequest
from lifehistory_ts.models.var.design import VARDesign
from lifehistory_ts.models.var.replicates import ResampledProcess


class _LinearForecast:
    """The future of `census` on the design's own scale, which is counts or their logarithms.

    `mean` and `variance` are (coming years, classes) at the `fitted` coefficients, and `runs`
    simulates the `draws`. Among the sets of parameters, set 0 is `fitted` and gets no noise, so
    that it follows the mean. The draws come after it.
    """

    def __init__(
        self,
        design: VARDesign,
        census: Census,
        fitted: np.ndarray,
        draws: np.ndarray,
        noise_cov: np.ndarray,
        request: ForecastRequest,
    ) -> None:
        """Draw each set's noise scale, intercept and starting x, and find the mean forecast.

        `census` and any ``request.initial`` must be on the design's scale already. `noise_cov` is
        the estimated covariance of the noise, in standard coordinates.
        """
        self._design = design
        self._fitted = fitted
        self._matrix = design.matrix(fitted)  # A
        self._noise_cov = noise_cov
        # A row of standard normal draws, times this, has the covariance `noise_cov`.
        self._noise_factor = square_root(noise_cov).T
        self._coefs = np.concatenate([fitted[None], draws])  # (sets, regressors, classes)
        self._future_drivers = design.covariates.standard(request.covariates)  # z, a row a year

        # Each draw has its own size of noise, whose square is scaled inverse chi-square. That
        # allows for the doubt in `noise_cov`. The leading 0 takes the noise away from set 0.
        rng = request.rng
        chi_square = rng.chisquare(design.df_resid, len(draws))
        self._noise_scales = np.append(0.0, np.sqrt(design.df_resid / chi_square))

        # The draws' own intercepts are not used: each fits its replicate's means, and not the
        # data's. The other regressors have mean 0, so an intercept is a mean over the n fitted
        # years. Each set therefore gets the fitted one, plus one year's noise over sqrt(n).
        self._intercepts = fitted[0] + self._draw_noise(rng) / np.sqrt(design.nobs)

        # `_start` is each set's x in the last year, as (sets, classes).
        if request.initial is None:
            self._start, start_cov = self._last_year(census, rng)
        else:  # the user's sizes are exact, and the same for every set
            self._start = np.tile(design.to_series(request.initial), (len(self._coefs), 1))
            start_cov = np.zeros_like(noise_cov)
        self.mean, self.variance = self._moments(self._start[0], start_cov)

    def _draw_noise(self, rng: np.random.Generator) -> np.ndarray:
        """Draw one year's noise, as (sets, classes)."""
        normal = rng.standard_normal((len(self._coefs), self._design.n_classes))
        return self._noise_scales[:, None] * (normal @ self._noise_factor)

    def _cov_a_year_later(self, state_cov: np.ndarray) -> np.ndarray:
        return self._matrix @ state_cov @ self._matrix.T + self._noise_cov

    def _last_year(self, census: Census, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Return each set's x in the census's last year, and the covariance of x given the counts.

        Every set starts from the last year in which all classes were counted, and is simulated
        through any later years. Where some classes were counted, a Kalman update moves each
        simulated x to agree with them. Its gain is that of the fitted coefficients.
        """
        design = self._design
        last_complete = np.flatnonzero(census.counted)[-1]  # `counted` means in every class
        # `states` is (sets, classes). One covariance, that of the fitted coefficients, serves all.
        states = np.tile(design.to_series(census.counts[last_complete]), (len(self._coefs), 1))
        state_cov = np.zeros_like(self._noise_cov)

        later = slice(last_complete + 1, None)
        # A missing covariate takes its mean, which is 0.
        later_drivers = np.nan_to_num(design.covariates.standard(census.covariates[later]))
        for drivers, counts in zip(later_drivers, census.counts[later], strict=True):
            # 1. Move each set r a year on: x becomes c + B z + A x + noise, with its own A and B.
            forcing = self._intercepts + drivers @ self._coefs[:, design.effects]
            states = np.einsum("ri,rij->rj", states, self._coefs[:, design.lags])
            states += forcing + self._draw_noise(rng)
            state_cov = self._cov_a_year_later(state_cov)

            counted = ~np.isnan(counts)
            if counted.any():
                # 2. Update. The counted classes are center + H x, with H the `loadings`, and have
                # no error. With P the `state_cov`, `gain` is inv(H P H') H P: the Kalman gain,
                # transposed because each x is a row.
                loadings = design.mixing[counted]
                gain = np.linalg.solve(loadings @ state_cov @ loadings.T, loadings @ state_cov)
                shortfalls = (counts - design.to_counts(states))[:, counted]
                states += shortfalls @ gain
                state_cov = state_cov - state_cov @ loadings.T @ gain
        return states, state_cov

    def _moments(self, state: np.ndarray, state_cov: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each class's mean and variance in the coming years, from those of x today."""
        design = self._design
        fitted = self._fitted
        means = []
        variances = []
        for drivers in self._future_drivers:
            state = state @ fitted[design.lags] + fitted[0] + drivers @ fitted[design.effects]
            state_cov = self._cov_a_year_later(state_cov)
            means.append(design.to_counts(state))
            variances.append(np.diag(design.mixing @ state_cov @ design.mixing.T))
        return np.array(means), np.array(variances)

    def runs(self, shape: tuple[int, int], rng: np.random.Generator) -> Iterator[np.ndarray]:
        """Yield each coming year as (repeats, columns, classes), for a `shape` of the first two.

        The columns take the draws in turn. The repeats of a column differ only in their noise.
        """
        design = self._design
        repeats, columns = shape
        n_draws = len(self._coefs) - 1
        sets = 1 + np.arange(columns) % n_draws
        lag_coefs = self._coefs[sets, design.lags]
        effects = self._coefs[sets, design.effects]
        noise_scales = self._noise_scales[sets, None, None]

        state = self._start[sets, None]  # it grows to (columns, repeats, classes)
        for drivers in self._future_drivers:
            normal = rng.standard_normal((columns, repeats, design.n_classes))
            state = state @ lag_coefs + noise_scales * (normal @ self._noise_factor)
            state += (self._intercepts[sets] + drivers @ effects)[:, None]
            yield design.to_counts(state).swapaxes(0, 1)


def on_counts(
    design: VARDesign, fitted: np.ndarray, draws: np.ndarray, request: ForecastRequest
) -> ForecastDistribution:
    """Return a forecast on counts, with its mean at `fitted` and a path for each of the `draws`."""
    census = request.past.census
    forecast = _LinearForecast(design, census, fitted, draws, design.noise_cov, request)
    return ForecastDistribution(forecast.runs, lambda: forecast.mean)


def on_logs(
    log_design: VARDesign,
    fitted: np.ndarray,
    draws: np.ndarray,
    noise_cov: np.ndarray,
    request: ForecastRequest,
) -> ForecastDistribution:
    """Return a forecast of the counts from coefficients and a noise covariance on logarithms.

    `floored_logs` takes half of a class's least positive count in place of a count of 0.
    """
    census = request.past.census
    log_census = dataclasses.replace(census, counts=floored_logs(census.counts))
    if request.initial is not None:
        # An initial size of 0 gets the same floor as a count of 0. To find each class's floor, add
        # a row of zeros to the counts, and see what `floored_logs` makes of that row.
        with_zeros = np.vstack([census.counts, np.zeros(log_design.n_classes)])
        floors = np.exp(floored_logs(with_zeros)[-1])
        initial = np.where(request.initial > 0, request.initial, floors)
        request = request._replace(initial=np.log(initial))
    # Its runs, mean and variance are those of the logarithms of the counts.
    logs = _LinearForecast(log_design, log_census, fitted, draws, noise_cov, request)

    def runs(shape: tuple[int, int], rng: np.random.Generator) -> Iterator[np.ndarray]:
        return map(np.exp, logs.runs(shape, rng))

    def lognormal_mean() -> np.ndarray:
        return np.exp(logs.mean + logs.variance / 2)

    return ForecastDistribution(runs, lognormal_mean)


def moved_to_logs(
    count_design: VARDesign,
    log_design: VARDesign,
    fitted: np.ndarray,
    draws: np.ndarray,
    request: ForecastRequest,
) -> ForecastDistribution:
    """Return a forecast on logarithms, from `fitted` and `draws` that were estimated on counts.

    Standard coordinates are nearly the same on both scales. So the coefficients serve for
    logarithms too, once they are moved by the difference between the two least-squares fits.
    """
    moved = np.concatenate([fitted[None], draws]) + log_design.raw - count_design.raw
    # Any matrix that this has made explosive is scaled back to a unit root.
    radii = spectral_radius(log_design.matrix(moved))
    moved[:, log_design.lags] /= np.maximum(radii, 1)[:, None, None]

    log_fitted = moved[0]
    log_fitted[0] = log_design.raw[0]  # the regression passes through the means of the logarithms
    return on_logs(log_design, log_fitted, moved[1:], log_design.noise_cov, request)


class VARUnitRoot:
    """The best fit on logarithms in which doubling every class doubles next year's.

    To first order, that is any matrix model without density dependence. Let u be the change in x
    when every class's logarithm rises by 1. Then the restriction is A u = u, a unit root.
    """

    def __init__(self, count_design: VARDesign) -> None:
        # This is the same regression on logarithms, with a count of 0 raised to a small floor.
        design = VARDesign(
            floored_logs(count_design.values), count_design.covariates, count_design.rows
        )
        self._count_design = count_design
        self.log_design = design
        # The logarithms change by mixing @ (the change in x), so u solves mixing @ u = 1.
        self._unit_direction = np.linalg.solve(design.mixing, np.ones(design.n_classes))  # u

        # Fit by restricted least squares. Transposed, A u = u is w' coefs = u', for weights w that
        # are u on the lags' rows and 0 on the rows before them. `design.raw` is the unrestricted
        # fit, and `inverse_gram` is G = inv(X'X) for its regressors X. The restricted fit is
        # ``raw - (Gw / w'Gw) (w' raw - u')``.
        weights = np.append(np.zeros(design.lags.start), self._unit_direction)
        direction = design.inverse_gram @ weights  # Gw
        gain = direction / (weights @ direction)
        excess = weights @ design.raw - self._unit_direction
        self._fitted = design.raw - np.outer(gain, excess)
        self._shrink_explosive_roots(self._fitted)
        # This takes the place of G in the covariance of the restricted coefficients.
        self._restricted_inverse_gram = design.inverse_gram - np.outer(gain, direction)

        # The residuals are inflated for their degrees of freedom, of which the restriction frees 1.
        residuals = design.series[design.rows] - design.regressors @ self._fitted
        self._residuals = residuals * np.sqrt(design.nobs / (design.df_resid + 1))

    @property
    def gain_on_logs(self) -> float:
        """Return how much lower the deviance of the unrestricted fit is on logarithms."""
        logs = self.log_design
        log_det_ratio = _log_det_of_noise(self._count_design) - _log_det_of_noise(logs)
        jacobian = 2 * logs.values[logs.rows].sum()  # makes both deviances those of the counts
        return float(logs.nobs * log_det_ratio - jacobian)

    def _shrink_explosive_roots(self, coefs: np.ndarray) -> None:
        """Shrink the other roots of `coefs`, or of a stack, until none is explosive, in place.

        Those roots govern the proportions among the classes. They belong to the part of A that is
        left when u is projected out of its result, so scaling that part keeps the unit root.
        """
        lags = self.log_design.lags
        u = self._unit_direction
        projection = np.eye(len(u)) - np.outer(u, u) / (u @ u)
        of_proportions = coefs[..., lags, :] @ projection
        share_to_remove = 1 - 1 / np.maximum(spectral_radius(of_proportions), 1)
        coefs[..., lags, :] -= share_to_remove[..., None, None] * of_proportions

    def process(self) -> ResampledProcess:
        """Return this fit as a null for the test: it runs on logarithms and is fitted on counts.

        The test is that of no regulation. The process is x(t) = matrix @ x(t-1) + forcing[t] + a
        resampled residual. `to_fitted_scale` converts each simulated series before it is refitted.
        """
        design = self.log_design
        effects = design.drivers @ self._fitted[design.effects]  # B z(t), as (years, classes)
        if design.covariates.spans_time:
            # The year is a covariate. At a unit root its effect would add up to a curve, so only
            # the effects' residuals from a straight line through the fitted years are kept.
            effects = without_line(effects, design.rows)

        def to_count_coordinates(series: np.ndarray) -> np.ndarray:
            # For a design of logarithms, `to_counts` returns the logarithms of the counts.
            return self._count_design.to_series(np.exp(design.to_counts(series)))

        return ResampledProcess(
            matrix=design.matrix(self._fitted),
            forcing=self._fitted[0] + effects,  # the intercept stays, and gives the drift
            residuals=self._residuals,
            start=design.series[design.used[0]],  # x in the year before the first fitted one
            to_fitted_scale=to_count_coordinates,
        )

    def distribution(self, request: ForecastRequest, count: int) -> ForecastDistribution:
        """Return the forecast, with `count` matrix-normal draws of the restricted coefficients."""
        design = self.log_design
        noise_cov = self._residuals.T @ self._residuals / design.nobs
        normal = request.rng.standard_normal((count, *self._fitted.shape))
        deviations = square_root(self._restricted_inverse_gram) @ normal @ square_root(noise_cov).T
        draws = self._fitted + deviations
        self._shrink_explosive_roots(draws)
        return on_logs(design, self._fitted, draws, noise_cov, request)


def _log_det_of_noise(design: VARDesign) -> float:
    """Return the log determinant of the noise covariance, converted from standard coordinates."""
    log_det_of_mixing = np.log(np.diag(design.mixing)).sum()  # the matrix is triangular
    return np.linalg.slogdet(design.noise_cov)[1] + 2 * log_det_of_mixing

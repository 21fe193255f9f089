"""The one rule for drift and the initial state: their prior, and the likelihood integrated over it.

A series is ``y = X beta + U v + stationary process + census error``. The columns of U are the
process's responses to a displaced start (see mean.py); at a unit root the last of them is a drift.
The coefficients v have a scale mixture of normals as their prior,

    v | k ~ N(0, (k s)^2 I),    k = INITIAL_STATE_SCALES[j] with weight INITIAL_STATE_WEIGHTS[j],

where s^2 is the variance of one year's noise and error. Given k the model is a linear mixed model,
whose restricted likelihood (REML) needs only the weighted cross-products of X, U and y.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from enum import Enum
from functools import cached_property
from typing import NamedTuple

import numpy as np

from lifehistory_ts.inference import batch_algebra

# Half the weight is on a stationary start without drift. The rest spreads from a drift that 30
# years can barely show to a recovery from a small fraction of K. Without the last, a recovery with
# hardly any noise could be explained only by more noise.
INITIAL_STATE_SCALES = (0.0, 0.3, 1.0, 3.0, 10.0, 100.0)
INITIAL_STATE_WEIGHTS = (0.5, 0.2, 0.15, 0.1, 0.04, 0.01)

_NO_SCALE = 1e-9  # stands in for k = 0, so that every component has a precision


class Term(Enum):
    """How a group of the mean's coefficients enters the restricted likelihood."""

    ABSENT = "absent"
    FREE = "free"  # integrated out under a flat prior
    AVERAGED = "averaged"  # integrated out under the scale mixture
    MAXIMISED = "maximised"


class MeanPrior(NamedTuple):
    """A mixture over the coefficients of a mean, with its own k for each averaged group."""

    order: np.ndarray  # of the coefficients: the free ones, the averaged, then the maximised
    free: int
    scales: np.ndarray  # (averaged coefficients, components)
    weights: np.ndarray  # (components,)

    @classmethod
    def of(cls, groups: Sequence[tuple[Term, int]]) -> MeanPrior:
        """From each group's treatment and number of coefficients, in the regressors' order."""
        terms = [term for term, size in groups for _ in range(size)]
        order = np.argsort([list(Term).index(term) for term in terms], kind="stable")
        sizes = [size for term, size in groups if term is Term.AVERAGED and size]
        picks = np.array(
            list(itertools.product(range(len(INITIAL_STATE_SCALES)), repeat=len(sizes))), int
        )
        scales = np.repeat(np.maximum(INITIAL_STATE_SCALES, _NO_SCALE)[picks].T, sizes, axis=0)
        weights = np.array(INITIAL_STATE_WEIGHTS)[picks].prod(axis=1)
        return cls(order, terms.count(Term.FREE), scales, weights)

    @property
    def averaged(self) -> np.ndarray:
        """The places of the averaged coefficients in `order`."""
        return self.free + np.arange(len(self.scales))


class MeanDraws(NamedTuple):
    """The random numbers that turn a `MeanPosterior` into one draw for each column.

    Without `chi_square` they serve a simulated null, which draws only k and v.
    """

    uniform: np.ndarray  # (columns,): picks the component
    normal: np.ndarray  # (coefficients, columns)
    chi_square: np.ndarray | None = None  # over its degrees of freedom: draws a free scale

    @classmethod
    def sample(
        cls, rng: np.random.Generator, coefficients: int, columns: int, df: int | None = None
    ) -> MeanDraws:
        chi_square = None if df is None else rng.chisquare(df, columns) / df
        return cls(rng.random(columns), rng.standard_normal((coefficients, columns)), chi_square)

    @property
    def of_null(self) -> bool:
        return self.chi_square is None

    def take(self, columns: np.ndarray) -> MeanDraws:
        chi_square = None if self.chi_square is None else self.chi_square[columns]
        return MeanDraws(self.uniform[columns], self.normal[:, columns], chi_square)


class MeanPosterior:
    """Generalised least squares under each component of a `MeanPrior`, and their mixture.

    Henderson's mixed-model equations: add the prior precision of v to the diagonal of
    [X U y]' inv(V) [X U y] and factor it as L L'. The last pivot squared is the penalised sum of
    squares S. With n values left by the free coefficients, a component's deviance, less ln|V|, is

        S / scale + n ln(2 pi scale) + sum of ln L[i, i]^2 (free and averaged i) + ln|cov(v)|.

    Parameters
    ----------
    products
        (coefficients + 1, coefficients + 1, columns): the lower triangle, with y last.
    noise_variance
        s^2 for each column, in the units of V.
    values
        The number of values that the likelihood explains.
    free_scale
        Whether V is known only up to a factor. That is then S / n, and otherwise 1.
    """

    def __init__(
        self,
        products: np.ndarray,
        prior: MeanPrior,
        noise_variance: np.ndarray,
        values: int,
        *,
        free_scale: bool,
    ) -> None:
        self._prior, self._free_scale, size = prior, free_scale, values - prior.free
        index, averaged = np.append(prior.order, len(prior.order)), prior.averaged
        lower = products[np.maximum.outer(index, index), np.minimum.outer(index, index)]
        gram = np.repeat(lower[:, :, None], len(prior.weights), axis=2)
        variances = prior.scales[:, :, None] ** 2 * noise_variance
        gram[averaged, averaged] += 1 / variances
        gram[-1, -1] += 1  # so that a perfect fit still has a factor
        batch_algebra.cholesky(gram.reshape(*gram.shape[:2], -1))
        self._factors, squares = gram, gram[-1, -1] ** 2 - 1

        integrated = np.arange(prior.free + len(averaged))
        pivots = gram[integrated, integrated] ** 2
        pivots[averaged] *= variances
        self._scales = squares / size if free_scale else np.ones(squares.shape)
        fit = size * (1 + np.log(self._scales)) if free_scale else squares
        deviances = fit + np.log(pivots).sum(axis=0) - 2 * np.log(prior.weights)[:, None]
        least = deviances.min(axis=0)
        self._masses = np.exp((least - deviances) / 2)
        self.deviance = least - 2 * np.log(self._masses.sum(axis=0)) + size * np.log(2 * np.pi)

    @cached_property
    def weights(self) -> np.ndarray:
        """(components, columns): the posterior probability of each."""
        return self._masses / self._masses.sum(axis=0)

    def presence(self) -> np.ndarray:
        """(coefficients, columns): the posterior probability that each is not 0."""
        prior = self._prior
        present = np.ones((len(prior.order), self.weights.shape[1]))
        present[prior.order[prior.averaged]] = (prior.scales > _NO_SCALE) @ self.weights
        return present

    def _solved(self, factors: np.ndarray, shift: np.ndarray | float = 0.0) -> np.ndarray:
        coefs = batch_algebra.solve_upper(factors, factors[-1, :-1] + shift)
        return coefs[np.argsort(self._prior.order)]

    @cached_property
    def _by_component(self) -> np.ndarray:
        """(coefficients, components, columns): the conditional means."""
        factors = self._factors.reshape(*self._factors.shape[:2], -1)
        return self._solved(factors).reshape(-1, *self.weights.shape)

    def estimate(self, draws: MeanDraws | None = None) -> tuple[np.ndarray, np.ndarray]:
        """The scale and the coefficients: their posterior means, or one draw for each column."""
        if draws is None:
            scale = (self.weights * self._scales).sum(axis=0)
            return scale, (self.weights * self._by_component).sum(axis=1)
        columns = np.arange(len(draws.uniform))
        chosen = (self.weights.cumsum(axis=0)[:-1] < draws.uniform).sum(axis=0)
        scale, normal = self._scales[chosen, columns], draws.normal
        if draws.chi_square is None:
            normal = normal * np.isin(np.arange(len(normal)), self._prior.averaged)[:, None]
        elif self._free_scale:
            scale = scale / draws.chi_square
        return scale, self._solved(self._factors[:, :, chosen, columns], np.sqrt(scale) * normal)

    def variance(self, contrast: np.ndarray) -> np.ndarray:
        """That of a (coefficients, columns) contrast: within components plus between them."""
        factors = self._factors.reshape(*self._factors.shape[:2], -1)
        tiled = np.tile(contrast[self._prior.order], len(self.weights))
        within = (batch_algebra.solve_lower(factors, tiled) ** 2).sum(axis=0)
        means = (contrast[:, None] * self._by_component).sum(axis=0)
        between = (means - (self.weights * means).sum(axis=0)) ** 2
        return (self.weights * (self._scales * within.reshape(means.shape) + between)).sum(axis=0)

"""This module gives drift and the initial state their prior, and integrates them out under it.

A series is ``y = X beta + U v + stationary process + census error``. The columns of U are the
process's responses to a displaced start (see mean.py); at a unit root the last of them is a drift.
The coefficients v have a scale mixture of normals as their prior,

    v | k ~ N(0, (k s)^2 I),    k = INITIAL_STATE_SCALES[j] with weight INITIAL_STATE_WEIGHTS[j],

where s^2 is the variance of one year's noise and error. Each value of k is a "component". Given k
the model is a linear mixed model, whose restricted likelihood (REML) needs only the cross-products
of X, U and y, weighted by the inverse of V, the covariance of the process and the error.

The full likelihood takes the best k and v, and is "charged" for them. Its deviance gains

    |v|^2 / (k s)^2 + ln|I + (k s)^2 U' P U| + 2 ln(weight of 0 / weight of k),

where P is inv(V) with the level and any line projected out. The first term joins the sum of
squares, and the other two are the component's "charge". At the best level, the full likelihood is
thus that of v = 0 times the posterior odds of k against 0, which are 1 if the best k is 0.

The last axis of an array holds "columns", each a separate problem. A deviance is minus twice a
log-likelihood.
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

    ABSENT = "absent"  # not in the model
    FREE = "free"  # integrated out under a flat prior
    AVERAGED = "averaged"  # integrated out under the scale mixture
    MAXIMISED = "maximised"  # set to its best value


class MeanPrior(NamedTuple):
    """A mixture over the coefficients of a mean, with its own k for each averaged group."""

    order: np.ndarray  # the coefficients' positions: the free ones, the averaged, the maximised
    free: int  # the number of free coefficients
    scales: np.ndarray  # (averaged coefficients, components): each one's k
    weights: np.ndarray  # (components,): the prior probabilities; the first has every k = 0
    is_charged: bool = False  # whether the best component is taken and charged for, with no mixing
    charges: np.ndarray | None = None  # (components, columns), if another regression found them
    centres: np.ndarray | None = None  # (averaged coefficients, columns): their prior means, or 0

    @classmethod
    def of(cls, groups: Sequence[tuple[Term, int]]) -> MeanPrior:
        """Return the prior for these groups of regressors, each a treatment and a number.

        There is a component for every combination of the averaged groups' scales. Its weight is the
        product of theirs, and all the coefficients of one group share its k.
        """
        terms = [term for term, size in groups for _ in range(size)]
        # Sort the coefficients by treatment, in the order in which `Term` lists its members.
        ranks = [list(Term).index(term) for term in terms]
        order = np.argsort(ranks, kind="stable")

        # A component is one choice of k for each averaged group. `choices` is (components, groups).
        sizes = [size for term, size in groups if term is Term.AVERAGED and size > 0]
        combinations = itertools.product(range(len(INITIAL_STATE_SCALES)), repeat=len(sizes))
        choices = np.array(list(combinations), dtype=int)
        scales_by_group = np.maximum(INITIAL_STATE_SCALES, _NO_SCALE)[choices].T
        scales = np.repeat(scales_by_group, sizes, axis=0)
        weights = np.array(INITIAL_STATE_WEIGHTS)[choices].prod(axis=1)
        return cls(order, terms.count(Term.FREE), scales, weights)

    @property
    def averaged(self) -> np.ndarray:
        """Return the places of the averaged coefficients in `order`."""
        return self.free + np.arange(len(self.scales))

    def of_averaged_only(self) -> MeanPrior:
        """Return this prior for a regression on nothing but the averaged coefficients."""
        return self._replace(order=np.arange(len(self.scales)), free=0)


class Penalty(NamedTuple):
    """What the full likelihood pays for the best mean, with a value for each column."""

    squares: np.ndarray  # added to the sum of squares, and so divided by any free scale
    charge: np.ndarray  # added to the deviance


class MeanDraws(NamedTuple):
    """The random numbers that turn a `MeanPosterior` into one draw for each column.

    With `chi_square` they draw everything: k, the scale and all the coefficients. Without it they
    serve a simulated null, which draws only k and v.

    A "simulated null" is a data set simulated under the null hypothesis of a test. It keeps the
    estimates of the scale and of the maximised coefficients, and the free ones are at their best
    given the drawn v.
    """

    uniform: np.ndarray  # (columns,): picks the component
    normal: np.ndarray  # (coefficients, columns): draws the coefficients
    chi_square: np.ndarray | None = None  # (columns,), over its degrees of freedom: draws the scale

    @classmethod
    def sample(
        cls, rng: np.random.Generator, coefficients: int, columns: int, df: int | None = None
    ) -> MeanDraws:
        """Draw the numbers. Without `df`, the scale's degrees of freedom, they serve a null."""
        chi_square = None
        if df is not None:
            chi_square = rng.chisquare(df, columns) / df
        uniform = rng.random(columns)
        normal = rng.standard_normal((coefficients, columns))
        return cls(uniform, normal, chi_square)

    @property
    def of_null(self) -> bool:
        """Return whether these draws serve a simulated null."""
        return self.chi_square is None

    def take(self, columns: np.ndarray) -> MeanDraws:
        """Return the draws of these columns."""
        chi_square = None if self.chi_square is None else self.chi_square[columns]
        return MeanDraws(self.uniform[columns], self.normal[:, columns], chi_square)


class MeanPosterior:
    """Generalised least squares under each component of a `MeanPrior`, and their mixture.

    These are Henderson's mixed-model equations. Add the prior precision of v to the diagonal of
    [X U y]' inv(V) [X U y], and factor it as L L'. The last pivot squared is the penalised sum of
    squares S. With n values left by the free coefficients, a component's deviance, less ln|V|, is

        S / scale + n ln(2 pi scale) + sum of ln L[i, i]^2 (free and averaged i) + ln|cov(v)|.

    Parameters
    ----------
    products
        The lower triangle of those cross-products, as (coefficients + 1, coefficients + 1,
        columns). The coefficients are in the regressors' own order, and y is last.
    prior
        How each coefficient is treated.
    noise_variance
        s^2 for each column, in the units of V.
    n_values
        The number of values that the likelihood explains.
    free_scale
        Whether V is known only up to a factor, the scale. That is then S / n, and otherwise 1.

    Attributes
    ----------
    deviance
        That of the mixture for each column, less ln|V|. Under a charged prior it is that of the
        best component, which then has all the weight.
    charges
        Under a charged prior, that of each component, as (components, columns).
    """

    def __init__(
        self,
        products: np.ndarray,
        prior: MeanPrior,
        noise_variance: np.ndarray,
        n_values: int,
        *,
        free_scale: bool,
    ) -> None:
        self._prior = prior
        self._free_scale = free_scale
        # A charged prior serves the full likelihood, in which a free coefficient uses up no value.
        df = n_values if prior.is_charged else n_values - prior.free  # n
        averaged = prior.averaged

        # 1. Put the products in the prior's order, with y still last, reading only the lower
        # triangle. Each component gets a copy: (rows, rows, components, columns).
        index = np.append(prior.order, len(prior.order))
        # Entry (i, j) is read from the larger of its two old positions as row, and the smaller as
        # column.
        reordered = products[np.maximum.outer(index, index), np.minimum.outer(index, index)]
        matrices = np.repeat(reordered[:, :, None], len(prior.weights), axis=2)

        # 2. Add the prior precision of v, and factor in place. S has 1 added meanwhile, so that a
        # perfect fit still has a factor. That changes only the last pivot. The variances (k s)^2
        # are (averaged coefficients, components, columns), and [averaged, averaged] picks their
        # entries on the diagonal. `cholesky` overwrites the view, and so `matrices`, with L.
        prior_variances = prior.scales[:, :, None] ** 2 * noise_variance
        matrices[averaged, averaged] += 1 / prior_variances
        if prior.centres is not None:
            # With prior means c the penalty is |v - c|^2 / (k s)^2, which adds c / (k s)^2 to the
            # products of U with y. Its term in c^2 is left out, as S is then found without the last
            # pivot.
            matrices[-1, averaged] += prior.centres[:, None] / prior_variances
        self._prior_variances = prior_variances
        matrices[-1, -1] += 1
        batch_algebra.cholesky(_merge_components(matrices))
        self._factors = matrices
        if prior.centres is None:
            squares = self._factors[-1, -1] ** 2 - 1
        else:
            # A narrow prior away from 0 would leave that pivot no digits. So S is summed afresh,
            # from the weights that turn the regressors and y into the residuals.
            coefs = self._means_by_component[prior.order]
            # The residuals are [X U y] (-coefs, 1)'. Below, k is the component and r the column.
            to_residuals = np.insert(-coefs, len(coefs), 1.0, axis=0)
            squares = np.einsum("ikr,ijr,jkr->kr", to_residuals, reordered, to_residuals)
            squares += self._prior_squares()

        # 3. Find each component's deviance, but for n ln(2 pi), and weigh it by its prior.
        if free_scale:
            self._scales = squares / df
            # This is S / scale + n ln(scale), at the best scale S / n.
            misfit = df * (1 + np.log(self._scales))
        else:
            self._scales = np.ones(squares.shape)
            misfit = squares
        # A maximised coefficient is not integrated over, so it adds nothing to the determinant.
        # cov(v) is diagonal, so multiplying by the prior variances brings in ln|cov(v)|.
        integrated = np.arange(prior.free + len(averaged))
        determinant_terms = self._factors[integrated, integrated] ** 2
        determinant_terms[averaged] *= prior_variances
        if prior.is_charged:
            # Nothing is mixed, so step 4 is not needed. The best component gets a mass of 1, and
            # the others 0. The free coefficients are maximised too, so their terms are left out.
            self.charges: np.ndarray = self._charges(determinant_terms[averaged])
            deviances = misfit + self.charges
            best = deviances.argmin(axis=0)
            self._masses = np.eye(len(deviances))[:, best]
            self.deviance = deviances.min(axis=0) + df * np.log(2 * np.pi)
            return
        log_det = np.log(determinant_terms).sum(axis=0)
        deviances = misfit + log_det - 2 * np.log(prior.weights)[:, None]

        # 4. Sum the components' likelihoods, each relative to the largest so that none underflows.
        # A likelihood is exp(-deviance / 2).
        least = deviances.min(axis=0)
        self._masses = np.exp((least - deviances) / 2)
        self.deviance = least - 2 * np.log(self._masses.sum(axis=0)) + df * np.log(2 * np.pi)

    def _charges(self, determinant_terms: np.ndarray) -> np.ndarray:
        """Return each component's charge, given the factors of |I + (k s)^2 U' P U|."""
        prior = self._prior
        if prior.charges is not None:
            return prior.charges
        odds_against = prior.weights[0] / prior.weights
        return np.log(determinant_terms).sum(axis=0) + 2 * np.log(odds_against)[:, None]

    def _prior_squares(self) -> np.ndarray:
        """Return |v|^2 / (k s)^2 at the best v of each component, as (components, columns)."""
        prior = self._prior
        departures = self._means_by_component[prior.order[prior.averaged]]
        if prior.centres is not None:
            departures = departures - prior.centres[:, None]
        return (departures**2 / self._prior_variances).sum(axis=0)

    def penalty(self) -> Penalty:
        """Return the penalty of the best component of a charged prior, at its best coefficients."""
        best = self.weights.argmax(axis=0)
        columns = np.arange(len(best))
        return Penalty(self._prior_squares()[best, columns], self.charges[best, columns])

    @cached_property
    def weights(self) -> np.ndarray:
        """Return the posterior probability of each component, as (components, columns)."""
        return self._masses / self._masses.sum(axis=0)

    def presence(self) -> np.ndarray:
        """Return the probability that each coefficient is not 0, as (coefficients, columns)."""
        prior = self._prior
        probabilities = np.ones((len(prior.order), self.weights.shape[1]))
        probabilities[prior.order[prior.averaged]] = (prior.scales > _NO_SCALE) @ self.weights
        return probabilities

    def _coefficients(self, factors: np.ndarray, noise: np.ndarray | float = 0.0) -> np.ndarray:
        """Return the coefficients in the regressors' own order, from (rows, rows, columns) of L.

        They solve L' coefs = the last row of L, plus `noise`. Without noise they are the estimates.
        Normal noise with the scale as its variance makes them a draw from the posterior.
        """
        coefs = batch_algebra.solve_upper(factors, factors[-1, :-1] + noise)
        return coefs[np.argsort(self._prior.order)]

    @cached_property
    def _means_by_component(self) -> np.ndarray:
        """Return the coefficients' posterior means, as (coefficients, components, columns)."""
        means = self._coefficients(_merge_components(self._factors))
        return means.reshape(-1, *self._factors.shape[2:])

    def estimate(self, draws: MeanDraws | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Return the scale, as (columns,), and the coefficients, as (coefficients, columns).

        They are the means over the components, or with `draws` one posterior draw for each column.

        `draws` holds the random numbers for that. If they serve a simulated null, only the
        component and v are drawn: the scale and the maximised coefficients are the component's
        estimates, and the free coefficients are at their best given v.
        """
        if draws is None:
            scale = (self.weights * self._scales).sum(axis=0)
            return scale, (self.weights * self._means_by_component).sum(axis=1)

        # 1. Draw the component, by inverting its distribution function. Its number is how many of
        # the cumulative probabilities lie below the uniform draw. The last of those is left out,
        # so that rounding below 1 cannot give a number past the last component.
        columns = np.arange(len(draws.uniform))
        component = (self.weights.cumsum(axis=0)[:-1] < draws.uniform).sum(axis=0)

        # 2. Draw a free scale. A null keeps its estimate, and has noise only for v.
        scale = self._scales[component, columns]
        normal = draws.normal
        if draws.of_null:
            # The rows of `normal` are in the prior's order, as those of L are.
            is_averaged = np.isin(np.arange(len(normal)), self._prior.averaged)
            normal = normal * is_averaged[:, None]
        elif self._free_scale:
            # The posterior of the scale is S over a chi-square with n degrees of freedom. Here
            # both are already divided by n.
            scale = scale / draws.chi_square

        # 3. Draw the coefficients, given both.
        factors = self._factors[:, :, component, columns]  # each column's L, for its own component
        return scale, self._coefficients(factors, np.sqrt(scale) * normal)

    def variance(self, contrast: np.ndarray) -> np.ndarray:
        """Return the posterior variance of a weighted sum of the coefficients, for each column.

        `contrast` holds its weights c, as (coefficients, columns). The variance is the mean of that
        within the components, scale * |inv(L) c|^2, plus that between their means.
        """
        # Repeat c to match the merged axis of the factors, (components * columns).
        for_each_component = np.tile(contrast[self._prior.order], len(self.weights))
        whitened = batch_algebra.solve_lower(_merge_components(self._factors), for_each_component)
        within = self._scales * (whitened**2).sum(axis=0).reshape(self.weights.shape)
        means = (contrast[:, None] * self._means_by_component).sum(axis=0)
        between = (means - (self.weights * means).sum(axis=0)) ** 2
        return (self.weights * (within + between)).sum(axis=0)


def _merge_components(matrices: np.ndarray) -> np.ndarray:
    """Return a view of (rows, rows, components, columns) with its last two axes as one."""
    rows = len(matrices)
    return matrices.reshape(rows, rows, -1)

"""The model of all populations together: a mixture over the cells of each likelihood table.

Series i has the likelihood r_i' T_i c_i, where T_i is its table from `likelihood`. The weights of
the rows and of the columns are products of independent margins:

    r_i = [share_i x strength weights x start weights, (1 - share_i) x weights of the walks]
    c_i = momentum weights x error weights

The strength weights are those of a few beta distributions, mixed by a margin of their own. Here
share_i is the chance of being regulated. The mean strength, with unregulated populations
counted as 0, is exp(traits x coefficients). The traits also act on how that mean divides into a
share and a strength, and on every margin. So a trait that only goes with census error, cycles or
bends is not taken for one that goes with regulation.

The parameters are scaled so that each has a standard normal prior. The priors keep the maximum
finite when a mean or a weight is 0, and are wide enough to leave alone what the data determine.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special

from lifehistory_ts.models.comparative.processes import (
    EQUILIBRIUM_WANDER_SCALES,
    ERROR_SHARES,
    FRACTIONS,
    MOMENTA,
    START_SCALES,
    WALK_KINDS,
)
from lifehistory_ts.models.comparative.strengths import HIGHEST_MEAN, SHAPES, weights_by_log_mean

# The least mean of regulated populations, as a fraction: a mu_D of 0.05, which halves a deviation
# in 14 years. A lower overall mean is put down to fewer of them, since no census could tell.
LOWEST_REGULATED_MEAN = 0.025

# The prior of the log mean strength is centred on this fraction. Its SD of 3 is a factor of 20.
PRIOR_MEAN = 0.125
MEAN_SD = 3.0
# The excess says how far the mean of regulated populations lies above the mean of all, as a share
# of the room up to HIGHEST_MEAN. These are the prior mean and SDs of its logit.
EXCESS_CENTRE = -3.0
EXCESS_SD = 2.5
EXCESS_TRAIT_SD = 1.5
# The prior SDs of a margin's logits. Smooth patterns may be large, and single levels differ less.
MOMENTUM_SLOPE_SD = 6.0
ERROR_SLOPE_SD = 2.5
SHAPE_SLOPE_SD = 1.5
CURVATURE_SD = 3.0
FIRST_KIND_SD = 4.0
KIND_SD = 2.0
LEVEL_SD = 1.0
TRAIT_SD = 2.0

_WALKS = len(WALK_KINDS)
_LOG_MEAN_RANGE = (-40.0, 20.0)  # beyond it the powers of a mean would overflow


class Margin:
    """Weights over some levels: the softmax of a pattern for all series, plus tilts by traits.

    Parameters
    ----------
    features
        (levels, features): the patterns of the logits, each times its prior SD.
    tilts
        (levels, tilts): the patterns on which the traits act, likewise.
    traits
        (series, columns), without the constant.
    first
        The position of this margin's first parameter. Those of the features precede the traits'.
    """

    def __init__(
        self, features: np.ndarray, tilts: np.ndarray, traits: np.ndarray, first: int
    ) -> None:
        self._features = features
        self._tilts = tilts
        self._traits = traits
        self.levels = len(tilts)
        self.shared = slice(first, first + features.shape[1])
        self.by_trait = slice(self.shared.stop, self.shared.stop + tilts.shape[1] * traits.shape[1])

    @classmethod
    def of_grid(cls, levels: int, slope_sd: float, traits: np.ndarray, first: int) -> Margin:
        """Return a margin over ordered values. Its first two parameters are a slope and a curve."""
        position = np.linspace(-1, 1, levels)
        features = [slope_sd * position, CURVATURE_SD * position**2, LEVEL_SD * np.eye(levels)]
        tilts = np.column_stack([TRAIT_SD * position, CURVATURE_SD * position**2])
        return cls(np.column_stack(features), tilts, traits, first)

    @classmethod
    def of_kinds(cls, kinds: list[str], traits: np.ndarray, first: int) -> Margin:
        """Return a margin over one plain level, followed by kinds that each come in sizes."""
        labels = np.array(kinds)
        is_plain = labels == labels[0]
        features = [FIRST_KIND_SD * is_plain]
        for kind in dict.fromkeys(kinds[1:]):
            is_of_kind = labels == kind
            size = np.zeros(len(kinds))
            size[is_of_kind] = np.linspace(-1, 1, is_of_kind.sum())
            features += [KIND_SD * is_of_kind, KIND_SD * size]
        features.append(LEVEL_SD * np.eye(len(kinds))[:, 1:])
        tilts = TRAIT_SD * is_plain[:, None]
        return cls(np.column_stack(features), tilts, traits, first)

    def weights(self, params: np.ndarray) -> np.ndarray:
        """Return the weights, as (series, levels)."""
        effects = params[self.by_trait].reshape(self._tilts.shape[1], self._traits.shape[1])
        logits = self._tilts @ effects @ self._traits.T
        logits += (self._features @ params[self.shared])[:, None]
        odds = np.exp(logits - logits.max(axis=0))
        return (odds / odds.sum(axis=0)).T

    def fill_scores(self, scores: np.ndarray, by_logit: np.ndarray) -> None:
        """Write this margin's columns of `scores`, from the derivatives by each level's logit."""
        scores[:, self.shared] = by_logit @ self._features
        scores[:, self.by_trait] = _products(by_logit @ self._tilts, self._traits)


class Split(NamedTuple):
    """How each series' mean strength divides: mean = share x regulated mean. All are (series,)."""

    share: np.ndarray  # the chance of being regulated
    regulated_mean: np.ndarray  # as a fraction of the largest stable strength
    mean_by_predictor: np.ndarray  # d ln(mean) / d(traits x coefficients): 1 unless it is capped
    regulated_by_predictor: np.ndarray  # the same for ln(regulated mean)
    regulated_by_excess: np.ndarray  # d ln(regulated mean) / d logit(excess)


class Weights(NamedTuple):
    """Every margin of the mixture. The arrays are (series, levels), or have one row for all."""

    split: Split
    shapes: np.ndarray
    strengths_by_shape: np.ndarray  # (series, shapes, strengths)
    strengths: np.ndarray
    starts: np.ndarray
    walks: np.ndarray
    momenta: np.ndarray
    errors: np.ndarray

    def of_rows(self) -> np.ndarray:
        """Return r, the weights of the tables' rows."""
        share = self.split.share[:, None]
        regulated = _products(share * self.strengths, self.starts)
        return np.hstack([regulated, (1 - share) * self.walks])

    def of_columns(self) -> np.ndarray:
        """Return c, the weights of the tables' columns."""
        return _products(self.momenta, self.errors)


class Posterior(NamedTuple):
    """What each series' counts say, given the weights. The arrays are (series, levels)."""

    likelihood: np.ndarray  # (series,): relative to the peak of its table
    # The likelihood if it is regulated with each strength, or is each kind of walk, over its own.
    strength_ratios: np.ndarray
    walk_ratios: np.ndarray
    # The posterior probabilities. Those of the starts sum to the chance of being regulated.
    starts: np.ndarray
    momenta: np.ndarray
    errors: np.ndarray


def _products(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return each series' products of a level of `first` and one of `second`, in one row."""
    products = np.einsum("ij,ik->ijk", first, second)
    return products.reshape(len(products), -1)


def _row_sums(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return the sum of first x second in each row."""
    return np.einsum("ij,ij->i", first, second)


def standard_traits(traits: np.ndarray) -> np.ndarray:
    """Return centred columns that span the same traits, and whose coding no longer matters.

    They are orthonormal when each series is weighted by its leverage. The leverages of a category
    sum to about 1, so standard normal coefficients give a rare one the same prior as a common one.
    """
    orthonormal, triangle = np.linalg.qr(traits - traits.mean(axis=0))
    orthonormal *= np.sign(np.diag(triangle))  # or the signs would follow the order of the series
    leverages = (orthonormal**2).sum(axis=1, keepdims=True)
    variances, axes = np.linalg.eigh(orthonormal.T @ (leverages * orthonormal))
    symmetric_inverse_root = axes / np.sqrt(variances) @ axes.T
    return orthonormal @ symmetric_inverse_root


class Mixture:
    """The weights as functions of the parameters, and the likelihood with its derivatives.

    Parameters
    ----------
    traits
        (series, columns), with a constant first, of full rank.
    limits
        (series,): the largest stable strength of each, in the units that are compared.
    wandering_equilibrium
        Whether the tables have rows for regulated populations whose equilibrium wanders.
    any_regulated
        False gives the null model, in which every share is 0.
    """

    def __init__(
        self,
        traits: np.ndarray,
        limits: np.ndarray,
        *,
        wandering_equilibrium: bool = False,
        any_regulated: bool = True,
    ) -> None:
        if traits.shape[1] == 1 and np.ptp(limits) == 0:
            # All series have the same weights, so one row is computed, and broadcasts.
            traits = traits[:1]
            limits = limits[:1]
        self.limits = limits
        self._any_regulated = any_regulated
        series, columns = traits.shape
        standard = standard_traits(traits[:, 1:])
        self._centre = np.log(PRIOR_MEAN * limits).mean()
        self._mean_design = MEAN_SD * np.column_stack([np.ones(series), standard])
        self._excess_design = np.column_stack(
            [np.full(series, EXCESS_SD), EXCESS_TRAIT_SD * standard]
        )
        # The traits' own coefficients are this matrix times the parameters of the mean.
        orthonormal, triangle = np.linalg.qr(traits)
        self._to_coefs = np.linalg.solve(triangle, orthonormal.T @ self._mean_design)

        # Where each part stands among the parameters.
        self.mean = slice(0, columns)
        self.excess = slice(columns, 2 * columns)
        self.shapes = Margin.of_grid(len(SHAPES), SHAPE_SLOPE_SD, standard, self.excess.stop)
        start_kinds = ["stationary"] + ["distant"] * len(START_SCALES)
        if wandering_equilibrium:
            start_kinds += ["wandering"] * len(EQUILIBRIUM_WANDER_SCALES)
        self.starts = Margin.of_kinds(start_kinds, standard, self.shapes.by_trait.stop)
        self.walks = Margin.of_kinds(WALK_KINDS, standard, self.starts.by_trait.stop)
        self.momenta = Margin.of_grid(
            len(MOMENTA), MOMENTUM_SLOPE_SD, standard, self.walks.by_trait.stop
        )
        self.errors = Margin.of_grid(
            len(ERROR_SHARES), ERROR_SLOPE_SD, standard, self.momenta.by_trait.stop
        )
        self.size = self.errors.by_trait.stop

    @property
    def identified_size(self) -> int:
        """The number of parameters that the data could tell apart without the priors."""
        size = self.excess.stop
        for margin in (self.shapes, self.starts, self.walks, self.momenta, self.errors):
            size += margin.levels - 1 + margin.by_trait.stop - margin.by_trait.start
        return size

    def coefs(self, params: np.ndarray) -> np.ndarray:
        """Return the constant and the traits' effects on the logarithm of the mean strength."""
        coefs = self._to_coefs @ params[self.mean]
        coefs[0] += self._centre
        return coefs

    def median_bias(self, params: np.ndarray, replicates: np.ndarray) -> np.ndarray:
        """Return the bias of the coefficients at `params`, from `replicates` with one in each row.

        It is the median bias of each series' log mean, carried back by least squares. A mean of the
        replicates would be ruled by those near 0. A median of each coefficient would depend on the
        coding of the traits, and let the noise of a rare category into all the others.
        """
        of_series = self._mean_design @ (replicates - params)[:, self.mean].T
        of_params = np.linalg.lstsq(self._mean_design, np.median(of_series, axis=1), rcond=None)[0]
        return self._to_coefs @ of_params

    def mean_params(self, coefs: np.ndarray) -> np.ndarray:
        """Return the parameters of the mean that give these `coefs`."""
        centred = np.append(coefs[0] - self._centre, coefs[1:])
        return np.linalg.solve(self._to_coefs, centred)

    def _split(self, params: np.ndarray) -> Split:
        """Divide each mean strength into a share of regulated populations and their mean."""
        # 1. The mean, as a fraction, is capped smoothly at HIGHEST_MEAN.
        predictor = np.clip(self._centre + self._mean_design @ params[self.mean], *_LOG_MEAN_RANGE)
        uncapped = np.exp(predictor) / self.limits
        mean_by_predictor = 1 / (1 + (uncapped / HIGHEST_MEAN) ** 8)
        mean = uncapped * mean_by_predictor ** (1 / 8)

        # 2. The regulated mean is at least a smooth maximum of that and LOWEST_REGULATED_MEAN.
        least = (mean**4 + LOWEST_REGULATED_MEAN**4) ** (1 / 4)
        least_by_predictor = mean**4 / least**3 * mean_by_predictor
        excess = special.expit(EXCESS_CENTRE + self._excess_design @ params[self.excess])
        room = HIGHEST_MEAN - least
        regulated_mean = least + excess * room

        # 3. The share makes up the rest.
        share = mean / regulated_mean if self._any_regulated else np.zeros(len(mean))
        return Split(
            share=np.minimum(share, 1),
            regulated_mean=regulated_mean,
            mean_by_predictor=mean_by_predictor,
            regulated_by_predictor=(1 - excess) * least_by_predictor / regulated_mean,
            regulated_by_excess=excess * (1 - excess) * room / regulated_mean,
        )

    def weights(self, params: np.ndarray) -> Weights:
        """Return every margin's weights at `params`."""
        split = self._split(params)
        shapes = self.shapes.weights(params)
        strengths_by_shape = weights_by_log_mean()(np.log(split.regulated_mean))
        return Weights(
            split=split,
            shapes=shapes,
            strengths_by_shape=strengths_by_shape,
            strengths=(shapes[:, None] @ strengths_by_shape)[:, 0],
            starts=self.starts.weights(params),
            walks=self.walks.weights(params),
            momenta=self.momenta.weights(params),
            errors=self.errors.weights(params),
        )

    def variation(self, params: np.ndarray) -> float:
        """Return the strengths' coefficient of variation about their own means, zeros included."""
        split = self._split(params)
        means = split.regulated_mean[:, None]
        squares_by_shape = (1 - means) / (SHAPES + means)  # each beta's squared coefficient
        among_regulated = _row_sums(self.shapes.weights(params), squares_by_shape)
        # Each series counts by its share, or a class without regulation would swamp the rest.
        return float(np.sqrt(np.mean(1 + among_regulated) / split.share.mean() - 1))

    def scores(self, params: np.ndarray, tables: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each series' log-likelihood, and its derivatives as (series, parameters).

        `tables` holds the relative likelihood tables. By Fisher's identity, the derivative by a
        level's logit is its posterior probability less its prior one.
        """
        weights = self.weights(params)
        found = posterior(weights, tables)
        split = weights.split
        share = split.share[:, None]
        regulated = found.starts.sum(axis=1, keepdims=True)
        scores = np.empty((len(tables), self.size))

        # 1. The margins. Shapes and starts concern regulated populations, and walks the others.
        shared_ratios = (share * found.strength_ratios)[:, :, None]
        shapes = weights.shapes * (weights.strengths_by_shape @ shared_ratios)[:, :, 0]
        self.shapes.fill_scores(scores, shapes - regulated * weights.shapes)
        walks = (1 - share) * weights.walks * found.walk_ratios
        self.starts.fill_scores(scores, found.starts - regulated * weights.starts)
        self.walks.fill_scores(scores, walks - (1 - regulated) * weights.walks)
        self.momenta.fill_scores(scores, found.momenta - weights.momenta)
        self.errors.fill_scores(scores, found.errors - weights.errors)

        # 2. The derivatives by ln(share), and by ln(regulated mean) when the share is held.
        by_share = regulated[:, 0] - split.share * _row_sums(weights.walks, found.walk_ratios)
        weight_slopes = weights_by_log_mean()(np.log(split.regulated_mean), nu=1)
        by_strength = _row_sums(weights.shapes, (weight_slopes @ shared_ratios)[:, :, 0])

        # 3. The chain rule, with ln(share) = ln(mean) - ln(regulated mean).
        by_regulated_mean = by_strength - by_share
        by_predictor = by_share * split.mean_by_predictor
        by_predictor += by_regulated_mean * split.regulated_by_predictor
        by_excess = by_regulated_mean * split.regulated_by_excess
        scores[:, self.mean] = by_predictor[:, None] * self._mean_design
        scores[:, self.excess] = by_excess[:, None] * self._excess_design
        return np.log(found.likelihood), scores


def posterior(weights: Weights, tables: np.ndarray) -> Posterior:
    """Return each series' likelihood and posterior, from one product on each side of its table."""
    series = len(tables)
    rows = weights.of_rows()
    columns = weights.of_columns()

    # 1. Sum over the columns, for the likelihood of each row.
    by_row = (tables @ columns.astype(tables.dtype)[:, :, None])[:, :, 0].astype(float)
    likelihood = _row_sums(by_row, rows)
    by_row /= likelihood[:, None]
    by_strength_and_start = by_row[:, :-_WALKS].reshape(series, len(FRACTIONS), -1)
    strength_ratios = (by_strength_and_start @ weights.starts[:, :, None])[:, :, 0]
    start_ratios = (weights.strengths[:, None] @ by_strength_and_start)[:, 0]

    # 2. Sum over the rows, for the posterior of each column.
    by_column = (rows.astype(tables.dtype)[:, None] @ tables)[:, 0]
    joint = (by_column * columns / likelihood[:, None]).reshape(series, len(MOMENTA), -1)
    return Posterior(
        likelihood=likelihood,
        strength_ratios=strength_ratios,
        walk_ratios=by_row[:, -_WALKS:],
        starts=weights.split.share[:, None] * weights.starts * start_ratios,
        momenta=np.einsum("ijk->ij", joint),
        errors=np.einsum("ijk->ik", joint),
    )

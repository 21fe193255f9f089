"""This module gives the expected time to extinction of the yearly theta-logistic process itself.

No diffusion approximation is used. From x = ln N, next year's x is normal, and `moments` gives the
mean and the variance of the change for a growth `Curve`. The population dies out when x falls below
the barrier. So the expected time T solves the integral equation

    T(x) = 1 + E[T(next x) if next x is above the barrier, else 0].

Quadrature (Nyström's method) turns this into a Markov chain on a finite set of x. Its states are

- the near nodes, from the barrier up to a size called `top`. That range is cut into panels, and
  each panel has the nodes of a Gauss-Legendre rule. They are close enough to resolve the noise.
- the far nodes, a sparse grid above `top`, between which T is interpolated.
- the start, which is the last state. No move leads to it.

Every curve here pivots on K, so its `pivot` is ln K and its `slope` is the return rate gamma.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from lifehistory_ts.generators.theta.kernel import Curve, box_cox, moments

_LONGEST_TIME = 1e300  # years; a longer time is reported as infinite

# These four are in standard deviations of a year's change.
_PANEL_WIDTH = 2.5
_CERTAIN_SDS = 8.0  # a step that is expected to end this far below the barrier is surely fatal
_UNREACHABLE_SDS = 38.0  # the normal tail beyond it is below the smallest float
_FARTHEST_SDS = 300.0  # from this far above K, the population only sinks back

_GAUSS_NODES, _GAUSS_WEIGHTS = np.polynomial.legendre.leggauss(6)  # on the interval from -1 to 1
_MOST_PANELS = 500
_EXTRA_PANELS = 4  # added to those that the noise calls for
_FAR_NODES = 150
_SCAN_POINTS = 4000  # the values of x that are looked at to lay out the nodes
_LARGEST_SCORE = 1e100  # the square of a standard score up to this fits in a float


def expected_years(curve: Curve, dem_variance: float, start: float, barrier: float) -> float:
    """Return the expected years from `start` to `barrier`, which are logarithms of sizes.

    The result is infinite past 1e300 years, and NaN if the noise is too small for the nodes to
    resolve.
    """
    with np.errstate(all="ignore"):
        # 1. Place the near nodes. Each has a quadrature weight.
        top, highest_growth = _extent(curve, dem_variance, barrier)
        edges = _panel_edges(curve, dem_variance, barrier, top)
        if edges is None:
            return np.nan
        half_widths = np.diff(edges)[:, None] / 2
        near = (edges[:-1, None] + half_widths * (1 + _GAUSS_NODES)).ravel()
        weights = (half_widths * _GAUSS_WEIGHTS).ravel()

        # 2. Place the far nodes, ever further apart, up to the highest x that matters.
        far_span = max(highest_growth, start, top + 1) - top
        far = top + np.expm1(np.linspace(0, np.log1p(far_span), _FAR_NODES))

        # 3. From each state, next year's x ends below the barrier, above the top, or in between.
        x = np.concatenate([near, far, [start]])
        mean_change, variance = moments(curve, dem_variance, x)
        mean = x + mean_change
        sd = np.sqrt(np.broadcast_to(variance, x.shape))
        chance_extinct = special.ndtr((barrier - mean) / sd)
        chance_far = special.ndtr((mean - top) / sd)
        chance_near = np.maximum(1 - chance_extinct - chance_far, 0)

        # 4. Share those chances among the nodes. moves[i, j] is the chance of going from i to j.
        near_states = slice(0, len(near))
        far_states = slice(len(near), len(near) + len(far))
        moves = np.zeros((len(x), len(x)))
        moves[:, near_states] = _near_shares(mean, sd, near, weights) * chance_near[:, None]
        moves[:, far_states] = _far_shares(mean, far) * chance_far[:, None]

        # 5. Every step gains one year.
        one_year = np.ones((len(x), 1))
        years_by_state = _totals_until_exit(moves, exits=chance_extinct, gains=one_year)
    # The start is the last state. A NaN here also fails the comparison, and gives infinity.
    years = years_by_state[-1, 0]
    if years < _LONGEST_TIME:
        return float(years)
    return np.inf


def _near_shares(
    mean: np.ndarray, sd: np.ndarray, nodes: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """Return how a step from each state is shared among the near nodes, as (states, nodes).

    A share is the node's quadrature weight times the normal density there, for the step's `mean`
    and `sd`. Each row is scaled to sum to 1, which also serves a narrow step between two nodes.
    """
    scores = np.clip((nodes - mean[:, None]) / sd[:, None], -_LARGEST_SCORE, _LARGEST_SCORE)
    return special.softmax(np.log(weights) - scores**2 / 2, axis=1)


def _far_shares(mean: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """Return how a step from each state is shared among the far nodes, as (states, nodes).

    Far above K the time is nearly linear in x, so the `mean` of the step is all that matters. The
    shares are the weights of linear interpolation between the two nodes around it.
    """
    node_numbers = np.arange(len(nodes))
    position = np.interp(mean, nodes, node_numbers)  # 2.5 is midway between nodes 2 and 3
    return np.maximum(1 - np.abs(position[:, None] - node_numbers), 0)


def _extent(curve: Curve, dem_variance: float, barrier: float) -> tuple[float, float]:
    """Return `top`, up to which the noise must be resolved, and the highest x that growth reaches.

    The second is above ln K if a population below K can overshoot it in a year without noise.
    """
    centre = max(float(curve.pivot), barrier)
    # Without noise, x goes to x + curve.growth(x) in a year.
    below_centre = np.linspace(barrier, centre, _SCAN_POINTS)
    highest_growth = max(float(np.max(below_centre + curve.growth(below_centre))), centre)

    # Noise carries the population further. Under weak regulation it builds up over about
    # 1 / gamma years, and so spreads x about 1 / √gamma times as widely as in one year.
    _, variance = moments(curve, dem_variance, np.array(centre))
    sd = np.sqrt(variance)
    # The reach is capped, or a gamma near 0 would spread the nodes too thinly.
    noise_reach = sd * min(_UNREACHABLE_SDS / np.sqrt(min(curve.slope, 1)), _FARTHEST_SDS)
    if curve.theta > 0:
        top = noise_reach + highest_growth
    else:
        # Such a curve does not steepen above K, so the far nodes can serve a very large overshoot.
        top = noise_reach + min(highest_growth, centre + _FARTHEST_SDS * sd)

    # Stop sooner at a size from which the population surely crashes through the barrier.
    # The scan is geometric, because a steep curve crashes from just above K.
    above_centre = centre + (top - centre) * np.geomspace(1e-6, 1, _SCAN_POINTS)
    crashes = above_centre + curve.growth(above_centre) < barrier - _CERTAIN_SDS * sd
    if crashes.any():
        top = above_centre[crashes][0]
    return float(top), highest_growth


def _panel_edges(
    curve: Curve, dem_variance: float, barrier: float, top: float
) -> np.ndarray | None:
    """Return the edges of the panels from `barrier` to `top`, or None if too many are needed.

    A panel is _PANEL_WIDTH standard deviations of the noise wide. It is narrower where a steep
    curve sends neighbouring sizes far apart next year, because T changes faster there.
    """
    centre = max(float(curve.pivot), barrier)
    x = np.union1d(
        np.linspace(barrier, centre, _SCAN_POINTS), np.linspace(centre, top, _SCAN_POINTS)
    )
    mean_change, variance = moments(curve, dem_variance, x)

    # 1. Find how many panels each unit of x needs. Next year's x falls by `stretch` for each unit
    #    that this year's rises: it is gamma (N / K)^theta - 1. A stretch above 2 narrows the
    #    panels, unless the step ends among the far nodes.
    #    The bracket below is (N / K)^theta, since box_cox(theta, d) = (exp(theta d) - 1) / theta.
    stretch = curve.slope * (1 + curve.theta * box_cox(curve.theta, x - curve.pivot)) - 1
    narrowing = np.where(x + mean_change < top, np.maximum(stretch / 2, 1), 1)
    panels_per_unit = narrowing / np.sqrt(variance) / _PANEL_WIDTH

    # 2. Integrate that, to get the number of panels that are needed below each x.
    panels_per_step = np.diff(x) * np.minimum(panels_per_unit[1:], panels_per_unit[:-1])
    panels_below = np.append(0, np.cumsum(panels_per_step))
    # NaN comes from a variance of 0 or an overflow, which no number of panels can resolve.
    needed = panels_below[-1]
    if np.isnan(needed) or needed >= _MOST_PANELS:
        return None

    # 3. Put the edges at equal steps of that number.
    panels = int(needed) + _EXTRA_PANELS
    return np.interp(np.linspace(0, needed, panels + 1), panels_below, x)


def _totals_until_exit(moves: np.ndarray, exits: np.ndarray, gains: np.ndarray) -> np.ndarray:
    """Return the expected total of the `gains` that a Markov chain collects before it exits.

    From state i the chain collects gains[i], and then goes to state j with the chance moves[i, j],
    or exits with the chance exits[i]. `gains` is (states, kinds of gain), and so is the result,
    whose row is the starting state. It solves (I - moves) totals = gains.

    This is the elimination of Grassmann, Taksar and Heyman, applied to half the states at a time.
    It never subtracts, because it uses the chance of leaving a state in place of 1 - moves[i, i].
    An ordinary solver loses every digit once extinction is rarer than 1e-16 a year.
    """
    if len(moves) == 1:
        return gains / exits

    first = slice(None, len(moves) // 2)
    second = slice(len(moves) // 2, None)
    first_to_second = moves[first, second]
    second_to_first = moves[second, first]

    # 1. Solve the first half alone, counting a move to the second half as an exit too. With the
    #    chance of a way out as the gain, the total is the chance of leaving by that way in the end.
    #    So one solve gives three blocks of columns for a stay in the first half: the chance that it
    #    ends in each state of the second, the chance that it ends in a true exit, and its gains.
    stay_in_first = _totals_until_exit(
        moves[first, first],
        exits=exits[first] + first_to_second.sum(axis=1),
        gains=np.column_stack([first_to_second, exits[first], gains[first]]),
    )
    second_size = first_to_second.shape[1]
    arrival_columns = slice(None, second_size)
    exit_column = second_size
    gain_columns = slice(second_size + 1, None)

    # 2. Solve the second half, counting a whole detour through the first as part of one step.
    detour = second_to_first @ stay_in_first
    second_totals = _totals_until_exit(
        moves[second, second] + detour[:, arrival_columns],
        exits=exits[second] + detour[:, exit_column],
        gains=gains[second] + detour[:, gain_columns],
    )

    # 3. A start in the first half collects the gains of its stay, and then the total of the state
    #    in the second half at which it arrives.
    after_arrival = stay_in_first[:, arrival_columns] @ second_totals
    first_totals = stay_in_first[:, gain_columns] + after_arrival
    return np.vstack([first_totals, second_totals])

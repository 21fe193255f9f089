"""The theta-logistic process (Sæther et al. 2008) and its diffusion theory."""

from __future__ import annotations

import math
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from lifehistory_ts.census import arguments
from lifehistory_ts.census.aliases import ArrayLike
from lifehistory_ts.census.docstrings import documented
from lifehistory_ts.census.harvest import Plan, checked_plan, is_after_harvest
from lifehistory_ts.exceptions import LifeHistoryWarning
from lifehistory_ts.generators.base import ProcessGenerator
from lifehistory_ts.generators.randomness import RandomSource
from lifehistory_ts.generators.theta import green as theta_green
from lifehistory_ts.generators.theta import kernel as theta_kernel
from lifehistory_ts.generators.theta import yearly
from lifehistory_ts.generators.theta.kernel import MAX_EXPONENT, MAX_LOG_K, Curve
from lifehistory_ts.generators.theta.stationary import stationary_distribution

_LARGEST_SIZE = math.exp(MAX_LOG_K)
_TOLERATED_FACTOR = 2.0  # between the times to extinction of the diffusion and the yearly process


@documented
@dataclass(frozen=True, eq=False, kw_only=True)
class ThetaLogisticGenerator(ProcessGenerator):
    """Growth towards a carrying capacity, with a flexible form of regulation (eq. 1 and 2).

    The yearly change in ln N is normal with variance v = `env_variance` + `dem_variance` / N and
    mean r(N) - v / 2, where r(N) = r1 (1 - (N^theta - 1) / (K^theta - 1)). A run that falls below
    one individual has died out. Runs start at K, or at the count `initial`.

    The distributions, and by default the time to extinction, are those of the diffusion
    approximation, which needs small yearly changes: the yearly process varies more, by about
    2 / (2 - gamma) in variance.

    Parameters
    ----------
    theta : float
        The form of regulation: 1 is logistic and 0 is Gompertz. With a large theta, growth holds
        up until the population is close to K.
    r1 : float
        The growth rate at N = 1.
    K : float
        The carrying capacity, in individuals or pairs.
    env_variance : float
        The variance in growth rate that acts on all individuals alike.
    dem_variance : float, default 0
        The variance among individuals in their contribution to next year's population.

    References
    ----------
    Sæther, Engen, Grøtan and others (2008). Forms of density regulation and (quasi-) stationary
    distributions of population sizes in birds. *Oikos* 117.

    Examples
    --------
    >>> import lifehistory_ts as lh
    >>> herd = lh.ThetaLogisticGenerator(theta=1, r1=0.3, K=1000, env_variance=0.01)
    >>> round(herd.gamma, 2)
    0.3
    >>> herd.simulate(30, reps=5, harvest_rate=0.1, counted="after_harvest", rng=0).shape
    (30, 5)
    """

    theta: float
    r1: float
    K: float
    env_variance: float
    dem_variance: float = 0.0

    def __post_init__(self) -> None:
        unit = "It is a number of individuals or pairs."
        K = arguments.real_number("K", self.K, above=1, at_most=_LARGEST_SIZE, hint=unit)
        lowest = -MAX_EXPONENT / math.log(K)
        self._store(
            theta=arguments.real_number("theta", self.theta, at_least=lowest, at_most=1000),
            r1=arguments.real_number(
                "r1", self.r1, above=0, hint="A population that cannot grow when small has no K."
            ),
            K=K,
            env_variance=arguments.real_number("env_variance", self.env_variance, at_least=0),
            dem_variance=arguments.real_number("dem_variance", self.dem_variance, at_least=0),
        )

    @property
    def gamma(self) -> float:
        """The yearly rate of return to K (eq. 3). Above 2, K is unstable and the counts cycle."""
        return float(self._curve.slope)

    def simulate(
        self,
        length: int,
        *,
        reps: int | None = None,
        burn: int | None = None,
        initial: ArrayLike | None = None,
        obs_cv: float | pd.Series | None = None,
        rng: RandomSource = None,
        harvest: ArrayLike | None = None,
        harvest_rate: ArrayLike | None = None,
        counted: str = "before_harvest",
    ) -> pd.Series | pd.DataFrame:
        """Simulate `length` years, numbered from 0, as every generator does, but with a harvest.

        Parameters
        ----------
        length : int
            The number of years to return.
        reps : int, optional
            Independent runs. None gives one run, as a Series.
        burn : int, optional
            Years to run and discard first. By default none when `initial` is given, and otherwise
            enough for the process to settle.
        initial : float, optional
            The count in the year before the first simulated one; by default K.
        obs_cv : float or Series, optional
            Census error to add: the coefficient of variation of a lognormal factor with mean 1,
            as one number or a Series by year. It leaves the underlying run unchanged.
        $rng
        harvest : float or array_like, optional
            Animals removed each year, and negative for releases. A list or a Series has a value
            for each year from 0, as `ThetaLogistic` takes it. One number also applies to the years
            before those. A harvest that leaves less than one animal ends the run.
        harvest_rate : float or array_like, optional
            Instead, the share of the true population that is removed, from 0 to 1.
        counted : {"before_harvest", "after_harvest"}, default "before_harvest"
            Whether each year's count comes just before that year's harvest, or just after it.

        Returns
        -------
        Series or DataFrame
            The counts by year, with a column for each run. A run that dies out stays at 0, and
            gives a `SimulationWarning`.
        """
        after_harvest = is_after_harvest(counted)

        def run(steps: int, reps: int, initial: Any, rng: np.random.Generator) -> np.ndarray:
            if harvest is None and harvest_rate is None:
                return self._run(steps, reps, initial, rng)
            plan = checked_plan(harvest, harvest_rate, np.arange(int(length)))
            mode: Any = "edge" if np.isscalar(harvest) or np.isscalar(harvest_rate) else "constant"
            earlier = (steps - int(length) + (not after_harvest), 0)
            plan = Plan(*(np.pad(values, earlier, mode) for values in plan))
            return self._run(steps, reps, initial, rng, plan, after_harvest)

        return self._simulated(run, length, reps, burn, initial, obs_cv, rng)

    def growth_rate(self, size: ArrayLike) -> pd.Series:
        """r(N) at each `size`: the logarithm of the expected yearly multiplication (eq. 1).

        Parameters
        ----------
        size : float or array_like
            Numbers of individuals.

        Returns
        -------
        Series
            The growth rate, indexed by size.
        """
        sizes = _checked_sizes(size)
        return pd.Series(self._curve.growth(np.log(sizes.to_numpy())), sizes, name="growth_rate")

    def stationary_distribution(self) -> Any:
        """The long-run distribution of N without extinction (eq. 4), as a frozen scipy one.

        It is a generalised gamma: a gamma at theta = 1, a lognormal at 0 and an inverse gamma at
        -1. ``moment(m)`` is eq. 5. It exists only without demographic variance.

        Returns
        -------
        scipy.stats.rv_continuous
            A frozen distribution of N.
        """
        if self.dem_variance:
            raise ValueError(
                "With demographic variance every population dies out in the end, so there is no "
                "stationary distribution. Use quasi_stationary_distribution(), or dem_variance=0."
            )
        self._require_noise()
        precision = 2 * self.gamma / self.env_variance
        if precision <= self.theta:
            raise ValueError(
                f"env_variance is at least twice the growth rate of a vanishing population "
                f"({self.gamma / self.theta:.3g}), so the population drifts to 0 and has no "
                "stationary distribution. Use quasi_stationary_distribution()."
            )
        return stationary_distribution(self.theta, precision, self.K)

    def quasi_stationary_distribution(
        self, initial: float | None = None, barrier: float = 1
    ) -> Any:
        """The share of its remaining time that the population spends at each N (appendix 1).

        It has the methods of a scipy distribution, such as ``pdf``, ``cdf``, ``ppf``, ``mean`` and
        ``std``. The population starts at `initial`, by default K, and ends at `barrier`.

        Parameters
        ----------
        initial : float, optional
            The size now; by default K.
        barrier : float, default 1
            The size that counts as extinction.

        Returns
        -------
        scipy.stats.rv_continuous
            An object with the methods of a frozen distribution of N.
        """
        return theta_green.QuasiStationary(self._green(initial, barrier))

    def green_function(
        self,
        size: ArrayLike,
        initial: float | None = None,
        barrier: float = 1,
        *,
        log: bool = False,
    ) -> pd.Series:
        """The expected years spent at each `size` before extinction, for each unit of ln N.

        Its integral over ln N is the diffusion's `time_to_extinction`.

        Parameters
        ----------
        size : float or array_like
            Numbers of individuals.
        initial : float, optional
            The size now; by default K.
        barrier : float, default 1
            The size that counts as extinction.
        log : bool, default False
            Return natural logarithms, which stay finite past the range of a float.

        Returns
        -------
        Series
            The years, indexed by size.
        """
        sizes, green = _checked_sizes(size), self._green(initial, barrier)
        peak = green.log_density.max()
        shape = np.exp(green.log_density[:, 0] - peak)
        x, grid = np.log(sizes.to_numpy()), green.x[:, 0]
        with np.errstate(divide="ignore", over="ignore"):
            # The first cell rises from 0, so it has no logarithm to interpolate.
            first = peak + np.log(np.interp(x, grid, shape))
            rest = np.interp(x, grid[1:], green.log_density[1:, 0], right=-np.inf)
            values = np.where(x < grid[1], first, rest)
            return pd.Series(values if log else np.exp(values), sizes, name="green_function")

    def time_to_extinction(
        self,
        initial: float | None = None,
        barrier: float = 1,
        *,
        log: bool = False,
        method: str = "diffusion",
    ) -> float:
        """The expected years until the population falls from `initial` to `barrier`.

        Parameters
        ----------
        initial : float, optional
            The size now; by default K.
        barrier : float, default 1
            The size that counts as extinction.
        log : bool, default False
            Return the natural logarithm. The diffusion's stays finite when the time is past the
            range of a float.
        method : {"diffusion", "yearly"}, default "diffusion"
            ``"diffusion"`` is the paper's approximation. It warns when it is off by more than a
            factor of 2, or cannot be checked. ``"yearly"`` is exact for the process that
            `simulate` runs, and infinite past 1e300 years.

        Returns
        -------
        float
            The years, or their logarithm.
        """
        log = arguments.flag("log", log)
        arguments.one_of("method", method, ("diffusion", "yearly"))
        ends = self._checked_ends(initial, barrier)
        years = yearly.expected_years(self._curve, self.dem_variance, *ends)
        if method == "yearly":
            if math.isnan(years):
                raise ValueError(
                    "The yearly noise is too small, against the distance from K to the barrier, "
                    "for method='yearly'. Raise the barrier, or use simulate()."
                )
            return math.log(years) if log else years
        log_time = float(self._green(initial, barrier).log_time[0])
        with np.errstate(over="ignore"):
            value = log_time if log else float(np.exp(log_time))
        if value != years and (doubt := _doubt(log_time, years)):
            warnings.warn(doubt, LifeHistoryWarning, stacklevel=2)
        return value

    @property
    def _curve(self) -> Curve:
        return Curve.from_params(self.theta, self.r1, self.K, self.env_variance)

    @property
    def _default_burn(self) -> int:  # type: ignore[override]
        return math.ceil(min(max(3 / self.gamma, 10), 1000))

    def _require_noise(self) -> None:
        if not self.env_variance + self.dem_variance:
            raise ValueError(
                "Without noise the population neither fluctuates nor dies out. Give an "
                "env_variance above 0."
            )

    def _checked_ends(self, initial: float | None, barrier: float) -> tuple[float, float]:
        """The logarithms of both."""
        self._require_noise()
        barrier = arguments.real_number("barrier", barrier, above=0)
        initial = arguments.real_number(
            "initial",
            self.K if initial is None else initial,
            above=barrier,
            at_most=_LARGEST_SIZE,
            hint="It is K by default, and must be above the barrier.",
        )
        return math.log(initial), math.log(barrier)

    def _green(self, initial: float | None, barrier: float) -> theta_green.Green:
        ends = self._checked_ends(initial, barrier)
        return theta_green.green_function(self._curve, self.dem_variance, *ends)

    def _run(
        self,
        steps: int,
        reps: int,
        initial: Any,
        rng: np.random.Generator,
        plan: Plan | None = None,
        after_harvest: bool = False,
    ) -> np.ndarray:
        start = arguments.real_number("initial", self.K if initial is None else initial, at_least=1)
        curve, x = self._curve, np.full(reps, math.log(start))
        block = rng.standard_normal((steps, reps))
        for year in range(steps):
            x = x if plan is None or after_harvest else plan.left(year, x)
            x = theta_kernel.step(curve, self.dem_variance, x, block[year])
            block[year] = x = plan.left(year, x) if plan is not None and after_harvest else x
        return np.exp(block, out=block)


def _doubt(log_time: float, years: float) -> str | None:
    """What to say of the diffusion's `log_time`, given the `years` of the yearly process."""
    if math.isnan(years):
        return (
            "This time to extinction is a diffusion approximation, and the noise is too small to "
            "check it against the yearly process. It can be off by orders of magnitude."
        )
    if abs(log_time - math.log(years)) <= math.log(_TOLERATED_FACTOR):
        return None
    approximate = f"{math.exp(log_time):.3g}" if log_time < 690 else "over 1e+299"
    exact = f"{years:.3g}" if math.isfinite(years) else "over 1e+299"
    return (
        f"The diffusion approximation gives {approximate} years to extinction, and is not to be "
        f"trusted within a factor of 2: the yearly process lasts {exact}. Use "
        "method='yearly', which is exact for the process that simulate() runs."
    )


def _checked_sizes(size: Any) -> pd.Index:
    sizes = arguments.real_array("size", size, ndim=1)
    if (sizes <= 0).any():
        raise ValueError("size holds numbers of individuals, which must be above 0.")
    return pd.Index(sizes, name="size")

"""This module holds the generator of the theta-logistic process, with its diffusion theory.

Equation numbers are those of Sæther et al. (2008). The generator checks the arguments and labels
the results, and the modules beside it compute them on x = ln N. `kernel` has the growth `Curve` and
the yearly step, and `stationary` the long-run distribution. `green` has the Green function, which
is the expected time spent at each size before extinction. `yearly` has the time to extinction
without the diffusion approximation.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from lifehistory_ts.census import arguments
from lifehistory_ts.census.aliases import ArrayLike
from lifehistory_ts.census.docstrings import documented
from lifehistory_ts.census.harvest import Plan, checked_plan, is_after_harvest
from lifehistory_ts.generators.base import ProcessGenerator
from lifehistory_ts.generators.randomness import RandomSource
from lifehistory_ts.generators.theta import green as theta_green
from lifehistory_ts.generators.theta import kernel as theta_kernel
from lifehistory_ts.generators.theta import yearly
from lifehistory_ts.generators.theta.kernel import MAX_EXPONENT, MAX_LOG_K, Curve
from lifehistory_ts.generators.theta.stationary import stationary_distribution
from lifehistory_ts.warning_control import warn

_LARGEST_SIZE = math.exp(MAX_LOG_K)
_LARGEST_THETA = 1000
_TOLERATED_FACTOR = 2.0  # between the times to extinction of the diffusion and the yearly process
_LARGEST_LOG_TIME_SHOWN = 690  # a warning gives a longer time as "over 1e+299"
# By default a run discards this many return times, 1 / gamma, within these limits in years.
_BURN_RETURN_TIMES = 3
_MIN_BURN = 10
_MAX_BURN = 1000


@documented
@dataclass(frozen=True, eq=False, kw_only=True)
class ThetaLogisticGenerator(ProcessGenerator):
    """Simulate growth towards a carrying capacity, with flexible regulation (eq. 1 and 2).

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
        """Check the arguments, and store them as floats."""
        unit = "It is a number of individuals or pairs."
        K = arguments.real_number("K", self.K, above=1, at_most=_LARGEST_SIZE, hint=unit)
        lowest_theta = -MAX_EXPONENT / math.log(K)  # keeps K ** -theta within a float's range
        self._store(
            theta=arguments.real_number(
                "theta", self.theta, at_least=lowest_theta, at_most=_LARGEST_THETA
            ),
            r1=arguments.real_number(
                "r1", self.r1, above=0, hint="A population that cannot grow when small has no K."
            ),
            K=K,
            env_variance=arguments.real_number("env_variance", self.env_variance, at_least=0),
            dem_variance=arguments.real_number("dem_variance", self.dem_variance, at_least=0),
        )

    @property
    def gamma(self) -> float:
        """Return the yearly rate of return to K (eq. 3). Above 2, K is unstable and runs cycle."""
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
        # This also refuses any `counted` but the two choices.
        after_harvest = is_after_harvest(counted)

        def run_with_harvest(
            steps: int, reps: int, initial: Any, rng: np.random.Generator
        ) -> np.ndarray:
            if harvest is None and harvest_rate is None:
                return self._run(steps, reps, initial, rng)
            # `length` has been checked by now, and `steps` adds the discarded years to it.
            plan = _harvest_by_step(
                harvest, harvest_rate, int(length), steps, after_harvest=after_harvest
            )
            return self._run(steps, reps, initial, rng, plan=plan, after_harvest=after_harvest)

        # The base class checks the other arguments, adds census error and labels the runs.
        return self._simulated(run_with_harvest, length, reps, burn, initial, obs_cv, rng)

    def growth_rate(self, size: ArrayLike) -> pd.Series:
        """Return r(N) at each `size`: the logarithm of the expected yearly multiplication (eq. 1).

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
        rates = self._curve.growth(np.log(sizes.to_numpy()))
        return pd.Series(rates, index=sizes, name="growth_rate")

    def stationary_distribution(self) -> Any:
        """Return the long-run distribution of N without extinction (eq. 4).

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
        precision = 2 * self.gamma / self.env_variance  # about 1 / the variance of ln N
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
        """Return the distribution of N over the time that is left before extinction (appendix 1).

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
        """Return the expected years spent at each `size` before extinction, for each unit of ln N.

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
        arguments.check_truth_values(log=log)
        sizes = _checked_sizes(size)
        # Its arrays are (grid points, parameter sets), and here there is one set.
        green = self._green(initial, barrier)
        # The function is known on a grid of ln N that starts at the barrier, and is interpolated.
        grid = green.x[:, 0]
        log_on_grid = green.log_density[:, 0]
        x = np.log(sizes.to_numpy())

        with np.errstate(divide="ignore", over="ignore"):
            # From the second grid point on, interpolate the logarithm.
            # Beyond the grid's end, no time is spent.
            after_first_cell = np.interp(x, grid[1:], log_on_grid[1:], right=-np.inf)
            # The first cell rises from 0, which has no logarithm. So interpolate the function
            # itself there, divided by its peak so that it cannot overflow.
            log_peak = log_on_grid.max()
            share_of_peak = np.interp(x, grid, np.exp(log_on_grid - log_peak))
            in_first_cell = log_peak + np.log(share_of_peak)

            log_years = np.where(x < grid[1], in_first_cell, after_first_cell)
            values = log_years if log else np.exp(log_years)
        return pd.Series(values, index=sizes, name="green_function")

    def time_to_extinction(
        self,
        initial: float | None = None,
        barrier: float = 1,
        *,
        log: bool = False,
        method: str = "diffusion",
    ) -> float:
        """Return the expected years until the population falls from `initial` to `barrier`.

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
        log_initial, log_barrier = self._checked_log_sizes(initial, barrier)
        # Both methods need this time, since the diffusion's is checked against it. It is infinite
        # past 1e300 years, and NaN if the noise is too small for its quadrature.
        exact_years = yearly.expected_years(
            self._curve, self.dem_variance, log_initial, log_barrier
        )

        if method == "yearly":
            if math.isnan(exact_years):
                raise ValueError(
                    "The yearly noise is too small, against the distance from K to the barrier, "
                    "for method='yearly'. Raise the barrier, or use simulate()."
                )
            return math.log(exact_years) if log else exact_years

        # This is the logarithm of the integral of the Green function, for the only parameter set.
        log_diffusion_years = float(self._green(initial, barrier).log_time[0])
        with np.errstate(over="ignore"):
            answer = log_diffusion_years if log else float(np.exp(log_diffusion_years))
        # If the answer and the yearly time are both infinite, there is nothing to warn of. A
        # logarithm stays finite, so with `log` an infinite yearly time still gets the warning.
        if answer != exact_years:
            message = _diffusion_warning(log_diffusion_years, exact_years)
            if message is not None:
                warn(message)
        return answer

    @property
    def _curve(self) -> Curve:
        return Curve.from_params(self.theta, self.r1, self.K, self.env_variance)

    @property
    def _default_burn(self) -> int:  # type: ignore[override]
        years = _BURN_RETURN_TIMES / self.gamma
        return math.ceil(min(max(years, _MIN_BURN), _MAX_BURN))

    def _require_noise(self) -> None:
        if self.env_variance == 0 and self.dem_variance == 0:
            raise ValueError(
                "Without noise the population neither fluctuates nor dies out. Give an "
                "env_variance above 0."
            )

    def _checked_log_sizes(self, initial: float | None, barrier: float) -> tuple[float, float]:
        """Check that a fall from `initial` to `barrier` can happen, and return their logarithms."""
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
        """Compute the Green function of a population that starts at `initial`, by default K."""
        log_initial, log_barrier = self._checked_log_sizes(initial, barrier)
        return theta_green.green_function(self._curve, self.dem_variance, log_initial, log_barrier)

    def _run(
        self,
        steps: int,
        reps: int,
        initial: Any,
        rng: np.random.Generator,
        plan: Plan | None = None,
        after_harvest: bool = False,
    ) -> np.ndarray:
        """Simulate the counts of the `steps` years after `initial`, as (steps, reps).

        A step goes from one count to the next. `plan` holds the harvest of each step, and
        ``plan.left(step, x)`` is the ln N that it leaves. If counts are made `after_harvest`, a
        step is growth and then harvest. Otherwise it is harvest and then growth.
        """
        if initial is None:
            initial = self.K
        start = arguments.real_number("initial", initial, at_least=1)
        curve = self._curve
        x = np.full(reps, math.log(start))

        # Each row holds that step's standard normal draws, until its ln N replaces them.
        block = rng.standard_normal((steps, reps))
        for step in range(steps):
            if plan is not None and not after_harvest:
                x = plan.left(step, x)
            # This adds r(N) - v / 2 + sqrt(v) * draw, with the r and v of the class's docstring. A
            # run that falls below one individual goes to -inf and stays there, which is a count of
            # 0.
            x = theta_kernel.step(curve, self.dem_variance, x, block[step])
            if plan is not None and after_harvest:
                x = plan.left(step, x)
            block[step] = x
        return np.exp(block, out=block)


def _harvest_by_step(
    harvest: ArrayLike | None,
    harvest_rate: ArrayLike | None,
    length: int,
    steps: int,
    *,
    after_harvest: bool,
) -> Plan:
    """Return the numbers and the shares that are harvested in each of the `steps` of a run.

    The user's `harvest` or `harvest_rate` covers the `length` years that are kept, which are the
    last ones. In the earlier years a single number holds too, while a list gives no harvest.
    """
    # A plan has two arrays by year: the `numbers` that are taken, and the `rates` or shares.
    by_year = checked_plan(harvest, harvest_rate, np.arange(length))
    earlier_steps = steps - length
    if not after_harvest:
        # A year's harvest follows its count, so it falls in the step that leads to the next year.
        earlier_steps += 1

    # The last year's harvest may then lie beyond the last step, and is never read.
    padding = (earlier_steps, 0)  # before and after
    is_one_number = np.isscalar(harvest) or np.isscalar(harvest_rate)
    if is_one_number:
        numbers = np.pad(by_year.numbers, padding, mode="edge")
        rates = np.pad(by_year.rates, padding, mode="edge")
    else:
        numbers = np.pad(by_year.numbers, padding, constant_values=0)
        rates = np.pad(by_year.rates, padding, constant_values=0)
    return Plan(numbers, rates)


def _diffusion_warning(log_diffusion_years: float, exact_years: float) -> str | None:
    """Return a warning about the diffusion's time to extinction, or None if it is near enough.

    `exact_years` is the time of the yearly process, and is NaN if that could not be computed.
    """
    if math.isnan(exact_years):
        return (
            "This time to extinction is a diffusion approximation, and the noise is too small to "
            "check it against the yearly process. It can be off by orders of magnitude."
        )
    if abs(log_diffusion_years - math.log(exact_years)) <= math.log(_TOLERATED_FACTOR):
        return None

    # A time near the largest float is only described as such.
    approximate = "over 1e+299"
    if log_diffusion_years < _LARGEST_LOG_TIME_SHOWN:
        approximate = f"{math.exp(log_diffusion_years):.3g}"
    exact = "over 1e+299"
    if math.isfinite(exact_years):
        exact = f"{exact_years:.3g}"
    return (
        f"The diffusion approximation gives {approximate} years to extinction, and is not to be "
        f"trusted within a factor of 2: the yearly process lasts {exact}. Use "
        "method='yearly', which is exact for the process that simulate() runs."
    )


def _checked_sizes(size: Any) -> pd.Index:
    """Return the user's population sizes as an index for the results."""
    sizes = arguments.real_array("size", size, ndim=1)
    if (sizes <= 0).any():
        raise ValueError("size holds numbers of individuals, which must be above 0.")
    return pd.Index(sizes, name="size")

"""This module simulates Holyoak's (1994) two populations with delayed density dependence."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from lifehistory_ts.census.arguments import real_array, real_number
from lifehistory_ts.census.docstrings import documented
from lifehistory_ts.generators.base import ProcessGenerator
from lifehistory_ts.generators.checks import initial_numbers
from lifehistory_ts.generators.details import DetailedGenerator

_SPECIES = ("host", "parasitoid")
# The paper starts the hosts and the parasitoids at these logarithms.
_LOG_START = (4.0, 3.0)
# The paper gives the logarithms of the Ricker model's two starting counts this standard deviation.
_START_SD = 0.01


@documented
@dataclass(frozen=True, eq=False, kw_only=True)
class HostParasitoidGenerator(DetailedGenerator):
    """Simulate a host and its specialist parasitoid, by Nicholson-Bailey with aggregated attacks.

    A share ``(1 + a P / k) ** -k`` of the hosts escapes the P parasitoids and multiplies by
    `growth_rate`; each of the others yields one parasitoid. A step is one generation.

    `simulate` gives the hosts, as a survey would, and `simulate_details` both species. `initial`
    is (hosts, parasitoids). By default runs start at (e^4, e^3) and discard 20 generations, as in
    the paper.

    Parameters
    ----------
    growth_rate : float, default 2
        Offspring per surviving host (the paper's lambda: 1.5, 2 or 2.5).
    search_efficiency : float, default 0.5
        The parasitoid's a.
    k : float, default 0.2
        The negative binomial's exponent (0.2 or 0.6). A smaller one means more aggregated attacks,
        and the equilibrium is stable below 1.
    noise_variance : float, default 0.00005
        The variance of the logarithm of a random factor on the hosts.

    References
    ----------
    $holyoak1994

    Examples
    --------
    >>> import lifehistory_ts as lh
    >>> pair = lh.HostParasitoidGenerator(growth_rate=2, k=0.6)
    >>> list(pair.simulate_details(40, rng=0).columns)
    ['host', 'parasitoid']
    """

    growth_rate: float = 2.0
    search_efficiency: float = 0.5
    k: float = 0.2
    noise_variance: float = 0.00005

    _default_burn = 20
    _series_name = "host"

    def __post_init__(self) -> None:
        hint = "Otherwise the hosts cannot replace themselves: there is no positive equilibrium."
        self._store(
            growth_rate=real_number("growth_rate", self.growth_rate, above=1, hint=hint),
            search_efficiency=real_number("search_efficiency", self.search_efficiency, above=0),
            k=real_number("k", self.k, above=0),
            noise_variance=real_number("noise_variance", self.noise_variance, at_least=0),
        )

    @property
    def equilibrium(self) -> pd.Series:
        """Return the numbers of hosts and parasitoids that stay constant without noise."""
        with np.errstate(over="ignore"):
            # The hosts are constant when the share that escapes is 1 / growth_rate. Solve for a P.
            attacks_per_host = self.k * np.expm1(np.log(self.growth_rate) / self.k)
            parasitoids = attacks_per_host / self.search_efficiency
            # The parasitoids are constant when they equal the hosts that do not escape.
            hosts = parasitoids / (1 - 1 / self.growth_rate)
        return pd.Series([hosts, parasitoids], list(_SPECIES), name="equilibrium")

    def _run_both(
        self, steps: int, reps: int, initial: Any, rng: np.random.Generator
    ) -> np.ndarray:
        """Simulate the hosts H and the parasitoids P, as an array of shape (2, steps, reps).

        With the share f = (1 + a P / k) ** -k of the hosts escaping, the next generation has
        growth_rate H f exp(noise) hosts and H (1 - f) parasitoids.
        """
        noise = np.sqrt(self.noise_variance) * rng.standard_normal((steps, reps))
        start = np.exp(_LOG_START)
        if initial is not None:
            start = initial_numbers(initial, _SPECIES)

        numbers = np.empty((2, 1 + steps, reps))
        numbers[:, 0] = start[:, None]
        hosts = numbers[0]
        parasitoids = numbers[1]
        for step in range(steps):
            # This is ln f. With it, -expm1(ln f) gives 1 - f without losing digits when f is near
            # 1.
            log_escape = -self.k * np.log1p(self.search_efficiency / self.k * parasitoids[step])
            hosts[step + 1] = self.growth_rate * hosts[step] * np.exp(log_escape + noise[step])
            parasitoids[step + 1] = -hosts[step] * np.expm1(log_escape)
        return numbers[:, 1:]

    def _run(self, steps: int, reps: int, initial: Any, rng: np.random.Generator) -> np.ndarray:
        numbers = self._run_both(steps, reps, initial, rng)
        return numbers[0]  # the hosts

    def _run_in_detail(
        self, steps: int, initial: Any, rng: np.random.Generator
    ) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        hosts, parasitoids = self._run_both(steps, 1, initial, rng)
        return hosts, {"host": hosts[:, 0], "parasitoid": parasitoids[:, 0]}


@documented
@dataclass(frozen=True, eq=False, kw_only=True)
class DelayedRickerGenerator(ProcessGenerator):
    """Simulate growth that depends only on the generation before.

    The model is N(t+1) = N(t) exp(r (1 - a N(t-1))).

    `initial` in `simulate` is one count, or the last two, oldest first. By default both lie within
    2% of `equilibrium` and nothing is discarded, as in the paper, so a run with `r` above 1 begins
    with growing oscillations. Pass `burn` to see the settled cycle.

    Parameters
    ----------
    r : float, default 1.8
        The growth rate when rare (1.8 or 2.4 in the paper). The equilibrium is stable below 1.
    crowding, crowding_sd : float, default 0.001 and 0.00005
        The mean and standard deviation of a, the paper's alpha, which is normal and drawn anew
        in each generation.

    References
    ----------
    $holyoak1994

    Examples
    --------
    >>> import lifehistory_ts as lh
    >>> moths = lh.DelayedRickerGenerator(r=1.8, crowding=0.001)
    >>> print(moths.equilibrium)
    1000.0
    >>> cycle = moths.simulate(40, burn=100, rng=0)
    """

    r: float = 1.8
    crowding: float = 0.001
    crowding_sd: float = 0.00005

    def __post_init__(self) -> None:
        hint = "Otherwise no positive equilibrium holds the population."
        self._store(
            r=real_number("r", self.r, above=0, hint=hint),
            crowding=real_number("crowding", self.crowding, above=0, hint=hint),
            crowding_sd=real_number("crowding_sd", self.crowding_sd, at_least=0),
        )

    @property
    def equilibrium(self) -> float:
        """Return the number that stays constant without noise, which is 1 / `crowding`."""
        return 1 / self.crowding

    def _run(self, steps: int, reps: int, initial: Any, rng: np.random.Generator) -> np.ndarray:
        """Simulate the `steps` generations after the two starting ones, as (steps, reps)."""
        counts = np.empty((2 + steps, reps))
        # A uniform variable on (-1, 1) has the standard deviation 1 / √3. It is drawn even if
        # `initial` is given, so that a seed gives the same later draws either way.
        log_factors = _START_SD * np.sqrt(3) * rng.uniform(-1, 1, (2, reps))
        if initial is None:
            counts[:2] = self.equilibrium * np.exp(log_factors)
        else:
            start = real_array("initial", initial, ndim=1)
            if len(start) > 2 or (start < 0).any():
                raise ValueError(f"initial must be one count or the last two, not {initial!r}.")
            counts[:2] = start[:, None]

        crowding = rng.normal(self.crowding, self.crowding_sd, (steps, reps))
        for step in range(steps):
            previous = counts[step]
            current = counts[step + 1]
            # This is Ricker growth that responds to the count before the current one, with a
            # coefficient of crowding that varies from year to year.
            growth = np.exp(self.r * (1 - crowding[step] * previous))
            # An extinct population stays at 0, even if its growth has overflowed.
            counts[step + 2] = np.where(current == 0, 0, current * growth)
        return counts[2:]

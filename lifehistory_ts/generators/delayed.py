"""Holyoak's (1994) two populations with delayed density dependence."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from lifehistory_ts.census.arguments import real_array, real_number
from lifehistory_ts.census.docstrings import documented
from lifehistory_ts.generators.base import ProcessGenerator
from lifehistory_ts.generators.details import DetailedGenerator, initial_numbers

_SPECIES = ("host", "parasitoid")
_START_SD = 0.01


@documented
@dataclass(frozen=True, eq=False, kw_only=True)
class HostParasitoidGenerator(DetailedGenerator):
    """A host and its specialist parasitoid: Nicholson-Bailey with aggregated attacks.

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
        """The numbers of hosts and parasitoids that stay constant without noise."""
        with np.errstate(over="ignore"):
            attacks = self.k * np.expm1(np.log(self.growth_rate) / self.k)
            parasitoids = attacks / self.search_efficiency
            hosts = parasitoids / (1 - 1 / self.growth_rate)
        return pd.Series([hosts, parasitoids], list(_SPECIES), name="equilibrium")

    def _run_both(
        self, steps: int, reps: int, initial: Any, rng: np.random.Generator
    ) -> np.ndarray:
        noise = np.sqrt(self.noise_variance) * rng.standard_normal((steps, reps))
        hosts, parasitoids = numbers = np.empty((2, steps + 1, reps))
        start = np.exp([4.0, 3.0]) if initial is None else initial_numbers(initial, _SPECIES)
        numbers[:, 0] = start[:, None]
        for step in range(steps):
            log_escape = -self.k * np.log1p(self.search_efficiency / self.k * parasitoids[step])
            hosts[step + 1] = self.growth_rate * hosts[step] * np.exp(log_escape + noise[step])
            parasitoids[step + 1] = -hosts[step] * np.expm1(log_escape)
        return numbers[:, 1:]

    def _run(self, steps: int, reps: int, initial: Any, rng: np.random.Generator) -> np.ndarray:
        return self._run_both(steps, reps, initial, rng)[0]

    def _run_in_detail(
        self, steps: int, initial: Any, rng: np.random.Generator
    ) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        numbers = self._run_both(steps, 1, initial, rng)
        return numbers[0], dict(zip(_SPECIES, numbers[..., 0], strict=True))


@documented
@dataclass(frozen=True, eq=False, kw_only=True)
class DelayedRickerGenerator(ProcessGenerator):
    """Growth that depends only on the generation before: N(t+1) = N(t) exp(r (1 - a N(t-1))).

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
        """The number that stays constant without noise: 1 / `crowding`."""
        return 1 / self.crowding

    def _run(self, steps: int, reps: int, initial: Any, rng: np.random.Generator) -> np.ndarray:
        counts = np.empty((steps + 2, reps))
        jitter = _START_SD * np.sqrt(3) * rng.uniform(-1, 1, (2, reps))
        if initial is None:
            counts[:2] = self.equilibrium * np.exp(jitter)
        else:
            start = real_array("initial", initial, ndim=1)
            if len(start) > 2 or (start < 0).any():
                raise ValueError(f"initial must be one count or the last two, not {initial!r}.")
            counts[:2] = start[:, None]
        crowding = rng.normal(self.crowding, self.crowding_sd, (steps, reps))
        for step in range(steps):
            growth = np.exp(self.r * (1 - crowding[step] * counts[step]))
            counts[step + 2] = np.where(counts[step + 1] == 0, 0, counts[step + 1] * growth)
        return counts[2:]

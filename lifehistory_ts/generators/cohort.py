"""Age structure, density dependence and a cohort effect (Wilmers et al. 2007, eq. 1 to 4)."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from lifehistory_ts.census.arguments import read_only, real_number, whole_number
from lifehistory_ts.census.counts import make_census
from lifehistory_ts.census.docstrings import documented
from lifehistory_ts.census.tables import as_pandas
from lifehistory_ts.census.years import list_years
from lifehistory_ts.exceptions import CensusError
from lifehistory_ts.generators.details import DetailedGenerator, initial_numbers, one_or_each
from lifehistory_ts.generators.markov import MarkovEnvironment, run_chains

_FIGURE_4 = MarkovEnvironment(good_after_good=0.7, good_after_bad=0.4)
_SETTLING_YEARS = 200


@documented
@dataclass(frozen=True, eq=False)
class CohortLeslieGenerator(DetailedGenerator):
    """Juveniles and adults whose vital rates fall, one after another, as resources run short.

    Each rate is ``maximum / (1 + (N / (R * gamma)) ** delta)``, the Maynard Smith-Slatkin curve,
    where N is the whole population and R a mixture of this year's resources and those of the
    class's birth year. The defaults are the paper's figure 4a.

    `simulate` gives the classes, and `initial` is a number for each. `simulate_details` adds
    ``total``, ``resources``, ``survival_<class>`` and ``fecundity_<class>``; the rates in the row
    of one year lead to the counts of the next.

    Parameters
    ----------
    environment : MarkovEnvironment or array_like, optional
        A `MarkovEnvironment`, or your own resources: positive numbers, one a year. Runs then carry
        those years, and start from a population that has settled at the resources' mean.
    classes : int, default 2
        The number of age classes. The first is juvenile, and the last holds all older animals.
    cohort_effect : float, default 0.1
        The weight of the birth year in R, from 0 to 1 (the paper's alpha).
    juvenile_survival, adult_survival, fecundity : float or array_like, default 0.75, 0.95 and 0.7
        The rates' maxima (b1, b2 and c2). The last two may have a value for each adult class.
    gamma_JS : float, default 300
        The N / R at which juvenile survival is halved.
    beta1, beta2 : float, default 200
        Fecundity is halved at ``gamma_JS + beta1``, and adult survival a further `beta2` beyond.
    delta_JS, delta_F, delta_AS : float, default 5
        How abruptly juvenile survival, fecundity and adult survival fall.

    See Also
    --------
    sensitivity_analysis : Which of these parameters matter most.

    References
    ----------
    $wilmers2007

    Examples
    --------
    >>> import lifehistory_ts as lh
    >>> weather = lh.MarkovEnvironment(good_after_good=0.8, good_after_bad=0.3)
    >>> herd = lh.CohortLeslieGenerator(weather, classes=3)
    >>> herd.simulate(80, rng=0).shape
    (80, 3)
    """

    environment: Any = _FIGURE_4
    _: KW_ONLY
    classes: int = 2
    cohort_effect: float = 0.1
    juvenile_survival: float = 0.75
    adult_survival: Any = 0.95
    fecundity: Any = 0.7
    gamma_JS: float = 300.0
    beta1: float = 200.0
    beta2: float = 200.0
    delta_JS: float = 5.0
    delta_F: float = 5.0
    delta_AS: float = 5.0

    def __post_init__(self) -> None:
        self._store(classes=whole_number("classes", self.classes, minimum=2, maximum=100))
        for name in ("cohort_effect", "juvenile_survival"):
            self._store(**{name: real_number(name, getattr(self, name), at_least=0, at_most=1)})
        for name in ("gamma_JS", "delta_JS", "delta_F", "delta_AS"):
            self._store(**{name: real_number(name, getattr(self, name), above=0)})
        self._store(beta1=real_number("beta1", self.beta1, above=-self.gamma_JS))
        self._store(beta2=real_number("beta2", self.beta2, above=-self.gamma_JS - self.beta1))
        for name, most in (("adult_survival", 1), ("fecundity", None)):
            given = getattr(self, name)
            values = tuple(
                real_number(name, value, at_least=0, at_most=most)
                for value in one_or_each(name, given, self.classes - 1, "adult classes")
            )
            self._store(**{name: values if np.iterable(given) else values[0]})
        if isinstance(self.environment, MarkovEnvironment):
            self._store(_default_burn=10 * self.classes)  # the paper's 20 years for two classes
        else:
            self._store(environment=_checked_resources(self.environment), _default_burn=0)
        self._check_persistence()

    def _check_persistence(self) -> None:
        maxima = self._curves()[0]
        survival, fecundity = maxima[: self.classes], maxima[self.classes :]
        offspring = np.cumprod(survival)[1:] * fecundity
        if survival[-1] == 1 and offspring[-1] > 0:
            return
        lifetime = offspring[:-1].sum() + (offspring[-1] and offspring[-1] / (1 - survival[-1]))
        if lifetime <= 1:
            raise ValueError(
                f"This life history has no positive equilibrium: even uncrowded, a newborn leaves "
                f"{lifetime:.3g} offspring, and it needs more than 1. Raise fecundity or survival."
            )

    @property
    def _class_names(self) -> tuple[str, ...]:
        if self.classes == 2:
            return ("juveniles", "adults")
        return ("juveniles", *(f"adults{age}" for age in range(2, self.classes + 1)))

    def _curves(self) -> np.ndarray:
        """Rows of maxima, gammas and deltas, for each class's survival and then each fecundity."""
        curves = np.empty((3, 2 * self.classes - 1))
        adults, breeders = curves[:, 1 : self.classes], curves[:, self.classes :]
        curves[:, 0] = self.juvenile_survival, self.gamma_JS, self.delta_JS
        breeders[0], adults[0] = self.fecundity, self.adult_survival
        breeders[1], adults[1] = self.gamma_JS + self.beta1, self.gamma_JS + self.beta1 + self.beta2
        breeders[2], adults[2] = self.delta_F, self.delta_AS
        return curves

    def _first_year(self, burn: int) -> int:
        if isinstance(self.environment, MarkovEnvironment):
            return 0
        return int(self.environment.index[0]) + burn

    def _own_resources(self, steps: int) -> np.ndarray:
        """The user's series as a column, after the years that the first cohorts look back to."""
        values = self.environment.to_numpy()
        if steps > len(values):
            raise ValueError(
                f"The resources cover {len(values)} years, but burn and length add up to {steps}. "
                "Simulate fewer years, or give a longer series."
            )
        return np.concatenate([np.full(self.classes + 1, values.mean()), values[:steps]])[:, None]

    def _start(self, initial: Any) -> np.ndarray:
        if initial is not None:
            return initial_numbers(initial, self._class_names)
        even = np.full(self.classes, self.gamma_JS / self.classes)
        if isinstance(self.environment, MarkovEnvironment):
            return even * self.environment.bad
        mean = self.environment.mean()
        constant = np.full((_SETTLING_YEARS + self.classes + 1, 1), mean)
        return _project([self], constant, mean * even[:, None])[-1, :, 0]

    def _resources(self, steps: int, reps: int, rng: np.random.Generator) -> np.ndarray:
        if isinstance(self.environment, MarkovEnvironment):
            return run_chains([self.environment], steps + self.classes + 1, reps, rng)
        return np.repeat(self._own_resources(steps), reps, axis=1)

    @property
    def _working_floats(self) -> int:
        return 14 * self.classes

    def _run(self, steps: int, reps: int, initial: Any, rng: np.random.Generator) -> np.ndarray:
        resources = self._resources(steps, reps, rng)
        return _project([self], resources, self._start(initial)[:, None]).transpose(0, 2, 1)

    def _run_in_detail(
        self, steps: int, initial: Any, rng: np.random.Generator
    ) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        names, resources = self._class_names, self._resources(steps, 1, rng)
        rates = np.empty((steps + 1, 2 * self.classes - 1, 1))
        counts = _project([self], resources, self._start(initial)[:, None], rates)
        labels = [f"survival_{name}" for name in names] + [f"fecundity_{n}" for n in names[1:]]
        return counts.transpose(0, 2, 1), {
            **dict(zip(names, counts[..., 0].T, strict=True)),
            "total": counts.sum(axis=(1, 2)),
            "resources": resources[-steps:, 0],
            **dict(zip(labels, rates[1:, :, 0].T, strict=True)),
        }


def totals_of_variants(
    variants: Sequence[Any], length: int, burn: int | None, rng: np.random.Generator
) -> np.ndarray | None:
    """One run of each generator at once, as (length, variants); None if they differ in kind."""
    first = variants[0]
    if not all(
        type(each) is CohortLeslieGenerator
        and isinstance(each.environment, MarkovEnvironment)
        and each.classes == first.classes
        for each in variants
    ):
        return None
    # These variants run as one batch, so this function does their `simulate`'s work.
    length, reps, burn = first._checked_size(length, len(variants), burn, None)  # noqa: SLF001
    chains = [each.environment for each in variants]
    resources = run_chains(chains, burn + length + first.classes + 1, reps, rng)
    start = np.column_stack([each._start(None) for each in variants])  # noqa: SLF001
    return _project(variants, resources, start)[burn:].sum(axis=1)


def _project(
    generators: Sequence[CohortLeslieGenerator],
    resources: np.ndarray,
    start: np.ndarray,
    record: np.ndarray | None = None,
) -> np.ndarray:
    """Counts as (years, classes, reps), for one generator or one for each replicate.

    `resources` holds the birth years of the starting classes, the starting year, and then the
    years to return. `record` receives the vital rates from the starting year on.
    """
    classes, reps = len(start), resources.shape[1]
    curves = [each._curves() for each in generators]  # noqa: SLF001 (this is their kernel)
    maxima, gammas, deltas = np.stack(curves, axis=-1)
    weight = np.array([each.cohort_effect for each in generators])
    # Full-size operands: numpy's loops are about twice as fast without broadcasting.
    maxima, offsets, deltas = (
        np.broadcast_to(values, (len(values), reps)).copy()
        for values in (maxima, np.log(gammas), deltas)
    )
    at_birth, at_present = weight * resources, (1 - weight) * resources
    counts = np.empty((len(resources) - classes + 1, classes, reps))
    counts[0] = start
    rates = np.empty((2 * classes - 1, reps))
    survival, fecundity = rates[:classes], rates[classes:]
    with np.errstate(divide="ignore", over="ignore"):
        for year, (now, following) in enumerate(pairwise(counts)):
            # In place, `rates` goes from R through log(N / R) to the curves' values.
            np.add(at_birth[year : year + classes][::-1], at_present[year + classes], out=survival)
            np.log(np.divide(now.sum(axis=0), survival, out=survival), out=survival)
            fecundity[:] = survival[1:]
            rates -= offsets
            rates *= deltas
            np.exp(rates, out=rates)
            rates += 1
            np.divide(maxima, rates, out=rates)
            if record is not None:
                record[year] = rates
            survival *= now
            fecundity *= survival[1:]
            following[0] = fecundity[0] if classes == 2 else fecundity.sum(axis=0)
            following[1:] = survival[:-1]
            following[-1] += survival[-1]
    return counts[1:-1]


def _checked_resources(resources: Any) -> pd.Series:
    resources = as_pandas(resources)
    if isinstance(resources, pd.DataFrame) or np.ndim(resources) != 1:
        raise ValueError(
            "environment must be a MarkovEnvironment, or one series of resources with a value for "
            "each year."
        )
    census = make_census(resources, allow_negative=True)
    values = census.counts[:, 0]
    if len(values) < len(resources):
        raise CensusError("The resources start or end with missing values. Remove those years.")
    if not (values > 0).all():
        raise CensusError(
            f"The resources are missing, zero or negative in "
            f"{list_years(census.years[~(values > 0)])}. Density is divided by them, so give a "
            "positive value for every year; np.exp turns a climate index into one."
        )
    index = census.to_frame().index
    return pd.Series(read_only(values.copy()), index, name="resources", copy=False)

"""This module holds the generator with age structure, density dependence and a cohort effect.

The model is eq. 1 to 4 of Wilmers et al. (2007). The generator checks its parameters, and supplies
the yearly resources and the starting numbers. `cohort_kernel.project` then runs the years. Its
arrays of vital rates have a row for the survival of every class, followed by a row for the
fecundity of every adult class.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
import pandas as pd

from lifehistory_ts.census.arguments import read_only, real_number, whole_number
from lifehistory_ts.census.counts import make_census
from lifehistory_ts.census.docstrings import documented
from lifehistory_ts.census.tables import as_pandas
from lifehistory_ts.census.years import list_years
from lifehistory_ts.exceptions import CensusError
from lifehistory_ts.generators.base import ProcessGenerator, plan_runs
from lifehistory_ts.generators.checks import initial_numbers, one_or_each
from lifehistory_ts.generators.cohort_kernel import RateCurves, lead_years, project
from lifehistory_ts.generators.details import DetailedGenerator
from lifehistory_ts.generators.markov import MarkovEnvironment, run_chains

_FIGURE_4 = MarkovEnvironment(good_after_good=0.7, good_after_bad=0.4)  # the paper's climate there
_MAX_CLASSES = 100
_BURN_PER_CLASS = 10  # years; the paper discards 20 for two classes
_SETTLING_YEARS = 200  # run at the mean of the user's own resources, before their first year


@documented
@dataclass(frozen=True, eq=False)
class CohortLeslieGenerator(DetailedGenerator):
    """Simulate juveniles and adults whose vital rates fall in turn as resources run short.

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
    lifehistory_ts.graphics.plot_vital_rates : The rates against density.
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
        """Check and store the arguments, and refuse a life history that cannot persist."""
        self._store(classes=whole_number("classes", self.classes, minimum=2, maximum=_MAX_CLASSES))
        for name in ("cohort_effect", "juvenile_survival"):
            share = real_number(name, getattr(self, name), at_least=0, at_most=1)
            self._store(**{name: share})
        for name in ("gamma_JS", "delta_JS", "delta_F", "delta_AS"):
            positive = real_number(name, getattr(self, name), above=0)
            self._store(**{name: positive})
        # Fecundity is halved at the density gamma_JS + beta1, and adult survival at beta2 beyond
        # that. The betas may be negative, as long as both densities are above 0.
        self._store(beta1=real_number("beta1", self.beta1, above=-self.gamma_JS))
        self._store(beta2=real_number("beta2", self.beta2, above=-self.gamma_JS - self.beta1))
        self._store(
            adult_survival=self._checked_adult_rate("adult_survival", at_most=1),
            fecundity=self._checked_adult_rate("fecundity"),
        )

        if isinstance(self.environment, MarkovEnvironment):
            # A chain can run for any time before the first year. The user's own series has no years
            # to spare.
            self._store(_default_burn=_BURN_PER_CLASS * self.classes)
        else:
            self._store(environment=_checked_resources(self.environment), _default_burn=0)
        self._check_persistence()

    def _checked_adult_rate(
        self, name: str, at_most: float | None = None
    ) -> float | tuple[float, ...]:
        """Return the field `name` as one number, or as a tuple if it has one for each class."""
        given = getattr(self, name)
        by_class = one_or_each(name, given, self.classes - 1, "adult classes")
        checked = tuple(real_number(name, value, at_least=0, at_most=at_most) for value in by_class)
        if np.iterable(given):
            return checked
        return checked[0]

    def _check_persistence(self) -> None:
        """Raise an error unless a newborn leaves more than one offspring when it is uncrowded."""
        # These are the rates at a density of 0.
        maxima = rate_curves([self]).maxima[:, 0]
        survival = maxima[: self.classes]
        fecundity = maxima[self.classes :]

        # These are a newborn's expected young from its first year in each adult class. It must
        # survive that year too before it breeds.
        offspring = np.cumprod(survival)[1:] * fecundity
        lifetime_offspring = offspring[:-1].sum()
        # The last class is added apart. If nothing there ever dies, the offspring are infinite.
        if offspring[-1] > 0:
            # It stays in the last class until it dies, which gives a geometric series.
            if survival[-1] == 1:
                return
            lifetime_offspring += offspring[-1] / (1 - survival[-1])

        if lifetime_offspring <= 1:
            raise ValueError(
                "This life history has no positive equilibrium: even uncrowded, a newborn leaves "
                f"{lifetime_offspring:.3g} offspring, and it needs more than 1. Raise fecundity or "
                "survival."
            )

    @property
    def _class_names(self) -> tuple[str, ...]:
        if self.classes == 2:
            return ("juveniles", "adults")
        adults = [f"adults{age}" for age in range(2, self.classes + 1)]
        return ("juveniles", *adults)

    @property
    def _working_floats(self) -> int:
        return 14 * self.classes

    def _first_year(self, burn: int) -> int:
        if isinstance(self.environment, MarkovEnvironment):
            return 0
        return int(self.environment.index[0]) + burn

    def _resources(self, steps: int, reps: int, rng: np.random.Generator) -> np.ndarray:
        """Return the resources for `steps` years, as (lead years + steps, reps).

        The lead years are the birth years of the starting classes, and the starting year. Before
        the user's own series, they take its mean.
        """
        lead = lead_years(self.classes)
        if isinstance(self.environment, MarkovEnvironment):
            return run_chains([self.environment], lead + steps, reps, rng)

        values = self.environment.to_numpy()
        if steps > len(values):
            raise ValueError(
                f"The resources cover {len(values)} years, but burn and length add up to {steps}. "
                "Simulate fewer years, or give a longer series."
            )
        one_run = np.concatenate([np.full(lead, values.mean()), values[:steps]])
        return np.repeat(one_run[:, None], reps, axis=1)

    def _start(self, initial: Any) -> np.ndarray:
        """Return the starting number in each class, as one column for all the replicates."""
        if initial is None:
            return _default_start(self)[:, None]
        return initial_numbers(initial, self._class_names)[:, None]

    def _run(self, steps: int, reps: int, initial: Any, rng: np.random.Generator) -> np.ndarray:
        resources = self._resources(steps, reps, rng)
        counts = project(rate_curves([self]), resources, self._start(initial))
        return counts.transpose(0, 2, 1)  # from (steps, classes, reps) to (steps, reps, classes)

    def _run_in_detail(
        self, steps: int, initial: Any, rng: np.random.Generator
    ) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """Simulate one run. Return it as (steps, 1, classes), and the columns of its table."""
        # These begin some years before the first step, for the birth years of the older classes.
        resources = self._resources(steps, 1, rng)
        # `project` fills this with the rates of the starting year and of each step, as (years,
        # rates, one replicate). Its result is (steps, classes, one replicate).
        rates = np.empty((1 + steps, 2 * self.classes - 1, 1))
        counts = project(rate_curves([self]), resources, self._start(initial), rates_out=rates)

        names = self._class_names
        columns = {name: counts[:, i, 0] for i, name in enumerate(names)}
        columns["total"] = counts.sum(axis=(1, 2))
        columns["resources"] = resources[-steps:, 0]
        rate_names = [f"survival_{name}" for name in names]
        rate_names += [f"fecundity_{name}" for name in names[1:]]
        for i, name in enumerate(rate_names):
            columns[name] = rates[1:, i, 0]  # Row 0 is the starting year, which is not shown.
        return counts.transpose(0, 2, 1), columns


def totals_of_variants(
    variants: Sequence[ProcessGenerator], length: int, burn: int | None, rng: np.random.Generator
) -> np.ndarray | None:
    """Simulate one run of each generator in one batch, which is much faster than one at a time.

    Return the total of the classes, as (length, variants). `length` and `burn` are those of
    `simulate`. The result is None unless all the variants are cohort models in a Markov
    environment, with the same number of classes.
    """
    generators = []  # the variants again, as the type checker now knows them
    for variant in variants:
        # A subclass may simulate in its own way, so it cannot join the batch.
        if type(variant) is not CohortLeslieGenerator:
            return None
        if not isinstance(variant.environment, MarkovEnvironment):
            return None
        generators.append(variant)
    classes = generators[0].classes
    if any(generator.classes != classes for generator in generators):
        return None

    # The batch is as large as that many runs of one generator, and has the same limits.
    plan = plan_runs(generators[0], length, reps=len(generators), burn=burn)
    chains = [generator.environment for generator in generators]
    # The oldest class was born before the first year, so the resources begin `lead_years` earlier.
    resources = run_chains(chains, lead_years(classes) + plan.burn + plan.length, plan.runs, rng)
    start = np.column_stack([_default_start(generator) for generator in generators])
    counts = project(rate_curves(generators), resources, start)  # (years, classes, variants)
    return counts[plan.burn :].sum(axis=1)


def rate_curves(generators: Sequence[CohortLeslieGenerator]) -> RateCurves:
    """Lay out the parameters of the vital rates, with a row a rate and a column a generator.

    The generators must have the same number of classes.
    """
    classes = generators[0].classes
    shape = (2 * classes - 1, len(generators))
    maxima = np.empty(shape)
    gammas = np.empty(shape)
    deltas = np.empty(shape)
    juvenile_survival_row = 0
    adult_survival_rows = slice(1, classes)
    fecundity_rows = slice(classes, None)

    # A rate falls from its maximum to half of that at the density gamma, and the more abruptly the
    # larger delta is. JS is juvenile survival, F fecundity and AS adult survival. beta1 and beta2
    # are the further densities that it takes to halve F, and then AS.
    for column, generator in enumerate(generators):
        maxima[juvenile_survival_row, column] = generator.juvenile_survival
        gammas[juvenile_survival_row, column] = generator.gamma_JS
        deltas[juvenile_survival_row, column] = generator.delta_JS

        maxima[fecundity_rows, column] = generator.fecundity
        gammas[fecundity_rows, column] = generator.gamma_JS + generator.beta1
        deltas[fecundity_rows, column] = generator.delta_F

        maxima[adult_survival_rows, column] = generator.adult_survival
        gammas[adult_survival_rows, column] = generator.gamma_JS + generator.beta1 + generator.beta2
        deltas[adult_survival_rows, column] = generator.delta_AS

    cohort_effect = np.array([generator.cohort_effect for generator in generators])
    return RateCurves(maxima, gammas, deltas, cohort_effect)


def _default_start(generator: CohortLeslieGenerator) -> np.ndarray:
    """Return the starting number in each class when the user gives none.

    In a Markov environment it is `gamma_JS` animals for each unit of a bad year's resources, split
    evenly. With the user's own resources it is the population that has settled at their mean.
    """
    classes = generator.classes
    per_unit_of_resources = np.full(classes, generator.gamma_JS / classes)
    if isinstance(generator.environment, MarkovEnvironment):
        return per_unit_of_resources * generator.environment.bad

    mean = generator.environment.mean()
    constant_resources = np.full((lead_years(classes) + _SETTLING_YEARS, 1), mean)
    first_guess = mean * per_unit_of_resources[:, None]
    counts = project(rate_curves([generator]), constant_resources, first_guess)
    return counts[-1, :, 0]


def _checked_resources(resources: Any) -> pd.Series:
    """Return the user's resources as a read-only Series with a positive value for every year."""
    resources = as_pandas(resources)
    if isinstance(resources, pd.DataFrame) or np.ndim(resources) != 1:
        raise ValueError(
            "environment must be a MarkovEnvironment, or one series of resources with a value for "
            "each year."
        )
    # Read as a census, the series gets its years. Missing years at either end are dropped, and
    # those in between are NaN.
    census = make_census(resources, allow_negative=True)
    values = census.counts[:, 0]
    if len(values) < len(resources):
        raise CensusError("The resources start or end with missing values. Remove those years.")
    # A NaN is not positive either. Negative values were let through so that they get this message.
    is_positive = values > 0
    if not is_positive.all():
        raise CensusError(
            "The resources are missing, zero or negative in "
            f"{list_years(census.years[~is_positive])}. Density is divided by them, so give a "
            "positive value for every year; np.exp turns a climate index into one."
        )
    years = census.to_frame().index
    # With copy=False the Series keeps the read-only array, so the generator cannot be changed.
    return pd.Series(read_only(values.copy()), index=years, name="resources", copy=False)

"""The theta-logistic model."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from lifehistory_ts.census import arguments
from lifehistory_ts.census.aliases import ArrayLike, TimeLike
from lifehistory_ts.census.arguments import Cost
from lifehistory_ts.census.counts import Census
from lifehistory_ts.census.docstrings import documented
from lifehistory_ts.census.error import cv_by_year
from lifehistory_ts.census.harvest import is_after_harvest, later_harvest, recorded_harvest
from lifehistory_ts.census.regressors import (
    Covariates,
    check_covariates,
    check_fluctuates,
    first_dependent_column,
)
from lifehistory_ts.census.years import list_years
from lifehistory_ts.exceptions import CensusError, option_error, problem_of
from lifehistory_ts.generators.theta.kernel import MAX_EXPONENT
from lifehistory_ts.inference.record import Estimates, FitSettings, Record
from lifehistory_ts.models.base import sensitivity
from lifehistory_ts.models.base.family import Traits
from lifehistory_ts.models.base.forecast import path_count
from lifehistory_ts.models.base.future_covariates import MAX_STEPS
from lifehistory_ts.models.base.model import CensusModel
from lifehistory_ts.models.base.specification import FittedYears, complete_windows
from lifehistory_ts.models.base.yearly_options import KnownError
from lifehistory_ts.models.theta import estimation
from lifehistory_ts.models.theta.design import ThetaDesign
from lifehistory_ts.models.theta.fit import ThetaFit
from lifehistory_ts.models.theta.harvest_option import HarvestOption
from lifehistory_ts.models.theta.least_squares import Constraints
from lifehistory_ts.models.theta.likelihood import ExactLikelihood, filtered_loglike
from lifehistory_ts.models.theta.results import ThetaLogisticResults
from lifehistory_ts.models.theta.search import LEAST_VARIANCE
from lifehistory_ts.models.theta.transitions import linked_rows, spanned


@documented
class ThetaLogistic(CensusModel[ThetaLogisticResults]):
    """The form and strength of regulation, from counts of **all individuals or pairs**.

    The yearly change in ln N is normal with variance v = env_variance + dem_variance / N and mean
    r1 (1 - (N^theta - 1) / (K^theta - 1)) - v / 2 (Sæther et al. 2008, eq. 2). It suits a
    population that was counted both while it grew and around its carrying capacity K. The fit is
    the global maximum among curves that do not rise with N, and needs no starting values.

    Parameters
    ----------
    endog : array_like
        The counts: a Series indexed by year, or an array with its years in `time`. An absent
        year and NaN both mean "not counted". r1 is the growth rate at N = 1, so an index or
        counts in thousands will not do.
    exog : array_like, optional
        Covariates, by year. The row of year t adds to the growth from year t - 1 to year t. r1
        and K hold at the covariates' means.
    $time
    $hold_back
    dem_variance : float, default 0
        The demographic variance, known from individual records and treated as exact; see
        `estimate_demographic_variance`.
    fixed : dict, optional
        Parameters that are known: ``{"theta": 1}`` is the logistic model, ``{"theta": 0}`` the
        Gompertz, and ``{"r1": 0.4}`` takes the growth rate from demography. Both may be given.
    theta_bounds : tuple of float, default (-1, 30)
        The range in which theta is sought. The paper's lower bound is -1.
    harvest : float or array_like, optional
        The animals removed in each year, and negative for releases: a Series by year, or one
        number. r1, K and gamma are those of the population without harvest.
    $obs_cv
    counted : {"before_harvest", "after_harvest"}, default "before_harvest"
        Whether the harvest of year t was taken just after that year's count, or after that year's
        growth and just before its count. Forecasts and plans keep the same timing.
    gaps : {"skip", "bridge"}, default "skip"
        ``"skip"`` fits only counts that follow a counted year. ``"bridge"`` carries the population
        across uncounted years, and then needs their harvest and covariates too.
    r1_se : float, default 0
        The standard error of ``fixed={"r1": ...}``. Above 0, that value is an outside estimate:
        the fit weighs it against the counts, and every interval and risk carries its uncertainty.

    References
    ----------
    Sæther, Engen, Grøtan and others (2008). Forms of density regulation and (quasi-) stationary
    distributions of population sizes in birds. *Oikos* 117.

    Examples
    --------
    >>> import lifehistory_ts as lh
    >>> pairs = lh.datasets.load_simulated_colony()
    >>> res = lh.ThetaLogistic(pairs, dem_variance=0.25).fit(reps=99, rng=0)
    >>> print(f"{res.params_raw['K']:.0f}")
    340
    """

    _results_class = ThetaLogisticResults
    traits = Traits(
        title="Theta-logistic model (Sæther et al. 2008)",
        counted="all individuals or pairs, not an index",
        strength="gamma",
        yearly_options=(KnownError("obs_cv"), HarvestOption()),
        why_interval_reaches_zero="The test asks whether growth slows as the population rises; "
        "gamma is above 0 only if growth also turns negative, at a K.",
        census_error_advice=sensitivity.ADVICE,
        below_the_counts="It assumes that a small population grows as the fitted curve says, with "
        "no Allee effect, and it depends on dem_variance.",
    )

    def __init__(
        self,
        endog: ArrayLike,
        exog: ArrayLike | None = None,
        *,
        time: TimeLike | None = None,
        hold_back: int | None = None,
        dem_variance: float = 0.0,
        fixed: Mapping[str, float] | None = None,
        theta_bounds: tuple[float, float] = (-1, 30),
        harvest: ArrayLike | None = None,
        obs_cv: ArrayLike | None = None,
        counted: str = "before_harvest",
        gaps: str = "skip",
        r1_se: float = 0,
    ) -> None:
        arguments.one_of("gaps", gaps, ("skip", "bridge"))
        after_harvest, bridge = is_after_harvest(counted), gaps == "bridge"
        self.dem_variance = arguments.real_number("dem_variance", dem_variance, at_least=0)
        self.theta_bounds = _checked_bounds(theta_bounds)
        self._fixed = _checked_fixed(fixed)
        if (r1_se := arguments.real_number("r1_se", r1_se, at_least=0)) and "r1" not in self._fixed:
            raise option_error(
                "r1_se is the standard error of an r1. Give that as fixed={'r1': ...}.",
                "r1_se",
                "fixed",
            )
        held = {name: value for name, value in self._fixed.items() if name != "r1" or not r1_se}
        census = self._read(endog, exog, time, hold_back)
        cv = cv_by_year(obs_cv, census.years, census.counted, self._rows)
        self._limit(cost, noisy=bool(cv.any() or bridge or r1_se))
        logs = self._checked_logs()
        names = ["theta", "r1", "K", *census.covariate_names, "env_variance"]
        fitted = self._fitted_years(len(names) - len(self._fixed) + 2, bridge)
        rows, theta = fitted.rows, self._fixed.get("theta")
        steps = spanned(census.counted, rows)[1]
        seasons = steps - (not after_harvest)
        removed = recorded_harvest(harvest, census, self._rows, seasons, after_harvest)
        covariates = fitted.filled_covariates(census)
        covariates[steps] = census.covariates[steps]
        self._design = ThetaDesign(
            logs,
            Covariates(covariates, steps),
            rows,
            dem_variance=self.dem_variance,
            bounds=self.theta_bounds if theta is None else (theta, theta),
            constraints=Constraints(**held, r1_se=r1_se or None),
            harvest=removed,
            cv=cv,
            after_harvest=after_harvest,
            bridge=bridge,
            outside_r1=self._fixed.get("r1", np.nan),
        )
        self._check_estimable()
        by_year = _options_by_year(census.years, harvest=removed, obs_cv=cv)
        if "harvest" in by_year and (bridge or after_harvest):
            by_year["harvest"] |= later_harvest(harvest, census, self._rows)
        self._declare(
            self._design.change.copy(),
            census.covariates[rows] if census.covariate_names else None,
            fitted,
            param_names=names,
            derived_names=["gamma", "return_time", "sd_N", "cv_N"],
            options={
                "dem_variance": self.dem_variance,
                "fixed": self.fixed,
                "theta_bounds": self.theta_bounds,
                **by_year,
                **({"counted": counted} if after_harvest else {}),
                **({"gaps": gaps} if bridge else {}),
                **({"r1_se": r1_se} if r1_se else {}),
            },
            fixed=tuple(held),
        )
        if bridge:
            handling = "The filter carries the population across those years"
            self._amended(traits=dataclasses.replace(self.traits, gap_handling=handling))

    def _fitted_years(self, needed: int, bridge: bool) -> FittedYears:
        census, remedy = self._census, "Add years, or estimate fewer parameters."
        unknown = np.isnan(census.covariates).any(axis=1)
        rows = linked_rows(census.counted, unknown, bridge=True)
        if not bridge:
            try:
                return complete_windows(
                    census, lags=1, hold_back=self.hold_back, needed=needed, remedy=remedy
                )
            except CensusError as error:
                if not len(linked_rows(census.counted, unknown, False)) < needed <= len(rows):
                    raise
                raise CensusError(
                    f"{problem_of(error)}. The gaps are the cause. Pass "
                    'gaps="bridge" to carry the population, and any harvest, across them.'
                ) from None
        if self.hold_back is not None:
            raise option_error(
                'hold_back keeps to consecutive years, so it rules out gaps="bridge".',
                "hold_back",
                "gaps",
            )
        check_fluctuates(census)
        left_out = tuple(
            f"{name!r} is missing in {list_years(census.years[1:][absent])}"
            for name, absent in zip(
                census.covariate_names, np.isnan(census.covariates[1:]).T, strict=True
            )
            if absent.any()
        )
        if len(rows) < needed:
            raise CensusError(
                f"Too few years: the model needs {needed} counts that follow an earlier one, and "
                f"there are {len(rows)}. {''.join(f'{cause}. ' for cause in left_out)}{remedy}"
            )
        check_covariates(census, steps := spanned(census.counted, rows)[1])
        return FittedYears(
            arguments.read_only(rows), census.covariates[steps].mean(axis=0), left_out
        )

    @property
    def fixed(self) -> dict[str, float]:
        """The parameters that were given, and not left to the counts alone."""
        return dict(self._fixed)

    def _checked_logs(self) -> np.ndarray:
        census = self._census
        logs = census.logs("ThetaLogistic", "StageStructuredAR on the count scale accepts zeros.")
        if (logs < 0).any():
            raise CensusError(
                f"{census.names[0]!r} is below 1 in {list_years(census.years[logs < 0])}, so it is "
                "not a number of individuals or pairs, which ThetaLogistic needs. Convert "
                "densities or thousands to individuals; for an index, use StageStructuredAR with "
                "log=True."
            )
        return logs

    def _check_estimable(self) -> None:
        design, name = self._design, self._census.names[0]
        sizes = len(np.unique(design.before.round(9)))
        if sizes < (2 if "theta" in self._fixed else 3):
            raise CensusError(
                f"The fitted years start from only {sizes} different value{'s' * (sizes > 1)} of "
                f"{name!r}, too few to show how growth depends on size. Add years"
                + (", or pass fixed={'theta': 1}." if sizes == 2 else ".")
            )
        for size in (
            (design.before, np.exp(design.before))
            if design.drivers.size and not design.has_gaps
            else ()
        ):
            if first_dependent_column(np.column_stack([design.drivers, size])) is not None:
                raise CensusError(
                    f"The covariates {list(self._census.covariate_names)} are collinear with last "
                    "year's count. The model adds that itself; leave such a covariate out."
                )
        if -design.bounds[0] * design.before.max() > MAX_EXPONENT - 20:
            raise CensusError(
                f"{name!r} is too large for theta = {design.bounds[0]:g}: r1 would pass the range "
                "of a float. Keep theta above "
                f"{(20 - MAX_EXPONENT) / design.before.max():.2g}."
            )

    def loglike(self, params: ArrayLike) -> float:
        """The log-likelihood of the yearly changes in ln N, each given the counts before it.

        With `r1_se` it is less half the squared standard score of the outside r1.

        Parameters
        ----------
        $params

        Returns
        -------
        float
            It is -inf outside the parameter space.
        """
        if self._design.filter:
            return filtered_loglike(self._design, self._checked_params(params))
        return ExactLikelihood(self._design, self._checked_params(params)).value()

    def score(self, params: ArrayLike) -> np.ndarray:
        """The gradient of `loglike`.

        Parameters
        ----------
        $params

        Returns
        -------
        ndarray
            A derivative for each parameter.
        """
        if self._design.filter:
            return super().score(params)
        return ExactLikelihood(self._design, self._checked_params(params)).score()

    def hessian(self, params: ArrayLike) -> np.ndarray:
        """The second derivatives of `loglike`.

        Parameters
        ----------
        $params

        Returns
        -------
        ndarray
            A row and a column for each parameter.
        """
        if self._design.filter:
            return super().hessian(params)
        return ExactLikelihood(self._design, self._checked_params(params)).hessian()

    def _estimate(self, settings: FitSettings) -> Estimates:
        design = self._design
        if not design.known_noise and design.raw.curve.env_variance < 100 * LEAST_VARIANCE:
            raise CensusError(
                f"{self._census.names[0]!r} follows a growth curve exactly, so there is no noise "
                "to learn from and the likelihood has no maximum. Use real counts, not smoothed "
                "or filled ones, with NaN for years that were not counted."
            )
        return estimation.estimate(design, settings)

    def _interpret(self, record: Record) -> ThetaFit:
        return ThetaFit(self._spec, record, self._design)


def _options_by_year(years: np.ndarray, **given: np.ndarray) -> dict[str, dict[int, float]]:
    """Those that say anything, as plain values. A last harvest of 0 says when a plan starts."""
    return {
        name: dict(zip(years.tolist(), values.tolist(), strict=True))
        for name, values in given.items()
        if np.nan_to_num(values).any() or (name == "harvest" and values[-1] == 0)
    }


def _checked_bounds(bounds: Any) -> tuple[float, float]:
    values = arguments.real_array("theta_bounds", bounds, ndim=1)
    if len(values) != 2 or values[0] >= values[1]:
        raise option_error(
            f"theta_bounds must be (lower, upper) with lower below upper, not {bounds!r}. For one "
            "value, use fixed={'theta': ...}.",
            "theta_bounds",
            "fixed",
        )
    lower, upper = (_checked_theta("Each of theta_bounds", value) for value in values)
    return lower, upper


def _checked_theta(name: str, value: Any) -> float:
    return arguments.real_number(name, value, at_least=-20, at_most=200)


def _checked_fixed(fixed: Any) -> dict[str, float]:
    fixed = {} if fixed is None else fixed
    if not isinstance(fixed, Mapping) or not set(fixed) <= {"theta", "r1"}:
        raise option_error(
            f"fixed must be a dictionary of 'theta', 'r1' or both, such as {{'theta': 1}}, not "
            f"{fixed!r}.",
            "fixed",
        )
    checked = {}
    if "theta" in fixed:
        checked["theta"] = _checked_theta("fixed['theta']", fixed["theta"])
    if "r1" in fixed:
        hint = "It is the logarithm of the yearly multiplication of a very small population."
        checked["r1"] = arguments.real_number("fixed['r1']", fixed["r1"], above=0, hint=hint)
    return checked


def cost(census: Census, reps: int, *, noisy: bool = False) -> Cost:
    years, covariates = len(census.years), len(census.covariate_names)
    constraints = years * (60 + 10 * covariates) + reps * (150 + 15 * covariates)
    # The most is held when nearly every run survives, and a second set replaces the few others.
    simulating = years * (15 * reps + 800 + covariates**2)
    grid = years * 280 * (covariates + 3) + (5000 + 2 * path_count(reps)) * (covariates + 3) ** 2
    forecast = 5 * path_count(reps) * MAX_STEPS
    seconds = years * (2e-3 + 3e-5 * reps) * (1 + covariates / 4) + 3e-4 * reps
    if noisy:  # the filter holds every year for each path's curve, and for each start's stencil
        simulating += years * (12 * reps + 5 * path_count(reps) + 1500 * (5 + covariates))
        seconds = 8 * seconds + 0.1 * years * (1 + covariates / 4)
    return Cost(constraints + max(simulating, grid, forecast), seconds)

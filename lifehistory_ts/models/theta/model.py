"""This module holds the public class of the theta-logistic model, and the checks of its options.

The constructor reads the counts as a `Census`, which has a row for every year, and lays them out as
a `ThetaDesign`, which fits and simulates them. The model explains transitions, which lead from one
count to the next. They span one year, unless gaps are bridged.

`FittedYears` holds the `rows` of the counts that are explained, the covariates' means, and the
reasons why other years are left out. `growth_rows` gives every year that the transitions grow into,
counted or not. r1 is the growth rate at N = 1.
"""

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
from lifehistory_ts.models.theta.batch import Constraints
from lifehistory_ts.models.theta.bridged_harvest import check_bridged_harvests
from lifehistory_ts.models.theta.design import ThetaDesign
from lifehistory_ts.models.theta.fit import ThetaFit
from lifehistory_ts.models.theta.harvest_option import HarvestOption
from lifehistory_ts.models.theta.likelihood import ExactLikelihood, filtered_loglike
from lifehistory_ts.models.theta.paper import SAETHER_2008
from lifehistory_ts.models.theta.results import ThetaLogisticResults
from lifehistory_ts.models.theta.search import LEAST_VARIANCE
from lifehistory_ts.models.theta.transitions import growth_rows, harvest_years, linked_rows
from lifehistory_ts.warning_control import warn

_SPARE_TRANSITIONS = 2  # a fit needs this many more than it has parameters to estimate
_TOO_FEW_YEARS_REMEDY = "Add years, or estimate fewer parameters."
_LARGEST_CREDIBLE_R1 = 10  # a 22,000-fold rise in one year
_LARGEST_LOG_R1 = MAX_EXPONENT - 20
_NOISELESS = 100 * LEAST_VARIANCE  # a smaller env_variance means that the curve fits exactly


@documented
class ThetaLogistic(CensusModel[ThetaLogisticResults]):
    """Estimate the form and strength of regulation from counts of **all individuals or pairs**.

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
        title="Theta-logistic model (Saether et al. 2008)",
        counted="all individuals or pairs, not an index",
        strength="gamma",
        paper=SAETHER_2008,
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
        # 1. Check the options.
        arguments.one_of("gaps", gaps, ("skip", "bridge"))
        bridge = gaps == "bridge"
        after_harvest = is_after_harvest(counted)
        self.dem_variance = arguments.real_number("dem_variance", dem_variance, at_least=0)
        self.theta_bounds = _checked_bounds(theta_bounds)
        self._fixed = _checked_fixed(fixed)
        r1_se = _checked_r1_se(r1_se, self._fixed)
        # `_fixed` is all that the user gave, and `held` is the part that a fit holds exactly.
        held = dict(self._fixed)
        if r1_se:  # the given r1 is then one more observation, and r1 is still estimated
            del held["r1"]
        bounds = self.theta_bounds
        if "theta" in held:
            bounds = (held["theta"], held["theta"])
        # A model that is rebuilt from a saved file skips this check, so that it always opens.
        if "r1" in self._fixed and not self._is_rebuilt:
            _check_credible_r1(self._fixed["r1"], lowest_theta=bounds[0])

        # 2. Read the census, and choose the counts that the model explains.
        census = self._read(endog, exog, time, hold_back)
        # This is the coefficient of variation of each year's census error, or 0. `_rows` holds the
        # year of each row that the user gave, by which a column without years is lined up.
        cv = cv_by_year(obs_cv, census.years, census.counted, self._rows)
        # Refuse a census that is too large to fit, by the estimate of `cost` below.
        self._limit(cost, filtered=bool(cv.any() or bridge or r1_se))
        logs = self._checked_logs()
        param_names = ["theta", "r1", "K", *census.covariate_names, "env_variance"]
        # A given r1 needs no transition even if it is estimated, as it brings its own observation.
        needed = len(param_names) - len(self._fixed) + _SPARE_TRANSITIONS
        if bridge:
            fitted = self._bridged_years(needed)
        else:
            fitted = self._consecutive_years(needed)

        # 3. Lay out the transitions. Every year of growth within them needs its harvest and its
        # covariates, even if it was not counted.
        grown_into = growth_rows(census.counted, fitted.rows)
        harvest_rows = harvest_years(grown_into, after_harvest=after_harvest)
        # This has the harvest of every year, with NaN where it is unknown. It raises an error if
        # one in `harvest_rows` is unknown. With no harvest given, those are 0.
        removed = recorded_harvest(
            harvest, census, self._rows, harvest_rows, after_harvest=after_harvest, bridge=bridge
        )
        # Uncounted years and NaN get the covariates' means, but bridged years keep their own.
        covariates = fitted.filled_covariates(census)
        covariates[grown_into] = census.covariates[grown_into]
        # `Covariates` standardises them over the years of growth.
        self._design = ThetaDesign(
            logs,
            Covariates(covariates, grown_into),
            fitted.rows,
            dem_variance=self.dem_variance,
            bounds=bounds,
            constraints=Constraints(**held, r1_se=r1_se or None),  # None stands for no r1_se
            harvest=removed,
            cv=cv,
            after_harvest=after_harvest,
            bridge=bridge,
            outside_r1=self._fixed.get("r1", np.nan),
        )
        self._check_estimable()
        if not self._is_rebuilt:
            # Refuse a cull in an uncounted year that the population cannot have borne.
            check_bridged_harvests(census, self._design.transitions, self._design.outside_r1)

        # 4. List the options as plain values, from which a saved model is built again. Those after
        # the first three are listed only if they say anything.
        options: dict[str, Any] = {
            "dem_variance": self.dem_variance,
            "fixed": self.fixed,
            "theta_bounds": self.theta_bounds,
        }
        # Even a last harvest of 0 says something, since a forecast's plan starts only after the
        # last harvest on record.
        has_harvest = np.nan_to_num(removed).any()
        if has_harvest or removed[-1] == 0:
            options["harvest"] = _by_year(census, removed)
            if bridge or after_harvest:
                # Under these options, harvests dated after the last count are kept for forecasts.
                options["harvest"] |= later_harvest(harvest, census, self._rows)
        if cv.any():
            options["obs_cv"] = _by_year(census, cv)
        if after_harvest:
            options["counted"] = counted
        if bridge:
            options["gaps"] = gaps
        if r1_se:
            options["r1_se"] = r1_se

        # 5. Tell the base class what is explained, by what, and with which parameters.
        fitted_covariates = None
        if census.covariate_names:
            fitted_covariates = census.covariates[fitted.rows]
        self._declare(
            endog=self._design.change.copy(),  # the changes in ln N; `_declare` makes it read-only
            exog=fitted_covariates,
            fitted=fitted,
            param_names=param_names,
            derived_names=["gamma", "return_time", "sd_N", "cv_N"],
            options=options,
            fixed=tuple(held),
        )
        if bridge:
            # Replace the sentence with which the summary says how uncounted years are treated.
            handling = "The filter carries the population across those years"
            self._amended(traits=dataclasses.replace(self.traits, gap_handling=handling))

    @property
    def fixed(self) -> dict[str, float]:
        """The parameters that were given, and not left to the counts alone."""
        return dict(self._fixed)

    def _linked_rows(self, *, bridge: bool) -> np.ndarray:
        """Return the rows of the counts that follow an earlier one, with no covariate missing."""
        lacks_covariate = np.isnan(self._census.covariates).any(axis=1)
        return linked_rows(self._census.counted, lacks_covariate, bridge=bridge)

    def _consecutive_years(self, needed: int) -> FittedYears:
        """Return the counts that follow a counted year, of which there must be `needed`.

        If there are too few, but bridging the gaps would give enough, the error says so.
        """
        # This refuses counts that are constant or a straight line. `complete_windows` does so too,
        # but inside the `try` that error could be blamed on the gaps.
        check_fluctuates(self._census)
        try:
            # With fewer than `needed` years, this raises a CensusError that ends with the remedy.
            return complete_windows(
                self._census,
                lags=1,
                hold_back=self.hold_back,
                needed=needed,
                remedy=_TOO_FEW_YEARS_REMEDY,
            )
        except CensusError as error:
            without_bridges = len(self._linked_rows(bridge=False))
            with_bridges = len(self._linked_rows(bridge=True))
            bridging_would_help = without_bridges < needed <= with_bridges
            if not bridging_would_help:
                raise
            # `problem_of` gives the error's message without its remedy.
            raise CensusError(
                f"{problem_of(error)}. The gaps are the cause. Pass "
                'gaps="bridge" to carry the population, and any harvest, across them.'
            ) from None

    def _bridged_years(self, needed: int) -> FittedYears:
        """Return the counts that follow any earlier count, of which there must be `needed`.

        A count is left out if a covariate is missing in any year since the count before it.
        """
        census = self._census
        # `hold_back` asks for so many counted years in a row before each fitted one. An
        # `option_error` is a ValueError that also records the options at fault.
        if self.hold_back is not None:
            raise option_error(
                'hold_back keeps to consecutive years, so it rules out gaps="bridge".',
                "hold_back",
                "gaps",
            )
        check_fluctuates(census)  # refuses counts that are constant or a straight line

        # Collect texts such as "'snow' is missing in 1994", for the error below or for the summary.
        left_out = []
        for column, name in enumerate(census.covariate_names):
            is_missing = np.isnan(census.covariates[1:, column])  # the first year's is never used
            if is_missing.any():
                missing_years = census.years[1:][is_missing]
                left_out.append(f"{name!r} is missing in {list_years(missing_years)}")
        rows = self._linked_rows(bridge=True)
        if len(rows) < needed:
            causes = "".join(f"{cause}. " for cause in left_out)
            raise CensusError(
                f"Too few years: the model needs {needed} counts that follow an earlier one, and "
                f"there are {len(rows)}. {causes}{_TOO_FEW_YEARS_REMEDY}"
            )

        grown_into = growth_rows(census.counted, rows)
        check_covariates(census, grown_into)  # refuses one that is constant or collinear there
        covariate_means = census.covariates[grown_into].mean(axis=0)
        return FittedYears(arguments.read_only(rows), covariate_means, tuple(left_out))

    def _checked_logs(self) -> np.ndarray:
        """Return the ln counts, and refuse counts below one individual."""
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
        """Refuse a census that cannot show a growth curve, or whose r1 could overflow."""
        design = self._design
        name = self._census.names[0]
        log_sizes = design.before  # those that the transitions grow from

        # The curve needs a different size for each of theta, r1 and K. A fixed theta saves one, but
        # a given r1 does not. Sizes that differ only by rounding error count as the same.
        size_count = len(np.unique(log_sizes.round(9)))
        curve_parameters = 2 if "theta" in self._fixed else 3
        if size_count < curve_parameters:
            values = "values" if size_count > 1 else "value"
            remedy = "Add years."
            if size_count == 2:  # that would be enough with theta fixed
                remedy = "Add years, or pass fixed={'theta': 1}."
            raise CensusError(
                f"The fitted years start from only {size_count} different {values} of "
                f"{name!r}, too few to show how growth depends on size. {remedy}"
            )

        # The covariates (`drivers`) must not repeat ln N or N. Across gaps they have more rows than
        # the sizes, so the check is left out. `first_dependent_column` is None unless some column
        # is a linear function of the earlier ones.
        if design.drivers.size and not design.has_gaps:
            for size in (log_sizes, np.exp(log_sizes)):
                if first_dependent_column(np.column_stack([design.drivers, size])) is not None:
                    raise CensusError(
                        f"The covariates {list(self._census.covariate_names)} are collinear with "
                        "last year's count. The model adds that itself; leave such a covariate out."
                    )

        # r1 extrapolates the curve from the largest N down to 1. With a negative theta that
        # multiplies it by about N^-theta, whose logarithm is largest at the lowest theta.
        lowest_theta = design.bounds[0]
        if -lowest_theta * log_sizes.max() > _LARGEST_LOG_R1:
            raise CensusError(
                f"{name!r} is too large for theta = {lowest_theta:g}: r1 would pass the range "
                f"of a float. Keep theta above {-_LARGEST_LOG_R1 / log_sizes.max():.2g}."
            )

    def loglike(self, params: ArrayLike) -> float:
        """Return the log-likelihood of the yearly changes in ln N, each given the counts before it.

        With `r1_se`, half the squared standard score of the outside r1 is subtracted.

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
        """Return the gradient of `loglike`.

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
        """Return the second derivatives of `loglike`.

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
        if not design.known_noise and design.raw.curve.env_variance < _NOISELESS:
            raise CensusError(
                f"{self._census.names[0]!r} follows a growth curve exactly, so there is no noise "
                "to learn from and the likelihood has no maximum. Use real counts, not smoothed "
                "or filled ones, with NaN for years that were not counted."
            )
        return estimation.estimate(design, settings)

    def _interpret(self, record: Record) -> ThetaFit:
        return ThetaFit(self._spec, record, self._design)


def _by_year(census: Census, values: np.ndarray) -> dict[int, float]:
    """Return a value for each row of the census as a plain dictionary by year."""
    return dict(zip(census.years.tolist(), values.tolist(), strict=True))


def _checked_bounds(bounds: Any) -> tuple[float, float]:
    values = arguments.real_array("theta_bounds", bounds, ndim=1)
    if len(values) != 2 or values[0] >= values[1]:
        raise option_error(
            f"theta_bounds must be (lower, upper) with lower below upper, not {bounds!r}. For one "
            "value, use fixed={'theta': ...}.",
            "theta_bounds",
            "fixed",
        )
    lower = _checked_theta("Each of theta_bounds", values[0])
    upper = _checked_theta("Each of theta_bounds", values[1])
    return lower, upper


def _checked_theta(name: str, value: Any) -> float:
    return arguments.real_number(name, value, at_least=-20, at_most=200)


def _checked_fixed(fixed: Any) -> dict[str, float]:
    """Return the user's `fixed` as a new dictionary of floats, which may hold theta and r1."""
    if fixed is None:
        return {}
    is_valid = isinstance(fixed, Mapping) and set(fixed) <= {"theta", "r1"}
    if not is_valid:
        raise option_error(  # a ValueError that also records the option at fault
            f"fixed must be a dictionary of 'theta', 'r1' or both, such as {{'theta': 1}}, not "
            f"{fixed!r}.",
            "fixed",
        )
    # Each check returns a float, or raises an error with the name and any hint that it is given.
    checked = {}
    if "theta" in fixed:
        checked["theta"] = _checked_theta("fixed['theta']", fixed["theta"])
    if "r1" in fixed:
        hint = "It is the logarithm of the yearly multiplication of a very small population."
        checked["r1"] = arguments.real_number("fixed['r1']", fixed["r1"], above=0, hint=hint)
    return checked


def _check_credible_r1(r1: float, *, lowest_theta: float) -> None:
    """Refuse an r1 that no animal has, or only warn if theta may be 0 or less.

    Such a curve rises without limit as N falls, so its r1 may be large and still fit the counts.
    """
    if r1 <= _LARGEST_CREDIBLE_R1:
        return
    message = (
        f"fixed['r1'] is {r1:g}, which would multiply a small population by e^{r1:g} in a year. It "
        f"is the logarithm of the yearly multiplication: for growth of {r1:g}% give "
        f"{np.log1p(r1 / 100):.2g}, and for a {r1:g}-fold rise give {np.log(r1):.2g}."
    )
    if lowest_theta > 0:
        raise option_error(message, "fixed", "theta_bounds")
    warn(message)


def _checked_r1_se(r1_se: float, fixed: Mapping[str, float]) -> float:
    r1_se = arguments.real_number("r1_se", r1_se, at_least=0)
    if r1_se and "r1" not in fixed:
        raise option_error(
            "r1_se is the standard error of an r1. Give that as fixed={'r1': ...}.",
            "r1_se",
            "fixed",
        )
    return r1_se


def cost(census: Census, reps: int, *, filtered: bool = False) -> Cost:
    """Estimate the floats held at the peak, and the seconds, of a fit and all that follows from it.

    `filtered` says whether the likelihood needs the Kalman filter. The peak is what is kept
    throughout plus the largest of three passing jobs: simulating, the posterior and a forecast.

    Each product of sizes is the shape of some array, or counts the passes of some loop. A bare
    factor, such as 60 or 3e-5, is a rough allowance for the number of such arrays or the seconds a
    pass, and has no derivation. After changing one, run tests/benchmarks/speed_limits.py, which
    compares the outcome with measurements.
    """
    years = len(census.years)
    covariates = len(census.covariate_names)
    paths = path_count(reps)  # of a forecast

    # The census and the bootstrap's fits are kept throughout.
    floats_kept = years * (60 + 10 * covariates) + reps * (150 + 15 * covariates)
    # Simulated series that die out are replaced. The most is held when nearly every one survives,
    # and a second set replaces the few others.
    floats_to_simulate = years * (15 * reps + 800 + covariates**2)
    # The posterior is found on a grid, with a regression in each cell. Its columns are the
    # covariates, the constant, the curve's shape and the response.
    columns = covariates + 3
    floats_for_posterior = years * 280 * columns + (5000 + 2 * paths) * columns**2
    floats_to_forecast = 5 * paths * MAX_STEPS  # for a forecast of the most years allowed
    seconds = years * (2e-3 + 3e-5 * reps) * (1 + covariates / 4) + 3e-4 * reps

    if filtered:
        # The filter holds every year for each replicate, for each path's curve, and for the shifted
        # curves from which the search takes finite differences.
        floats_to_simulate += years * (12 * reps + 5 * paths + 1500 * (5 + covariates))
        seconds = 8 * seconds + 0.1 * years * (1 + covariates / 4)
    largest_job = max(floats_to_simulate, floats_for_posterior, floats_to_forecast)
    return Cost(floats_kept + largest_job, seconds)

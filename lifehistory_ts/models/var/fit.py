"""The fit of a vector autoregression: its quantities, test, forecasts and report.

`VARFit` is this family's `Fit` (see `models/base/family.py`), from which the shared results class
gets everything that it shows. The simulations behind it are in its `VARBootstrap`.

gamma, the yearly rate of return to equilibrium, is 1 minus the largest modulus of the roots of the
stability matrix. K is the total of the classes at equilibrium, and sd_N is the long-run standard
deviation of that total. `params` is the flat vector of coefficients in the user's units, and
`coefs` is the same as a matrix in the standard coordinates of the `VARDesign`, with the intercepts
in row 0. The generator is the fitted process: the estimates, moved to the reported gamma.

``bootstrap.points[name]`` holds a derived quantity's two values, the generator's and then the raw
fit's. ``bootstrap.confidence_draws`` are replicates that were adjusted to agree with the test of
gamma, and `noise_draws` holds their sd_N and total stochasticity (the `NOISE_BASED` rows).
`paper_draws` and `paper_roots` come from the published bootstrap of the raw least-squares fit.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from lifehistory_ts.generators.var import VARGenerator
from lifehistory_ts.inference import intervals
from lifehistory_ts.inference.hypothesis import two_sided_pvalue
from lifehistory_ts.inference.intervals import Interval
from lifehistory_ts.inference.quantities import POSITIVE, Quantity, Uncertainty, return_time
from lifehistory_ts.inference.record import Record
from lifehistory_ts.models.base.family import (
    Evidence,
    Findings,
    ForecastDistribution,
    ForecastRequest,
    Maximum,
    Note,
    Report,
    Variant,
    Variants,
)
from lifehistory_ts.models.base.specification import Specification
from lifehistory_ts.models.var import forecast, inference, notes
from lifehistory_ts.models.var.bootstrap import VARBootstrap
from lifehistory_ts.models.var.demography import Demography
from lifehistory_ts.models.var.derived import NOISE_BASED, derive, relative_error_from_noise
from lifehistory_ts.models.var.design import VARDesign
from lifehistory_ts.models.var.forecast import VARUnitRoot


class VARFit:
    """One fit of a vector autoregression, whether fresh or loaded from a file.

    `spec` holds the model's census and names. `record` holds the estimates, with the bootstrap and
    the settings of `fit`. `demography` is the user's projection matrix, if there is one.
    """

    allows_for_census_error = False

    def __init__(
        self, spec: Specification, record: Record, design: VARDesign, demography: Demography | None
    ) -> None:
        self._spec = spec
        self.design = design
        self._estimates = record.estimates
        self._settings = record.settings
        self.demography = demography
        self.bootstrap = VARBootstrap(design, record)

    @property
    def K(self) -> float:
        """Return the generator's total at equilibrium, or NaN unless it is stable and positive."""
        return float(self.bootstrap.points["K"][0])

    # Quantities and their intervals

    def quantities(self) -> dict[str, Quantity]:
        """Return the rules for the value, interval and p-value of each row of the results.

        The fields of a `Quantity` are functions, so nothing is simulated until a row is asked for.
        The default interval inverts its `test`, `follows` another row's, or is `studentised`. An
        `interval`, `pvalue` or `std_err` overrides the default, unless it returns None.
        """
        # All coefficients share one set of rules, whose functions are told the row's name.
        coefficient = Quantity(interval=self._interval, pvalue=self._coefficient_pvalue)
        table = dict.fromkeys(self._spec.param_names, coefficient)
        # `replace` copies the shared rules with some changed. gamma lies between 0 and 1. The other
        # rows are ratios or grow without limit near a unit root, so they have no standard deviation
        # (`heavy_tailed`), but gamma has one.
        table["gamma"] = replace(
            self._derived("gamma"),
            bounds=inference.BOUNDS,
            heavy_tailed=False,
            test=lambda: self.bootstrap.gamma_test,
            interval=self._interval,
        )
        table["return_time"] = replace(self._derived("return_time"), follows=("gamma", return_time))
        table["K"] = replace(
            self._derived("K"), studentised=self._equilibrium_interval, interval=self._interval
        )
        for name in NOISE_BASED:
            table[name] = replace(
                self._derived(name), std_err=self._noise_std_err, interval=self._interval
            )
        return table

    def _derived(self, name: str) -> Quantity:
        """Return the rules that the derived quantities share, for a positive, heavy-tailed one."""
        design = self.design

        def value(params: np.ndarray) -> np.ndarray:
            return derive(design, design.to_coefs(params), design.ml_noise_cov)[name]

        return Quantity(
            value=value,
            point=lambda: self.bootstrap.points[name],
            draws=lambda: self.bootstrap.draws(name),
            bounds=POSITIVE,
            heavy_tailed=True,
        )

    def _noise_std_err(self, uncertainty: Uncertainty, name: str) -> float | None:
        """Return the standard error of sd_N or the total stochasticity, or None for the default."""
        if self._settings.bias_correct:
            return intervals.spread(self.bootstrap.noise_draws[name], heavy_tailed=True)
        if self._settings.reps:
            return None

        # Without replicates the default is the delta method, which covers only the coefficients.
        relative_error = relative_error_from_noise(self.design)
        if name == "total_stochasticity":  # it is proportional to the square of sd_N
            relative_error *= 2
        from_coefficients = uncertainty.default_std_err(name)
        from_noise = relative_error * self.bootstrap.points[name][0]
        return float(np.hypot(from_coefficients, from_noise))

    def _interval(
        self, uncertainty: Uncertainty, name: str, alpha: float, method: str
    ) -> Interval | None:
        """Return the `1 - alpha` interval of the row `name`, or None for the default.

        `method` is "percentile" or the usual "inversion". `uncertainty` evaluates the rows of this
        fit, and its `point` gives a row's estimate, raw estimate and standard error. An `Interval`
        holds the two ends, and a label that tells the user how they were found.
        """
        estimate, _, _ = uncertainty.point(name)
        if method == "percentile":
            return uncertainty.percentile_interval(name, alpha)

        # What remains is "inversion", the best method for each row. Only gamma's inverts a test. A
        # coefficient's draws are made so that their percentiles are the bootstrap-t interval.
        if name in self._spec.param_names:
            return _percentiles(self._bootstrap_t_draws(name), alpha, label="bootstrap-t")
        if name not in NOISE_BASED:
            return None  # gamma's `test` is inverted, and K's `studentised` interval is used

        if np.isnan(estimate):  # as for a fit with no stable equilibrium
            return Interval(np.nan, np.nan, "bootstrap")
        interval = _percentiles(self.bootstrap.noise_draws[name], alpha, label="bootstrap")
        # `may_be_unregulated` says that gamma's interval at this level reaches 0.
        if name == "sd_N" and uncertainty.may_be_unregulated(alpha):
            return interval._replace(upper=np.inf)  # nothing bounds an unregulated population
        return interval

    def _bootstrap_t_draws(self, param_name: str) -> np.ndarray:
        return self.bootstrap.bootstrap_t_draws[:, self._spec.param_names.index(param_name)]

    def _equilibrium_interval(self, alpha: float) -> np.ndarray:
        """Return the two ends of the bootstrap-t interval for K, whose draws are the last ones."""
        interval = intervals.percentile_interval(self.bootstrap.bootstrap_t_draws[:, -1], alpha)
        return np.array([interval.lower, interval.upper])

    def _coefficient_pvalue(self, uncertainty: Uncertainty, name: str) -> float | None:
        """Return the bootstrap-t p-value for a coefficient of 0, or None without replicates."""
        if not self._settings.reps:
            return None
        return two_sided_pvalue(0.0, self._bootstrap_t_draws(name))

    def test_regulation(self) -> Evidence:
        """Test gamma = 0 against a larger gamma."""
        test = self.bootstrap.gamma_test
        statistic, _ = test.statistics(0.0)
        description = "Monte Carlo test of the distance to an unstable matrix"
        return Evidence(float(statistic), test.pvalue_above(0.0), description)

    # The fitted years

    def at_maximum(self) -> Maximum:
        """Return the least-squares fitted values and residuals, in counts."""
        design = self.design
        return Maximum(
            fitted=design.to_counts(design.regressors @ design.raw),
            innovations=design.residuals @ design.mixing.T,
            nuisance_params=design.n_classes * (design.n_classes + 1) // 2,  # the noise covariance
            aicc_factor=design.nobs / (design.df_resid - design.n_classes - 1),
        )

    def one_year_ahead(self) -> np.ndarray:
        """Return the generator's expected counts in each fitted year, given the year before."""
        design = self.design
        coefs = self.bootstrap.generator_coefs
        gamma = self.bootstrap.points["gamma"][0]
        if gamma <= 0:  # there is no equilibrium, so the counts drift as they did
            coefs[0] = design.raw[0]
        return design.to_counts(design.regressors @ coefs)

    # Forecasts

    def variants(self) -> Variants:
        """Return the models that forecasts average over, with the p-value that weighs them.

        They are this fit on counts, this fit on logarithms, and a unit root on logarithms. Each
        `Variant` holds a function that forecasts with `count` sets of parameters. The p-value of
        gamma = 0 weighs the unit root against the other two, and deviances weigh the two scales.
        """
        design = self.design
        fitted = self.bootstrap.generator_coefs  # the coefficients of the mean forecast
        unit_root = VARUnitRoot(design)  # it also holds the regression on logarithms, `log_design`

        def on_counts(request: ForecastRequest, count: int) -> ForecastDistribution:
            draws = self._regulated_draws(request, count)
            return forecast.on_counts(design, fitted, draws, request)

        def on_logs(request: ForecastRequest, count: int) -> ForecastDistribution:
            draws = self._regulated_draws(request, count)
            # The same coefficients are shifted by the difference between the two scales' raw fits.
            return forecast.moved_to_logs(design, unit_root.log_design, fitted, draws, request)

        def pvalue() -> float:
            return self.bootstrap.gamma_test.pvalue_above(0.0)

        # Only the difference between the deviances of the two regulated variants matters. So that
        # on counts is taken as 0. `gain_on_logs` is how much lower it is on logarithms, with no
        # restriction to a unit root. The deviances and the p-value are passed as functions, so that
        # they are computed only if needed.
        variants = [
            Variant(on_counts, regulated=True, log=False, deviance=lambda: 0.0),
            Variant(on_logs, regulated=True, log=True, deviance=lambda: -unit_root.gain_on_logs),
            Variant(unit_root.distribution, regulated=False, log=True),
        ]
        return Variants(variants, pvalue, self._settings.reps)

    def _regulated_draws(self, request: ForecastRequest, count: int) -> np.ndarray:
        """Return a stack of `count` coefficient matrices for the regulated paths of a forecast."""
        params = request.param_draws()  # a row for each path, by the bootstrap or the Hessian
        if not self._settings.bias_correct:
            return self.design.to_coefs(params)[:count]

        coefs, _, gammas = self.bootstrap.confidence_draws
        # The unit root stands for the draws without regulation, which would otherwise count twice.
        if gammas.any():
            coefs = coefs[gammas > 0]
        # There may be fewer draws than paths, so the paths take them in turn.
        in_turn = np.arange(len(params)) % len(coefs)
        return coefs[in_turn[:count]]

    # The generator and its theory

    @cached_property
    def _generator(self) -> VARGenerator:
        design = self.design
        matrix = design.matrix(self.bootstrap.generator_coefs)
        return VARGenerator(
            design.matrix_in_counts(matrix),
            equilibrium=design.to_counts(design.equilibrium_for(matrix)),
            cov=design.mixing @ self.bootstrap.generator_noise_cov @ design.mixing.T,
            names=self._spec.census.names,
        )

    def generator(self) -> VARGenerator:
        return self._generator

    def matrix_in(self, params: np.ndarray) -> np.ndarray:
        """Return the stability matrix that is in `params`, in the same units."""
        return self.design.matrix(params.reshape(self.design.raw.shape))

    def matrix_draws(self) -> list[np.ndarray]:
        """Return two stacks of stability matrices that could have produced these counts.

        The first follows the test of gamma, and has none explosive. The second is the bootstrap's.
        """
        design = self.design
        stacks = [
            self.bootstrap.confidence_draws.coefs,
            design.to_coefs(self._estimates.corrected_draws),
        ]
        return [design.matrix_in_counts(design.matrix(coefs)) for coefs in stacks]

    # Pickled impulse responses of version 0.2 look the method up under this name as they load.
    plausible_matrices = matrix_draws

    def equilibrium(self) -> np.ndarray:
        """Return the generator's count of each class at equilibrium, or NaN if K is undefined."""
        if np.isnan(self.K):
            return np.full(self.design.n_classes, np.nan)
        return np.array(self._generator.equilibrium)

    def reproductive_values(self, *, scaled: bool) -> np.ndarray:
        """Return the generator's reproductive value of each class, or NaN if they are undefined.

        A defective leading root has no left eigenvector to give them, and `scaled` ones need K.
        """
        is_defective = self._generator.left_eigenvectors.iloc[:, 0].isna().any()
        # A `scaled` that is no boolean goes on to the generator, which checks it.
        if is_defective or (scaled is True and np.isnan(self.K)):
            return np.full(self.design.n_classes, np.nan)
        return self._generator.reproductive_value(scaled).to_numpy()

    # The summary

    def notes(self, findings: Findings) -> Iterator[Note]:
        process = self._generator
        yield from notes.of_fit(self._spec, self.design, process, self._settings.reps, findings)
        yield from notes.of_roots(process, self.matrix_in(self._estimates.params))
        if self.demography is not None:
            yield from notes.of_projection(self.demography, findings)

    def report(self, findings: Findings) -> Report:
        """Return the summary's tables of the classes, of the roots, and of return and noise."""
        process = self._generator
        raw_matrix = None
        if self._settings.bias_correct:
            raw_matrix = self.matrix_in(self._estimates.params_raw)
        real_root_share = self.bootstrap.real_root_share if self._settings.reps else None
        names = self._spec.census.names
        tables = [
            notes.class_table(names, self.equilibrium(), self.reproductive_values(scaled=True)),
            notes.root_table(process),
            notes.dynamics_table(process, raw_matrix, real_root_share, self.demography, findings),
        ]
        return Report([("Census error", "assumed absent")], tables)


def _percentiles(draws: np.ndarray, alpha: float, *, label: str) -> Interval:
    """Return the percentile interval of `draws`, with this `label` as its method."""
    lower, upper, _ = intervals.percentile_interval(draws, alpha)
    return Interval(lower, upper, label)

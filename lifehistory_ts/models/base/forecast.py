"""A forecast: expected counts and simulated paths, labelled by calendar year.

A forecast is a mixture of a fit's variants, which are regulated or are random walks (unit roots).
`average` shares the paths among them, and its `unit_roots` is the number that are random walks.
`spec` describes the model and its census. Its `with_total` appends the total of several series, and
its `by_year` labels an array.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import numpy.typing as npt
import pandas as pd

from lifehistory_ts.census import arguments
from lifehistory_ts.census.alignment import is_single
from lifehistory_ts.census.counts import Census
from lifehistory_ts.census.docstrings import documented
from lifehistory_ts.census.tables import as_pandas
from lifehistory_ts.generators.randomness import stream
from lifehistory_ts.generators.var.kernel import square_root
from lifehistory_ts.generators.var.labels import by_class
from lifehistory_ts.graphics.series import plot_forecast
from lifehistory_ts.inference.hypothesis import check_enough_reps
from lifehistory_ts.inference.memory import ForecastMemory
from lifehistory_ts.inference.quantities import Uncertainty
from lifehistory_ts.inference.record import Record
from lifehistory_ts.models.base.averaging import SLIGHT_WEIGHT, average
from lifehistory_ts.models.base.family import Fit, ForecastRequest
from lifehistory_ts.models.base.future_covariates import future_covariates
from lifehistory_ts.models.base.specification import Specification

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# A forecast has a path for each replicate of the fit, within these limits.
_FEWEST_PATHS = 4000
_MOST_PATHS = 10_000
# A long forecast of many series has fewer, so that all paths hold at most so many values.
MOST_PATH_VALUES = 50_000_000
_FEWEST_IF_LARGE = 200  # a forecast that would be left with fewer paths is refused

_TAIL = 0.025  # the share of the paths beyond each end of a 95% interval
_FAR_ABOVE = 5  # a mean over so many times the median gets a note


@documented
class Forecast:
    """Simulated paths that carry both noise and the uncertainty of the model.

    Each member is indexed by year. With several classes it has a column for each, and the total.

    Attributes
    ----------
    notes : tuple of str
        What the reader should know of this forecast.
    """

    def __init__(
        self, mean: pd.Series | pd.DataFrame, paths: np.ndarray, notes: tuple[str, ...]
    ) -> None:
        self._mean = mean
        self._paths = paths  # (years, paths), with a last axis for several series and their total
        self.notes = notes

    def _labelled(self, values: Any) -> pd.Series | pd.DataFrame:
        """Return values in the shape of the mean, with its labels and the notes."""
        labelled = self._mean.copy()
        labelled.iloc[:] = values
        labelled.attrs["notes"] = self.notes
        return labelled

    def _side_by_side(self, parts: dict[Any, Any]) -> pd.DataFrame:
        frame = pd.concat(parts, axis=1)
        frame.attrs["notes"] = self.notes
        return frame

    @property
    def predicted_mean(self) -> pd.Series | pd.DataFrame:
        """The expected count. With large fluctuations it lies far above the typical one."""
        return self._labelled(self._mean.to_numpy())

    @property
    def median(self) -> pd.Series | pd.DataFrame:
        """The typical count: half the paths lie above it."""
        return self.quantile(0.5)

    def quantile(self, q: npt.ArrayLike = 0.5) -> pd.Series | pd.DataFrame:
        """Return the count that a share `q` of the paths lie below.

        Parameters
        ----------
        q : float or array_like, default 0.5
            A share between 0 and 1, or a list of them.

        Returns
        -------
        Series or DataFrame
            That count by year. A list gives a column for each share.
        """
        shares = arguments.real_array("q", np.atleast_1d(q), ndim=1)
        if not len(shares) or ((shares < 0) | (shares > 1)).any():
            raise ValueError(f"q must lie between 0 and 1, as in q=0.05, not {q!r}.")
        by_share = np.quantile(self._paths, shares, axis=1, method="nearest")
        quantiles = [self._labelled(values) for values in by_share]
        if np.ndim(q) == 0:
            return quantiles[0]
        return self._side_by_side(dict(zip(shares.tolist(), quantiles, strict=True)))

    @property
    def paths(self) -> pd.DataFrame:
        """The simulated futures, one a column. For several classes, take ``paths["total"]``."""
        columns = pd.RangeIndex(self._paths.shape[1], name="path")
        if self._paths.ndim == 3:
            columns = pd.MultiIndex.from_product([self._mean.columns, columns])
        values = np.moveaxis(self._paths, 1, -1).reshape(len(self._mean), -1)
        return pd.DataFrame(values, self._mean.index, columns, copy=True)

    @property
    def se_mean(self) -> pd.Series | pd.DataFrame:
        """The standard deviation of the paths. They are often skewed, so prefer `conf_int`."""
        with np.errstate(over="ignore", invalid="ignore"):
            spread = self._paths.std(axis=1, ddof=1)
        return self._labelled(np.where(np.isinf(self._paths).any(axis=1), np.inf, spread))

    def _ends(self, alpha: float) -> dict[str, pd.Series | pd.DataFrame]:
        """Return the two ends of the central `1 - alpha` interval."""
        alpha = arguments.significance_level(alpha)
        check_enough_reps(self._paths.shape[1], alpha)
        return {"lower": self.quantile(alpha / 2), "upper": self.quantile(1 - alpha / 2)}

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the interval that holds the central `1 - alpha` of the paths in each year.

        Parameters
        ----------
        $alpha

        Returns
        -------
        DataFrame
            ``lower`` and ``upper`` by year; for several series, a pair for each and for the total.
            ``conf_int()["upper"]`` has the columns of `predicted_mean`, in the same order.
        """
        ends = self._side_by_side(self._ends(alpha))
        if ends.columns.nlevels == 1:
            return ends
        # statsmodels' plot_predict shades between the first two columns, so those must be a pair.
        return ends[[(end, name) for name in self._mean.columns for end in ("lower", "upper")]]

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the expected count and its interval, in one table.

        Parameters
        ----------
        $alpha

        Returns
        -------
        DataFrame
            ``mean``, ``lower`` and ``upper`` by year; for several classes, a column of each.
        """
        return self._side_by_side({"mean": self._mean, **self._ends(alpha)})

    def __repr__(self) -> str:
        frame = self.summary_frame()
        parts = {name: frame[name] for name in ("mean", "lower", "upper")}
        return "\n".join([repr(pd.concat({"median": self.median, **parts}, axis=1)), *self.notes])


class LabelledRequest(NamedTuple):
    """A request for a forecast, with the calendar years and the notes that go with it."""

    years: np.ndarray
    request: ForecastRequest  # what the family's forecast is given
    notes: tuple[str, ...]  # on what is assumed of those years


def labelled_request(
    spec: Specification,
    record: Record,
    uncertainty: Uncertainty,
    steps: int | None,
    exog: Any,
    initial: Any,
    census_error: bool = False,
    by_year: Mapping[str, Any] | None = None,
) -> LabelledRequest:
    """Check the user's arguments to `get_forecast`, and turn them into a request.

    `spec` describes the model, `record` holds its estimates and seed, and `uncertainty` their
    covariance. With None for `steps` the request has no years, and serves predictions within the
    census. `by_year` has the user's values of any options by year for the coming years.
    """
    past = spec.past  # the census, with any appended years
    if steps is None:
        years = past.census.years[:0]
        covariates = past.census.covariates[:0]
        notes: list[str] = []
    else:
        years, covariates, notes = future_covariates(spec, steps, exog)
    # Cautions concern results saved by an earlier version, and counts appended without a refit.
    notes += record.cautions + spec.cautions
    if initial is not None:
        initial = _checked_initial(spec.adjusted_census, initial)
        notes.append(
            f"The paths start from exactly {initial.sum():g} in {years[0] - 1}, in place of the "
            "last count."
        )

    def draws() -> np.ndarray:
        # The covariance may need the Hessian, so it is computed only if it is used.
        return param_draws(record, lambda: uncertainty.covariance)

    # The request has both a seed and a generator. `average` uses the seed to give each variant a
    # generator of its own in place of this one, and to draw the yearly noise. The memory starts
    # empty, and a run of predictions replaces it with one that they share.
    seed = record.settings.seed
    request = ForecastRequest(
        past=past,
        covariates=covariates,
        seed=seed,
        reps=record.settings.reps,
        rng=stream(seed, "forecast"),
        census_error=arguments.flag("census_error", census_error),
        param_draws=draws,
        memory=ForecastMemory(),
        initial=initial,
    )
    given = {name: value for name, value in (by_year or {}).items() if value is not None}
    for option in spec.traits.yearly_options:
        request, on_option = option.planned(request, years, given)
        notes += on_option
    return LabelledRequest(years, request, tuple(notes))


def _checked_initial(census: Census, initial: Any) -> np.ndarray:
    """Return the user's starting size for each series.

    One number for several series is their total, and is shared out as in the last full count.
    """
    if len(census.names) > 1 and not is_single(initial):
        sizes = by_class("initial", initial, census.names, ndim=1)
        if (sizes < 0).any() or not sizes.any():
            raise ValueError("initial holds population sizes: none below 0, and not all 0.")
        return sizes

    hint = "It is the size of the population in the last year of the census."
    total = arguments.real_number("initial", as_pandas(initial), above=0, hint=hint)
    if len(census.names) == 1:
        return np.array([total])
    full_counts = census.counts[census.counts.sum(axis=1) > 0]  # any gap makes the sum NaN
    if not len(full_counts):
        raise ValueError(f"Give initial a size for each of {list(census.names)}.")
    return total * full_counts[-1] / full_counts[-1].sum()


class Simulated(NamedTuple):
    """A forecast as arrays. Several series have a last axis, which ends with their total."""

    mean: np.ndarray  # (years,)
    years: np.ndarray
    paths: np.ndarray  # (years, paths)
    notes: tuple[str, ...]


def simulate(spec: Specification, fit: Fit, labelled: LabelledRequest) -> Forecast:
    """Return the forecast of `simulated`, labelled by year."""
    mean, years, paths, notes = simulated(spec, fit, labelled)
    return Forecast(spec.by_year(mean, years), paths, notes)


def simulated(spec: Specification, fit: Fit, labelled: LabelledRequest) -> Simulated:
    """Simulate the forecast that is requested. Each path has a set of parameters of its own."""
    years = labelled.years
    request = labelled.request
    series = len(spec.census.names)

    # 1. Choose the number of paths.
    count = min(path_count(request.reps), MOST_PATH_VALUES // (len(years) * series))
    if count < _FEWEST_IF_LARGE:
        most = MOST_PATH_VALUES // (_FEWEST_IF_LARGE * series)
        raise ValueError(f"With {series:,} series, a forecast is limited to {most:,} years.")

    # 2. Share them between regulated variants and random walks, and run them year by year.
    with np.errstate(over="ignore", invalid="ignore"):
        # `mixture.runs` yields one year at a time, as (repeats, sets), or with a last axis for
        # several series. Here each of the `count` sets of parameters has one repeat, its path.
        mixture = average(fit.variants(), spec.census.counts, request, count)
        if series > 1:
            paths = np.empty((len(years), count, series))
        else:
            paths = np.empty((len(years), count))
        for year, sizes in enumerate(mixture.runs(1, "paths")):
            paths[year] = sizes[0]  # of the only repeat
        # This is the weighted mean of the variants' own means, and not simply that of the paths. It
        # finds each variant's paths by their position, so it must come before the shuffle.
        mean = spec.with_total(mixture.mean(paths))
        # The paths come variant by variant. Shuffled, the first few are a fair sample of all.
        order = stream(request.seed, "order").permutation(count)
        paths = spec.with_total(paths)[:, order]

    # 3. Say what the paths are, before impossible sizes are replaced.
    notes = list(labelled.notes)
    if fit.allows_for_census_error and not request.census_error:
        subject = "This is the true population"
        if request.planned:
            subject += ", on the scale of the counts"
        notes.append(
            f"{subject}. Its counts will scatter more widely: to compare with them, pass "
            "census_error=True."
        )
    # Up to this share the test has found regulation, and the walks need no mention.
    if mixture.unit_roots > SLIGHT_WEIGHT * count:
        notes.append(
            "Regulation is not certain, so random walks with the counts' trend make up "
            f"{mixture.unit_roots / count:.0%} of this forecast."
        )
    if (paths < 0).mean(axis=1).max() > _TAIL:
        notes.append("The linear model reaches below 0 here, which is shown as 0.")
    if not np.isfinite(paths).all():
        notes.append("Some paths grow without bound, and count as infinite.")

    # 4. Replace them. A NaN comes from a path that has overflowed.
    paths[np.isnan(paths)] = np.inf
    np.maximum(paths, 0, out=paths)
    mean = np.maximum(mean, 0)
    notes += _notes_on_mean(mean, paths)
    return Simulated(mean, years, paths, tuple(notes))


def _notes_on_mean(mean: np.ndarray, paths: np.ndarray) -> list[str]:
    """Return a note if, in any year, the mean is far from what the paths typically do."""
    share_above = (paths > mean[:, None]).mean(axis=1)
    # The mean is outside the interval if under 2.5%, or over 97.5%, of the paths lie above it. A
    # mean of 0 is passed over, since negative means and paths were all cut off at 0.
    is_outside = np.abs(share_above - 0.5) > 0.5 - _TAIL
    if (is_outside & (mean > 0)).any():
        return [
            "The mean lies outside the 95% interval in some years. Rely on the median and the "
            "interval."
        ]
    # The median is below a value if under half of the paths lie above that value.
    is_far_above_median = (paths > mean[:, None] / _FAR_ABOVE).mean(axis=1) < 0.5
    if (is_far_above_median & (mean > 0)).any():
        return [
            f"A few very large paths make the mean over {_FAR_ABOVE} times the median in some "
            "years. Rely on the median and the interval."
        ]
    return []


def is_of_counts(spec: Specification, scenario: Mapping[str, Any]) -> bool:
    """Return whether these arguments of `get_forecast` ask for the scale of the counts."""
    is_given = [scenario.get(option.name) is not None for option in spec.traits.yearly_options]
    return bool(scenario.get("census_error")) or any(is_given)


def plot(spec: Specification, future: Forecast, alpha: float, ax: Axes | None) -> Figure:
    """Plot the counts and their forecast, or the total of several series and its forecast."""
    observed = spec.observed().iloc[:, -1]
    median = future.median
    bands = {level: future.summary_frame(level) for level in (alpha, 0.5)}
    if median.ndim > 1:
        total = observed.name
        bands = {level: band.xs(total, axis=1, level=1) for level, band in bands.items()}
        median = median[total]
    return plot_forecast(observed.rename(spec.size_label(observed.name)), median, bands, ax=ax)


def path_count(reps: int) -> int:
    """Return the usual number of paths in the forecast of a fit with `reps` replicates."""
    return int(np.clip(reps, _FEWEST_PATHS, _MOST_PATHS))


def param_draws(record: Record, covariance: Callable[[], np.ndarray] | None = None) -> np.ndarray:
    """Return a row of parameters for each path of a forecast.

    They are the bias-corrected bootstrap replicates, used in turn. A fit without a bootstrap gets
    normal draws around its estimates, if a function for their `covariance` is given.
    """
    replicates = record.estimates.corrected_draws
    usable = replicates[np.isfinite(replicates).all(axis=1)]
    if len(usable):
        return usable[np.arange(path_count(len(usable))) % len(usable)]
    if not record.settings.reps and covariance is not None and np.isfinite(covariance()).all():
        params = record.estimates.params
        rng = stream(record.settings.seed, "forecast")
        normal = rng.standard_normal((_FEWEST_PATHS, len(params)))
        return params + normal @ square_root(covariance()).T
    raise ValueError("This fit leaves parameters undefined, so it cannot forecast. See notes.")

"""The same census under one changed assumption: the models behind `check_assumptions`."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from lifehistory_ts.census.counts import Census, floored_logs
from lifehistory_ts.census.regressors import Covariates
from lifehistory_ts.census.sites import covariate_columns
from lifehistory_ts.models.base import saving
from lifehistory_ts.models.base.family import Past
from lifehistory_ts.models.base.influence import BridgedRegression, without_windows
from lifehistory_ts.models.base.specification import Specification

OUTLYING = 3.0  # standard deviations, beyond which a count is suspect in itself

ESTIMATES_ERROR = "StateSpaceAR"  # by name, as the families import this package
EXACT_COUNTS = "counts taken as exact"


class Alternative(NamedTuple):
    label: str
    class_name: str
    past: Past

    def model(self) -> Any:
        return saving.BUILDERS[self.class_name](self.past, None, None)


def _changed(
    spec: Specification, label: str, census: Census | None = None, **options: Any
) -> Alternative:
    whole, census = spec.census, census or spec.census
    cells = np.ix_(np.isin(whole.years, census.years), np.isin(whole.names, census.names))
    tables = {  # those by year and site lose the same rows and columns as the counts
        name: table[cells]
        for name, table in spec.options.items()
        if spec.traits.by_site and isinstance(table, np.ndarray)
    }
    past = Past(census, {**spec.options, **tables, **options}, None)
    return Alternative(label, spec.class_name, past)


def _trimmed(census: Census, **changes: Any) -> Census:
    """With these fields changed, from the first count that is left to the last."""
    census = dataclasses.replace(census, **changes)
    first, last = np.flatnonzero(census.visited)[[0, -1]]
    by_year = ("years", "counts", "covariates")
    return dataclasses.replace(census, **{n: getattr(census, n)[first : last + 1] for n in by_year})


def has_year_covariate(spec: Specification) -> bool:
    if spec.traits.by_site:
        return spec.options["mean_path"] == "trend"
    return Covariates(spec.fitted.filled_covariates(spec.census), spec.fitted.rows).spans_time


def with_trend(spec: Specification) -> Alternative:
    census, label = spec.census, "an equilibrium that trends"
    if spec.traits.by_site:
        return _changed(spec, label, mean_path="trend")
    name = "year" + "_" * max(map(len, [*census.covariate_names, ""]))  # unlike every other
    years = census.years - census.years.mean()
    census = _trimmed(
        census,
        covariates=np.column_stack([census.covariates, years]),
        covariate_names=(*census.covariate_names, name),
    )
    return _changed(spec, label, census)


class InfluentialCount(NamedTuple):
    year: int
    distance: float  # from the other counts' regression, in standard deviations


def _most_influential(statistics: np.ndarray, regulated: bool) -> int:
    """The case whose removal moves the statistic furthest towards the opposite verdict."""
    return int(np.nanargmax(statistics if regulated else -statistics))


def without_count(spec: Specification, regulated: bool) -> tuple[Alternative, InfluentialCount]:
    """Without the count that weighs most for the verdict; of several classes, its whole year."""
    census, options, by_site = spec.census, spec.options, spec.traits.by_site
    counts = census.counts if by_site else census.counts.sum(axis=1, keepdims=True)
    covariates, logs = (
        census.covariates[:, :0] if by_site else census.covariates,
        floored_logs(counts),
    )
    lags = options.get("maturity") or options.get("lifespan", 1)
    before = max(lags, options["hold_back"] or 0)

    def statistics(values: np.ndarray) -> np.ndarray:
        if by_site or "free_start" in options or options.get("gaps") == "bridge":
            return BridgedRegression(values, covariates).without_counts()
        by_year = without_windows(values[:, 0], covariates, spec.fitted.rows, lags, before)
        return np.where(np.isnan(values), np.nan, by_year[:, None])

    # A fit on counts is tested on both scales, and the weaker evidence decides.
    on_counts = options.get("log") is False or "projection" in options
    scales = [counts] * on_counts + [logs] * (not (on_counts and (counts == 0).any()))
    weakest = np.max(list(map(statistics, scales)), axis=0)
    row, column = divmod(_most_influential(weakest, regulated), counts.shape[1])
    # A wrong count's neighbour takes the same windows with it, so an outlier gets more blame.
    change = (weakest[:, column] - np.nanmedian(weakest)) * (1 if regulated else -1)
    near = np.flatnonzero((change > 0) & (abs(census.years - census.years[row]) <= before))
    on_logs = BridgedRegression(logs, covariates)
    distances = {each: on_logs.distance(each, column) for each in [row, *near]}
    row = max(distances, key=lambda each: change[each] * max(OUTLYING, distances[each]))
    rest, year = census.counts.copy(), int(census.years[row])
    rest[row, column if by_site else slice(None)] = np.nan
    label = f"the count of {year}{f' at {census.names[column]}' * by_site} left out"
    count = InfluentialCount(year, distances[row])
    return _changed(spec, label, _trimmed(census, counts=rest)), count


def _without_site(spec: Specification, regulated: bool) -> Alternative:
    census = spec.census
    regression = BridgedRegression(floored_logs(census.counts), census.covariates[:, :0])
    site = _most_influential(regression.without_series(), regulated)
    kept = [i for i in range(len(census.names)) if i != site]
    by_site = covariate_columns(census.covariate_names, census.names).values()
    columns = sorted({each[i] for each in by_site for i in kept})
    rest = _trimmed(
        census,
        counts=census.counts[:, kept],
        names=tuple(census.names[i] for i in kept),
        covariates=census.covariates[:, columns],
        covariate_names=tuple(census.covariate_names[i] for i in columns),
    )
    return _changed(spec, f"site {census.names[site]} left out", rest)


def _census_error(spec: Specification) -> Iterator[Alternative]:
    census, options = spec.census, spec.options
    if "obs_variance" in options:
        if options["obs_variance"] is not None:
            yield _changed(spec, "census error estimated", obs_variance=None)
        elif options.get("observation", "lognormal") == "lognormal":
            yield _changed(spec, EXACT_COUNTS, obs_variance=0.0)
    elif "harvest" not in options:  # which that model knows nothing of
        totals, has_classes = census.counts.sum(axis=1, keepdims=True), len(census.names) > 1
        label = "census error estimated" + ", in the total" * has_classes
        label += ", on logarithms" * (options.get("log") is False)
        chosen = {
            "maturity": options.get("maturity") or options.get("lifespan", 1),
            "observation": "poisson" if (totals == 0).any() else "lognormal",
        }
        total = _trimmed(census, counts=totals, names=("count",) if has_classes else census.names)
        yield Alternative(label, ESTIMATES_ERROR, Past(total, chosen, None))


def alternatives(spec: Specification, regulated: bool) -> Iterator[Alternative]:
    """Each one that applies to this model. `regulated` is the fit's verdict."""
    options = spec.options
    if "log" in options and not (spec.census.counts == 0).any():
        label = f"the {'count' if options['log'] else 'log'} scale"
        yield _changed(spec, label, log=not options["log"])
    yield from _census_error(spec)
    if not has_year_covariate(spec):
        yield with_trend(spec)
    yield without_count(spec, regulated)[0]
    for name in {"maturity", "lifespan"} & options.keys():
        unfitting = {"net_maternity": None} if name == "lifespan" else {}
        for age in filter(None, (options[name] - 1, options[name] + 1)):
            yield _changed(spec, f"{name} {age}", **{name: age}, **unfitting)
    if spec.traits.by_site and len(spec.census.names) > 2:
        yield _without_site(spec, regulated)

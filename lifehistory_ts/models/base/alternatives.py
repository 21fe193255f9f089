"""The same census under one changed assumption: the models behind `check_assumptions`."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from lifehistory_ts.census.counts import Census
from lifehistory_ts.census.regressors import Covariates
from lifehistory_ts.census.sites import covariate_columns
from lifehistory_ts.models.base import saving
from lifehistory_ts.models.base.family import Past
from lifehistory_ts.models.base.influence import Influence, InfluentialCount
from lifehistory_ts.models.base.specification import Specification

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
    past = Past(census or spec.census, {**spec.options, **options}, None)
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


def _influence(spec: Specification, regulated: bool) -> Influence:
    census = spec.census
    if spec.traits.by_site:
        return Influence(census.counts, census.covariates[:, :0], regulated=regulated)
    totals = census.counts.sum(axis=1, keepdims=True)
    return Influence(totals, census.covariates, regulated=regulated)


def without_count(spec: Specification, regulated: bool) -> tuple[Alternative, InfluentialCount]:
    """Without the count that weighs most against the opposite verdict; of classes, its year."""
    census, count = spec.census, _influence(spec, regulated).of_count()
    counts, label = census.counts.copy(), f"the count of {census.years[count.row]}"
    counts[count.row, count.column if spec.traits.by_site else slice(None)] = np.nan
    if spec.traits.by_site:
        label += f" at {census.names[count.column]}"
    return _changed(spec, f"{label} left out", _trimmed(census, counts=counts)), count


def _without_site(spec: Specification, regulated: bool) -> Alternative:
    census, site = spec.census, _influence(spec, regulated).of_series()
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

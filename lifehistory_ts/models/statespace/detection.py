"""The options `exposure` and `obs_exog`, which act on the count and not on the population.

A model keeps each as `census.detection` reads it: a table of shape (years, sites or 1), or for
`obs_exog` a dictionary of such tables. A model without the option has no such key. The engines get
both together, as a `Detection`. Sizes are for one unit of exposure, where `obs_exog` is 0.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np

from lifehistory_ts.census.alignment import Rows, list_sites
from lifehistory_ts.census.counts import Census
from lifehistory_ts.census.detection import (
    check_known_names,
    checked_exposure,
    checked_obs_exog,
    exposure_table,
    filled,
    obs_exog_tables,
)
from lifehistory_ts.census.sites import refuse_cells
from lifehistory_ts.latent.detection import Detection
from lifehistory_ts.models.base.family import (
    Appended,
    ForecastRequest,
    Note,
    Past,
    YearlyOption,
    caveat,
)
from lifehistory_ts.models.base.specification import Specification

Tables = dict[str, np.ndarray]


def detection_options(
    exposure: Any, obs_exog: Any, census: Census, rows: Rows, *, are_tables: bool
) -> dict[str, Any]:
    """Check a constructor's two arguments, and return those that were given, as they are saved.

    With `are_tables` they come from another model's options, and are aligned already.
    """
    options: dict[str, Any] = {}
    if exposure is not None:
        if not are_tables:
            exposure = exposure_table(exposure, rows, census.years, census.names)
        options["exposure"] = checked_exposure(exposure, census)
    if obs_exog is not None:
        if not are_tables:
            obs_exog = obs_exog_tables(obs_exog, rows, census.years, census.names)
        options["obs_exog"] = checked_obs_exog(obs_exog, census)
    return options


def obs_param_names(options: Mapping[str, Any]) -> list[str]:
    """Return the names of the effects on the count."""
    return [f"obs_{name}" for name in options.get("obs_exog", {})]


def detection_of(options: Mapping[str, Any], years: int) -> Detection | None:
    """Return the detection in the first `years` rows of these options, or None without either."""
    if "exposure" not in options and "obs_exog" not in options:
        return None
    log_exposure = np.zeros((years, 1))
    if "exposure" in options:
        log_exposure = np.log(filled(options["exposure"])[:years])
    covariates = np.empty((years, 0, 1))
    if "obs_exog" in options:
        tables = [filled(table)[:years] for table in options["obs_exog"].values()]
        covariates = np.stack(np.broadcast_arrays(*tables), axis=1)
    return Detection(log_exposure, covariates)


def past_detection(past: Past) -> Detection | None:
    """Return the detection in the years of `past`."""
    return detection_of(past.options, len(past.census.years))


def coming_detection(request: ForecastRequest) -> Detection | None:
    """Return the detection in a forecast's years, or None if the forecast is of sizes."""
    return detection_of(request.planned, len(request.covariates))


def _factors(effects: np.ndarray, past: Past) -> np.ndarray:
    """Return the expected count for each unit of size, as (years, sites or 1)."""
    detection = past_detection(past)
    assert detection is not None
    return np.exp(detection.logs(effects[:, None])[:, :, 0])


def with_detection(spec: Specification, params: np.ndarray) -> Specification:
    """Return `spec` with the detection at these `params`, which puts counts on the sizes' scale."""
    if past_detection(spec.past) is None:
        return spec
    positions = [spec.param_names.index(name) for name in obs_param_names(spec.options)]
    effects = np.nan_to_num(params[positions])  # a fit that estimates nothing has NaN
    return dataclasses.replace(spec, detection=partial(_factors, effects))


def facts(spec: Specification) -> Iterator[tuple[str, str]]:
    """Yield the summary's line on the scale of the sizes, if that is not the counts' own."""
    parts = []
    if "exposure" in spec.options:
        values = _beside_counts(spec.options["exposure"], spec.census)
        parts.append(f"for one unit of exposure (its range: {_range_text(values)})")
    if "obs_exog" in spec.options:
        parts.append(f"as counted with {list_sites(spec.options['obs_exog'])} at 0")
    if parts:
        yield "Sizes and K", ", ".join(parts)


def notes(spec: Specification) -> Iterator[Note]:
    """Yield a caveat for each covariate of the count that never comes near 0."""
    for name, table in spec.options.get("obs_exog", {}).items():
        values = _beside_counts(table, spec.census)
        if values.min() > 0 or values.max() < 0:
            yield caveat(
                f"Sizes and K are as counted with {name!r} at 0, but it runs from "
                f"{_range_text(values)}, so they are extrapolated. Subtract a usual value from it. "
                "mu_D and its test do not depend on that."
            )


def _beside_counts(table: np.ndarray, census: Census) -> np.ndarray:
    """Return the table's value for each count."""
    return np.broadcast_to(table, census.counts.shape)[~np.isnan(census.counts)]


def _range_text(values: np.ndarray) -> str:
    if values.min() == values.max():
        return f"{values.min():.4g}"
    return f"{values.min():.4g} to {values.max():.4g}"


def _stacked(earlier: np.ndarray, later: np.ndarray) -> np.ndarray:
    """Join the years of two tables, of which one may have a single column for all sites."""
    width = max(earlier.shape[1], later.shape[1])
    return np.vstack([np.broadcast_to(part, (len(part), width)) for part in (earlier, later)])


class _DetectionOption(YearlyOption):
    """What the two options share. Here each is handled as a dictionary of tables by name."""

    def tables(self, value: Any) -> Tables:
        """Return the option's saved `value` as tables by name."""
        raise NotImplementedError

    def value(self, tables: Tables) -> Any:
        """Undo `tables`."""
        raise NotImplementedError

    def read(self, given: Any, rows: Rows, years: np.ndarray, past: Past) -> Tables:
        """Return the user's values for some `years` after `past`."""
        raise NotImplementedError

    def scale_text(self, past: Past) -> str:
        """Return the sentence that says what this option makes of a forecast's sizes."""
        raise NotImplementedError

    def continued(self, given: Any, appended: Appended) -> Any:
        """Return the longer tables. Without new values, one that never changed goes on so.

        `given` is what the user passed to `append`, or None. `appended` has the census and options
        before that call as `past`, the longer `census`, and the years of the new `rows`. The result
        is in the option's saved form, or None if the model has no such option.
        """
        past = appended.past
        if self.name not in past.options:
            if given is None:
                return None
            raise ValueError(f"The fit had no {self.name}. To give one, build the model again.")

        new_years = appended.census.years[len(past.census.years) :]
        new = {}
        if given is not None:
            new = self.read(given, appended.rows, new_years, past)
        longer = {}
        for name, table in self.tables(past.options[self.name]).items():
            if name not in new:
                # Each column keeps its value if its range over the years is 0, and else gets NaN.
                # `filled` replaces a gap by a neighbouring value, so that gaps are no change.
                # A NaN is left for the constructor to refuse, if it stands beside a count.
                known = filled(table)
                constant = np.where(np.ptp(known, axis=0) == 0, known[0], np.nan)
                new[name] = np.tile(constant, (len(new_years), 1))
            longer[name] = _stacked(table, new[name])
        return self.value(longer)

    def restricted(self, value: Any, census: Census, part: Census) -> Any:
        rows = np.isin(census.years, part.years)
        sites = np.isin(census.names, part.names)
        parts = {}
        for name, table in self.tables(value).items():
            parts[name] = table[rows] if table.shape[1] == 1 else table[rows][:, sites]
        return self.value(parts)

    def planned(
        self, request: ForecastRequest, years: np.ndarray, given: Mapping[str, Any]
    ) -> tuple[ForecastRequest, tuple[str, ...]]:
        """Give a forecast of counts its values: the user's, or else those of the last year.

        `years` are those of the forecast. `given` has all the options by year that the user passed
        to it, and none that is None. The result is the request, with this option's values added to
        its `planned`, and any notes for the user.
        """
        past = request.past
        if self.name not in past.options:
            if self.name in given:
                raise ValueError(f"This model has no {self.name}. Leave it out.")
            return request, ()
        # The forecast is of true sizes, and needs no values, unless the user asked for census error
        # or gave either of the two options. So giving one brings in the other too.
        if not request.census_error and not given:
            return request, (self.scale_text(past),)

        coming = {}
        if self.name in given:
            rows = Rows(years, year_name=past.year_name)
            coming = self.read(given[self.name], rows, years, past)
        tables = {}
        kept = []  # the names of the tables that go on as in the last year
        for name, table in self.tables(past.options[self.name]).items():
            if name in coming:
                self._check_coming(name, coming[name], years, past.census)
                tables[name] = coming[name]
            else:
                # `filled` gives a gap in the last year the latest value before it.
                tables[name] = np.tile(filled(table)[-1], (len(years), 1))
                kept.append(name)

        remarks: tuple[str, ...] = ()
        if kept and len(years):  # a prediction within the census has no coming years
            remarks = (
                f"These counts keep {list_sites(kept)} as in {past.census.years[-1]}. For other "
                f"values, pass {self.name}= to get_forecast.",
            )
        return request._replace(planned={**request.planned, self.name: self.value(tables)}), remarks

    def is_possible(self, table: np.ndarray) -> np.ndarray:
        """Return which cells of a forecast's table can be used."""
        return ~np.isnan(table)

    def _check_coming(self, name: str, table: np.ndarray, years: np.ndarray, past: Census) -> None:
        """Refuse a forecast's values if any year or site lacks a possible one."""
        is_wrong = np.broadcast_to(~self.is_possible(table), (len(years), len(past.names)))
        label = "value above 0"
        if name != self.name:
            label = "value of " + repr(name).replace("{", "{{").replace("}", "}}")
        refuse_cells(
            is_wrong,
            dataclasses.replace(past, years=years),
            f"{self.name} has no {label} for {{}}. Give one for every forecast year.",
        )

    def rewound(
        self, request: ForecastRequest, past: Past, rows: np.ndarray
    ) -> tuple[ForecastRequest, tuple[str, ...]]:
        """Put the recorded values of these `rows` before those of the years after the census."""
        if self.name not in request.planned:
            return request, ()
        recorded = self.tables(past.options[self.name])
        tables = {
            name: _stacked(filled(recorded[name])[rows], coming)
            for name, coming in self.tables(request.planned[self.name]).items()
        }
        return request._replace(planned={**request.planned, self.name: self.value(tables)}), ()


class Exposure(_DetectionOption):
    """The known effort behind each count."""

    name = "exposure"

    def tables(self, value: Any) -> Tables:
        return {self.name: value}

    def value(self, tables: Tables) -> Any:
        return tables[self.name]

    def read(self, given: Any, rows: Rows, years: np.ndarray, past: Past) -> Tables:
        return self.tables(exposure_table(given, rows, years, past.census.names))

    def is_possible(self, table: np.ndarray) -> np.ndarray:
        return table > 0

    def scale_text(self, past: Past) -> str:
        return "Sizes are for one unit of exposure."


class ObsExog(_DetectionOption):
    """The covariates of the logarithm of the share that is seen."""

    name = "obs_exog"
    holds_covariates = True

    def tables(self, value: Any) -> Tables:
        return value

    def value(self, tables: Tables) -> Any:
        return tables

    def read(self, given: Any, rows: Rows, years: np.ndarray, past: Past) -> Tables:
        names = list(past.options[self.name])
        tables = obs_exog_tables(given, rows, years, past.census.names, names)
        check_known_names(tables, names)
        return tables

    def scale_text(self, past: Past) -> str:
        return f"Sizes are as counted with {list_sites(past.options[self.name])} at 0."

"""The models that `check_assumptions` sets beside the theta-logistic.

`spec` describes the fitted model, and its `options` are those that the user gave.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from lifehistory_ts.models.base.alternatives import (
    Alternative,
    Alternatives,
    CountForm,
)
from lifehistory_ts.models.base.family import Past
from lifehistory_ts.models.statespace.ar.estimated_error import (
    series_count_form,
    with_estimated_error,
)
from lifehistory_ts.models.theta.harvest_option import harvest_before_counts


class ThetaAlternatives(Alternatives):
    """An estimated census error comes before the usual alternatives, if there is no harvest."""

    @property
    def _is_harvested(self) -> bool:
        return "harvest" in self.spec.options

    def listed(self, *, regulated: bool) -> Iterator[Alternative]:
        if not self._is_harvested:  # the model that estimates the error knows nothing of harvest
            yield with_estimated_error(self.spec)
        yield from super().listed(regulated=regulated)

    def remarks(self) -> list[str]:
        if self._is_harvested:
            return [
                "Census error cannot be estimated under a harvest: see obs_error_sensitivity()."
            ]
        return []

    def find_count_form(self) -> CountForm | None:
        """Return the count's form of a linear model, in which a harvest is one more covariate."""
        spec = self.spec
        if not self._is_harvested:
            return series_count_form(spec)
        removals = harvest_before_counts(Past(spec.census, spec.options, None))
        if np.nanmin(removals) == np.nanmax(removals):  # the intercept takes up a constant one
            return series_count_form(spec)
        return series_count_form(spec, removals)

    def bridges_gaps(self) -> bool:
        return self.spec.options.get("gaps") == "bridge"

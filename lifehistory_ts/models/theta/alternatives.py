"""The models that `check_assumptions` sets beside the theta-logistic.

`spec` describes the fitted model, and its `options` are those that the user gave.
"""

from __future__ import annotations

from collections.abc import Iterator

from lifehistory_ts.models.base.alternatives import (
    Alternative,
    Alternatives,
)
from lifehistory_ts.models.statespace.ar.estimated_error import with_estimated_error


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

    def bridges_gaps(self) -> bool:
        return self.spec.options.get("gaps") == "bridge"

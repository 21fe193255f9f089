"""The models that `check_assumptions` sets beside the vector autoregression."""

from __future__ import annotations

from collections.abc import Iterator

from lifehistory_ts.models.base.alternatives import Alternative, Alternatives, CountForm
from lifehistory_ts.models.statespace.ar.estimated_error import (
    series_count_form,
    with_estimated_error,
)


class VARAlternatives(Alternatives):
    """A census error in the total of the classes comes before the usual alternatives."""

    def listed(self, *, regulated: bool) -> Iterator[Alternative]:
        yield with_estimated_error(self.spec)
        yield from super().listed(regulated=regulated)

    def find_count_form(self) -> CountForm | None:
        return series_count_form(self.spec)

    def is_fitted_on_counts(self) -> bool:
        return True

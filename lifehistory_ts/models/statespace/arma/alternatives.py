"""The models that `check_assumptions` sets beside the ARMA with a known life history."""

from __future__ import annotations

from collections.abc import Iterator

from lifehistory_ts.models.base.alternatives import (
    Alternative,
    Alternatives,
    CountForm,
)
from lifehistory_ts.models.lags.alternatives import neighbouring_ages, other_scale
from lifehistory_ts.models.statespace.ar.estimated_error import (
    series_count_form,
    with_estimated_error,
)


class ARMAAlternatives(Alternatives):
    """The other scale and census error come first, and the neighbouring maturities last."""

    def listed(self, *, regulated: bool) -> Iterator[Alternative]:
        yield from other_scale(self)
        yield with_estimated_error(self.spec, name_scale=self.is_fitted_on_counts())
        yield from super().listed(regulated=regulated)
        yield from neighbouring_ages(self, "maturity")

    def find_count_form(self) -> CountForm | None:
        return series_count_form(self.spec)

    def is_fitted_on_counts(self) -> bool:
        return not self.spec.options["log"]

    def bridges_gaps(self) -> bool:
        return True

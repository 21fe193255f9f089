"""The models that `check_assumptions` sets beside an autoregression fitted by least squares."""

from __future__ import annotations

from collections.abc import Iterator

from lifehistory_ts.models.base.alternatives import Alternative, Alternatives, CountForm
from lifehistory_ts.models.lags.alternatives import neighbouring_ages, other_scale
from lifehistory_ts.models.statespace.ar.estimated_error import (
    series_count_form,
    with_estimated_error,
)


class _ARAlternatives(Alternatives):
    """The other scale and an estimated census error come before the usual alternatives."""

    def listed(self, *, regulated: bool) -> Iterator[Alternative]:
        yield from other_scale(self)
        yield with_estimated_error(self.spec, name_scale=self.is_fitted_on_counts())
        yield from super().listed(regulated=regulated)

    def find_count_form(self) -> CountForm | None:
        return series_count_form(self.spec)

    def is_fitted_on_counts(self) -> bool:
        return not self.spec.options["log"]


class StageAlternatives(_ARAlternatives):
    """The alternatives end with the neighbouring ages at maturity."""

    def listed(self, *, regulated: bool) -> Iterator[Alternative]:
        yield from super().listed(regulated=regulated)
        yield from neighbouring_ages(self, "maturity")


class AgeAlternatives(_ARAlternatives):
    """The alternatives end with the neighbouring lifespans."""

    def listed(self, *, regulated: bool) -> Iterator[Alternative]:
        yield from super().listed(regulated=regulated)
        # The net maternity has a value for each age, so it does not fit another lifespan.
        yield from neighbouring_ages(self, "lifespan", net_maternity=None)

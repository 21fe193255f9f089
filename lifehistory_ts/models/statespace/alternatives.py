"""The models that `check_assumptions` sets beside one that can estimate its census error."""

from __future__ import annotations

from collections.abc import Iterator

from lifehistory_ts.models.base.alternatives import (
    EXACT_COUNTS,
    Alternative,
    Alternatives,
    CountForm,
)
from lifehistory_ts.models.lags.alternatives import neighbouring_ages
from lifehistory_ts.models.statespace.covariate_forms import count_form


class StateSpaceAlternatives(Alternatives):
    """The other treatment of census error comes first, and the neighbouring maturities last."""

    def listed(self, *, regulated: bool) -> Iterator[Alternative]:
        options = self.spec.options
        if options["obs_variance"] is not None:
            yield self.changed("census error estimated", obs_variance=None)
        elif options.get("observation", "lognormal") == "lognormal":
            # Whole counts always have Poisson error, so only logarithms can be taken as exact.
            yield self.changed(EXACT_COUNTS, obs_variance=0.0)
        yield from super().listed(regulated=regulated)
        yield from neighbouring_ages(self, "maturity")

    def find_count_form(self) -> CountForm | None:
        return count_form(self.changed("as fitted"), self.spec.traits.yearly_options)

    def bridges_gaps(self) -> bool:
        return True

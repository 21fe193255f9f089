"""The fit of a state-space autoregression: its modes, smoothed population and report."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property

import numpy as np
import pandas as pd

from lifehistory_ts.generators.ar import ARGenerator
from lifehistory_ts.inference.record import Record
from lifehistory_ts.latent import prediction, smoother
from lifehistory_ts.latent.design import LatentFit
from lifehistory_ts.models.base.family import Findings, Report
from lifehistory_ts.models.base.notes import Note
from lifehistory_ts.models.base.specification import Specification
from lifehistory_ts.models.base.summary import Table, pvalue_text
from lifehistory_ts.models.hidden.fit import HiddenFit
from lifehistory_ts.models.hidden.layout import Designs
from lifehistory_ts.models.lags import life_history
from lifehistory_ts.models.lags.life_history import Stages
from lifehistory_ts.models.lags.notes import ON_LOGS, cv_text
from lifehistory_ts.models.statespace import notes


class StateSpaceFit(HiddenFit):
    def __init__(
        self, spec: Specification, record: Record, designs: Designs, history: Stages
    ) -> None:
        self._modes = LatentFit.from_array(
            record.estimates.extra["modes"], designs.whole.coordinates
        )
        best = self._modes.take(np.array([0]))
        super().__init__(spec, record, designs, history, best, designs.whole.lags)
        self._has_equilibrium = not best.process.has_unit_root[0]
        self._is_noiseless = notes.is_noiseless(best.process)
        self.allows_for_census_error = self._design.known_error != 0
        self.error_variance = float(record.estimates.params[-1])

    def generator(self) -> ARGenerator:
        self._require_signal()
        design, params = self._design, self._estimates.params
        mean = design.level(params[None])[0] if self._has_equilibrium else design.center
        return ARGenerator(params[design.lags], mean=mean, sigma2=params[-2], log=True)

    def modes(self) -> pd.DataFrame:
        self._require_signal()
        design, modes = self._design, self._modes
        count = modes.linear.shape[1]
        labels = ["best", *(f"rival {number}" for number in range(1, count))]
        table = pd.DataFrame(design.to_params(modes), labels, self._spec.param_names)
        table["mu_D"] = modes.process.strength
        llf = [smoother.loglike(design, modes.take(np.array([i]))) for i in range(count)]
        table.insert(table.shape[1], "llf", llf, allow_duplicates=True)
        return table

    @cached_property
    def _smoothed_mixture(self) -> smoother.Moments:
        return prediction.smoothed_mixture(self._whole, self._plausible_fits)

    def smoothed(self, alpha: float) -> np.ndarray:
        """By year: the median true size, and the ends of its band."""
        self._require_signal()
        middle = smoother.smoothed(self._design, self._best).mean
        lower = prediction.mixture_quantile(self._smoothed_mixture, alpha / 2)
        upper = prediction.mixture_quantile(self._smoothed_mixture, 1 - alpha / 2)
        ends = np.minimum(lower, middle), np.maximum(upper, middle)
        return self._design.as_counts(np.column_stack([middle, *ends]))

    def notes(self, found: Findings) -> Iterator[Note]:
        design, reps = self._design, self._settings.reps
        if self.has_signal:
            angles = self._estimates.extra["angles"][:, :1]
            yield from notes.of_estimates(design, self._best, angles, self.modes(), reps, found)
        yield from notes.of_data(self._spec, design, found)

    def report(self, found: Findings) -> Report:
        design, row = self._design, found["mu_D"]
        cv = np.sqrt(np.expm1(self.error_variance * design.error_pattern[design.seen]))
        source = "estimated" if design.known_error is None else "known"
        facts = [
            *self._history.facts(),
            ("Scale of the fit", ON_LOGS),
            self._start_fact,
            ("Census error", f"{source}, {cv_text(cv)}"),
        ]
        cannot_tell = "The data cannot tell whether the population is regulated"
        if not self.has_signal:
            return Report(facts, verdict=f"{cannot_tell}. See the notes.")
        rivals = self.modes().iloc[:, -4:]
        rivals.columns = ["sigma2", "obs_variance", "mu_D", "log-likelihood"]
        report = Report(facts, [Table.from_frame("Rival fits", rivals)] if len(rivals) > 1 else [])
        if found.regulated or (row.lower, row.upper) != life_history.strength_bounds(design.order):
            return report
        verdict = (
            f"{cannot_tell} (one-sided Monte Carlo test at 5%, p = {pvalue_text(found.pvalue)}): "
            f"the {100 * (1 - found.alpha):g}% interval for mu_D is its whole range, 0 to "
            f"{row.upper:g}."
        )
        return Report(facts, report.tables, verdict)

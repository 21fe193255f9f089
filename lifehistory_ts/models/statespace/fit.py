"""The fit of a state-space autoregression: its smoothed population, notes and report."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from lifehistory_ts.latent import prediction, smoother
from lifehistory_ts.models.base.family import Findings, Report
from lifehistory_ts.models.base.notes import Note, caveat
from lifehistory_ts.models.base.summary import Table
from lifehistory_ts.models.hidden import notes
from lifehistory_ts.models.hidden.series import SeriesFit
from lifehistory_ts.models.lags.notes import ON_LOGS, cv_text

_STRONG_COVARIATES = 0.5  # the variance of their yearly effect, as a share of sigma2


class FreeLagsFit(SeriesFit):
    @property
    def allows_for_census_error(self) -> bool:
        return self._reported.known_error != 0

    @property
    def error_variance(self) -> float:
        return float(self._estimates.params[-1])

    @cached_property
    def _smoothed_mixture(self) -> smoother.Moments:
        return prediction.smoothed_mixture(self._designs.whole, self._regulated.draws)

    def smoothed(self, alpha: float) -> np.ndarray:
        """By year: the median true size, and the ends of its band."""
        self._require_signal()
        middle = smoother.smoothed(self._reported, self._best).mean
        lower = prediction.mixture_quantile(self._smoothed_mixture, alpha / 2)
        upper = prediction.mixture_quantile(self._smoothed_mixture, 1 - alpha / 2)
        ends = np.minimum(lower, middle), np.maximum(upper, middle)
        return self._reported.as_counts(np.column_stack([middle, *ends]))

    def notes(self, found: Findings) -> Iterator[Note]:
        design, process = self._reported, self._best.process
        yield from super().notes(found)
        if not self.has_signal:
            return
        yield from notes.of_variances(design, self._regulated.maximum, process, self.modes())
        pushes = design.mean.drivers[..., 0] @ self._best.linear[design.mean.columns["drivers"], 0]
        if self._settings.reps and pushes.var() > _STRONG_COVARIATES * process.sigma2[0]:
            yield caveat(
                "The covariates are strong compared with the process noise, and their values "
                "before the census are unknown. The interval for mu_D can then be a little too "
                "narrow."
            )

    def report(self, found: Findings) -> Report:
        design = self._reported
        cv = np.sqrt(np.expm1(self.error_variance * design.error_pattern[design.seen]))
        source = "estimated" if design.known_error is None else "known"
        facts = [
            *self._stages.facts(),
            ("Scale of the fit", ON_LOGS),
            self._start_fact,
            ("Census error", f"{source}, {cv_text(cv)}"),
        ]
        if not self.has_signal:
            verdict = "The data cannot tell whether the population is regulated. See the notes."
            return Report(facts, verdict=verdict)
        rivals = self.modes().iloc[:, -4:]
        rivals.columns = ["sigma2", "obs_variance", "mu_D", "log-likelihood"]
        tables = [Table.from_frame("Rival fits", rivals)] if len(rivals) > 1 else []
        return Report(facts, tables, notes.cannot_tell(design, found) or "{}")

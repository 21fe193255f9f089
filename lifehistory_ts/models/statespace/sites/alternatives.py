"""The models that `check_assumptions` sets beside that of many sites.

An `Alternative` is a labelled variation of the fitted model, and `changed` makes one with other
options or another census. `trimmed` returns a census with some fields replaced, and without any
uncounted years at its ends. `regulated` is the verdict of the fit itself.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from lifehistory_ts.census.counts import floored_logs
from lifehistory_ts.census.sites import covariate_columns
from lifehistory_ts.models.base.alternatives import (
    TRENDING,
    Alternative,
    trimmed,
)
from lifehistory_ts.models.base.influence import BridgedRegression, most_influential
from lifehistory_ts.models.statespace.alternatives import StateSpaceAlternatives


class SitesAlternatives(StateSpaceAlternatives):
    """The alternatives of one series, followed by the scheme without its most influential site."""

    # The fit allows for trends already, and a refit of a scheme takes too long for a summary.
    checked_in_summary = False

    def listed(self, *, regulated: bool) -> Iterator[Alternative]:
        yield from super().listed(regulated=regulated)
        if len(self.spec.census.names) > 2:  # a scheme needs two sites
            yield self._without_site(regulated=regulated)

    def remarks(self) -> list[str]:
        return ["Every row asks whether the sites return, not whether their total does."]

    def has_trend(self) -> bool:
        return self.spec.options["mean_path"] == "trend"

    def with_trend(self) -> Alternative:
        return self.changed(TRENDING, mean_path="trend")

    def tested_series(self) -> tuple[np.ndarray, np.ndarray]:
        """Return each site's counts, and no covariates, since those may differ by site."""
        census = self.spec.census
        return self.spec.adjusted_counts, np.empty((len(census.years), 0))

    def without(self, row: int, series: int) -> Alternative:
        """Return the model without the count of one site in one year."""
        census = self.spec.census
        counts = census.counts.copy()
        counts[row, series] = np.nan
        label = f"the count of {census.years[row]} at {census.names[series]} left out"
        return self.changed(label, trimmed(census, counts=counts))

    def _without_site(self, *, regulated: bool) -> Alternative:
        """Return the model without the site that weighs most for the verdict.

        To spare a refit for each site, a quick regression of the changes in the log counts on their
        level stands in for the model. The site is the one whose removal moves that regression's t
        statistic furthest towards the opposite verdict. `floored_logs` takes a zero as half of the
        site's least positive count.
        """
        census = self.spec.census
        counts, no_covariates = self.tested_series()
        regression = BridgedRegression(floored_logs(counts), no_covariates)
        t_without_each_site = regression.without_series()
        left_out = most_influential(t_without_each_site, regulated=regulated)  # its position
        kept_sites = [site for site in range(len(census.names)) if site != left_out]

        # A covariate that differs by site has a column for each, and loses that of this site. For
        # the sites a and b, the columns "nao", "rain[a]" and "rain[b]" give the positions
        # {"nao": [0, 0], "rain": [1, 2]}, so leaving out a keeps the columns 0 and 2.
        needed: set[int] = set()
        for column_of_site in covariate_columns(census.covariate_names, census.names).values():
            needed.update(column_of_site[site] for site in kept_sites)
        kept_columns = sorted(needed)

        # The site may have been the only one counted in the first or last years, which then go too.
        rest = trimmed(
            census,
            counts=census.counts[:, kept_sites],
            names=tuple(census.names[site] for site in kept_sites),
            covariates=census.covariates[:, kept_columns],
            covariate_names=tuple(census.covariate_names[column] for column in kept_columns),
        )
        return self.changed(f"site {census.names[left_out]} left out", rest)

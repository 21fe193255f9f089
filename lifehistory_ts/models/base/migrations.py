"""Bringing the results that earlier versions saved up to today's format.

An old format never changes, so this module names the classes and keys that it had. A `state` is the
dictionary that `saving.reduce_past` builds, with its arrays unpacked.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from lifehistory_ts.inference.record import FROM_VERSION_0_1, FROM_VERSION_0_2

# A key of `Record.known`. It marks the results of ComparativeAR's model without a class of walks.
COMPARISON_OF_FORMAT_2 = "from format 2"
# Another key. It marks results whose saved likelihood made no allowance for a distant start.
LIKELIHOOD_WITHOUT_START = "likelihood without a start"


def from_format_1(state: dict[str, Any]) -> None:
    """Migrate results of version 0.1 or 0.2, in place.

    Only the state-space models have changed. They keep their fits in `extra`, with a row for each
    parameter: the local maxima of the likelihood under "modes", and the reported fit under "best".
    """
    # 1. Mark the results, so that their summary says where they come from. Version 0.1 did not
    #    save its number.
    origin = FROM_VERSION_0_2 if "version" in state else FROM_VERSION_0_1
    state["known"][origin] = True

    # 2. Give every model today's keys.
    name = state["model"]["class"]
    options = state["model"]["options"]
    extra = state["estimates"]["extra"]
    if name == "StageStructuredARMA":
        extra["modes"] = extra.pop("raw")
        extra["best"] = extra.pop("fit")
    elif name == "StateSpaceAR":
        options.setdefault("free_start", False)  # all that 0.1 could fit
        extra.setdefault("best", extra["modes"][:, :1])

    # 3. Reorder the rows of a scheme with a free start. Sites and whole counts were fitted as
    #    schemes, and only they have the option "observation".
    has_free_start = options.get("free_start") or options.get("mean_path") == "free_start"
    if has_free_start and "observation" in options:
        lags = options["maturity"]
        sites = len(state["model"]["names"])
        # Beside the covariates' effects, `params` has the lags and three others.
        covariates = len(state["estimates"]["params"]) - lags - 3
        for key in ("modes", "best"):
            extra[key] = _with_start_last(extra[key], lags, sites, covariates)


def from_format_2(state: dict[str, Any]) -> None:
    """Migrate results of format 2, in place.

    ComparativeAR has changed so much that its results are marked for a reader of its own. The
    state-space models keep their numbers, and are marked if their likelihood is no longer today's.
    """
    name = state["model"]["class"]
    options = state["model"]["options"]
    if name == "ComparativeAR":
        state["known"][COMPARISON_OF_FORMAT_2] = True
    elif name in ("StateSpaceAR", "StageStructuredARMA", "MultiSiteAR"):
        # A start that the user stated, or that hold_back took as given, is treated as it was.
        deciding = ("free_start", "mean_path")
        is_stated = any(options.get(option) is not None for option in deciding)
        if not is_stated and not options.get("hold_back"):
            state["known"][LIKELIHOOD_WITHOUT_START] = True


def _with_start_last(fits: np.ndarray, lags: int, sites: int, covariates: int) -> np.ndarray:
    """Move the rows for a scheme's start behind those for the covariates.

    The rows begin with the process and the sites' own values, which stay. Format 1 went on with the
    start's first coefficient, its other coefficients and the covariates' effects. Today the effects
    come first, and the first coefficient of the start comes last.
    """
    # Those rows are the lags, three others, and two for each site.
    leading = lags + 3 + 2 * sites
    unchanged, first_of_start, rest_of_start, effects = np.split(
        fits, [leading, leading + 1, len(fits) - covariates]
    )
    return np.vstack([unchanged, effects, rest_of_start, first_of_start])

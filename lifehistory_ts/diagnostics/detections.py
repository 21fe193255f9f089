"""This module asks whether a test rejects as often in real series as it does in simulated ones."""

from __future__ import annotations

import numpy as np
from scipy import special

from lifehistory_ts.census import arguments
from lifehistory_ts.census.docstrings import documented
from lifehistory_ts.inference.hypothesis import HypothesisTest

_FEWEST_EXPECTED = 5  # in any cell; the usual rule for the chi-square approximation


@documented
def g_test(
    detected: int, tested: int, *, expected: float, simulated: int | None = None
) -> HypothesisTest:
    """Run the G-test of whether an effect is detected in the expected share of many series.

    Holyoak (1994) used it to show that delayed density dependence was found in moths less often
    than it would be if they all had it. The statistic is G = 2 sum(O ln(O / E)), over the observed
    and expected numbers of series with and without a detection. It has no continuity correction.

    Parameters
    ----------
    detected : int
        The number of real series in which the test rejected.
    tested : int
        The number of real series that were tested.
    expected : float
        The share that would be expected, between 0 and 1, such as a ``rate`` of `detection_rate`.
    simulated : int, optional
        The number of simulated series behind `expected`. The test then allows for their sampling
        error, in a 2 by 2 table. By default `expected` is taken as exact.

    Returns
    -------
    HypothesisTest
        G, with its two-sided p-value from the chi-square distribution with one degree of freedom.

    See Also
    --------
    detection_rate : The share of simulated series in which a test rejects.
    fit_many : A test of each real series.

    References
    ----------
    $holyoak1994

    Examples
    --------
    >>> import lifehistory_ts as lh
    >>> test = lh.g_test(10, 300, expected=0.76 * 0.22)
    >>> round(test.statistic, 1), test.pvalue < 0.001
    (54.2, True)
    """
    # Each of these returns the checked number, or raises an error that ends with any `hint`.
    tested = arguments.whole_number("tested", tested, minimum=1)
    detected = arguments.whole_number("detected", detected, minimum=0, maximum=tested)
    hint = "It is a share: write 22% as 0.22."
    expected = arguments.real_number("expected", expected, at_least=0, at_most=1, hint=hint)

    # 1. Lay out the numbers with and without a detection, in a row for each set of series.
    observed = np.array([[detected, tested - detected]], dtype=float)
    shares = np.array([expected, 1 - expected])
    method = "G-test of goodness of fit"
    if simulated is not None:
        simulated = arguments.whole_number("simulated", simulated, minimum=1)
        # These numbers need not be whole, since `expected` may have been rounded.
        observed = np.vstack([observed, simulated * shares])
        shares = observed.sum(axis=0) / observed.sum()  # under the null, both sets have these
        method = f"G-test of independence, against {simulated:,} simulated series"
    elif expected in (0, 1):
        # A cell would expect no series at all, so a single one there would make G infinite.
        raise ValueError(
            f"expected={expected:g} cannot be exact. Pass the number of series behind it as "
            "simulated=."
        )
    # These are the expected numbers E, in the shape of `observed`: a row's total times each share.
    under_null = np.outer(observed.sum(axis=1), shares)

    # 2. Compute G. Rounding could make it slightly negative.
    #    rel_entr(O, E) is O ln(O / E), and 0 where O is 0.
    statistic = max(2 * float(special.rel_entr(observed, under_null).sum()), 0.0)
    notes = ["The test assumes independent series. Those of one species or place may not be."]
    if under_null.min() < _FEWEST_EXPECTED:
        notes.append(
            f"Fewer than {_FEWEST_EXPECTED} series are expected with a detection, or without one, "
            "so the p-value is rough."
        )
    return HypothesisTest(
        name=f"G-test of {detected:,} detections in {tested:,} series ({detected / tested:.1%})",
        statistic=statistic,
        # chdtrc is the upper tail of the chi-square distribution.
        pvalue=float(special.chdtrc(1, statistic)),
        null=f"the share of detections is the expected {expected:.1%}",
        alternative="it is lower or higher (two-sided)",
        method=method,
        notes=tuple(notes),
    )

"""Share text between docstrings, so that `help` shows every argument whole.

In `_TEXT`, a line ``$name`` starts the entry of that name. The same line in a docstring stands for
the entry, and the decorator `documented` fills it in on import.
"""

from __future__ import annotations

import re
import textwrap
from typing import TypeVar

T = TypeVar("T")

_TEXT = """
$endog
endog : array_like
    The counts: a Series indexed by year, or an array with its years in `time`. An absent year and
    NaN both mean "not counted".
$exog
exog : array_like, optional
    Covariates, by year. The row of year t explains the count of year t.
$time
time : array_like or str, optional
    The year of each row, or the name of their column. By default the index holds the years.
$hold_back
hold_back : int, optional
    Fit only years that follow this many counted years, so that models with different lags use the
    same transitions.
$maturity
maturity : int
    The age at first breeding, in years.
$log
log : bool, default False
    Fit the logarithms of the counts. K and forecasts are still counts.
$obs_cv
obs_cv : float or array_like, optional
    The known coefficient of variation of the counts' error: one number, or a Series by year.
$detection
exposure : float or array_like, optional
    The known effort behind each count, such as hours or traps, by year. For several sites it may be
    a table shaped like the counts. The expected count is the size times the exposure, so sizes, K
    and totals are for one unit of it.
obs_exog : array_like or dict, optional
    Covariates of the logarithm of the share that is seen, such as the method, observer or date, in
    any form that `exog` takes. Unlike those, they leave nothing behind in the next year. Their
    parameters are ``obs_<name>``, and sizes are on the scale where they are 0.
$future_detection
exposure : float or array_like, optional
    For a fit with `exposure`, the effort of the coming counts: one number, or values by year.
obs_exog : float, array_like or dict, optional
    For a fit with `obs_exog`, its values for the coming counts, such as ``{"new_method": 1}``.
$bias_correct
bias_correct : bool, default True
    Remove the bias that short series give the estimates.
$rng
rng : int or numpy.random.Generator, optional
    The seed or source of the random numbers. The same seed gives the same result. Whatever
    `numpy.random.default_rng` takes will do, such as a BitGenerator.
$progress
progress : bool, optional
    Show a progress bar. By default one appears for long work on a terminal or in a notebook.
$params
params : array_like
    A value for each parameter, in the order of the results' `params`, or a Series by name.
$alpha
alpha : float, default 0.05
    The significance level: 0.05 gives 95% intervals.
$interval_method
method : {"inversion", "paper", "percentile", "wald"}, default "inversion"
    ``"inversion"`` inverts a Monte Carlo test (Bølviken and Skovlund 1996) where the model has
    one, and otherwise uses the bootstrap. ``"percentile"`` takes the bootstrap's quantiles, and
    ``"wald"`` the normal approximation. With ``"paper"`` the estimates, standard errors and test
    are the published procedure's too, whatever `bias_correct` was. These three can cover too
    seldom. After ``reps=0`` there is only Wald's.
$steps
steps : int
    The number of years after the last census.
$future_exog
exog : array_like, optional
    The covariates of the years after the census: indexed by year, or one row a year in order.
    After `from_formula` it holds the columns that the formula reads. Without it, covariates take
    any values that the model was given for those years, and otherwise stay at their means.
$census_error
census_error : bool, default False
    A model that allows for census error predicts the true population. True adds that error, to
    give the counts that will be made of it.
$initial
initial : float or array_like, optional
    A size to start from, taken as exact, in place of the last count. Earlier years stay as
    counted. With several series it is a size for each, or a total to share out as in the last
    full count.
$start_end_dynamic
start, end : int, optional
    The first and the last calendar year, both included. By default they span the years that the
    fit explains.
dynamic : bool or int, default False
    The year from which on no count is used, so that the rest is one forecast, with the recorded
    covariates and harvest. True means `start`, and a small number so many years after it. The
    parameters are still those of the whole fit.
$horizon_threshold
horizon : int
    The number of years after the last census.
threshold : float, default 1
    The size that counts as extinction, in the unit of the counts. The default is one animal, so an
    index or a density needs its own.
$cov_p
cov_p : array_like, optional
    A covariance matrix of the estimates, to use in place of the fit's own.
$ax
ax : matplotlib.axes.Axes, optional
    The axes to draw on. By default a new figure is made.
$fig
fig : matplotlib.figure.Figure, optional
    An empty figure to draw the panels in. By default a new one is made.
$returns_figure
Returns
-------
matplotlib.figure.Figure
    The figure that was drawn on.
$returns_test
Returns
-------
HypothesisTest
    The `statistic` and `pvalue`, with the hypotheses in words.
$lande2002
Lande, Engen, Sæther, Filli, Matthysen and Weimerskirch (2002). Estimating density dependence from
population time series using demographic theory and life-history data. *American Naturalist*
159:321-337.
$lande2006
Lande, Engen, Sæther and Coulson (2006). Estimating density dependence from time series of
population age structure. *American Naturalist* 168:76-87.
$wilmers2007
Wilmers, Post and Hastings (2007). A perfect storm: the combined effects on population fluctuations
of autocorrelated environmental noise, age structure, and density dependence. *American Naturalist*
169.
$holyoak1994
Holyoak (1994). Appropriate time scales for identifying lags in density-dependent processes.
*Journal of Animal Ecology* 63.
"""
# The split gives an empty start, and then each name followed by its text.
_PARTS = re.split(r"^\$(\w+)\n", _TEXT, flags=re.MULTILINE)
SHARED = {name: text.rstrip() for name, text in zip(_PARTS[1::2], _PARTS[2::2], strict=True)}
_PLACEHOLDER = re.compile(r"^(?P<indent> *)\$(?P<name>\w+)$", flags=re.MULTILINE)


def documented(target: T) -> T:
    """Replace each docstring line ``$name`` by that shared text; in a class, in its methods too."""
    members: list[object] = [target]
    if isinstance(target, type):
        members.extend(vars(target).values())
    for member in members:
        owner = getattr(member, "__func__", member)  # a classmethod wraps the function
        if owner.__doc__ and "$" in owner.__doc__:
            owner.__doc__ = _PLACEHOLDER.sub(_shared_text, owner.__doc__)
    return target


def _shared_text(placeholder: re.Match[str]) -> str:
    return textwrap.indent(SHARED[placeholder["name"]], placeholder["indent"])

"""This module defines the package's errors and warnings.

Every message states the problem in its first sentence, and then the remedy. Code that catches an
error never searches the message: it asks `problem_of` or `options_at_fault`. A message
writes a user's name with `repr`, so the quotes tell a full stop in "St. Kilda" from one of its own.
"""

import re

# The first sentence of a message, without its full stop.
_FIRST_SENTENCE = re.compile(
    r"""
    (?: (?<!\w) ' (?: \\. | [^'\\] )* '   # a name in single quotes; "model's" opens none
      | " (?: \\. | [^"\\] )* "          # a name in double quotes
      | (?! \.[ ] | \.$ ) .             # any other character but a full stop that ends a sentence
    )*
    """,
    re.VERBOSE | re.DOTALL,
)


class CensusError(ValueError):
    """The data cannot be used. The message names the year, column or cell, and the remedy.

    Examples
    --------
    >>> import lifehistory_ts as lh
    >>> try:
    ...     lh.StageStructuredAR([40, 52, -3, 47], time=range(2001, 2005), maturity=1)
    ... except lh.CensusError as error:
    ...     print("2003" in str(error))
    True
    """


class LifeHistoryWarning(UserWarning):
    """Every warning that this package gives is of this class, or of a subclass.

    Examples
    --------
    >>> import warnings
    >>> import lifehistory_ts as lh
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("ignore", lh.LifeHistoryWarning)
    ...     pooled = lh.pool_generations([10, 12, 9, 14, 11], 2)  # which leaves one out
    """


class SimulationWarning(LifeHistoryWarning):
    """Some simulated runs died out, overflowed or could not be analysed.

    Examples
    --------
    >>> import warnings
    >>> import lifehistory_ts as lh
    >>> exploding = lh.ARGenerator([1], drift=50, log=True)
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("ignore", lh.SimulationWarning)
    ...     runs = exploding.simulate(30, reps=4, rng=0)
    >>> runs.attrs["overflowed"]
    4
    """


# The fields below are set on the instance, and not declared by subclasses, so that users go on
# seeing a plain ValueError or CensusError. Pickle carries an exception's attributes with it.


def data_error(problem: str, remedy: str) -> CensusError:
    """Return a CensusError that keeps its `problem`, a sentence without the full stop, apart."""
    error = CensusError(f"{problem}. {remedy}")
    vars(error)["problem"] = problem
    return error


def problem_of(error: Exception) -> str:
    """Return what went wrong, without the remedy and without a full stop.

    An error that `data_error` did not make, such as one of numpy's, gives its first sentence. That
    never ends inside a quoted name.
    """
    if "problem" in vars(error):
        return vars(error)["problem"]
    return _FIRST_SENTENCE.findall(str(error))[0]


def option_error(message: str, *options: str) -> ValueError:
    """Return a ValueError that records which `options` are wrong, alone or in combination.

    A model's constructor raises it for a fault that lies in its settings, and not in the data.
    `fit_many` then stops at once if all series share those settings.
    """
    error = ValueError(message)
    vars(error)["options"] = frozenset(options)
    return error


def options_at_fault(error: Exception) -> frozenset[str]:
    """Return the names of the options that an error blames. Most errors blame none."""
    return vars(error).get("options", frozenset())

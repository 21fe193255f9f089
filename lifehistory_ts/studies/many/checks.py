"""Check the arguments of `fit_many`, so that a fault of the call raises before any fit.

The `model` is a model class or one of the two `TESTS`. Its options are either *shared* by all
series, or each series' *own*, from the user's table of options.
"""

from __future__ import annotations

import inspect
from collections.abc import Callable
from typing import Any, TypeGuard

from lifehistory_ts.census import arguments
from lifehistory_ts.exceptions import options_at_fault
from lifehistory_ts.inference.hypothesis import check_enough_reps
from lifehistory_ts.models.base.family import LEVEL
from lifehistory_ts.models.base.model import CensusModel
from lifehistory_ts.models.base.procedures import check_interval_method
from lifehistory_ts.models.base.statsmodels_compatibility import advice_on
from lifehistory_ts.studies.many.fit import TESTS, Study, checked_names
from lifehistory_ts.studies.many.own_options import OwnOptions
from lifehistory_ts.studies.many.series import SeriesSet

_TEST_REPS = 10_000  # the default of both TESTS
_SMALLEST_DEFAULT_ALPHA = 0.01  # that 200 replicates serve, the fewest that any model defaults to
_SERIES_TRIED = 20
_SET_BY_FIT_MANY = ("time", "reps", "rng")


def is_model_class(model: object) -> TypeGuard[type[CensusModel[Any]]]:
    return isinstance(model, type) and issubclass(model, CensusModel)


def check_model(model: Any, params: Any, bias_correct: Any) -> None:
    """Refuse what is neither a model class nor a test, and arguments that a test does not have."""
    if is_model_class(model):
        return
    if not any(model is test for test in TESTS):
        raise TypeError(
            "model must be a model class, such as StageStructuredAR, or turchin_test or "
            f"dennis_taper_test, not {model!r}."
        )
    if params is not None or not bias_correct:
        raise TypeError(f"{model.__name__} has no params and no bias_correct. Leave them out.")


def default_reps_of(model: Callable[..., Any]) -> int:
    """Return the most replicates that a model or test defaults to."""
    if is_model_class(model):
        return model.traits.default_reps
    return _TEST_REPS


def checked_reps(model: Callable[..., Any], reps: Any, alpha: float) -> int | None:
    """Return the number of replicates for every series, or None to leave it to each one's model.

    A model may lower its default for slow settings. That is ruled out for a small `alpha`, which
    the lower number could not serve.
    """
    if reps is None:
        if is_model_class(model) and alpha >= _SMALLEST_DEFAULT_ALPHA:
            return None
        reps = default_reps_of(model)
    number = arguments.whole_number("reps", reps, minimum=0, maximum=arguments.MAX_REPS)
    if number > 0:
        check_enough_reps(number, min(alpha, LEVEL))  # for the intervals, and for the test
    return number


def checked_method(model: Callable[..., Any], method: Any, reps: int | None) -> str:
    """Return `method`, which the model must have, and which must be possible with these `reps`."""
    if not is_model_class(model):
        if not (isinstance(method, str) and method == "inversion"):
            raise TypeError(
                f"{model.__name__} has no method. Leave it out: the table has the classical "
                "p-value, which older studies report, as pvalue_classical."
            )
        return method
    check_interval_method(model.traits, method)
    if reps == 0 and method not in ("inversion", "wald"):
        raise ValueError(f"method={method!r} needs simulated series. Leave out reps=0.")
    return method


def required_options(
    model: Callable[..., Any], shared: list[str], own: list[str]
) -> tuple[str, ...]:
    """Check the names of the `shared` and `own` options, and return those without a default.

    Each name must be an option of the model and be given once, and none that it needs be absent.
    """
    # 1. List the model's options from its signature. Its first parameter takes the counts.
    options = {}
    takes_any_name = False
    after_the_counts = list(inspect.signature(model).parameters.values())[1:]
    for parameter in after_the_counts:
        if parameter.kind is parameter.VAR_KEYWORD:
            takes_any_name = True  # it has **kwargs, so no name can be called unknown
        elif parameter.name not in _SET_BY_FIT_MANY:
            options[parameter.name] = parameter

    # 2. Refuse a name that is unknown, one that is given twice, and a required one that is absent.
    given = shared + own
    unknown = [name for name in given if name not in options]
    if unknown and not takes_any_name:
        place = "a column of options" if unknown[0] in own else "an argument"
        raise TypeError(
            f"{unknown[0]!r} is {place}, but no option of {model.__name__}. Its options are "
            f"{', '.join(options)}. {advice_on(unknown[0])}".rstrip()
        )
    twice = [name for name in own if name in shared]
    if twice:
        raise TypeError(f"{twice[0]} is given both by name and in options. Give it once.")
    required = tuple(name for name, option in options.items() if option.default is option.empty)
    absent = [name for name in required if name not in given]
    if absent:
        raise TypeError(
            f"{model.__name__} needs {absent[0]}. Pass {absent[0]}= for all series, or give "
            "options a column of that name."
        )
    return required


def check_shared_options(study: Study, series: SeriesSet, own_options: OwnOptions) -> None:
    """Raise a fault of the `study`'s shared settings once, rather than fail every series with it.

    The model is built, but not fitted, for the first few series in turn. One success clears the
    shared options. If all fail, the first error that blames a shared option, and none of the
    series' own, is raised. Any other error is left for that series' row to report. If no series has
    options of its own, a wanted parameter that the model lacks is refused too.

    `study.options` are the shared options, and `study.params` the parameters that the user wants
    reported. A series' key is its label as text.
    """
    shared = set(study.options)
    own = set(own_options.columns)
    shared_faults = []
    for position, key in enumerate(series.keys[:_SERIES_TRIED]):
        try:
            # This builds the model, or runs the test without replicates, and so checks their
            # arguments. It returns the names of the model's parameters, of which a test has none.
            param_names = checked_names(study, series.counts(position), own_options.of(key))
        except Exception as error:
            # An error about settings carries the names of the options at fault. For any other, such
            # as one about the counts, the set is empty.
            blamed = options_at_fault(error)
            if (blamed & shared) and not (blamed & own):
                shared_faults.append(error)
            continue
        # With options of their own, other series may have parameters that this one lacks.
        unknown = [name for name in study.params if name not in param_names]
        if unknown and not own:
            raise ValueError(
                f"params names {unknown[0]!r}, but the model has {', '.join(param_names)}."
            )
        return  # one model was built, so the shared options are sound
    if shared_faults:
        raise shared_faults[0]

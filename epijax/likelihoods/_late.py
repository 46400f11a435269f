"""Which series a likelihood corrects for late reports, and by what shares."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from epijax.data._holidays import Calendar
from epijax.data._observations import Observations
from epijax.dynamics.parameters._completeness import has_completeness
from epijax.dynamics.parameters._parameters import Parameters, TimeVarying
from epijax.program._corrections import correction_of
from epijax.program._late import Late, Learnt, learnt_of, sampled_shares
from epijax.runtime._errors import ModelWarning, warn


def late_reports(
    data: Observations,
    name: str,
    parameters: Parameters | None = None,
    tested: Any = None,
    distribution: Callable[[], Any] | None = None,
) -> Late | None:
    """For a likelihood inside a model, or None if there is nothing to correct.

    `tested` is the total of a binomial series, unless that is a number of people in the model.
    `distribution` is as in `has_completeness`.
    """
    learn = partial(_learnt, data, name, parameters, tested)
    return corrected_by(learn, data, name, parameters, "values", distribution)


def corrected_by(
    learn: Callable[[], Learnt | None],
    data: Observations,
    name: str,
    parameters: Parameters | None,
    what: str,
    distribution: Callable[[], Any] | None = None,
) -> Late | None:
    """The same, with the shares that `learn` gives."""
    if data._vintages is None:
        return None
    noted, is_in_params = correction_of(name), has_completeness(parameters, name, distribution)
    if noted and noted.warning and not is_in_params:
        warn(noted.warning.format(series=name), ModelWarning)
    if noted or is_in_params:
        return noted.left if noted else None
    if (drawn := sampled_shares(data, name, learn, what)) is None:
        return None
    learnt, share = drawn
    return Late.of(learnt, share, learnt.shares.own)


def outside_a_model(
    data: Observations,
    name: str,
    parameters: Parameters,
    tested: Any,
    distribution: Callable[[], Any],
) -> Late | None:
    """A filter alone has no site for the shares' errors, so each value has its own, in full."""
    if data._vintages is None or has_completeness(parameters, name, distribution):
        return None
    learnt = _learnt(data, name, parameters, tested)
    return learnt and Late.of(learnt, learnt.shares.share, learnt.shares.sd)


def calendar_among(parameters: Parameters | None) -> Calendar:
    values = parameters.given.values() if parameters else ()
    return next((x.calendar for x in values if isinstance(x, TimeVarying) and x.calendar), ())


def _learnt(
    data: Observations, name: str, parameters: Parameters | None, tested: Any
) -> Learnt | None:
    if tested is not None and _tests_are_late_too(data, name, tested):
        return None
    return learnt_of(data, name, calendar_among(parameters))


def _tests_are_late_too(data: Observations, name: str, tested: Any) -> bool:
    """Then the positives so far are a fair sample of the tests so far, and need no correction.

    A total can be any function of the other columns, so it counts as revised if one of them is.
    """
    vintages = data._known_vintages()
    assert vintages is not None
    if isinstance(tested, np.ndarray) and np.all(tested == tested[0]):
        return False
    again = np.diff(vintages.times) == 0
    others = [x for column, x in (vintages.covariates | vintages.series).items() if column != name]
    return any(np.any(np.abs(np.diff(values, axis=0)[again]) > 0) for values in others)

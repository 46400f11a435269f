"""From a likelihood to NumPyro's sites, with what each handler around it may do to them."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro import handlers

from epijax.data._observations import Observations
from epijax.program._likelihood import Likelihood, Outcome, Pointwise
from epijax.program._request import current_request
from epijax.program._series import NESTED, Series
from epijax.program._trace import ask, tell
from epijax.runtime._errors import ModelError
from epijax.runtime._jaxprs import is_traced
from epijax.runtime._private import active_handlers


def observe_with(likelihood: Likelihood) -> Outcome:
    """Run a likelihood inside a model. The outcome's `series` become the values of their sites."""
    request = current_request()
    if request.nested:
        raise ModelError(NESTED)
    given = ask(likelihood.name, likelihood)
    if likelihood.traits.random and given.key is None:
        raise ModelError(
            "This likelihood runs only under `ej.fit` and `ej.predict`. It is a random estimate, "
            "which needs fresh random numbers for each proposal, and must be kept for the "
            "current one."
        )
    if given.prepared is None:
        given = given._replace(prepared=likelihood.arrays())
    outcome = likelihood.predict(given) if request.predicting else likelihood.score(given)
    outcome = _with_completed(outcome) if request.predicting else outcome
    values = {name: _site(likelihood, name, x) for name, x in outcome.series.items()}
    tell(given, outcome, likelihood)
    return outcome._replace(series=values)


def _with_completed(outcome: Outcome) -> Outcome:
    """A series with late reports is drawn here, since its site holds only the values so far."""
    series, completed = dict(outcome.series), dict(outcome.completed)
    for name, found in series.items():
        if isinstance(found, Pointwise) and found.complete is not None:
            completed[name] = drawn = found.complete(numpyro.prng_key())
            series[name] = found._replace(sample=_always(drawn.so_far))
    return outcome._replace(series=series, completed=completed)


def _always(values: Any) -> Callable[[Any], Any]:
    return lambda _: values


def _site(likelihood: Likelihood, name: str, found: Any) -> Any:
    """Observed when fitting, and drawn when predicting."""
    data, joint, own = likelihood.data, not likelihood.traits.pointwise, found
    if fixed := not isinstance(found, Pointwise):
        own = Pointwise(lambda _: jnp.sum(found) if joint else found, lambda _: found)
    series = Series(name, data, own, joint)
    series.tested = likelihood.tested.get(name) if own.tested is None else own.tested
    if name in data._ranges and not likelihood.scores_ranges:
        _refuse_ranges(name, data)
    _check_handlers(series, likelihood.traits.random)
    observed = None if current_request().predicting else data[name]
    value = numpyro.sample(name, series, obs=observed)
    replaced = observed is not None and value is not observed
    if replaced and (fixed or np.shape(value) != series.shape()):
        raise ModelError(
            f"`condition` or `substitute` cannot give `{name}` "
            f"{'other values' if fixed else 'another shape'}. Put them in the data instead."
        )
    return jnp.asarray(value)


def _refuse_ranges(name: str, data: Observations) -> None:
    if not is_traced(ranged := data._is_range(name)) and ranged.any():
        raise ModelError(
            f"`{name}` is a range on {data._when(np.argwhere(ranged)[0, 0])}, which this "
            "likelihood cannot score. Use `ej.observe`, or read such cells as `missing`."
        )


def _check_handlers(series: Series, random: bool) -> None:
    """Refuse what would repeat terms, or split a likelihood that does not split."""
    name, terms = series.name, series.batch_shape
    for handler in active_handlers():
        shape: tuple[int, ...]
        if isinstance(handler, numpyro.plate):
            shape = (handler.size, *[1] * (-handler.dim - 1))
            advice = "Observe it outside the plate."
        elif isinstance(handler, handlers.mask):
            shape, advice = np.shape(handler.mask), "To leave values out, make them missing (NaN)."
        elif isinstance(handler, handlers.scale):
            shape, advice = np.shape(handler.scale), "Give a scale that fits."
            if random and not (np.isscalar(handler.scale) and handler.scale == 1):
                raise ModelError(
                    f"The likelihood of `{name}` is a random estimate, whose powers are biased, "
                    "so it cannot be under `scale`."
                )
        else:
            continue
        pairs = zip(shape[::-1], terms[::-1], strict=False)
        if len(shape) > len(terms) or any(size not in (1, other) for size, other in pairs):
            held = f"has terms of the shape {terms}" if terms else "is one term"
            raise ModelError(
                f"The likelihood of `{name}` {held}, but the `{type(handler).__name__}` around "
                f"it has the shape {shape}. {advice}"
            )

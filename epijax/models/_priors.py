"""What the ready-made models share: priors that users can replace, and their one series."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro.distributions import Distribution

import epijax as ej

_SHARES = ("reported", "odd_days")


def with_priors(defaults: Mapping[str, Any], priors: Mapping[str, Any] | None) -> dict[str, Any]:
    for name in (priors or {}).keys() - defaults.keys():
        raise ej.ModelError.unknown("`priors` names", name, "parameters", defaults)
    for name, value in (priors or {}).items():
        _check_range(name, value)
    return {**defaults, **(priors or {})}


def _check_range(name: str, value: Any) -> None:
    """Refuse a fixed value that no epidemic has. Only a time can be negative."""
    if name == "change" or not isinstance(value, Real | list | tuple | np.ndarray | jax.Array):
        return
    most, values = 1 if name in _SHARES else np.inf, np.asarray(value, float)
    if not np.all(np.isfinite(values) & (values >= 0) & (values <= most)):
        rule = "is a share, from 0 to 1" if name in _SHARES else "must be finite, and not negative"
        raise ej.ModelError(f"`priors` fixes `{name}` at {value}, but it {rule}.")


def sample_all(priors: Mapping[str, Any]) -> dict[str, Any]:
    """A draw from each distribution. A number stays fixed."""
    return {
        name: numpyro.sample(name, prior) if isinstance(prior, Distribution) else prior
        for name, prior in priors.items()
    }


def only_series(data: ej.Observations) -> str:
    # A batch gives the model a stand-in, so the class cannot be asked for.
    if not isinstance(getattr(data, "names", None), tuple):
        raise ej.DataError(
            f"This model needs data that are `Observations`, not {type(data).__name__}. "
            "`ej.read_data` makes them from a file or a DataFrame."
        )
    if len(data.names) > 1 or data[data.names[0]].ndim > 1:
        names = ", ".join(f"`{name}`" for name in data.names[:20]) + ", ..." * (
            len(data.names) > 20
        )
        raise ej.DataError(
            f"This model fits one series without strata, and the data have {names}. "
            f'Choose one, with columns={{"cases": "{data.names[0]}"}}.'
        )
    return data.names[0]


def check_in_days(data: ej.Observations, otherwise: str = "") -> None:
    """For a model whose delays or rates are in days."""
    if (unit := data.time_unit) not in ("day", None):
        raise ej.DataError(
            f"This model counts time in days, and the data's times are numbers of {unit}s. Take "
            "`time` from a column of dates, from a year beside each week or month, or from a "
            f"column of days, such as 7, 14, 21 for weeks.{otherwise}"
        )


def counts_for_priors(data: ej.Observations, series: str) -> jax.Array:
    """For a model that centres a prior on its first counts."""
    counts = data[series]
    if isinstance(counts, np.ndarray) and np.isnan(counts).all():
        raise ej.DataError(f"There is no value of `{series}`, so this model has no start.")
    return jnp.asarray(counts)


def population_of(data: ej.Observations, population: float | None) -> Any:
    if population is None and "population" not in data.constants:
        raise ej.DataError(
            "This model needs the size of the population. Read the data with "
            'constants={"population": 100000}, or give the model\'s setting `population`.'
        )
    return data.constants["population"] if population is None else population

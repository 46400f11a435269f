"""The data's own columns as `observe` reads them: `p.tested` is the number on the row at hand."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import jax.numpy as jnp

from epijax.dynamics.parameters._names import Names
from epijax.dynamics.parameters._parameters import Parameters

_row: ContextVar[Any] = ContextVar("epijax_row", default=None)


@contextmanager
def on_row(row: Any) -> Iterator[None]:
    """Inside the block, `observe` is asked about this row. With None, its time tells the row."""
    token = _row.set(row)
    try:
        yield
    finally:
        _row.reset(token)


class _Offered(dict[str, Any]):
    """The names of the parameters, which a message lists, and those of the data's columns."""

    def __init__(self, parameters: Names, columns: dict[str, Any]) -> None:
        super().__init__(dict.fromkeys(parameters))
        self._columns = columns

    def __contains__(self, name: object) -> bool:
        return super().__contains__(name) or name in self._columns


def with_row_values(parameters: Parameters, t: Any, place: str) -> Names:
    """`p` at time `t`. A parameter hides a column of its name."""
    p, data = parameters.at(t, place), parameters.data
    if data is None:
        return p
    columns = data.covariates | data._series

    def look_up(name: str) -> Any:
        if name in p:
            return p[name]
        if (row := _row.get()) is None:
            row = jnp.searchsorted(data.times[:-1], t, method="scan_unrolled")
        return jnp.asarray(columns[name])[row]

    return Names(_Offered(p, columns), place, "p", look_up)

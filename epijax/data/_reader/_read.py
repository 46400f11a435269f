"""`read_data`: from a file or a DataFrame to `Observations`."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from epijax._errors import DataError, listing
from epijax.data._observations import Observations


def read_data(
    source: Any,
    *,
    time: str | None = None,
    columns: Mapping[str, str] | None = None,
    where: Mapping[str, Any] | None = None,
) -> Observations:
    """Read a tidy CSV file or DataFrame, with a row for each time."""
    table = source if isinstance(source, pd.DataFrame) else pd.read_csv(source)
    for column, value in (where or {}).items():
        table = table[table[column].astype(str) == str(value)].drop(columns=column)
    time = time or next((c for c in table if c.lower() in ("date", "time", "t", "week")), None)
    if time not in table:
        raise DataError(f"Name the column of times, out of {listing(table)}.")
    columns = columns or {c: c for c in table.select_dtypes("number") if c != time}
    return Observations(table[time], {name: table[column] for name, column in columns.items()})

"""A signal: one series of a hub's target data, for each location or stratum."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from epijax.data._observations import Observations
from epijax.hubs._targets import PER

Cell = dict[str, str]  # by task id, the labels of a location or stratum


class Signal(NamedTuple):
    """`table` has a column for each cell. Its index is the date, and `as_of` if it has vintages."""

    name: str
    column: str
    cells: list[Cell]
    table: pd.DataFrame
    beside: Callable[[str], pd.DataFrame | None]  # the same table of another column, if it exists
    totals: pd.DataFrame | None = None  # the running totals, if `table` holds their increases

    @property
    def dates(self) -> np.ndarray:
        """Up to the last report."""
        latest = _latest(self.table)
        last = latest.dropna(how="all").index.max()
        return latest.index[latest.index <= last].to_numpy().astype("datetime64[D]")

    @property
    def is_whole(self) -> bool:
        return not (self.table.select_dtypes("number") % 1 > 0).any(axis=None)

    @property
    def is_daily_or_weekly(self) -> bool:
        gaps = np.diff(self.dates).astype(int)
        return bool(gaps.size and (gaps.min() == 1 or gaps.min() == 7 and not (gaps % 7).any()))

    def last_reports(self) -> list[Any]:
        latest = _latest(self.table)
        return [latest[column].last_valid_index() for column in latest]

    def published_by(self, deadline: np.datetime64) -> "Signal":
        return self._kept(self.table.index.get_level_values(-1).floor("D") <= deadline)

    def dated_by(self, last: np.datetime64) -> "Signal":
        return self._kept(self.table.index.get_level_values(0) <= last)

    def without_vintages(self) -> "Signal":
        return self._replace(table=_latest(self.table))

    def increases(self) -> "Signal":
        """Of a running total, whose own path no forecaster of waves could follow."""
        totals = _latest(self.table).apply(pd.to_numeric, errors="coerce")
        signal = self._replace(name=f"increase in {self.name}", table=totals.diff(), totals=totals)
        return signal._kept(np.arange(len(totals)) > 0)

    def only(self, cells: list[int]) -> "Signal":
        return self._replace(
            cells=[self.cells[cell] for cell in cells], table=self.table.iloc[:, cells]
        )

    def _kept(self, rows: np.ndarray) -> "Signal":
        """Some rows, without the cells that then have no value."""
        kept = self._replace(table=self.table[rows])
        return kept.only(np.flatnonzero(_latest(kept.table).notna().any()).tolist())

    def axis(self) -> tuple[str, list[str]]:
        """The one dimension of strata: the task ids that differ between cells, and the labels."""
        names = [
            name
            for name in self.cells[0]
            if name == "location" or len({cell[name] for cell in self.cells}) > 1
        ]
        return ", ".join(names), [", ".join(cell[name] for name in names) for cell in self.cells]

    def observations(self, constants: dict[str, Any] | None = None) -> Observations:
        table = self.table[self.table.index.get_level_values(0) <= self.dates[-1]]
        dimension, labels = self.axis()
        values = table.to_numpy()
        return Observations(
            table.index.get_level_values(0),
            # A slash would name a group in a stored fit.
            {self.name.replace("/", "_"): values if dimension else values[:, 0]},
            labels={dimension: labels} if dimension else None,
            as_of=table.index.get_level_values(1) if table.index.nlevels > 1 else None,
            constants=constants,
        )

    def populations(self) -> np.ndarray:
        """Each cell's, from a column `population`, or FluSight's `weekly_rate`. Else NaN."""
        counts = _latest(self.table).apply(pd.to_numeric, errors="coerce")
        if (sizes := self._aligned("population")) is not None:
            return sizes.ffill().iloc[-1].to_numpy(float)
        if (rates := self._aligned("weekly_rate")) is not None:
            # A rounded rate tells the population best where the count is largest.
            largest = counts.where(rates > 0).fillna(0).to_numpy().argmax(axis=0)
            sizes = (PER * counts / rates.where(rates > 0)).to_numpy(float)
            return sizes[largest, np.arange(len(largest))]
        return np.full(len(self.cells), np.nan)

    def _aligned(self, column: str) -> pd.DataFrame | None:
        if (table := self.beside(column)) is None:
            return None
        published = table.index.get_level_values(-1) <= self.table.index.get_level_values(-1).max()
        known = _latest(table[published] if self.table.index.nlevels > 1 else table)
        return known.reindex(index=_latest(self.table).index, columns=self.table.columns)


def table_of(data: Observations, name: str) -> pd.DataFrame:
    """A series with its columns numbered in the order of its strata."""
    table = data.to_dataframe() if (vintages := data.vintages) is None else vintages
    widths = [data[each][0].size for each in data.names]
    first = sum(widths[: data.names.index(name)])
    table = table.iloc[:, first : first + data[name][0].size]
    return table.set_axis(range(table.shape[1]), axis="columns")


def _latest(table: pd.DataFrame) -> pd.DataFrame:
    if table.index.nlevels == 1:
        return table
    table = table.droplevel(1)
    return table[~table.index.duplicated(keep="last")]

"""A hub's target data: which columns hold what, and the signals in them.

The hubverse's layout has a column for each task id, a date, `observation`, and perhaps `as_of`.
Older hubs name their columns as they please, so a task id is also known by its values.
"""

import io
import itertools
import os
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from epijax.data._reader._cells import loose, text
from epijax.data._reader._messages import Notes, argument
from epijax.data._reader._open import open_source
from epijax.data._reader._read import read_data
from epijax.hubs._signals import Signal, table_of
from epijax.hubs._tasks import ENDS, HubTask, allowed_in
from epijax.runtime._errors import DataError, listing, silenced

_DATES = (*ENDS, "date", "truth_date")
_VALUES = ("observation", "value")
_NO_SIGNALS = ("population", "weekly_rate")
# The arguments of `read_data` that name columns. Each applies to the files that have them.
NAMING = ("time", "as_of", "where", "strata", "sum_over")
# Those that change a series' values, which must leave a population as it is.
_CHANGING = ("weekly", "to_counts", "to_totals", "line_list", "periods", "limits", "revisions")
_KEEP_APART = re.compile(r'(; or keep them apart with strata="[^"]*")? or split="[^"]*"')


class TargetFile:
    """One table. `options` are arguments of `read_data`, and override what its columns imply."""

    def __init__(self, given: Any, tasks: list[HubTask], options: Mapping[str, Any]) -> None:
        is_path = isinstance(given, str | os.PathLike)
        self.name = Path(given).name if is_path else "the table"
        if is_path and Path(given).expanduser().is_dir():
            given = _partitioned(Path(given).expanduser())
        if isinstance(given, io.IOBase):  # which can be read only once
            content = given.read()
            given = content.encode() if isinstance(content, str) else content
        self._given = given
        self._tasks, sheet, encoding = tasks, options.get("sheet"), options.get("encoding")
        try:
            self._source = open_source(self._opened(), sheet, encoding, Notes())
        except DataError as error:
            raise DataError(f"{self.name}: {error}") from None
        self._options = self._own(options)
        self._key_ids = list(dict.fromkeys(name for task in tasks for name in task.keys))
        self._free_ids = list(dict.fromkeys(name for task in tasks for name in task.free()))
        self._columns, self._labels = self._find_ids()
        self._spellings: dict[str, dict[str, list[str]]] = {name: {} for name in self._free_ids}
        for name, spellings in self._spellings.items():
            for label in map(str, allowed_in(tasks, name)):
                spellings.setdefault(_plain(label), []).append(label)

    def column(self, *names: str) -> str | None:
        """The first of these that the file has, whatever its case and spacing."""
        own = {loose(name): name for name in self._source.names}
        return next((own[loose(name)] for name in names if loose(name) in own), None)

    def parts(self) -> list[dict[str, str]]:
        """By task id, the labels of each target's rows. A file without such columns is one part."""
        names = [name for name in self._key_ids if name in self._columns]
        found = self._labels[[self._columns[name] for name in names]].drop_duplicates()
        if not names or found.empty:
            return [{}]
        return [dict(zip(names, row, strict=True)) for row in found.itertuples(index=False)]

    def is_narrowed(self) -> bool:
        """Whether the user's `where` chose among the file's targets."""
        chosen = {self.column(name) for name in self._options.get("where", {})}
        return any(self._columns.get(name) in chosen for name in self._key_ids)

    def signals(self, keys: dict[str, str]) -> list[Signal]:
        """One for each column of values in a part."""
        where = {self._columns[name]: label for name, label in keys.items()}
        labels = self._labels[
            (self._labels[[*where]] == pd.Series(where, dtype=object)).all(axis=1)
        ]
        ids = {name: self._columns[name] for name in self._free_ids if name in self._columns}
        strata = {name: column for name, column in ids.items() if labels[column].nunique() > 1}
        options: dict[str, Any] = self._options | {"strata": [*strata.values()]}
        options["where"] = {
            name: values
            for name, values in options.get("where", {}).items()
            if self.column(name) not in where
        } | where
        try:
            data = read_data(self._opened(), **options)
        except DataError as error:
            # Only the hub's task ids can keep rows apart, so that advice could not be followed.
            raise DataError(_KEEP_APART.sub("", str(error))) from None
        if data.dates is None:
            raise DataError(f'{self.name} has no dates. Name their column, as in time="date".')

        same = {name: labels[column].iloc[0] for name, column in ids.items() if name not in strata}
        cells = []
        for combination in itertools.product(*data.labels.values()):
            cell = same | dict(zip(strata, map(str, combination), strict=True))
            cells.append({name: self._spelt(name, cell[name]) for name in ids})

        for cell in (cell for at, cell in enumerate(cells) if cells.index(cell) < at):
            raise DataError(f"{self.name} spells {listing(cell.values())} in two ways. Keep one.")

        def beside(name: str) -> pd.DataFrame | None:
            if name in data.constants:
                row = np.broadcast_to(data.constants[name], data[data.names[0]].shape[1:]).ravel()
                index = table_of(data, data.names[0]).index
                return pd.DataFrame(np.tile(row, (len(index), 1)), index)
            if (column := self.column(name)) is None:
                return None
            plain = {key: value for key, value in options.items() if key not in _CHANGING}
            plain["columns"] = column
            with silenced():  # these rows have been read once
                return table_of(read_data(self._opened(), **plain), column)

        names = [name for name in data.names if loose(name) not in map(loose, _NO_SIGNALS)]
        signals = []
        for name in names:
            is_told_by_keys = keys and len(names) == 1
            title = " ".join(keys.values() if is_told_by_keys else [*keys.values(), name])
            signals.append(Signal(title, name, cells, table_of(data, name), beside))
        return signals

    def titles(self) -> dict[str, str]:
        """By the code of a location, its name."""
        column = self.column("location_name")
        if column is None or "location" not in self._columns:
            return {}
        pairs = zip(self._labels[self._columns["location"]], self._labels[column], strict=True)
        return {self._spelt("location", code): title for code, title in pairs if title}

    def populations(self) -> dict[str, float]:
        """For a table of locations."""
        columns = self._columns.get("location"), self.column("population")
        if columns[0] is None or columns[1] is None:
            raise DataError(f"{self.name} needs the columns `location` and `population`.")
        rows = self._distinct([columns[0], columns[1]])
        codes = [self._spelt("location", code) for code in rows[columns[0]]]
        return dict(zip(codes, pd.to_numeric(rows[columns[1]], errors="coerce"), strict=True))

    def _opened(self) -> Any:
        return io.BytesIO(self._given) if isinstance(self._given, bytes) else self._given

    def _own(self, options: Mapping[str, Any]) -> dict[str, Any]:
        value = self.column(*_VALUES)
        usual = {"time": self.column(*_DATES), "columns": value and [value], "negatives": "keep"}
        if not options.keys() & {"report_delay", "triangle"}:
            usual["as_of"] = self.column("as_of")
        if options.get("line_list"):
            del usual["columns"]
        own = dict(options)
        for name in own.keys() & NAMING:
            columns = names_in(own[name])
            if name == "where":
                own[name] = {key: own[name][key] for key in columns if self.column(key)}
            elif not all(map(self.column, columns)):
                del own[name]
        if "NA" not in names_in(options.get("zeros")):  # the hubverse's missing value
            own["missing"] = ["NA", *names_in(options.get("missing"))]
        return usual | own

    def _find_ids(self) -> tuple[dict[str, str], pd.DataFrame]:
        """By task id its column, and the distinct rows of those columns."""
        summed = {self.column(name) for name in names_in(self._options.get("sum_over"))}
        ids = [*self._key_ids, *self._free_ids]
        found = {name: column for name in ids if (column := self.column(name))}
        unnamed = [name for name in ids if name not in found]
        found = {name: column for name, column in found.items() if column not in summed}
        chosen = [self.column(name) for name in names_in(self._options.get("strata"))]
        where = self._options.get("where", {})
        used = [self._options.get(name) for name in ("time", "as_of", "columns")]
        taken = {
            *found.values(),
            *summed,
            *(self.column(x) for u in used for x in names_in(u)),
        }
        others = [name for name in self._source.names if name not in taken] if unnamed else []
        wanted = [*found.values(), *chosen, *map(self.column, [*where, "location_name"]), *others]
        rows = self._distinct([name for name in dict.fromkeys(wanted) if name])
        for name, values in where.items():
            kept = values if isinstance(values, list | tuple) else [values]
            rows = rows[rows[self.column(name)].isin(list(map(text, kept)))]
        for name in unnamed:
            shares = {column: self._share_allowed(name, rows[column]) for column in others}
            best = max(others, key=lambda column: (column in chosen, shares[column]), default=None)
            # Most of a column's values, or of the hub's, do not match by chance.
            if best is not None and shares[best] > 0.5:
                found[name] = best
                others.remove(best)
        if strange := [column for column in chosen if column not in found.values()]:
            raise DataError(
                f"{self.name}: `{strange[0]}` holds none of the hub's task ids, which are "
                f"{listing(ids)}. Choose its rows with {argument('where', {strange[0]: 'VALUE'})}."
            )
        columns = [*found.values(), self.column("location_name")]
        return found, rows[[name for name in dict.fromkeys(columns) if name]].drop_duplicates()

    def _distinct(self, names: list[str]) -> pd.DataFrame:
        """The distinct rows of some columns, as text."""
        if not names:
            return pd.DataFrame(index=[0])
        columns = self._source.read(names, []).columns
        codes = pd.DataFrame({name: columns[name].codes for name in names}).drop_duplicates()
        labels = {name: np.array([*map(text, columns[name].cells)], object) for name in names}
        return pd.DataFrame({name: labels[name][codes[name]] for name in names}, dtype=object)

    def _share_allowed(self, name: str, column: pd.Series) -> float:
        allowed, labels = {*map(str, allowed_in(self._tasks, name))}, {*column}
        spelt = {*map(_plain, allowed)} & {*map(_plain, labels)}
        # A column of counts holds a few of any numeric codes, among many other numbers.
        is_numeric = all(label.isdecimal() for label in spelt)
        return len(spelt) / max((max if is_numeric else min)(len(allowed), len(labels)), 1)

    def _spelt(self, name: str, label: str) -> str:
        """As the hub spells it. A spreadsheet turns the code 01 into 1, and names change case."""
        twins = self._spellings.get(name, {}).get(_plain(label), [])
        return twins[0] if len(twins) == 1 else label


def names_in(option: Any) -> list[str]:
    """The names in an argument of `read_data`, which takes one or several."""
    several = isinstance(option, Iterable) and not isinstance(option, str)
    return [str(name) for name in option] if several else [] if option is None else [str(option)]


def _plain(label: str) -> str:
    """What two spellings of a label share."""
    return label.lstrip("0") if label.isdecimal() else loose(label)


def _partitioned(folder: Path) -> pd.DataFrame:
    """Target data in a folder of Parquet files, whose subfolders may be named as `target=NAME`."""
    try:
        return pd.read_parquet(folder)
    except ValueError as error:
        raise DataError(
            f"{folder} is no folder of Parquet files. Give the file with the time series. {error}"
        ) from None

"""Finding and opening a hub's files, and naming the model of each."""

import os
import re
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd
from pyarrow import ArrowException

from epijax.runtime._errors import DataError

# As text, so that the location 01 keeps its zero and NA can be Namibia.
_read_csv = partial(pd.read_csv, dtype=str, keep_default_na=False)
_READERS: dict[str, Callable[[Path], pd.DataFrame]] = {
    "csv": _read_csv,
    "parquet": pd.read_parquet,
    "arrow": pd.read_feather,
    "feather": pd.read_feather,
}
# Tables in formats that no hub takes. To pass over one in a folder would lose a model.
_OTHER_FORMATS = ("tsv", "xls", "xlsx", "ods", "rds")
# The hubverse puts the compression before the format, and other tools put it after.
_COMPRESSION = r"(?:\.(?:snappy|gzip|gz|brotli|zstd|zst|lz4|lzo|bz2|xz|zip))?"
_FORMAT = "|".join([*_READERS, *_OTHER_FORMATS])
_FILE_NAME = re.compile(rf"(?P<stem>.*?){_COMPRESSION}\.(?P<format>{_FORMAT}){_COMPRESSION}", re.I)
_DATED_ROUND = re.compile(r"\d{4}-\d\d-\d\d")
# What pandas and R call a column of row numbers.
_ROW_NUMBERS = re.compile(r"|unnamed: [\d.]+|index|level_0|__index_level_0__|x|\.\.\.1")


class Source(NamedTuple):
    """One table of forecasts, as it was given."""

    table: pd.DataFrame
    name: str  # for messages
    model: str | None  # the user's name for it, which overrides a column of models
    default_model: str = "model"
    round_date: str | None = None


def sources(given: Any, model: str | None = None) -> Iterator[Source]:
    """The tables in any nesting of lists, dicts by model, folders and files."""
    if isinstance(given, pd.DataFrame):
        name = "The table" + f" `{model}`" * bool(model)
        yield Source(open_table(given, name), name, model)
    elif isinstance(given, Mapping):
        for key, each in given.items():
            yield from sources(each, str(key))
    elif isinstance(given, list | tuple | Iterator):
        for each in given:
            yield from sources(each, model)
    elif not isinstance(given, str | os.PathLike):
        raise DataError(
            f"Give forecasts as what `to_hub` returns or writes, not as {type(given).__name__}."
        )
    elif (path := Path(given).expanduser()).is_dir():
        output = path / "model-output"  # a whole hub has other tables beside its forecasts
        yield from sources(_tables_in(output if output.is_dir() else path), model)
    else:
        dated = _DATED_ROUND.match(path.name)
        table = open_table(path, str(path))
        yield Source(table, str(path), model, _model_of(path), dated[0] if dated else None)


def open_table(given: pd.DataFrame | Path, name: str) -> pd.DataFrame:
    """A file or a data frame, without row numbers, and with each column's name trimmed."""
    table = given if isinstance(given, pd.DataFrame) else _read(given)
    in_index = [level for level in table.index.names if level and level not in table]
    table = table.reset_index(in_index) if in_index else table
    table = table.reset_index(drop=True).rename(columns=lambda column: str(column).strip())
    table = table.loc[:, [not _numbers_rows(table.iloc[:, k]) for k in range(table.shape[1])]]
    for column in table.columns[table.columns.str.lower().duplicated()]:
        raise DataError(f"{name} has the column `{column}` twice. Keep one.")
    return table


def _numbers_rows(column: pd.Series) -> bool:
    if not _ROW_NUMBERS.fullmatch(str(column.name).lower()):
        return False
    # A hub may have a task id called `x`, but its values would repeat.
    numbers = pd.to_numeric(column, errors="coerce")
    return str(column.name).lower() != "x" or numbers.notna().all() and numbers.is_unique


def _read(path: Path) -> pd.DataFrame:
    parts = _FILE_NAME.fullmatch(path.name)
    # A hub may split its target data into a folder of Parquet files.
    file_format = "parquet" if path.is_dir() else parts["format"].lower() if parts else "csv"
    if file_format not in _READERS:
        raise DataError(f"{path} is in none of a hub's formats. Save it as CSV, Parquet or Arrow.")
    try:
        return _READERS[file_format](path)
    except (ValueError, EOFError, OSError, ArrowException) as error:
        if getattr(error, "errno", None):  # the system's error, and not one in the file's content
            raise
        raise DataError(f"{path} is not a hub's CSV, Parquet or Arrow file: {error}") from None


def _tables_in(folder: Path) -> list[Path]:
    """Without hidden files, such as Jupyter's checkpoints and a spreadsheet's locks."""
    found = []
    for path in sorted(folder.rglob("*")):
        hidden = any(part.startswith((".", "~$")) for part in path.relative_to(folder).parts)
        if _FILE_NAME.fullmatch(path.name) and path.is_file() and not hidden:
            found.append(path)
    if not found:
        raise DataError(f"There is no forecast in {folder}. Give CSV, Parquet or Arrow files.")
    return found


def _model_of(path: Path) -> str:
    """Hubs name a file ROUND-TEAM-MODEL, and its folder TEAM-MODEL. A round is a date or a word."""
    parts = _FILE_NAME.fullmatch(path.name)
    stem = parts["stem"] if parts else path.stem
    if dated := _DATED_ROUND.match(stem):
        return stem[dated.end() :].lstrip("-_") or path.resolve().parent.name
    return stem.partition("-")[2] if stem.count("-") == 2 else stem

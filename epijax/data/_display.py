"""`Observations` as text, as HTML and as CSV."""

import csv
from html import escape
from typing import TYPE_CHECKING, Any, TextIO

import numpy as np

if TYPE_CHECKING:
    from epijax.data._observations import Observations

_END_ROWS = 5
_COLUMNS_SHOWN = 12


def spreadsheet_text(text: str) -> str:
    """Text that a spreadsheet will not run as a formula."""
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text


def as_text(data: "Observations") -> str:
    """The summary, then the first and last rows."""
    rows = _preview(data)
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ["  ".join(map(str.rjust, row, widths)).rstrip() for row in rows]
    return "\n".join([repr(data), *_notes(data), "", *lines])


def as_html(data: "Observations") -> str:
    title, *series = repr(data).splitlines()
    header, *rows = _preview(data)

    def tagged(tag: str, texts: list[str]) -> str:
        return "".join(f"<{tag}>{escape(text.strip())}</{tag}>" for text in texts)

    body = "".join(f"<tr>{tagged('td', row)}</tr>" for row in rows)
    # A notebook would otherwise typeset whatever stands between two dollar signs.
    return (
        '<div class="tex2jax_ignore mathjax_ignore">'
        f"{tagged('strong', [title])}<ul>{tagged('li', series + _notes(data))}</ul>"
        f"<table><thead><tr>{tagged('th', header)}</tr></thead><tbody>{body}</tbody></table></div>"
    )


def write_csv(data: Any, file: TextIO, *, split: str | None = None) -> None:
    """Write one data set, or a dict of them under a first column named `split`."""
    parts = data if isinstance(data, dict) else {"": data}
    tables = {name: _columns(part) for name, part in parts.items()}
    header = list(dict.fromkeys(column for table in tables.values() for column in table))
    writer = csv.writer(file, lineterminator="\n")
    titles = [next(iter(parts.values()))._index().name, *header]
    writer.writerow(map(spreadsheet_text, titles if split is None else [split, *titles]))
    for name, table in tables.items():
        label = [] if split is None else [spreadsheet_text(name)]
        for row, time in enumerate(_times(parts[name])):
            cells = [_number(table[column][row]) if column in table else "" for column in header]
            writer.writerow([*label, time, *cells])


def _columns(data: "Observations") -> dict[str, np.ndarray]:
    """Each series and stratum, and the windows of the series whose windows vary."""
    columns = {str(name): column.to_numpy() for name, column in data.to_dataframe().items()}
    for name, schedule in data._schedules.items():
        if not schedule.monthly and len(set(schedule.lengths or ()) - {0.0}) > 1:
            lengths = np.array(schedule.lengths)
            columns[f"{name} (period)"] = np.where(lengths > 0, lengths, np.nan)
    return columns


def _times(data: "Observations") -> list[str]:
    return list(map(_number, data.times) if data.dates is None else data.dates.astype(str))


def _number(value: float) -> str:
    return "" if np.isnan(value) else repr(float(value) + 0.0).removesuffix(".0")


def _preview(data: "Observations") -> list[list[str]]:
    """The header and the rows at both ends."""
    columns, times = list(_columns(data).items()), _times(data)
    more = ["..."] if len(columns) > _COLUMNS_SHOWN else []
    columns = columns[:_COLUMNS_SHOWN]

    def cells(row: int) -> list[str]:
        return [times[row], *(f"{v[row]:.10g}".replace("nan", "") for _, v in columns), *more]

    header = [str(data._index().name), *(name for name, _ in columns), *more]
    if len(data) <= 3 * _END_ROWS:
        return [header, *map(cells, range(len(data)))]
    first, last = range(_END_ROWS), range(-_END_ROWS, 0)
    return [header, *map(cells, first), ["..."] * len(header), *map(cells, last)]


def _notes(data: "Observations") -> list[str]:
    """A line for each axis of strata, constant and covariate."""
    return [
        *(f"  {dim} (strata): {', '.join(map(str, names))}" for dim, names in data.labels.items()),
        *(f"  {name} (constant): {_constant(value)}" for name, value in data.constants.items()),
        *(f"  {name} (covariate)" for name in data.covariates),
    ]


def _constant(value: Any) -> str:
    array = np.asarray(value)
    if array.ndim > 1 or array.size > _COLUMNS_SHOWN or array.dtype.kind not in "fiu":
        return f"shape {array.shape}"
    return ", ".join(f"{number:.10g}" for number in array.ravel())

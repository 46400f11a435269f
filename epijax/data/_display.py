"""`Observations` as text and as HTML."""

from html import escape
from typing import TYPE_CHECKING, Any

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


def _preview(data: "Observations") -> list[list[str]]:
    """The header and the rows at both ends."""
    table = data.to_dataframe(periods=True)
    columns = [(str(name), column.to_numpy()) for name, column in table.items()]
    times = [time.removesuffix(".0") for time in table.index.astype(str)]
    more = ["..."] if len(columns) > _COLUMNS_SHOWN else []
    columns = columns[:_COLUMNS_SHOWN]

    def cells(row: int) -> list[str]:
        return [times[row], *(_cell(values[row]) for _, values in columns), *more]

    header = [data._axis or str(data._index().name), *(name for name, _ in columns), *more]
    if len(data) <= 3 * _END_ROWS:
        return [header, *map(cells, range(len(data)))]
    first, last = range(_END_ROWS), range(-_END_ROWS, 0)
    return [header, *map(cells, first), ["..."] * len(header), *map(cells, last)]


def _cell(value: Any) -> str:
    if isinstance(value, np.datetime64):
        return str(value.astype("datetime64[D]"))
    return value if isinstance(value, str) else f"{value:.10g}".replace("nan", "")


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

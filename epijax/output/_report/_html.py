"""The pieces of the page. Text is escaped wherever it is not already `Markup`."""

import re
from collections.abc import Iterable, Sequence
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from markupsafe import Markup, escape

MOST_ROWS = 300


class Level(IntEnum):
    SKIPPED = -1
    PASSED = 0
    CAUTION = 1
    FAILED = 2


class Finding(NamedTuple):
    """A line of the verdict. Names in `text` stand between backticks."""

    level: Level
    text: str


class Section(NamedTuple):
    parts: Sequence[Markup]
    findings: Sequence[Finding] = ()


def tag(name: str, content: Any, css: str = "") -> Markup:
    opening = Markup('<{} class="{}">').format(name, css) if css else Markup("<{}>").format(name)
    return opening + escape(content) + Markup("</{}>").format(name)


def joined(parts: Iterable[Any]) -> Markup:
    return Markup("\n").join(parts)


def marked(text: str) -> Markup:
    """Text in which backticks enclose code."""
    return Markup(re.sub(r"`([^`]*)`", r"<code>\1</code>", str(_whole_dates(text))))


def _whole_dates(text: str) -> Markup:
    """A line would otherwise break at a date's hyphens."""
    return Markup(re.sub(r"\d{4}-\d\d-\d\d", r"<time>\g<0></time>", str(escape(text))))


def paragraph(text: str, css: str = "") -> Markup:
    return tag("p", marked(text), css)


def named(name: str, text: str) -> Markup:
    """A sentence that opens with a name of the user's."""
    return tag("strong", f"{name}:") + " " + text


def grid(items: Iterable[Markup], css: str = "") -> Markup:
    return tag("div", joined(items), f"grid {css}".strip())


def folded(title: str, content: Markup) -> Markup:
    return tag("details", tag("summary", title) + content)


def displayed(thing: Any) -> Markup:
    """One of our objects as a notebook shows it, but with a random walk called by its parameter."""
    html = re.sub(r"<code>([^<]+)_walk</code>", r"the walk of <code>\1</code>", thing._repr_html_())
    return tag("div", Markup(html), "scroll")


def table(frame: pd.DataFrame, css: str = "") -> Markup:
    head = joined(tag("th", name) for name in [frame.index.name or "", *frame.columns])
    rows = [
        tag(
            "tr",
            tag("th", cell(name))
            + joined(tag("td", _stacked(cell(value), css == "words")) for value in values),
        )
        for name, *values in frame.head(MOST_ROWS).itertuples()
    ]
    whole = tag("table", tag("thead", tag("tr", head)) + tag("tbody", joined(rows)), css)
    return tag("div", whole, "scroll") + left_out(MOST_ROWS, len(frame), "rows")


def _stacked(text: str, stack: bool) -> Markup:
    """An estimate above its interval."""
    if stack and (parts := re.fullmatch(r"(.+?) (\(.+ to .+\))", text)):
        return escape(parts[1]) + " " + tag("small", parts[2])
    return _whole_dates(text)


def left_out(shown: int, count: int, things: str) -> Markup:
    return paragraph(f"These are {shown} of {count:,} {things}.", "note") * (count > shown)


def cell(value: Any) -> str:
    if isinstance(value, pd.Timestamp):
        return str(value).removesuffix(" 00:00:00")
    if not isinstance(value, float | np.floating):
        return str(value)
    if np.isnan(value):
        return "–"
    return f"{value:,.0f}" if 100 <= abs(float(value)) < 1e12 else f"{value:.3g}"


def estimate(draws: np.ndarray, unit: str = "") -> str:
    """The median and the central 90%, with enough digits to tell the ends apart."""
    low, median, high = np.quantile(draws, [0.05, 0.5, 0.95])
    if not 1e-5 < high - low < 1e12:
        return f"{median:.4g}{unit} ({low:.4g}{unit} to {high:.4g}{unit})"
    digits = int(np.clip(1 - np.floor(np.log10(min(high - low, low if low > 0 else np.inf))), 0, 7))
    return "{} ({} to {})".format(*(f"{x:z,.{digits}f}{unit}" for x in (median, low, high)))

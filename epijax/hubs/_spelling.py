"""One spelling for each id, so that the same task of two models has the same row."""

import re
from collections import Counter
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pandas as pd

NULL = "NA"
# How R, pandas, SQL and spreadsheets write a missing value.
_NULLS = {"", "na", "nan", "<na>", "nat", "n/a", "#n/a", "null"}
_WHOLE = re.compile(r"\d+(\.0*)?", re.ASCII)
# Single precision keeps seven digits, and stores the level 0.025 as 0.02500000037.
_DIGITS = 6


def respelt(column: pd.Series, spelling: Callable[[Any], str]) -> pd.Series:
    """The column as text. Ids repeat many times, so each is looked at once."""
    codes, ids = pd.factorize(column, use_na_sentinel=False)
    return pd.Series(pd.Index(list(map(spelling, ids)), dtype=str).take(codes), column.index)


def as_text(value: Any) -> str:
    text = "" if pd.isna(value) is True else str(value).strip()
    return NULL if text.lower() in _NULLS else text


def as_number(text: str) -> str:
    """One spelling for 1, 01 and 1.0, or for 0.5, 0.500 and 50%. Other text stays as it is."""
    # A leading apostrophe keeps a spreadsheet from taking -1 for a formula.
    digits = text.removeprefix("'").replace("\N{MINUS SIGN}", "-")
    try:
        number = float(digits.removesuffix("%")) / (100 if digits.endswith("%") else 1)
    except ValueError:
        return text
    if number % 1:
        number = float(f"{number:.{_DIGITS}g}")
    return np.format_float_positional(number + 0.0, trim="-")


def identity(text: str) -> str:
    """What is left of an id without its case, its spacing and the zeros around a whole number."""
    if _WHOLE.fullmatch(text):
        return text.partition(".")[0].lstrip("0") or "0"
    return re.sub(r"[\s_]+", " ", text.casefold()).replace("\N{EN DASH}", "-")


def agreed_spellings(by_table: Iterable[Iterable[str]]) -> dict[str, str]:
    """For each id in any table, the spelling that most tables use. A code keeps its zeros."""
    votes = Counter(text for ids in by_table for text in ids)
    variants: dict[str, list[str]] = {}
    for text, _ in votes.most_common():
        variants.setdefault(identity(text), []).append(text)
    codes = {
        same: max((text.partition(".")[0] for text in texts), key=len)
        for same, texts in variants.items()
        if _WHOLE.fullmatch(same)
    }
    # A table that has 1 for 01 also has 4 for 04, although no other table may have that.
    widths = sorted(
        {len(code) for same, code in codes.items() if code != same and _lost(variants[same])}
    )
    for same, code in codes.items():
        codes[same] = code.zfill(next((width for width in widths if width >= len(code)), 0))
    return {text: codes.get(same, texts[0]) for same, texts in variants.items() for text in texts}


def _lost(variants: list[str]) -> bool:
    return any(not text.startswith("0") for text in variants)

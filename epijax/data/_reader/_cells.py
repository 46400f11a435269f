"""The text of one cell, and the words that mean something in it."""

import datetime
import re
import unicodedata
from collections.abc import Callable
from typing import Any

_SPACE = re.compile(r"[\s\x00-\x1f\x7f-\x9f]+")
_INVISIBLE = re.compile(r"\x1b\[[0-9;]*m|[\ufeff\u200b\u200e\u200f]")
_FOOTNOTED = re.compile(r"(.*\d)\s?[*†‡]{1,4}\s*")


def text(cell: Any) -> str:
    """A cell as a label: as written, less stray spaces and control characters."""
    if isinstance(cell, str):
        if cell.isascii() and cell.isalnum():
            return cell
        return _SPACE.sub(" ", unicodedata.normalize("NFC", _INVISIBLE.sub("", cell))).strip()
    if cell is None:
        return ""
    if isinstance(cell, float):
        return repr(float(cell)).removesuffix(".0")
    if isinstance(cell, datetime.datetime):
        return cell.isoformat(" ").replace(" 00:00:00", "" if cell.tzinfo is None else " 00:00")
    return text(str(cell))


def folded(label: str) -> str:
    """Text in lower case, with full-width and other compatible forms made plain."""
    return label.lower() if label.isascii() else unicodedata.normalize("NFKC", label).casefold()


def loose(label: str) -> str:
    """What stays the same when a name is typed in another case, or with other spacing."""
    return re.sub(r"[\s_]+|(?<!\d)[-.]|[-.](?!\d)", "", folded(label)) or label


def label_key(label: str) -> str:
    """Programs write the code 1 as 1.0 or 1E+00. The code 01 is another."""
    whole = re.fullmatch(r"(0|[1-9]\d{0,14})(\.0+|(\.\d+)?[eE]\+\d\d)", label)
    return text(float(label)) if whole else label


def words(name: str) -> list[str]:
    """The words of a column's name, be they joined by case, spaces or underscores."""
    return re.findall(r"[^\W\d_]+", folded(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)))


def is_comment(label: str) -> bool:
    """Whether a row that starts so is a comment. `#REF!`, `#####` and `#12` are cells."""
    return bool(re.match(r"#+ |//|#[^\W\d]|#\d{4}-", label)) and not is_marker(label)


def without_footnote(cell: Any) -> Any:
    """A cell less the stars or daggers that point to a note, as in `120*`."""
    found = isinstance(cell, str) and _FOOTNOTED.fullmatch(cell)
    return found[1] if found else cell


def spelled(pattern: str) -> Callable[[Any], bool]:
    """A test of whether a cell is text that matches a pattern, in any case."""
    matches = re.compile(pattern).fullmatch
    return lambda cell: isinstance(cell, str) and bool(matches(folded(text(cell))))


# The usual ways to write that a value is missing.
is_marker = spelled(
    r"n[./]?[adr]\.?|n\.?\s?/?[adv]\.|k\.\s?a\.|nan|nat|<na>|null|none|\\n|x{1,3}|\[[a-z]\]"
    r"|missing|unknown|suppressed|no data|not (available|reported|applicable)"
    r"|[-–—−‒―‐.·…*?:/_]+|#(n/a|nv|[a-z/0]+[!?])"
)
is_suppressed = spelled(
    r"\*+|\[c\]|\([cds]\)|: ?c|supp\.?|(data |value )?(suppressed|redacted|masked|withheld)"
    r"|censored|confidential"
)
may_be_zero = spelled(
    r"[-–—−‒―‐.·_]{1,2}|none|nil|zero|nought|no cases?|keine?|aucun|néant|cero|ninguno|nessuno|nul"
)
is_total = spelled(
    r"((grand|sub) ?)?(totals?|totale|totaal|totalt|totaux|sum|summe|suma|somme|gesamt|insgesamt"
    r"|all|alle|overall|合计|合計|总计|합계|итого|всего)\b(?! (other|ander|übrig)).*"
)

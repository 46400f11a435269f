"""The phrases of the reader's messages, and its warnings."""

import json
from collections import Counter
from collections.abc import Callable, Iterable
from typing import Any

from epijax.runtime._errors import listing, nearest

# Names a cell, or its row, by its index.
Place = Callable[[int], str]

_LONGEST_QUOTE = 60


def argument(name: str, value: Any) -> str:
    """An argument as a user would type it. The command line turns this form into a flag."""
    return f"{name}={json.dumps(value, ensure_ascii=False)}"


def quoted(text: str) -> str:
    return f"`{_shortened(text)}`"


def choices(name: str, kind: str, valid: Iterable[str]) -> str:
    """The sentences "The {kind} are ... Did you mean ...?"."""
    options = [_shortened(option) for option in valid]
    guess = nearest(name, options[:5000])
    return f"The {kind} are {listing(options)}." + (f" Did you mean `{guess}`?" if guess else "")


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}" + ("" if count == 1 else "s")


def _shortened(text: str) -> str:
    return text if len(text) <= _LONGEST_QUOTE else text[:_LONGEST_QUOTE] + "..."


class Notes:
    """Warnings, held until the read succeeds. Only the first of each kind is given in full."""

    def __init__(self) -> None:
        self.prefix = ""
        self._first: dict[str, str] = {}
        self._counts: Counter[str] = Counter()

    def add(self, kind: str, message: str) -> None:
        self._first.setdefault(kind, self.prefix + message)
        self._counts[kind] += 1

    def discard(self, *kinds: str) -> None:
        self._first = {kind: text for kind, text in self._first.items() if kind not in kinds}

    def get(self, kind: str) -> str:
        return self._first.get(kind, "")

    def messages(self) -> list[str]:
        return [
            message + (f" ({more} more like this.)" if (more := self._counts[kind] - 1) else "")
            for kind, message in self._first.items()
        ]

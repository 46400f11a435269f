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


class Notes(dict[str, str]):
    """By their kind, warnings that are held until the read succeeds. Only the first is kept."""

    def __init__(self) -> None:
        self.prefix, self._counts = "", Counter[str]()

    def add(self, kind: str, message: str) -> None:
        self.setdefault(kind, self.prefix + message)
        self._counts[kind] += 1

    def messages(self) -> list[str]:
        more = {kind: f" ({n - 1} more like this.)" for kind, n in self._counts.items() if n > 1}
        return [message + more.get(kind, "") for kind, message in self.items()]

"""A stand-in for data that notes whether a model's own code looks at the rows."""

from collections.abc import Iterator, Mapping
from typing import Any

from epijax.data._observations import Observations

# Missing rows at the end change none of these.
_HARMLESS = {"constants", "labels", "names", "time", "time_unit", "period"}


class Watched:
    """`observe_ode` takes the `data` out of it. Any other look at the rows sets `seen`."""

    def __init__(self, data: Observations) -> None:
        self.data, self.seen = data, False

    @property
    def times(self) -> Any:
        return _Column(self.data.times, self)

    def __getitem__(self, name: str) -> Any:
        return _Column(self.data[name], self)

    def __contains__(self, name: object) -> bool:
        return name in self.data

    def __getattr__(self, name: str) -> Any:
        return getattr(self.data, name) if name in _HARMLESS else self.refuse()

    def __len__(self) -> int:
        return self.refuse()

    def refuse(self) -> Any:
        # The flag outlives the error, which a model may catch.
        self.seen = True
        raise TypeError("the rows are watched")

    def hidden(self) -> Any:
        """What stands for a path over the rows."""
        return _Path(self)


class _Column:
    """Shows its first row and its number of axes."""

    def __init__(self, values: Any, owner: Watched) -> None:
        self._values, self._owner, self.ndim = values, owner, values.ndim

    def __getitem__(self, index: Any) -> Any:
        return self._values[0] if type(index) is int and index == 0 else self._owner.refuse()

    def __getattr__(self, name: str) -> Any:
        return self._owner.refuse()

    def __eq__(self, other: object) -> Any:
        return self._owner.refuse()


class _Path(Mapping[str, Any]):
    def __init__(self, owner: Watched) -> None:
        self._owner = owner

    def __getitem__(self, name: str) -> Any:
        return self._owner.refuse()

    def __iter__(self) -> Iterator[str]:
        return self._owner.refuse()

    def __len__(self) -> int:
        return self._owner.refuse()

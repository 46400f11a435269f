"""The signals in a round's files, and the targets that they report."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from epijax.data._observations import Observations
from epijax.hubs._matching import keyed, target_of
from epijax.hubs._signals import Signal, table_of
from epijax.hubs._target_data import NAMING, TargetFile, names_in
from epijax.hubs._tasks import HubTarget, HubTask
from epijax.runtime._errors import DataError, listing


class Sources(NamedTuple):
    by_target: dict[str, Signal]
    others: list[Signal]
    titles: dict[str, str]
    notes: list[str]

    @property
    def signals(self) -> list[Signal]:
        return [*self.by_target.values(), *self.others]


def read_sources(
    data: Any,
    history: Any,
    history_column: str | None,
    series: list[HubTarget],
    wanted: list[HubTarget],
    tasks: list[HubTask],
    options: Mapping[str, Any],
) -> Sources:
    """`series` are the round's targets that data can report, and `wanted` those to forecast."""
    found = Sources({}, [], {}, [])
    files = [TargetFile(each, tasks, options) for each in _listed(data)]
    naming = {name: options[name] for name in options.keys() & NAMING}
    naming |= {"columns": [history_column]} if history_column else {}
    tables = [each for each in _listed(history) if not isinstance(each, Observations)]
    earlier = [TargetFile(each, tasks, naming) for each in tables]
    for name in options.keys() & NAMING:
        for column in names_in(options[name]):
            if not any(file.column(column) for file in files + earlier):
                raise DataError(f"{files[0].name} has no column `{column}`, which `{name}` names.")

    for file in files:
        found.titles.update(file.titles())
        for keys in file.parts():
            _add_part(found, file, keys, series, wanted)
    for file in earlier:
        found.others.extend(_history_of(file))
    for each in (each for each in _listed(history) if isinstance(each, Observations)):
        found.others.extend(_signals_of(each))
    return found


def _add_part(
    found: Sources,
    file: TargetFile,
    keys: dict[str, str],
    series: list[HubTarget],
    wanted: list[HubTarget],
) -> None:
    candidates = keyed(keys, series)
    if not candidates and file.is_narrowed() and len(file.parts()) == len(wanted) == 1:
        candidates = wanted  # the user has said which rows report which target
    if len(candidates) > 1:
        candidates = [target for target in candidates if target in wanted] or candidates
    try:
        signals = file.signals(keys)
    except DataError as error:
        if not keys or any(target in wanted for target in candidates):
            raise
        found.notes.append(f"{listing(keys.values())} is not used as history. {error}")
        return
    for signal in signals:
        target = target_of(signal, candidates, alone=len(signals) == 1)
        if target is None:
            found.others.append(signal)
        elif target.id in found.by_target:
            raise DataError(f"The data give `{target.id}` twice. Leave out one file or column.")
        else:
            found.by_target[target.id] = signal._replace(name=target.id)


def _history_of(file: TargetFile) -> list[Signal]:
    try:
        parts = [file.signals(keys) for keys in file.parts()]
    except DataError as error:
        # Most of the reader's advice is for arguments that apply to the target data alone.
        raise DataError(
            f"{error} For a history, only {listing(NAMING)} can be given. For more, convert it "
            "first, to a table of `date`, `location` and `value`."
        ) from None
    for signals in (signals for signals in parts if len(signals) > 1):
        raise DataError(
            f"{file.name} has {listing(signal.column for signal in signals)}. Choose the "
            "`history_column`."
        )
    return [signal for signals in parts for signal in signals]


def _signals_of(data: Observations) -> list[Signal]:
    if data.dates is None:
        raise DataError("The `history` needs dates.")
    signals = []
    for name in data.names:
        dims = data._dims(name)
        axes = [
            data.labels.get(dim, range(n))
            for dim, n in zip(dims, data[name].shape[1:], strict=True)
        ]
        cells = [
            {dim: str(axis[at]) for dim, axis, at in zip(dims, axes, index, strict=True)}
            for index in np.ndindex(data[name].shape[1:])
        ]
        signals.append(Signal(name, name, cells, table_of(data, name), lambda _: None))
    return signals


def _listed(given: Any) -> list[Any]:
    return list(given) if isinstance(given, list | tuple) else [] if given is None else [given]

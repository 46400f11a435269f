"""A search between two rounds, on disk: one `.npz` file of plain arrays, with a JSON header."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from epijax.likelihoods.particle.search._moves import Climber
from epijax.likelihoods.particle.search._rounds import Standing
from epijax.runtime._archives import read_archive, write_archive
from epijax.runtime._errors import EpijaxError, EpijaxWarning, warn
from epijax.runtime._files import check_writable

FORMAT_VERSION = 1
_KIND = "epijax_search"
_COUNTERS = ("alive", "rounds", "stage", "repeats")
_ARRAYS = ("point", "steps", "middle", "sds", "heights", "path", "path_heights")
_ROUNDING = 1e-6


class SearchCheckpoint:
    """`identity` holds digests by what a message calls them, and `values` come from the model."""

    def __init__(
        self, path: str | os.PathLike[str], identity: dict[str, str], values: np.ndarray
    ) -> None:
        self._path, self._identity, self._values = Path(path).expanduser(), identity, values

    def resumed(self, fresh: Standing) -> Standing:
        check_writable(self._path)
        if not self._path.exists():
            try:
                self._write(fresh)
            except OSError as error:
                raise EpijaxError(
                    f"The checkpoint {self._path} cannot be written: {error}. Choose another path."
                ) from None
            return fresh
        header, arrays = read_archive(self._path, _KIND, FORMAT_VERSION)
        changed = [name for name, was in header["identity"].items() if self._identity[name] != was]
        old, new = arrays["model"], self._values
        if old.shape != new.shape or not np.allclose(old, new, _ROUNDING, equal_nan=True):
            changed.append("the model")
        if changed:
            raise EpijaxError(
                f"The checkpoint {self._path} is of another search, which differs in {changed[0]}. "
                "Undo that to resume it. To start afresh, delete the file or give another path."
            )
        starts = [[arrays[f"{k}/{name}"] for name in _ARRAYS] for k in range(header["starts"])]
        climbers = [Climber(*each[:4]) for each in starts]
        heights, paths, path_heights = ([each[k] for each in starts] for k in (4, 5, 6))
        return Standing(climbers, heights, paths, path_heights, *(header[n] for n in _COUNTERS))

    def keep(self, standing: Standing) -> None:
        try:
            self._write(standing)
        except OSError as error:
            warn(
                f"The checkpoint {self._path} could not be written: {error}. The search goes on, "
                "and will try again after its next round.",
                EpijaxWarning,
            )

    def _write(self, standing: Standing) -> None:
        header: dict[str, Any] = {name: getattr(standing, name) for name in _COUNTERS}
        header |= {_KIND: FORMAT_VERSION, "identity": self._identity}
        arrays = {"model": self._values}
        for start, (climber, *rest) in enumerate(zip(*standing[:4], strict=True)):
            arrays |= {f"{start}/{n}": x for n, x in zip(_ARRAYS, [*climber, *rest], strict=True)}
        write_archive(self._path, header | {"starts": len(standing.climbers)}, arrays)

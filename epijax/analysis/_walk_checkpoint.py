"""The finished profiles of a model without a filter, on disk."""

from typing import Any

import numpy as np

from epijax.analysis._surface import Surface
from epijax.analysis._walk import Walk
from epijax.runtime._checkpoint_file import CheckpointFile

FORMAT_VERSION = 1
_ROUNDING = 1e-6


class WalkCheckpoint:
    """`walks` are by name. Without a `path` they are kept only here.

    Each stored point is evaluated again, which shows any change to the model or the data.
    """

    def __init__(self, path: Any, surface: Surface, depth: float, stride: float) -> None:
        self.walks: dict[str, Walk] = {}
        self._options = [round(depth, 9), surface.seeds.value]
        self._file = None if path is None else CheckpointFile(path, "profile", FORMAT_VERSION)
        if not self._file:
            return
        if (stored := self._file.read()) is None:
            self._file.create(*self._contents())
            return
        header, arrays = stored
        if header["options"] != self._options:
            raise self._file.refusal("`prob` or `seed`")
        for number, name in enumerate(header["names"]):
            positions, was = arrays[f"{number}/positions"], arrays[f"{number}/outputs"]
            if name not in surface.names or positions.shape[1] != len(surface.scales):
                raise self._file.refusal("its quantities")
            walk = self.walks[name] = Walk(surface, surface.names.index(name), [], depth, stride)
            walk.points = [surface.at(position) for position in positions]
            walk.first = [walk.points[at] for at in arrays[f"{number}/first"]]
            if not np.allclose(was, _outputs(walk), _ROUNDING, 0.0, equal_nan=True):
                raise self._file.refusal("the model or the data")

    def keep(self, walk: Walk) -> None:
        self.walks[walk.surface.names[walk.index]] = walk
        if self._file:
            self._file.keep(*self._contents())

    def _contents(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        arrays = {}
        for number, walk in enumerate(self.walks.values()):
            places = {id(point): at for at, point in enumerate(walk.points)}
            arrays[f"{number}/positions"] = np.array([point.position for point in walk.points])
            arrays[f"{number}/first"] = np.array([places[id(point)] for point in walk.first], int)
            arrays[f"{number}/outputs"] = _outputs(walk)
        return {"options": self._options, "names": list(self.walks)}, arrays


def _outputs(walk: Walk) -> np.ndarray:
    return np.array([walk.values, walk.heights, [point.log_prior for point in walk.points]])

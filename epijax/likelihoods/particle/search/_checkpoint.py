"""A search between two rounds, and any points of its profiles, on disk."""

from importlib.metadata import version
from typing import Any

import jax
import numpy as np

import epijax
from epijax.likelihoods.particle.search._moves import Estimate
from epijax.likelihoods.particle.search._newton import Region
from epijax.likelihoods.particle.search._passes import Passes
from epijax.likelihoods.particle.search._state import BEST, DONE, SearchState
from epijax.runtime._checkpoint_file import CheckpointFile
from epijax.runtime._digest import digest

FORMAT_VERSION = 2
_COUNTERS = SearchState._fields[4:]
# The stored names of an estimate's fields, and then of the first lists of a state.
_ARRAYS = (*Estimate._fields, "heights", "path", "path_heights")
_ROUNDING = 1e-6
_LEAST_TIMES, _TIMES_A_ROW = 2000, 8  # at which a model is compared between its rows


class SearchCheckpoint:
    """Without a `path` it keeps nothing. `options` are all else that decides the search's course.

    `points` are those of profiles, by quantity and by offset from the estimate.
    """

    def __init__(self, path: Any, passes: Passes, bounds: Any, options: list[Any]) -> None:
        self.points: dict[str, dict[float, Region]] = {}
        self._file = None if path is None else CheckpointFile(path, "search", FORMAT_VERSION)
        if self._file:
            self._header: dict[str, Any] = {
                "identity": _identity(passes, bounds, options),
                "trace": passes.fingerprint(),
                "versions": [epijax.__version__, version("jax"), version("numpyro")],
            }
            self._signatures = _signatures(passes)

    def resumed(self, fresh: SearchState) -> SearchState:
        if not self._file:
            return fresh
        if (stored := self._file.read()) is None:
            self._file.create(*self._contents(fresh))
            return fresh
        header, arrays = stored
        if difference := self._difference(header, arrays):
            raise self._file.refusal(difference)
        if header["epijax_search"] == 1:
            header, arrays = _migrated(header, arrays, self._contents(fresh))
        for number, (name, offset) in enumerate(header["points"]):
            region = Region(*(arrays[f"points/{number}/{field}"] for field in Region._fields))
            self.points.setdefault(name, {})[offset] = region
        starts = [[arrays[f"{k}/{name}"] for name in _ARRAYS] for k in range(header["starts"])]
        lists: Any = ([each[k] for each in starts] for k in (-3, -2, -1))
        counters = (header[name] for name in _COUNTERS)
        return SearchState([Estimate(*each[:-3]) for each in starts], *lists, *counters)

    def keep(self, state: SearchState) -> None:
        if self._file:
            self._file.keep(*self._contents(state))

    def _difference(self, header: dict[str, Any], arrays: dict[str, np.ndarray]) -> str:
        for name, was in header["identity"].items():
            if self._header["identity"][name] != was:
                return name
        # The trace shows any change at all, but another release may trace the same model anew.
        same_releases = header.get("versions") == self._header["versions"]
        if same_releases and header["trace"] != self._header["trace"]:
            return "the model"
        for name, new in self._signatures.items():
            old = arrays.get(name, new)
            if old.shape != new.shape or not np.allclose(old, new, _ROUNDING, equal_nan=True):
                return "the model"
        return ""

    def _contents(self, state: SearchState) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        header: dict[str, Any] = {name: getattr(state, name) for name in _COUNTERS}
        header |= self._header | {"starts": len(state.estimates), "points": []}
        arrays = dict(self._signatures)
        for start, (estimate, *rest) in enumerate(zip(*state[:4], strict=True)):
            arrays |= {f"{start}/{n}": x for n, x in zip(_ARRAYS, [*estimate, *rest], strict=True)}
        for name, regions in self.points.items():
            for offset, region in regions.items():
                number = len(header["points"])
                header["points"].append([name, offset])
                arrays |= {f"points/{number}/{n}": x for n, x in region._asdict().items()}
        return header, arrays


def _identity(passes: Passes, bounds: Any, options: list[Any]) -> dict[str, str]:
    """Digests, by what a message calls them."""
    space = passes.space
    shape, blocks = (space.rows, space.size), space.blocks.dim or None
    parts: dict[str, Any] = {
        "the data": [passes.data.times, passes.series],
        "what is estimated": [list(space.estimate), shape, bounds, blocks],
        "the model's distributions or steps": passes.outline(),
        # NumPyro keeps a distribution's fields in a set, whose order differs between processes.
        "where it starts": [
            (type(x), sorted({*map(digest, jax.tree.leaves(x))})) for x in space.estimate.values()
        ],
        "an option": options,
    }
    return {name: digest(part) for name, part in parts.items()}


def _signatures(passes: Passes) -> dict[str, np.ndarray]:
    """Numbers from the model, at the rows and at many times from the start to the last row."""
    times = passes.course.times
    count = max(_LEAST_TIMES, _TIMES_A_ROW * len(times))
    between = np.linspace(float(passes.course.t0), times[-1], count)
    at_rows, between = np.split(passes.signature(np.r_[times, between]), [len(times)])
    return {"model": at_rows, "model_between_rows": between}


def _migrated(header: dict[str, Any], arrays: dict[str, np.ndarray], fresh: Any) -> Any:
    """Format 1 had more stages of IF2, in place of which the search goes on with Newton steps."""
    if BEST <= header["stage"] < DONE:
        header = header | {"stage": BEST, "repeats": 0}
    return fresh[0] | header, fresh[1] | arrays

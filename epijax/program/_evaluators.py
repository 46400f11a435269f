"""A function of a position, compiled for many positions of many data sets.

The data sets' arguments are a `table`, with a row for each, and `owners` gives each position's row.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from epijax.runtime import _devices
from epijax.runtime._compile import Program
from epijax.runtime._cores import across_cores
from epijax.runtime._jaxprs import Traced
from epijax.runtime._seeds import NO_KEY
from epijax.runtime._vectorised import joined

Function = Callable[[Array, Array, Any], Array]  # (position, raw key, arguments) -> a flat array
Table = list[np.ndarray]

GROUP = 16  # lanes that share one data set, and so the work that depends on it alone
_LOOP_NUMBERS = 2**15  # in the results of one call, and in its table
# A CPU loops over blocks that fit its cache. A long call also spares it Python's lock.
_CPU_LANES, _CPU_BLOCKS = 256, 32
_DEVICE_SHARE = 0.1  # of its memory, for one program
_LEAST_DEVICE_LANES, _MOST_DEVICE_LANES = 2**10, 2**16  # fewer run no sooner, and more no faster
_LANES_A_FIT = 64  # about what one step of its search asks for
_WORKING_COPIES = 256  # of its data, that one lane may need as it works


class Evaluator(ABC):
    program: Program
    width: int  # of one result
    lanes = 1  # positions that take no longer together than one

    @abstractmethod
    def __call__(
        self, table: Table, owners: np.ndarray, positions: np.ndarray, keys: Any, cores: int = 1
    ) -> np.ndarray:
        """A row for each position. `keys` is None unless the function is random."""


def evaluator_for(
    function: Function,
    origin: np.ndarray,
    arguments: Table,
    work: float,
    vectorised: bool = False,
    fits: int = 1,
    **kind: bool,
) -> Evaluator:
    """`vectorised` suits a function whose steps are the same at all positions.

    `work` is that of a filter, whose particles need memory too. An accelerator gets only these two
    kinds, since every lane of an adaptive solve would wait for the slowest, and for the host. Its
    lanes are enough for so many `fits`.
    """
    traced, device = Traced(function, origin, NO_KEY, arguments), _devices.current_device()
    numbers = _numbers_in(arguments) + traced.shapes.size
    if _devices.is_accelerator(device) and (vectorised or work):
        room = _DEVICE_SHARE * _devices.memory_of(device) / (8 * (_WORKING_COPIES * numbers + work))
        shape = 1, int(min(room, max(_LANES_A_FIT * fits, _LEAST_DEVICE_LANES), _MOST_DEVICE_LANES))
    elif vectorised:
        shape = _CPU_BLOCKS, min(_LOOP_NUMBERS // numbers, _CPU_LANES)
    else:
        with _devices.placed_on(_devices.host_for(device)):
            return InTurn(traced, origin, arguments, **kind)
    return SideBySide(traced, origin, arguments, *shape, **kind)


class InTurn(Evaluator):
    """One position after another, so that no adaptive solve waits for a slower one."""

    def __init__(
        self, function: Traced, origin: np.ndarray, arguments: Table, **kind: bool
    ) -> None:
        self.width, self._real = function.shapes.size, origin.dtype
        self._rows = rows = int(np.clip(_LOOP_NUMBERS // self.width, 4, 256))
        self._data_sets = int(np.clip(_LOOP_NUMBERS // _numbers_in(arguments), 1, 32))

        def in_turn(
            positions: Array, keys: Array, owners: Array, count: Array, table: Any
        ) -> Array:
            def one(row: Array, found: Array) -> Array:
                own = [x[owners[row] if len(x) > 1 else 0] for x in table]
                return found.at[row].set(function(positions[row], keys[row], own))

            return lax.fori_loop(0, count, one, jnp.zeros((rows, self.width)))

        points = np.tile(origin, (rows, 1)), np.tile(NO_KEY, (rows, 1)), np.zeros(rows, np.int32)
        table = [np.broadcast_to(x, (self._data_sets, *np.shape(x))) for x in arguments]
        self.program = Program(in_turn, *points, np.int32(0), table, **kind)

    def __call__(
        self, table: Table, owners: np.ndarray, positions: np.ndarray, keys: Any, cores: int = 1
    ) -> np.ndarray:
        # Random estimates are slow, so short calls share them evenly and let Ctrl-C through.
        most = 2 if keys is not None else min(self._rows, -(-len(owners) // cores))
        starts, run_of = _runs(owners)

        def call(span: slice) -> np.ndarray:
            rows = np.minimum(np.arange(span.start, span.start + self._rows), span.stop - 1)
            first = run_of[span.start]
            own = owners[starts.take(np.arange(first, first + self._data_sets), mode="clip")]
            given = (
                positions[rows].astype(self._real, copy=False),
                np.zeros((self._rows, 2), np.uint32) if keys is None else keys[rows].astype("u4"),
                (run_of[rows] - first).astype(np.int32),
                np.int32(span.stop - span.start),
            )
            return self.program(*given, [x[own] for x in table])[: span.stop - span.start]

        spans, begin = [], 0
        while begin < len(owners):
            beyond = run_of[begin] + self._data_sets
            end = min(begin + most, starts[beyond] if beyond < len(starts) else len(owners))
            spans.append(slice(begin, begin := end))
        self.program.ready()
        parts = across_cores(call, spans, min(cores, max(len(spans), 1)))
        return joined(parts) if parts else np.zeros((0, self.width))


class SideBySide(Evaluator):
    """Positions as the lanes of one program. Their number does not depend on the batch."""

    def __init__(
        self,
        function: Traced,
        origin: np.ndarray,
        arguments: Table,
        blocks: int,
        lanes: int,
        **kind: bool,
    ) -> None:
        self.width, self._real = function.shapes.size, origin.dtype
        self._shape = blocks, max(lanes // GROUP, 1), GROUP
        self.lanes = self._shape[1] * GROUP
        # Lanes are the last axis, along which a processor vectorises.
        block = jax.vmap(jax.vmap(function.__call__, (1, 1, None), 1), (1, 1, 0), 1)

        def side_by_side(positions: Array, keys: Array, used: Array, table: Any) -> Array:
            def fill(k: Any, found: Array) -> Array:
                return found.at[k].set(block(positions[k], keys[k], [x[k] for x in table]))

            found = jnp.zeros((blocks, self.width, *positions.shape[2:]))
            return fill(0, found) if blocks == 1 else lax.fori_loop(0, used, fill, found)

        points = (np.zeros((blocks, len(x), *self._shape[1:]), x.dtype) for x in (origin, NO_KEY))
        table = [np.broadcast_to(x, (*self._shape[:2], *np.shape(x))) for x in arguments]
        self.program = Program(side_by_side, *points, np.int32(0), table, vectorised=True, **kind)

    def __call__(
        self, table: Table, owners: np.ndarray, positions: np.ndarray, keys: Any, cores: int = 1
    ) -> np.ndarray:
        if not len(owners):
            return np.zeros((0, self.width))
        # Each data set's positions are made up to whole groups, by repeats of its last.
        starts, run_of = _runs(owners)
        spare = -np.diff(starts, append=len(owners)) % GROUP
        places = np.arange(len(owners)) + (np.cumsum(spare) - spare)[run_of]
        rows = np.repeat(np.arange(len(owners)), np.diff(places, append=places[-1] + 1 + spare[-1]))
        lanes, per_block = int(np.prod(self._shape)), self._shape[1] * GROUP

        def laid_out(values: np.ndarray, own: np.ndarray) -> np.ndarray:
            shaped = values[own].reshape(-1, *self._shape[1:], values.shape[1])
            whole = np.zeros((self._shape[0], values.shape[1], *self._shape[1:]), values.dtype)
            whole[: len(shaped)] = shaped.transpose(0, 3, 1, 2)
            return whole

        def call(first: int) -> np.ndarray:
            used = -(-min(len(rows) - first, lanes) // per_block)
            own = rows.take(np.arange(first, first + used * per_block), mode="clip")
            groups = owners[own.take(np.arange(0, lanes, GROUP), mode="clip")]
            given = (
                laid_out(positions.astype(self._real, copy=False), own),
                laid_out(NO_KEY[None], 0 * own)
                if keys is None
                else laid_out(keys.astype("u4"), own),
                np.int32(used),
                [x[groups.reshape(self._shape[:2])] for x in table],
            )
            return self.program(*given)[:used].transpose(0, 2, 3, 1).reshape(-1, self.width)

        return joined([call(first) for first in range(0, len(rows), lanes)])[places]


def _runs(owners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where each run of equal owners starts, and the run of each."""
    is_start = np.ones(len(owners), bool)
    is_start[1:] = owners[1:] != owners[:-1]
    return np.flatnonzero(is_start), np.cumsum(is_start) - 1


def _numbers_in(arguments: Table) -> int:
    return 1 + sum(np.size(x) for x in arguments)

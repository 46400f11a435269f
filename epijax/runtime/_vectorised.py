"""A function of one fit, or of one chain, compiled once and run for any number of them.

Each row of the arguments gets a lane of one program. A CPU has few lanes, and their number does
not depend on the number of rows, so neither does any row's result.
"""

import math
from collections.abc import Callable, Hashable, Sequence
from contextlib import nullcontext
from functools import partial
from typing import Any, TypeVar

import jax
import numpy as np

from epijax.runtime import _devices
from epijax.runtime._compile import Program, remembered
from epijax.runtime._cores import across_cores

T = TypeVar("T")

LANES = "lanes"  # the name of their axis, on an accelerator
_CPU_BYTES = 2**17  # of arguments in one call, which then stays in a core's cache
# An accelerator's arguments take this share of its memory, which leaves room for working copies.
_DEVICE_SHARE = 1 / 256
_MOST_DEVICE_LANES = 2**14
_LEAST_DEVICE_STEPS = 256  # fewer rows of a step are done on the host before they could be sent


class Vectorised:
    """`function` takes pytrees of arrays. Its keywords are settings, and each compiles apart.

    `cpu_lanes` is the most rows in one call on a CPU. Equal `name`s share their compiled code.
    Fewer than `least_device_rows` run on the host of an accelerator.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        cpu_lanes: int,
        name: Hashable = None,
        least_device_rows: int = 0,
        **kind: bool,
    ) -> None:
        self.one, self._cpu_lanes = function, cpu_lanes
        self._name, self._kind = name or function, kind
        self._least_device_rows = least_device_rows

    def __call__(self, *stacked: Any, **settings: Any) -> Any:
        """For arguments with a leading axis of rows. The results have one too."""
        leaves, structure = jax.tree.flatten(stacked)
        leaves = [np.asarray(leaf) for leaf in leaves]
        count = len(leaves[0])
        program, lanes = self._program(structure, [x[0] for x in leaves], count, settings)
        if lanes == 1:
            return stack([program(*(x[row] for x in leaves)) for row in range(count)])
        blocks = [
            program(*(_filled(x[first : first + lanes], lanes) for x in leaves))
            for first in range(0, count, lanes)
        ]
        return take(concatenated(blocks), slice(count))

    def each(self, rows: Sequence[tuple[Any, ...]], cores: int = 1, **settings: Any) -> list[Any]:
        """For a list of each row's arguments. Rows that have a call each share the `cores`."""
        if not rows:
            return []
        program, lanes = self.prepare(rows[0], len(rows), **settings)
        if lanes > 1:
            return unstack(self(*stack(rows), **settings))
        program.ready()
        return across_cores(lambda row: program(*jax.tree.leaves(row)), rows, cores)

    def prepare(self, row: tuple[Any, ...], count: int, **settings: Any) -> tuple[Program, int]:
        """Start compiling for so many rows like this one. Gives the program and its lanes."""
        leaves, structure = jax.tree.flatten(row)
        return self._program(structure, [np.asarray(x) for x in leaves], count, settings)

    def _program(
        self, structure: Any, row: list[np.ndarray], count: int, settings: dict[str, Any]
    ) -> tuple[Program, int]:
        with _devices.on_host() if count < self._least_device_rows else nullcontext():
            return self._program_here(structure, row, count, settings)

    def _program_here(
        self, structure: Any, row: list[np.ndarray], count: int, settings: dict[str, Any]
    ) -> tuple[Program, int]:
        device, shapes = _devices.current_device(), tuple((x.shape, x.dtype) for x in row)
        key = self._name, structure, shapes, tuple(settings.items()), _devices.placement()
        size = max(sum(x.nbytes for x in row), 1)
        if _devices.is_accelerator(device):
            most = min(_DEVICE_SHARE * _devices.memory_of(device) / size, _MOST_DEVICE_LANES)
            # The first call is the largest, as fits only leave a slice. Later ones keep its code.
            widest = remembered((key, "lanes"), lambda: [2])
            widest[0] = max(widest[0], 2 ** math.ceil(math.log2(max(min(count, most / 2), 1))))
            lanes = widest[0]
        else:
            lanes = int(np.clip(_CPU_BYTES // size, 1, self._cpu_lanes))

        def flat(*leaves: Any) -> Any:
            return self.one(*structure.unflatten(leaves), **settings)

        def build() -> Program:
            flat.__name__ = getattr(self.one, "__name__", "traced")
            if lanes == 1:
                return Program(flat, *row, **self._kind)
            examples = (np.broadcast_to(x, (lanes, *x.shape)) for x in row)
            return Program(jax.vmap(flat, axis_name=LANES), *examples, **self._kind)

        return remembered((key, lanes), build), lanes


def vectorised(
    cpu_lanes: int = 1, unoptimised: bool = False
) -> Callable[[Callable[..., Any]], Vectorised]:
    """A decorator for the steps of algorithms, which hold no model and so serve all of a size.

    An `unoptimised` step runs too briefly, or too much in LAPACK, to repay an optimising compiler.
    """
    return partial(
        Vectorised,
        cpu_lanes=cpu_lanes,
        least_device_rows=_LEAST_DEVICE_STEPS,
        unoptimised=unoptimised,
        small_operations=True,
        one_core=True,
    )


def stack(trees: Sequence[Any]) -> Any:
    """One tree whose leaves have a row for each of these."""
    if len(trees) == 1:  # which needs no copy
        return jax.tree.map(lambda leaf: np.asarray(leaf)[None], trees[0])
    return jax.tree.map(lambda *leaves: np.array(leaves), *trees)


def concatenated(trees: Sequence[Any]) -> Any:
    return jax.tree.map(lambda *leaves: joined(leaves), *trees)


def by_shape(items: Sequence[T], tree_of: Callable[[T], Any]) -> list[list[T]]:
    """In groups whose trees can be stacked."""
    groups: dict[Hashable, list[T]] = {}
    for item in items:
        leaves, structure = jax.tree.flatten(tree_of(item))
        groups.setdefault((structure, *map(np.shape, leaves)), []).append(item)
    return list(groups.values())


def unstack(tree: Any) -> list[Any]:
    leaves, structure = jax.tree.flatten(tree)
    return [jax.tree.unflatten(structure, row) for row in zip(*leaves, strict=True)]


def take(tree: Any, rows: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf[rows], tree)


def put(tree: Any, rows: Any, values: Any) -> None:
    """Overwrite these rows of each leaf."""
    for leaf, new in zip(jax.tree.leaves(tree), jax.tree.leaves(values), strict=True):
        leaf[rows] = new


def writable(tree: Any) -> Any:
    """A copy, as the results of compiled code cannot be changed."""
    return jax.tree.map(np.array, tree)


def joined(parts: Sequence[np.ndarray]) -> np.ndarray:
    return parts[0] if len(parts) == 1 else np.concatenate(parts)


def _filled(rows: np.ndarray, lanes: int) -> np.ndarray:
    """Spare lanes repeat the last row, so that they can neither fail nor run longer than it."""
    if len(rows) == lanes:
        return rows
    return rows.take(np.arange(lanes), axis=0, mode="clip")

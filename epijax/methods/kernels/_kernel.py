"""What the runner needs of a kernel, and the compiled loop of those that hold the density.

An iteration's randomness depends only on the chain's key and the iteration's number, so the
draws do not depend on where chunks end, nor on which fits run beside it.
"""

import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from epijax.methods._fit_state import FitState
from epijax.program._method import Options, Rows
from epijax.program._target import Target
from epijax.runtime import _devices
from epijax.runtime._seeds import wrap
from epijax.runtime._vectorised import Vectorised, stack, unstack
from epijax.samplers import _random

_BUFFER_NUMBERS = 2**19  # of one chain's rows, in a chunk
CHUNK_SECONDS = 0.5  # so that Ctrl-C, progress bars and checkpoints get their turn
_FIRST_CHUNK = 8
_DEVICE_CHUNK = 32  # an accelerator runs all of a chunk's iterations, to keep their count fixed


class Chunk(NamedTuple):
    """Some iterations of each chain of a fit."""

    fit: FitState
    state: Any
    keys: np.ndarray
    first: int
    most: int
    warmup: int


class Kernel(ABC):
    """A sampler for the fits of a target. A fit's state is a pytree of plain arrays.

    Each iteration gives a row with "position", statistics under ArviZ's names, and "record" and
    "lp" if the kernel carries those along. Names that begin with "_" are not kept.
    """

    name: str
    description: str
    usual_warmup: int
    uses_mixture = True  # or else only to start, and to be checked against
    most_growth = 4.0  # of the draws between two checks, which cost more than many cheap draws
    margin = 1.15  # over the draws that the ESS seems to need, so that the next check is the last

    def __init__(self, target: Target, options: Options) -> None:
        self.target, self.density, self.options = target, target.density, options

    @property
    def warmup(self) -> int:
        return self.usual_warmup if self.options.warmup is None else self.options.warmup

    @abstractmethod
    def blank(self) -> Any:
        """A state of the right shapes, which a checkpoint fills."""

    @abstractmethod
    def start(self, fits: Sequence[FitState], positions: Sequence[np.ndarray | None]) -> list[Any]:
        """Each fit's first state. Its chains start at its positions, if it has any."""

    @abstractmethod
    def advance(self, chunks: Sequence[Chunk]) -> list[tuple[Any, Rows]]:
        """Run at least one of each chunk's iterations. Rows are shaped (chain, iteration, ...)."""

    def attrs(self, state: Any) -> dict[str, Any]:
        return {}

    def has_heavy_tail(self, state: Any) -> bool:
        """Whether its importance weights are too uneven for the ESS to be believed."""
        return False


class LoopKernel(Kernel):
    """Each chain runs in a compiled loop. Enough of them are lanes of an accelerator's program."""

    def __init__(self, target: Target, options: Options, most_rows: int = 1024) -> None:
        super().__init__(target, options)
        width = self.density.record_size + 4 * target.dimension
        self._capacity = int(np.clip(_BUFFER_NUMBERS // width, 8, most_rows))
        self._pace = _FIRST_CHUNK

    @abstractmethod
    def _loop(self, capacity: int, in_lanes: bool) -> Vectorised:
        """(state, key, numbers, what `shared` gives, arguments) -> (state, `capacity` rows)."""

    @contextmanager
    def _placed(self, fits: int) -> Iterator[tuple[Vectorised, int]]:
        """The loop for so many fits, where it runs soonest, and a chunk's most iterations."""
        if _devices.is_filled_by(fits * self.options.chains, self.density.terms.width):
            capacity = min(self._capacity, _DEVICE_CHUNK)
            yield self._loop(capacity, True), capacity
        else:
            with _devices.on_host():
                yield self._loop(self._capacity, False), self._pace

    def shared(self, fit: FitState) -> Any:
        """What all of a fit's chains read."""
        return None

    def advance(self, chunks: Sequence[Chunk]) -> list[tuple[Any, Rows]]:
        resources = self.target.resources
        resources.check_stopped()
        with self._placed(len(chunks)) as (loop, most):
            counts, given = [min(chunk.most, most) for chunk in chunks], []
            for (fit, state, keys, first, _, warmup), count in zip(chunks, counts, strict=True):
                numbers = np.array([first, count, warmup], np.int32)
                rest = numbers, self.shared(fit), fit.density.arguments
                given += [(*chain, *rest) for chain in zip(unstack(state), keys, strict=True)]
            loop.prepare(given[0], len(given))[0].ready()
            began = time.perf_counter()
            found, results = iter(loop.each(given, resources.cores + resources.other_cores)), []
        for count in counts:
            states, rows = zip(*(next(found) for _ in range(self.options.chains)), strict=True)
            own = {name: np.array([chain[name][:count] for chain in rows]) for name in rows[0]}
            results.append((stack(states), own))
        # A batch shows no progress within a fit, so its chunks may take longer.
        allowed = CHUNK_SECONDS * min(len(chunks), 4)
        fitting = int(max(counts) * allowed / (time.perf_counter() - began)) + 1
        self._pace = min(fitting, 16 * self._pace, self._capacity)
        return results

    def _compiled(self, name: Hashable, chunk: Callable[..., Any], **kind: bool) -> Vectorised:
        """Once for all equal densities. `name` must hold all else that `chunk` reads."""
        return Vectorised(chunk, 1, (self.density.fingerprint, name), **kind)


def iterated(
    noise: Callable[[Array], Any], step: Callable[..., Any], capacity: int, in_lanes: bool
) -> Callable[..., Any]:
    """A loop over `step(noise, state, warmup, shared, arguments) -> (state, row)`."""

    def iterations(state: Any, key: Array, numbers: Array, *rest: Any) -> tuple[Any, Any]:
        first, count, warmup = numbers
        keys = _random.numbered(key, first + np.arange(capacity)[:, None])
        noises = lax.optimization_barrier(jax.vmap(lambda raw: noise(wrap(raw)))(keys))

        def noise_at(index: Any) -> Any:
            return jax.tree.map(lambda column: column[index], noises)

        one = jax.jit(step, inline=True)  # so that it is traced once
        shapes = one.eval_shape(noise_at(0), state, warmup, *rest)[1]

        def iterate(index: Array, carry: Any) -> Any:
            state, row = one(noise_at(index), carry[0], warmup, *rest)
            if in_lanes:
                state = jax.tree.map(partial(jnp.where, index < count), state, carry[0])
            return state, jax.tree.map(lambda all, new: all.at[index].set(new), carry[1], row)

        rows = jax.tree.map(lambda x: jnp.zeros((capacity, *x.shape), x.dtype), shapes)
        return lax.fori_loop(0, capacity if in_lanes else count, iterate, (state, rows))

    return iterations

"""NUTS in the standard coordinates of a fit's approximation, which short pilot runs correct."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from epijax.methods._fit_state import FitState
from epijax.methods.approximation._starts import starts_of
from epijax.methods.kernels._kernel import Chunk, LoopKernel
from epijax.program._method import Options, Rows
from epijax.program._target import Target, needed_gradient
from epijax.runtime._jaxprs import Traced
from epijax.runtime._progress import progress_bar
from epijax.runtime._seeds import NO_KEY
from epijax.runtime._vectorised import LANES, Vectorised, stack, take
from epijax.samplers.approximate._correction import Correction, corrected, no_correction, widened
from epijax.samplers.approximate._mixture import Mixture, in_blocks, to_standard
from epijax.samplers.kernels import _nuts

FIRST_ACCEPTANCE = 0.8  # Stan's default
_PILOTS = (32, 64, 128, 256, 512)  # iterations of each chain
_PILOT_ROWS = 512  # draws that a correction is fitted to
_WIDENING_DRAWS = 1536  # about those of a first check
_SURE_PILOT = 128  # a shorter one may not have seen the tails
_LEAST_CAPPED = 100  # parameters; with fewer, a short pilot can miss a hard corner
_NEAR_NORMAL, _GOOD_ENOUGH = 0.03, 0.3  # misfits; under the second, a correction is only noise
_WORTH_ANOTHER = 0.6  # the share of the misfit that the last correction left
_GRADIENTS_A_TURN = 32  # on an accelerator, between two looks at whether all chains are done
_STATISTICS = {
    "acceptance_rate": float,
    "diverging": bool,
    "energy": float,
    "evaluations": int,
    "failures": int,
    "step_size": float,
    "tree_depth": int,
}


class Chain(NamedTuple):
    nuts: _nuts.NUTSState
    correction: Correction


class NUTS(LoopKernel):
    """Without `splits` it is the textbook's. `fixed_steps` are those of the ODE solver."""

    name, description = "nuts", "NUTS"
    usual_warmup = 64  # for the step size alone
    most_growth = 1.4  # its draws cost far more than a check, and a low ESS is often only noise

    def __init__(
        self,
        target: Target,
        options: Options,
        acceptance: float,
        splits: bool,
        fixed_steps: bool = False,
    ) -> None:
        super().__init__(target, options, most_rows=256)
        self._acceptance, self._splits, self._fixed_steps = acceptance, splits, fixed_steps
        gradient = needed_gradient(self.density, "NUTS")
        self._gradient = self.density.fixed_step_gradient if fixed_steps else gradient
        if acceptance != FIRST_ACCEPTANCE:
            self.description = f"NUTS with a target acceptance of {acceptance}"

    def _loop(self, capacity: int, in_lanes: bool) -> Vectorised:
        settings = self._gradient, capacity, in_lanes

        def chunk(*given: Any) -> tuple[Chain, dict[str, Array]]:
            return _chunk(*settings, *given)

        return self._compiled(("nuts", self._fixed_steps, in_lanes), chunk, small_operations=True)

    def blank(self) -> Chain:
        zeros = np.zeros((self.options.chains, self.target.dimension))
        return self._state(zeros, zeros[:, 0], no_correction(self.target.dimension))

    def shared(self, fit: FitState) -> Mixture:
        return fit.approximation.mixture

    def attrs(self, state: Any) -> dict[str, Any]:
        return {"target_acceptance": self._acceptance}

    def start(self, fits: Sequence[FitState], positions: Sequence[np.ndarray | None]) -> list[Any]:
        """After an earlier attempt of NUTS, its chains go on, in a metric as wide as its draws."""
        states = {}
        for fit in fits:
            if fit.chains and isinstance(earlier := fit.chains.at.state, Chain):
                size = float(np.exp(np.median(earlier.nuts.log_settled))) / 2
                old = take(earlier.correction, 0)
                # A few draws would widen it by chance.
                is_enough = fit.chains.draws * self.options.chains >= _PILOT_ROWS
                wider = widened(old, _standard_draws(fit)) if is_enough else old
                coordinates = wider.inverse(old.forward(earlier.nuts.coordinates))
                states[fit] = self._state(coordinates, earlier.nuts.mode, wider, size)
        if new := {
            fit: given for fit, given in zip(fits, positions, strict=True) if fit not in states
        }:
            # The loop compiles while the starts are found.
            first, numbers = next(iter(new)), np.zeros(3, np.int32)
            example = (
                take(self.blank(), 0),
                NO_KEY,
                numbers,
                self.shared(first),
                first.density.arguments,
            )
            with self._placed(len(new)) as (loop, _):
                loop.prepare(example, len(new) * self.options.chains)
            starts = starts_of(self.target, list(new), [*map(self.shared, new)], list(new.values()))
            plain = no_correction(self.target.dimension)
            firsts = [self._state(each.standard, each.components, plain) for each in starts]
            states |= self._piloted(dict(zip(new, firsts, strict=True)))
        return [states[fit] for fit in fits]

    def _state(self, coordinates: Any, modes: Any, correction: Correction, *tuning: Any) -> Chain:
        correction = jax.tree.map(lambda x: x.astype(self.density.origin.dtype), correction)
        chains = (
            _nuts.init(x, mode, self._acceptance, self._splits, *tuning)
            for x, mode in zip(coordinates, modes, strict=True)
        )
        return stack([Chain(chain, correction) for chain in chains])

    def _piloted(self, states: dict[FitState, Chain]) -> dict[FitState, Chain]:
        """After ever longer pilot runs, for as long as each one's correction helps."""
        states, misfits = dict(states), dict.fromkeys(states, np.inf)
        for length in _PILOTS:
            requests = {}
            for fit, (state, rows) in self._pilot(
                {fit: states[fit] for fit in misfits}, length
            ).items():
                points, gradients = (
                    rows[n][:, length // 4 :] for n in ("_coordinates", "_gradient")
                )
                # How far the gradients are from those of a standard normal, in a typical draw.
                misfit = float(np.median(np.mean((points + gradients) ** 2, axis=-1)))
                size = float(np.median(rows["step_size"][:, length // 2 :]))
                capped = (
                    self._splits and misfit <= _NEAR_NORMAL and points.shape[-1] >= _LEAST_CAPPED
                )
                old, before = take(state.correction, 0), misfits.pop(fit)
                states[fit] = self._state(points[:, -1], state.nuts.mode, old, size, capped)
                if _GOOD_ENOUGH < misfit < np.inf and np.ptp(points, axis=1).all():
                    count = points[..., 0].size
                    evenly = np.unravel_index(
                        np.arange(_PILOT_ROWS) * count // _PILOT_ROWS, points.shape[:2]
                    )
                    distinct = np.float64(min(count, _PILOT_ROWS))
                    requests[fit] = old, points[evenly], gradients[evenly], distinct, _scales(fit)
                    if misfit <= _WORTH_ANOTHER * before or length < _SURE_PILOT:
                        misfits[fit] = misfit
            for fit, new in zip(requests, corrected.each(list(requests.values())), strict=True):
                chains = states[fit].nuts
                coordinates = new.inverse(requests[fit][0].forward(chains.coordinates))
                states[fit] = self._state(coordinates, chains.mode, new, np.exp(chains.log_size[0]))
            if not misfits:
                break
        return states

    def _pilot(
        self, states: dict[FitState, Chain], length: int
    ) -> dict[FitState, tuple[Chain, Rows]]:
        chunks = [
            Chunk(
                fit,
                state,
                fit.seeds.keys(f"pilot {length}", self.options.chains),
                0,
                length,
                length,
            )
            for fit, state in states.items()
        ]
        pieces: list[Sequence[Rows]] = []
        with progress_bar(self.options.progress, "pilot", length) as bar:
            while chunks[0].most:
                ends, rows = zip(*self.advance(chunks), strict=True)
                count, pieces = rows[0]["position"].shape[1], [*pieces, rows]
                chunks = [
                    chunk._replace(state=end, first=chunk.first + count, most=chunk.most - count)
                    for chunk, end in zip(chunks, ends, strict=True)
                ]
                bar.update(count)
        return {
            chunk.fit: (chunk.state, jax.tree.map(lambda *x: np.concatenate(x, axis=1), *own))
            for chunk, own in zip(chunks, zip(*pieces, strict=True), strict=True)
        }


def _standard_draws(fit: FitState) -> np.ndarray:
    """Some of the last attempt's, evenly spaced, in the standard coordinates of their modes."""
    drawn = fit.chains.rows()["position"].reshape(-1, fit.density.dimension)
    chosen = np.linspace(0, len(drawn) - 1, _WIDENING_DRAWS).astype(int)
    standard = in_blocks(to_standard, fit.approximation.mixture, drawn[chosen])[1]
    return standard[np.isfinite(standard).all(axis=1)]


def _scales(fit: FitState) -> np.ndarray:
    """A mask of the coordinates that any of its transports follows."""
    tables, mask = (
        fit.approximation.mixture.transports.conditionals,
        np.zeros(fit.density.dimension, bool),
    )
    if tables is not None:
        mask[tables.index[tables.used]] = True
    return mask


def _chunk(
    differentiated: Traced,
    capacity: int,
    in_lanes: bool,
    chain: Chain,
    key: Array,
    numbers: Array,
    mixture: Mixture,
    arguments: Any,
) -> tuple[Chain, dict[str, Array]]:
    first, count, warmup = numbers
    modes, size = (
        jnp.sum(mixture.log_weights > -jnp.inf, dtype=np.int32),
        len(chain.nuts.coordinates),
    )

    def density(mode: Array, coordinates: Array) -> tuple[Array, Array, Array]:
        def forward(coordinates: Array) -> tuple[Array, Array]:
            return mixture.forward(mode, chain.correction.forward(coordinates))

        (position, log_factor), pull_back = jax.vjp(forward, coordinates)
        one = jnp.ones_like(log_factor)
        log_density, gradient = differentiated(position, one, arguments)
        return log_density + log_factor, pull_back((gradient, one))[0], position

    def advance(carry: Any) -> Any:
        path, table = carry
        done = path.state.iteration - first
        moved, row = _nuts.advance(path, key, density, modes, warmup)
        # Each gradient writes its iteration's row, and the last to do so has the right one.
        flat = jnp.hstack([row["vectors"].ravel(), *(row[name] for name in _STATISTICS)])
        if in_lanes:  # a chain that is done waits for the others, and writes to a spare row
            moved = jax.tree.map(partial(jnp.where, done < count), moved, path)
        return moved, lax.dynamic_update_index_in_dim(table, flat.astype(table.dtype), done, 0)

    def goes_on(carry: Any) -> Array:
        left = first + count - carry[0].state.iteration
        return (lax.pmax(left, LANES) if in_lanes else left) > 0

    def turn(carry: Any) -> Any:
        return lax.fori_loop(0, _GRADIENTS_A_TURN, lambda _, carry: advance(carry), carry)

    start = _nuts.resumed(chain.nuts), jnp.zeros((capacity + 1, 4 * size + len(_STATISTICS)))
    path, table = lax.while_loop(goes_on, turn if in_lanes else advance, start)
    coordinates, _, gradient, position = jnp.split(table[:, : 4 * size], 4, axis=1)
    rows = {"position": position, "_coordinates": coordinates, "_gradient": gradient}
    for column, (name, kind) in enumerate(_STATISTICS.items(), start=4 * size):
        rows[name] = table[:, column].astype(kind)
    return chain._replace(nuts=path.state), rows

"""The next-generation matrix F V⁻¹, whose spectral radius is a reproduction number.

F holds the new infections that one person in each infected state causes per unit of time, and V
how people leave those states (Diekmann, Heesterbeek and Roberts 2010). Away from the disease-free
state, conditions are held as they are: V takes each rate per head at its present value, and each
row of F is scaled so that those now infected cause exactly the present incidence.
"""

import copy
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from epijax.dynamics.compartments._compartments import Compartments
from epijax.dynamics.compartments._flows import Flow, reachable
from epijax.dynamics.ode._ode import State
from epijax.dynamics.parameters._parameters import Parameters
from epijax.runtime._errors import ModelError, listing, unknown_name
from epijax.runtime._jaxprs import Traced

# The derivative is taken at this share of those infected: at 0, that of I**alpha is infinite.
_FEW = 1e-9
# Past this size, power iteration is quicker than finding every eigenvalue.
_MOST_FOR_EIGENVALUES = 12


class NextGeneration:
    """The next-generation matrix of some compartments, in continuous time or in steps of `step`.

    `infected` are the compartments that may hold the infected, as far as the declaration tells.
    """

    def __init__(
        self,
        compartments: Compartments,
        parameters: Parameters,
        infections: str | Sequence[str],
        drivers: State,
        step: float | None = None,
    ) -> None:
        self.compartments, self.parameters, self._step = compartments, parameters, step
        self.infections = checked_infections(compartments, infections)
        ends = {name: (flow.source, flow.target) for name, flow in compartments._rated.items()}
        reads = self._reads(drivers)
        self.drivers_read = set().union(*reads.values()) & drivers.keys()
        entries = {ends[name][1] for name in self.infections}
        self.susceptible: set[Any] = {ends[name][0] for name in self.infections} - entries - {None}
        # An inflow, such as shedding into water, comes from whatever its rate reads.
        moves = [
            (origin, target)
            for name, (source, target) in ends.items()
            for origin in (reads[name] if source is None else [source])
            if target is not None and target not in self.susceptible
        ]
        downstream = reachable(entries, moves)
        self._upstream = {
            name: reachable([name], [move[::-1] for move in moves]) & downstream
            for name in compartments.names
            if name in downstream and any(name in reads[flow] for flow in self.infections)
        }
        infected = set().union(*self._upstream.values())
        self.infected = [name for name in compartments.names if name in infected]
        self._check(reads, entries)
        self._slots = [slot for name in self.infected for slot in compartments._stages[name]]
        self._entries = [compartments._stages[name][0] for name in self.infected if name in entries]
        self.size = len(self._slots) * math.prod(compartments._shape)  # of F and of V
        self._entering = np.eye(len(self._slots))[:, [*map(self._slots.index, self._entries)]]

    def under(self, parameters: Parameters) -> "NextGeneration":
        other = copy.copy(self)
        other.parameters = parameters
        return other

    def matrix(self, t: Any, amounts: State, drivers: State) -> Array:
        """F V⁻¹ at one state, with a row and a column for each state that an infection leads to."""
        flows, size = self._flows(t, amounts, drivers), math.prod(self.compartments._shape)
        slots, entering = len(self._slots), self._entering
        if self._mixes_strata():
            v = jax.vmap(lambda unit: flows(unit)[1].ravel(), out_axes=1)(jnp.eye(slots * size))
            stays = _solve(v, np.kron(entering, np.eye(size))).T
        else:
            # V has a small block for each stratum.
            units = np.repeat(np.eye(slots), size, axis=1)
            blocks = jax.vmap(lambda unit: flows(unit)[1].reshape(slots, size))(units)
            each = jax.vmap(_solve, (2, None))(blocks.swapaxes(0, 1), entering)
            stays = jnp.einsum("ase,ab->easb", each, np.eye(size)).reshape(-1, slots * size)
        return jax.vmap(lambda stay: flows(stay)[0], out_axes=1)(stays)

    def gains_and_losses(
        self, t: Any, amounts: State, drivers: State, columns: Array
    ) -> tuple[Array, Array]:
        """F and V at one state, each times the matrix `columns`."""
        gains, losses = jax.vmap(self._flows(t, amounts, drivers), 1, -1)(columns)
        entries = dict(zip(self._entries, jnp.split(gains, len(self._entries)), strict=True))
        none = jnp.zeros_like(entries[self._entries[0]])
        gains = jnp.concatenate([entries.get(slot, none) for slot in self._slots])
        return gains, losses.reshape(columns.shape)

    def _flows(self, t: Any, amounts: State, drivers: State) -> Callable[[Array], Any]:
        """From a vector of the infected to their infections by entry, and their losses by slot."""
        compartments, shape = self.compartments, self.compartments._shape
        transitions = compartments._transitions
        extras = drivers | {"N": compartments._view(compartments._spread(amounts))["N"]}
        active = self._active(t, amounts, extras)

        def arriving(present: State) -> list[Array]:
            return self._arriving(t, amounts | present, extras)

        now = {name: jnp.where(active[name], amounts[name], 0.0) for name in self.infected}
        others = {name: amounts[name] - now[name] for name in self.infected}
        nearly_none = {name: others[name] + _FEW * now[name] for name in self.infected}
        linear = jax.linearize(arriving, nearly_none)[1]
        scales = [
            jnp.where(line > 0, (full - none) / jnp.where(line > 0, line, 1.0), 1.0)
            # With almost nobody infected, the difference is rounding error beside any imports.
            ** (line > 1e-9 * full)
            for line, full, none in zip(linear(now), arriving({}), arriving(others), strict=True)
        ]
        rates = self._rates(t, amounts, extras)
        kept = {slot: active[name] for name in self.infected for slot in compartments._stages[name]}
        empty = dict.fromkeys(compartments._slots, jnp.zeros(shape))

        def flows(vector: Array) -> tuple[Array, Array]:
            given = dict(zip(self._slots, vector.reshape(-1, *shape), strict=True))
            people = empty | {slot: jnp.where(kept[slot], x, 0.0) for slot, x in given.items()}
            view = compartments._view(people)
            caused = linear({name: view[name] for name in self.infected})
            new, moving = [], []
            for move, rate, arrivals, scale in zip(transitions, rates, caused, scales, strict=True):
                if move.source in kept:
                    amount, is_new = rate * people[move.source], False
                else:
                    amount, is_new = scale * arrivals, move.flow in self.infections
                new.append(amount if is_new else jnp.zeros(shape))
                moving.append(jnp.zeros(shape) if is_new else amount)
            gained, moved = (compartments._move(empty, part) for part in (new, moving))
            lost = [jnp.where(kept[slot], -moved[slot], given[slot]) for slot in self._slots]
            return jnp.stack([gained[slot] for slot in self._entries]).ravel(), jnp.stack(lost)

        return flows

    def disease_free(self, amounts: State) -> State:
        """The same people, with all who are not susceptible shared among those who are."""
        compartments = self.compartments
        free: dict[str, Any] = dict.fromkeys(amounts, 0.0)
        for name in compartments._exclude:
            free[name] = 0.0 if name in self.infected else amounts[name]
        for name in self.susceptible:
            group = self.population(name)
            homes = [other for other in group if other in self.susceptible]
            everyone, held = (sum(amounts[n] for n in names) for names in (group, homes))
            share = jnp.where(
                held > 0, amounts[name] / jnp.where(held > 0, held, 1), 1 / len(homes)
            )
            free[name] = everyone * share
        return {name: jnp.broadcast_to(x, compartments._shape) for name, x in free.items()}

    def population(self, name: str) -> list[str]:
        """The living compartments that flows join to `name`: its hosts, say, and no vectors."""
        compartments = self.compartments
        pairs = [(f.source, f.target) for f in compartments.flows.values() if f.source and f.target]
        joined = reachable([name], [*pairs, *(pair[::-1] for pair in pairs)])
        return [
            n for n in compartments.names if n in joined - {*compartments._exclude} or n == name
        ]

    def _rates(self, t: Any, amounts: State, extras: State) -> list[Array]:
        """Each transition's rate. In steps, the chance of that move over the step's length."""
        compartments = self.compartments
        rates = compartments._rates(t, compartments._spread(amounts), self.parameters, extras)
        return rates if self._step is None else realised(compartments, rates, self._step)

    def _arriving(self, t: Any, amounts: State, extras: State) -> list[Array]:
        """The people that each transition moves, per unit of time."""
        state = self.compartments._spread(amounts)
        return self.compartments._speeds(self._rates(t, amounts, extras), state)

    def _active(self, t: Any, amounts: State, extras: State) -> dict[str, Any]:
        """Which of `infected` lead to infections. A rate may read R only to add up its own N."""
        if len(self._upstream) == 1:
            return dict.fromkeys(self.infected, True)
        ones = jnp.ones(self.compartments._shape)
        empty = dict.fromkeys(amounts, ones) | dict.fromkeys(self.infected, _FEW * ones)
        infects = [move.flow in self.infections for move in self.compartments._transitions]

        def incidence(state: State) -> Any:
            moved = self._arriving(t, state, extras | {"N": ones})
            return sum(jnp.sum(amount) for amount, new in zip(moved, infects, strict=True) if new)

        slopes = lax.stop_gradient(jax.grad(incidence)(empty))
        return {
            name: jnp.any(
                jnp.array(
                    [jnp.any(slopes[n] > 0) for n, up in self._upstream.items() if name in up]
                )
            )
            for name in self.infected
        }

    def _reads(self, drivers: State) -> dict[str, set[str]]:
        """For each flow, the compartments and drivers that its rate reads, other than through N."""
        compartments = self.compartments
        blank = jax.ShapeDtypeStruct(compartments._shape, jnp.result_type(float))
        given = dict.fromkeys(compartments.names, blank), drivers | {"N": blank}

        def rates(t: Any, amounts: State, extras: State) -> dict[str, Array]:
            found = compartments._rates(t, compartments._spread(amounts), self.parameters, extras)
            return {
                m.flow: r for m, r in zip(compartments._transitions, found, strict=True) if m.flow
            }

        labels = ("", *({name: name for name in part} for part in given))
        return {
            name: set(read) for name, read in Traced(rates, 0.0, *given).sources(labels).items()
        }

    def _mixes_strata(self) -> bool:
        """Whether anything but an infection can link the infected of different strata."""
        compartments = self.compartments
        return any(
            flow.target in self.infected
            and (name in compartments._routes or flow.source not in self.infected)
            for name, flow in compartments._rated.items()
            if name not in self.infections or flow.source in self.infected
        )

    def _check(self, reads: dict[str, set[str]], entries: set[Any]) -> None:
        if not self.infected:
            raise ModelError(
                f"The rate of {listing(self.infections)} reads no compartment that it leads to, so "
                "nobody infects anybody. List every kind of infection, those of vectors too."
            )
        read = set().union(*(reads[name] for name in self.infections))
        hosts = {other for name in self.infected for other in self.population(name)}
        for name, flow in self.compartments.flows.items():
            if not isinstance(flow, Flow):
                continue
            if flow.total and flow.source in self.infected:
                raise ModelError(
                    f"The flow `{name}` takes a total out of `{flow.source}`, so a case has no "
                    "stay of its own there, and no reproduction number. Give it a rate per head."
                )
            outside = flow.source is not None and flow.source not in self.infected
            driven = (outside or flow.source and flow.target in entries) and (
                reads.get(name, set()) & {*self.infected} - {flow.source}
            )
            of_vectors = outside and read & {*self.population(str(flow.source))} - hosts
            if (
                driven
                and (flow.target in self.infected or of_vectors)
                and name not in self.infections
            ):
                raise ModelError(
                    f"The flow `{name}` moves people into `{flow.target}` at a rate that reads "
                    f"{listing(sorted(driven))}, so it is an infection too. Add it to `infections`."
                )


def checked_infections(compartments: Compartments, infections: Any) -> tuple[str, ...]:
    names = (infections,) if isinstance(infections, str) else tuple(dict.fromkeys(infections))
    if not names:
        raise ModelError(f"`infections` must name some of the flows {listing(compartments.flows)}.")
    for name in names:
        if name not in compartments.flows:
            raise unknown_name("`infections` names", name, "flows", compartments.flows)
        if name not in compartments._rated or compartments.flows[name].target is None:
            raise ModelError(
                f"`{name}` cannot be an infection: that takes a flow into a compartment, and "
                "neither a total nor an event."
            )
    return names


def spectral_radius(matrix: Array, *, differentiable: bool = True) -> Array:
    """The largest modulus of an eigenvalue, and NaN for a matrix that is not finite."""
    finite = jnp.isfinite(matrix).all()
    matrix = jnp.where(finite, matrix, 0.0)

    def exact() -> Array:
        return jnp.max(jnp.linalg.eigvals(matrix).real)

    if len(matrix) == 1:
        return jnp.where(finite, matrix[0, 0], jnp.nan)
    if differentiable or len(matrix) <= _MOST_FOR_EIGENVALUES:
        return jnp.where(finite, exact(), jnp.nan)

    # For a positive vector, the least and greatest growth of an entry enclose the radius.
    def improve(state: tuple[Any, ...]) -> tuple[Any, ...]:
        vector, _, _, count = state
        image = matrix @ vector
        low, high = jnp.min(image / vector), jnp.max(image / vector)
        shifted = image + 0.1 * high * vector
        return shifted / shifted.max(), low, high, count + 1

    def is_open(state: tuple[Any, ...]) -> Array:
        return ~(state[2] - state[1] <= 1e-7 * state[2])

    first = (jnp.ones(len(matrix)), 0.0, 1.0, 0)
    last = lax.while_loop(lambda state: is_open(state) & (state[3] < 500), improve, first)
    return jnp.where(finite, lax.cond(is_open(last), exact, lambda: last[2]), jnp.nan)


def realised(compartments: Compartments, rates: list[Array], step: float) -> list[Array]:
    """Each transition's chance in a step of this length, over that length."""
    pairs = list(zip(compartments._transitions, rates, strict=True))
    return [
        rate
        if move.source is None
        else rate * _realised(step * sum(r for m, r in pairs if m.source == move.source))
        for move, rate in pairs
    ]


def _realised(hazard: Any) -> Array:
    """(1 − exp(−h)) / h: the share of its rates that a step realises."""
    safe = jnp.where(hazard > 1e-8, hazard, 1.0)
    return jnp.where(hazard > 1e-8, -jnp.expm1(-safe) / safe, 1 - hazard / 2)


def _solve(matrix: Array, columns: Any) -> Array:
    return columns / matrix if len(matrix) == 1 else jnp.linalg.solve(matrix, jnp.asarray(columns))

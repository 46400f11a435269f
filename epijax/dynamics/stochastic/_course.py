"""One particle's course through time: its steps, and its counts for each window."""

import copy
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpyro.distributions import Distribution

from epijax.data._observations import Observations
from epijax.dynamics.compartments._equilibrium import Endemic
from epijax.dynamics.compartments._initial import endemic_start
from epijax.dynamics.compartments._process import Process
from epijax.dynamics.ode._ode import State, start_time
from epijax.dynamics.parameters._averaging import Averaging, averagings
from epijax.dynamics.parameters._parameters import Parameters
from epijax.dynamics.random._draws import Draws, NotedDraws
from epijax.dynamics.renewal._days import RenewalSteps
from epijax.dynamics.renewal._renewal import Renewal
from epijax.dynamics.stochastic._adaptive import AdaptiveSteps
from epijax.dynamics.stochastic._euler import EulerSteps
from epijax.dynamics.stochastic._events import AdaptiveEventSteps, EventSteps
from epijax.dynamics.stochastic._paired_steps import PairedSteps
from epijax.dynamics.stochastic._path import Recording, path_times
from epijax.dynamics.stochastic._span_means import as_read, averaged, over_window, time_spent
from epijax.dynamics.stochastic._state_space import StateSpaceModel, StateSpaceSteps
from epijax.program._request import current_request
from epijax.runtime._errors import ModelError
from epijax.runtime._jaxprs import is_traced

# The name of the windows that run from each row to the next.
ROWS = ""
# Before the name of a parameter times its weight, which is counted as a flow is.
WEIGHTED = "_weighted "
_MOST_STEPS = 10_000_000
_BY_COUNTS, _BY_EVENTS = (EulerSteps, AdaptiveSteps), (EventSteps, AdaptiveEventSteps)


class Particle(NamedTuple):
    state: State
    counts: list[State]  # for each set of windows, each flow's count in each lane


class Leg(NamedTuple):
    """The time up to a row or to a window's start. Stacked, they are scanned over."""

    number: Any
    start: Any
    end: Any
    steps: Any
    opens: list[Any]  # for each set of windows, the lanes whose count starts afresh
    lanes: list[Any]  # and the lane whose window closes at `end`


class Course:
    """A process laid out on the rows at `times`.

    A series takes its windows from `data` if it is there, and else runs from row to row. With
    `all_flows`, every flow is also counted from row to row. Windows that overlap are counted in
    separate lanes.
    """

    tested: Mapping[str, Any] = {}  # by series, a survey's numbers, once the data are checked
    # By series, what a prediction makes of each row's draw where reports are late.
    completing: Mapping[str, Callable[..., Any]] = {}

    def __init__(
        self,
        process: Process | Renewal | StateSpaceModel,
        parameters: Parameters,
        times: np.ndarray,
        data: Observations | None = None,
        *,
        all_flows: bool = False,
        parts: int = 1,
        events: bool = False,
    ) -> None:
        self.dynamics: EulerSteps | RenewalSteps | StateSpaceSteps
        if isinstance(process, Process):
            fixed, adaptive = _BY_EVENTS if events else _BY_COUNTS
            steps = adaptive if process._dt is None else fixed
            self.dynamics, t0 = steps(process, parameters, parts), process._t0
        elif isinstance(process, Renewal):
            self.dynamics = RenewalSteps(process, parameters)
            t0 = self.dynamics.t0
        elif isinstance(process, StateSpaceModel):
            self.dynamics, t0 = StateSpaceSteps(process, parameters), process.t0
        else:
            raise ModelError(
                f"Expected a process, not {type(process).__name__}. Make one with "
                "`compartments.process(initial, observe)`, `ej.Renewal` or `ej.StateSpaceModel`."
            )
        self.process, self.parameters, self.times = process, parameters, times
        self.counters = getattr(self.dynamics, "counters", ())
        self.given_start, self.t0 = t0, start_time(t0, times, parameters)
        self.blank = self._blank()
        self.reads = self.dynamics.reads(self.blank)
        self.flows = {
            name: [flow for flow in self.dynamics.flows if flow in read]
            for name, read in self.reads.items()
        }
        self.flows[ROWS] = list(self.dynamics.flows) if all_flows else []
        before = np.r_[2 * times[0] - times[1] if len(times) > 1 else -np.inf, times[:-1]]
        self.starts = {
            name: data._window_starts(name) if data is not None and name in data else before
            for name, flows in self.flows.items()
            if flows
        }
        self.averagings = self._averagings()
        for series, averaging in self.averagings.items():
            self.flows[series] += [_weighted(name, series) for name in averaging.shapes]
        self.averaged = averaged(self, data)
        self.flows |= self.averaged
        self.starts |= {name: data._span_starts() for name in self.averaged if data is not None}
        self._lay_out(self._longest_step())

    def given(self, parameters: Parameters) -> "Course":
        """The same legs under other parameters."""
        course = copy.copy(self)
        course.parameters, course.dynamics = parameters, self.dynamics.given(parameters)
        course.averagings = {
            name: x.given(course._observe_counts, parameters) for name, x in self.averagings.items()
        }
        return course

    def paired_with(self, factual: "Course") -> "Course":
        """This course under a scenario, in the steps of one without it, to share its draws."""
        if not np.array_equal(self.points, factual.points):
            raise ModelError(
                "The scenario moves `t0` across the start of a count's window, so it cannot follow "
                "the fitted paths. Fit with a `t0` before every window, and keep it there."
            )
        course = copy.copy(self)
        course._lay_out(factual._longest_step())
        if isinstance(self.dynamics, AdaptiveSteps):
            assert isinstance(factual.dynamics, AdaptiveSteps)
            course.dynamics = PairedSteps(self.dynamics, factual.dynamics)
        return course

    def zeros(self) -> dict[str, Any]:
        return {name: np.zeros(blank.shape) for name, blank in self.blank.items()}

    def start(self, draws: Draws) -> Particle:
        counts = [
            {flow: jnp.zeros((opens.shape[1], *self.count_shape(flow))) for flow in flows}
            for flows, opens in zip(self._counted, self.legs.opens, strict=True)
        ]
        state = self.dynamics.start(self.t0, first := draws.fork(0))
        if (endemic := self.endemic()) is not None:
            counts = self._with_the_past(counts, endemic, first)
        # A start after the first row is no model of that row.
        state = jax.tree.map(lambda x: jnp.where(self.t0 <= self.times[0], x, jnp.nan), state)
        return Particle(state, counts)

    def endemic(self) -> Endemic | None:
        """The equilibrium at a fixed start, whose past fills the windows that open before it."""
        if not isinstance(self.dynamics, EulerSteps) or is_traced(self.t0):
            return None
        return endemic_start(self.dynamics.process, self.parameters, self.t0)

    def _with_the_past(self, counts: list[State], endemic: Endemic, draws: Draws) -> list[State]:
        """`counts` with those who passed before `t0`, in each window that opens before it."""
        assert isinstance(self.dynamics, EulerSteps)
        t0, drawn = float(self.t0), dict[tuple[int, str], Array]()
        for name, index in self.schedule.items():
            starts = self.starts[name]
            rows = np.flatnonzero(np.isfinite(starts) & (starts < t0) & self.due(name))
            if not len(rows) or name in self.averaged:
                continue
            flows = [flow for flow in self.flows[name] if flow in self.dynamics.flows]
            for flow in (flow for flow in flows if (index, flow) not in drawn):
                mean = self.dynamics.queues.counted_before(endemic, flow, t0 - starts[rows])
                drawn[index, flow] = draws.poisson(mean)
            passed = {flow: drawn[index, flow] for flow in flows}
            if name in self.averagings:
                weighted = jax.vmap(self.averagings[name].weighted, (0, None, 0))
                found = weighted(starts[rows], t0, passed)
                passed |= {_weighted(parameter, name): x for parameter, x in found.items()}
            lanes = self.legs.lanes[index][self.rows[rows]]
            counts[index] |= {n: counts[index][n].at[lanes].set(x) for n, x in passed.items()}
        return counts

    def advance(self, particle: Particle, leg: Leg, draws: Draws) -> Particle:
        """The particle at the end of `leg`."""
        draws = draws.fork(leg.number + 1)
        span = (leg.end - leg.start) / jnp.maximum(leg.steps, 1)

        def step(number: Array, particle: Particle) -> Particle:
            return self._step(leg, span, draws, number, (particle, None))[0]

        particle, steps = self.opened(particle, leg), self.legs.steps
        if not is_traced(steps) and steps.min() == steps.max() > 1:
            return lax.fori_loop(0, int(steps[0]), step, particle)
        return lax.fori_loop(0, leg.steps, step, particle)

    def path_times(self) -> np.ndarray:
        """The times of a `Path`, which has every row among them."""
        dynamics, data = self.dynamics, self.parameters.data
        own = self.times if data is None else current_request().own_time(data).times
        # The own times of a prediction reach back to the earliest estimated start.
        first = min(own[0], self.points[0]) if is_traced(self.t0) else float(self.t0)
        adaptive = isinstance(dynamics, AdaptiveSteps)
        times = path_times(np.union1d(first, self.points), dynamics.dt, adaptive)
        return np.union1d(times, own[own > first]) if adaptive else times

    def recording(self, particle: Particle) -> Recording:
        """A path that starts with this particle."""
        totals = dict.fromkeys(self.dynamics.flows, jnp.zeros(self.dynamics.shape))
        states = self.dynamics.visible(particle.state)
        return Recording.starting(self.path_times(), self.t0, states, totals)

    def recorded(
        self, particle: Particle, recording: Recording | None, leg: Leg, draws: Draws
    ) -> tuple[Particle, Recording | None]:
        """`advance`, by the same draws, with each step added to any `recording`."""
        if recording is None:
            return self.advance(particle, leg, draws), None
        span = (leg.end - leg.start) / jnp.maximum(leg.steps, 1)
        step = partial(self._step, leg, span, draws.fork(leg.number + 1))
        return lax.fori_loop(0, leg.steps, step, (self.opened(particle, leg), recording))

    def _step(
        self, leg: Leg, span: Any, draws: Draws, number: Array, carry: tuple[Particle, Any]
    ) -> tuple[Particle, Recording | None]:
        """A particle, and any recording of it, after one step of a leg."""
        (before, counts), recording = carry
        dynamics, t, own = self.dynamics, leg.start + number * span, draws.fork(number)
        areas = partial(time_spent, self)
        if isinstance(dynamics, AdaptiveSteps):
            state, passed, recording = dynamics.followed(t, span, before, own, recording, areas)
        else:
            state, passed = dynamics.step(t, span, before, own)
            passed = passed | areas(before, state, span)
            recording = recording and recording.after(t + span, dynamics.visible(state), passed, {})
        return Particle(
            state, added(counts, passed | self.weighted(t, t + span, passed))
        ), recording

    def weighted(self, start: Any, end: Any, passed: State) -> State:
        """Each parameter that is averaged over a window, times its weight in one step."""
        return {
            _weighted(name, series): values
            for series, averaging in self.averagings.items()
            for name, values in averaging.weighted(start, end, passed).items()
        }

    def count_shape(self, flow: str) -> tuple[int, ...]:
        shapes = {
            _weighted(name, series): shape
            for series, averaging in self.averagings.items()
            for name, shape in averaging.shapes.items()
        }
        return shapes.get(flow, self.dynamics.shape)

    def as_read(self, series: str, t: Any, counts: State) -> State:
        """What `observe` reads of a window's counts."""
        flows = as_read({name: x for name, x in counts.items() if not name.startswith(WEIGHTED)})
        if (averaging := self.averagings.get(series)) is None:
            return flows
        sums = {name: counts[_weighted(name, series)] for name in averaging.shapes}
        return flows | averaging.held(t, flows, sums)

    def recounted(self, series: str, counts: State, flows: State) -> State:
        """A window's `counts` with other `flows`, and the same average of each parameter."""
        if (averaging := self.averagings.get(series)) is None:
            return flows
        sums = {name: counts[_weighted(name, series)] for name in averaging.shapes}
        sums = averaging.rescaled(sums, counts, flows)
        return flows | {_weighted(name, series): total for name, total in sums.items()}

    def opened(self, particle: Particle, leg: Leg) -> Particle:
        """The particle with nothing counted in the windows that open with `leg`."""
        counts = [
            {f: jnp.where(opens.reshape(-1, *[1] * (x.ndim - 1)), 0.0, x) for f, x in lanes.items()}
            for lanes, opens in zip(particle.counts, leg.opens, strict=True)
        ]
        emptied = {
            name: jnp.where(leg.number > 0, 0.0, particle.state[name]) for name in self.counters
        }
        return Particle(particle.state | emptied, counts)

    def window(self, name: str, particle: Particle, leg: Leg) -> State:
        """The flows that a series reads, over its window that closes with `leg`."""
        if name not in self.starts:
            return {}
        index = self.schedule[name]
        counts = particle.counts[index]
        lane = leg.lanes[index] if len(leg.opens[index]) > 1 else 0
        counted = {flow: counts[flow][lane] for flow in self.flows[name]}
        return over_window(self, name, counted, particle.state, leg)

    def distribution(self, name: str, particle: Particle, leg: Leg) -> Distribution:
        flows = self.as_read(name, leg.end, self.window(name, particle, leg))
        return self.dynamics.distributions(leg.end, particle.state, flows)[name]

    def due(self, name: str) -> np.ndarray:
        """The rows at which a series has a distribution."""
        if name not in self.starts or name in self.averaged:
            return np.ones(len(self.times), bool)
        return self.starts[name] < self.times

    def on_legs(self, values: Any, fill: Any) -> Array:
        """An array with an entry for each leg, from one with an entry for each row."""
        if len(self.rows) == len(self.legs.number):
            return jnp.asarray(values)
        shape = (len(self.legs.number), *np.shape(values)[1:])
        return jnp.full(shape, fill, jnp.result_type(values)).at[self.rows].set(values)

    def on_rows(self, tree: Any) -> Any:
        """The reverse, for each array of a pytree."""
        if len(self.rows) == len(self.legs.number):
            return tree
        return jax.tree.map(lambda values: values[self.rows], tree)

    def _blank(self) -> dict[str, Any]:
        """The shape of each state, in the order in which they are declared."""
        shapes = {}

        def start(unknown: Array) -> None:
            for name, value in self.dynamics.start(self.t0, NotedDraws(unknown)).items():
                shapes[name] = jax.ShapeDtypeStruct(value.shape, value.dtype)

        jax.eval_shape(start, 0.0)
        return shapes

    def _averagings(self) -> dict[str, Averaging]:
        dynamics, earliest = self.dynamics, self.times[0] if is_traced(self.t0) else float(self.t0)
        blank = jax.ShapeDtypeStruct(dynamics.shape, jnp.result_type(float))
        starts = {
            name: np.where(np.isfinite(first), first, earliest)
            for name, first in self.starts.items()
            if name != ROWS
        }
        x, whole_days = dict.fromkeys(dynamics.flows, blank), isinstance(dynamics, RenewalSteps)
        return averagings(self._observe_counts, x, self.flows, starts, self.parameters, whole_days)

    def _observe_counts(self, t: Any, counts: State) -> Any:
        state = {name: jnp.ones(blank.shape) for name, blank in self.blank.items()}
        return self.dynamics.distributions(t, state, counts)

    def _longest_step(self) -> float:
        """The default steps are cut no less finely than an ODE's windows are for an average."""
        averagings = self.averagings.values() if isinstance(self.dynamics, AdaptiveSteps) else ()
        parts = [np.diff(averaging.edges()) for averaging in averagings]
        return min([self.dynamics.dt, *(np.median(x[x > 0]) for x in parts)])

    def _lay_out(self, longest: float) -> None:
        times, fixed = self.times, not is_traced(self.t0)
        starts = np.concatenate([times, *self.starts.values()])
        earliest = float(self.t0) if fixed else -np.inf
        # Rows that share a time have a leg each, without steps between them.
        self.points = points = np.sort(np.r_[times, np.setdiff1d(starts[starts > earliest], times)])
        turns = np.arange(len(times)) - np.searchsorted(times, times)
        self.rows = np.searchsorted(points, times) + turns
        xp: Any = np if fixed else jnp
        edges = xp.maximum(xp.append(-np.inf, points), earliest if fixed else self.t0)
        gaps = xp.diff(edges)
        # Times in years carry rounding error, which must not add a step.
        steps = xp.maximum(xp.ceil(gaps / longest - 1e-6), gaps > 1e-12 * abs(points))
        if fixed and steps.sum() > _MOST_STEPS:
            raise ModelError(
                f"Reaching time {times[-1]:g} from {earliest:g} with dt={self.dynamics.dt:g} takes "
                f"{steps.sum():.3g} steps; the limit is {_MOST_STEPS:,}. Check `t0` and `dt`."
            )
        shared: dict[bytes, int] = {}
        self.schedule = {
            name: shared.setdefault(starts.tobytes(), len(shared))
            for name, starts in self.starts.items()
        }
        # Sorted, so that a checkpoint knows the trace again in another process.
        self._counted = [
            sorted(
                {f for name, own in self.schedule.items() if own == index for f in self.flows[name]}
            )
            for index in range(len(shared))
        ]
        lanes = [self._lanes(np.frombuffer(starts)) for starts in shared]
        self.legs = Leg(
            np.arange(len(points)),
            edges[:-1],
            edges[1:],
            xp.minimum(steps, _MOST_STEPS).astype(int),
            [opens for opens, _ in lanes],
            [closing for _, closing in lanes],
        )

    def _lanes(self, starts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        firsts = np.searchsorted(self.points, starts, side="right")
        closing = np.zeros(len(self.points), int)
        busy_until, openings = [-1], []
        for row in np.argsort(firsts, kind="stable"):
            if starts[row] < self.times[row]:
                if min(busy_until) >= firsts[row]:
                    busy_until.append(-1)
                lane = int(np.argmin(busy_until))
                busy_until[lane], closing[self.rows[row]] = self.rows[row], lane
                openings.append((firsts[row], lane))
        opens = np.zeros((len(self.points), len(busy_until)), bool)
        for opening in openings:
            opens[opening] = opening[0] > 0  # the first leg keeps what `start` has counted
        return opens, closing


def _weighted(name: str, series: str) -> str:
    return f"{WEIGHTED}{name} in {series}"


def added(counts: list[State], passed: Mapping[str, Array]) -> list[State]:
    return [{flow: count + passed[flow] for flow, count in lanes.items()} for lanes in counts]

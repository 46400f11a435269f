"""Scenarios: entries of `p` that take other values from a date on."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from numpyro.distributions import Distribution

from epijax.data._observations import Observations
from epijax.data._times import is_date
from epijax.dynamics.parameters._labels import Strata, is_labelled
from epijax.dynamics.parameters._names import Names
from epijax.dynamics.parameters._parameters import Parameters, TimeVarying, as_time
from epijax.runtime._errors import EpijaxError, ModelError, unknown_name
from epijax.runtime._jaxprs import is_traced


@dataclass(frozen=True, eq=False, repr=False)
class Scenario:
    """Other values for some entries of `p`, for `predict`.

    Parameters
    ----------
    changes
        By name, anything that `params` takes, or a function of `p` that returns the new value.
        That function sees each draw's own values at each time, without these changes.
    start, end
        The times or dates between which the changes hold. By default they always do.
    shift
        By name, the time by which a parameter's own curve is moved: -7 brings each of its changes
        a week earlier. A random walk keeps its last value where that reads past its end.
    hold
        The names of parameters that stay at the value they had just before `start`.

    Examples
    --------
    >>> lockdown = ej.Scenario({"beta": lambda p: p.beta / 2}, start="2020-03-23")
    >>> sooner = ej.Scenario(shift={"beta": -7})
    """

    changes: Mapping[str, Any] = field(default_factory=dict)
    _: KW_ONLY
    start: Any = None
    end: Any = None
    shift: Mapping[str, float] = field(default_factory=dict)
    hold: str | Sequence[str] = ()

    def __post_init__(self) -> None:
        if not isinstance(self.shift, Mapping) or not all(map(_is_number, self.shift.values())):
            raise ModelError('Give `shift` as a time for each name, such as {"beta": -7}.')
        if not isinstance(self.hold, Sequence) or self.hold and self.start is None:
            raise ModelError('Give `hold` as names with a start: hold="beta", start="2020-03-23".')
        if not isinstance(self.changes, Mapping) or not (names := self._names):
            raise ModelError('A scenario needs a dict of changes, such as {"beta": 0.2}.')
        for name in (name for name in names if names.count(name) > 1):
            raise ModelError(
                f"The scenario changes `{name}` twice. Give a list of scenarios to apply in turn."
            )
        for name, value in self.changes.items():
            if value is None or isinstance(value, str | Mapping | Distribution):
                raise ModelError(
                    f"The scenario sets `{name}` to {value!r}. Give a number, an array, a table, "
                    f"or a function of `p` such as `lambda p: p.{name} / 2`."
                )
        for when in (self.start, self.end):
            if not (when is None or _is_number(when) or is_date(when)):
                raise ModelError(f"A scenario starts and ends at one time or date, not {when!r}.")

    def __repr__(self) -> str:
        span = [f"{w} {t}" for w, t in (("from", self.start), ("until", self.end)) if t is not None]
        return " ".join(["Scenario changing", ", ".join(self._names), *span])

    @property
    def _names(self) -> list[str]:
        held = [self.hold] if isinstance(self.hold, str) else self.hold
        return [*self.changes, *self.shift, *held]


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float | np.number) and bool(np.isfinite(value))


class Changes:
    """Scenarios as `Request.scenario`, each applied on top of those before it."""

    def __init__(self, scenarios: Any, data: Observations | None) -> None:
        listed = [scenarios] if isinstance(scenarios, Scenario) else scenarios
        if not isinstance(listed, Sequence) or not all(isinstance(s, Scenario) for s in listed):
            raise EpijaxError(
                'Give `scenario` as ej.Scenario({"beta": 0.2}, start=...), or a list of them.'
            )
        self._spans = [(scenario, *_span(scenario, data)) for scenario in listed]
        self.start = min((start for _, start, _ in self._spans), default=np.inf)
        self._offered: dict[str, None] = {}
        self._in_force: set[tuple[Scenario, str]] = set()

    def __call__(self, params: dict[str, Any]) -> dict[str, Any]:
        self._offered |= dict.fromkeys(params)
        for scenario, start, end in self._spans:
            changed = {}
            for name in (name for name in scenario._names if name in params):
                value, always = scenario.changes.get(name), np.isinf([start, end]).all()
                if value is None and not isinstance(params[name], TimeVarying):
                    raise ModelError(
                        f"`p.{name}` does not vary in time, so there is no curve to shift or hold."
                    )
                if scenario.shift.get(name) == 0:  # so that not even rounding differs
                    self._in_force.add((scenario, name))
                elif always and (fixed := _always(value, params)) is not None:
                    changed[name] = fixed
                    self._in_force.add((scenario, name))
                else:
                    changed[name] = _Changed(name, scenario, start, end, params, self._in_force)
            params = params | changed
        return params

    def __str__(self) -> str:
        return "; ".join(repr(scenario) for scenario, _, _ in self._spans)

    def check(self) -> None:
        """After a run of the model, refuse a change that did nothing."""
        for scenario, _, _ in self._spans:
            for name in scenario._names:
                if name not in self._offered:
                    place = "A scenario changes entries of `p`, and there is no"
                    raise unknown_name(place, name, "parameters", self._offered)
                if (scenario, name) not in self._in_force:
                    raise ModelError(
                        f"Nothing reads `p.{name}` while the scenario holds, so changing it does "
                        "nothing. To change how the outbreak begins, leave out `start` and `end`."
                    )


def _span(scenario: Scenario, data: Observations | None) -> tuple[float, float]:
    start = -np.inf if scenario.start is None else float(as_time(scenario.start, data))
    end = np.inf if scenario.end is None else float(as_time(scenario.end, data))
    if not start < end:
        raise ModelError(f"The scenario ends at {scenario.end}, which is not after its start.")
    if data is not None and start >= data.times[-1]:
        raise ModelError(
            f"The scenario starts at {scenario.start}, but the prediction ends on "
            f"{data._when(-1)}. Start it earlier, or give a longer `horizon`."
        )
    return start, end


def _is_function(value: Any) -> bool:
    return callable(value) and not isinstance(value, TimeVarying)


class _NeedsPlacing(Exception):
    """A function of `p` read something that has no value without a time or the strata."""


def _always(value: Any, params: dict[str, Any]) -> Any:
    """A change that always holds as a plain entry of `params`, which `t0` too can read."""

    def look_up(name: str) -> Any:
        if isinstance(params[name], TimeVarying | list) or is_labelled(params[name]):
            raise _NeedsPlacing
        return params[name]

    try:
        return value(Names(params, "The scenario", "p", look_up)) if _is_function(value) else value
    except _NeedsPlacing:
        return None


@dataclass(frozen=True, eq=False)
class _Changed(TimeVarying):
    """One entry of `p` under a scenario. `on` makes `old` and `new` into `Parameters`."""

    name: str
    scenario: Scenario
    start: float
    end: float
    old: Any
    in_force: set[tuple[Scenario, str]]
    new: Any = None

    def __call__(self, t: Any) -> Any:
        # Differences, since a comparison of `t` itself would be found as each break once more.
        holds = (t - self.start >= 0) & (t - self.end < 0)
        if is_traced(t) or self.start <= t < self.end:
            self.in_force.add((self.scenario, self.name))
        old, new = self._values(t, None)
        return jnp.where(holds, new, old)

    def average(self, t: Any, span: Any) -> Any:
        self.in_force.add((self.scenario, self.name))
        length = jnp.where(span > 0, span, 1.0)
        begun, over = (jnp.clip((t + span - at) / length, 0, 1) for at in (self.start, self.end))
        old, new = self._values(t, span)
        share = begun - over
        return jnp.where(share >= 1, new, jnp.where(share > 0, old + share * (new - old), old))

    @property
    def breaks(self) -> Any:
        edges = np.array([at for at in (self.start, self.end) if np.isfinite(at)])
        with self.old.watching() as read:
            self._values(0.0, None)
        inner = [jnp.ravel(x.breaks) for x in (*read.values(), *self.new.varying.values())]
        return jnp.concatenate([edges, *inner, *(x + self._shift for x in inner if self._shift)])

    @property
    def _shift(self) -> float:
        return self.scenario.shift.get(self.name, 0.0)

    @property
    def ends_with_data(self) -> bool:
        return getattr(self.old[self.name], "ends_with_data", False)

    @property
    def unchanged(self) -> Any:
        old = self.old.values[self.name]
        return getattr(old, "unchanged", old)

    @property
    def by_row(self) -> bool:
        return getattr(self.unchanged, "by_row", False)

    def on(self, data: Observations | None, end: float) -> "_Changed":
        value = self.scenario.changes.get(self.name)
        given = {} if value is None or _is_function(value) else {self.name: value}
        params, needed = self.old, end
        if self._shift:
            params = {self.name: self.old[self.name]}
            needed = end if self.ends_with_data else max(end, min(end, self.end) - self._shift)
        elif not _is_function(value):
            # A table that is replaced for good need not reach any further.
            params = {self.name: self.old[self.name]}
            needed = min(end, self.start) if self.end > end else end
        old = Parameters(params, data, needed, factual=True)
        return replace(self, old=old, new=Parameters(given, data, min(end, self.end), factual=True))

    def match(self, strata: Strata) -> None:
        self.old.match(strata)
        self.new.match(strata)

    def check_from(self, first: float, data: Observations | None) -> None:
        held = self.name not in {**self.scenario.changes, **self.scenario.shift}
        self.old.check_from(
            min(first, self.start if held else max(first, self.start) - self._shift)
        )
        self.new.check_from(max(first, self.start))

    def _values(self, t: Any, span: Any) -> tuple[Any, Any]:
        place, value = f"The scenario's `{self.name}`", self.scenario.changes.get(self.name)
        p = self.old.at(t, place, span)
        if self._shift:
            new = self.old.at(t - self._shift, place, span)[self.name]
        elif value is None:
            new = self.old.at(self.start - 1e-11 * (1 + abs(self.start)), place)[self.name]
        else:
            new = value(p) if _is_function(value) else self.new.at(t, place, span)[self.name]
        if is_labelled(new):
            raise ModelError(f"{place} returns a table, whose labels would be lost. Give an array.")
        old = p[self.name]
        try:
            old, new = jnp.broadcast_arrays(jnp.asarray(old, float), jnp.asarray(new, float))
        except (TypeError, ValueError) as error:
            raise ModelError(f"{place} must be numbers that fit its old shape: {error}") from None
        return old, new

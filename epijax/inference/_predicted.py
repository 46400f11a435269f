"""One predicted draw, read from its trace: parameters, series and curves, under their names."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from epijax.data._completion import FINAL
from epijax.dynamics.compartments._next_generation import checked_infections
from epijax.program._late import IN_FULL
from epijax.program._likelihood import (
    TURNOVER,
    Labelled,
    OwnCourse,
    running,
)
from epijax.program._sites import (
    Site,
    Sites,
    compartments_of,
    labelled_site,
    on_time_axis,
    site_dims,
    strata_of,
    time_dim,
)
from epijax.program._trace import Call, ModelTrace
from epijax.runtime._errors import ModelError, ModelWarning, listing, unknown_name, warn
from epijax.runtime._jaxprs import is_traced


class Entry(NamedTuple):
    values: Any
    site: Site
    kind: str = ""
    scoped: str = ""  # its name under a `scope`
    peaks: str = ""  # "smooth" or "random", where a finer grid would place its peak better
    attrs: Mapping[str, str] = {}  # each with the name of another entry


class Drawn(NamedTuple):
    """Each mapping goes by the name that the prediction shows."""

    parameters: dict[str, Entry]
    predictions: dict[str, Entry]  # on the data's rows
    course: dict[str, Entry]  # at the request's own times


def collect(trace: ModelTrace, fitted: Sites, infections: Any) -> Drawn:
    drawn, data = Drawn({}, {}, {}), trace.data
    kinds = {g.scope + n: kind for g, out, _ in trace.calls for n, kind in out.kinds.items()}
    for name, site in trace.sites.items():
        observed = name in trace.series or name in fitted.observed
        if observed or name in fitted.latent or site["type"] == "deterministic":
            value = jnp.asarray(site.get("redrawn", site["value"]))
            dims = site_dims(site | {"value": value, "is_observed": observed}, trace)
            timed = data is not None and dims[:1] == (time_dim(data),)
            entry = Entry(value, Site(value.shape, dims), kinds.get(name, ""))
            (drawn.predictions if observed or timed else drawn.parameters)[name] = entry

    source = None if infections is None else _source(trace, infections)
    _add(drawn, trace, _curves(trace, source, infections), "_latent")
    _add(drawn, trace, _varying(trace), "_parameter")
    _add_completed(drawn.predictions, trace)
    if source is not None and source.outcome.spread is not None:
        curves = _spread(source, trace, source.outcome.spread(infections))
        for group in (drawn.predictions, drawn.course):  # the model's own make way
            group |= {f"{name}_parameter": group[name] for name in curves if name in group}
        _add(drawn, trace, curves, "")
    return drawn


def _add_completed(predictions: dict[str, Entry], trace: ModelTrace) -> None:
    """Beside each series with late reports, its final values, and its draws at full size."""
    for given, outcome, _ in trace.calls:
        for own, completed in outcome.completed.items():
            name = given.scope + own if own in outcome.series else own + given.suffix
            if completed.final is None or name not in predictions:
                continue
            if completed.in_full is None:  # the series' own draws are its final values
                predictions[name] = predictions[name]._replace(attrs={"final_of": name})
                continue
            if taken := predictions.keys() & {name + FINAL, name + IN_FULL}:
                raise ModelError(
                    f"A prediction needs the name {listing(taken)} for `{name}`, which has late "
                    "reports. Give the model's own another."
                )
            like = predictions[name]._replace(scoped="")
            predictions[name + FINAL] = like._replace(
                values=completed.final, attrs={"final_of": name}
            )
            predictions[name + IN_FULL] = like._replace(
                values=completed.in_full, kind="", attrs={"same_as": name}
            )


class _Curve(NamedTuple):
    """What one call knows of a curve: on its rows, at its own times, and as a running total."""

    call: Call
    own: str  # its name there
    rows: Labelled
    fine: Labelled | None = None
    total: Any = None


def _add(drawn: Drawn, trace: ModelTrace, curves: dict[str, _Curve], suffix: str) -> None:
    for name, (call, own, rows, fine, total) in curves.items():
        name += suffix * (name in drawn.predictions)
        entry = _entry(name, rows, call, trace, own)
        if name not in TURNOVER:
            drawn.predictions[name] = entry
        if fine is None or trace.request.own is None or not isinstance(_rows(call, trace), slice):
            continue
        # The time axis has the same name as on the rows.
        site = entry.site._replace(shape=fine.values.shape)
        course, kind = call.outcome.course, rows.kind or fine.kind
        values = _from_start(fine.values, call, trace, 0.0 if kind else jnp.nan)
        peaks = ""
        if course is not None and own in course.finer:
            peaks = "random" if course.random else "smooth"
        drawn.course[name] = Entry(values, site, kind, entry.scoped, peaks)
        if total is not None:
            drawn.course[running(name)] = Entry(
                total, site, "total", entry.scoped and running(entry.scoped)
            )


def _from_start(values: Any, call: Call, trace: ModelTrace, before: float) -> Any:
    """With the value `before` until the call's process has started."""
    assert trace.request.own is not None
    if call.outcome.clock is None:
        return values
    started = trace.request.own.times >= call.outcome.clock.start
    return jnp.where(started.reshape(-1, *[1] * (values.ndim - 1)), values, before)


def _curves(trace: ModelTrace, source: Call | None, infections: Any) -> dict[str, _Curve]:
    curves: dict[str, _Curve] = {}
    for call in sorted(trace.calls, key=lambda call: _rows(call, trace) is None):
        course = call.outcome.course or OwnCourse({})
        for own, curve in call.outcome.curves.items():
            if call is source and own in _listed(infections):
                curve = curve._replace(kind="infection")
            name = _unused(own + call.given.suffix, curves)
            curves[name] = _Curve(call, own, curve, course.curves.get(own), course.totals.get(own))
    return curves


def _spread(call: Call, trace: ModelTrace, found: dict[str, Labelled]) -> dict[str, _Curve]:
    data = call.likelihood.data
    rows = np.searchsorted(trace.request.own_time(data).times, data.times)
    return {
        name: _Curve(call, "", x._replace(values=x.values[rows]), x)
        if x.values.ndim
        else _Curve(call, "", x)
        for name, x in found.items()
    }


def _varying(trace: ModelTrace) -> dict[str, _Curve]:
    """Random walks, and parameters that vary in time."""
    walks: dict[str, _Curve] = {}
    curves: dict[str, _Curve] = {}
    seen: list[tuple[str, Any]] = []
    for call in trace.calls:
        given, outcome, likelihood = call
        if likelihood is None:
            walks |= {own + given.suffix: _Curve(call, own, x) for own, x in outcome.kept.items()}
        elif likelihood.parameters is not None and on_time_axis(likelihood.data, trace):
            data, parameters = likelihood.data, likelihood.parameters
            times = trace.request.own_time(data).times
            for own, fine in parameters.by_time(times, strata_of(likelihood)).items():
                value = own, parameters.given.get(own)
                if not any(_same(value, earlier) for earlier in seen):
                    rows = fine._replace(values=fine.values[np.searchsorted(times, data.times)])
                    between = None if parameters.values[own].by_row else fine
                    curves[_unused(own, curves)] = _Curve(call, own, rows, between)
                    seen.append(value)
    return walks | curves


def _entry(name: str, curve: Labelled, call: Call, trace: ModelTrace, own: str) -> Entry:
    rows, scope = _rows(call, trace), call.given.scope
    if rows is not None and curve.values.ndim:
        curve = curve._replace(values=curve.values[rows])
    site = labelled_site(name, curve, None if rows is None else trace.data)
    return Entry(curve.values, site, curve.kind, scope and own and scope + own)


def _rows(call: Call, trace: ModelTrace) -> Any:
    """Those of a call's curves that lie on the result's time axis, if they span it."""
    if call.likelihood is None or trace.data is None or on_time_axis(call.likelihood.data, trace):
        return slice(None)
    rows = call.likelihood.data._index().get_indexer(trace.data._index())
    return rows if rows.min() >= 0 else None


def _unused(name: str, taken: dict[str, _Curve]) -> str:
    """A second of the same name gets the suffix `_2`, and so on."""
    numbered = (f"{name}_{number}" for number in range(2, len(taken) + 2))
    return next(each for each in (name, *numbered) if each not in taken)


def _listed(infections: Any) -> list[str]:
    return [infections] if isinstance(infections, str) else list(infections)


def flows_of(call: Call) -> Any:
    return getattr(compartments_of(call.likelihood), "flows", {})


def _source(trace: ModelTrace, infections: Any) -> Call | None:
    """The first call that has these flows, or None if they come with their Rt unasked."""
    names = _listed(infections)
    curves = [item for call in trace.calls for item in call.outcome.curves.items()]
    if names and {*names} <= {name for name, curve in curves if curve.kind == "infection"}:
        return None
    calls = [call for call in trace.calls if call.outcome.spread and flows_of(call)]
    if not calls:
        for own in [name for name, curve in curves if curve.kind == "infection"][:1]:
            raise ModelError(f"The infections of this model are `{own}`. Leave out `infections`.")
        raise ModelError(
            "`infections` needs a model that observes a process of `Compartments` on the data's "
            "times. In any other model, record `ej.reproduction_number` as a deterministic site."
        )
    flows = dict.fromkeys(name for call in calls for name in flows_of(call))
    for name in (name for name in names if name not in flows):
        raise unknown_name("`infections` names", name, "flows", flows)
    first, *others = (call for call in calls if not names or names[0] in flows_of(call))
    one = first.likelihood
    checked_infections(compartments_of(one), names)
    if any(
        other.process is not one.process or not _same(other.parameters.given, one.parameters.given)
        for *_, other in others
    ):
        warn(
            f"The model observes `{names[0]}` {len(others) + 1} times, with different parameters "
            "or processes. `R0`, `Rt` and `attack_rate` are those of the first. For the others, "
            "record `ej.reproduction_number` as a deterministic site, or give their compartments "
            "and flows names of their own.",
            ModelWarning,
        )
    return first


def _same(one: Any, other: Any) -> bool:
    """Whether two trees are sure to be equal. A traced value equals only itself."""
    (ones, shape), (others, other_shape) = jax.tree.flatten(one), jax.tree.flatten(other)
    return str(shape) == str(other_shape) and all(
        a is b or (not is_traced((a, b)) and np.array_equal(a, b))
        for a, b in zip(ones, others, strict=True)
    )

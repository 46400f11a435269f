"""Data against predictions."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from epijax.analysis._course import Epidemic
from epijax.data._times import as_times
from epijax.output._course import Course, adds_up, by_week
from epijax.output._final_counts import is_nowcast
from epijax.output._followed import followed
from epijax.output._marks import draw_bands, draw_data, draw_so_far
from epijax.output._observed import as_reported, evened, uncensored, with_final
from epijax.output._scale import check_for_log, value_axis
from epijax.output._style import (
    BLUE,
    ORANGE,
    VERMILION,
    caption,
    mark_forecast,
    panels,
    plain,
    quantiles,
    small_panels,
    time_axis,
    unit_of,
)
from epijax.output._words import Titles
from epijax.runtime._errors import EpijaxError, EpijaxWarning, check_count, unknown_name, warn

_MOST_PANELS, _MOST_LARGE = 120, 12
_LEAST_ROWS = 21  # of a nowcast: three weeks of days, or a season of weeks
_SLIGHT = 0.1  # of a final count


def predictive(
    prediction: xr.DataTree,
    names: str | Sequence[str] | None = None,
    *,
    paths: int = 0,
    truth: Mapping[str, Any] | None = None,
    log: bool = False,
    weekly: bool = False,
    titles: Mapping[str, str] | None = None,
) -> Figure:
    """Plot prior or posterior predictions against the data, with a panel for each stratum.

    A survey, whose distribution is binomial with a known total, is drawn as shares with their 95%
    intervals. A range is a bar, or a triangle at its one end. Where reports are late, the bands
    are at full size, and the final counts stand beside those so far. Of a nowcast, only the last
    rows are drawn.

    Parameters
    ----------
    prediction
        What `predict` or `nowcast` returned. Choose strata with `prediction.sel(age=["0-19"])`,
        and dates with `prediction.sel(date=slice("2024-10-01", None))`.
    names
        Series, compartments or flows. The default is the observed series. Compartments and flows
        are drawn between the rows too, and a flow as its number for each unit of time.
    paths
        Draw this many sample paths, instead of the median and the 50% and 90% bands.
    truth
        True curves by name, with a value for each row from the first.
    log
        Use a log axis, on which zeros still show.
    weekly
        Add daily counts up into whole weeks, one of which ends on the data's last day.
    titles
        What to call any series or stratum, such as `{"06": "California"}`.
    """
    check_count("paths", paths, least=0)
    children = getattr(prediction, "children", {})
    kind = next((k for k in ("posterior", "prior") if f"{k}_predictive" in children), None)
    if kind is None:
        raise EpijaxError("`predictive` plots what `ej.predict(model, data, result)` returns.")
    draws = prediction[f"{kind}_predictive"].to_dataset()
    observed = prediction["observed_data"].to_dataset() if "observed_data" in children else {}
    plottable = [str(name) for name, values in draws.items() if values.ndim > 2]
    if names is None:
        names = [str(name) for name in observed if name in plottable] or plottable
    names = [names] if isinstance(names, str) else names
    for name in {*names, *(truth or {})} - set(plottable):
        raise unknown_name("The prediction has no curve", name, "curves", plottable)
    cells = [(name, cell) for name in names for cell in _cells(draws[name])]
    if nowcast := is_nowcast(prediction):  # two columns of labels need not form a full grid
        cells = [(name, cell) for name, cell in cells if observed[name].isel(cell).notnull().any()]
    if not 0 < len(cells) <= _MOST_PANELS:
        raise EpijaxError(
            f"That makes {len(cells)} panels; 1 to {_MOST_PANELS} can be drawn. Choose `names`, "
            "or some strata with `prediction.sel(...)`."
        )

    if nowcast and "value" in names:  # the name of a table's one series, if it has no other
        titles = {"value": "count", **(titles or {})}
    title, courses, truths, units = Titles(titles), [], [], {}
    strata = [[draws[name][dim].values[at] for dim, at in cell.items()] for name, cell in cells]
    if text := title.unused([*names, *(label for labels in strata for label in labels)]):
        warn(text, EpijaxWarning)
    epidemic = Epidemic(prediction, "predictive")
    for name, cell in cells:
        pair = [_course(prediction, draws, name, cell)]
        flow = name in epidemic.course and epidemic.is_flow(name) and not weekly
        if truth and name in truth:
            where: Any = (slice(None), *cell.values())
            known = np.asarray(truth[name], float)[where]
            pair.append(_true_course(known, pair[0], flow))
        if name in epidemic.course and not weekly:
            pair[0] = followed(epidemic, epidemic[name].isel(cell))._replace(along=pair[0].along)
        if not weekly and evened(pair[0], prediction, name):
            pair, flow = [evened(each, prediction, name) or each for each in pair], True
        units[name] = f" {epidemic.unit}" * flow + " (share)" * (pair[0].tested is not None)
        if weekly:
            pair = [by_week(each, name, adds_up(draws, name, observed)) for each in pair]
        if log:
            check_for_log(name, pair[0].data, quantiles(pair[0].curves[0], [0.5]))
        courses.append(pair[0])
        truths.append(pair[1:])

    small, unit = len(cells) > _MOST_LARGE, unit_of(log, weekly)
    length = draws[cells[0][0]].shape[2]
    if nowcast:
        first = _first_shown(courses)
        courses, length = [course.rows(first) for course in courses], len(courses[0].times) - first
        truths = [[true.rows(first) for true in each] for each in truths]
    colour = BLUE if kind == "posterior" else ORANGE
    figure, axes = small_panels(len(cells)) if small else panels(len(cells), length=length)
    for ax, (name, _), labels, course, true in zip(
        axes, cells, strata, courses, truths, strict=True
    ):
        _draw(ax, course, true, paths, colour, nowcast, log, small)
        if not small:
            ax.set_ylabel(plain(title(name)) + units[name] + unit)
        both = small and len(names) > 1
        ax.set_title(plain(title(*[name] * both, *labels)), fontsize="medium")
    ahead = courses[0].past < len(courses[0].times)
    heading = "Prior predictive" if kind == "prior" else "Fit and forecast" if ahead else "Fit"
    heading = "Final counts, once the late reports are in" if nowcast else heading
    heading += f": {plain(title(*names))}{unit}" * small
    caption(
        figure, heading + ": the fit failed its checks" * bool(prediction.attrs.get("problems"))
    )
    return figure


def _course(prediction: xr.DataTree, draws: xr.Dataset, name: str, cell: dict[Any, int]) -> Course:
    """The times and draws of one stratum of a curve, with its data if it is an observed series."""
    observed: Any = prediction.children.get("observed_data", xr.Dataset())
    axis = draws[name].dims[2]
    times = draws[axis].values

    def pick(curve: xr.DataArray) -> np.ndarray:
        return curve.isel(cell).values.reshape(-1, len(times)).astype(float)

    values = pick(uncensored(draws, name))
    along = next((x.attrs.get("along", "time") for x in observed.data_vars.values()), "time")
    course = Course(times, values, None, observed.sizes.get(axis, len(times)), along=along)
    if name not in observed or observed[name].ndim != draws[name].ndim - 2:
        return course
    stratum = tuple(cell.values())
    course = course._replace(data=observed[name].values[:, *stratum])
    return as_reported(with_final(course, draws, name, pick), prediction, name, stratum)


def _first_shown(courses: list[Course]) -> int:
    """A nowcast's rows that are far from final, and as many again before them."""
    medians = np.nansum([quantiles(course.curves[0], [0.5])[0] for course in courses], axis=0)
    so_far = np.nansum(np.array([course.data for course in courses]), axis=0)
    far = np.abs(medians - so_far) > _SLIGHT * medians
    rows = len(far) - far.argmax() if far.any() else 0
    return int(max(len(far) - max(2 * rows, _LEAST_ROWS), 0))


def _true_course(known: np.ndarray, on_rows: Course, flow: bool) -> Course:
    """Users' values by row, in the units of the panel."""
    times, known = on_rows.times, known[: len(on_rows.times)]
    known = np.pad(known, (0, len(times) - len(known)), constant_values=np.nan)
    if flow and len(times) > 1:
        gaps = np.diff(as_times(times)[0])
        gaps = np.r_[gaps[0], gaps]
        known = known / np.where(gaps > 0, gaps, np.nan)
    known = known if on_rows.tested is None else known / on_rows.tested
    return Course(times, known[None], None, on_rows.past, since=on_rows.since)


def _cells(draws: xr.DataArray) -> Iterator[dict[Any, int]]:
    for index in np.ndindex(draws.shape[3:]):
        yield dict(zip(draws.dims[3:], index, strict=True))


def _draw(
    ax: Axes,
    course: Course,
    truths: list[Course],
    paths: int,
    colour: str,
    nowcast: bool,
    log: bool,
    small: bool,
) -> None:
    times, (draws,), due = course.times, course.curves, course.due
    shown = [draws]
    if paths:
        whole = draws[~np.isnan(draws[:, due]).any(axis=1)]
        chosen = whole[np.unique(np.linspace(0, len(whole) - 1, paths).astype(int))[: len(whole)]]
        due = due[np.argsort(course.middles[due], kind="stable")]
        lines = ax.plot(
            course.middles[due], chosen[:, due].T, color=colour, alpha=0.35, linewidth=0.8
        )
        for line in lines[:1]:
            line.set_label(f"{len(chosen)} draws")
        shown = list(chosen[:, None])
    else:
        draw_bands(ax, course, colour)
    data = None if course.data is None else (draw_so_far if nowcast else draw_data)(ax, course)
    for true in truths:
        ax.plot(true.middles[true.due], true.curves[0][0, true.due], "--", color=VERMILION,
                label="truth")  # fmt: skip
        shown += true.curves
    if 0 < course.past < len(times):
        mark_forecast(ax, times[course.past - 1], times[-1])
    # The last band of a nowcast, like a forecast's fan, must not flatten the rest.
    value_axis(ax, shown, data, past=0 if nowcast else course.past, log=log, small=small)
    time_axis(ax, times, small, along=course.along)

"""The section on the epidemic behind the data."""

import re
from collections.abc import Callable

import pandas as pd
import xarray as xr
from markupsafe import Markup

from epijax.analysis._course import Epidemic
from epijax.analysis._draws import cells, times_of, total
from epijax.analysis._endemic import is_endemic
from epijax.analysis._outcomes import outcomes
from epijax.output._course import Course
from epijax.output._followed import followed
from epijax.output._report._figures import over_time
from epijax.output._report._html import (
    Section,
    cell,
    folded,
    grid,
    left_out,
    paragraph,
    table,
)
from epijax.output._report._subject import Subject
from epijax.output._report._transmission import has_rt, transmission
from epijax.output._report._trend import shades
from epijax.output._words import day, percent, rounded, span
from epijax.program._likelihood import EFFECTIVE_SIZE
from epijax.runtime._errors import silenced

_MOST_HIDDEN = 9
_TOLD_ELSEWHERE = ("informed", "attack_rate", "stratum_attack_rate", "stratum_growth_rate")
_OUTCOMES = {"peak_time": "time of the peak", "peak_size": "size of the peak"}
_SAID: dict[str, Callable[[float], str]] = {
    "R0": "{:.2f}".format,
    "Rt": "{:.2f}".format,
    "attack_rate": percent,
    "susceptible": percent,
    "incidence": rounded,
    "peak_size": rounded,
}


def epidemic(subject: Subject) -> Section | None:
    if subject.model is None:
        return _hidden_curves(subject, subject.group("states"), None)
    forecast = subject.forecast
    draws, parts = forecast.draws, []
    told = [*_TOLD_ELSEWHERE, *subject.group("observed_data")]
    if has_rt(forecast.epidemic):
        rt, infections = transmission(forecast.epidemic)
        shaded = shades(forecast.epidemic)
        shown = [
            over_time(rt.label, rt.unit, rt.course, level=1.0, shaded=shaded),
            over_time(infections.label, infections.unit, infections.course, shaded=shaded),
        ]
        parts += [table(_outcomes(subject), "words"), grid(shown)]
        told.append("Rt")
    elif forecast.no_rt:
        parts.append(paragraph(f"There is no Rt. {forecast.no_rt}", "note"))
    elif subject.compartments:
        parts.append(paragraph("For Rt, name the flows of new infections as `infections`.", "note"))
    counts = [name for name, x in draws.items() if "kind" in x.attrs]
    others = draws.drop_vars([*told, *counts], errors="ignore")
    if hidden := _hidden_curves(subject, others, forecast.epidemic):
        parts.append(folded("Hidden states", Markup("").join(hidden.parts)))
    return Section(parts) if parts else None


def _outcomes(subject: Subject) -> pd.DataFrame:
    epidemic, end = subject.forecast.epidemic, subject.data._index()[-1] if subject.timed else None
    end = end if is_endemic(epidemic, end) else None  # as in the opening words
    with silenced():  # the table itself tells of a peak that is still to come
        figures = outcomes(epidemic.prediction, end=end, year=subject.year)
    rows = []
    for name, *values, about in figures.itertuples():
        head, _, labels = name.removesuffix("]").partition("[")
        text = "{} ({} to {})".format(*map(_SAID.get(head, cell), values))
        if head == "peak_time" and not isinstance(values[0], float):
            median, first, last = values
            text = f"{day(median)} ({span(first, last).removesuffix(f' {median.year}')})"
        if head == "peak_time" and pd.isna(values[0]):  # a level curve has none
            continue
        label = subject.title(_OUTCOMES.get(head, head.replace("_", " ")), *labels.split(", "))
        about = re.sub(r"\d{4}-\d\d-\d\d(?!T)", lambda date: day(date[0]), about)
        if head.startswith("peak"):  # which is always that of the new infections
            what = f"new infections {epidemic.unit}" if head == "peak_size" else "of new infections"
            about = what + "".join(about.partition(", ")[1:])
        rows.append([label.removesuffix(", "), text, about.replace("`", "")])
    return pd.DataFrame(rows, columns=["", "median (90% interval)", "about"]).set_index("")


def _hidden_curves(subject: Subject, draws: xr.Dataset, whole: Epidemic | None) -> Section | None:
    names = [
        str(name)
        for name, values in draws.items()
        if values.dims[1:2] in (("date",), ("time",))
        and not str(name).startswith(("_", EFFECTIVE_SIZE))
        and "same_as" not in values.attrs
    ]
    if not names:
        return None
    compartments = {name for each in subject.compartments for name in each.names}
    figures = []
    for name in names[:_MOST_HIDDEN]:
        values = draws[name] if whole is None else whole[name]
        if name in compartments:
            caption, unit = subject.title(name) + ", all strata" * (values.ndim > 2), "number"
        else:  # rates do not add up
            caption, unit = subject.title(name, *next(cells(values, 2))[0]), "value"
            values = values.isel(dict.fromkeys(values.dims[2:], 0))
        if whole is None:
            course = Course(times_of(values), total(values).astype(float), None, values.shape[1])
        else:
            course = followed(whole, values)
        figures.append(over_time(caption, unit, course))
    return Section([grid(figures, "small"), left_out(_MOST_HIDDEN, len(names), "curves")])

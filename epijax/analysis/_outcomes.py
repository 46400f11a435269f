"""The figures that sum up an epidemic."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from epijax.analysis._course import Epidemic, Span, at
from epijax.analysis._draws import (
    cells,
    curve,
    fitted_rows,
    interval,
    is_walk,
    labelled,
    moment,
    pass_on_problems,
    times_of,
)
from epijax.analysis._endemic import (
    Year,
    check_year,
    has_turnover,
    incidence,
    is_endemic,
    recent,
    susceptible_share,
    year_of,
)
from epijax.analysis._peaks import peak_rows
from epijax.analysis._rt_table import bases, rt_table
from epijax.dynamics.renewal._stated import FROM_FIRST_CASES
from epijax.program._likelihood import PERIOD
from epijax.runtime._errors import EpijaxError, listing, silenced

Rows = dict[str, list[Any]]


class _Rounded(pd.DataFrame):
    """A table that prints three digits. `round` would skip its columns, as they hold dates too."""

    def __repr__(self) -> str:
        return repr(self.map(_shown))

    def _repr_html_(self) -> str | None:
        return self.map(_shown)._repr_html_()  # type: ignore[operator]


def _shown(cell: Any) -> Any:
    if not isinstance(cell, float | np.floating):
        return cell
    return f"{cell:,.0f}" if abs(float(cell)) >= 99.95 else f"{cell:#.3g}"


def outcomes(
    prediction: xr.DataTree,
    *,
    peak: str | None = None,
    prob: float = 0.9,
    by_date: bool = False,
    by_stratum: bool = False,
    start: Any = None,
    end: Any = None,
    year: float | None = None,
) -> pd.DataFrame:
    """Tabulate R0, Rt, the attack rate or the incidence, and the time and size of the peak.

    They come from the process itself, so the data's dates do not change them.

    Parameters
    ----------
    prediction
        What `predict` returned. All but the peak need its `infections`.
    peak
        The compartment, flow or series whose peak is wanted, summed over its strata. The default
        is the new infections. A flow is given for each unit of time: a day, for dated data.
    prob
        The probability inside each central interval.
    by_date
        Give a row for each of the prediction's `times` instead, or else for each of its rows. It
        has Rt, the new infections for each unit of time, their `growth_rate`, their
        `doubling_time` (negative for a halving time) and the `chance_growing`. A renewal process
        adds the row's `basis`: "data", "partial data" where under half of that date's infections
        have had time to be reported, "no cases" where none was reported around it, or "forecast".
    by_stratum
        Add rows for each stratum's Rt, its peak, and the growth rate of its infections.
    start, end
        The first and last dates, or the times, of the attack rate, the incidence and the peak.
        The default is the whole prediction. For the incidence and for an endemic disease's peak it
        is the last year, or the later half where the length of a year is unknown.
    year
        The units of time in a year, such as 52, where the data have no dates.

    Returns
    -------
    A row for each figure, with its `median`, `lower` and `upper`, and what it is `about`. Rt is
    that of the data's last row. There is no R0 where the epidemic may have been under way: with a
    random walk, or in a renewal process without a population, unless its `initial` lists the first
    cases. Where people are born or lose immunity, there is the `incidence`
    for each person and year and the share that is `susceptible`, and an endemic disease has no
    attack rate. The table prints rounded, and holds the exact values.
    """
    epidemic = Epidemic(prediction, "outcomes")
    infections = epidemic.infections
    epidemic.require_course("outcomes")
    check_year(year)
    if (peak is None or by_date) and not infections:
        raise EpijaxError(
            'Say which flows are infections, as in ej.predict(..., infections="infection"), or '
            'name the curve whose peak you want, as in peak="I".'
        )
    pass_on_problems(prediction)
    if by_date and by_stratum:
        raise EpijaxError(
            "Give `by_date` or `by_stratum`. The prediction holds `stratum_Rt` by date."
        )
    if by_date:
        if start is not None or end is not None:
            raise EpijaxError("`by_date` takes no `start` or `end`. Choose the table's rows.")
        return rt_table(epidemic, prob)
    names, endemic = infections if peak is None else [peak], is_endemic(epidemic, end)
    rows: Rows = {}
    if infections:
        if not _was_under_way(epidemic):
            rows["R0"] = [*interval(epidemic.rows["R0"].values, prob), _about_R0(epidemic)]
        rows |= _now(epidemic, "Rt", "on", prob)
        rows |= {} if endemic else _attack_rows(epidemic, start, end, prob)
    span = _span_of_peak(epidemic, names[0], start, end)
    if has_turnover(epidemic):
        length = year_of(epidemic, year)
        lately = recent(epidemic, length, start, end)
        rows |= _endemic_rows(epidemic, length, lately, prob)
        span = lately if endemic else span
    summed: Any = sum(epidemic[name] for name in names)
    name, unit = " + ".join(names), epidemic.unit * epidemic.is_flow(names[0])
    _check_resolved(epidemic, names)
    rows |= peak_rows(summed, name, unit, span, prob, endemic)
    if by_stratum:
        if summed.ndim < 3:
            raise EpijaxError(f"`by_stratum` needs strata, and {listing(names)} has none.")
        rows |= _now(epidemic, "stratum_Rt", "on", prob)
        rows |= _now(epidemic, "stratum_growth_rate", f"of infections, {epidemic.unit}, on", prob)
        for labels, values in cells(summed, 2):
            one = xr.DataArray(values, {summed.dims[1]: times_of(summed)}, summed.dims[:2])
            with silenced():  # each row says if it is still rising
                found = peak_rows(one, name, unit, span, prob, endemic)
            rows |= {labelled(figure, labels): row for figure, row in found.items()}
    columns = ["median", "lower", "upper", "about"]
    table = pd.DataFrame.from_dict(rows, orient="index", columns=columns)
    return _Rounded(table.rename_axis("outcome"))


def _was_under_way(epidemic: Epidemic) -> bool:
    """Whether its first R is only that of the data's first date, and so no R0."""
    if epidemic.rows["R0"].attrs.get("kind") == FROM_FIRST_CASES:
        return False
    groups = [name for name in ("posterior", "prior") if name in epidemic.prediction.children]
    has_walk = any(is_walk(site) for name in groups for site in epidemic.prediction[name].data_vars)
    # Without a population, a renewal process knows nothing of who is still susceptible.
    return has_walk or ("informed" in epidemic.rows and "attack_rate" not in epidemic.rows)


def _about_R0(epidemic: Epidemic) -> str:
    return "over a whole cycle" if PERIOD in epidemic.rows else "at the start"


def _now(epidemic: Epidemic, name: str, about: str, prob: float) -> Rows:
    """A figure on the data's last row, for each of any strata."""
    if name not in epidemic.rows:
        return {}
    values = curve(epidemic.rows, name)
    times = times_of(values)
    last = fitted_rows(epidemic.prediction, times) - 1
    about = f"{about} {moment(times[last])}"
    if "informed" in epidemic.rows:
        basis = bases(epidemic.prediction, epidemic.rows)[last]
        about += f", from {basis}" * (basis != "data")
    return _rows(name, values[:, last], about, prob)


def _rows(name: str, values: xr.DataArray, about: str, prob: float) -> Rows:
    return {
        labelled(name.removeprefix("stratum_"), labels): [*interval(draws, prob), about]
        for labels, draws in cells(values, 1)
    }


def _attack_rows(epidemic: Epidemic, start: Any, end: Any, prob: float) -> Rows:
    rows: Rows = {}
    for name in (name for name in ("attack_rate", "stratum_attack_rate") if name in epidemic):
        span = epidemic.span(name, start, end)
        rates, about = at(epidemic[name], span.end), f"by {moment(span.ends[1])}"
        if start is not None:
            rates, about = rates - at(epidemic[name], span.start).fillna(0.0), str(span)
        rows |= _rows(name, rates, about, prob)
    # With reinfections it can pass everybody, and only the incidence means something.
    repeated = has_turnover(epidemic) and any(row[0] > 1 for row in rows.values())
    return {} if repeated else rows


def _endemic_rows(epidemic: Epidemic, year: Year, span: Span, prob: float) -> Rows:
    about = f"infections for each person and {year.name}, {span}"
    about += "; give `year` for a yearly figure" * (year.length is None)
    overall, by_stratum = incidence(epidemic, year, span)
    rows = _rows("incidence", overall, about, prob) | _rows("incidence", by_stratum, about, prob)
    share = susceptible_share(epidemic, span)
    return rows | _rows("susceptible", share, f"share of the people, {span}", prob)


def _span_of_peak(epidemic: Epidemic, name: str, start: Any, end: Any) -> Span:
    """A series may have fewer rows than the course has times."""
    widest = name if name in epidemic.course or not epidemic.course else next(iter(epidemic.course))
    return epidemic.span(str(widest), start, end)


def _check_resolved(epidemic: Epidemic, names: list[str]) -> None:
    for name in (name for name in names if epidemic[name].attrs.get("unresolved")):
        raise EpijaxError(
            f"The peak of `{name}` is too sharp for the finest grid that fits in memory with so "
            "many draws. Predict with fewer `draws`, or over a shorter time."
        )

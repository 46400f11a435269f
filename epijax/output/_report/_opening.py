"""What was found, in sentences and one figure. It is said only of a fit that did not fail."""

from collections.abc import Iterator

import numpy as np
from markupsafe import Markup

from epijax.analysis._course import Span
from epijax.analysis._draws import fitted_rows, of_all, times_of
from epijax.analysis._endemic import incidence, is_endemic, recent, susceptible_share, year_of
from epijax.analysis._peaks import peaks
from epijax.analysis._rt_table import chance_growing
from epijax.data._times import as_dates
from epijax.output._report._figures import over_time
from epijax.output._report._html import (
    Finding,
    Level,
    Section,
    joined,
    marked,
    named,
    paragraph,
    tag,
)
from epijax.output._report._outlook import (
    Effect,
    ahead,
    effects,
    last_report,
    lead_figure,
)
from epijax.output._report._panels import (
    RATE,
    Panel,
    by_series,
    chance_of_rise,
    next_row,
    whole,
)
from epijax.output._report._pattern import broken_pattern
from epijax.output._report._premises import premises
from epijax.output._report._subject import Subject
from epijax.output._report._transmission import has_rt, transmission
from epijax.output._report._trend import LIKELY, SURE, shades, trend_of
from epijax.output._style import quantiles
from epijax.output._words import chance, day, percent, ranged, span
from epijax.runtime._errors import DataWarning, warn

_IN_DOUBT = "The epidemic may be {}, but the last days are unusual."
_UNUSUAL = "The last days break the usual pattern. Check them before you act on the trend."
_MOST_SERIES = 3
_PEAK = 1.1  # times the forecast's two ends, or a year's mean


def findings(subject: Subject) -> Section | None:
    """The words, and then the figure."""
    if subject.model is None or not subject.timed or not (series := by_series(subject)):
        return None
    leads = [whole(subject, panels).weekly() for panels in list(series.values())[:_MOST_SERIES]]
    pattern = broken_pattern(subject.forecast.prediction)
    trend = _endemic(subject) or _by_rt(subject, bool(pattern))
    trend = trend or _by_reports(leads[0], next(iter(series.values())), bool(pattern))
    first_effects = {effect.scenario: effect for effect in reversed(list(effects(subject)))}
    groups = {
        "Forecast": [_forecast(panel) for panel in leads if len(ahead(panel))],
        "Scenarios": [_effect(first_effects[x]) for x in subject.scenarios if x in first_effects],
    }
    parts = [tag("h2", trend[0]), tag("p", " ".join(trend[1:]))] if trend else []
    parts += [paragraph(pattern, "missing")] * bool(pattern)
    groups["What it rests on"] = [marked(text) for text in premises(subject)]
    for heading, sentences in groups.items():
        parts += [tag("h3", heading)] * bool(sentences) + [tag("p", text) for text in sentences]
    if not parts:
        return None
    note = "These are the model's estimates. Each is a median, with its 90% interval in brackets."
    if subject.modes:
        note += f" They pool {len(subject.modes)} separate modes, which may disagree."
    parts.append(tag("p", note, "note"))
    figures = [*_rt_figure(subject), lead_figure(subject, next(iter(series)))]
    if pattern:
        warn(pattern, DataWarning)
    doubts = [Finding(Level.CAUTION, _UNUSUAL)] * bool(pattern)
    return Section([joined(parts), tag("div", joined(figures))], doubts)


def _rt_figure(subject: Subject) -> list[Markup]:
    """For a renewal process, whose chief result it is."""
    epidemic = subject.forecast.epidemic
    if not has_rt(epidemic) or not (shaded := shades(epidemic)):
        return []
    rt = transmission(epidemic).rt
    return [over_time(rt.label, rt.unit, rt.course, level=1.0, shaded=shaded)]


def _headline(chance_up: float, sure: str, likely: str, unclear: str, up: str, down: str) -> str:
    odds, way = max(chance_up, 1 - chance_up), up if chance_up > 0.5 else down
    return (sure if odds >= SURE else likely if odds >= LIKELY else unclear).format(way)


def _endemic(subject: Subject) -> list[str]:
    """How common the disease is, since whether it rises this week is a matter of the season."""
    epidemic, end = subject.forecast.epidemic, subject.data._index()[-1]
    if not is_endemic(epidemic, end):
        return []
    year, R0 = year_of(epidemic, subject.year), epidemic.rows["R0"].values
    lately = recent(epidemic, year, None, end)
    persists = float(np.mean(R0[~np.isnan(R0)] > 1))
    headline = _headline(
        persists,
        "The disease is {}.",
        "The disease is probably {}.",
        "It is unclear whether the disease can persist.",
        "endemic",
        "unable to persist by itself",
    )
    rate = ranged(100 * incidence(epidemic, year, lately)[0].values)
    share = ranged(susceptible_share(epidemic, lately).values, percent)
    return [
        headline,
        f"From {span(*lately.ends)}, there were {rate} infections for each 100 people and "
        f"{year.name}, and {share} of the people were susceptible.",
        *_season(subject, lately),
        f"The basic reproduction number, R0, is {ranged(R0, '{:.2f}'.format)}.",
    ]


def _season(subject: Subject, lately: Span) -> Iterator[str]:
    new = subject.forecast.epidemic.new_infections()
    when, sizes = peaks(new, "infections", lately)[:2]
    length = lately.end - lately.start
    flows = subject.forecast.epidemic.infections
    totals = [subject.forecast.epidemic.added_up(name, lately) for name in flows]
    mean = np.nanmedian(sum(map(of_all, totals))) / length
    if np.median(sizes) > _PEAK * mean > 0:
        top = np.quantile(when, 0.5, method="nearest")
        date = day(as_dates(np.round([top]))[0] if lately.dated else round(top, 1))
        yield f"Infections peaked around {date}, at {np.median(sizes) / mean:.1f} times their mean."


def _by_rt(subject: Subject, is_in_doubt: bool) -> list[str]:
    epidemic = subject.forecast.epidemic
    if not has_rt(epidemic) or (trend := trend_of(epidemic)) is None:
        return []
    if not trend.has_cases:
        return [
            "No case has been reported lately.",
            f"So the data tell nothing of Rt {trend.when}.",
        ]
    growing, times = trend.chance, times_of(epidemic.rows["Rt"])
    way, odds = ("shrinking", 1 - growing) if growing <= 1 - LIKELY else ("growing", growing)
    sentences = [
        _headline(
            growing,
            _IN_DOUBT if is_in_doubt else "The epidemic is {}.",
            _IN_DOUBT if is_in_doubt else "The epidemic is probably {}.",
            "It is unclear whether the epidemic is growing or shrinking.",
            "growing",
            "shrinking",
        ),
        f"{'At face value, the' if is_in_doubt else 'The'} chance that it was {way} {trend.when} "
        f"is {chance(odds)}.",
        f"The reproduction number, Rt, was then {trend.rt}.",
    ]
    sentences += [f"At that pace, infections {trend.pace}."] * bool(trend.pace and not is_in_doubt)
    last = fitted_rows(epidemic.prediction, times) - 1
    sentences += ["Most later infections have not been reported yet."] * bool(
        trend.time < times[last]
    )
    # Near a peak, the forecast would otherwise seem to contradict the headline.
    later = chance_growing(epidemic.rows)[last + 1 :]
    turned = (1 - later if way == "growing" else later) >= LIKELY
    if odds >= LIKELY and turned.any():
        then, other = (
            day(times[last + 1 + turned.argmax()]),
            "shrinking" if growing > 0.5 else "growing",
        )
        sentences.append(f"By {then} it is likely to be {other}.")
    return sentences


def _by_reports(lead: Panel, strata: list[Panel], is_in_doubt: bool) -> list[str]:
    rise = chance_of_rise(lead.course)
    if np.isnan(rise.lean) or lead.unit == "running total":
        return []
    odds = "cannot be told, since the last is only a range" if rise.is_hidden else f"is {rise}"
    doubtful = "Reports may {}, but the last ones are unusual."
    sentences = [
        _headline(
            rise.lean,
            doubtful if is_in_doubt else "Reports are set to {}.",
            doubtful if is_in_doubt else "Reports will probably {}.",
            "It is unclear whether reports will rise or fall.",
            "rise",
            "fall",
        ),
        f"The chance that the report {lead.when(next_row(lead.course))} is higher than the last "
        f"{odds} ({lead.label}).",
    ]
    if len(strata) > 1:
        each = np.array([chance_of_rise(panel.weekly().course).lean for panel in strata])
        sentences.append(
            f"Of the {len(strata)} groups, a rise is likely in {np.sum(each >= LIKELY)} and a "
            f"fall in {np.sum(each <= 1 - LIKELY)}."
        )
    return sentences


def _forecast(panel: Panel) -> Markup:
    """The next report, the last within the horizon, and any peak between them."""
    (draws,), rows = panel.course.curves, ahead(panel)
    (medians,) = quantiles(draws[:, rows], [0.5])
    first, *last = (f"{panel.forecast(r)} {panel.when(r)}" for r in dict.fromkeys(rows[[0, -1]]))
    if medians.max() > _PEAK * medians[[0, -1]].max() > 0:
        top = rows[medians.argmax()]
        first += f", rising to {panel.forecast(top)} {panel.when(top)}"
    text = ", and ".join([first, *last]) + "."
    if report := last_report(panel):
        text += f" The last report was {panel.reported(report[0])}, {panel.when(report[0])}."
    if panel.course.tested is not None:
        text += " These are shares of those tested."
    elif panel.unit.startswith(RATE):
        text += f" Each is the {panel.unit} over its window."
    return named(panel.label, text)


def _effect(effect: Effect) -> Markup:
    rises = np.nanmedian(effect.under - effect.without) > 0
    sign, amount, change = (1, "more", "rise") if rises else (-1, "fewer", "fall")
    text = (
        f"{ranged(sign * effect.change)} {amount} {effect.counted} than with no change, from "
        f"{effect.period}."
    )
    if not np.isnan(effect.share).all():
        text += f" That is a {change} of {ranged(sign * effect.share, percent)}."
    return named(effect.scenario, text)

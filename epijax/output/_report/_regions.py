"""The page of a batch: which regions are growing, and how surely."""

import os
from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np
from markupsafe import Markup

from epijax.analysis._rt_table import NO_CASES, PARTIAL
from epijax.output._report import _premises, _sketches
from epijax.output._report._document import write_page
from epijax.output._report._html import grid, joined, paragraph, tag
from epijax.output._report._region import Group, Region, region_of, subject_of, without_cases
from epijax.output._report._subject import Subject
from epijax.output._words import chance, day
from epijax.runtime._errors import DataWarning, EpijaxError, EpijaxWarning, listing, warn

_MEANINGS = {
    Group.GROWING: "The chance of growth is 95% or more.",
    Group.PROBABLY_GROWING: "The chance of growth is 75% to 95%.",
    Group.UNCLEAR: "The chance of growth is 25% to 75%.",
    Group.PROBABLY_SHRINKING: "The chance of growth is 5% to 25%.",
    Group.SHRINKING: "The chance of growth is 5% or less.",
    Group.IN_DOUBT: "The last days break the usual pattern, so these figures may mislead.",
    Group.NO_RECENT_CASE: "No case was reported lately, so there is no Rt.",
    Group.NO_CASE: "Every count is 0, so there is no Rt.",
    Group.NO_VALUE: "Every value is missing, so there is no Rt.",
    Group.NOT_CONVERGED: "The fit failed its checks, so no Rt is shown.",
    Group.FAILED: "There is no estimate, for the reason given.",
}
_SHADES = {
    PARTIAL: "Orange shading marks partial data, where most infections are not yet reported.",
    NO_CASES: "Red shading marks times without cases.",
}
_MOST_NAMED = 20  # of a group, at the top, so that all groups fit on the first screen
_TOPS = (1.5, 2.0, 3.0, 5.0, 10.0)  # of the axis of Rt


def write_regions(
    results: Mapping[Any, Any],
    data: Any,
    each: Subject,
    path: str | os.PathLike[str],
    title: str | None,
) -> str:
    """`each` has what the regions' subjects share. Returns the headline."""
    regions, holidays = _regions(results, data, each)
    regions.sort(key=_place)
    headline, top = _headline(regions), _top(regions)
    date = _usual([region.trend.time for region in regions if region.trend])
    overview, sections = [], []
    for group in Group:
        if own := {k: region for k, region in enumerate(regions) if region.group is group}:
            overview.append(_in_overview(group, own, date))
            sections.append(_section(group, own, date, top))
    opening = [tag("h2", headline), *_dated(regions, date), tag("dl", joined(overview), "groups")]
    header = Markup('<header class="regions"><section id="findings">{}</section></header>')
    write_page(
        path,
        title or f"Growth in {_counted(len(regions))}",
        [header.format(joined(opening)), _about(regions, holidays), *sections],
    )
    if unusual := {region.name: region.pattern for region in regions if region.pattern}:
        first, text = next(iter(unusual.items()))
        warn(f"The trend is in doubt in {listing(unusual, 20)}. For `{first}`: {text}", DataWarning)
    return headline


def _regions(
    results: Mapping[Any, Any], data: Any, each: Subject
) -> tuple[list[Region], list[str]]:
    """One at a time, as results may be read from files. Also the words on any holidays."""
    if not isinstance(data := getattr(results, "data", {}) if data is None else data, Mapping):
        raise EpijaxError("For a batch, give `data` as the dict of data sets that was fitted.")
    failures = getattr(results, "failures", {})
    if not (keys := list(dict.fromkeys([*data, *results, *failures]))):
        raise EpijaxError("`report` got a dict without any result.")
    if hasattr(results, "failures") and each.model is None:
        raise EpijaxError("The report of a batch needs the `model` that was fitted.")
    if text := each.title.unused(keys):
        warn(text, EpijaxWarning)
    regions, holidays, errors = [], None, {}
    for key in keys:
        name, own = each.title(key), data.get(key)
        if empty := without_cases(name, own):
            regions.append(empty)
            continue
        try:
            result = results[key] if key in results else failures.get(key, own)
            if key not in results or isinstance(result, Exception):
                cause = result if isinstance(result, str | Exception) else "It was not fitted."
                regions.append(Region(name, Group.FAILED, (str(cause),)))
                continue
            subject = subject_of(result, own, each)
            with np.errstate(all="ignore"):
                region = region_of(name, subject)
            if holidays is None and region.trend and subject.timed:
                holidays = _premises.holidays(subject)
        except Exception as error:  # one region must not cost the others their page
            kind = "" if isinstance(error, EpijaxError) else f"{type(error).__name__}: "
            errors[name] = f"{kind}{error}"
            region = Region(name, Group.FAILED, (errors[name],))
        regions.append(region)
    if errors:
        first, text = next(iter(errors.items()))
        warn(f"The page has no Rt for {listing(errors, 5)}. For `{first}`: {text}", EpijaxWarning)
    return regions, holidays or []


def _place(region: Region) -> tuple[int, float, float]:
    """By the chance as it is shown, and among equals by Rt."""
    group = list(Group).index(region.group)
    if not region.trend or not region.trend.has_cases:
        return group, 0.0, 0.0
    odds = region.trend.chance
    return group, -(round(odds, 2) if 0.01 <= odds <= 0.99 else round(odds)), -region.trend.median


def _counted(count: int) -> str:
    return f"{count:,} region{'s' * (count != 1)}"


def _headline(regions: list[Region]) -> str:
    counts = Counter(region.group for region in regions)
    if not any(region.trend and region.trend.has_cases for region in regions):
        return "No region has an estimate of Rt."
    sure, likely = counts[Group.GROWING], counts[Group.PROBABLY_GROWING]
    whole = _counted(len(regions))
    if sure:
        text = f"The epidemic is growing in {sure:,} of {whole}"
        text += f", and probably in {likely:,} more" * bool(likely)
    elif likely:
        text = f"The epidemic is probably growing in {likely:,} of {whole}"
    else:
        text = f"There is no clear sign of growth in {'any of ' * (len(regions) > 1)}{whole}"
    doubtful = counts[Group.IN_DOUBT]
    return f"{text}." + f" The trend is in doubt in {doubtful:,}." * bool(doubtful)


def _usual(values: list[Any]) -> Any:
    return Counter(values).most_common(1)[0][0] if values else None


def _dated(regions: list[Region], date: Any) -> list[Markup]:
    if date is None:
        return []
    trends = [region.trend for region in regions if region.trend]
    text = f"The verdict is of {day(date)}"
    text += ", unless a region gives another date." if any(x.time != date for x in trends) else "."
    last = _usual([region.plots.times[-1] for region in regions if region.plots])
    if last > date:
        text += (
            f" The data run to {day(last)}, but most later infections have not been reported yet."
        )
    return [paragraph(text)]


def _in_overview(group: Group, regions: dict[int, Region], date: Any) -> Markup:
    link = Markup('<a href="#region-{}"><bdi>{}</bdi></a>')
    labels = [(k, _dated_name(region, date)) for k, region in regions.items()]
    if (more := len(labels) - _MOST_NAMED) > 1:
        labels[_MOST_NAMED:] = [(labels[_MOST_NAMED][0], f"and {more:,} more")]
    names = Markup(" ").join(link.format(*label) for label in labels)
    return tag("dt", f"{group.value}: {len(regions):,}", _style(group)) + tag("dd", names)


def _dated_name(region: Region, date: Any) -> str:
    """An old verdict, as where reports have stopped, must not pass for a current one."""
    if region.trend is None or region.trend.time == date:
        return region.name
    return f"{region.name} ({day(region.trend.time, year=False, brief=True)})"


def _style(group: Group) -> str:
    return group.name.lower().replace("_", "-")


def _about(regions: list[Region], holidays: list[str]) -> Markup:
    if not (plotted := [region for region in regions if region.plots]):
        return Markup()
    usual = _usual([region.intervals for region in plotted])
    sentences = list(usual)
    if any(region.intervals != usual for region in plotted):
        example = next(region for region in plotted if region.intervals == usual)
        sentences.append(f"These are for {example.name}; each region has its own estimate.")
    sentences += holidays
    if corrected := sum(region.is_corrected for region in plotted):
        where = f" in {_counted(corrected)}" * (corrected < len(plotted))
        sentences.append(f"The latest counts are corrected for reports still to come{where}.")
    parts = [tag("h2", "What it rests on"), paragraph(" ".join(sentences))] * bool(sentences)
    return Markup('<section id="about">{}</section>').format(joined([*parts, _key(plotted)]))


def _key(regions: list[Region]) -> Markup:
    plots = [region.plots for region in regions if region.plots]
    shaded = {shade.label for each in plots for shade in each.shaded}
    units = " or ".join(dict.fromkeys(each.unit for each in plots))
    sentences = [
        "Rt is the number of people whom each case infects: above 1, the epidemic grows.",
        "Figures are medians, with 90% intervals in brackets.",
        "The first plot shows Rt and its 90% band, on one scale for all regions.",
        *(text for label, text in _SHADES.items() if label in shaded),
        f"The second shows {units} as dots, with the model's 50% and 90% bands.",
    ]
    if any(region.is_corrected for region in regions):
        sentences.append("Red dots are what the latest counts will be, once all are reported.")
    return tag("p", " ".join(sentences), "note")


def _top(regions: list[Region]) -> float:
    """High enough for every verdict, and for nine in ten of the regions' whole curves."""
    found = [
        (x.trend.median, x.plots.rt[0])
        for x in regions
        if x.trend and x.plots and x.trend.has_cases
    ]
    if not found:
        return _TOPS[0]
    with np.errstate(divide="ignore"):
        verdicts = np.abs(np.log([now for now, _ in found]))
        curves = [np.nanmax(np.abs(np.log(curve))) for _, curve in found]
    needed = np.exp(max(verdicts.max(), np.quantile(curves, 0.9, method="higher")))
    return next((top for top in _TOPS if top >= needed), _TOPS[-1])


def _section(group: Group, regions: dict[int, Region], date: Any, top: float) -> Markup:
    cards = [_card(k, region, date, top) for k, region in regions.items()]
    heading = tag("h2", f"{group.value}: {_counted(len(regions))}")
    parts = [heading, paragraph(_MEANINGS[group], "note"), grid(cards, "places")]
    return tag("section", joined(parts), _style(group))


def _card(number: int, region: Region, date: Any, top: float) -> Markup:
    name, trend, plots = region.name, region.trend, region.plots
    words, sketches = [tag("h3", tag("bdi", name))], []
    if trend and trend.has_cases:
        label = "Chance of growth" + ", at face value" * bool(region.pattern)
        words += [
            tag("p", Markup("{}: {}").format(label, tag("strong", chance(trend.chance)))),
            tag("p", f"Rt {trend.rt}" + f" {trend.when}" * bool(trend.time != date)),
        ]
        words += [tag("p", f"Infections {trend.pace}")] * bool(trend.pace and not region.pattern)
    words += [paragraph(text, "note") for text in (region.pattern, *region.notes) if text]
    if trend and plots:
        sketches = [_sketches.rt(name, plots.times, plots.rt, plots.shaded, top)] * trend.has_cases
        sketches.append(plots.counts)
    card = Markup('<article id="region-{}">{}{}</article>')
    return card.format(number, joined(words), tag("div", joined(sketches), "plots"))

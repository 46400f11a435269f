"""The report: what was found, the verdict on the fit, and the sections in order."""

import os
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from markupsafe import Markup

from epijax.analysis._endemic import check_year
from epijax.inference._matching import check_model
from epijax.inference.storage._stored_data import fitted_data
from epijax.output._report import (
    _checks,
    _curves,
    _draws,
    _epidemic,
    _modes,
    _opening,
    _origin,
    _outlook,
)
from epijax.output._report._document import write_page
from epijax.output._report._html import Finding, Level, Section, joined, marked, paragraph, tag
from epijax.output._report._regions import write_regions
from epijax.output._report._subject import Subject
from epijax.output._style import COLOURS
from epijax.output._words import Titles, span, with_plain_sites
from epijax.runtime._compile import as_key
from epijax.runtime._errors import DataError, EpijaxError, EpijaxWarning, listing, warn
from epijax.runtime._files import is_other_format

_ESTIMATES: dict[str, Callable[[Subject], Section | None]] = {
    "Forecast": _outlook.forecast,
    "Scenarios": _outlook.scenarios,
    "Epidemic": _epidemic.epidemic,
}
_POOLING = (*_ESTIMATES, "Fit to the data", "Parameters")
_SECTIONS = {
    "Modes": _modes.modes,
    **_ESTIMATES,
    "Fit to the data": _curves.against_data,
    "Parameters": _draws.parameters,
    "Model": _origin.model,
    "Diagnostics": _draws.diagnostics,
    "Identifiability": _checks.identifiability,
    "Goodness of fit": _checks.goodness_of_fit,
    "Filter health": _checks.filter_health,
    "Reproducing": _origin.reproducing,
}
_HEADLINES = {
    Level.PASSED: "This fit passed its checks.",
    Level.CAUTION: "Use this fit with care.",
    Level.FAILED: "Do not trust this fit yet.",
}
_UNTITLED_AXES = ("chain", "draw", "date", "time")


def report(
    result: xr.DataTree | Mapping[Any, Any],
    path: str | os.PathLike[str],
    *,
    model: Callable[..., Any] | None = None,
    data: Any = None,
    horizon: float | None = None,
    infections: str | Sequence[str] | None = None,
    scenarios: Mapping[str, Any] | None = None,
    year: float | None = None,
    title: str | None = None,
    titles: Mapping[str, str] | None = None,
    seed: Any = 0,
) -> str:
    """Write one self-contained HTML page about a fit: what was found, and whether to trust it.

    It opens with the trend, the forecast and any scenarios, unless the fit failed its checks. A
    part that fails is left out, with its reason on the page and in a warning. So are last days that
    break the usual pattern. For a batch, the page says which regions are growing, and how surely.

    Parameters
    ----------
    result
        What `fit`, `fit_many` or `load` returned. Or a dict with each region's fit or prediction,
        or the error that it met.
    path
        The file to write. An existing one is replaced only once the new one is whole.
    model
        The model that was fitted. It adds the findings, the forecast, Rt, the fitted curves, the
        priors, the diagram and identifiability.
    data
        Needed only where the fit's data were not `Observations`, which a result keeps. With a
        dict of results, the data sets by name, so that the page lists those without a result too.
    horizon
        How far to forecast; 0 for not at all. The default is half the span of the data, up to
        28 units of time or four reports, and 0 for a batch.
    infections
        The flows that are new infections, for Rt. The default is the one named "infection".
    scenarios
        By the label to show, a `Scenario` or a list of them, to set beside the forecast.
    year
        The units of time in a year, such as 52, for an endemic disease whose data have no dates.
    title
        The page's heading.
    titles
        What to call any series, parameter or stratum, such as `{"06": "California"}`.
    seed
        An integer or a JAX key.

    Returns
    -------
    The verdict's headline, such as "This fit passed its checks.", or that of a batch.
    """
    is_batch = isinstance(result, Mapping) and not isinstance(result, xr.DataTree | xr.Dataset)
    if not is_batch:
        _check_fit(result)
    if horizon is not None and not 0 <= horizon < np.inf:
        raise EpijaxError(f"`horizon` must be 0 or more, not {horizon}.")
    if is_other_format(path, ".html", ".htm"):
        raise EpijaxError(
            f"The report is an HTML page, so end its name in .html, not as in {path}. A browser "
            "can print it as a PDF."
        )
    as_key(seed)
    check_year(year)
    if is_batch:
        if scenarios:
            raise EpijaxError("`scenarios` need the report of one fit, not that of a batch.")
        # Each region puts its own result and data in.
        each = Subject(
            xr.DataTree(), model, None, horizon or 0, infections, seed, {}, Titles(titles)
        )
        return write_regions(result, data, each, path, title)
    assert isinstance(result, xr.DataTree)
    _check_scenarios(scenarios, model)
    if data is None:
        try:
            data = fitted_data(result)
        except DataError:
            if model is not None:
                raise
    changes = {str(label): scenario for label, scenario in (scenarios or {}).items()}
    subject = Subject(result, model, data, horizon, infections, seed, changes, Titles(titles), year)
    findings = []
    if text := subject.title.unused(_names(result)):
        warn(text, EpijaxWarning)
    if horizon and subject.timed:
        data._extended(horizon)  # which refuses one past the limit
    if model is not None:
        try:
            check_model(result, model, data)
        except Exception as error:
            opening = "The model does not match this fit, so the report does without it."
            findings = [_failure(opening, error)]
            subject = replace(subject, model=None, scenarios={})
    _ = subject.alternatives  # a mistaken scenario is an error, and not a section that failed
    return write_report(subject, path, title, findings)


def _check_fit(result: Any) -> None:
    if isinstance(result, xr.DataTree) and result.attrs.get("nowcast"):
        raise EpijaxError(
            "A nowcast has no fitted model to report on. `ej.summary` gives its table, and "
            "`ej.plot.predictive` its plot. `epijax nowcast` writes both."
        )
    if not isinstance(result, xr.DataTree) or "posterior" not in result.children:
        raise EpijaxError("`report` takes what `fit` or `load` returned, and then a path.")
    if "posterior_predictive" in result.children and "horizon" in result.attrs:
        raise EpijaxError("`report` takes what `fit` returned, not a prediction.")


def _check_scenarios(scenarios: Any, model: Any) -> None:
    if scenarios is None:
        return
    if not isinstance(scenarios, Mapping) or len(scenarios) >= len(COLOURS):
        raise EpijaxError(
            f"Give up to {len(COLOURS) - 1} `scenarios` by label, as "
            '{"Schools close": ej.Scenario(...)}.'
        )
    if scenarios and model is None:
        raise EpijaxError("`scenarios` need the `model` that was fitted.")
    for label, scenario in scenarios.items():
        if scenario is None or label == _outlook.BASELINE:
            raise EpijaxError(
                f'The report adds "{_outlook.BASELINE}" itself. Leave out or rename `{label}`.'
            )


def _names(result: xr.DataTree) -> list[Any]:
    """Those that a title can stand for, with the strata last."""
    groups = [result[name] for name in ("posterior", "observed_data") if name in result.children]
    axes = [x for g in groups for n, x in g.coords.items() if n not in _UNTITLED_AXES]
    return [*(name for g in groups for name in g.data_vars), *(v for x in axes for v in x.values)]


def write_report(
    subject: Subject,
    path: str | os.PathLike[str],
    title: str | None = None,
    earlier: Sequence[Finding] = (),
) -> str:
    """Write the page, for a model known to be that of the fit. Returns the verdict's headline."""
    findings = [*_stored_findings(subject.result.attrs), *earlier]
    built = {heading: _built(heading, build, subject) for heading, build in _SECTIONS.items()}
    findings += [finding for section in built.values() if section for finding in section.findings]
    failed = max(finding.level for finding in findings) == Level.FAILED
    opening = None if failed else _built("Findings", _opening.findings, subject)
    findings += opening.findings if opening else ()
    top, links, sections = [_verdict(subject, findings)], [], []
    if opening:
        words, *figure = opening.parts
        top = [Markup('<section id="findings">{}</section>').format(words), *top, *figure]
    for heading, section in built.items():
        if section is not None:
            anchor = heading.lower().replace(" ", "-")
            links.append(Markup('<a href="#{}">{}</a>').format(anchor, heading))
            parts = [tag("h2", heading), *section.parts]
            if subject.modes and heading in _POOLING:
                parts.insert(1, paragraph(f"This pools {len(subject.modes)} modes.", "missing"))
            if failed and heading in (*_ESTIMATES, "Modes"):
                parts.insert(1, paragraph("This rests on a fit that failed its checks.", "missing"))
            sections.append(Markup('<section id="{}">{}</section>').format(anchor, joined(parts)))
    header = tag("header", joined(top), "found" if opening else "")
    write_page(path, title or _title(subject), [header, tag("nav", joined(links)), *sections])
    return _HEADLINES[max(finding.level for finding in findings)]


def _built(
    heading: str, build: Callable[[Subject], Section | None], subject: Subject
) -> Section | None:
    try:
        with np.errstate(all="ignore"):
            return build(subject)
    except Exception as error:
        failure = _failure(f'The section "{heading}" of the report could not be made.', error)
        return Section([paragraph(failure.text, "missing")], [failure])


def _failure(opening: str, error: Exception) -> Finding:
    reason = str(error) if isinstance(error, EpijaxError) else f"{type(error).__name__}: {error}"
    text = f"{opening} {reason.strip().partition(chr(10))[0]}"
    warn(text, EpijaxWarning)
    return Finding(Level.CAUTION, text)


def _stored_findings(attrs: Mapping[Any, Any]) -> list[Finding]:
    """What `fit` itself found."""
    problems, cautions = (with_plain_sites(attrs.get(x, "")) for x in ("problems", "cautions"))
    findings = [Finding(Level.FAILED, text) for text in problems.splitlines()]
    if "converged" not in attrs:
        text = "This result did not come from `ej.fit`, so its convergence was never checked."
        findings.append(Finding(Level.CAUTION, text))
    elif not findings:
        findings.append(Finding(Level.PASSED, "The sampler converged."))
    findings += [Finding(Level.CAUTION, text) for text in cautions.splitlines()]
    if misfit := attrs.get("misfit"):
        findings += [Finding(Level.CAUTION, text) for text in misfit.splitlines()]
    elif "misfit_p_value" in attrs:
        text = f"The totals stray no more than simulations do (p = {attrs['misfit_p_value']:.2f})."
        findings.append(Finding(Level.PASSED, text))
    return findings


def _verdict(subject: Subject, findings: list[Finding]) -> Markup:
    findings = sorted(dict.fromkeys(findings), key=lambda finding: -finding.level)
    worst = findings[0].level
    items = [
        tag("li", marked(_spoken(subject, text)), level.name.lower()) for level, text in findings
    ]
    parts = [tag("h2", _HEADLINES[worst]), tag("ul", joined(items))]
    if worst == Level.FAILED:
        text = (
            "The report draws no conclusions from it, and the numbers below may be wrong. Mend "
            "this first, and fit again:"
        )
        parts.insert(1, paragraph(text))
    if subject.model is None:
        text = (
            "Without the model there is no trend or forecast, and neither the fit to the data nor "
            "identifiability was checked."
        )
        parts.append(paragraph(text, "note"))
    elif worst == Level.PASSED:
        parts.append(paragraph("No check can show that the model's assumptions hold.", "note"))
    verdict = Markup('<section id="verdict" class="{}">{}</section>')
    return verdict.format(worst.name.lower(), joined(parts))


def _spoken(subject: Subject, text: str) -> str:
    """With each parameter under the name that it has on the rest of the page."""
    return re.sub(r"`([^`]+)`", lambda name: f"`{subject.meanings.in_brackets(name[1])}`", text)


def _title(subject: Subject) -> str:
    names = listing(map(subject.title, subject.group("observed_data")), 4).replace("`", "")
    if not subject.timed:
        return "Fit" if names == "none" else f"Fit to {names}"
    if subject.data._axis:
        return f"Fit to {names}, by {subject.data._axis}"
    first, last = subject.data._since().min(), subject.data._index()[-1]
    return f"Fit to {names}, {span(first, last)}"

"""The sections that say what was fitted, and how to fit it again."""

import inspect
import re
import textwrap
from contextlib import suppress

from markupsafe import Markup

from epijax.output._report._html import (
    Finding,
    Level,
    Section,
    displayed,
    folded,
    joined,
    paragraph,
    tag,
)
from epijax.output._report._subject import Subject

_SETTINGS = ("sampler", "seed", "warmup", "thin", "device")
_PHASES = ("compile", "search", "warmup", "sampling")


def model(subject: Subject) -> Section | None:
    assumption = subject.result.attrs.get("assumption")
    parts, findings = [paragraph(assumption)] if assumption else [], []
    if subject.model is not None:
        findings = [Finding(Level.CAUTION, warning) for warning in subject.traced.warnings]
        for html in dict.fromkeys(each._repr_html_() for each in subject.compartments):
            # A long diagram shrinks only so far, and then scrolls.
            least = Markup(re.sub(r'width="([\d.]+)" style="', _with_least_width, html, count=1))
            parts.append(tag("div", least, "scroll"))
    if subject.timed:
        parts.append(folded("The data", displayed(subject.data)))
    return Section(parts, findings) if parts or findings else None


def reproducing(subject: Subject) -> Section:
    attrs, sizes = subject.result.attrs, subject.result["posterior"].sizes
    facts = {name: attrs[name] for name in _SETTINGS if name in attrs}
    # "dram" alone would pass for sampler="dram", which is not what "auto" runs.
    if description := attrs.get("sampler_description"):
        facts["sampler"] = description
    facts |= {"chains": sizes["chain"], "draws": sizes["draw"]}
    seconds = {phase: attrs.get(f"{phase}_time", 0) for phase in _PHASES}
    facts["time"] = ", ".join(f"{phase} {x:.1f} s" for phase, x in seconds.items() if x > 0)
    facts["versions"] = ", ".join(
        f"{str(name).removesuffix('_version')} {value}"
        for name, value in attrs.items()
        if str(name).endswith("_version")
    )
    listed = joined(tag("dt", name) + tag("dd", fact) for name, fact in facts.items() if fact != "")
    parts = [tag("dl", listed)]
    if command := attrs.get("command"):
        parts.insert(0, tag("pre", command))
    if subject.model is not None:
        with suppress(OSError, TypeError):  # a model typed at a prompt has no source
            source = textwrap.dedent(inspect.getsource(subject.model))
            if not inspect.unwrap(subject.model).__module__.startswith("epijax."):
                parts.append(folded("The model's function", tag("pre", source, "scroll code")))
    return Section(parts)


def _with_least_width(match: re.Match[str]) -> str:
    return f"{match[0]}min-width:{0.7 * float(match[1]):.0f}px;"

"""The checks that suit some kinds of fit: identifiability, goodness of fit and filter health."""

from functools import partial

import numpy as np

from epijax.analysis._diagnosis import SPOKEN, WALKS
from epijax.analysis._draws import moment
from epijax.analysis._identifiability import identifiability as examine
from epijax.output._course import Course
from epijax.output._report._figures import figure, over_time
from epijax.output._report._html import (
    Finding,
    Level,
    Section,
    displayed,
    folded,
    grid,
    paragraph,
    table,
)
from epijax.output._report._subject import Subject
from epijax.output._statistics import histogram, label_of
from epijax.program._likelihood import EFFECTIVE_SIZE
from epijax.runtime._errors import listing, silenced

_MOST_EXAMINED = 25  # parameters
_FEW_PARTICLES = 10
_UNEXAMINED = Finding(Level.SKIPPED, "Not checked: whether the data determine each parameter.")
_WALK = Finding(
    Level.SKIPPED,
    "Not checked: the random walk. Its prior sets how fast it changes where the data say little.",
)


def identifiability(subject: Subject) -> Section | None:
    if subject.model is None:
        return None
    sites = subject.traced.sites
    count = sum(site.size for site in sites.latent.values())
    if sites.trace.traits.random:
        text = "The likelihood is an estimate, too noisy to examine. Compare each posterior"
        return Section([paragraph(f"{text} with its prior, above.")], [_UNEXAMINED])
    if count > _MOST_EXAMINED or sites.trace.is_simulated_first:
        reason = (
            f"{count} parameters"
            if count > _MOST_EXAMINED
            else "a likelihood that is simulated first"
        )
        text = f"With {reason} this check can outlast the fit, so it was not made."
        advice = "Run `ej.identifiability` or `epijax identify`."
        return Section([paragraph(f"{text} {advice}")], [_UNEXAMINED])
    with silenced():
        found = examine(subject.model, subject.data, seed=subject.seed)
    spoken = {name: subject.meanings.in_brackets(name) for name in found.table.index}
    found.table.attrs[SPOKEN] = spoken
    # A walk has more freedom than the data can use, by design, and nobody would fix its steps.
    walks = set(found.table.attrs[WALKS]) & {*found.unidentified, *found.weak}
    unidentified, weak, to_fix = (
        [spoken[name] for name in names if name not in walks]
        for names in (found.unidentified, found.weak, found.to_fix)
    )
    if unidentified:
        text = (
            f"The data do not determine {listing(unidentified, 6)}, so these estimates rest on the "
            f"priors. Fix {listing(to_fix or unidentified, 6)} from outside knowledge, or make "
            "sure of the priors."
        )
    elif weak:
        text = f"The data say little about {listing(weak, 6)}. Make sure of the priors there."
    else:
        text = f"The data determine every parameter{' outside the random walk' * bool(walks)}."
        text = " ".join([text, *map(found._spoken, found._one_sided()[:3])])
    findings = [Finding(Level.CAUTION if unidentified or weak else Level.PASSED, text)]
    if not walks:
        return Section([displayed(found)], findings)
    parts = [paragraph(text), paragraph(_WALK.text), folded("In full", displayed(found))]
    return Section(parts, [*findings, _WALK])


def goodness_of_fit(subject: Subject) -> Section | None:
    if not (group := subject.group("goodness_of_fit")):
        return None
    columns = [str(name) for name, x in group.items() if x.dims == ("series", "statistic")]
    rows = group[columns].to_dataframe().dropna(subset="observed")
    figures = []
    for series, name in rows.index:
        simulated = group["simulated"].sel(series=series, statistic=name).dropna("run").values
        row = rows.loc[series, name]
        draw = partial(histogram, label=label_of(name), simulated=simulated, row=row)
        figures.append(figure(f"{series}: {name}, p = {row['p_value']:.3f}", draw))
    text = (
        "Each statistic measures how far the data stray from the fitted curve, beside outbreaks "
        "simulated from the model. A p-value under 0.05 means that the data are noisier."
    )
    numbers = folded("All statistics", table(rows.reset_index("statistic")))
    return Section([paragraph(text), grid(figures), numbers])


def filter_health(subject: Subject) -> Section | None:
    states, parts, figures, findings = subject.group("states"), [], [], []
    for name in (str(name) for name in states if str(name).startswith(EFFECTIVE_SIZE)):
        sizes, times = states[name].values, states[name][states[name].dims[1]].values
        typical = np.median(sizes, axis=0)
        text = (
            f"The particle filter is weakest on {moment(times[typical.argmin()])}, where it "
            f"typically keeps {typical.min():,.0f} effective particles."
        )
        parts.append(paragraph(text))
        course = Course(times, sizes, None, len(times))
        figures.append(over_time("Particles that fit each report", "effective particles", course))
        if typical.min() < _FEW_PARTICLES:
            advice = "Check the data there, and use more particles."
            findings.append(Finding(Level.CAUTION, f"{text} {advice}"))
    return Section([*parts, grid(figures)], findings) if figures else None

"""The sections about the draws themselves: the parameters and the sampler's diagnostics."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from markupsafe import Markup

from epijax.analysis._draws import cells, labelled
from epijax.inference._names import naming
from epijax.output._report._html import (
    MOST_ROWS,
    Finding,
    Level,
    Section,
    folded,
    grid,
    left_out,
    paragraph,
    table,
    tag,
)
from epijax.output._report._sketches import densities, traces
from epijax.output._report._subject import Subject
from epijax.output._words import part_of_curve
from epijax.runtime._errors import listing

_MOST_CARDS = 24
_MOST_TRACES = 12
_MOST_ELEMENTS = 16  # of a site that gets cards while smaller ones want them
_PRIOR_TAIL = 0.001


class Element(NamedTuple):
    site: str
    place: tuple[int, ...]
    name: str  # as in ArviZ's tables
    chains: np.ndarray


def parameters(subject: Subject) -> Section:
    posterior, meanings = subject.result["posterior"].to_dataset(), subject.meanings
    priors, latent, cards, strained = {}, set(), [], []
    text = "Each estimate is a median, with its central 90% interval. The posterior is filled"
    if subject.model is not None:
        priors = subject.prior[0]
        latent = set(map(naming(subject.traced.sites), subject.traced.sites.latent))
        text += ", and the prior is dashed. Where the two look alike, the data have added little"
    # A random walk, holidays and late reports read better as their curves in the other sections.
    curves = [name for name in posterior if part_of_curve(name)]
    shown = posterior[[name for name in posterior if name not in curves] or list(posterior)]
    count = sum(site[0, 0].size for site in shown.transpose("chain", "draw", ...).values())
    for site, index, name, chains in _elements(shown, _MOST_CARDS):
        draws, label = chains[np.isfinite(chains)], meanings.label(name)
        prior = (
            np.moveaxis(priors[site], 0, -1)[index].astype(float) if site in priors else np.zeros(0)
        )
        prior = prior[np.isfinite(prior)]
        heading = tag("figcaption", label) + tag("div", meanings.estimate(site, draws), "estimate")
        cards.append(tag("figure", heading + densities(label, draws, prior, meanings.scale(site))))
        if site in latent and len(prior):
            middle = np.median(draws)
            rarest = min(np.mean(prior <= middle), np.mean(prior >= middle))
            strained += [name] * bool(rarest < _PRIOR_TAIL)
    rows = [
        (meanings.label(name), meanings.estimate(site, chains[np.isfinite(chains)]), name)
        for site, _, name, chains in _elements(shown, MOST_ROWS)
    ]
    numbers = pd.DataFrame(rows, columns=["parameter", "median (90% interval)", "in the result"])
    rest = left_out(MOST_ROWS, count, "rows")
    parts = [
        paragraph(f"{text}."),
        grid(cards, "cards"),
        left_out(len(cards), count, "quantities"),
        folded("All parameters", table(numbers.set_index("parameter")) + rest),
    ]
    conflict = (
        f"The data pull {listing(strained, 5)} far into the tail of the prior. Check that the "
        "prior suits these data and their unit of time."
    )
    return Section(parts, [Finding(Level.CAUTION, conflict)] if strained else [])


def diagnostics(subject: Subject) -> Section:
    attrs, posterior = subject.result.attrs, subject.result["posterior"].to_dataset()
    summary, statistics = subject.summary, subject.group("sample_stats")
    unit = ("runs", "particles") if attrs.get("sampler") == "smc" else ("chains", "draws")
    text = (
        f"Sampled by {attrs.get('sampler_description') or 'another program'}: "
        f"{posterior.sizes['chain']} {unit[0]} of {posterior.sizes['draw']:,} {unit[1]}. "
        f"The least bulk ESS is {summary['ess_bulk'].min():,.0f}, which should be over 400"
    )
    if np.isfinite(rhat := summary["r_hat"].max()):
        text += f", and the largest R-hat is {rhat:.3f}, which should be under 1.01"
    parts = [paragraph(f"{text}.")]
    if "diverging" in statistics:
        parts.append(paragraph(f"Draws that diverged: {int(statistics['diverging'].sum())}."))
    if (failed := attrs.get("failed_evaluations", 0)) > 0:
        parts.append(paragraph(f"Proposals rejected as the model failed there: {failed:,}."))
    if "log_evidence" in attrs:
        evidence = " ± ".join(
            f"{x:.2f}" for name, x in attrs.items() if "log_evidence" in str(name)
        )
        parts.append(paragraph(f"The log evidence is {evidence}."))
    cards = [
        tag("figure", tag("figcaption", label) + traces(label, chains))
        for _, _, name, chains in _elements(posterior, _MOST_TRACES)
        for label in [subject.meanings.label(name)]
    ]
    numbers = summary[["ess_bulk", "ess_tail", "r_hat", "mcse_mean"]].sort_values("ess_bulk")
    numbers = numbers.assign(r_hat=numbers["r_hat"].map("{:.3f}".format))
    numbers.columns = ["bulk ESS", "tail ESS", "R-hat", "error of the mean"]
    parts += [
        paragraph(f"Each colour is one of the {unit[0]}. They should overlap, with no trend."),
        grid(cards, "cards"),
        left_out(len(cards), len(summary), "quantities"),
        folded("All diagnostics, worst first", table(numbers.rename(index=subject.meanings.label))),
    ]
    return Section([Markup(part) for part in parts])


def _elements(posterior: xr.Dataset, most: int) -> list[Element]:
    """The first elements with a finite draw, in the model's order but with long sites last."""
    elements: list[Element] = []
    sites = [values.transpose("chain", "draw", ...) for values in posterior.values()]
    for values in sorted(sites, key=lambda x: np.prod(x.shape[2:]) > _MOST_ELEMENTS):
        site = str(values.name)
        pairs = zip(np.ndindex(values.shape[2:]), cells(values, 2), strict=True)
        for index, (labels, chains) in pairs:
            if len(elements) == most:
                return elements
            if np.isfinite(chains).any():
                elements.append(Element(site, index, labelled(site, labels), chains.astype(float)))
    return elements

"""Compartments as a diagram and a table, for notebooks and reports."""

import hashlib
from html import escape
from typing import TYPE_CHECKING

from epijax.dynamics.compartments._flows import Event, Flow
from epijax.runtime._errors import listing

if TYPE_CHECKING:
    from epijax.dynamics.compartments._compartments import Compartments

# In pixels: a box's height, a character's width, and the height of one lane of arrows.
_BOX, _LETTER, _LANE = 36, 7.0, 24
_LONGEST_NAME = 24


def as_html(compartments: "Compartments") -> str:
    notes = [
        f"by {dim}: {listing(labels, 8).replace('`', '')}"
        for dim, labels in compartments.strata.items()
    ]
    rows = [("flow", "from", "to", "")] + [
        (name, flow.source or "outside", flow.target or "outside", described(flow))
        for name, flow in compartments.flows.items()
    ]
    table = "".join(
        f"<tr>{''.join(f'<{tag}>{escape(cell)}</{tag}>' for cell in row)}</tr>"
        for tag, row in zip(["th"] + ["td"] * len(compartments.flows), rows, strict=True)
    )
    # A notebook would otherwise typeset whatever stands between two dollar signs.
    return (
        f'<div class="tex2jax_ignore mathjax_ignore">{diagram(compartments)}'
        f"{''.join(f'<div>{escape(note)}</div>' for note in notes)}<table>{table}</table></div>"
    )


def described(flow: Flow | Event) -> str:
    """What kind of flow it is, in a few words."""
    if isinstance(flow, Event):
        words = ["event"]
    else:
        words = ["total" if flow.total or flow.source is None else "per head"]
        words += [f"{flow.stages} stages"] * (flow.stages > 1)
        words += ["shared noise" if flow.shared_noise else "noisy"] * (flow.noise is not None)
    return ", ".join(words + [f"to another {dim}" for dim in flow.to or ()])


def diagram(compartments: "Compartments") -> str:
    """An inline SVG: the compartments in a row, and an arrow for each flow. Events are dashed."""
    names, flows = compartments.names, compartments.flows
    ends = {
        name: tuple(None if end is None else names.index(end) for end in (flow.source, flow.target))
        for name, flow in flows.items()
    }
    straight: dict[int, str] = {}
    arches, stubs = [], [[] for _ in names]  # type: list[str], list[list[str]]
    for name, (source, target) in ends.items():
        if source is None or target is None or source == target:
            stubs[target if source is None else source].append(name)  # type: ignore[index]
        elif target == source + 1 and source not in straight:
            straight[source] = name
        else:
            arches.append(name)

    # Arrows meet a box at separate points, so a busy box is wider.
    ports = [[name for name in arches if box in ends[name]] for box in range(len(names))]
    widths = [
        max(44, _width(name) * 1.25 + 16, 14 * max(len(own), len(below)) + 14)
        for name, own, below in zip(names, ports, stubs, strict=True)
    ]
    lefts = [8.0]
    for box, width in enumerate(widths):
        labels = [straight.get(box, ""), *stubs[box]]
        least = 36 if box < len(names) - 1 else 0
        lefts.append(lefts[-1] + width + max(least, *(_width(label) + 16 for label in labels)))

    def port(box: int, name: str, sharing: list[str]) -> float:
        return lefts[box] + widths[box] * (sharing.index(name) + 1) / (len(sharing) + 1)

    spans = {name: [port(box, name, ports[box]) for box in ends[name]] for name in arches}  # type: ignore[arg-type,index]
    lanes = _lanes(spans)
    top = 8 + _LANE * max(lanes.values(), default=0) + 6 * bool(lanes)
    middle, bottom = top + _BOX / 2, top + _BOX
    # Several diagrams on one page must not share their arrowhead, which a hidden one would hide.
    marker = "head" + hashlib.sha256(repr(compartments).encode()).hexdigest()[:8]

    def arrow(name: str, path: str, x: float, y: float, anchor: str = "middle") -> str:
        dashes = ' stroke-dasharray="5 3"' * isinstance(flows[name], Event)
        return (
            f'<path d="{path}" fill="none" stroke="currentColor" marker-end="url(#{marker})"'
            f"{dashes}/>{_text(name, x, y, anchor)}"
        )

    parts = []
    for box, name in enumerate(names):
        left, width = lefts[box], widths[box]
        parts.append(
            f'<rect x="{left:g}" y="{top}" width="{width:g}" height="{_BOX}" rx="6" '
            'fill="#56b4e9" fill-opacity="0.25" stroke="currentColor"/>'
            f'<g font-size="15">{_text(name, left + width / 2, middle + 5, "middle")}</g>'
        )
        if box in straight:
            start, end = left + width, lefts[box + 1]
            path = f"M{start:g} {middle:g}H{end:g}"
            parts.append(arrow(straight[box], path, (start + end) / 2 - 2, middle - 6))
        for place, flow in enumerate(stubs[box]):
            # The leftmost is the longest, so that no label crosses an arrow.
            x, low = port(box, flow, stubs[box]), bottom + 10 + 16 * (len(stubs[box]) - place)
            source, target = ends[flow]
            path = f"M{x:g} {low}V{bottom}" if source is None else f"M{x:g} {bottom}V{low}"
            if source == target:
                path = f"M{x - 4:g} {bottom}V{low - 4}a4 4 0 0 0 8 0V{bottom}"
            parts.append(arrow(flow, path, x + 8, low - 1, "start"))
    for name, (start, end) in spans.items():
        y = top - _LANE * lanes[name] + 4
        parts.append(arrow(name, f"M{start:g} {top}V{y}H{end:g}V{top}", (start + end) / 2, y - 4))
    height = bottom + 18 + 16 * max(map(len, stubs))
    return (
        f'<svg xmlns="http://www.w3.org/2000/svg" role="img" viewBox="0 0 {lefts[-1]:g} {height}" '
        f'width="{lefts[-1]:g}" style="max-width:100%" font-family="sans-serif" font-size="12">'
        f"<title>{escape(repr(compartments))}</title>"
        f'<marker id="{marker}" viewBox="0 0 8 8" refX="8" refY="4" markerWidth="8" '
        'markerHeight="8" orient="auto"><path d="M0 0L8 4L0 8z" fill="currentColor"/></marker>'
        f"{''.join(parts)}</svg>"
    )


def _lanes(spans: dict[str, list[float]]) -> dict[str, int]:
    """The height of each arch: the lowest at which it meets no shorter one."""
    lanes: dict[str, int] = {}
    for name in sorted(spans, key=lambda name: abs(spans[name][1] - spans[name][0])):
        low, high = sorted(spans[name])
        met = [
            lanes[other] for other in lanes if min(spans[other]) < high and max(spans[other]) > low
        ]
        lanes[name] = max(met, default=0) + 1
    return lanes


def _shown(name: str) -> str:
    return name if len(name) <= _LONGEST_NAME else name[: _LONGEST_NAME - 1] + "…"


def _width(name: str) -> float:
    return _LETTER * len(_shown(name))


def _text(name: str, x: float, y: float, anchor: str) -> str:
    return (
        f'<text x="{x:g}" y="{y:g}" text-anchor="{anchor}" fill="currentColor">'
        f"{escape(_shown(name))}</text>"
    )

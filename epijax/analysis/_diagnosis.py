"""The report of `identifiability`, and its words."""

import html
import re
import textwrap
from dataclasses import dataclass

import pandas as pd

from epijax.analysis._combinations import Combination
from epijax.runtime._errors import listing

DETERMINED, WEAK, UNIDENTIFIED = "determined", "weak", "unidentified"
ONE_SIDED = "the data say only that it is"
SPOKEN = "spoken"  # in the table's `attrs`: what the text calls a quantity, where that differs
WALKS = "walks"  # there too: the elements of random walks, and the sizes of their steps
EFFECTS = "effects"  # and the site of each random effect, or scale of them, that is not determined
_MOST_LINES = 12


@dataclass(frozen=True)
class Identifiability:
    """What `identifiability` returns. Printing it gives the findings in plain words.

    Attributes
    ----------
    table
        A row for each element of the parameters, and for each `derived` number. It holds the
        `status`, an `estimate` from one good fit, a rough ratio of the posterior's sd to the
        prior's (`posterior_to_prior`), and a `note`.
    combinations
        The products and sums of undetermined parameters that the data do determine.
    fixes
        For each undetermined parameter, the others that become determined if it is fixed.
    to_fix
        A short list of parameters that, fixed together, leave all the others determined.
    """

    table: pd.DataFrame
    combinations: list[Combination]
    fixes: dict[str, list[str]]
    to_fix: list[str]

    @property
    def determined(self) -> list[str]:
        """The parameters that the data alone pin down more tightly than their priors do."""
        return self._with(DETERMINED)

    @property
    def weak(self) -> list[str]:
        """The parameters of which the data say something, but less than their priors."""
        return self._with(WEAK)

    @property
    def unidentified(self) -> list[str]:
        """The parameters that can move a long way without changing the likelihood."""
        return self._with(UNIDENTIFIED)

    def __repr__(self) -> str:
        paragraphs = []
        for opening, lines in self._sections():
            items = [
                textwrap.fill(x, 88, initial_indent="  ", subsequent_indent="    ") for x in lines
            ]
            paragraphs.append("\n".join([textwrap.fill(opening, 88), *items]))
        return "\n\n".join(paragraphs)

    def _repr_html_(self) -> str:
        def marked(text: str) -> str:
            return re.sub(r"`([^`]*)`", r"<code>\1</code>", html.escape(text))

        parts = []
        for opening, lines in self._sections():
            items = "".join(f"<li>{marked(line)}</li>" for line in lines)
            parts.append(f"<p>{marked(opening)}</p>" + (f"<ul>{items}</ul>" if lines else ""))
        return f"<div>{''.join(parts)}</div>"

    def _with(self, status: str, derived: bool = False) -> list[str]:
        table = self.table
        return list(table.index[(table["status"] == status) & (table["derived"] == derived)])

    def _one_sided(self) -> list[str]:
        """A line for each determined parameter that the data bound on one side only."""
        notes = self.table.loc[self.determined, "note"]
        return [f"`{name}`: {note}." for name, note in notes.items() if note.startswith(ONE_SIDED)]

    def _sections(self) -> list[tuple[str, list[str]]]:
        """Paragraphs, each with the items of its list."""
        determined, bounds = self.determined, self._one_sided()
        effects = self.table.attrs.get(EFFECTS, {})
        sections: list[tuple[str, list[str]]] = []
        if not self.fixes and not effects:
            sections.append((f"The data determine every parameter: {listing(determined)}.", bounds))
        elif determined:
            sections.append((f"The data determine {listing(determined)}.", bounds))
        else:
            sections.append(("The data determine no parameter by itself.", []))
        if names := [name for name in self.weak if name not in effects]:
            opening = f"They say little about {listing(names)}, so the priors decide."
            sections.append((opening, self._notes(names)))
        if names := [name for name in self.unidentified if name not in effects]:
            opening = (
                f"They do not determine {listing(names)}: very different values fit equally well, "
                "so these estimates come from the priors."
            )
            sections.append((opening, self._notes(names)))
        if effects:
            sections.append(self._random_effects(effects))
        if self.combinations:
            lines = [
                f"`{c}` = {c.estimate:.4g} ± {c.standard_error:.2g}" for c in self.combinations
            ]
            sections.append(("They do determine these combinations:", lines))
        kinds = {
            DETERMINED: "determined",
            WEAK: "weakly determined",
            UNIDENTIFIED: "not determined",
        }
        derived = [
            f"{words}: {listing(n)}" for s, words in kinds.items() if (n := self._with(s, True))
        ]
        if derived:
            sections.append((f"Derived quantities, {'; '.join(derived)}.", []))
        if self.fixes:
            sections.append(self._advice())
        return [
            (self._spoken(opening), [*map(self._spoken, _shortened(lines))])
            for opening, lines in sections
        ]

    def _random_effects(self, sites: dict[str, str]) -> tuple[str, list[str]]:
        opening = (
            f"{listing(dict.fromkeys(sites.values()))}: the values of a random walk or a hierarchy "
            "lean on one another through their prior, by design. They and their scale need no "
            "fixing, and the data alone give them no bounds."
        )
        lines = []
        for site, shares in self.table["posterior_to_prior"].groupby(sites, sort=False):
            if len(shares) > 1:
                ends = dict.fromkeys(f"{share:.0%}" for share in (shares.min(), shares.max()))
                lines.append(f"`{site}`: the sds are about {' to '.join(ends)} of their prior's.")
        return opening, lines

    def _spoken(self, text: str) -> str:
        if not (names := self.table.attrs.get(SPOKEN)):
            return text

        # A name stands alone between backticks, or among the terms of a combination.
        known = rf"(?<![^ ])({'|'.join(map(re.escape, names))})(?![^ ^])"
        parts = text.split("`")
        parts[1::2] = [re.sub(known, lambda name: names[name[0]], code) for code in parts[1::2]]
        return "`".join(parts)

    def _notes(self, names: list[str]) -> list[str]:
        lines = []
        for name in names:
            note, share = self.table.loc[name, ["note", "posterior_to_prior"]]
            if share < 0.5 and not note.startswith("separate"):
                narrowed = (
                    f"with the other priors, its sd falls to about {share:.0%} of its prior's"
                )
                note = f"{note}; {narrowed}" if note else narrowed
            if note:
                lines.append(f"`{name}`: {note}.")
        return lines

    def _advice(self) -> tuple[str, list[str]]:
        lines = []
        for name, freed in self.fixes.items():
            rest = [other for other in self.fixes if other != name and other not in freed]
            if freed and rest:
                lines.append(
                    f"Fixing `{name}` determines {listing(freed, 6)}, but not {listing(rest, 6)}."
                )
            elif freed:
                lines.append(f"Fixing `{name}` determines all the rest.")
        opening = (
            f"What to do: fix {listing(self.to_fix)} from outside knowledge or with priors that "
            "you trust, or add data of another kind."
        )
        if self.combinations:
            opening += " Or sample each combination as one parameter."
        if len(self.fixes) > 1 and not lines:
            opening += " Fixing any one parameter determines no other."
        return opening, lines


def _shortened(lines: list[str]) -> list[str]:
    more = len(lines) - _MOST_LINES
    return [*lines[:_MOST_LINES], f"And {more} more."] if more > 1 else lines

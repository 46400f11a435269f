"""What the manual says that every fit holds."""

import re
from pathlib import Path

PAGE = Path(__file__).parents[1] / "docs" / "results.md"


def listed(heading):
    """The rows of a table in the manual, each as the names in its first cell, and its second."""
    table = PAGE.read_text().split(f"| {heading} |")[1].split("\n\n")[0]
    rows = (line.split("|")[1:3] for line in table.splitlines()[2:])
    return [(re.findall(r"`(\w+)`", names), text) for names, text in rows]


def assert_as_the_manual_says(result, but=()):
    attributes = {name for names, _ in listed("In `result.attrs`") for name in names}
    assert len(attributes) > 10 and attributes <= result.attrs.keys()
    groups = {name: text for names, text in listed("Group") for name in names}
    always = {name for name, text in groups.items() if not text.startswith(" Where")}
    assert len(always) > 3 and always - {*but} <= result.children.keys()
    first, *by_sampler = groups["sample_stats"].split(". ")
    assert {*re.findall(r"`(\w+)`", first)} <= {*result.sample_stats}
    assert all(x.dims == ("chain", "draw") for x in result.sample_stats.data_vars.values())
    for sentence in by_sampler:
        if result.attrs["sampler"] in sentence.partition(" add")[0].lower().split():
            assert {*re.findall(r"`(\w+)`", sentence)} <= {*result.sample_stats}

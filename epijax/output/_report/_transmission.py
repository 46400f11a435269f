"""Rt and the new infections, as each section of the report draws them."""

from typing import NamedTuple

from epijax.analysis._course import Epidemic
from epijax.output._followed import followed
from epijax.output._report._panels import Panel


class Transmission(NamedTuple):
    rt: Panel
    infections: Panel


def has_rt(epidemic: Epidemic) -> bool:
    return "Rt" in epidemic and bool(epidemic.infections)


def transmission(epidemic: Epidemic) -> Transmission:
    rt, new = (followed(epidemic, x) for x in (epidemic["Rt"], epidemic.new_infections()))
    return Transmission(
        Panel("", "Reproduction number", rt, "Rt"),
        Panel("", "New infections", new, f"count {epidemic.unit}"),
    )

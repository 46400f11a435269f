"""The shifts of a guided path's noise, which a draw keeps so that its path can be run again."""

from collections.abc import Mapping
from typing import Any

from jax import Array

from epijax.dynamics.random._steered_draws import shifted
from epijax.dynamics.stochastic._course import Course, Leg
from epijax.dynamics.stochastic._linearised import shifts_of
from epijax.likelihoods.particle._bootstrap import Record
from epijax.program._likelihood import Labelled

SHIFTS = "_noise_shifts"


def kept_steering(record: Record) -> dict[str, Labelled]:
    """Of the filter's first path, by leg. Nothing, if no draw was steered."""
    if record.shifts is None or not record.shifts.size:
        return {}
    return {SHIFTS: Labelled(record.shifts[:, 0], kind="optional")}


def steered_as_kept(draws: Any, kept: Mapping[str, Array], course: Course, leg: Leg) -> Any:
    """The source that gives the kept path's draws on one of the fitted legs."""
    if SHIFTS not in kept:
        return draws
    return shifted(draws, shifts_of(course)(kept[SHIFTS][leg.number]))

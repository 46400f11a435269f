"""Rt and growth by date, and how far the data bear on them."""

import numpy as np
import pandas as pd
import xarray as xr

from epijax.analysis._course import Epidemic, at
from epijax.analysis._draws import curve, fitted_rows, interval, times_of, total
from epijax.data._times import as_times
from epijax.program._likelihood import CASES_SEEN, SETTLED

PARTIAL, NO_CASES = "partial data", "no cases"
# Slower growth than this is a solver's error, as in a steady state.
_LEVEL = 1e-7


def rt_table(epidemic: Epidemic, prob: float) -> pd.DataFrame:
    draws, axis = epidemic.rows, "date" if epidemic.dated else "time"
    if epidemic.asked is not None:
        draws = epidemic.course.sel({axis: epidemic.asked})
    numbers = curve(draws, "Rt")
    figures = {"Rt": interval(numbers.values, prob)}
    if "growth_rate" in draws:
        growth = interval(draws["growth_rate"].values, prob)
        figures["growth_rate"] = growth = np.where(np.abs(growth) < _LEVEL, 0.0, growth)
        with np.errstate(divide="ignore"):
            figures["doubling_time"] = np.log(2) / growth[[0, 2, 1]]
    figures["infections"] = interval(_infections(epidemic, times_of(numbers)), prob)
    columns = {
        name + suffix: values
        for name, rows in figures.items()
        for suffix, values in zip(("", "_lower", "_upper"), rows, strict=True)
    }
    columns["chance_growing"] = chance_growing(draws)
    if "informed" in draws:
        columns["basis"] = bases(epidemic.prediction, draws)
    return pd.DataFrame(columns, numbers.get_index(axis))


def _infections(epidemic: Epidemic, times: np.ndarray) -> np.ndarray:
    """Those of each date's day, or else their rate at each time."""
    numbers, names = as_times(times)[0], epidemic.infections
    if not epidemic.dated or names[0] not in epidemic.course:
        return at(epidemic.new_infections(), numbers).values
    totals = [epidemic.so_far(name) for name in names]
    counts = np.sum([total(at(x, numbers) - at(x, numbers - 1)) for x in totals], axis=0)
    if SETTLED not in epidemic.rows:
        return counts
    # The day of an equilibrium's start had infections, which its course does not reach back to.
    cut = numbers - 1 < as_times(times_of(totals[0]))[0][0]
    return np.where(cut, at(epidemic.new_infections(), numbers).values, counts)


def chance_growing(draws: xr.Dataset) -> np.ndarray:
    """Among the draws that were solved. Where nobody is infected, nothing grows."""
    # A prediction that an earlier release stored has Rt alone.
    growing = draws["growth_rate"] > _LEVEL if "growth_rate" in draws else draws["Rt"] > 1
    return growing.where(draws["Rt"].notnull()).mean("sample").values


def bases(prediction: xr.DataTree, draws: xr.Dataset) -> np.ndarray:
    informed = curve(draws, "informed")
    times, found = times_of(informed), np.full(informed.shape[1], "data", object)
    if CASES_SEEN in draws:
        found[draws[CASES_SEEN].mean("sample").values < 0.5] = NO_CASES
    found[informed.mean("sample").values < 0.5] = PARTIAL
    found[fitted_rows(prediction, times) :] = "forecast"
    return found

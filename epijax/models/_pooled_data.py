"""From users' data to the weekly series that `pooled` learns from."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import epijax as ej
from epijax.models._pooled_course import Course, course_of, scale_of

WEEK = 7
_LEAST_WEEKS = 3  # two changes, to tell a rise that slows from one that does not
_LEAST_HISTORY = 8  # weeks over 0 in a location, before it has any growth to learn from
_WIDTH_OF_90 = 3.29  # of a normal distribution's central 90%, in sds


class Series(NamedTuple):
    """Weekly or daily values, on a grid without gaps."""

    name: str
    dates: pd.DatetimeIndex
    values: np.ndarray  # (date, location)
    labels: list[str]
    step: int  # days between dates

    def up_to(self, date: pd.Timestamp) -> "Series":
        kept = self.dates <= date
        return self._replace(dates=self.dates[kept], values=self.values[kept])

    def only(self, places: np.ndarray) -> "Series":
        return self._replace(values=self.values[:, places], labels=[self.labels[i] for i in places])

    def weekly(self, last: pd.Timestamp) -> "Series":
        """Daily values become the means of weeks, of which one ends on `last`."""
        if self.step == WEEK:
            return self
        ends = self.dates + pd.to_timedelta((last - self.dates).days % WEEK, "D")
        means = pd.DataFrame(self.values).groupby(ends).mean()
        return self._replace(dates=means.index, values=means.to_numpy(), step=WEEK)


def check_observations(data: Any, what: str) -> None:
    # A batch gives the model a stand-in, so the class cannot be asked for.
    if not isinstance(getattr(data, "names", None), tuple):
        raise ej.DataError(
            f"{what} must be `Observations`, not {type(data).__name__}. `ej.read_data` makes them "
            "from a file or a DataFrame."
        )


def series_of(data: ej.Observations, name: str, where: str) -> Series:
    what, given = f"`{name}` in {where}", np.asarray(data[name], float)
    if given.ndim > 2:
        raise ej.DataError(
            f"{what} has {given.ndim - 1} dimensions of strata, but this model takes one. Give the "
            "column of locations alone as `strata`."
        )
    given = given.reshape(len(data), -1)
    has_value = ~np.isnan(given).all(axis=1)
    times = data.times[has_value]
    step = data.period(name) if len(times) > 1 else WEEK
    if data.dates is None or step not in (1, WEEK) or np.any((times - times[:1]) % step):
        raise ej.DataError(
            f"{what} must be dated, and be daily or have weeks that all end on the same day."
        )
    dates = data.dates[has_value]
    if dates.has_duplicates:
        twice = dates[dates.duplicated()][0].date()
        raise ej.DataError(f"{what} has two rows for {twice}. Add them up, or keep one.")
    table = pd.DataFrame(given[has_value], dates).asfreq(f"{int(step)}D")
    named = [x for x in data.labels.values() if len(x) == given.shape[1]]
    labels = list(map(str, named[0] if named else range(given.shape[1])))
    series = Series(name, table.index, table.to_numpy(), labels, int(step))
    for row, place in np.argwhere(series.values < 0)[:1]:
        at = f" for {labels[place]}" * (len(labels) > 1)
        raise ej.DataError(
            f"{what} is {series.values[row, place]:g}{at} on {series.dates[row].date()}, but this "
            'model needs values of 0 or more. Read them with negatives="missing".'
        )
    return series


def target_of(data: ej.Observations) -> Series:
    check_observations(data, "The data")
    if len(data.names) > 1:
        raise ej.DataError(
            f'The data must hold one series. Choose one, with columns={{"cases": '
            f'"{data.names[0]}"}}, and give any others as `history`.'
        )
    return series_of(data, data.names[0], "the data")


def reported(series: Series) -> Series:
    """The dates up to the last report, checked."""
    dates = series.dates[~np.isnan(series.values).all(axis=1)]
    if (weeks := len(dates) * series.step // WEEK) < _LEAST_WEEKS:
        raise ej.DataError(
            f"This model needs {_LEAST_WEEKS} weeks of values, and `{series.name}` has {weeks}."
        )
    return series.up_to(dates[-1])


def shares_reported(data: ej.Observations, series: Series) -> np.ndarray | None:
    """Each value over what it will end as, or None if no value is expected to change."""
    if data.vintages is None:
        return None
    learnt = ej.learn_revisions(data, series.name)
    if not ((learnt["share"] != 1) | (learnt["sd"] > 0)).any():
        return None
    shares, rows = np.ones_like(series.values), series.dates.get_indexer(learnt["date"].values)
    shares[rows] = learnt["share"].values.reshape(len(rows), -1)
    return shares


def corrected(
    data: ej.Observations, series: Series, shares: np.ndarray | None
) -> tuple[Series, np.ndarray]:
    """What each value will end as, by the nowcast, and the sd of the log of that."""
    series = reported(series)
    final, doubt = series.values.copy(), np.zeros_like(series.values)
    if shares is not None:
        draws = np.asarray(ej.nowcast(data)["posterior_predictive"][series.name])
        draws = draws.reshape(-1, len(data), len(series.labels))
        is_open = (np.nan_to_num(np.ptp(draws, axis=0)) > 0).any(axis=1)
        rows, draws = series.dates.get_indexer(pd.Index(data.dates)[is_open]), draws[:, is_open]
        # Quantiles, since the rare draws near 0 would set an sd of logs.
        low, high = np.quantile(np.log(draws + _units(final)), [0.05, 0.95], axis=0)
        doubt[rows] = np.nan_to_num(high - low) / _WIDTH_OF_90
        # A few draws repeat a past restatement, and would set a plain mean.
        final[rows] = np.clip(draws, *np.quantile(draws, [0.1, 0.9], axis=0)).mean(axis=0)
        # A value of which nothing is due is forecast, as a missing one is.
        final[shares == 0], doubt[shares == 0] = np.nan, 0.0
    series = reported(series._replace(values=final))
    return series, doubt[: len(series.dates)]


def _units(values: np.ndarray) -> np.ndarray:
    return scale_of(np.where(np.isnan(values).all(axis=0), 0.0, values)).unit


def last_vintage(data: ej.Observations) -> pd.Timestamp | None:
    vintages = data.vintages
    return None if vintages is None else vintages.index.get_level_values("as_of").max()


def courses_of(
    history: Sequence[ej.Observations], last: pd.Timestamp, as_of: pd.Timestamp | None
) -> Iterator[Course]:
    """Each signal as it was known at the series' `last` date, in its vintage of `as_of`."""
    for data in history:
        if as_of is not None and (vintages := data.vintages) is not None:
            if vintages.index.get_level_values("as_of").min().normalize() > as_of:
                continue
            data = data.as_of(as_of)
        for name in data.names:
            signal = series_of(data, name, "the `history`")
            is_current = len(signal.dates) and (last - signal.dates[-1]).days < WEEK
            if is_current and (shares := shares_reported(data, signal)) is not None:
                signal = signal._replace(values=signal.values / np.where(shares, shares, np.nan))
            signal = signal.up_to(last).weekly(last)
            places = np.flatnonzero(np.sum(signal.values > 0, axis=0) >= _LEAST_HISTORY)
            if places.size:
                signal = signal.only(places)
                yield course_of(signal.values, signal.dates, signal.labels)

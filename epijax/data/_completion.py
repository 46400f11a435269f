"""How far the latest reports fall short of their final values, learnt from the vintages."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from epijax.data._holidays import Calendar
from epijax.data._observations import Observations
from epijax.runtime._errors import DataError, DataWarning, listing, warn

if TYPE_CHECKING:
    import xarray as xr

_LEAST_LAGS, _MOST_LAGS = 4, 100
_SETTLED = 0.005  # a mean revision under this ends the lags
_HALF_LIFE_ROWS, _HALF_LIFE_DAYS = 8, 56
_LONGEST_GAP = 2  # in half-lives
_LEAST_ROWS = 5  # to tell a one-off revision from the usual ones
_HALF_WEIGHT = 20  # the count at which a revision has half the weight of a large one's
_POOLING = 4  # how many of its own reports the other strata are worth to a stratum
_OUTLIER = 0.7  # a larger departure of the log counts as this


# After a series' name, for a prediction's draws of its final counts.
FINAL = "_final"


class Shares(NamedTuple):
    """How complete each value of a series is. The arrays are shaped like the series.

    A value so far is a random sample of the final one, with the chance
    `share * exp(common * z + by_stratum * z[stratum] + own * z[row, stratum])`,
    in which each z is standard normal.
    """

    share: np.ndarray  # exactly 1 where final, over 1 where it will fall, 0 where nothing is due
    common: np.ndarray
    by_stratum: np.ndarray  # all 0 in a series without strata
    own: np.ndarray

    @property
    def sd(self) -> np.ndarray:
        return np.sqrt(self.common**2 + self.by_stratum**2 + self.own**2)

    @property
    def unsettled(self) -> np.ndarray:
        return (self.share != 1) | (self.sd > 0)


def shares_of(data: Observations, series: str, calendar: Calendar = ()) -> Shares:
    """Rows that lie past the last vintage's, as a forecast's do, are final."""
    found = checked_completion(data, series)
    share, sd = np.ones(data[series].shape), np.zeros(data[series].shape)
    rows = np.isin(data.times, found.times)
    share[rows], sd[rows] = np.exp(-found.mean), found.sd
    strata = data[series].ndim > 1
    return Shares(share, sd * (0.5 if strata else 0.5**0.5), sd * 0.5 * strata, sd * 0.5**0.5)


class Completion(NamedTuple):
    """For the last rows of a series, oldest first. Arrays are shaped (row, *strata)."""

    times: np.ndarray  # on the data's own axis
    mean: np.ndarray  # of log(final / reported)
    sd: np.ndarray
    revisions_seen: int


def learn_revisions(data: Observations, series: str | None = None) -> "xr.Dataset":
    """Estimate how complete the latest reports are, from how earlier ones were revised.

    Recent revisions count most, and each stratum is drawn towards the others.

    Parameters
    ----------
    data
        Data with vintages: see `as_of` in `read_data`.
    series
        The default is the only series.

    Returns
    -------
    By date (or time) and stratum, for the last reports: `share`, the reported count over the final
    one, and `sd`, the standard deviation of that share's log.
    """
    import xarray as xr

    series = revised_series(data, series)
    found, index = checked_completion(data, series), data._index()
    dims = (index.name, *data._dims(series))
    coords = {index.name: index[np.isin(data.times, found.times)]}
    coords |= {dim: list(labels) for dim, labels in data.labels.items() if dim in dims}
    return xr.Dataset({"share": (dims, np.exp(-found.mean)), "sd": (dims, found.sd)}, coords)


def revised_series(data: Observations, series: str | None) -> str:
    if not isinstance(data, Observations) or data._known_vintages() is None:
        raise DataError(
            "Revisions are learnt from vintages, and these data have none. Read them with the "
            'column that dates each revision, such as as_of="as_of".'
        )
    if series is None and len(data.names) > 1:
        raise DataError(
            f"Choose the `series` that is revised; the data have {listing(data.names)}."
        )
    return data.names[0] if series is None else series


def checked_completion(data: Observations, series: str) -> Completion:
    found = completion(data, series)
    if not found.revisions_seen:
        warn(
            f"No report of `{series}` has been seen in two vintages, so its revisions cannot "
            "be learnt, and the last reports are taken as complete. Give more vintages.",
            DataWarning,
        )
    return found


def completion(data: Observations, series: str) -> Completion:
    """A chain ladder: a report has yet to go through each step that older ones went through."""
    vintages, period = data._known_vintages(), data.period(series)
    assert vintages is not None
    origin = 0 if data._first_day is None else int(data._first_day)
    values = vintages.series[series].reshape(len(vintages.times), -1)
    reported = ~np.isnan(data[series]).reshape(len(data), -1).all(axis=1)
    if not reported.any():
        raise DataError(f"`{series}` has no values.")
    times = data.times[reported] + origin
    issues, slack = np.unique(vintages.as_of), 1e-6 * period
    # Reports are compared at the ages that the last ones have now.
    age = issues[-1] - times[-1]
    firsts = np.searchsorted(vintages.times, times - slack)
    span = issues[-1] - issues[0] + period
    # Rows are in order of time and then of vintage, so one sorted key finds both.
    keys = np.searchsorted(vintages.times, vintages.times) * span + vintages.as_of - issues[0]

    def at_lag(lag: int) -> np.ndarray:
        """Each row as it stood at that age. NaN where no vintage of that period shows it."""
        moments = times + age + lag * period
        issue = np.searchsorted(issues, moments + 0.15 * period) - 1
        fresh = (issue >= 0) & (moments - issues[issue] < 0.85 * period)
        row = np.searchsorted(keys, firsts * span + issues[issue] - issues[0] + slack) - 1
        known = fresh & (row >= firsts)
        if not lag:  # this vintage may have come out earlier in the period than others did
            late = ~known & (np.abs(vintages.as_of[firsts] - moments) < 0.85 * period)
            row, known = np.where(late, firsts, row), known | late
        return np.where(known[:, None], values[row], np.nan)

    half_life = max(_HALF_LIFE_ROWS, _HALF_LIFE_DAYS / period * (data._first_day is not None))
    # Daily counts may be published once a week. A step then spans seven lags.
    stride = max(round(np.median(np.diff(issues)) / period), 1) if len(issues) > 1 else 1
    steps: list[_Step] = []
    for lag in range(min(_MOST_LAGS, len(times))):
        step = _step(at_lag(lag), at_lag(lag + stride), half_life)
        if lag >= _LEAST_LAGS and abs(step.pooled) < _SETTLED:
            break
        steps.append(step)
    # A gap in the dates makes a row older than its place says.
    lags = np.round((times[-1] - times) / period).astype(int)
    kept, shape = lags < len(steps), (-1, *data[series].shape[1:])
    mean = np.array([sum(step.mean for step in steps[lag::stride]) for lag in lags[kept]])
    variance = np.array([sum(step.variance for step in steps[lag::stride]) for lag in lags[kept]])
    sd = np.sqrt(variance).reshape(shape)
    return Completion(times[kept] - origin, mean.reshape(shape), sd, sum(s.rows for s in steps))


class _Step(NamedTuple):
    """The log of a report's revision from one vintage to the next."""

    pooled: float
    mean: np.ndarray  # by stratum
    variance: np.ndarray
    rows: int  # that it was learnt from


def _step(before: np.ndarray, after: np.ndarray, half_life: float) -> _Step:
    usable = (before >= 0) & (after >= 0)
    rows = usable.any(axis=1)
    before, after = (np.where(usable, x, 0)[rows] for x in (before, after))
    if not (before.any() and after.any()):
        return _Step(0.0, np.zeros(usable.shape[1]), np.zeros(usable.shape[1]), int(rows.sum()))
    # Reporting may have changed during a gap in the vintages, but what came before still counts.
    gaps = np.minimum(np.diff(np.flatnonzero(rows)), _LONGEST_GAP * half_life)
    recency = 0.5 ** (np.r_[gaps[::-1].cumsum()[::-1], 0][:, None] / half_life)
    size = (before + after) / 2
    # Dividing by the size limits what one large count, or one gross error, can do to the sums.
    scaled = recency / (size + _HALF_WEIGHT)
    weights = scaled * size
    usual = _without_one_offs(before, after, round(2 * half_life))
    sums = np.array([np.sum(scaled * x, axis=0) for x in (before, usual)])
    pooled = sums.sum(axis=1, keepdims=True) / weights.sum()
    mean = np.diff(np.log(sums + _POOLING * pooled), axis=0)[0]
    misses = np.log1p(after) - np.log1p(before * np.exp(mean))
    squares = np.sum(weights * np.clip(misses, -_OUTLIER, _OUTLIER) ** 2, axis=0)
    step = float(np.diff(np.log(pooled), axis=0).item())
    # One more report, off by half the revision, keeps a few from passing for certainty.
    common = (squares.sum() + (step / 2) ** 2) / (weights.sum() + 1)
    variance = (squares + _POOLING * common) / (weights.sum(axis=0) + _POOLING)
    return _Step(step, mean, variance * (1 + 1 / max(weights.sum(), 1)), int(rows.sum()))


def _without_one_offs(before: np.ndarray, after: np.ndarray, rows: int) -> np.ndarray:
    """`after`, with any revision cut back that is far beyond all but one of the last `rows`.

    A place that once restates its whole season would else be expected to do so at every lag.
    """
    if len(before) < _LEAST_ROWS:
        return after
    changes = np.log1p(after) - np.log1p(before)
    low, high = np.sort(changes[-rows:], axis=0)[[1, -2]]
    return np.maximum(
        (1 + before) * np.exp(np.clip(changes, 2 * low - high, 2 * high - low)) - 1, 0
    )

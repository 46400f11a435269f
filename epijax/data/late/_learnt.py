"""All that a series' vintages say of the reports to come, and draws of those."""

from typing import NamedTuple

import numpy as np

from epijax.data._holidays import Calendar
from epijax.data._observations import Observations
from epijax.data.late._checks import ages_under_way, refuse_new_reports, why_too_few
from epijax.data.late._errors import Spread, best_noise, replays_of, spread_of, surprises_of
from epijax.data.late._outlook import Expected, outlook_of, youngest_seen
from epijax.data.late._triangle import Triangle, triangle_of
from epijax.runtime._compile import remembered
from epijax.runtime._digest import digest
from epijax.runtime._errors import DataError, DataWarning, warn

_TAILS = 2.0  # the shape of the gamma that scales each shared error's variance; less is heavier
_UNSEEN_VARIANCE = 0.3**2  # relative, of what is to come to a row younger than any that was seen
_HOLIDAY_ERROR = 0.5  # the sd of the allowance for holidays, over its size: they are not weekends


class NoRevisionSeenError(DataError):
    """No report is in two vintages."""


class Learnt(NamedTuple):
    """Its arrays end with the axes of `rows` and `strata`."""

    rows: np.ndarray  # of the data, that are still under way
    strata: np.ndarray  # among the series' own, flattened
    expected: Expected
    spread: Spread
    surprises: np.ndarray  # as shares of their rows, by replay
    noise: float  # of a row's share, as in `Outlook.expected`
    unit: float

    def changes(self, count: int, generator: np.random.Generator) -> np.ndarray:
        """Draws of what is yet to be added to each value, less what is to be removed."""

        def shared(variance: np.ndarray, strata: int) -> np.ndarray:
            """A factor around 1, from one error for all the rows."""
            shape, variance = (count, 2, 1, strata), np.log1p(variance)
            scale = generator.gamma(_TAILS, 1 / _TAILS, shape)
            return np.exp(np.sqrt(variance * scale) * generator.normal(size=shape) - variance / 2)

        rate = self.expected.to_come * shared(self.spread.common, 1)
        rate *= shared(self.spread.by_stratum, len(self.strata))
        own = self.spread.own + self.expected.size_variance
        added, removed = generator.poisson(
            rate * generator.gamma(1 / own, own, rate.shape)
        ).swapaxes(0, 1)
        return self.unit * (added - removed + self._surprises(count, generator))

    def _surprises(self, count: int, generator: np.random.Generator) -> np.ndarray:
        """Each stratum meets those of a past replay: its own, or as often another stratum's."""
        shape = count, len(self.strata)
        replay = generator.integers(len(self.surprises), size=shape)
        other = generator.integers(shape[1], size=shape)
        stratum = np.where(generator.random(shape) < 0.5, np.arange(shape[1]), other)
        return np.round(self.surprises[replay, :, stratum].swapaxes(1, 2) * self.expected.size)


def learn(
    data: Observations, series: str, calendar: Calendar = (), longest: float | None = None
) -> Learnt:
    triangle = triangle_of(data, series, calendar, longest)
    if triangle.oldest > 0 and not triangle.compared.any():
        raise NoRevisionSeenError(
            f"No report of `{series}` is in two vintages, which are too few to learn its revisions "
            "from. Give earlier vintages too."
        )
    refuse_new_reports(triangle, series)
    # A row younger than any that was seen is under way, even where no count was ever revised.
    unseen = youngest_seen(triangle)
    ages = max(ages_under_way(triangle), unseen + 2 * (unseen > 0))
    # So are those that a silent stratum would have finished by now.
    ages = min(ages + triangle.silent[-1].max(), triangle.oldest + 1, triangle.counts.shape[1])
    if doubt := why_too_few(triangle, series, ages, longest is None):
        warn(doubt, DataWarning)
    rows = np.flatnonzero((triangle.ages >= 0) & (triangle.ages < ages - 1))
    # A model is traced several times, and each time asks again.
    key = "late reports", digest(triangle._replace(ages=np.zeros(0))), ages
    expected, spread, surprises, noise = remembered(key, lambda: _by_age(triangle, max(ages, 2)))
    age = triangle.ages[rows]
    expected = Expected(*(x[..., age, :] for x in expected))
    spread = Spread(*(x[..., age, :] for x in spread))
    return Learnt(rows, triangle.strata, expected, spread, surprises[:, age], noise, triangle.unit)


def _by_age(triangle: Triangle, ages: int) -> tuple[Expected, Spread, np.ndarray, float]:
    today = triangle.until(len(triangle.times) - 1)
    outlook = outlook_of(today, ages, 0)
    replays = replays_of(triangle, ages)
    noise = best_noise(replays)
    spread = spread_of(replays, noise, outlook.counts.shape)
    unseen = (np.arange(ages) < youngest_seen(triangle))[:, None]
    doubt = _UNSEEN_VARIANCE * unseen + _doubt_of_holidays(today, outlook.expected(noise), noise)
    spread = spread._replace(common=spread.common + doubt)
    surprises = surprises_of(replays, noise, outlook.counts.shape)
    return outlook.expected(noise), spread, surprises, noise


def _doubt_of_holidays(today: Triangle, expected: Expected, noise: float) -> np.ndarray | float:
    """A relative variance of what is to come. Replays seldom hold a holiday to learn it from."""
    if not today.holidays.size:
        return 0.0
    without = outlook_of(today._replace(holidays=today.holidays[:0]), len(expected.share), 0)
    # One more report keeps the ratio finite.
    ours, other = (
        x.to_come.sum(-1, keepdims=True) + 1 for x in (expected, without.expected(noise))
    )
    return (_HOLIDAY_ERROR * np.log(ours / other)) ** 2

"""How complete the latest reports are, as likelihoods need it."""

from typing import NamedTuple

import numpy as np

from epijax.data._holidays import Calendar
from epijax.data._observations import Observations
from epijax.data.late._learnt import NoRevisionSeenError, learn
from epijax.runtime._errors import DataError, DataWarning, listing, warn

# After a series' name, for a prediction's draws of its final counts.
FINAL = "_final"
_LEAST_SHARE = 0.005  # a count that is less complete tells nothing
_SETTLED = 0.001  # a count whose changes will add up to less than this share is final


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
    """Rows after the last report, as a forecast's are, count as final."""
    shape = data[series].shape
    found = np.zeros((len(Shares._fields), len(data), data[series][0].size))
    found[0] = 1
    try:
        learnt = learn(data, series, calendar)
    except NoRevisionSeenError as error:
        # One vintage tells as much as data without any, which are fitted as they are.
        warn(f"{error} Until then, its last reports are taken as complete.", DataWarning)
        return Shares(*found.reshape(-1, *shape))
    share, parts = learnt.expected.share, learnt.expected.to_come / learnt.expected.size
    # An error in what is to come is that much smaller in the whole count.
    common, by_stratum, own = (np.sum(parts**2 * x, axis=0) for x in learnt.spread)
    # The nowcast leans on earlier rows where a share is noisy, so its errors understate that noise.
    own = np.maximum(
        own, learnt.noise * (1 - share) ** 2 / np.maximum(share, _LEAST_SHARE) * (share < 0.1)
    )
    sds = np.sqrt(np.log1p([common, by_stratum, own]))
    settled = parts.sum(axis=0) < _SETTLED
    share = np.where(settled, 1.0, share * (share >= _LEAST_SHARE))
    found[:, learnt.rows[:, None], learnt.strata] = [share, *(sds * ~settled)]
    return Shares(*found.reshape(-1, *shape))


def revised_series(data: Observations, series: str | None) -> str:
    if not isinstance(data, Observations) or data._known_vintages() is None:
        raise DataError(
            "Revisions are learnt from vintages, and these data have none. Read them with the "
            'column that dates each revision, such as as_of="as_of", or with `triangle` if each '
            "delay has a column."
        )
    if series is None and len(data.names) > 1:
        raise DataError(
            f"Choose the `series` that is revised; the data have {listing(data.names)}."
        )
    return data.names[0] if series is None else series

"""What `pooled` predicts growth from. `xp` is NumPy for past weeks, and JAX's along a path."""

from typing import Any, NamedTuple

import numpy as np

from epijax.models._pooled_course import MEMORY, RECENT_DECAY, Course, Scale, State

BLOCK = 4  # weeks that are each forecast directly
_HARMONICS = 20  # of the year: enough for a holiday's two weeks
_LAGS = ((0, 1), (1, 2), (2, 3), (3, 5))  # the weeks back between which growth is measured
# The damped trend's constants are rounded from one fit to waves of influenza, RSV and COVID-19.
_LAG_WEIGHTS = (0.6, 0.25, 0.1, 0.05)
_OWN = 0.7  # the share of a large location's departure from the common growth that lasts
_NOISE = 0.3  # the share of the last week's surprise that is noise
_REVERSION, _DEPLETION = 0.04, 0.1  # see `damped_trend`


class Places(NamedTuple):
    """How the locations relate."""

    scale: Scale
    shares: np.ndarray  # (..., location): their weights in the common trend
    neighbours: np.ndarray  # (location, location): each column weighs those that move with it

    def common(self, values: Any) -> Any:
        return (values * self.shares).sum(axis=-1, keepdims=True) + 0 * values


def places_of(course: Course) -> Places:
    alone = Places(course.scale, course.shares, np.zeros(0))
    growth = course.levels - course.states.levels[:, -4]
    own = (growth - alone.common(growth)) * np.sqrt(course.weights)
    own /= np.linalg.norm(own, axis=0) + 1e-9
    likeness = np.maximum(own.T @ own, 0) ** 2
    np.fill_diagonal(likeness, 0)
    likeness *= len(likeness) * course.shares.mean(axis=0)[:, None]
    # The constant shrinks the weights of a location that is like no other.
    return alone._replace(neighbours=likeness / (likeness.sum(axis=0) + 0.1))


def _growths(state: State) -> list[Any]:
    back = [state.levels[..., -1 - weeks, :] for weeks in range(MEMORY)]
    return [(back[late] - back[early]) / (early - late) for late, early in _LAGS]


def _noisiness(cases: Any) -> Any:
    """The share of a week's change that is chance, which is half at about 50 cases."""
    return 1 / (1 + cases / 50)


def damped_trend(state: State, places: Places, depletion: float, xp: Any) -> list[Any]:
    """The change in level by each of the next weeks, as waves go in general. Nothing is learnt.

    Fast growth fades fastest. It also falls with the level's height over its recent mean. With
    `depletion` it does so faster while it rises, as in a wave that uses up the susceptible.
    """
    level, growths = state.levels[..., -1, :], _growths(state)
    growth = sum(weight * each for weight, each in zip(_LAG_WEIGHTS, growths, strict=True))
    lasting = _OWN * (1 - _noisiness(places.scale.cases(level, xp)))
    trend = places.common(growth) + lasting * (growth - places.common(growth))
    change = -_NOISE * (growths[0] - trend)
    height = level + change - state.recent
    changes = []
    for _ in range(BLOCK):
        pull = _REVERSION + depletion * xp.maximum(trend, 0)
        trend = trend / (1 + xp.abs(trend)) - pull * height
        change = change + trend
        height = RECENT_DECAY * (height + trend)
        changes.append(change)
    return changes


def predictors(state: State, day: Any, places: Places, xp: Any) -> dict[str, Any]:
    """By kind, arrays shaped (..., location, predictor). `day` is the day of the year.

    Each is near 0 in an ordinary week, and of the size of a week's growth.
    """
    common, growths = places.common, _growths(state)

    def split(values: Any) -> list[Any]:
        return [common(values), values - common(values)]

    cases = places.scale.cases(state.levels[..., -1, :], xp)
    pooled_cases = 1 / common(places.shares / cases)
    growth = []
    for shared, own in map(split, growths):
        growth += [shared, own, own * _noisiness(cases) + shared * _noisiness(pooled_cases)]

    level = state.levels[..., -2:, :].mean(axis=-2)
    height, passed = split((level + 2) / 3), split(xp.sqrt(state.total) - 0.4)
    stage = [xp.full_like(level, 0.3), *height, *passed, split(state.usual / 3)[1]]
    departures = [split(growths[0])[1], split(growths[1])[1], height[1]]
    rise = common(growths[0] + growths[1])
    columns = {
        "trend": damped_trend(state, places, 0.0, xp),
        "first wave": damped_trend(state, places, _DEPLETION, xp),
        "growth": growth + [each @ places.neighbours for each in departures],
        "stage": stage,
        "peak": split(xp.exp(level / 2) - 0.4),
        "turning": [rise * each for each in height] + [1.5 * rise * each for each in passed],
    }
    # Harmonics that shrink as 1 / k make the calendar's effect a random walk round the year.
    k = np.arange(1, _HARMONICS + 1)
    angle = 2 * np.pi / 365.25 * xp.asarray(day)[..., None, None] * k
    calendar = 0.5 * xp.concatenate([xp.sin(angle) / k, xp.cos(angle) / k], axis=-1)
    kinds = {kind: xp.stack(each, axis=-1) for kind, each in columns.items()}
    return kinds | {"calendar": xp.broadcast_to(calendar, (*level.shape, 2 * _HARMONICS))}


def leads(course: Course, signal: Course, places: Places) -> np.ndarray:
    """How far another signal has lately outgrown the series, shaped (week, location, predictor).

    It is 0 wherever the signal has no report, and empty if it has none in the series' last week.
    """
    weeks = signal.dates.get_indexer(course.dates, "ffill", tolerance=np.timedelta64(6, "D"))
    at = np.array([signal.labels.index(x) if x in signal.labels else -1 for x in course.labels])
    known = signal.known[weeks][:, at] & (weeks >= 0)[:, None] & (at >= 0)
    if not known[-1].any():
        return np.zeros((*known.shape, 0))
    ratios = signal.states.levels[weeks][..., at] - course.states.levels
    last, before = ratios[:, -1], ratios[:, -2]
    columns = []
    for lead in (last - before, before - ratios[:, -3], last - ratios.mean(axis=1)):
        lead = np.where(known, lead, 0)
        columns += [places.common(lead), lead - places.common(lead)]
    return np.stack(columns, axis=-1)

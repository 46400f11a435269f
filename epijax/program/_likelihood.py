"""The contract of a likelihood. docs/architecture.md shows how to write one."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from epijax.data._observations import Observations
from epijax.runtime._errors import ModelError
from epijax.runtime._seeds import Seeds

# Under this name a random likelihood may keep its effective sample size on each row.
EFFECTIVE_SIZE = "filter_ess"
# Where people are born or lose immunity, a course has all the people and the susceptible ones, and
# running totals of those who were infected and of those who became susceptible.
TURNOVER = PEOPLE, SUSCEPTIBLE, INFECTED, REPLENISHED = (
    "_people",
    "_susceptible",
    "_infected",
    "_replenished",
)
# Its prediction also tells whether it began in its equilibrium, and the period of any seasons.
SETTLED, PERIOD = "_settled", "_period"
# A renewal process tells whether any case was reported around each time.
CASES_SEEN = "_cases_seen"


class Traits(NamedTuple):
    """All that a method may ask about a density."""

    random: bool = False  # an unbiased estimate, which needs a fresh key
    differentiable: bool = True
    pointwise: bool = True  # a term for each observation, which can be masked or left out
    work: float = 0.0  # of a filter's evaluation, in steps of one particle


class Labelled(NamedTuple):
    """An array whose first axis is time, the labels of its other axes, and what it measures."""

    values: Any
    strata: Mapping[str, tuple[Any, ...]] = {}
    kind: str = ""  # "flow" or "count", which can be added up over time


class ProcessClock(NamedTuple):
    """What a prediction must know of a process to lay out its own times."""

    start: Any  # of its course, which reaches back before `t0` where the past is known
    step: float = 0.0  # which is 0 in continuous time
    jumps: Sequence[float] = ()  # the fixed times at which a parameter changes
    events: Sequence[float] = ()


class OwnCourse(NamedTuple):
    """A process at the request's own times."""

    curves: Mapping[str, Labelled]  # in which a flow is the number for each unit of time
    totals: Mapping[str, Any] = {}  # of each flow, since the start
    finer: Collection[str] = ()  # the curves of which a finer grid would show more
    random: bool = False


def running(flow: str) -> str:
    """The name of a flow's running total in a prediction's course."""
    return f"{flow}_so_far"


class Completed(NamedTuple):
    """One prediction of a series with late reports. In a forecast all three are the same."""

    so_far: Any  # drawn afresh, as complete as the data are today
    final: Any = None  # the data, and a draw of what is still to come
    in_full: Any = None  # drawn afresh, as if no report were late


class Pointwise(NamedTuple):
    """The distribution of a whole series, in which NaN is a missing value."""

    log_prob: Callable[[Any], Any]
    sample: Callable[[Any], Any]
    event_dim: int = 0
    undefined: Any = False  # where its parameters are NaN, as after a failed solve
    tested: Any = None  # of a survey, the number for each value
    complete: Callable[[Any], Completed] | None = None  # serves for `sample` if reports are late


class Outcome(NamedTuple):
    """What one call of epijax inside a model leaves in the trace."""

    series: Mapping[str, Any] = {}  # each one's `Pointwise`, or else its log terms or its draw
    kept: Mapping[str, Labelled] = {}  # stored with each posterior draw
    curves: Mapping[str, Labelled] = {}  # returned by `predict`
    kinds: Mapping[str, str] = {}  # of the series that are a "count" or a running "total"
    failed: Any = None  # whether its solve failed, if it has one
    # From `infections` to Rt and so on, at the request's own times.
    spread: Callable[[Any], dict[str, Labelled]] | None = None
    assumption: str = ""
    value: Any = None  # for the model's own use
    clock: ProcessClock | None = (
        None  # if it runs a process, which then has a `course` in a prediction
    )
    course: OwnCourse | None = None
    completed: Mapping[str, Completed] = {}  # in a prediction, by series or curve


class Given(NamedTuple):
    """A call's own share of the request."""

    name: str  # with `suffix`, so no other call of its kind has it
    suffix: str = ""  # "_2" for the second of a name, after all that it keeps
    scope: str = ""  # what `handlers.scope` puts before names here
    key: Any = None  # for a prediction or a random likelihood
    prepared: Any = None
    kept: Mapping[str, Any] = {}  # with the posterior draw that is being predicted from
    earlier: Sequence["Likelihood"] = ()


class Findings(NamedTuple):
    """What preparing a density found."""

    groups: Mapping[str, Any] = {}  # for the result
    attrs: Mapping[str, Any] = {}
    positions: Sequence[np.ndarray] = ()  # worth optimising from
    # Another release or processor simulates with other random numbers. So a checkpoint keeps the
    # prepared arrays in `stored`, and knows the rest by settings, traces and rough ranges.
    stored: Mapping[str, Any] = {}
    settings: Mapping[str, Any] = {}
    traces: Sequence[str] = ()
    ranges: Mapping[str, np.ndarray] = {}
    # A mixture near the posterior of a random density. `positions` are then drawn from it.
    proposals: Sequence[Any] = ()


class Scan(NamedTuple):
    """Noisy maxima of a likelihood, with one parameter held at each of some places."""

    places: np.ndarray  # on a scale without bounds
    heights: np.ndarray
    values: Callable[[np.ndarray], np.ndarray]  # of the parameter, at any places
    interrupted: bool = False  # by Ctrl-C


class Likelihood(ABC):
    """One call of the `observe` family, which `observe_with` runs.

    Its class methods are called once for all the calls in a model.
    """

    data: Observations
    traits = Traits()
    name = "likelihood"  # calls of one name are numbered, unless it is empty
    process: Any = None  # with its `Parameters`, for diagrams and for rates that vary in time
    parameters: Any = None
    caveat = ""  # on judging the fit by eye, for the report
    advice = ""  # what to try if chains mix slowly
    scores_ranges = False  # if not, a series with a value such as `<5` is refused
    tested: Mapping[str, Any] = {}  # by series, as in `Pointwise`

    def arrays(self) -> Any:
        """What to make of the data's values before compiling. It becomes `given.prepared`."""
        return None

    @abstractmethod
    def score(self, given: Given) -> Outcome:
        """With each series' log-likelihood."""

    def predict(self, given: Given) -> Outcome:
        """With a draw of each series. A `Pointwise` serves for both."""
        return self.score(given)

    @classmethod
    def prepare(cls, density: Any, seeds: Seeds) -> Any:
        """The `Density` to sample, with any other values in `prepared`, and their `Findings`."""
        return density

    @classmethod
    def problems(cls, density: Any, positions: np.ndarray, seeds: Seeds) -> list[str]:
        """Its own reasons to distrust these draws."""
        return []

    @classmethod
    def scans(
        cls,
        model: Any,
        sites: Any,
        names: Sequence[str],
        drop: float,
        seeds: Seeds,
        checkpoint: Any,
    ) -> Mapping[str, Scan]:
        """For the profiles of a random likelihood. Each must fall by more than `drop`."""
        raise ModelError("This likelihood is a random estimate, with no way to maximise it.")

    @classmethod
    def impossible(cls, density: Any, records: np.ndarray) -> str:
        """Why these evaluations all failed, if it can tell."""
        return ""

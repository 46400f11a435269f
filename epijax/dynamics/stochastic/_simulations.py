"""What `simulate` returns."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import numpy as np
import pandas as pd

from epijax.data._observations import Observations
from epijax.dynamics.stochastic._path import Path
from epijax.runtime._errors import ModelError, listing
from epijax.runtime._jaxprs import is_traced


@dataclass(eq=False)
class OwnSteps:
    """The same runs between their rows, which are simulated again when they are first needed."""

    rerun: Callable[[], Path]
    starts_earlier: bool  # than the first row's window

    @cached_property
    def path(self) -> Path:
        return self.rerun()


@jax.tree_util.register_pytree_node_class
@dataclass(frozen=True, eq=False, repr=False)
class Simulations:
    """Independent runs of a process. Every array has the shape (run, time, *strata).

    Attributes
    ----------
    states
        Each compartment and driver.
    flows
        The number that passed through each flow since the time before.
    observed
        Each series, with NaN where no report is due.
    """

    states: dict[str, Any]
    flows: dict[str, Any]
    observed: dict[str, Any]
    _frame: Observations
    _strata: dict[str, tuple[Any, ...]]
    _own_steps: OwnSteps | None = None

    @property
    def times(self) -> np.ndarray:
        """The times as floats."""
        return self._frame.times

    @property
    def dates(self) -> pd.DatetimeIndex | None:
        """The dates, or None."""
        return self._frame.dates

    def data(self, run: int = 0) -> Observations:
        """One run's series, ready to be filtered or fitted."""
        if not self.observed:
            raise ModelError("The process has no `observe`, so the runs hold no data.")
        frame, gaps = self._frame, np.diff(self.times)
        periods: dict[str, Any] = {}
        for name in self.observed:
            if name in frame and frame._schedules[name].lengths is not None:
                periods[name] = np.array(frame._schedules[name].lengths)
            elif gaps.size and frame._spans is None and gaps.all():
                periods[name] = np.r_[gaps[0], gaps]
        # `observe` may read them, as it does a number tested.
        unobserved = {n: frame[n] for n in frame.names if n not in self.observed and n.strip()}
        return Observations(
            frame._index().rename(frame._axis or None),
            {name: values[run] for name, values in self.observed.items()},
            periods=periods,
            labels=frame.labels or self._strata,
            constants=frame.constants,
            covariates=unobserved | frame.covariates,
            since=frame._since(),
            repeats="keep",
        )

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_own_steps": None}  # a model's functions cannot be pickled

    def __repr__(self) -> str:
        return self._title() if is_traced(self) else f"{self._title()}\n{self._table().to_string()}"

    def _repr_html_(self) -> str:
        return f"<p>{self._title()}</p>{self._table().to_html()}"

    def _title(self) -> str:
        runs, frame = len(next(iter(self.states.values()))), self._frame
        title = (
            f"Simulations: {runs} runs of {len(frame)} rows, {frame._when(0)} to {frame._when(-1)}"
        )
        return f"{title}, of {listing(self.states)}" if is_traced(self) else title

    def _table(self) -> pd.DataFrame:
        """Quantiles over runs, summed over strata."""
        rows = {f"last {name}": values[:, -1] for name, values in self.states.items()}
        flows = self.flows
        if self._own_steps and self._own_steps.starts_earlier:
            flows = {name: self._own_steps.path.totals[name][:, -1] for name in flows}
        rows |= {f"total {name}": values for name, values in (flows | self.observed).items()}
        levels = {"5%": 0.05, "median": 0.5, "95%": 0.95}
        quantiles = {
            label: np.quantile(np.nansum(values.reshape(len(values), -1), 1), [*levels.values()])
            for label, values in rows.items()
        }
        return pd.DataFrame(quantiles, index=list(levels)).T.map("{:.6g}".format)

    def tree_flatten(self) -> tuple[Any, Any]:
        return (self.states, self.flows, self.observed), (self._frame, tuple(self._strata.items()))

    @classmethod
    def tree_unflatten(cls, structure: Any, parts: Any) -> "Simulations":
        states, flows, observed = parts
        return cls(states, flows, observed, structure[0], dict(structure[1]))

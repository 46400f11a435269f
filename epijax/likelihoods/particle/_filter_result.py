"""What `particle_filter` returns."""

from dataclasses import dataclass, field
from html import escape
from typing import Any

import jax
import numpy as np
import pandas as pd

from epijax.data._observations import Observations
from epijax.likelihoods.particle._bootstrap import Settings
from epijax.runtime._jaxprs import is_traced


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class FilterResult:
    """One run of a particle filter. It is a pytree.

    Attributes
    ----------
    log_likelihood
        The estimate, which is the sum of `terms`.
    terms
        Each row's log probability, given the rows before.
    ess
        Each row's effective number of particles, before resampling, in its weakest block. It is 0
        where no particle fits; the filter goes on as if that row were missing.
    mean
        Each state's mean given the data so far, of shape (time, *strata).
    quantiles
        Each state's quantiles given the data so far, of shape (level, time, *strata).
    paths
        Each state's paths given all the data, of shape (path, time, *strata).
    data
        The data that were filtered.
    by_block
        Each block's share of the log-likelihood, in the order of the labels.
    exact
        False for blocks that interact. More particles then do not remove the estimate's error.
    """

    log_likelihood: Any
    terms: Any
    ess: Any
    mean: dict[str, Any]
    quantiles: dict[str, Any]
    paths: dict[str, Any]
    data: Observations
    by_block: Any
    exact: Any
    _settings: Settings = field(metadata={"static": True})
    _strata: tuple[tuple[str, tuple[Any, ...]], ...] = field(metadata={"static": True})

    def to_dataframe(self) -> pd.DataFrame:
        """A row for each time: its term, its ESS, and each state's mean and quantiles."""
        columns = {"log_likelihood": self.terms, "ess": self.ess}
        sizes = tuple(len(labels) for _, labels in self._strata)
        for name, means in self.mean.items():
            shape = means.shape[1:]
            axes = (
                [labels for _, labels in self._strata] if shape == sizes else [*map(range, shape)]
            )
            for index in np.ndindex(shape):
                cell = ", ".join(str(axis[i]) for axis, i in zip(axes, index, strict=True))
                label = f"{name}[{cell}]" if index else name
                columns[label] = means[:, *index]
                for k, level in enumerate(self._settings.levels):
                    columns[f"{label} {100 * level:g}%"] = self.quantiles[name][k, :, *index]
        return pd.DataFrame(columns, index=self.data._index())

    def __repr__(self) -> str:
        return "\n  ".join(self._lines())

    def _repr_html_(self) -> str | None:
        if not self._single():
            return None
        table = self.to_dataframe().to_html(max_rows=8, max_cols=12, float_format="{:.5g}".format)
        return f"<p>{'<br>'.join(map(escape, self._lines()))}</p>{table}"

    def _single(self) -> bool:
        return not is_traced(self) and np.ndim(self.ess) == 1

    def _lines(self) -> list[str]:
        kind = "Guided particle" if self._settings.guided else "Particle"
        title = f"{kind} filter: {self._settings.particles:,} particles, {len(self.data)} rows"
        if not self._single():
            return [title, f"log-likelihood {self.log_likelihood}"]
        row = int(np.argmin(self.ess))
        return [
            title,
            f"log-likelihood {self.log_likelihood:.2f}",
            f"effective particles: median {np.median(self.ess):,.0f}, "
            f"least {self.ess[row]:,.1f} on {self.data._when(row)}",
            *self._settings.blocks.verdict(self.exact),
        ]

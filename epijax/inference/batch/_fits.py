"""The results of a batch, by name, and the table that sums them up."""

from collections.abc import Hashable, Iterator, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from epijax.inference.batch._folder import SUMMARY_COLUMNS, Folder
from epijax.inference.batch._job import Failed, Finished, TaskResult
from epijax.inference.batch._record import COLUMNS, Record
from epijax.inference.storage._netcdf import read
from epijax.runtime._errors import ConvergenceWarning, EpijaxWarning, listing, warn

_NOT_REACHED = "The batch was interrupted before this fit finished."


class Fits(Mapping[Any, xr.DataTree]):
    """What `fit_many` returns: each result by its data set's name, in the order given.

    Where the batch has a folder, a result is read from it each time that it is asked for. One that
    a later batch has replaced is refused.

    Attributes
    ----------
    summary
        A table with a row for each data set and parameter, and one for each failure.
    failures
        The cause, for each data set that has no result, or whose result could not be written. Such
        a result is still here, in memory.
    data
        The data sets by name, as they were fitted.
    interrupted
        Whether Ctrl-C ended the batch.
    """

    def __init__(
        self, keys: dict[str, Hashable], folder: Folder | None, data: dict[Any, Any]
    ) -> None:
        self._keys, self._folder, self.data = keys, folder, data
        self._records: dict[str, Record] = {}
        # Text is a name in the folder, and bytes are a file that it could not take. A function
        # builds a result.
        self._results: dict[Hashable, Any] = {}
        self._causes: dict[str, str] = {}
        self._unchanged = 0
        self.interrupted = False

    def __getitem__(self, key: Any) -> xr.DataTree:
        if key not in self._results and key in (failures := self.failures):
            raise KeyError(f"`{key}` has no result. {failures[key]}")
        result = self._results[key]
        if callable(result):
            result = self._results[key] = result()
        if isinstance(result, str):
            assert self._folder
            return self._folder.result(result, self._records[result])
        return read(result) if isinstance(result, bytes) else result

    def __getstate__(self) -> dict[str, Any]:
        built = {key: self[key] for key, result in self._results.items() if callable(result)}
        return vars(self) | {"_results": self._results | built}

    def __contains__(self, key: object) -> bool:
        return key in self._results

    def __iter__(self) -> Iterator[Any]:
        return (key for key in self._keys.values() if key in self._results)

    def __len__(self) -> int:
        return len(self._results)

    def __repr__(self) -> str:
        doubtful = sum(bool(record.problems) for record in self._records.values())
        failed = len(self.failures)
        kept = f" Unchanged since an earlier run: {self._unchanged}." if self._unchanged else ""
        return (
            f"Fits of {len(self._keys)} data sets: {len(self._records) - doubtful} converged, "
            f"{doubtful} not converged, {failed} without a result.{kept}"
        )

    def _repr_html_(self) -> str:
        return f"<p>{self!r}</p>{self.summary.to_html(float_format='{:.4g}'.format, max_rows=20)}"

    @property
    def failures(self) -> dict[Any, str]:
        missing = {name: key for name, key in self._keys.items() if name not in self._records}
        return {key: self._causes.get(name, _NOT_REACHED) for name, key in missing.items()}

    @property
    def summary(self) -> pd.DataFrame:
        rows, failures = [], self.failures
        for name, key in self._keys.items():
            if key in failures:
                rows.append([key, "", *[np.nan] * len(COLUMNS), "failed", failures[key]])
                continue
            record = self._records[name]
            status = "not converged" if record.problems else "converged"
            message = " ".join([*record.problems.splitlines(), *record.warnings])
            rows += [[key, row, *x, status, message] for row, x in record.estimates.items()]
        return pd.DataFrame(rows, columns=SUMMARY_COLUMNS).set_index(SUMMARY_COLUMNS[:2])

    # The methods below serve `fit_many` and backtests.

    def _taken(self, key: Any) -> xr.DataTree:
        """A result, which then no longer takes up memory here."""
        result = self[key]
        del self._results[key]
        return result

    def _add(self, name: str, outcome: TaskResult, stored: Record | None) -> None:
        try:
            if not isinstance(outcome, Failed):
                self._add_result(name, outcome, stored)
        except OSError as error:
            if isinstance(outcome, Finished):
                self._results[self._keys[name]] = outcome.result
            outcome = Failed.of(error)._replace(cause=f"Its result could not be written: {error}.")
        if isinstance(outcome, Failed):
            self._causes[name] = outcome.cause
            if self._folder:
                with suppress(OSError):  # the cause still reaches the caller
                    self._folder.keep_failure(name, f"{outcome.cause}\n\n{outcome.traceback}")

    def _add_result(self, name: str, outcome: Finished | None, stored: Record | None) -> None:
        record = outcome.record if outcome else stored
        result: Any = outcome.result if outcome else None
        assert record is not None
        if self._folder:
            self._folder.keep(name, result)
            result = name
        self._unchanged += outcome is None
        self._records[name], self._results[self._keys[name]] = record, result

    def _warn(self) -> None:
        """One warning of each kind for the whole batch, with its first case in full."""
        records = {name: self._records[name] for name in self._keys if name in self._records}

        def tell(cases: Mapping[Any, str], what: str, category: type[EpijaxWarning]) -> None:
            if cases:
                first, text = next(iter(cases.items()))
                warn(
                    f"{len(cases)} of {len(self._keys)} data sets {what}: {listing(cases, 5)}. "
                    f"The summary has each one's message. For `{first}`: {text}",
                    category,
                )

        unwritten = {key: cause for key, cause in self.failures.items() if key in self}
        missing = {key: cause for key, cause in self.failures.items() if key not in self}
        tell(missing, "have no result", EpijaxWarning)
        tell(unwritten, "have a result in memory alone, to be saved elsewhere", EpijaxWarning)
        problems = {name: r.problems for name, r in records.items() if r.problems}
        tell(problems, "have not converged", ConvergenceWarning)
        others = {name: " ".join(r.warnings) for name, r in records.items() if r.warnings}
        tell(others, "gave warnings", EpijaxWarning)

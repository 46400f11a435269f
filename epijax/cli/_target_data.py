"""A hub's target data, in its usual layouts, as they stood for a round."""

import argparse
import datetime
import warnings
from pathlib import Path
from typing import Any

import epijax as ej
from epijax.cli._data import load_data
from epijax.cli._round import Round


def location_table(args: argparse.Namespace) -> Any:
    """By location, any `population` and `location_name`."""
    import pandas as pd

    rows = _table(args.locations or Path(args.data))
    if args.locations and not {"location", "population"} <= {*rows}:
        raise ej.DataError(f"{args.locations} needs the columns `location` and `population`.")
    if "location" not in rows:
        return pd.DataFrame()
    numbers = rows.filter(["population", "value", "observation", "weekly_rate"])
    numbers = numbers.apply(pd.to_numeric, errors="coerce")
    if "population" not in rows and "weekly_rate" in rows and numbers.shape[1] > 1:
        # A rounded rate tells the population best where the count is large.
        counts = numbers.iloc[:, 0].where(numbers["weekly_rate"] > 0)
        numbers["population"] = 1e5 * counts / numbers["weekly_rate"]
        numbers = numbers.loc[counts.sort_values(na_position="first").index]
    rows = numbers.filter(["population"]).join(rows.filter(["location", "location_name"]))
    return rows.groupby("location").last()


def hub_data(args: argparse.Namespace, this: Round, places: Any) -> Any:
    """The counts before the reference date. Flags override what the usual columns imply."""
    rows, options = _table(Path(args.data)), argparse.Namespace(**vars(args))
    usual = {
        "time": _first_of(rows, "target_end_date", "date"),
        "columns": [("counts", name) for name in _first_of(rows, "observation", "value")],
        "strata": ["location"],
        "as_of": next(iter(_first_of(rows, "as_of")), None),
        "end": str(args.date - datetime.timedelta(days=1)),
    }
    for name, value in usual.items():
        setattr(options, name, getattr(args, name) or value or None)
    options.where, target = list(args.where or []), this.targets[this.counts]
    if "target" in rows and "target" not in dict(options.where):
        options.where.append(("target", this.counts))
    taken, column = list(map(str, target.ids("location"))), options.strata[0]
    if column in rows and taken and column not in dict(options.where):
        options.where += [(column, code) for code in rows[column].unique() if code in taken]
    options.final = None  # the vintage that was known for the round may not be the latest
    data = load_data(options)
    if data.vintages is not None:
        data = data.as_of(this.due)
        if args.final:
            series = {name: data[name] for name in data.names}
            data = ej.Observations(data.dates, series, labels=data.labels, constants=data.constants)
    if "location" not in data.labels or data.dates is None:
        raise ej.DataError("The target data need dates, and a column `location`.")
    codes, last = list(map(str, data.labels["location"])), data.dates[-1].date()
    if (days := (args.date - last).days) % 7 or days <= 0:
        raise ej.DataError(
            f"The last week ends on {last}, which is not a whole number of weeks before --date."
        )
    if days > 7:
        _warn(f"The last week ends on {last}, {days // 7} weeks before the reference date.")
    if absent := [code for code in target.ids("location", ("required",)) if code not in codes]:
        raise ej.DataError(f"The hub requires {', '.join(absent)}, for which there are no data.")
    if absent := [code for code in taken if code not in codes]:
        _warn(f"The hub also takes {', '.join(absent)}, for which there are no data.")
    if "population" in places:
        sizes = places["population"].reindex(codes)
        if (sizes > 0).all():
            data.constants["population"] = sizes.to_numpy(float)
        elif args.locations:
            unknown = ", ".join(sizes.index[~(sizes > 0)])
            raise ej.DataError(f"{args.locations} has no population for {unknown}.")
    return data


def read_history(args: argparse.Namespace) -> Any:
    if args.history is None:
        return None
    columns = {"signal": args.history_column} if args.history_column else None
    strata = "location" if "location" in _table(args.history) else None
    history = ej.read_data(args.history, columns=columns, strata=strata)
    if isinstance(history, ej.Observations) and len(history.names) > 1:
        raise ej.DataError(f"Choose the --history-column: one of {', '.join(history.names)}.")
    return history


def _table(path: Path) -> Any:
    """A hub's CSV or Parquet file as text. Any other is left to `read_data` and its flags."""
    import pandas as pd

    try:
        if path.suffix == ".parquet":
            return pd.read_parquet(path).astype(str)
        return pd.read_csv(path, dtype=str, keep_default_na=False)
    except (ValueError, OSError):
        return pd.DataFrame()


def _first_of(rows: Any, *names: str) -> list[str]:
    return [name for name in names if name in rows][:1]


def _warn(message: str) -> None:
    warnings.warn(message, ej.DataWarning, stacklevel=2)

"""Results on disk: plain NetCDF, with a format version, and tables, figures and text."""

import io
import os
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from epijax.data._display import spreadsheet_text
from epijax.inference._result import FORMAT_VERSION, fill_blanks, format_of
from epijax.inference.storage import _netcdf
from epijax.inference.storage._checksum import matches_checksum
from epijax.inference.storage._fit_so_far import fit_so_far
from epijax.runtime._archives import is_archive
from epijax.runtime._errors import DataError, EpijaxError, EpijaxWarning, listing, warn
from epijax.runtime._files import is_other_format, sweep_partials, write_whole


def save(result: Any, path: str | os.PathLike[str]) -> None:
    """Write a file whole or not at all: an existing one is replaced only once the new one is whole.

    Parameters
    ----------
    result
        A fit or a prediction is written as NetCDF, which ArviZ opens too. A DataFrame is written as
        CSV, with a leading `'` on any text that a spreadsheet would run as a formula. A Matplotlib
        figure takes the format that `path` ends in. Text is written as UTF-8.
    path
        The file to write. It keeps its permissions, and a symbolic link is followed.
    """
    if not isinstance(path, str | os.PathLike):
        raise DataError(f"`save` takes a result and then a path; got {type(path).__name__} second.")
    if isinstance(result, xr.DataTree):
        write_whole(path, as_netcdf(result))
        if is_other_format(path, ".nc"):  # a refusal could cost a script its fit
            warn(f"{path} holds NetCDF, whatever its name says. End it in .nc.", EpijaxWarning)
    elif isinstance(result, pd.DataFrame):
        if is_other_format(path, ".csv"):
            raise EpijaxError(
                f"A table is saved as CSV, so end its name in .csv, not as in {path}."
            )
        write_whole(path, as_csv(result))
    elif isinstance(result, str):
        if is_other_format(path, ".py", ".md"):
            raise EpijaxError(f"`save` got text for {path}. Give a result, or a name in .txt.")
        write_whole(path, result.encode(errors="backslashreplace"))
    elif hasattr(result, "savefig"):
        write_whole(path, _as_image(result, Path(path)))
    else:
        raise DataError(
            f"`save` takes a result, a DataFrame, a figure or text, not {type(result).__name__}."
        )
    sweep_partials(Path(path).expanduser().resolve().parent)


def load(path: str | os.PathLike[str]) -> xr.DataTree:
    """Read into memory what `save` wrote, with this or any earlier release. Damage is refused.

    A fit's checkpoint opens too, as the draws so far.
    """
    path = Path(path).expanduser()
    if is_archive(path):
        return fit_so_far(path)
    if matches_checksum(path) is False:
        raise DataError(
            f"{path} is damaged: its bytes no longer match their checksum. Restore it from a "
            "copy, or fit again."
        )
    try:
        result = _netcdf.read(path)
    except Exception as error:  # damage to a file without a checksum raises all kinds
        raise DataError(f"{path} is not a whole NetCDF file, as `save` writes: {error}") from None
    refuse_later(path, result.attrs.get("epijax_format", 0), FORMAT_VERSION)
    fill_blanks(result)
    return result


def refuse_later(path: Path, version: int, latest: int) -> None:
    if version > latest:
        raise DataError(
            f"{path} has format {version}, from a later epijax. This one reads up to format "
            f"{latest}: upgrade it."
        )


def as_netcdf(result: xr.DataTree) -> bytes:
    stamped = result.copy()
    stamped.attrs["epijax_format"] = format_of(result)
    return _netcdf.encode(stamped)


def as_csv(table: pd.DataFrame) -> bytes:
    """A table with its index, unless that only numbers the rows."""

    def safe(cell: Any) -> Any:
        return spreadsheet_text(cell) if isinstance(cell, str) else cell

    numbered = table.index.name is None and isinstance(table.index, pd.RangeIndex)
    flat = table.reset_index(drop=numbered, allow_duplicates=True)
    return flat.rename(columns=safe).map(safe).to_csv(index=False).encode(errors="backslashreplace")


def _as_image(figure: Any, path: Path) -> bytes:
    from matplotlib.backend_bases import FigureCanvasBase

    kind, kinds = path.suffix[1:].lower(), FigureCanvasBase.get_supported_filetypes()
    if kind not in kinds:
        raise EpijaxError(f"End a figure's name in one of {listing(kinds)}, not as in {path}.")
    figure.savefig(image := io.BytesIO(), format=kind, dpi=150)
    return image.getvalue()

"""The folder of a batch: a file for each result, one for each failure, and the summary."""

import hashlib
import json
import os
import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from pathlib import Path

import pandas as pd
import xarray as xr

from epijax.inference.batch._record import ATTRIBUTE, COLUMNS, FORMAT_VERSION, Record
from epijax.inference.storage._checksum import SIGNATURE, matches_checksum
from epijax.inference.storage._netcdf import read_attribute
from epijax.inference.storage._storage import as_csv, load, refuse_later
from epijax.runtime._errors import EpijaxError, EpijaxWarning, warn
from epijax.runtime._files import (
    copy_permissions,
    status,
    sweep_partials,
    writable_folder,
    write_whole,
)

SUMMARY_COLUMNS = ["data_set", "parameter", *COLUMNS, "status", "message"]
_FAILED, _SET_ASIDE = ".failed.txt", ".outdated.nc"
_ESCAPED = "backslashreplace"
_PLAIN = re.compile(r"\w([\w -]{0,48}\w)?")
_WINDOWS_DEVICES = re.compile(r"con|prn|aux|nul|(com|lpt)\d", re.IGNORECASE)


def safe_stem(name: str, *, marked: bool = False) -> str:
    """The name itself if any file system takes it, and else its letters and a digest."""
    if _PLAIN.fullmatch(name) and not _WINDOWS_DEVICES.fullmatch(name) and not marked:
        return name
    letters = re.sub(r"\W+", "_", name)[:40].strip("_") or "data"
    # No plain name has a plus sign.
    return f"{letters}+{hashlib.sha256(name.encode(errors=_ESCAPED)).hexdigest()[:12]}"


class Folder:
    """Making one refuses a folder that cannot be written."""

    def __init__(self, path: str | os.PathLike[str], names: Collection[str]) -> None:
        self.path = writable_folder(path)
        # Some file systems take "North" and "north" for one file.
        folded = {name: unicodedata.normalize("NFKC", name).casefold() for name in names}
        counts = Counter(folded.values())
        self._stems = {name: safe_stem(name, marked=counts[folded[name]] > 1) for name in names}
        sweep_partials(self.path)

    def file(self, name: str, suffix: str = ".nc") -> Path:
        return self.path / f"{self._stems[name]}{suffix}"

    def record(self, name: str) -> Record | None:
        """That of the stored result, unless it is missing or damaged."""
        _claim(self.file(name, _FAILED), f"{name}\n\n")
        result, set_aside = (_record(self.file(name, suffix)) for suffix in (".nc", _SET_ASIDE))
        return result if self.file(name).exists() else set_aside

    def result(self, name: str, record: Record) -> xr.DataTree:
        """The result with this record, and not one that has since taken its place."""
        for path in filter(Path.exists, (self.file(name), self.file(name, _SET_ASIDE))):
            result = load(path)
            text = result.attrs.get(ATTRIBUTE)
            if text and Record(**json.loads(text)).to_json() == record.to_json():
                return result
        raise EpijaxError(
            f"{self.file(name)} has been replaced or removed since this batch ran. Run it again, "
            "with a folder of its own if you want to keep the results of both."
        )

    def keep(self, name: str, netcdf: bytes | None) -> None:
        """Write a result, or with None keep the stored one, even if a failure had set it aside."""
        if not self.file(name).exists() and self.file(name, _SET_ASIDE).exists():
            self.file(name, _SET_ASIDE).replace(self.file(name))
        if netcdf is not None:
            write_whole(self.file(name), netcdf)
        for suffix in (_FAILED, _SET_ASIDE):
            self.file(name, suffix).unlink(missing_ok=True)

    def keep_failure(self, name: str, report: str) -> None:
        """An earlier result is set aside, so that nobody takes it for this data set's."""
        if self.file(name).is_file():
            self.file(name).replace(self.file(name, _SET_ASIDE))
        write_whole(self.file(name, _FAILED), f"{name}\n\n{report}".encode(errors=_ESCAPED))

    @contextmanager
    def summarised(self, table: Callable[[], pd.DataFrame]) -> Iterator[None]:
        """Write the summary after the block. Meanwhile there is none that a kill leaves stale."""
        path = self.path / "summary.csv"
        _claim(path, ",".join(SUMMARY_COLUMNS) + "\n")
        old, earlier = status(path), None

        def write(content: bytes) -> None:
            try:
                write_whole(path, content)
                copy_permissions(old, path)
            except OSError as error:
                warn(f"{path} could not be written: {error.strerror}.", EpijaxWarning)

        if path.is_file():
            earlier = path.read_bytes()
            path.resolve().unlink()
        try:
            yield
        except EpijaxError:  # a mistake in the call, met before any fit
            if earlier is not None:
                write(earlier)
            raise
        write(as_csv(table()))


def _record(path: Path) -> Record | None:
    if not path.exists():
        return None
    start = _start(path, len(SIGNATURE))
    if matches_checksum(path) is False:
        return None
    if not SIGNATURE.startswith(start):
        raise _not_ours(path)
    try:
        text = read_attribute(path, ATTRIBUTE)
        fields = text and json.loads(text)
    except Exception:
        return None
    if not fields:
        raise _not_ours(path)
    refuse_later(path, fields["format"], FORMAT_VERSION)
    return Record(**fields)


def _claim(path: Path, opening: str) -> None:
    """Refuse a text file that does not open as ours do."""
    ours = opening.encode(errors=_ESCAPED).replace(b"\r", b"")
    if path.exists() and not ours.startswith(_start(path, len(ours)).replace(b"\r", b"")):
        raise _not_ours(path)


def _start(path: Path, length: int) -> bytes:
    """A crash can leave a file short, or zeros, so that it has less than `length` to show."""
    try:
        with path.open("rb") as file:
            return file.read(length).rstrip(b"\0")
    except OSError as error:
        raise EpijaxError(
            f"{path} cannot be read: {error.strerror}. Mend that, or choose another folder."
        ) from None


def _not_ours(path: Path) -> EpijaxError:
    return EpijaxError(
        f"{path} is not from a batch, and would be overwritten. Move it, or choose another folder."
    )

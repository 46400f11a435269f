"""The checkpoint of a search or a profile: made at once, refused for another job, and kept up."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from epijax.runtime._archives import read_archive, write_archive
from epijax.runtime._errors import EpijaxError, EpijaxWarning, warn
from epijax.runtime._files import check_writable


class CheckpointFile:
    """`job` is what messages call the work, such as "search"."""

    def __init__(self, path: Any, job: str, version: int) -> None:
        if not isinstance(path, str | os.PathLike):
            raise EpijaxError(f"`checkpoint` must be a path, not {path!r}.")
        self._path, self._job, self._version = Path(path).expanduser(), job, version
        self._kind = f"epijax_{job}"
        check_writable(self._path)

    def read(self) -> tuple[dict[str, Any], dict[str, np.ndarray]] | None:
        """The header and the arrays, if there is a file."""
        return read_archive(self._path, self._kind, self._version) if self._path.exists() else None

    def create(self, header: Mapping[str, Any], arrays: Mapping[str, Any]) -> None:
        try:
            write_archive(self._path, {**header, self._kind: self._version}, arrays)
        except OSError as error:
            raise EpijaxError(
                f"The checkpoint {self._path} cannot be written: {error}. Choose another path."
            ) from None

    def keep(self, header: Mapping[str, Any], arrays: Mapping[str, Any]) -> None:
        """A full disk should not end hours of work."""
        try:
            write_archive(self._path, {**header, self._kind: self._version}, arrays)
        except OSError as error:
            warn(
                f"The checkpoint {self._path} could not be written: {error}. The {self._job} goes "
                "on, and will try again.",
                EpijaxWarning,
            )

    def refusal(self, difference: str) -> EpijaxError:
        return EpijaxError(
            f"The checkpoint {self._path} is of another {self._job}, which differs in "
            f"{difference}. Undo that to resume it. To start afresh, delete the file or give "
            "another path."
        )

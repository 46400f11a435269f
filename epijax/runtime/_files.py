"""Writing files so that none is ever left half-written."""

import os
import re
import stat
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from epijax.runtime._errors import EpijaxError

_ABANDONED_SECONDS = 600
# Endings that promise a format. Any other, as in "fit.v2", promises nothing.
_FORMATS = re.compile(
    r"\.(csv|tsv|xlsx?|ods|parquet|json|nc|np[yz]|zarr|pkl|pickle|rds|zip|gz|py|ipynb"
    r"|html?|pdf|docx?|odt|rtf|pptx?|md|tex|png|jpe?g|svg)"
)


def is_other_format(path: str | os.PathLike[str], *own: str) -> bool:
    """Whether a file's name promises a format that is not among those endings."""
    suffix = Path(path).suffix.lower()
    return suffix not in own and bool(_FORMATS.fullmatch(suffix))


def writable_folder(path: str | os.PathLike[str]) -> Path:
    """Make a folder, and refuse it unless it takes a file. This comes before any long work."""
    folder = Path(path).expanduser().absolute()
    try:
        folder.mkdir(parents=True, exist_ok=True)
        # On Windows `os.access` passes any folder, and `tempfile` tries again without end.
        (trial := _partial_in(folder)).touch()
        trial.unlink()
    except OSError as error:
        raise EpijaxError(
            f"The folder {folder} cannot be written: {error.strerror}. Choose another."
        ) from None
    return folder


def check_writable(file: str | os.PathLike[str]) -> None:
    """Refuse a file that `replacing` could not write."""
    writable_folder(Path(file).expanduser().resolve().parent)


def write_whole(path: str | os.PathLike[str], content: bytes) -> None:
    with replacing(path) as temporary:
        temporary.write_bytes(content)


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """A temporary path to write, which becomes `path` only if the block succeeds.

    The file keeps its mode and its group, and a symbolic link keeps pointing at it.
    """
    given = Path(path).expanduser()
    given.parent.mkdir(parents=True, exist_ok=True)
    old = status(given)
    if old and not stat.S_ISREG(old.st_mode):  # a pipe or a device is written to, never replaced
        yield given
        return
    target = given.resolve()
    temporary = _partial_in(target.parent)
    try:
        temporary.touch(0o600 if old else 0o666)
        yield temporary
        with temporary.open("r+b") as written:
            os.fsync(written.fileno())
        copy_permissions(old, temporary)
        temporary.replace(target)
    except OSError as error:
        if error.errno is None:
            raise
        raise OSError(error.errno, error.strerror, str(given)) from None
    finally:
        with suppress(OSError):
            temporary.unlink()


def _partial_in(folder: Path) -> Path:
    return folder / f".{uuid.uuid4().hex}.partial"


def status(path: Path) -> os.stat_result | None:
    try:
        return path.stat()
    except FileNotFoundError:
        return None


def copy_permissions(old: os.stat_result | None, path: Path) -> None:
    """As far as the user's rights and the file system allow."""
    if old is None:
        return
    for owner in (old.st_uid, -1):
        with suppress(OSError, AttributeError):
            os.chown(path, owner, old.st_gid)
            break
    with suppress(OSError):
        path.chmod(stat.S_IMODE(old.st_mode))


def sweep_partials(folder: Path) -> None:
    """Delete what `replacing` left in a folder when its process was killed."""
    for partial in folder.glob(f".{'[0-9a-f]' * 32}.partial"):
        with suppress(OSError):
            if time.time() - partial.stat().st_mtime > _ABANDONED_SECONDS:
                partial.unlink()

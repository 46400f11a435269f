"""Whether a folder can be written, which only trying tells: on Windows, `os.access` passes any."""

import uuid
from contextlib import ExitStack
from pathlib import Path


def try_writing(folder: Path) -> None:
    """Raise the `OSError` that making the folder and a file in it would. It leaves nothing."""
    name = f".{uuid.uuid4().hex}.partial"
    with ExitStack() as undo:
        if not folder.exists():
            # A folder of our own stands in for it, as other jobs may be making the same parents.
            parent = next(filter(Path.exists, folder.absolute().parents), folder)
            (folder := parent / name).mkdir()
            undo.callback(folder.rmdir)
        (folder / name).touch()
        (folder / name).unlink()

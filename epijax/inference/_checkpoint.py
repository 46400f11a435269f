"""A running fit on disk: one `.npz` file of plain arrays, with a JSON header."""

import json
import os
import time
import zipfile
from pathlib import Path
from typing import Any, NoReturn

import jax
import numpy as np

from epijax._errors import EpijaxError, EpijaxWarning, warn
from epijax._files import replacing, sweep_partials
from epijax.inference import _identity
from epijax.inference._chains import Chains, Progress
from epijax.inference._density import Density
from epijax.inference._options import Options
from epijax.inference._result import versions

FORMAT_VERSION = 1
_LEAST_SECONDS = 5.0  # between two writes
_MOST_SHARE = 0.03  # of the time, for writing


class Checkpoint:
    """Making one reads the file, if there is one, and refuses it if it is of another fit.

    All that comes before sampling is a function of the seed, and is done again on resuming.
    `stage` counts the times that the fit changed its plan, as from DRAM to NUTS.
    """

    def __init__(self, path: str | os.PathLike[str], density: Density, options: Options) -> None:
        self.path = Path(path).expanduser()
        self._header: dict[str, Any] = {
            "epijax_checkpoint": FORMAT_VERSION,
            "data": _identity.data_parts(density.data),
            "settings": _identity.settings(density, options),
            "parameters": list(density.sites.latent),
            "model": _identity.model_trace(density),
            "versions": versions(),
            "length": [options.draws and int(options.draws), options.target_ess],
        }
        self._stored, self._arrays = read(self.path) if self.path.exists() else ({}, {})
        self.stage: int = self._stored.get("stage", 0)
        self._probes: dict[str, np.ndarray] = {}
        self._due, self._written, self._warned = 0.0, (-1, -1), False
        if self._stored:
            self._check_header()

    def check_values(self, density: Density) -> None:
        """Compare the prepared model with the stored one by its values, which a trace can miss."""
        positions = self._arrays["probes"] if self._stored else _identity.probes(density)
        if positions.shape[1] != density.dimension:
            self._refuse("the model has changed: a parameter has another shape")
        self._probes = {"probes": positions, "heights": _identity.heights(density, positions)}
        # On another kind of processor, rounding can change a filter's random draws.
        if not self._stored or (density.noisy and self._stored["model"] == self._header["model"]):
            return
        pair = self._probes["heights"], self._arrays["heights"]
        if not np.allclose(*pair, rtol=1e-6, atol=1e-6, equal_nan=True):
            self._refuse("the model has changed: its log density is not what it was")

    def attach(self, chains: Chains, stage: int) -> None:
        """Put the stored progress into fresh chains, and keep theirs from now on."""
        if self._stored:
            chains.at = self._restored(chains)
            self._written = self.stage, chains.at.done
        self.stage, first = stage, self._written[0] < 0
        self._stored, self._arrays = {}, {}
        chains.after_chunk = self._keep_if_due
        if first:
            try:
                self._write(chains)
            except OSError as error:
                raise EpijaxError(
                    f"The checkpoint {self.path} cannot be written: {error}. Choose another path."
                ) from None
            sweep_partials(self.path.parent)

    def keep(self, chains: Chains) -> None:
        """Write now. A failure leaves the earlier file, and does not end the fit."""
        if self._written == (self.stage, chains.at.done):
            return
        try:
            self._write(chains)
        except OSError as error:
            self._due = time.monotonic() + _LEAST_SECONDS
            if not self._warned:
                self._warned = True
                warn(
                    f"The checkpoint {self.path} could not be written: {error}. It still holds "
                    f"iteration {self._written[1]}. The fit goes on, and will try again.",
                    EpijaxWarning,
                )

    def _keep_if_due(self, chains: Chains) -> None:
        if time.monotonic() >= self._due:
            self.keep(chains)

    def _write(self, chains: Chains) -> None:
        began, at = time.monotonic(), chains.joined()
        counters = ("done", "thin", "goal", "warmup_counts", "seconds")
        header = self._header | {name: getattr(at, name) for name in counters}
        header["stage"] = self.stage
        leaves = zip(*map(jax.tree.leaves, at.states), strict=True)
        arrays: dict[str, Any] = {
            "header": np.frombuffer(json.dumps(header, default=int).encode(), np.uint8),
            **self._probes,
            **{f"state/{index}": np.stack(leaf) for index, leaf in enumerate(leaves)},
            **{f"rows/{name}": x for piece in at.pieces for name, x in piece.items()},
            **{f"totals/{name}": x for name, x in at.totals.items()},
        }
        with replacing(self.path) as temporary, temporary.open("wb") as file:
            np.savez(file, **arrays)
        ended = time.monotonic()
        self._due = ended + max(_LEAST_SECONDS, (ended - began) / _MOST_SHARE)
        self._written = self.stage, at.done

    def _restored(self, chains: Chains) -> Progress:
        def group(prefix: str) -> dict[str, np.ndarray]:
            items = self._arrays.items()
            return {name.removeprefix(prefix): x for name, x in items if name.startswith(prefix)}

        stored, leaves, rows = self._stored, list(group("state/").values()), group("rows/")
        fresh, structure = jax.tree.flatten(chains.at.states[0])
        same = [(x.shape[1:], x.dtype) for x in leaves] == [(x.shape, x.dtype) for x in fresh]
        if not same or (rows and rows["record"].shape[2] != chains.runner.density.record_size):
            self._refuse("its sampler kept other arrays, under another model or another release")
        return Progress(
            states=[
                jax.tree.unflatten(structure, map(np.asarray, own))
                for own in zip(*leaves, strict=True)
            ],
            done=stored["done"],
            thin=stored["thin"],
            goal=stored["goal"] if stored["length"] == self._header["length"] else 0,
            pieces=(rows,) if rows else (),
            totals=group("totals/"),
            warmup_counts=stored["warmup_counts"],
            seconds=stored["seconds"],
        )

    def _check_header(self) -> None:
        old, new = self._stored, self._header
        names = dict.fromkeys([*old["data"], *new["data"]])
        if parts := [name for name in names if old["data"].get(name) != new["data"].get(name)]:
            self._refuse(f"the data have changed, in {' and '.join(parts[:5])}")
        if changes := [
            f"`{name}` was {was!r} and is now {new['settings'].get(name)!r}"
            for name, was in old["settings"].items()
            if was != new["settings"].get(name)
        ]:
            self._refuse(", and ".join(changes))
        if old["parameters"] != new["parameters"]:
            self._refuse(f"the model has changed: its parameters were {old['parameters']}")
        # Other libraries trace the same model in other ways, so only its values can tell then.
        if old["model"] != new["model"] and old["versions"] == new["versions"]:
            self._refuse("the model has changed, in a prior, a rate or a setting")

    def _refuse(self, reason: str) -> NoReturn:
        raise EpijaxError(
            f"The checkpoint {self.path} is of another fit: {reason}. Undo that to resume it. To "
            "start afresh, delete the file or give another path."
        )


def read(path: Path) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """The header and the arrays. The archive's checksums catch any damage."""
    if path.is_dir():
        raise EpijaxError(f"`checkpoint` must name a file, and {path} is a folder.")
    with path.open("rb") as file:
        try:
            with np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
                arrays = dict(archive)
            header = json.loads(arrays.pop("header").tobytes())
            version = header["epijax_checkpoint"]
        except (zipfile.BadZipFile, EOFError, KeyError, OSError, RuntimeError, ValueError) as error:
            raise EpijaxError(
                f"{path} is not a whole checkpoint of epijax: {error}. It is left as it is. "
                "Restore it from a copy, or delete it to start afresh, or give another path."
            ) from None
    if version > FORMAT_VERSION:
        raise EpijaxError(
            f"The checkpoint {path} has format {version}, from a later epijax. This one reads up "
            f"to format {FORMAT_VERSION}: upgrade it."
        )
    return header, arrays

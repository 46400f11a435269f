"""A running fit on disk: when it is written, and how a fit goes on from it."""

import math
import os
import time
from pathlib import Path
from typing import Any, NoReturn

import numpy as np

from epijax.inference.storage._checkpoint_format import (
    FORMAT_VERSION,
    filled,
    group,
    named,
    read,
    rebuilt,
)
from epijax.inference.storage._fit_so_far import layout_of
from epijax.inference.storage._identity import Identity
from epijax.methods._chains import Progress
from epijax.methods._fit_state import Approximation, FitState
from epijax.methods._plan import Plan
from epijax.program._density import Density
from epijax.program._guides import has_guide, without_guides
from epijax.program._method import Options, Rows
from epijax.program.search._redrawing import Redrawn
from epijax.runtime._archives import write_archive
from epijax.runtime._digest import digest
from epijax.runtime._errors import EpijaxError, EpijaxWarning, warn
from epijax.runtime._files import check_writable, sweep_partials
from epijax.runtime._vectorised import stack, unstack
from epijax.samplers.optimise._maxima import Maxima

_LEAST_SECONDS = 5.0  # between two writes
_MOST_SHARE = 0.03  # of the time, for writing
_COUNTERS = ("warmup", "thin", "done", "goal", "warmup_failures")


class Checkpoint:
    """Making one reads the file, if there is one, and refuses it if it is of another fit.

    The density takes up the simulations that the file holds.
    """

    def __init__(self, path: str | os.PathLike[str], density: Density, options: Options) -> None:
        self.path, self._density = Path(path).expanduser(), density
        check_writable(self.path)
        self._stored, self._arrays = read(self.path) if self.path.exists() else ({}, {})
        identity = Identity(density, options)
        if self._stored:
            if reason := identity.difference(self._stored["identity"]):
                raise EpijaxError(
                    f"The checkpoint {self.path} is of another fit: {reason}. Undo that to resume "
                    "it. To start afresh, delete the file or give another path."
                )
            simulated = filled(dict(density.findings.stored), group(self._arrays, "likelihood/"))
            density.adopt(self._cannot_resume() if simulated is None else simulated)
        # The same in all results that come from this checkpoint, under any release.
        self.fit_id: str = self._stored.get("fit") or digest(identity.whole)
        self._header: dict[str, Any] = {
            "epijax_checkpoint": FORMAT_VERSION,
            "length": options.length,
            "record": record_layout(density),
            "identity": identity.whole,
            "fit": self.fit_id,
            "guided": has_guide(density),
        }
        self._layout: np.ndarray | None = None
        self._written = (self._stored["attempt"], self._stored["done"]) if self._stored else None
        self._due, self._warned = 0.0, False

    @property
    def waiting(self) -> bool:
        """Whether it holds progress that no chains have taken up yet."""
        return bool(self._stored)

    def resume(self, fit: FitState, plan: Plan) -> Plan:
        """Give the fit what it had learnt. Gives its plan from the stored attempt on."""
        if not (stored := self._stored):
            return plan
        fit.attempts, fit.doubts = stored["attempts"], stored["doubts"]
        fit.fitting.clock.add(stored["seconds"])
        names = [attempt.name for attempt in plan.attempts]
        if stored["attempt"] not in names:
            # The first attempt with the same kernel takes the draws over.
            self._arrays = {n: x for n, x in self._arrays.items() if not n.startswith("state/")}
            samplers = [attempt.sampler for attempt in plan.attempts]
            first = samplers.index(stored["sampler"]) if stored["sampler"] in samplers else 0
            return plan._replace(attempts=plan.attempts[first:])
        fit.recipe = stored["recipe"]
        fit.approximation = rebuilt(Approximation, group(self._arrays, "approximation/"))
        fit.outlier = self._arrays.get("outlier")
        if redrawn := group(self._arrays, "redrawn/"):
            fit.redrawn = rebuilt(Redrawn, redrawn)
        if missed := group(self._arrays, "missed/"):
            fit.missed = rebuilt(Redrawn, missed)
        if modes := group(self._arrays, "modes/"):
            fit.modes = unstack(rebuilt(Maxima, modes))
        return plan._replace(attempts=plan.attempts[names.index(stored["attempt"]) :])

    def progress(self, blank: Any) -> Progress | None:
        """What is `waiting`, once. Its state is None unless the stored one is like `blank`."""
        if not (stored := self._stored):
            return None
        rows, state = group(self._arrays, "rows/"), filled(blank, group(self._arrays, "state/"))
        if stored["record"] != self._header["record"]:
            rows, state = self._recorded_afresh(rows, stored["record"]), None
        at = Progress(
            state,
            self._arrays.get("keys", np.zeros(0)),  # a migrated file has none, and gets new ones
            pieces=(rows,) if rows else (),
            totals=group(self._arrays, "totals/"),
            **{name: stored[name] for name in _COUNTERS},
        )
        self._stored, self._arrays = {}, {}
        return at if stored["length"] == self._header["length"] else at._replace(goal=0)

    def begin(self, fit: FitState) -> None:
        """A new file is written before any sampling, so that a bad path costs no work."""
        if self._written is None:
            try:
                self._write(fit)
            except OSError as error:
                raise EpijaxError(
                    f"The checkpoint {self.path} cannot be written: {error}. Choose another path."
                ) from None
            sweep_partials(self.path.parent)

    def keep(self, fit: FitState) -> None:
        """Write now. A failure leaves the earlier file, and does not end the fit."""
        if self._written is None or self._written == (fit.chains.attempt, fit.chains.at.done):
            return
        try:
            self._write(fit)
        except OSError as error:
            self._due = time.monotonic() + _LEAST_SECONDS
            if not self._warned:
                self._warned = True
                warn(
                    f"The checkpoint {self.path} could not be written: {error}. It still holds "
                    f"iteration {self._written[1]}. The fit goes on, and will try again.",
                    EpijaxWarning,
                )

    def keep_if_due(self, fit: FitState) -> None:
        if time.monotonic() >= self._due:
            self.keep(fit)

    def _write(self, fit: FitState) -> None:
        if self._layout is None:
            self._layout = np.frombuffer(layout_of(self._density), np.uint8)
        began, chains, at = time.monotonic(), fit.chains, fit.chains.joined()
        header = self._header | {name: getattr(at, name) for name in _COUNTERS}
        header |= {"attempt": chains.attempt, "sampler": chains.sampler, "recipe": fit.recipe}
        header |= {"attempts": fit.attempts, "doubts": fit.doubts, "seconds": fit.fitting.clock}
        arrays = {
            **named(at.pieces[0] if at.pieces else {}, "rows/"),
            **named(at.totals, "totals/"),
            **named(at.state, "state/"),
            **named(fit.approximation, "approximation/"),
            **named(stack(fit.modes) if fit.modes else {}, "modes/"),
            **named(fit.redrawn, "redrawn/"),
            **named(fit.missed, "missed/"),
            **named({"outlier": fit.outlier}, ""),
            **named(dict(self._density.findings.stored), "likelihood/"),
        }
        write_archive(self.path, header, arrays | {"keys": at.keys, "layout": self._layout})
        ended = time.monotonic()
        self._due = ended + max(_LEAST_SECONDS, (ended - began) / _MOST_SHARE)
        self._written = chains.attempt, at.done

    def _recorded_afresh(self, rows: Rows, layout: list[Any]) -> Rows:
        """Where this release keeps more with each draw, as of two walks of one name."""
        if not rows:
            return rows
        if self._density.traits.random:  # whose draws cannot be made again
            return rows | {"record": self._with_blanks(rows["record"], layout)}
        positions = rows["position"]
        records = self._density.evaluate(positions.reshape(-1, positions.shape[-1])).record
        return rows | {"record": records.reshape(*positions.shape[:2], -1)}

    def _with_blanks(self, records: np.ndarray, layout: list[Any]) -> np.ndarray:
        """Records of an earlier layout, with NaN for what a prediction can do without."""
        ends = np.cumsum([math.prod(shape) for _, shape in layout])
        left, parts = list(zip(layout, np.split(records, ends[:-1], axis=-1), strict=True)), []
        for name, shape in self._header["record"]:
            if found := [k for k, (site, _) in enumerate(left) if site == [name, shape]]:
                parts.append(left.pop(found[0])[1])
            elif name in self._density.sites.trace.optional:
                parts.append(np.full((*records.shape[:2], math.prod(shape)), np.nan))
            else:
                self._cannot_resume()
        return np.concatenate(parts, axis=-1)

    def _cannot_resume(self) -> NoReturn:
        versions = self._stored["identity"]["versions"].items()
        written = ", ".join(f"{name.removesuffix('_version')} {x}" for name, x in versions)
        raise EpijaxError(
            f"The checkpoint {self.path} is of this model, but its likelihood was set up in "
            f"another way. It is left as it is. Finish it where it was written ({written}), or "
            "delete it to start afresh."
        )


def as_begun(density: Density, path: str | os.PathLike[str] | None) -> Density:
    """A fit that was begun with a bootstrap filter goes on with one, as its draws are of that."""
    if not path or not has_guide(density) or not (file := Path(path).expanduser()).exists():
        return density
    return density if read(file)[0].get("guided") else without_guides(density)


def record_layout(density: Density) -> list[Any]:
    """What each part of a draw's flat record is."""
    kinds = density._recorded.values()
    return [[name, list(site.shape)] for sites in kinds for name, site in sites.items()]

"""From prepared densities to checked draws, for one fit and for a batch alike."""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np

from epijax.inference._result import PHASES, build_result, seed_attribute
from epijax.inference.storage._checkpoint import Checkpoint, as_begun
from epijax.methods._lookup import method_for
from epijax.methods.checks._convergence import find_cautions, find_problems
from epijax.methods.checks._mixing import Mixing
from epijax.program._density import Density
from epijax.program._method import Clock, Draws, Fitting, Method, Options, Rows
from epijax.program._target import Resources
from epijax.runtime import _devices
from epijax.runtime._errors import EpijaxError, ModelError
from epijax.runtime._seeds import Seeds

if TYPE_CHECKING:
    import xarray as xr


class Prepared(NamedTuple):
    density: Density
    options: Options
    clock: Clock


class Fitted(NamedTuple):
    """All of a result that its density cannot give again. Its problems are in `attrs`."""

    rows: Rows  # whose record may be its start alone, of parameters and deterministic sites
    attrs: dict[str, Any]
    mixing: Mixing | None = None

    def result(self, fit: Prepared) -> "xr.DataTree":
        rows = self.rows
        if "lp" not in rows:  # which comes with every whole record
            rows = rows | _evaluated(fit.density, rows["position"], Seeds(fit.options.seed))
        return build_result(fit.density, rows, self.attrs)


def made_ready(density: Density, options: Options, clock: Clock, device: Any) -> Prepared:
    """Once each kind of likelihood has made its preparations."""
    # They are many small calls in turn. Only a random estimate has enough work for an accelerator.
    place = device if density.traits.random else _devices.host_for(device)
    with clock.timing("search"), _devices.placed_on(place):
        density = as_begun(density, options.checkpoint)
        return Prepared(density.ready(Seeds(options.seed)), options, clock)


def fit_together(
    fits: Sequence[Prepared], resources: Resources, device: Any
) -> Iterator[tuple[int, Fitted | Exception]]:
    """For densities that share one trace: each one's number and outcome, as it ends.

    If a device runs out of memory, those that have not ended start again in smaller programs.
    """
    left, method = dict(enumerate(fits)), method_for(fits[0].options)
    if reason := method.refuses(fits[0].density.traits):
        raise ModelError(reason)
    fits[0].options.check_size(fits[0].density)
    while left:
        try:
            for number, outcome in _fitted(method, dict(left), resources, device):
                del left[number]
                yield number, outcome
        except (jax.errors.JaxRuntimeError, NotImplementedError) as error:
            if not _devices.is_accelerator(device):
                raise
            is_full = "RESOURCE_EXHAUSTED" in str(error)
            if not (is_full and _devices.use_less_memory(device)):
                cause = "has too little free memory for" if is_full else "cannot run"
                raise EpijaxError(
                    f"The device {_devices.describe_devices((device,))} {cause} this model: "
                    f'{str(error).splitlines()[0]} Give device="cpu".'
                ) from error


def _fitted(
    method: Method, fits: dict[int, Prepared], resources: Resources, device: Any
) -> Iterator[tuple[int, Fitted | Exception]]:
    fittings = {}
    for number, (density, options, clock) in fits.items():
        try:
            checkpoint = options.checkpoint and Checkpoint(options.checkpoint, density, options)
        except EpijaxError as error:
            yield number, error
        else:
            fittings[number] = Fitting(options, Seeds(options.seed), clock, resources, checkpoint)
    if not (numbers := list(fittings)):
        return
    outcomes = method.run_many([fits[number].density for number in numbers], [*fittings.values()])
    while True:
        with _devices.placed_on(device):
            if (ended := next(outcomes, None)) is None:
                return
        number, outcome = numbers[ended[0]], ended[1]
        if isinstance(outcome, Exception):
            yield number, outcome
        else:
            yield number, _checked(method, fits[number].density, outcome, fittings[number], device)


def _checked(
    method: Method, density: Density, draws: Draws, fitting: Fitting, device: Any
) -> Fitted:
    """With the attributes that a result has whatever its method."""
    rows, seeds = draws.rows, fitting.seeds
    attrs = {"sampler": method.name, "interrupted": 0, "failed_evaluations": 0, **draws.attrs}
    with _devices.placed_on(device if density.traits.random else _devices.host_for(device)):
        if "record" not in rows:
            rows = rows | _evaluated(density, rows["position"], seeds)
        rows = {"mode": np.zeros(rows["position"].shape[:2], int)} | rows
        problems = find_problems(density, draws._replace(rows=rows, attrs=attrs), fitting)
    if cautions := find_cautions(density, rows):
        attrs["cautions"] = "\n".join(cautions)
    assumed = dict.fromkeys(call.outcome.assumption for call in density.sites.trace.calls)
    attrs |= {
        "seed": seed_attribute(seeds.value),
        "device": _devices.describe_devices((device,)),
        "assumption": " ".join(filter(None, assumed)),
        "converged": int(not problems),
        "problems": "\n".join(problems),
        **{f"{phase}_time": 0.0 for phase in PHASES},
        **{f"{phase}_time": seconds for phase, seconds in fitting.clock.items()},
    }
    if fitting.checkpoint:
        attrs["checkpoint_id"] = fitting.checkpoint.fit_id
    return Fitted(rows, attrs, draws.mixing)


def _evaluated(density: Density, positions: np.ndarray, seeds: Seeds) -> Rows:
    flat = positions.reshape(-1, density.dimension)
    terms = density.evaluate(
        flat, seeds.keys("records", len(flat)) if density.traits.random else None
    )
    shape = positions.shape[:2]
    return {"record": terms.record.reshape(*shape, -1), "lp": terms.log_density.reshape(shape)}

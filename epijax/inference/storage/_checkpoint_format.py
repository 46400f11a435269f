"""A checkpoint's file: one `.npz` of plain arrays with a JSON header, and its earlier formats.

The arrays of format 2, by the start of their names:

    rows/           the draws so far, each (chain, draw, ...), with counts as running totals
    totals/         those totals after the last iteration
    keys            of the chains' random numbers
    state/          the kernel's own, which a later release may not be able to use
    approximation/  the mixture of transports, and what importance sampling found of it
    modes/          that the search found
    redrawn/        its points that stand for some mass, far from those
    missed/         those of them that the approximation does not cover
    outlier         a position that an earlier approximation missed, if there is one
    likelihood/     what the likelihoods simulated
    layout          a NetCDF result of one draw, whose values are their own places in a record
"""

from pathlib import Path
from typing import Any, get_args, get_type_hints

import jax
import numpy as np

from epijax.runtime._archives import read_archive
from epijax.runtime._digest import digest

FORMAT_VERSION = 2
Arrays = dict[str, np.ndarray]


def read(path: Path) -> tuple[dict[str, Any], Arrays]:
    """In the latest format, whichever the file has."""
    header, arrays = read_archive(path, "epijax_checkpoint", FORMAT_VERSION)
    return _from_format_1(header, arrays) if header["epijax_checkpoint"] == 1 else (header, arrays)


def _from_format_1(header: dict[str, Any], arrays: Arrays) -> tuple[dict[str, Any], Arrays]:
    """The draws stay. With no attempt and no state, the chains go on from the last of them."""
    kept = ("length", "record", "identity", "done", "thin", "goal", "seconds")
    migrated: dict[str, Any] = {name: header[name] for name in kept} | {
        "epijax_checkpoint": FORMAT_VERSION,
        "fit": header.get("fit") or digest(header["identity"]),
        "sampler": header["sampler"]["name"],
        "warmup": header["sampler"]["warmup"],
        "warmup_failures": header["warmup_counts"].get("failures", 0),
        "attempt": "",
        "attempts": [],
        "recipe": "",
        "doubts": [],
    }
    return migrated, {name: x for name, x in arrays.items() if not name.startswith("state/")}


def named(tree: Any, prefix: str) -> Arrays:
    """The leaves in order, by the names of the fields that lead to them."""
    return {
        prefix + jax.tree_util.keystr(path, simple=True, separator="/"): np.asarray(leaf)
        for path, leaf in jax.tree.leaves_with_path(tree)
    }


def group(arrays: Arrays, prefix: str) -> Arrays:
    return {name.removeprefix(prefix): x for name, x in arrays.items() if name.startswith(prefix)}


def filled(like: Any, arrays: Arrays) -> Any:
    """A tree like this one from the arrays of the same names, or None if they do not match it."""
    leaves = named(like, "")
    stored, wanted = ({n: (x.shape, x.dtype) for n, x in each.items()} for each in (arrays, leaves))
    if stored != wanted:
        return None
    return jax.tree.unflatten(jax.tree.structure(like), [arrays[name] for name in leaves])


def rebuilt(kind: Any, arrays: Arrays) -> Any:
    """A named tuple of any shapes. A field that has no arrays is None."""
    fields = {}
    for name, hint in get_type_hints(kind).items():
        inner = next((x for x in (hint, *get_args(hint)) if hasattr(x, "_fields")), None)
        own = group(arrays, f"{name}/")
        fields[name] = rebuilt(inner, own) if own else arrays.get(name)
    return kind(**fields)

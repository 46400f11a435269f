"""What the commands that fit share: the flags of `fit`, and the output folder."""

import argparse
import re
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import epijax as ej
from epijax.cli import _status
from epijax.cli._folders import try_writing

# By argument of `fit`, the help of its flag.
_COUNTS = {
    "chains": "how many chains (4)",
    "warmup": "iterations of adaptation for each chain",
    "draws": "draws for each chain (as many as an ESS of 1,000 needs)",
    "thin": "keep one iteration in this many (1)",
    "seed": "the same seed gives the same result (0)",
}


def add_fit_arguments(parser: argparse.ArgumentParser, *, sampler: bool = True) -> Any:
    group = parser.add_argument_group("sampling")
    if sampler:
        group.add_argument(
            "--sampler", metavar="NAME", help="auto (the default), dram, nuts, smc or laplace"
        )
    for name, help in _COUNTS.items():
        group.add_argument(f"--{name}", type=int, metavar="N", help=help)
    group.add_argument("--quiet", action="store_true", help="show no progress")
    return group


def add_run_arguments(group: Any, checkpoint: str, checkpoint_help: str) -> None:
    """The flags for long runs. `checkpoint` says what kind of path that flag takes."""
    group.add_argument("--ess", type=int, metavar="N", help="run until this bulk ESS (1000)")
    group.add_argument(
        "--target-acceptance", type=float, metavar="P", help="of NUTS: nearer 1 takes smaller steps"
    )
    group.add_argument("--device", metavar="NAME", help="cpu (the default), gpu, or such as gpu:1")
    group.add_argument("--checkpoint", type=Path, metavar=checkpoint, help=checkpoint_help)


def fit_options(args: argparse.Namespace) -> dict[str, Any]:
    names = ("sampler", *_COUNTS, "ess", "target_acceptance", "device", "checkpoint")
    given = {name: getattr(args, name, None) for name in names}
    return {name: value for name, value in given.items() if value is not None} | {
        "progress": not args.quiet
    }


def with_fit_flags(message: str) -> str:
    """A message with flags in place of the arguments of `fit` that it suggests."""
    message = re.sub(rf"`({'|'.join(_COUNTS)}|checkpoint)`", r"--\1", message)
    message = re.sub(r'sampler="(\w+)"', r"--sampler \1", message)
    message = message.replace("`target_acceptance`", "--target-acceptance")
    return message.replace("`ej.identifiability(model, data)`", "`epijax identify`")


def add_output_arguments(parser: argparse.ArgumentParser, *, required: bool = True) -> None:
    parser.add_argument("--out", type=Path, required=required, metavar="DIR", help="where to write")
    parser.add_argument("--overwrite", action="store_true", help="replace earlier output")


def claim_output(args: argparse.Namespace, names: Sequence[str]) -> None:
    """Refuse, before any work, a folder that cannot take these files."""
    if not args.overwrite and (taken := [name for name in names if (args.out / name).exists()]):
        raise ej.EpijaxError(
            f"{args.out} already holds {', '.join(taken)}. Choose another --out, or add "
            "--overwrite."
        )
    for name in (name for name in names if (args.out / name).is_dir()):
        raise ej.EpijaxError(f"{args.out / name} is a folder. Choose another --out.")
    check_folder(args.out)


def check_folder(folder: Path) -> None:
    try:
        try_writing(folder)
    except OSError as error:
        raise ej.EpijaxError(
            f"{folder} is not a folder that can be written: {error.strerror}. Choose another --out."
        ) from None


def clear_output(args: argparse.Namespace, names: Sequence[str]) -> None:
    """Remove claimed files, so that an earlier run's cannot pass for this one's."""
    for name in names:
        (args.out / name).unlink(missing_ok=True)


def save_figure(draw: Callable[[], Any], path: Path) -> None:
    import matplotlib.pyplot as plt

    plt.switch_backend("Agg")  # the user's own may need a screen
    ej.save(figure := draw(), path)
    plt.close(figure)


def status_of(result: Any) -> int:
    """The exit status for a fit, after saying what the model assumed."""
    if assumption := result.attrs.get("assumption"):
        print(assumption, file=sys.stderr)
    if result.attrs.get("interrupted"):
        return _status.INTERRUPTED
    return _status.DONE if result.attrs["converged"] else _status.NOT_CONVERGED

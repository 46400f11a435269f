"""`epijax identify`: what the data determine."""

import argparse
from pathlib import Path

import epijax as ej
from epijax.cli import _status
from epijax.cli._data import add_data_arguments, load_data
from epijax.cli._fitting import add_output_arguments, claim_output, clear_output, save_figure
from epijax.cli._model import add_model_arguments, load_model

SUMMARY = "say which parameters the data determine, and what to fix"
EXAMPLES = """
epijax identify seir boarding_school
epijax identify sir cases.csv --set population=250000 --fix gamma=0.2
epijax identify model.py:model cases.csv --profile R0 --out results
"""
_FILES = ("identifiability.txt", "identifiability.csv", "profiles.csv", "profiles.png")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_model_arguments(parser)
    add_data_arguments(parser)
    parser.add_argument(
        "--profile",
        action="append",
        default=[],
        metavar="NAME",
        help="also give the profile likelihood of this quantity; can be repeated",
    )
    parser.add_argument(
        "--checkpoint",
        type=Path,
        metavar="FILE",
        help="keep the profiles here as they go, and go on from here if it exists",
    )
    parser.add_argument(
        "--seed", type=int, default=0, metavar="N", help="the same seed gives the same result (0)"
    )
    add_output_arguments(parser, required=False)


def run(args: argparse.Namespace) -> int:
    if args.checkpoint and not args.profile:
        raise ej.EpijaxError("--checkpoint keeps profiles, so it needs --profile NAME.")
    if args.out:
        claim_output(args, _FILES)
    model, data = load_model(args), load_data(args)
    # First, so that a wrong name is refused early, and kept at once, as they may have taken hours.
    profiles = args.profile and ej.profile_likelihood(
        model, data, names=args.profile, seed=args.seed, checkpoint=args.checkpoint
    )
    if profiles:
        print(f"{profiles}\n")
        if args.out:
            clear_output(args, _FILES)
            ej.save(profiles.intervals, args.out / "profiles.csv")
            save_figure(lambda: ej.plot.profiles(profiles), args.out / "profiles.png")
        if profiles.interrupted:
            return _status.INTERRUPTED
    print(report := ej.identifiability(model, data, seed=args.seed))
    if args.out:
        if not profiles:
            clear_output(args, _FILES)
        ej.save(report.table, args.out / "identifiability.csv")
        ej.save(f"{report}\n", args.out / "identifiability.txt")
    return _status.DONE

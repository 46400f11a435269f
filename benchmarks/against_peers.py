"""The default fit beside nutpie and NumPyro: python benchmarks/against_peers.py [NAME ...]

All three get one density, and find their own starts. Each run is a process of its own. A name is
as for `outside_problems.py`, or a large problem's letter. With `--keep FOLDER`, runs that the
folder holds are not repeated.
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
from outside_problems import is_right, load, outside_names
from peers.environments import python_of
from tables import figure, table

import epijax as ej

PEERS = "nutpie", "numpyro"


def fit_here(name, path):
    warnings.simplefilter("ignore", ej.EpijaxWarning)
    (model, data, reference), began = load(name), time.process_time()
    result = ej.fit(model, data, seed=0, progress=False)
    seconds, verdict = time.process_time() - began, "failed its checks"
    if result.attrs["converged"]:
        verdict = "right" if is_right(result, reference) else "wrong"
    Path(path).write_text(json.dumps({"verdict": verdict, "seconds": seconds}))


def measured(sampler, name, cap, folder):
    if not (path := folder / f"{name} {sampler}.json").exists():
        script = Path(__file__).parent / "peers" / "own_starts.py"
        command = [python_of(sampler), script, sampler, name, str(cap)]
        command = [sys.executable, __file__, "--here", name] if sampler == "epijax" else command
        subprocess.run([*command, path], check=True, stdout=sys.stderr)
    print(name, sampler, path.read_text(), file=sys.stderr, flush=True)
    return json.loads(path.read_text())


def cell(run):
    if run["verdict"] != "right":
        return run["verdict"]
    return figure(run["seconds"]) + (", diverged" if run.get("divergences") else "")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=[*outside_names(), *"ABcCEG"])
    parser.add_argument("--cap", type=float, default=180, help="CPU seconds for a peer's chains")
    parser.add_argument("--keep", type=Path, default=Path(tempfile.mkdtemp()))
    args, rows, ratios = parser.parse_args(), [], []
    for name in args.names:
        ours, *others = (measured(x, name, args.cap, args.keep) for x in ("epijax", *PEERS))
        times = [run["seconds"] for run in others if run["verdict"] == "right"]
        ratio = min(times) / ours["seconds"] if times and ours["verdict"] == "right" else np.nan
        rows.append([name, *map(cell, [ours, *others]), figure(ratio)])
        ratios.append(ratio)
    print(table(["problem", "epijax", "nutpie", "NumPyro", "times faster"], rows))
    print(f"The median, where epijax and a peer are right, is {figure(np.nanmedian(ratios))}.")


if __name__ == "__main__":
    fit_here(*sys.argv[2:]) if sys.argv[1:2] == ["--here"] else main()

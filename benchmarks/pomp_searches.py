"""Maximum likelihood from the published boxes of starts, for London, Dhaka and twenty towns.

python benchmarks/pomp_searches.py                 judge the stored maxima by fresh filters
python benchmarks/pomp_searches.py --search STUDY  search, and store the maximum
python benchmarks/pomp_searches.py --coupled       compare strengths of coupling between the towns
python benchmarks/pomp_searches.py --pypomp        time an iteration beside pypomp's

A search keeps a checkpoint, so the same command resumes it.
"""

import argparse
import json
import subprocess
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pomp_studies
from peers.environments import peer_variables, python_of
from tables import figure, spread, table

import epijax as ej
from epijax.likelihoods.particle.search._rounds import FINAL_RUNS

MAXIMA = Path(__file__).resolve().parent / "maxima"
PUBLISHED = {"london": -3801.6, "dhaka": -3744.17, "towns": -40345.7}
JUDGES = {"london": (10_000, 8), "dhaka": (10_000, 16), "towns": (8000, 4)}  # particles, filters


def filtered(problem, values, particles, runs, seed=1):
    process, params, data = (problem[name] for name in ("process", "params", "data"))
    options = {"particles": particles, "runs": runs, "blocks": problem.get("blocks"), "seed": seed}
    return ej.filter_replicates(process, params | values, data, **options)


def search(study, options):
    problem, began = getattr(pomp_studies, study)()[0], time.process_time()
    checkpoint = Path(tempfile.gettempdir(), f"epijax-{study}.npz")
    found = ej.iterated_filter(**problem, **options, checkpoint=checkpoint)
    store(
        study,
        {name: found.params[name] for name in problem["estimate"]},
        options,
        time.process_time() - began,
    )


def store(study, values, options, seconds):
    """With its log-likelihood from filters that had no part in finding it."""
    judged = filtered(getattr(pomp_studies, study)()[0], values, *JUDGES[study])
    record = {
        "options": options,
        "core_minutes": round(seconds / 60, 1),
        "log_likelihood": round(judged.log_likelihood, 2),
        "standard_error": round(judged.standard_error, 2),
        "params": {name: np.asarray(x).tolist() for name, x in values.items()},
    }
    MAXIMA.mkdir(exist_ok=True)
    lines = (f" {json.dumps(name)}: {json.dumps(value)}" for name, value in record.items())
    (MAXIMA / f"{study}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
    print(study, judged)


def judge():
    rows = []
    for study in (study for study in PUBLISHED if (MAXIMA / f"{study}.json").exists()):
        record = json.loads((MAXIMA / f"{study}.json").read_text())
        values = {name: np.array(x) for name, x in record["params"].items()}
        found = filtered(getattr(pomp_studies, study)()[0], values, *JUDGES[study])
        ours = f"{found.log_likelihood:.1f} ({found.standard_error:.1f})"
        rows.append([study, ours, record["core_minutes"], str(PUBLISHED[study])])
    print(table(["study", "log-likelihood (error)", "core-minutes", "published"], rows))


def against_pypomp(particles, iterations=2):
    """One pass of IF2 from the published estimate, in CPU seconds. The two take turns."""
    rows, script = [], Path(__file__).parent / "peers" / "pypomp_search.py"
    for study in ("london", "dhaka"):
        problem, published = getattr(pomp_studies, study)()
        options = {"start": [published], "particles": particles, "scale": 0.002, "progress": False}
        command = [python_of("pypomp"), script, study, str(particles), str(iterations)]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        ours, theirs = [], []
        with subprocess.Popen(command, env=peer_variables(our_flags=True), **pipes) as peer:
            for seed in range(3):
                print(seed, file=peer.stdin, flush=True)
                theirs.append(float(peer.stdout.readline()))
                began = time.process_time()
                ej.iterated_filter(**problem, **options, iterations=iterations, seed=seed)
                # Its closing filters run the same program.
                ours.append((time.process_time() - began) / (iterations + FINAL_RUNS))
        ratio = np.median(theirs[1:]) / np.median(ours[1:])
        rows.append([study, spread(ours[1:]), spread(theirs[1:]), figure(ratio)])
    print(table([f"IF2, {particles:,} particles", "epijax, s", "pypomp, s", "times faster"], rows))


def coupled(particles):
    """At He and others' estimates, with imports from the other towns on top of their own."""
    (problem, published), rows = pomp_studies.towns(coupled=True), []
    for g in (0.0, 100.0, 1000.0):
        found = filtered(problem, published | {"g": g}, particles, 4)
        rows.append([g, f"{found.log_likelihoods.mean():.0f}", f"{found.sd:.0f}"])
    print(table(["g", f"mean of 4 block filters of {particles:,}", "one filter's sd"], rows))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--search", choices=PUBLISHED)
    parser.add_argument("--coupled", action="store_true")
    parser.add_argument("--pypomp", action="store_true")
    parser.add_argument("--start", type=int, default=16)
    parser.add_argument("--particles", type=int, default=1000)
    parser.add_argument("--device")
    args = parser.parse_args()
    warnings.simplefilter("ignore", ej.ModelWarning)  # the published steps are long
    if args.search:
        search(
            args.search, {name: getattr(args, name) for name in ("start", "particles", "device")}
        )
    elif args.pypomp:
        against_pypomp(args.particles)
    elif args.coupled:
        coupled(args.particles)
    else:
        judge()

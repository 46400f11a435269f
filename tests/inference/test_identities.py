"""Checkpoints go on in another process, where sets of strings have another order."""

import os
import subprocess
import sys

SCRIPT = """
import jax, numpy as np, numpyro, numpyro.distributions as dist, epijax as ej
from epijax.program._density import Density
from epijax.runtime._checkpoint_file import CheckpointFile

data = ej.Observations(range(4), {"y": [1, 2, 0, 3]})

def model(data):
    a = numpyro.sample("a", dist.Uniform(0.1, 0.5))
    ej.observe("y", dist.NegativeBinomial2(a * np.arange(1, 5), a + np.ones(4)), data)

def noted(file, header, arrays):
    print(header, arrays["model"].round(8))
    raise SystemExit

print(jax.tree.leaves(dist.Uniform(1.0, 2.0)), jax.tree.leaves(dist.GammaPoisson(1.0, 2.0)))
print(Density(model, data).terms.lasting_fingerprint)
CheckpointFile.create = noted
flows = {name: ej.Flow("S", "I", lambda t, x, p: p.a) for name in ("home", "work", "school")}
walk = ej.Compartments(["S", "I"], flows).process(
    {"S": 100},
    lambda t, x, p: {"y": dist.ZeroInflatedPoisson(0.2, x.home + x.work + x.school)},
    t0=-1.0,
    dt=0.5,
)
ej.iterated_filter(walk, {}, data, {"a": dist.Uniform(0.1, 0.5)}, checkpoint="unused.npz")
"""


def test_a_fit_and_a_search_are_known_again_under_another_hash_seed(tmp_path):
    def printed(seed):
        options = {"env": os.environ | {"PYTHONHASHSEED": seed}, "cwd": tmp_path, "text": True}
        return subprocess.check_output([sys.executable, "-c", SCRIPT], **options).splitlines()

    (order, *known), (other_order, *again) = printed("1"), printed("2")
    assert order != other_order, "these two seeds no longer show the difference"
    assert known == again and "where it starts" in known[1]

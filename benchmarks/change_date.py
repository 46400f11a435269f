"""An estimated date of change: DRAM and NUTS must agree on it, and the data must identify it.

python benchmarks/change_date.py
"""

import arviz_stats as azs
import numpy as np
import numpyro
import numpyro.distributions as dist
from structured_problems import blank, data_from

import epijax as ej

sir = ej.Compartments(
    ["S", "I"],
    {
        "infection": ej.Flow("S", "I", lambda t, x, p: p.beta * x.I / 1e6),
        "recovery": ej.Flow("I", None, lambda t, x, p: 0.25),
    },
)
process = sir.process(
    {"S": 1e6, "I": 10}, lambda t, x, p: {"cases": dist.NegativeBinomial2(x.I, 50.0)}
)


def model(data):
    beta = numpyro.sample("beta", dist.LogNormal(-1.2, 0.7).expand([2]))
    change = numpyro.sample("change", dist.Normal(18.0, 5.0))
    ej.observe_ode(process, {"beta": ej.steps(beta, at=change)}, data)


def main():
    data = data_from(model, {"beta": np.array([0.5, 0.15]), "change": 20.3}, blank(45), seed=0)
    rows = {}
    for sampler in ("dram", "nuts"):
        result = ej.fit(model, data, sampler=sampler, progress=False)
        rows[sampler] = row = azs.summary(result, round_to="none").loc["change"]
        print(f"{sampler}: {row['mean']:.3f} (sd {row['sd']:.3f}, mcse {row['mcse_mean']:.3f})")
    unidentified = ej.identifiability(model, data).unidentified
    print("unidentified:", unidentified or "none")
    dram, nuts = rows.values()
    gap = abs(dram["mean"] - nuts["mean"]) / np.hypot(dram["mcse_mean"], nuts["mcse_mean"])
    if unidentified or not gap < 4 or not abs(nuts["mean"] - 20.3) < 4 * nuts["sd"]:
        raise SystemExit("The date of change is not recovered.")


if __name__ == "__main__":
    main()

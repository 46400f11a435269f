"""Fit influenza at a boarding school with DRAM and with NUTS: python boarding_school.py FOLDER"""

import sys
from pathlib import Path

import numpyro
import numpyro.distributions as dist
import pandas as pd

import epijax as ej

sir = ej.Compartments(
    ["S", "I", "R"],
    {
        "infection": ej.Flow("S", "I", lambda t, x, p: p.beta * x.I / x.N),
        "recovery": ej.Flow("I", "R", lambda t, x, p: p.gamma),
    },
)
outbreak = sir.process(
    initial={"S": 762, "I": 1},
    observe=lambda t, x, p: {"in_bed": dist.NegativeBinomial2(x.I, 1 / p.dispersion)},
    t0=-1.0,
)


def model(data):
    params = {
        "beta": numpyro.sample("beta", dist.TruncatedNormal(2.0, 1.0, low=0.0)),
        "gamma": numpyro.sample("gamma", dist.TruncatedNormal(0.4, 0.5, low=0.0)),
        "dispersion": numpyro.sample("dispersion", dist.Exponential(5.0)),
    }
    numpyro.deterministic("R0", params["beta"] / params["gamma"])
    ej.observe_ode(outbreak, params, data)


def main(folder):
    import arviz_stats as azs

    data = ej.datasets.boarding_school()
    print(data, end="\n\n")
    results = {name: ej.fit(model, data, sampler=name) for name in ("dram", "nuts")}
    columns = ["mean", "sd", "ess_bulk", "r_hat"]
    tables = {name: azs.summary(r, round_to="none")[columns] for name, r in results.items()}
    tables = {name: table.astype({"ess_bulk": int}) for name, table in tables.items()}
    print(pd.concat(tables, axis=1).round(3).to_string(), end="\n\n")

    result = results["dram"]
    ej.save(result, folder / "fit.nc")
    ej.report(result, folder / "report.html", model=model, title="Influenza at a boarding school")
    print(f"Wrote {folder / 'fit.nc'}. Open {folder / 'report.html'} in a browser.")


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "demo"))

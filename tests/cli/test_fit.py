from pathlib import Path

import pandas as pd
import pytest

import epijax as ej
from epijax.cli._main import main

MODEL = """
import numpyro, numpyro.distributions as dist, epijax as ej

def level(data):
    mean = numpyro.sample("=mean", dist.Normal(0.0, 1.0))
    ej.observe("y", dist.Normal(mean, numpyro.sample("sd", dist.HalfNormal(1.0))), data)
"""


@pytest.fixture
def own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "model.py").write_text(MODEL)
    (tmp_path / "data.csv").write_text("time,y\n0,4\n1,6\n2,5\n")
    return ["fit", "model.py:level", "data.csv", "--out", "out"]


def test_a_ready_made_model_fits_the_boarding_school(tmp_path, capsys):
    flags = ["--fix", "initial_infected=1", "--prior", "beta=TruncatedNormal(2, 1, low=0)"]
    flags += ["--prior", "gamma=TruncatedNormal(0.4, 0.5, low=0)"]
    assert (
        main(["fit", "sir", "boarding_school", "--out", str(tmp_path), "--no-report", *flags]) == 0
    )
    summary = pd.read_csv(tmp_path / "summary.csv", index_col=0)
    assert summary.loc["R0", "mean"] == pytest.approx(3.222, abs=4 * summary.loc["R0", "mcse_mean"])
    assert ej.load(tmp_path / "fit.nc").attrs["converged"]
    assert "`in_bed` is taken for the number infectious" in capsys.readouterr().err


def test_a_users_model_with_a_fixed_value_and_its_output_is_kept(own, capsys):
    assert main([*own, "--fix", "sd=1"]) == 0
    row = pd.read_csv("out/summary.csv", index_col=0).loc["'=mean"]
    assert row["mean"] == pytest.approx(15 / 4, abs=4 * row["mcse_mean"])
    assert "The sampler converged" in Path("out/report.html").read_text("utf-8")
    assert main(own) == 1
    assert "--overwrite" in capsys.readouterr().err
    assert main([*own, "--fix", "sd=1", "--overwrite", "--draws", "20"]) == 3
    assert "Try more --draws" in capsys.readouterr().err
    assert "Do not trust" in Path("out/report.html").read_text("utf-8")


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--prior", "sdd=HalfNormal(2)"], "Did you mean `sd`"),
        (["--prior", "sd=Halfnormal(2)"], "Did you mean `HalfNormal`"),
        (["--prior", "sd=HalfNormal(-2)"], "invalid"),
        (["--fix", "sd=wide"], "needs a number"),
        (["--prior", "sd=HalfNormal(2)", "--prior", "sd=HalfNormal(3)"], "`sd` is given twice"),
        (["--set", "every=7", "--set", "every=14"], "`every` is given twice by --set"),
    ],
)
def test_mistakes_get_one_message(own, flags, message, capsys):
    assert main([*own, *flags]) == 1
    assert message in capsys.readouterr().err

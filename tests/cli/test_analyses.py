import pandas as pd
import pytest

from epijax.cli._main import main

MODEL = """
import numpyro, numpyro.distributions as dist, epijax as ej

def model(data):
    a, b = (numpyro.sample(name, dist.Normal(0.0, 3.0)) for name in ("a", "b"))
    ej.observe("y", dist.Normal(numpyro.deterministic("total", a + b), 1.0), data)
"""


@pytest.fixture
def own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "model.py").write_text(MODEL)
    (tmp_path / "data.csv").write_text("time,y\n0,4\n1,6\n2,5\n3,5\n")
    return ["model.py", "data.csv", "--out", "out"]


def test_identify_prints_and_stores_its_findings(own, tmp_path, capsys):
    assert main(["identify", *own, "--profile", "total"]) == 0
    assert "`a + b` = 5 ± 0.5" in capsys.readouterr().out
    table = pd.read_csv("out/identifiability.csv", index_col=0)
    assert list(table["status"]) == ["unidentified", "unidentified", "determined"]
    interval = pd.read_csv("out/profiles.csv", index_col=0).loc["total"]
    assert list(interval) == pytest.approx([5, 4.02, 5.98], abs=1e-3)
    assert (tmp_path / "out" / "profiles.png").read_bytes().startswith(b"\x89PNG")
    assert main(["identify", *own]) == 1
    assert "--overwrite" in capsys.readouterr().err


def test_compare_tabulates_the_samplers_and_fails_with_them(own, capsys):
    command = ["compare", *own, "--fix", "b=0", "--sampler", "dram", "--quiet", "--overwrite"]
    assert main([*command, "--sampler", "auto"]) == 0
    table = pd.read_csv("out/comparison.csv", index_col=0)
    assert list(table.index) == ["dram", "auto"]
    assert table["agrees"].all() and table["ess"].min() >= 1000
    assert "ess_per_second" in capsys.readouterr().out
    assert main([*command, "--draws", "20"]) == 3
    assert main([*command, "--sampler", "nutz"]) == 1
    assert "Did you mean `nuts`" in capsys.readouterr().err

import numpy as np
import pandas as pd
import pytest

import epijax as ej
from epijax.cli._main import main

DATES = pd.date_range("2025-01-01", periods=50)


@pytest.fixture
def command(tmp_path):
    """On a triangle of two places whose counts end near 4,000 and 8,000."""
    to_come = np.add.outer(np.arange(50), np.arange(4)) >= 50
    generator, parts = np.random.default_rng(0), {}
    for place, size in (("a", 4000), ("b", 8000)):
        new = generator.poisson(size * np.array([0.5, 0.3, 0.15, 0.05]), (50, 4))
        parts[place] = pd.DataFrame(np.where(to_come, np.nan, new), DATES).add_prefix("delay_")
    pd.concat(parts, names=["place", "date"]).to_csv(tmp_path / "triangle.csv")
    files = [str(tmp_path / "triangle.csv"), "--out", str(tmp_path), "--draws", "200"]
    return lambda *flags: main(["nowcast", *files, "--column", "cases", *flags])


def test_strata_get_a_table_with_totals_a_plot_and_their_draws(command, tmp_path, capsys):
    assert command("--strata", "place", "--holidays", "2025-01-01,2025-01-06") == 0
    assert "cases[all]" in capsys.readouterr().out
    days, weeks = (pd.read_csv(tmp_path / f"nowcast{x}.csv", index_col=0) for x in ("", "-weeks"))
    last = days.loc["cases[all]"].iloc[-1]
    assert [last["so_far"], last["median"]] == pytest.approx([6000, 12_000], rel=0.06)
    assert weeks.loc["cases[a]"].iloc[-1]["median"] == pytest.approx(28_000, rel=0.03)
    np.testing.assert_allclose(ej.summary(ej.load(tmp_path / "nowcast.nc")), days.iloc[:, 1:])
    assert (tmp_path / "nowcast.png").read_bytes().startswith(b"\x89PNG")
    assert command("--strata", "place") == 1
    assert "--overwrite" in capsys.readouterr().err


def test_each_part_as_it_was_known_on_a_date(command, tmp_path):
    assert command("--split", "place", "--on", "2025-02-10") == 0
    last = pd.read_csv(tmp_path / "nowcast.csv").groupby("place").last()
    assert list(last["date"]) == ["2025-02-10"] * 2
    assert list(last["median"]) == pytest.approx([4000, 8000], rel=0.08)
    assert ej.load(tmp_path / "nowcast-2-b.nc").attrs["nowcast"]

import base64
import html
import re

import numpy as np
import pandas as pd
import pytest
from browser import browser

import epijax as ej
from epijax.cli._main import main
from epijax.runtime import _compile

DATES = pd.date_range("2024-01-01", periods=42, name="date")
UP, ZEROS = '<img src=x onerror="document.title=1"> & ../東京', "=1+1"
GROWTH = {"down": -0.04, UP: 0.05, "ends early": 0.03}
FLAGS = [
    *("--generation", "gamma(4, 2)", "--delay", "gamma(3, 1) + lognormal(2, 1)"),
    *("--set", "weekdays=False", "--fix", "odd_days=0", "--sampler", "laplace", "--quiet"),
]


def text_of(path):
    body = path.read_text("utf-8").partition("<main>")[2]
    return html.unescape(re.sub(r"\s*(<[^>]*>\s*)+", " ", body))


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """The output folder of a batch, and the names of the programs that it compiled."""
    folder, poisson = tmp_path_factory.mktemp("rt"), np.random.default_rng(0).poisson
    counts = {name: poisson(2000 * np.exp(r * np.arange(42))) for name, r in GROWTH.items()}
    rows = pd.DataFrame({"blank": np.nan, ZEROS: 0, **counts}, DATES)
    rows = rows.melt(var_name="region", value_name="cases", ignore_index=False)
    rows = rows[(rows["region"] != "ends early") | (rows.index < "2024-02-04")]
    rows.to_csv(folder / "cases.csv")
    compiled, start = [], _compile.Program.__init__

    def noted(program, function, *examples, **kind):
        compiled.append(function.__name__)
        start(program, function, *examples, **kind)

    files = [str(folder / "cases.csv"), "--out", str(folder / "out")]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(_compile.Program, "__init__", noted)
        assert main(["rt", *files, *FLAGS, "--split", "region"]) == 0
    return folder / "out", compiled


@pytest.fixture(scope="module")
def table(run):
    return pd.read_csv(run[0] / "rt.csv", index_col=["region", "date"])


def test_each_region_gets_the_rt_of_its_growth(table):
    """With a gamma generation interval, R = (1 + r × scale) ^ shape."""
    for name, r in GROWTH.items():
        row = table.loc[name, "2024-01-20"]
        assert row["Rt"] == pytest.approx((1 + r) ** 4, abs=0.05)
        assert row["growth_rate"] == pytest.approx(r, abs=0.012)
        assert row["chance_growing"] == pytest.approx(float(r > 0), abs=0.02)
        assert (row["basis"], table.loc[name]["basis"].iloc[-1]) == ("data", "partial data")
    assert table.loc["ends early"].index[-1] == "2024-02-03"


def test_regions_of_different_lengths_share_their_compiled_code(run):
    assert run[1].count("side_by_side") <= 1
    assert run[1].count("with_constants") == 1


def test_regions_without_cases_or_values_are_listed_without_rt(run, table):
    for name, basis in (("'" + ZEROS, "no cases"), ("blank", "no values")):
        assert table.loc[name]["Rt"].isna().all()
        assert set(table.loc[name]["basis"]) == {basis}
    assert f"No case: 1 {ZEROS} No value: 1 blank" in text_of(run[0] / "report.html")


def test_the_page_is_sorted_and_says_what_the_table_does(run, table):
    text = text_of(run[0] / "report.html")
    assert "growing in 2 of 5 regions" in text
    assert f"Growing: 2 {UP} ends early (29 Jan) Shrinking: 1 down" in text
    # Over half of a day's infections are reported within five days.
    assert "The verdict is of 6 February 2024" in text
    said = "Rt {Rt:.2f} ({Rt_lower:.2f} to {Rt_upper:.2f})"
    assert said.format(**table.loc["down", "2024-02-06"]) in text
    assert said.format(**table.loc["ends early", "2024-01-29"]) + " on 29 January 2024" in text
    assert "mean of 4 days and a standard deviation of 2 days (gamma)" in text
    assert "mean of 5 days and a standard deviation of 1.41 days" in text
    assert not re.search("R0|_walk", text)


def test_in_a_browser_the_page_fits_a_phone_and_names_stay_text(run, tmp_path):
    with browser(tmp_path) as tab:
        tab.open(run[0] / "report.html", 340)
        assert tab.evaluate("document.documentElement.scrollWidth") <= 340
        assert tab.evaluate("document.querySelector('article h3').textContent") == UP
        assert tab.evaluate("document.querySelectorAll('img, script').length") == 0
        assert tab.evaluate("document.querySelectorAll('article .shaded').length") == 3
        assert tab.evaluate("[...document.links].every(a => document.querySelector(a.hash))")


@pytest.fixture(scope="module")
def down(run):
    delay = ej.Delay.gamma(3, 1) + ej.Delay.lognormal(2, 1)
    model = ej.models.renewal(ej.Delay.gamma(4, 2), delay, weekdays=False, priors={"odd_days": 0})
    result = ej.load(run[0] / "fits" / "down.nc")
    data = ej.Observations(DATES, {"cases": result["observed_data"]["cases"].values})
    return model, result, ej.predict(model, data, result, draws=1000)


def with_last_counts_halved(prediction):
    changed = prediction.copy(deep=True)
    changed["observed_data"]["cases"].values[-3:] //= 2
    return changed


def test_doubtful_and_failed_regions_get_no_verdict(down, tmp_path):
    unconverged = down[2].copy()
    unconverged.attrs["problems"] = "R-hat is 1.2 for `R_walk[3]` and `holiday_shocks[0]`."
    results = {
        "fit": down[1],
        "odd": with_last_counts_halved(down[2]),
        "stuck": unconverged,
        "broken": ej.DataError("Row 3 is negative."),
    }
    with pytest.warns(ej.DataWarning, match="in doubt in `odd`"):
        ej.report(results, tmp_path / "page.html", model=down[0])
    text = text_of(tmp_path / "page.html")
    assert "Shrinking: 1 fit In doubt: 1 odd Not converged: 1 stuck Failed: 1 broken" in text
    assert "Row 3 is negative." in text and "R[change 4] and holiday[effect 1]" in text


def test_an_epidemic_under_way_has_no_r0(down):
    figures = ej.outcomes(down[2])
    assert "R0" not in figures.index
    assert figures.loc["Rt", "about"].endswith("from partial data")


def test_one_region_gets_its_report_with_the_same_command(run, tmp_path, monkeypatch):
    from epijax.output._report import _opening, _page

    # These sections have tests of their own, and would compile for longer than the rest takes.
    monkeypatch.delitem(_page._SECTIONS, "Identifiability")
    monkeypatch.setattr(_opening, "broken_pattern", lambda _: "The last days are odd.")
    files = [str(run[0].parent / "cases.csv"), "--out", str(tmp_path)]
    assert main(["rt", *files, *FLAGS, "--where", "region=down"]) == 0
    assert {path.name for path in tmp_path.iterdir()} == {
        *("rt.csv", "report.html", "rt.png", "counts.png", "fit.nc")
    }
    text = text_of(tmp_path / "report.html")
    assert "may be shrinking" in text and "is shrinking" not in text
    assert "The last days are odd." in text and "generation interval has a mean of 4" in text
    assert not re.search("R0|_walk", text)
    page = (tmp_path / "report.html").read_text("utf-8")
    figures = [base64.b64decode(x).decode() for x in re.findall(r'base64,([^"]*)"', page)]
    assert ">partial data<" in figures[0]
    assert not any(">value" in figure for figure in figures)


@pytest.mark.parametrize(
    "model",
    [ej.models.renewal([0, 1.0], [1.0]), ej.models.random_walk_seir(), ej.models.sir()],
    ids=["renewal", "random_walk_seir", "sir"],
)
def test_a_batch_says_that_a_region_has_no_value(model):
    blank = ej.Observations(DATES, {"cases": np.full(42, np.nan)}, constants={"population": 100})
    with pytest.warns(ej.EpijaxWarning, match="no result"):
        fits = ej.fit_many(model, {"blank": blank}, progress=False)
    assert fits.failures["blank"].startswith("There is no value of `cases`")


def test_holidays_reach_the_model(tmp_path, capsys):
    pd.DataFrame({"cases": 5}, DATES).to_csv(tmp_path / "cases.csv")
    files = [str(tmp_path / "cases.csv"), "--out", str(tmp_path / "out")]
    assert main(["rt", *files, *FLAGS, "--holidays", "XX"]) == 1
    assert "No calendar has the code 'XX'" in capsys.readouterr().err

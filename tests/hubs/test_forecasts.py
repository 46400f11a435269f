"""Reading hub tables: files, spellings and the rules of a valid forecast."""

import io

import numpy as np
import pandas as pd
import pytest
from hub_tables import forecast, reports
from hypothesis import given, settings
from hypothesis import strategies as st

import epijax as ej
from epijax.hubs._spelling import agreed_spellings
from epijax.hubs._written_dates import certain_dates, ordered_dates

OURS, THEIRS = (forecast(x - 10, x, x + 10, horizons=(-1, 0)) for x in (100, 200))
CHANGES = ["decrease", "stable", "large_increase"]


def dated(form):
    columns = ["reference_date", "target_end_date"]
    return THEIRS.assign(**{x: pd.to_datetime(THEIRS[x]).dt.strftime(form) for x in columns})


SPELLINGS = {
    "read by pandas, with row numbers": pd.read_csv(io.StringIO(THEIRS.to_csv())),
    "floats": THEIRS.astype({"location": float, "horizon": float, "output_type_id": "f4"}),
    "case": THEIRS.assign(output_type="Quantile ", target="Wk_inc Flu hosp").rename(
        columns=str.title
    ),
    "order and index": THEIRS.iloc[::-1, ::-1].set_index(["location", "horizon"]),
    "levels as text": THEIRS.assign(output_type_id=["25%", "0.500", "0.7500000001"] * 2),
    "month first": dated("%m/%d/%Y"),
    "day first": dated("%d.%m.%y"),
    "timestamps": THEIRS.assign(reference_date=pd.Timestamp("2025-01-11", tz="UTC")),
    "synonyms": THEIRS.rename(
        columns={"reference_date": "origin_date", "target_end_date": "target_date"}
    ),
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_ids_that_differ_only_in_spelling_are_one_task(name):
    before = SPELLINGS[name].copy()
    combined = ej.combine_hub([OURS, SPELLINGS[name]])
    expected = forecast(140, 150, 160, horizons=(-1, 0))
    assert combined.to_csv() == expected.to_csv() and SPELLINGS[name].equals(before)


def test_a_lost_zero_is_restored_in_codes_that_no_other_table_has():
    spellings = agreed_spellings([["1", "4", "10", "1001", "us"], ["01", "01001", "US"], ["US"]])
    assert [spellings[x] for x in ("1", "4", "10", "1001", "us")] == [
        "01",
        "04",
        "10",
        "01001",
        "US",
    ]
    assert len({*agreed_spellings([["<5", ">5", "5", "0-4", "0.4", "65+", "65"]]).values()}) == 7


@settings(max_examples=30)
@given(
    st.dates(pd.Timestamp("1990-01-01").date(), pd.Timestamp("2060-01-01").date()),
    st.sampled_from(["%Y/%m/%d", "%Y%m%d", "%d-%b-%y", "%B %d, %Y", "%m/%d/%y", "%d.%m.%Y 0:00"]),
)
def test_a_written_date_is_read_back(date, form):
    text = date.strftime(form)
    assert certain_dates([text]) | ordered_dates([text], {str(date)}, "") == {text: str(date)}


def test_the_order_of_day_and_month_is_never_guessed():
    assert certain_dates(["45668"]) == {"45668": "2025-01-11"}
    assert ordered_dates(["1/11/2025", "1/18/2025"], (), "")["1/11/2025"] == "2025-01-11"
    for texts in (["1/11/2025"], ["1/18/2025", "18/1/2025"]):
        with pytest.raises(ej.DataError, match="whether the day or the month comes first"):
            ordered_dates(texts, (), "The table")


def test_null_ids_and_categories_match_in_any_spelling():
    peak = {"kind": "pmf", "horizons": [0], "target": "peak week", "location": "NA"}
    ours = forecast(0.2, 0.8, ids=["2025-01-11", "2025-01-18"], **peak).assign(horizon="NA")
    theirs = forecast(0.6, 0.4, ids=["1/18/25", "1/11/25"], **peak).assign(
        horizon=None, location=np.nan
    )
    combined = ej.combine_hub([ours, theirs])
    assert combined["value"].tolist() == pytest.approx([0.3, 0.7])
    assert {*combined["location"], *combined["horizon"]} == {"NA"}


def test_a_hubs_folder_is_read_in_every_format(tmp_path):
    folder = tmp_path / "model-output" / "team-a"
    (folder / ".ipynb_checkpoints").mkdir(parents=True)
    (tmp_path / "locations.csv").write_text("location\n01\n")
    (folder / "README.md").write_text("About us")
    OURS.to_csv(folder / ".ipynb_checkpoints" / "2025-01-11-team-a-checkpoint.csv")
    OURS.to_csv(folder / "2025-01-11.csv.gz")
    dated("%m/%d/%Y").to_csv(folder / "2025-01-11-team-b.CSV", encoding="utf-8-sig")
    OURS.to_parquet(folder / "round_1-team-c.gzip.parquet", compression="gzip")
    OURS.to_feather(folder / "2025-01-11-team-d-2.arrow")
    OURS.assign(team_abbr="team", model_abbr="e").to_parquet(folder / "all.parquet")
    models = ej.score_hub(tmp_path, reports(100), baseline=OURS).summary.index
    assert list(models) == ["team-a", "team-b", "team-c", "team-d-2", "team-e"]
    for name, message in [("x.xlsx", "none of a hub's formats"), ("x.csv.gz", "is not a hub's")]:
        (folder / name).write_text("broken")
        with pytest.raises(ej.DataError, match=f"{name} .*{message}"):
            ej.combine_hub(folder)
        (folder / name).unlink()


@pytest.mark.parametrize(
    "table, message",
    [
        (forecast(3, 2, 1), "quantiles fall for .*location 01.*`b` gives 2 at 0.5"),
        (forecast(2e-7, 1e-7, 3e-7), "quantiles fall"),
        (forecast(0.5, 0.4, ids=[9, 10], kind="cdf"), "cumulative probabilities fall"),
        (forecast(0.2, 0.3, 0.1, ids=CHANGES, kind="pmf"), "add up to 0.6"),
        (forecast(-0.2, 0.7, 0.5, ids=CHANGES, kind="pmf"), "probability -0.2"),
        (forecast(1, np.nan, 3), "value `nan` in row 2"),
        (forecast(1, 2, 3, ids=[25, 50, 75]), "from 0 to 1, and `b` has `25`"),
        (forecast(1, 2, 3, ids=[0.25, 0.5, "0.50"]), "given twice"),
        (forecast(1, 2, 3, kind="quantiles"), "Did you mean `quantile`"),
        (forecast(1, 2, 3)[:0], "no rows"),
        (forecast(1, 2, 3, horizon=1), "0 on 2025-01-11 in `a`; 1 on 2025-01-11 in `b`"),
        (forecast(1, 2, 3, target_end_date="2025-01-12"), "horizons disagree with their dates"),
        (forecast(1, 2, 3, horizon=2, target_end_date="2025-01-18"), "horizons disagree"),
    ],
)
def test_an_invalid_forecast_is_refused(table, message):
    with pytest.raises(ej.DataError, match=message):
        ej.combine_hub({"a": OURS, "b": table})


def test_rounding_is_mended_and_only_what_is_scored_must_be_valid():
    thirds = forecast(0.33, 0.33, 0.33, ids=CHANGES, kind="pmf", target="change")
    combined = ej.combine_hub(pd.concat([thirds, forecast(5.0000001, 5, 6)]))["value"]
    assert combined[:3].sum() == pytest.approx(1) and combined[3:].is_monotonic_increasing
    short = pd.concat([OURS, thirds.assign(value=0.1)])
    assert len(ej.score_hub(short, reports(100), baseline=OURS).scores) == 2

"""The report's sentences and names, from made-up predictions whose answers are known."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
import xarray as xr

import epijax as ej
from epijax.data._times import day_number
from epijax.output._report import _opening, _outlook, _page
from epijax.output._report._html import Finding, Level, Section
from epijax.output._report._subject import Subject
from epijax.output._words import Titles, chance, percent, ranged, span

DATES = pd.date_range("2021-03-01", periods=28)  # 14 of data, to Sunday 14 March
RANKS = np.linspace(0, 1, 101)[:, None]


@pytest.fixture
def subject(monkeypatch):
    """Makes a subject whose model predicts these curves, or half of them under a scenario."""

    def make(data, curves, **options):
        coords = {"date": DATES} | {dim: list(labels) for dim, labels in data.labels.items()}
        observed = xr.Dataset(
            {"cases": (list(coords), data["cases"])}, coords | {"date": data.dates}
        )
        posterior = xr.Dataset(
            {"a": (("chain", "draw"), RANKS.T)}, {"chain": [0], "draw": range(101)}
        )
        result = xr.DataTree.from_dict({"posterior": posterior, "observed_data": observed})
        result.attrs = {"converged": 1, "problems": ""}

        def predict(*_, scenario=None, **__):
            draws = xr.Dataset(coords=coords)
            for name, values in curves.items():
                values = np.broadcast_to(values, (101, 28, *np.shape(values)[2:])).copy()
                values[:, 14:] *= 0.5 if scenario else 1
                kind = {"cases": "count", "infection": "infection"}.get(name)
                attrs = {"kind": kind} if kind and "infection" in curves else {}
                draws[name] = ("chain", "draw", *coords)[: values.ndim + 1], values[None], attrs
            tree = xr.DataTree.from_dict({"posterior_predictive": draws, "observed_data": observed})
            return tree.attrs.update(scenario_row=14, scenario_start=day_number(DATES[13])) or tree

        monkeypatch.setattr("epijax.output._report._subject.predict", predict)
        monkeypatch.setattr(_outlook, "figure", lambda *_: "")
        monkeypatch.setattr(_outlook, "over_time", lambda *_: "")
        return Subject(result, lambda data: None, data, 14, **options)

    return make


def said(subject):
    return _opening.findings(subject).parts[0].striptags()


FLAT = ej.Observations(DATES[:14], {"cases": np.full(14, 10)})
CURVES = {"cases": 100 * RANKS, "infection": 1.0}


@pytest.mark.parametrize(
    ("least", "headline", "odds"),
    [
        (1.1, "The epidemic is growing.", "growing on 14 March 2021 is over 99%"),
        (0.805, "The epidemic is probably growing.", "is 80%"),
        (0.405, "It is unclear", "growing on 14 March 2021 is 41%"),
        (0.105, "The epidemic is probably shrinking.", "shrinking on 14 March 2021 is 89%"),
    ],
)
def test_the_headline_is_as_sure_as_rt_is(subject, least, headline, odds):
    text = said(subject(FLAT, CURVES | {"Rt": least + RANKS}))
    assert text.startswith(headline) and odds in text and "likely to be" not in text


def test_the_trend_is_of_the_last_informed_day_and_days_add_up_to_weeks(subject):
    day = np.arange(28.0)
    renewal = {"Rt": np.where(day < 10, 2.0, 0.5), "informed": 1.0 * (day < 10)}
    renewal["growth_rate"] = np.log(2) / (2 + 20 * RANKS) * np.where(day < 10, 1, -1)
    text = said(subject(FLAT, CURVES | renewal, scenarios={"<Masks>": "halve"}))
    for words in (
        "growing on 10 March 2021 is over 99%",
        "By 15 March 2021 it is likely to be shrinking",
        "double every 12 days (3 to 21)",
        "350 (35 to 660) for the week to 21 March 2021",
        "The last report was 70, for the week to 14 March 2021",
        "<Masks>: 350 (35 to 660) fewer cases than with no change, from 15 to 28 March 2021",
        "a fall of 50% (50% to 50%)",
    ):
        assert words in text


@pytest.mark.parametrize(
    ("sizes", "lead"),
    [([1, 2, 3], "cases, Nation: 30 "), ([2, 2, 2], "cases in all groups: 60 ")],
)
def test_strata_are_added_up_unless_one_is_the_total(subject, sizes, lead):
    labels = {"place": ["01", "06", "US"]}
    data = ej.Observations(DATES[:14], {"cases": np.tile(sizes, (14, 1))}, labels=labels)
    curves = {"cases": np.reshape(10.0 * np.array(sizes), (1, 1, 3))}
    text = said(subject(data, curves, title=Titles({"US": "Nation"})))
    assert text.startswith("Reports are set to rise.") and lead in text
    assert "the report for 21 March 2021 is higher" in text  # a Sunday, like the last
    assert "a rise is likely in 3 and a fall in 0" in text


@pytest.mark.parametrize("problems", ["", "The chains disagree."])
@pytest.mark.parametrize("level", [Level.CAUTION, Level.FAILED])
def test_nothing_is_concluded_from_a_fit_that_failed(
    subject, tmp_path, monkeypatch, problems, level
):
    made = subject(FLAT, CURVES | {"Rt": 2.0})
    made.result.attrs["problems"] = problems
    checks = {"Forecast": lambda _: Section([], [Finding(level, "Too few lie inside.")])}
    monkeypatch.setattr(_page, "_SECTIONS", checks)
    _page.write_report(made, tmp_path / "report.html")
    page, failed = (tmp_path / "report.html").read_text("utf-8"), bool(problems or level == 2)
    assert (
        ("The epidemic is growing" not in page) == failed == ("rests on a fit that failed" in page)
    )


def test_a_mistaken_scenario_is_an_error_that_names_it(subject, monkeypatch):
    made = subject(FLAT, CURVES, scenarios={"Masks": ej.Scenario({"betta": 0.5})})
    assert made.forecast
    monkeypatch.undo()
    monkeypatch.setitem(made.forecast.options, "dry_run", True)
    with pytest.raises(ej.EpijaxError, match="In the scenario `Masks`.*`betta`"):
        assert made.alternatives


def test_parameters_are_named_by_how_the_model_uses_them():
    flows = {"infection": ej.Flow("S", "I", lambda t, x, p: p.beta * p.gamma * p.week)}
    process = ej.Compartments(["S", "I"], flows).process(
        {"S": 100}, lambda t, x, p: {"cases": dist.Poisson(x.infection)}, t0=-1.0
    )

    def model(data):
        z = numpyro.sample("z", dist.Normal().expand([12]))
        sites = {"w": z[:7], "beta": z[7:9], "change": z[9], "lag": z[10], "ifr": z[11]}
        w, beta, change, lag, _ = map(numpyro.deterministic, sites, sites.values())
        params = {"beta": ej.steps(beta, at=change), "gamma": ej.steps([1, 2], at=5 + lag)}
        params["week"] = ej.weekdays(jnp.exp(jnp.roll(w, -1)))  # w starts on Sunday
        ej.observe_ode(process, params, data)

    values = {"w": np.ones(7), "beta": np.ones(2), "change": 17.4, "lag": 3.0, "ifr": 0.00909}
    posterior = xr.Dataset(
        {n: (("chain", "draw", f"{n}_dim_0")[: 2 + np.ndim(x)], [[x]]) for n, x in values.items()}
    )
    meanings = Subject(xr.DataTree.from_dict({"posterior": posterior}), model, FLAT).meanings
    assert [meanings.label(name) for name in ("w[0]", "w[1]", "beta[1]")] == [
        "w, Sunday",
        "w, Monday",
        "beta, after the change",
    ]
    shown = {n: meanings.estimate(n, np.array([values[n]])) for n in ("change", "lag", "ifr")}
    medians = [text.partition(" (")[0] for text in shown.values()]
    assert medians == ["18 March 2021", "3", "0.909%"]


def test_without_the_model_only_the_name_weekday_stands_for_days():
    sites = {n: (("chain", "draw", f"{n}_dim_0"), np.ones((1, 1, 7))) for n in ("weekday", "w")}
    meanings = Subject(xr.DataTree.from_dict({"posterior": xr.Dataset(sites)})).meanings
    assert [meanings.label(name) for name in ("weekday[0]", "w[0]")] == ["weekday, Monday", "w[0]"]


def test_rounding_claims_no_certainty_and_keeps_the_ends_apart():
    assert [chance(p) for p in (0, 0.5, 0.996)] == ["under 1%", "50%", "over 99%"]
    assert [percent(x) for x in (0.00909, 0.9996, -0.0)] == ["0.91%", "99.96%", "0%"]
    assert ranged(np.linspace(10_000, 10_020, 101)) == "10,010 (10,001 to 10,019)"
    assert ranged(np.linspace(0, 4e6, 101)) == "2 million (200,000 to 3.8 million)"
    assert span(DATES[0], pd.Timestamp("2022-03-02")) == "1 March 2021 to 2 March 2022"

import base64
import html
import re
from functools import partial
from xml.etree import ElementTree

import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
import xarray as xr
from browser import browser
from scipy import stats

import epijax as ej
from epijax.output._report import _checks, _figures, _page, _subject
from epijax.output._report._html import Level
from epijax.output._report._misses import misses
from epijax.output._report._subject import Subject

A4_WIDTH = 680  # in pixels, less the margins
NAME = '<img src=x onerror="document.title=1">$a_$ & 東京'
SIR = ej.Compartments(
    ["S", "I", "R"],
    {
        "infection": ej.Flow("S", "I", lambda t, x, p: p.beta * x.I / x.N),
        "<b>recovery": ej.Flow("I", "R", lambda t, x, p: 0.5),
    },
)
DATA = ej.Observations(
    pd.date_range("1978-01-22", periods=14), {NAME: ej.datasets.boarding_school()["in_bed"]}
)


def make_model(prior_sd=0.3):
    def model(data):
        beta = numpyro.sample("beta", dist.LogNormal(0.5, prior_sd))
        numpyro.sample("<i>idle", dist.Normal())
        observe = lambda t, x, p: {NAME: dist.NegativeBinomial2(x.I, 5.0)}  # noqa: E731
        ej.observe_ode(SIR.process({"S": 762, "I": 1}, observe, t0=-1.0), {"beta": beta}, data)

    return model


def sections(path):
    """The text of each section, by its id."""
    found = re.findall(r'<section id="([^"]*)"[^>]*>(.*?)</section>', path.read_text("utf-8"), re.S)
    return {name: html.unescape(re.sub(r"\s*(<[^>]*>\s*)+", " ", body)) for name, body in found}


def written(result, folder, **options):
    ej.report(result, folder / "report.html", **options)
    return sections(folder / "report.html")


def made_up(attrs, **groups):
    draws = np.random.default_rng(0).normal(size=(2, 300))
    groups = {"posterior": xr.Dataset({"a": (("chain", "draw"), draws)})} | groups
    result = xr.DataTree.from_dict(groups)
    result.attrs = {"converged": 1, "problems": ""} | attrs
    return result


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    path = tmp_path_factory.mktemp("fit") / "fit.nc"
    ej.save(ej.fit(make_model(), DATA, progress=False), path)
    return ej.load(path)


@pytest.fixture(scope="module")
def page(result, tmp_path_factory):
    path = tmp_path_factory.mktemp("report") / "report.html"
    ej.report(result, path, model=make_model())
    return path


def test_a_stored_fit_and_its_model_give_every_section(page, result):
    text = sections(page)
    assert " ".join(text) == (
        "findings verdict forecast epidemic fit-to-the-data parameters model diagnostics "
        "identifiability reproducing"
    )
    assert "with care" in text["verdict"]
    assert re.search(r"do not determine\s+<i>idle", text["verdict"])
    beta = result["posterior"]["beta"].values
    low, median, high = np.quantile(beta, [0.05, 0.5, 0.95])
    assert f"{median:.2f} ({low:.2f} to {high:.2f})" in text["parameters"]
    r0 = float(re.search(r"R0\s+([\d.]+)", text["epidemic"])[1])
    assert r0 == pytest.approx(median / 0.5, abs=0.03)
    assert "1978-02-11" in text["forecast"]
    assert "1978-02-12" not in text["forecast"]
    assert text["findings"].startswith(" The epidemic is shrinking.")


def test_in_a_browser_it_is_whole_fits_screen_and_paper_and_names_stay_text(page, tmp_path):
    def box(selector):
        return tab.evaluate(
            f"document.querySelector('{selector}').getBoundingClientRect().toJSON()"
        )

    with browser(tmp_path) as tab:
        for width, media in ((1200, "screen"), (340, "screen"), (A4_WIDTH, "print")):
            tab.call("Emulation.setEmulatedMedia", media=media)
            tab.open(page, width)
            tab.evaluate("document.querySelectorAll('details').forEach(d => d.open = true)")
            assert tab.evaluate("document.documentElement.scrollWidth") <= width
            widths = tab.evaluate("[...document.images].map(image => image.naturalWidth)")
            assert len(widths) == 9
            assert min(widths) > 0
            asked = {each["request"]["url"] for each in tab.heard("Network.requestWillBeSent")}
            assert {url for url in asked if not url.startswith("data:")} == {page.as_uri()}
            assert tab.heard("Log.entryAdded") == []
            findings, verdict = box("#findings"), box("#verdict")
            if width == 340:
                assert findings["bottom"] <= verdict["top"]
            else:  # side by side, and with the figure on the first screen
                assert findings["right"] <= verdict["left"] and findings["top"] == verdict["top"]
                assert box("header img")["bottom"] < 800
        scrolling = (
            "[...document.querySelectorAll('.scroll')].some(x => x.scrollWidth > x.clientWidth)"
        )
        assert not tab.evaluate(scrolling) and box("nav")["height"] == 0
        printed = base64.b64decode(tab.call("Page.printToPDF", paperWidth=8.27)["data"])
        assert 2 <= len(re.findall(rb"/Type /Page\b", printed)) <= 8
        assert NAME in tab.evaluate("document.title")
        assert tab.evaluate("document.querySelector('figcaption').textContent") == NAME
        assert tab.evaluate("document.querySelectorAll('script, b, i, [onerror]').length") == 0
        assert tab.evaluate("[...document.links].every(a => document.querySelector(a.hash))")


def test_the_priors_are_the_models_and_an_improper_one_is_left_out():
    def model():
        numpyro.deterministic("twice", 2 * numpyro.sample("a/b", dist.Normal(3.0, 2.0)))
        numpyro.sample("flat", dist.ImproperUniform(dist.constraints.real, (), ()))

    draws = Subject(made_up({}), model).prior_draws({"a.b", "twice", "flat"})[0]
    assert stats.kstest(draws["twice"], stats.norm(6, 4).cdf).pvalue > 0.001
    assert np.isfinite(draws["a.b"]).all()
    assert np.isnan(draws["flat"]).all()


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"model": make_model(prior_sd=3.0)}, "log density"),
        (
            {"model": make_model(), "data": DATA._with_series({NAME: DATA[NAME] + 1})},
            "other values",
        ),
        ({"model": lambda data: numpyro.sample("other", dist.Normal())}, "has no"),
    ],
)
def test_another_model_or_other_data_are_noticed(result, tmp_path, options, reason):
    with pytest.warns(ej.EpijaxWarning, match=reason):
        text = written(result, tmp_path, **options)
    assert reason in text["verdict"]
    assert "forecast" not in text


def test_failing_parts_say_so_and_lose_nothing_else(result, tmp_path, monkeypatch):
    monkeypatch.setattr(_checks, "examine", lambda *given, seed: 1 / 0)
    # Nothing here needs compiling, or drawing.
    monkeypatch.setattr(_page, "check_model", lambda *given: None)
    monkeypatch.setattr(_subject, "predict", partial(ej.predict, dry_run=True))
    monkeypatch.setattr(Subject, "prior", ({}, None))
    monkeypatch.setattr(_figures, "figure", lambda *given: "")
    with pytest.warns(ej.EpijaxWarning, match="Identifiability.*ZeroDivisionError"):
        text = written(result, tmp_path, model=make_model(), infections=["infektion"])
    assert "could not be made" in text["identifiability"]
    assert "could not be made" in text["verdict"]
    assert "Did you mean" in text["epidemic"]
    assert "1978-02-11" in text["forecast"]


@pytest.mark.parametrize(
    ("attrs", "expected"),
    [
        ({}, ["passed its checks", "Without the model"]),
        ({"converged": 0, "problems": "Try more."}, ["Do not trust", "Try more."]),
        ({"misfit": "Too noisy."}, ["with care", "Too noisy."]),
    ],
)
def test_the_verdict_repeats_what_the_fit_found(tmp_path, attrs, expected):
    verdict = written(made_up(attrs), tmp_path)["verdict"]
    assert all(words in verdict for words in expected)


def test_a_weak_filter_a_misfit_and_the_evidence_are_shown(tmp_path):
    sizes = np.broadcast_to([90.0, 2.0, 80.0], (2, 300, 3))
    states = xr.Dataset(
        dict.fromkeys(("filter_ess", "I"), (("chain", "draw", "date"), sizes)),
        {"date": pd.date_range("2020-03-01", periods=3)},
    )
    cell = ("series", "statistic")
    goodness = xr.Dataset(
        {"observed": (cell, [[9.0]]), "p_value": (cell, [[0.125]])}
        | {"simulated": ((*cell, "run"), [[np.arange(8.0)]])},
        {"series": ["cases"], "statistic": ["Q"]},
    )
    attrs = {"sampler": "smc", "log_evidence": -12.5, "log_evidence_error": 0.04}
    attrs["sampler_description"] = "adaptive tempered SMC"
    text = written(made_up(attrs, states=states, goodness_of_fit=goodness), tmp_path)
    assert "weakest on 2020-03-02" in text["verdict"]
    assert "cases: Q, p = 0.125" in text["goodness-of-fit"]
    assert "-12.50 ± 0.04" in text["diagnostics"]
    assert "adaptive tempered SMC" in text["reproducing"]
    assert "I" in text["epidemic"].split()


def test_constant_and_infinite_quantities_are_drawn(tmp_path):
    odd = {"same": np.ones((2, 50)), "wild": np.tile([np.inf, 1, np.nan, 2, 3], (2, 10))}
    result = made_up({}, posterior=xr.Dataset({k: (("chain", "draw"), x) for k, x in odd.items()}))
    assert "1 (1 to 1)" in written(result, tmp_path)["parameters"]
    for svg in re.findall(r"<svg.*?</svg>", (tmp_path / "report.html").read_text("utf-8"), re.S):
        for line in ElementTree.fromstring(svg).iter("polyline"):
            assert np.isfinite(np.array(re.split("[ ,]", line.get("points")), float)).all()


def test_the_check_of_the_bands_passes_a_true_model_and_names_false_ones():
    rng, times = np.random.default_rng(0), np.arange(100.0)
    means = np.linspace(0.05, 30, 100)
    draws = rng.poisson(means, (1000, 100)).astype(float)

    def level(data, strata=1):
        parts = zip(np.split(data, strata), np.split(draws, strata, axis=1), strict=True)
        return max(finding.level for finding in misses(dict(enumerate(parts))))

    assert sum(level(rng.poisson(means)) != Level.PASSED for _ in range(100)) <= 3
    assert level(rng.poisson(means * rng.gamma(2, 1 / 2, 100))) == Level.FAILED
    drifting = np.round(means + np.sqrt(means) * 1.3 * np.sin(times / 8))
    assert level(drifting) == level(drifting, strata=10) == Level.CAUTION


def test_wrong_arguments_are_refused(result, tmp_path):
    with pytest.raises(ej.EpijaxError, match="and then a path"):
        ej.report(tmp_path / "report.html", result)
    with pytest.raises(ej.EpijaxError, match="horizon"):
        ej.report(result, tmp_path / "report.html", horizon=-1)
    halved = ej.Scenario({"betta": 0.5})
    for options, message in (
        ({"scenarios": {"Halved": halved}}, "need the `model`"),
        ({"scenarios": halved, "model": make_model()}, "by label"),
        ({"scenarios": {"No change": halved}, "model": make_model()}, "rename `No change`"),
        ({"titles": "Week 12"}, "as a dict"),
    ):
        with pytest.raises(ej.EpijaxError, match=message):
            ej.report(result, tmp_path / "report.html", **options)
    with pytest.raises(ej.DataError, match="Give `data`"):
        ej.report(made_up({}), tmp_path / "report.html", model=make_model())
    assert not list(tmp_path.iterdir())

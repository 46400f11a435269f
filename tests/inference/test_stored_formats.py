"""Results stored by earlier releases still open whole. The samples never change."""

from pathlib import Path

import numpy as np
import numpyro
import numpyro.distributions as dist
from scipy import stats

import epijax as ej

SAMPLES = Path(__file__).parents[1] / "samples"
DATA = ej.Observations(
    ["2021-05-01", "2021-05-02", "2021-05-03"], {"cases": [4, np.nan, 7]}, constants={"size": 10}
)


def model(data):
    rate = numpyro.sample("rate", dist.Gamma(2.0, 1.0))
    ej.observe("cases", dist.Poisson(rate * data.constants["size"]), data)


def test_a_result_of_format_1(tmp_path):
    result = ej.load(SAMPLES / "fit-1.nc")
    groups = {"posterior", "sample_stats", "log_likelihood", "observed_data", "constant_data"}
    assert set(result.children) == groups
    assert (result.attrs["epijax_format"], result.attrs["sampler"]) == (1, "dram")
    np.testing.assert_array_equal(result["observed_data"]["cases"], DATA["cases"])
    np.testing.assert_array_equal(result["observed_data"]["date"], DATA.dates)
    expected = stats.poisson.logpmf([4, 7], 10 * result["posterior"]["rate"].values[..., None])
    np.testing.assert_allclose(result["log_likelihood"]["cases"], expected)

    future = ej.predict(model, DATA, result, horizon=2)["posterior_predictive"]
    assert future["cases"].shape == (2, 300, 5)
    ej.report(result, tmp_path / "report.html")
    assert "rate" in (tmp_path / "report.html").read_text()

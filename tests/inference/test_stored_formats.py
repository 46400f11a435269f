"""Results stored by earlier releases still open whole. The samples never change."""

import json
import re
from pathlib import Path

import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import xarray as xr
from scipy import stats

import epijax as ej
from epijax.inference.storage._stored_data import fitted_data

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
    assert (result.attrs["cautions"], result.attrs["interrupted"]) == ("", 0)
    np.testing.assert_array_equal(result["observed_data"]["cases"], DATA["cases"])
    np.testing.assert_array_equal(result["observed_data"]["date"], DATA.dates)
    expected = stats.poisson.logpmf([4, 7], 10 * result["posterior"]["rate"].values[..., None])
    np.testing.assert_allclose(result["log_likelihood"]["cases"], expected)
    data = fitted_data(result)
    np.testing.assert_array_equal(data["cases"], DATA["cases"])
    assert (list(data.dates), data.constants["size"]) == (list(DATA.dates), 10)

    future = ej.predict(model, DATA, result, horizon=2)["posterior_predictive"]
    assert future["cases"].shape == (2, 300, 5)
    ej.report(result, tmp_path / "report.html")
    assert "rate" in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize("name", ["% ill", "=mean", "cases ", "a\tb", "de\u0301ce\u0300s", "β"])
def test_any_name_is_stored_as_legal_netcdf_and_comes_back(name, tmp_path):
    group = xr.Dataset({name: (f"{name}_dim", [1.0, 2.0])}, {f"{name}_dim": ["a", "b"]})
    result = xr.DataTree.from_dict({"posterior": group, "observed_data": group})
    result.attrs["epijax_format"] = 1
    ej.save(result, tmp_path / "fit.nc")
    xr.testing.assert_identical(ej.load(tmp_path / "fit.nc"), result)
    with xr.open_datatree(tmp_path / "fit.nc") as plain:
        [stored] = plain["posterior"].data_vars
    assert stored == name if name == "β" else re.fullmatch(r"_[\w%]+", stored, re.ASCII)


def test_files_of_a_later_format_are_refused_and_left(tmp_path):
    later = ej.load(SAMPLES / "batch-1.nc")
    later.attrs.update(epijax_format=3, batch_record=json.dumps({"format": 2}))
    later.to_netcdf(tmp_path / "north.nc")
    np.savez(tmp_path / "fit.npz", header=np.frombuffer(b'{"epijax_checkpoint": 3}', np.uint8))
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    for call in (
        lambda: ej.load(tmp_path / "north.nc"),
        lambda: ej.fit_many(model, {"north": DATA}, out=tmp_path),
        lambda: ej.fit(model, DATA, checkpoint=tmp_path / "fit.npz"),
    ):
        with pytest.raises(ej.EpijaxError, match="format [23], from a later epijax.*upgrade"):
            call()
    assert before == {path: path.read_bytes() for path in tmp_path.iterdir()}

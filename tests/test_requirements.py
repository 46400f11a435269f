import tomllib
from pathlib import Path

from packaging.requirements import Requirement


def test_no_diffrax_is_allowed_that_fails_on_a_stiff_ode():
    project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
    [diffrax] = (x for x in map(Requirement, project["dependencies"]) if x.name == "diffrax")
    assert list(diffrax.specifier.filter(["0.7.0", "0.7.1", "0.7.2"])) == ["0.7.2"]

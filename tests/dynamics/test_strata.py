from xml.etree import ElementTree

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
import xarray as xr

import epijax as ej
from epijax.dynamics.compartments._diagram import diagram
from epijax.dynamics.parameters._labels import by_stratum

AGES = ["young", "old"]
SIZES = pd.Series([20_000, 80_000], AGES)
CONTACTS = pd.DataFrame([[8, 2], [0.5, 4]], AGES, AGES)


def seir(**strata):
    def force(t, x, p):
        return p.beta * (p.contacts @ (x.I / x.N))

    flows = {
        "infection": ej.Flow("S", "E", force),
        "onset": ej.Flow("E", "I", lambda t, x, p: p.sigma, stages=2),
        "recovery": ej.Flow("I", "R", lambda t, x, p: p.gamma),
    }
    return ej.Compartments(["S", "E", "I", "R"], flows, strata=strata)


def test_contacts_are_matched_by_label_and_a_transpose_is_refused():
    shuffled = ej.contact_matrix(CONTACTS.iloc[::-1], dict(SIZES))
    lockdown = ej.steps([shuffled, 0.5 * CONTACTS.iloc[:, ::-1]], at=1)
    initial = {"S": (SIZES - [0, 100])[::-1], "I": {"old": 100}}
    params = {"beta": 1.0, "contacts": lockdown, "sigma": 0.0, "gamma": 0.0}
    left = np.asarray(seir(age=AGES).solve(initial, [0, 1, 2], params)["S"])
    force = -np.diff(np.log(left), axis=0)
    np.testing.assert_allclose(force, [[0.0025, 0.005], [0.00125, 0.0025]], rtol=1e-6)
    for transposed in (CONTACTS.T, CONTACTS.T.to_numpy()):
        with pytest.raises(ej.ModelError, match="looks transposed: reciprocity"):
            ej.contact_matrix(transposed, SIZES)


def test_polymod_gives_the_published_final_sizes(shared_data):
    table = pd.read_csv(shared_data / "polymod_uk_3groups.csv", index_col=0)
    contacts = table.filter(like="contacts_").set_axis(table.index, axis=1)
    params = {
        "contacts": ej.contact_matrix(contacts, table["population"]),
        "beta": pd.Series([1, 0.5, 0.5], table.index) * 1.5 * 0.25 / 11.79968,
        "sigma": 0.5,
        "gamma": 0.25,
    }
    initial = {"S": table["population"], "I": 1.0}
    path = seir(age=table.index[::-1]).solve(initial, [0, 4000], params)
    attack = path["R"][-1, ::-1] / table["population"].to_numpy()
    np.testing.assert_allclose(attack, [0.32849966, 0.10532481, 0.06995193], rtol=1e-4)


def test_tables_line_up_with_two_dimensions_of_the_same_size():
    strata = {"age": ("young", "old"), "region": ("N", "S")}
    full = pd.DataFrame([[1.0, 2.0], [3.0, 4.0]], AGES, ["N", "S"])
    for table in (full.T, full.iloc[::-1, ::-1], full.T.stack(), xr.DataArray(full.T)):
        np.testing.assert_array_equal(by_stratum(table, strata, ""), full)
    np.testing.assert_array_equal(by_stratum(full["N"][::-1], strata, ""), [[1], [3]])
    nested = {"S": {"old": 4}, ("N", "young"): 1}
    np.testing.assert_array_equal(by_stratum(nested, strata, ""), [[1, 0], [0, 4]])
    for wrong, message in [
        (pd.Series([1, 2], ["young", "elderly"]), "but the strata `age` are `young` and `old`"),
        (pd.DataFrame(np.eye(2), columns=AGES), "one axis only"),
        ({"yung": 1}, "Did you mean `young`"),
    ]:
        with pytest.raises(ej.ModelError, match=message):
            by_stratum(wrong, strata, "")


def model(data):
    with numpyro.plate("age", 2):
        beta = numpyro.sample("susceptibility", dist.LogNormal(-3, 0.1))
    process = seir(age=AGES).process(
        {"S": SIZES, "I": 10}, lambda t, x, p: {"cases": dist.Poisson(x.onset)}, t0=-1
    )
    params = {"beta": beta, "contacts": CONTACTS, "sigma": 0.5}
    ej.observe_ode(process, params | {"gamma": ej.steps([SIZES[::-1] / 1e5, 1], at=2)}, data)


def test_labels_reach_predictions():
    data = ej.Observations([0, 1, 2], {"cases": np.ones((3, 2))}, labels={"age": AGES})
    found = ej.predict(model, data, draws=1)
    assert list(found.prior["susceptibility"]["age"]) == AGES
    old = found.prior_predictive.to_dataset().sel(age="old", chain=0, draw=0)
    np.testing.assert_allclose(old["gamma"], [0.8, 0.8, 1])
    assert old["S"][0] > 79_000


@pytest.mark.parametrize("labels", [{"age": AGES[::-1]}, {"group": AGES[::-1]}, {"age": "ab"}])
def test_data_with_strata_in_another_order_are_refused(labels):
    data = ej.Observations([0, 1, 2], {"cases": np.ones((3, 2))}, labels=labels)
    with pytest.raises(ej.ModelError, match="Put them in one order"):
        ej.predict(model, data)


def test_the_traced_program_does_not_grow_with_the_strata():
    def size(ages, regions):
        base = seir(age=range(ages), region=range(regions))
        flows = base.flows | {
            "ageing": ej.Flow("S", "S", lambda t, x, p: 0.01, to={"age": "next"}),
            "travel": ej.Flow("I", "I", lambda t, x, p: 0.1, to={"region": 1 - np.eye(regions)}),
        }
        both = ej.Compartments(base.names, flows, strata=base.strata)
        params = {"contacts": np.ones((ages, ages)), "sigma": 0.5, "gamma": 0.2}

        def run(beta):
            arguments = {"S": 100, "I": 1}, [0, 1], params | {"beta": beta}
            runs = ej.simulate(both.process(arguments[0], dt=1), arguments[2], arguments[1])
            return both.solve(*arguments), runs.states

        return str(jax.make_jaxpr(run)(0.1)).count(" = ")

    assert size(16, 10) == size(3, 2)


def test_the_diagram_shows_every_name_as_text():
    names = ["<script>", "a&b", '"R"']
    flows = {
        "</svg>": ej.Flow(names[0], names[1], abs),
        "back": ej.Flow(names[2], names[0], abs, stages=2),
        "import": ej.Event(None, names[1], 1, at=0),
        "ageing": ej.Flow(names[0], names[0], abs, to={"<b>": "next"}),
    }
    compartments = ej.Compartments(names, flows, strata={"<b>": ["<i>", "x"]})
    texts = ElementTree.fromstring(diagram(compartments)).findall(".//{*}text")
    assert sorted(text.text for text in texts) == sorted([*names, *flows])
    page = ElementTree.fromstring(compartments._repr_html_())
    assert not {"script", "b", "i"} & {element.tag for element in page.iter()}

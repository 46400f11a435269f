import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import problems
import pytest
import xarray as xr
from numpyro import sample
from scipy.integrate import solve_ivp

import epijax as ej
from epijax.output._report import _checks
from epijax.output._report._subject import Subject

X = np.linspace(0, 1, 30)
NOISE = np.random.default_rng(1).normal(size=30)
WAVE = np.cos(6 * X)
NORMAL, POSITIVE = dist.Normal(0.0, 1.0), dist.LogNormal(0.0, 1.0)
SIR = ej.Compartments(
    ["S", "I", "R"],
    {
        "infection": ej.Flow("S", "I", lambda t, x, p: p.beta * x.I / x.N),
        "recovery": ej.Flow("I", "R", lambda t, x, p: p.gamma),
    },
)


def regression(mean, truth, **priors):
    def model():
        params = [sample(name, prior) for name, prior in priors.items()]
        sample("y", dist.Normal(mean(*params), 0.1), obs=truth + 0.1 * NOISE)

    return ej.identifiability(model)


def found(report):
    return [(each.kind, each.terms) for each in report.combinations]


def outbreak(days, size, prevalence=False, beta=lambda t: 0.5):
    """Poisson counts of the infectious, or of 30% of the infections, with gamma = 0.2."""

    def slope(t, y):
        new = beta(t) * y[0] * y[1] / size
        return -new, new - 0.2 * y[1]

    times = np.arange(days + 1.0)
    S, I = solve_ivp(slope, (0, days), [size - 10, 10], t_eval=times, rtol=1e-8, max_step=0.2).y
    counts = np.random.default_rng(2).poisson(I[1:] if prevalence else -0.3 * np.diff(S))
    return ej.Observations(times[1:], {"y": counts})


def observe_sir(params, data, mean):
    params = {"N": 1e5, "seed": 10.0, "share": 0.3} | params
    process = SIR.process(
        initial={"S": params["N"] - params["seed"], "I": params["seed"]},
        observe=lambda t, x, p: {"y": dist.Poisson(params["share"] * x[mean])},
        t0=0.0,
    )
    ej.observe_ode(process, {k: params[k] for k in ("beta", "gamma")}, data, independent=True)


def rates():
    return {
        n: sample(n, dist.LogNormal(np.log(x), 0.5)) for n, x in [("beta", 0.5), ("gamma", 0.2)]
    }


def test_the_product_model_is_diagnosed(shared_data):
    report = ej.identifiability(problems.study_product, problems.study_data())
    assert (report.determined, report.weak) == (["r", "delta"], [])
    assert report.unidentified == ["gamma", "kappa"]
    assert found(report) == [("product", {"gamma": 1, "kappa": 1})]
    exact = problems.study_exact()["identifiable"]
    assert report.combinations[0].estimate == pytest.approx(exact["map"]["beta"], rel=1e-3)
    assert report.combinations[0].standard_error == pytest.approx(exact["beta"]["sd"], rel=0.1)
    assert report.fixes == {"gamma": ["kappa"], "kappa": ["gamma"]}
    assert report.table.loc["beta", "status"] == "determined"
    assert "`gamma * kappa` = 0.0208" in str(report)


# `benchmarks/test_more_problems.py` has two more models.
@pytest.mark.parametrize(
    ("model", "read"), [(problems.boarding_school, ej.datasets.boarding_school)]
)
def test_no_false_alarm(model, read):
    report = ej.identifiability(model, read())
    assert report.weak == report.unidentified == report.combinations == report.to_fix == []
    assert str(report).startswith("The data determine every parameter")


def test_early_growth_determines_only_the_difference_of_the_rates():
    def model(data):
        observe_sir(rates() | {"N": 1e6, "share": 1.0}, data, "I")

    report = ej.identifiability(model, outbreak(12, 1e6, prevalence=True))
    assert report.determined == []
    assert found(report) == [("sum", {"beta": 1, "gamma": -1})]
    growth = report.combinations[0]
    assert growth.estimate == pytest.approx(0.3, abs=4 * growth.standard_error)
    assert "priors" in str(report)


def test_a_whole_outbreak_determines_the_reported_population():
    def model(data):
        params = rates() | {
            "N": sample("N", dist.LogNormal(np.log(1e5), 1.0)),
            "seed": sample("seed", dist.LogNormal(2.0, 1.0)),
            "share": sample("share", dist.Uniform(0.0, 1.0)),
        }
        observe_sir(params, data, "infection")

    report = ej.identifiability(model, outbreak(80, 1e5))
    assert report.unidentified == ["N", "seed", "share"]
    assert report.determined == ["beta", "gamma"]
    assert [str(each) for each in report.combinations] == ["N * share", "seed * share"]
    assert report.fixes["share"] == ["N", "seed"]


def test_the_time_of_a_jump_is_determined():
    def model(data):
        beta = ej.steps([0.5, sample("after", POSITIVE)], at=sample("when", dist.Uniform(10, 30)))
        observe_sir({"beta": beta, "gamma": 0.2}, data, "infection")

    report = ej.identifiability(model, outbreak(40, 1e5, beta=lambda t: 0.5 if t < 20.3 else 0.15))
    assert report.determined == ["after", "when"]
    assert report.table.loc["when", "estimate"] == pytest.approx(20.3, abs=0.5)


def test_a_jump_without_a_gradient_is_determined():
    def mean(size, when):
        return jnp.where(when < X, size, 0.0)

    assert regression(mean, X > 0.3, size=NORMAL, when=dist.Uniform()).determined == [
        "size",
        "when",
    ]


def test_all_kinds_at_once_in_any_units():
    def mean(a, b, c, d, unused, faint, plain):
        return a**2 / b * X + (1e6 * c - 1e-3 * d) * WAVE + 0.01 * faint * np.sin(20 * X) + plain

    priors = {"a": POSITIVE, "b": dist.LogNormal(0, 0.01), "c": dist.Normal(0, 1e-5)}
    priors |= {"d": dist.Normal(0, 1e4), "unused": POSITIVE, "faint": NORMAL, "plain": NORMAL}
    report = regression(mean, 2 * X + WAVE, **priors)
    assert report.unidentified == ["a", "b", "c", "d", "unused"]
    assert (report.weak, report.determined) == (["faint"], ["plain"])
    assert sorted(found(report)) == [("product", {"a": 2, "b": -1}), ("sum", {"c": 1, "d": -1e-9})]
    assert (report.fixes["b"], report.fixes["d"], report.fixes["unused"]) == (["a"], ["c"], [])
    assert len(report.to_fix) == 4


def test_a_simplex_and_a_long_vector():
    waves = np.cos(np.pi * np.outer(X, np.arange(1, 13)))
    priors = {"w": dist.Dirichlet(np.ones(3)), "v": NORMAL.expand([12])}
    report = regression(lambda w, v: 5 * (w[0] + w[1]) + waves @ v, 3.0, **priors)
    assert report.unidentified == ["w[0]", "w[1]"]
    assert len(report.determined) == 13
    assert found(report) == [("sum", {"w[0]": 1, "w[1]": 1})]


def test_a_factor_without_a_gradient_and_names_that_look_like_html():
    def model():
        ratio = sample("<b>", POSITIVE) / sample("c", POSITIVE) ** 0.37
        ratio = jax.pure_callback(np.asarray, jax.ShapeDtypeStruct((), float), ratio)
        numpyro.factor("fit", -50 * (ratio - 2) ** 2)

    report = ej.identifiability(model)
    assert found(report) == [("product", {"<b>": 1, "c": -0.37})]
    assert "<code>&lt;b&gt; / c^0.37</code>" in report._repr_html_()
    assert "<b>" not in report._repr_html_()


def test_separate_solutions_and_improper_priors():
    flat = dist.ImproperUniform(dist.constraints.real, (), ())
    report = regression(lambda a, level: a**2 * X + level, 4 * X + 1000, a=NORMAL, level=flat)
    assert (report.weak, report.determined) == (["a"], ["level"])
    assert "separate solutions" in str(report)


def test_hyperparameters_are_informed_through_their_groups():
    def model():
        prior = dist.Normal(sample("mean", dist.Normal(0, 5)), sample("sd", dist.HalfNormal(3)))
        sample("y", dist.Normal(sample("groups", prior.expand([8])), 0.2), obs=3 + NOISE[:8])

    assert len(ej.identifiability(model).determined) == 10


def test_a_particle_filter_is_refused_with_the_reason():
    process = SIR.process({"S": 90, "I": 10}, lambda t, x, p: {"y": dist.Poisson(x.I)}, dt=0.1)

    def model(data):
        ej.observe_filtered(process, rates(), data, particles=100)

    with pytest.raises(ej.ModelError, match="random estimate.*observe_ode"):
        ej.identifiability(model, ej.Observations([0, 1], {"y": [9, 12]}))


def test_too_many_parameters_are_refused():
    with pytest.raises(ej.ModelError, match="at most 300"):
        regression(jnp.sum, X, v=NORMAL.expand([301]))


def test_a_parameter_that_levels_off_leaves_its_partners_determined():
    """The slope 1 / stay is 0 at best, so any long stay fits. The level stays pinned."""
    priors = {"level": NORMAL, "stay": dist.LogNormal(2.0, 1.0)}
    report = regression(lambda level, stay: level + X / stay, 0.5 - 0.05 * X, **priors)
    assert report.determined == ["level"]
    assert "only that it is over" in report.table.loc["stay", "note"]


def test_counts_without_extra_noise_bound_a_dispersion_from_one_side():
    days = np.arange(14)
    counts = np.random.default_rng(0).poisson(40 * np.exp(0.1 * days))

    def model():
        mean = sample("a", dist.LogNormal(2, 2)) * jnp.exp(sample("r", dist.Normal(0, 0.5)) * days)
        size = 1 / sample("dispersion", dist.Exponential(10.0))
        sample("y", dist.NegativeBinomial2(mean, size), obs=counts)

    report = ej.identifiability(model)
    assert report.determined == ["a", "r", "dispersion"]
    assert "`dispersion`: the data say only that it is under 0.01" in str(report)


def test_the_text_names_weekdays_and_the_table_keeps_their_numbers():
    process = ej.Renewal([0, 1.0], 20.0, lambda t, x, p: {"y": dist.Poisson(p.w * x.infection)})

    def model(data):
        from_sunday = sample("w", POSITIVE.expand([7]))
        ej.observe_renewal(process, {"R": 1.0, "w": ej.weekdays(jnp.roll(from_sunday, -1))}, data)

    days = np.datetime64("2025-01-06") + np.arange(6)  # Monday to Saturday
    report = ej.identifiability(model, ej.Observations(days, {"y": np.full(6, 20)}))
    assert report.unidentified == ["w[0]"]
    assert "do not determine `w[Sunday]`" in str(report)
    assert "w[1]" not in str(report)


def test_the_report_asks_nobody_to_fix_a_random_walk_but_names_the_rest():
    data = ej.Observations(np.arange(4), {"y": [20, 26, 31, 40]})

    def model(data):
        start, scale = sample("start", dist.LogNormal(3, 1)), sample("scale", dist.HalfNormal(0.3))
        level = ej.random_walk("level", data, start=start, scale=scale, every=1)
        mean = sample("share", dist.Uniform()) * jax.vmap(level)(data.times)
        ej.observe("y", dist.Poisson(mean), data, independent=True)

    posterior = xr.Dataset({"start": (("chain", "draw"), [[1.0]])})
    subject = Subject(xr.DataTree.from_dict({"posterior": posterior}), model, data)
    caution, skipped = _checks.identifiability(subject).findings
    assert caution.text.startswith("The data do not determine `start` and `share`,")
    assert "walk" not in caution.text and "scale" not in caution.text
    assert "random walk" in skipped.text

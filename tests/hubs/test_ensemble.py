"""Ensembles, against sums done by hand."""

import numpy as np
import pandas as pd
import pytest
from hub_tables import forecast, samples
from hypothesis import given, settings
from hypothesis import strategies as st

import epijax as ej


@pytest.mark.parametrize(
    ("options", "middle"),
    [({}, 40), ({"method": "median"}, 20), ({"weights": {"a": 2, "b": 1, "c": 1}}, 32.5)],
)
def test_quantiles_are_combined_level_by_level(options, middle):
    middles = {"a": 10, "b": 20, "c": 90}
    models = {name: forecast(x - 0.5, x, x + 0.5) for name, x in middles.items()}
    combined = ej.combine_hub(models, **options)
    np.testing.assert_allclose(combined["value"], middle + np.array([-0.5, 0, 0.5]))


@settings(max_examples=10)
@given(st.lists(st.lists(st.floats(0, 1e6), min_size=3, max_size=3), min_size=2, max_size=4))
def test_an_ensemble_rises_and_lies_among_its_members(members):
    members = np.sort(members)
    values = ej.combine_hub([forecast(*each) for each in members])["value"]
    assert values.is_monotonic_increasing
    assert values.between(members.min(axis=0) - 1e-6, members.max(axis=0) + 1e-6).all()


def test_counts_stay_whole_in_a_file_with_horizon_minus_one(tmp_path):
    def model(count, share):
        counts = forecast(count, ids=[0.5], horizons=[-1])
        mean = forecast(count, ids=[None], kind="mean", horizons=[-1])
        return pd.concat([counts, mean, forecast(share, ids=[0.5], target="share")])

    path = tmp_path / "2025-01-11-team-ensemble.csv"
    ej.combine_hub([model(1, 0.25), model(2, 0.5)], path, weights={0: 1, 1: 3})
    written = pd.read_csv(path, dtype=str)
    assert written[["horizon", "value"]].values.tolist() == [
        ["-1", "2"],
        ["-1", "1.75"],
        ["0", "0.4375"],
    ]
    with pytest.raises(ej.EpijaxError, match="formula"):
        ej.combine_hub(forecast(1, 2, 3, location="-1+A1"), path)


def test_a_model_with_only_samples_counts_by_their_summaries():
    stated = [forecast(75, 150, 225), forecast(10, ids=[None], kind="mean")]
    stated += [forecast(0.1, ids=[25], kind="cdf"), samples(1e6 + 0.5)]
    combined = ej.combine_hub([pd.concat(stated), samples(0, 25, 50, 75, 200)])
    assert combined["value"].tolist() == [50, 100, 150, 40, 0.25]
    alone = ej.combine_hub([samples(0, 100), samples(0, 300)])
    assert len(alone) == 23 and alone["value"][[0, 11, 22]].tolist() == [2, 100, 198]


def test_models_with_other_levels_are_combined_on_those_chosen():
    models = {"a": forecast(1, 2, 3), "b": forecast(2, 4, 6, ids=(0.1, 0.5, 0.9))}
    with pytest.raises(ej.DataError, match=r"Only some models .*`b` does not.*quantiles=\[0.5\]"):
        ej.combine_hub(models)
    assert ej.combine_hub(models, quantiles=[0.5])["value"].tolist() == [3]
    with pytest.raises(ej.DataError, match="`b` lacks the quantile levels `0.25`"):
        ej.combine_hub(models, quantiles=[0.25, 0.5])


def of(name, *ids):
    return pd.concat(forecast(1, 2, 3, **{name: each}) for each in ids)


@pytest.mark.parametrize(
    "ours, theirs, message",
    [
        (of("location", "01", "US"), of("location", "AL", "US"), "such as `AL`"),
        (of("location", "01", "US"), of("location", "01", "USA"), "lacks `USA`"),
        (of("age", "5-17", "65+"), of("age", "May-17", "65+"), "`5-17` as `age`"),
        (of("age", "65+"), of("location", "01"), "`0` has a column `age`"),
        (of("target", "inc hosp"), of("target", "hosp"), "Nothing can be averaged.*`target`"),
        (
            of("reference_date", "2025-01-11"),
            of("reference_date", "2025-01-06"),
            "dates that round",
        ),
    ],
)
def test_tasks_that_would_be_stacked_are_refused(ours, theirs, message):
    with pytest.raises(ej.DataError, match=message):
        ej.combine_hub([ours, theirs])


def test_models_may_answer_different_tasks():
    models = [of("location", "01", "02"), forecast(3, 4, 5), of("location", "US")]
    assert ej.combine_hub(models)["value"].tolist() == [2, 3, 4, 1, 2, 3, 1, 2, 3]
    with pytest.warns(ej.DataWarning, match="`3` shares no task"):
        ej.combine_hub([*models, of("target", "deaths")])


def test_a_published_ensemble_passes_unchanged(shared_data, tmp_path):
    published = shared_data / "raw" / "2025-01-11-FluSight-ensemble.csv"
    ej.combine_hub([published, pd.read_csv(published)], tmp_path / published.name)
    before, after = (pd.read_csv(x) for x in (published, tmp_path / published.name))
    both = before.merge(after, on=list(before.columns.drop("value")))
    assert len(both) == len(before) == len(after)
    np.testing.assert_allclose(both["value_x"], both["value_y"])

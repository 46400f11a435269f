import numpy as np
import pandas as pd
import pytest

import epijax as ej

AGES = ["0-9", "10-19", "20+"]
BANDS = {"20+": "adult", "0-9": "child", "10-19": "child"}
SIZES = pd.Series([10, 30, 60], AGES)
CONTACTS = pd.DataFrame([[6, 3, 6], [1, 9, 4], [1, 2, 8]], AGES, AGES)


def surveyed(meetings, groups):
    """The matrix that a survey of everyone would find."""
    each = pd.DataFrame(meetings).T.groupby(groups, sort=False).sum().T
    return each.groupby(groups, sort=False).mean()


def test_merged_bands_are_what_a_survey_in_those_bands_finds():
    meetings = np.random.default_rng(0).poisson(0.1, (100, 100))
    meetings, ages = meetings + meetings.T, np.repeat(AGES, SIZES)
    fine, wide = surveyed(meetings, ages), surveyed(meetings, np.vectorize(BANDS.get)(ages))
    for contacts, population, merge in (
        (fine, SIZES[::-1], BANDS),
        (fine.to_numpy(), dict(SIZES), pd.Series(BANDS)),
        (fine.to_numpy(), SIZES.to_numpy(), ["child", "child", "adult"]),
    ):
        pd.testing.assert_frame_equal(ej.contact_matrix(contacts, population, merge=merge), wide)


def test_a_moved_matrix_follows_the_shares_and_stays_reciprocal():
    to = {"20+": 3000, "10-19": 3000, "0-9": 4000}  # shares times 4, 1 and a half
    moved = ej.contact_matrix(CONTACTS, SIZES, to=to)
    np.testing.assert_allclose(moved, [[24, 3, 3], [4, 9, 2], [4, 2, 4]])
    totals = moved.mul(pd.Series(to), axis=0).loc[AGES]
    np.testing.assert_allclose(totals, totals.T)


def test_a_population_can_be_given_in_either_set_of_bands():
    fine = ej.contact_matrix(CONTACTS, SIZES, merge=BANDS, to=[40, 30, 30])
    np.testing.assert_allclose(fine, [[(40 * 27 + 30 * 13) / 70, 18 / 7], [6, 4]])
    wide = ej.contact_matrix(CONTACTS, SIZES, merge=BANDS, to={"adult": 20, "child": 80})
    np.testing.assert_allclose(wide, [[2 * 9.75, 4.5 / 3], [2 * 3, 8 / 3]])
    renamed = ej.contact_matrix(CONTACTS, SIZES, merge=[*"abc"], to={"c": 3, "b": 3, "a": 4})
    np.testing.assert_allclose(renamed.loc["a"], [24, 3, 3])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"merge": {"child": ["0-9", "10-19"], "adult": ["20+"]}}, "each group its new band"),
        ({"merge": "child"}, "each group its new band"),
        ({"merge": {"0-9": "child", "10-19": "child"}}, "`merge` has the labels.*`20\\+`"),
        ({"merge": ["child", "adult"]}, "each of 3 groups; it has 2"),
        ({"to": {"0-9": 1, "10-19": 1, "20-99": 1}}, "`to` has the labels"),
        ({"to": [1, 0, 1]}, "positive size"),
        ({"to": 1000, "merge": BANDS}, "each of `child` and `adult`"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises(ej.ModelError, match=message):
        ej.contact_matrix(CONTACTS, SIZES, **options)


@pytest.mark.parametrize("scale", [100 / SIZES.to_numpy(), SIZES.to_numpy()[:, None]])
@pytest.mark.parametrize("noise", [0.0, 0.05])
def test_a_symmetric_matrix_is_not_taken_for_contacts_per_person(scale, noise):
    errors = np.random.default_rng(0).lognormal(0, noise, (3, 3))
    with pytest.raises(ej.ModelError, match="symmetric though its groups differ in size"):
        ej.contact_matrix(CONTACTS * scale * errors, SIZES)
    ej.contact_matrix(CONTACTS * errors, SIZES)


def test_a_symmetric_matrix_suits_equal_groups_and_those_that_do_not_mix():
    ej.contact_matrix([[8, 2], [2, 4]], [500, 510])
    ej.contact_matrix(np.eye(3), SIZES)

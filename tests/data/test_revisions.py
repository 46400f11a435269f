import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy import nan
from numpy.testing import assert_array_equal

import epijax as ej
from epijax.data._revisions import without_falls


def day(row):
    return f"day {row}"


def test_a_fall_is_named_and_needs_a_policy():
    with pytest.raises(ej.DataError, match=r"`cases` falls on day 4 \(from 31 to 29\).*drop_high"):
        without_falls("cases", [10, 18, 31, nan, 29, 45], None, day)


def test_an_unknown_policy_is_refused():
    with pytest.raises(ej.DataError, match="'clip' is no policy"):
        without_falls("cases", [1, 2], "clip", day)


def test_strata_are_revised_apart():
    totals = np.array([[1, 5], [3, 4], [2, 6]])
    assert_array_equal(without_falls("c", totals, "drop_high", day), [[1, nan], [nan, 4], [2, 6]])


@given(st.lists(st.integers(0, 9) | st.just(nan), min_size=1, max_size=12))
def test_policies_match_their_definitions(totals):
    high = [nan if any(x > y for y in totals[i:]) else x for i, x in enumerate(totals)]
    low = [nan if any(x < y for y in totals[:i]) else x for i, x in enumerate(totals)]
    assert_array_equal(without_falls("cases", totals, "drop_high", day), high)
    assert_array_equal(without_falls("cases", totals, "drop_low", day), low)

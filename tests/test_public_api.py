import json

import public_api
import pytest


def test_released_programs_keep_working():
    released = json.loads(public_api.RECORD.read_text())
    assert list(public_api.breaks(released, public_api.surface())) == []


def test_the_record_and_the_reference_are_current():
    assert json.loads(public_api.RECORD.read_text()) == public_api.surface(), "run `make reference`"
    assert public_api.PAGE.read_text() == public_api.reference(), "run `make reference`"


A, B = (["a", "positional_or_keyword", None], ["b", "positional_or_keyword", "1"])


@pytest.mark.parametrize(
    ("now", "expected"),
    [
        ({"f": [A, B, ["c", "keyword_only", "0"]], "g": []}, []),
        ({}, ["f is gone"]),
        ({"f": [A]}, ["f has lost `b`"]),
        ({"f": [B, A]}, ["f has moved `a`", "f has moved `b`"]),
        ({"f": [A, [*B[:2], "2"]]}, ["f has another default for `b`"]),
        ({"f": [A, B, ["c", "keyword_only", None]]}, ["f now needs `c`"]),
    ],
)
def test_each_kind_of_break_is_seen(now, expected):
    assert list(public_api.breaks({"f": [A, B]}, now)) == expected

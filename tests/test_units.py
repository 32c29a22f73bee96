from contextlib import suppress

import pytest
from hypothesis import given
from hypothesis import strategies as st

from deepstamp import InputError
from deepstamp.units import format_ns, parse_duration


@pytest.mark.parametrize(
    "text", ["45977ns", "45.977us", "45.977 µs", "45.977\xa0μs", " 4.5977e-5 s ", "+45977000ps", ".045977ms"]
)
def test_spellings(text):
    assert parse_duration(text, "here") == 45_977_000


@pytest.mark.parametrize(
    ("text", "seconds"), [("10min", 600), ("3h", 10_800), ("2d", 172_800), ("\u22121s", -1)]
)
def test_long_units(text, seconds):
    assert parse_duration(text, "here") == seconds * 10**12


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("45977", "no unit"),
        ("45,977 us", "comma"),
        ("45 977 ns", "not a number"),
        ("10³ ns", "not a number"),
        ("5 Ms", "unknown unit"),
        ("5 m", "unknown unit"),
        ("nan ns", "not a number"),
        ("", "not a number"),
    ],
)
def test_refusals(text, cause):
    with pytest.raises(InputError, match=f"here: .*{cause}"):
        parse_duration(text, "here")


@given(st.integers(-(10**20), 10**20))
def test_no_digit_is_lost(ps):
    assert parse_duration(f"{ps}e-12 s", "") == parse_duration(format_ns(ps), "") == ps


@given(st.text("0123456789.,+-eE nsµmh²"))
def test_any_text_is_read_or_refused(text):
    with suppress(InputError):
        assert isinstance(parse_duration(text, ""), int)

import time
from datetime import UTC, date, datetime

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from deepstamp import InputError, Site
from deepstamp.time.text import format_day, format_time, parse_day, parse_option, parse_time
from deepstamp_sim.world.calendar import parse_start

from ..helpers import cli, paper_stream, rows

NOON = 1803902400 * 10**9  # date -u -d 2027-03-01T12:00:00 +%s
FORMS = {
    "2027-03-01": NOON - 12 * 3600 * 10**9,
    "20270301": NOON - 12 * 3600 * 10**9,
    "2027-03-01T12:00:00": NOON,
    "2027-03-01T12:00:00Z": NOON,
    "2027-03-01t12:00:00z": NOON,
    " 2027-03-01 12:00 ": NOON,
    "2027-03-01T13:00:00+01:00": NOON,
    "2027-03-01T07:00:00,5-05:00": NOON + 500_000_000,
    "2027-03-01 13:00:00.5 +0100": NOON + 500_000_000,
    "2027/03/01 12:00:00 UTC": NOON,
    "20270301T120000.25Z": NOON + 250_000_000,
    "1803902400000000000": NOON,
}


@pytest.fixture
def far_from_greenwich(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setenv("TZ", "JST-9")
        time.tzset()
        yield
    time.tzset()


@pytest.mark.parametrize(
    ("moment", "unix_ns"),
    [
        *FORMS.items(),
        ("2027-03-01T12:00:00.1234567Z", NOON + 123_456_700),
        ("2027-03-01T13:00:00.123456789999+01:00", NOON + 123_456_789),
        (NOON + 1, NOON + 1),
        (np.int64(NOON + 1), NOON + 1),
        (np.datetime64(NOON + 1, "ns"), NOON + 1),
        (datetime(2027, 3, 1, 12), NOON),
        (date(1970, 1, 2), 86400 * 10**9),
    ],
)
def test_each_form_names_its_instant_whatever_the_local_zone(far_from_greenwich, moment, unix_ns):
    assert parse_time(moment, "--at") == unix_ns


@pytest.mark.parametrize(
    "text",
    ["", "now", "01/05/2027", "2027-02-30", "2027-03", "NaT", "1803902400", "2027030112", "1803902400000"],
)
def test_what_is_no_date_is_refused_by_name(text):
    with pytest.raises(InputError, match=r"--at is .*write it as in 2027-03-01"):
        parse_time(text, "--at")


@pytest.mark.parametrize("text", ["1969-12-31", "2200-01-01", "0001-01-01T00:00:00+05:00", "9999-12-31"])
def test_an_unlikely_year_is_refused(text):
    with pytest.raises(InputError, match="1970 to 2199"):
        parse_time(text, "--at")


def test_options_take_now():
    before = time.time_ns()
    assert before <= parse_option("now", "--at") <= time.time_ns()
    first_day = datetime.now(UTC).date()
    assert first_day <= parse_day("NOW", "--built") <= datetime.now(UTC).date()


def test_a_day_is_the_day_in_utc():
    assert parse_day("2027-03-01T00:30:00+01:00", "--built") == date(2027, 2, 28)
    assert parse_day("1900-01-01", "--built") == date(1900, 1, 1)


def test_printing_rounds_down():
    late = NOON + 999_999_999
    assert format_time(NOON) == format_time(late, 0) == "2027-03-01T12:00:00Z"
    assert format_time(late) == "2027-03-01T12:00:00.999999Z"
    assert format_time(NOON + 5_900_000, 3) == "2027-03-01T12:00:00.005Z"
    assert format_day(late) == "2027-03-01"


@given(st.integers(0, 7 * 10**18))
def test_what_is_printed_is_read_back(unix_ns):
    assert parse_time(format_time(unix_ns, 9), "--at") == unix_ns


@pytest.mark.parametrize(
    "written",
    ["2027-03-01T12:00:00", "2027-03-01T12:00:00.0000009Z", '"2027-03-01 12:00"', NOON, f'"{NOON + 999}"'],
)
def test_the_site_takes_the_same_forms_to_the_microsecond(tmp_path, written):
    site = Site.parse(f'slaves.a.fiber_delay = [{{from = {written}, value = "1 ns"}}]', tmp_path / "s.toml")
    assert site.slaves["a"].fiber_delay[0].from_unix_ns == NOON


@pytest.mark.parametrize(("text", "unix_ns"), FORMS.items())
def test_every_command_takes_every_form(tmp_path, text, unix_ns):
    site = tmp_path / "site.toml"
    site.write_text('slaves.a.fiber_delay = "1 ns"')
    written = cli("calibrate", "offset", "5ns", "--add", "fiber_delay", "--write", site, "--from", text)
    assert written.exit_code == 0
    assert Site.load(site).slaves["a"].fiber_delay[-1].from_unix_ns == unix_ns

    assert cli("budget", site, "--at", text).exit_code == 0
    assert parse_start(text) == unix_ns + (18 - 315_964_800) * 10**9  # `simulate` and `generate`, in GPS time

    # Three events, a second apart, of which the second is 0.1 s after the instant.
    first_label = (unix_ns // 10**9 + 18 - 1388880000) * 10 + unix_ns % 10**9 // 10**8 - 14
    raw = tmp_path / "a.raw"
    raw.write_bytes(paper_stream([(first_label + 10 * n, 50_000_000) for n in range(3)]))
    assert len(rows(cli("decode", raw).stdout)) == 3
    assert len(rows(cli("decode", raw, "--from", text).stdout)) == 2


def test_calibrate_writes_now_as_a_date(tmp_path):
    site = tmp_path / "site.toml"
    site.write_text('slaves.a.fiber_delay = "1 ns"')
    before = time.time_ns() // 1000 * 1000
    cli("calibrate", "offset", "5ns", "--add", "fiber_delay", "--write", site, "--from", "now")
    assert before <= Site.load(site).slaves["a"].fiber_delay[-1].from_unix_ns <= time.time_ns()

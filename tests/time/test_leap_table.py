"""The forms that the time zone database's `leapseconds` has had, or says that it may have."""

from importlib.resources import files

import numpy as np
import pytest

from deepstamp.time.scales import LeapTable

INSTALLED = files("tzdata").joinpath("zoneinfo", "leapseconds").read_text(encoding="utf-8")
LEAPS = "".join(line for line in INSTALLED.splitlines(keepends=True) if line.startswith("Leap"))
EXPIRY = 1814140800 * 10**9  # 2027-06-28
GPS_ZERO = 315_964_800 * 10**9
DATED = [
    "#expires 1814140800 (2027-06-28 00:00:00 UTC)\n",
    "#Expires 2027\tJun\t28\t00:00:00\n",
    "Expires 2027\tJun\t28\t00:00:00\n",
]
OPEN_ENDED = [
    "",
    "# (No Expires line, since the expires time is unknown.)\n",
    "# This timestamp is obsolete as there will be no more leap seconds.\n" + DATED[0] + DATED[1],
    "# This timestamp is obsolete as there will be\n# no more leap seconds.\n" + DATED[1],
]


@pytest.mark.parametrize(
    "text", [INSTALLED.replace("#expires", "#"), *(LEAPS + end for end in DATED + OPEN_ENDED)]
)
def test_gps_is_18_s_ahead_in_2017_however_the_file_ends(text):
    unix_ns = np.array([1_500_000_000 * 10**9])
    table = LeapTable.parse(text)
    gps_ns, _ = table.from_unix(unix_ns)
    assert gps_ns - (unix_ns - GPS_ZERO) == 18 * 10**9
    assert table.to_unix(gps_ns)[0] == unix_ns


@pytest.mark.parametrize("end", DATED)
def test_a_table_that_expires_advises_an_upgrade_from_then_on(end):
    table = LeapTable.parse(LEAPS + end)
    assert table.advice(EXPIRY - 1) is None
    assert "expired on 2027-06-28" in table.advice(EXPIRY)
    assert "pip install --upgrade tzdata" in table.advice(EXPIRY)


@pytest.mark.parametrize("end", OPEN_ENDED)
def test_a_table_without_an_end_advises_nothing(end):
    assert LeapTable.parse(LEAPS + end).advice(2 * EXPIRY) is None

"""The systemd units."""

import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.helpers import cli, refused, rows
from tests.metrology.clock_files import cggtts, saved, track

PACKAGING = Path(__file__).parents[1] / "packaging"
LINK = PACKAGING / "deepstamp-link.service"
SERVICES = sorted(set(PACKAGING.glob("*.service")) - {LINK})  # those that use the recorded folder


def command_of(unit):
    (line,) = [line for line in unit.read_text().splitlines() if line.startswith("ExecStart=")]
    return line.split()[1:]


@pytest.mark.parametrize("unit", SERVICES, ids=lambda unit: unit.stem)
def test_a_unit_runs_a_real_command(tmp_path, unit):
    """It gets as far as its first file, which is missing here."""
    arguments = [tmp_path / Path(word).name if "/" in word else word for word in command_of(unit)]
    expected = (
        "site.toml: cannot read it" if "--site" in arguments else f"{tmp_path / 'deepstamp'}: there is no"
    )
    assert expected in refused(*arguments)


def test_the_links_unit_appends_to_its_table(tmp_path):
    for side, refsys in (("site", "+130"), ("laboratory", "+30")):
        saved(tmp_path / side / "day", cggtts([track(120, refsys), track(1080, refsys)]))
    arguments = [word.replace("/var/lib/deepstamp-link", str(tmp_path)) for word in command_of(LINK)]
    assert cli(*arguments).exit_code == 0
    assert [float(row["offset_ns"]) for row in rows((tmp_path / "link.csv").read_text())] == [10, 10]


def test_the_units_share_one_folder_and_chronyds_socket():
    assert len(SERVICES) == 5
    assert all("/var/lib/deepstamp" in command_of(unit) for unit in SERVICES)
    socket = command_of(PACKAGING / "deepstamp-refclock.service")[-1]
    assert f"\nrefclock SOCK {socket} " in (PACKAGING / "chrony" / "deepstamp.conf").read_text()
    assert f" {socket}\n" in (PACKAGING / "chrony" / "socket-owner.conf").read_text()


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("systemd-analyze"), reason="no systemd-analyze on PATH")
def test_systemd_finds_nothing_wrong(tmp_path):
    for unit in PACKAGING.glob("deepstamp-*"):
        (tmp_path / unit.name).write_text(
            unit.read_text().replace("/opt/deepstamp/bin/deepstamp", sys.executable)
        )
    result = subprocess.run(
        ["systemd-analyze", "verify", *tmp_path.iterdir()], capture_output=True, text=True
    )
    assert result.returncode == 0, result.stderr
    assert "deepstamp-" not in result.stderr

"""`refclock` between a live facility and a real chronyd."""

import os
import tempfile
from pathlib import Path

import pytest

from tests.fakes.chronyd import PROGRAM, Chronyd
from tests.fakes.live import live_facility, running, until


@pytest.fixture
def chronyd():
    if not PROGRAM:
        reason = "no chronyd on PATH; .ci/run shows how to unpack one"
        pytest.fail(reason) if os.environ.get("CI") else pytest.skip(reason)
    with tempfile.TemporaryDirectory() as folder:  # a socket's path must be short
        yield Chronyd(Path(folder))


@pytest.mark.slow
def test_chronyd_selects_a_recorded_facility_when_it_starts_late_and_when_it_restarts(tmp_path, chronyd):
    data = tmp_path / "data"
    data.mkdir()
    log = tmp_path / "log"
    with (
        running("refclock", data, "--chrony-sock", chronyd.socket, log=log) as refclock,
        live_facility(tmp_path / "run", "--pulse-rate", 10) as live,
        running("record", "--site", live.site, "--out", data),
    ):
        until(lambda: "nothing listens on" in log.read_text())
        for _ in range(2):
            with chronyd.running():
                until(chronyd.has_selected)
        refclock.terminate()
        assert refclock.wait(60) == 0
    assert "master: chronyd is getting its time" in log.read_text()
    assert -0.05 < max(sample.offset_s for sample in chronyd.samples()) < 0.001


@pytest.mark.slow
def test_chronyd_gets_nothing_from_a_port_while_the_antenna_is_cut(tmp_path, chronyd):
    faults = [word for start in range(2, 120, 4) for word in ("--fault", f"antenna-cut@{start}s+2s")]
    with (
        chronyd.running(),
        live_facility(tmp_path, "--pulse-rate", 10, "--format", "native", *faults) as live,
        running("refclock", live.ports["slave0"], "--chrony-sock", chronyd.socket),
    ):

        def tenths():
            first_s = live.first_pulse_ns / 1e9
            return [round(10 * (sample.unix_s + sample.offset_s - first_s)) for sample in chronyd.samples()]

        until(lambda: len({tenth // 40 for tenth in tenths()}) > 1)
    assert max(tenth % 40 for tenth in tenths()) < 20


@pytest.mark.slow
def test_chronyd_is_told_of_a_wrong_clock_and_of_a_leap_second(tmp_path, chronyd):
    with (
        chronyd.running(),
        live_facility(tmp_path, "--pulse-rate", 10, "--start", "2016-12-31T12:00:00Z") as live,
        running("refclock", live.ports["master"], "--chrony-sock", chronyd.socket, "--trial", "0s"),
    ):
        until(chronyd.samples)
    first = chronyd.samples()[0]
    assert first.leap == "+"
    # The log gives the offset of years to seven digits.
    assert first.unix_s + first.offset_s == pytest.approx(live.first_pulse_ns / 1e9, abs=300)

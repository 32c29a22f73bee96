"""`calibrate watch --follow`, and the readers that pick its series up."""

import time

import numpy as np
import pytest

from deepstamp import Decoder, Flag, Site
from deepstamp.metrology.live import growing
from deepstamp.metrology.live.watch import LiveWatch
from deepstamp.monitor.live.changes import changes
from deepstamp.monitor.live.health import Health
from deepstamp.monitor.live.incidents import Incidents
from deepstamp.site.chain import Delays
from deepstamp.site.edit import find_target
from deepstamp.tables import Kind, read_table
from tests.fakes.live import running, until
from tests.helpers import cli, refused

from .clock_files import NS, UNIX_S, append

SPARE_NS = 46100


@pytest.fixture(autouse=True)
def no_pauses(monkeypatch):
    monkeypatch.setattr(growing, "_QUIET_S", 0)


class Facility:
    """Two counters that read every 10 s with 150 ps of noise, the watch, and a live reader of its series."""

    def __init__(self, folder, delay_ns):
        self.folder = folder
        self.delay_ns = delay_ns
        self.second = 0
        self.told = []
        self.random = np.random.default_rng(3)
        self.site = folder / "site.toml"
        self.site.write_text('[slaves.a]\nfiber_delay = "45000 ns"\n')
        for name in ("loop", "apart"):
            (folder / f"{name}.csv").write_text("unix_ns,interval_ns\n")
        self.restart()
        self.run(600)
        self.delays = Delays.of(Site.load(self.site))

    def restart(self):
        logs = [self.folder / "loop.csv"], [self.folder / "apart.csv"]
        target = find_target(self.site, "fiber_delay", 1, None, None, None)
        self.watch = LiveWatch(*logs, self.folder / "series.csv", self.told.append, target=target)

    @property
    def now_ns(self):
        return (UNIX_S + self.second) * NS

    def run(self, seconds, counters=("loop", "apart")):
        for _ in range(seconds // 10):
            self.second += 10
            for name in counters:
                ns = self.delay_ns(self.second) + (SPARE_NS if name == "loop" else -SPARE_NS)
                append(self.folder / f"{name}.csv", f"{self.now_ns},{self.random.normal(ns, 0.15):.4f}\n")
        self.watch.update(self.now_ns)

    def present(self, ahead_s=5):
        """The error of the delay that an event gets now, and whether it is flagged."""
        assert self.delays.reload() == []
        ps, flagged = self.delays.at(np.array([self.now_ns + ahead_s * NS]), np.zeros(1, np.int8))
        return ps[0] / 1000 - self.delay_ns(self.second + ahead_s), flagged[0]

    def alarms(self):
        return [text for text in self.told if text.startswith(("alarm", "recovered"))]


@pytest.mark.slow
def test_it_follows_a_drift_of_1_ns_to_100_ps_and_keeps_the_batch_rows(tmp_path):
    facility = Facility(tmp_path, lambda second: 45977 + second / 14400)
    seen = []
    for turn in range(120):
        facility.run(120)
        seen.append(facility.present())
        if turn == 50:
            facility.restart()
    errors_ns, flagged = np.array(seen).T
    print(f"live watch: rms {np.sqrt(np.mean(errors_ns**2)):.3f} ns, worst {np.abs(errors_ns).max():.3f} ns")
    assert (np.abs(errors_ns).max() < 0.1, flagged.any(), facility.alarms()) == (True, False, [])
    assert len(Site.load(facility.site).slaves["a"].fiber_delay) == 2

    logs = "--sum", tmp_path / "loop.csv", "--difference", tmp_path / "apart.csv"
    assert cli("calibrate", "watch", *logs, "-o", tmp_path / "batch.csv").exit_code == 0
    live, batch = ((tmp_path / name).read_text().splitlines() for name in ("series.csv", "batch.csv"))
    assert [row.split(",")[:2] for row in live[:-1]] == [row.split(",")[:2] for row in batch]


@pytest.mark.parametrize("left", ["loop", "apart"])
def test_a_stopped_counter_raises_an_alarm_here_and_in_the_monitor(tmp_path, left):
    facility = Facility(tmp_path, lambda second: 45977)
    health = Health([], Site.load(facility.site), facility.now_ns)
    well = health.snapshot(facility.now_ns, {})
    assert well.series[0].delay_ns == pytest.approx(45977, abs=0.1)
    facility.run(100, [left])
    assert (facility.present()[1], facility.alarms()) == (False, [])
    facility.run(100, [left])
    (alarm,) = facility.alarms()
    assert facility.present()[1]
    assert (".csv has no reading since" in alarm, f"{left}.csv" in alarm) == (True, False)

    stale = health.snapshot(facility.now_ns, {})
    assert [(c.unit, c.state) for c in changes(well, stale) if c.kind == "series"] == [("a", "stale")]
    incidents = Incidents()
    incidents.update(stale)
    (fault,) = incidents.update(health.snapshot(facility.now_ns + 11 * NS, {}))
    assert "a fiber_delay is stale" in fault.text

    facility.run(60)
    assert (facility.present()[1], facility.alarms()[1][:9]) == (False, "recovered")
    assert not health.snapshot(facility.now_ns, {}).series[0].problem


@pytest.mark.sweep
@pytest.mark.parametrize("moment", [1195, 1495])
def test_a_repatched_fibre_is_followed_within_three_readings(tmp_path, moment):
    facility = Facility(tmp_path, lambda second: 45977 + 25 * (second > moment))
    facility.run(moment - 605)
    for reading in range(65):
        facility.run(10)
        error_ns, flagged = facility.present()
        assert reading < 2 or (abs(error_ns) < 0.25 and not flagged)


def test_a_half_written_line_a_bad_line_and_removed_logs_lose_no_row(tmp_path):
    facility = Facility(tmp_path, lambda second: 45977)
    facility.run(1500)
    append(tmp_path / "loop.csv", f"{facility.now_ns + NS},92")
    facility.run(0)
    assert facility.present() == (pytest.approx(0, abs=0.1), False)
    append(tmp_path / "loop.csv", "x\n")
    facility.run(0)
    assert "loop.csv, line 212" in facility.told[-1]
    before = (tmp_path / "series.csv").read_text()
    for name in ("loop", "apart"):
        (tmp_path / f"{name}.csv").write_text("unix_ns,interval_ns\n")
    facility.restart()
    facility.run(900)
    assert (tmp_path / "series.csv").read_text().startswith(before)
    assert facility.present() == (pytest.approx(0, abs=0.1), False)


def test_a_live_decoder_picks_up_a_table_that_grows_and_outlives_a_faulty_one(tmp_path):
    options = "--seconds", 40, "--start", "2026-03-01T00:00:00Z", "--format", "native", "--event-rate", 10
    assert cli("simulate", "--out", tmp_path, *options).exit_code == 0
    (tmp_path / "live.toml").write_text('[slaves.slave0]\nfiber_delay = {series = "f.csv", hold = "20 s"}\n')
    (tmp_path / "f.csv").write_text(f"unix_s,delay_ns\n{UNIX_S - 5},100\n")
    data = (tmp_path / "slave0.raw").read_bytes()
    half = len(data) // 2
    decoder, plain = Decoder(site=tmp_path / "live.toml", causal=True), Decoder(causal=True)
    early = decoder.feed(data[:half])
    assert ((early["flags"] & Flag.UNCALIBRATED.value != 0) == (early["unix_ns"] > (UNIX_S + 15) * NS)).all()
    plain.feed(data[:half])
    append(tmp_path / "f.csv", f"{UNIX_S + 10},101\n")
    for part in (data[half : half * 3 // 2], data[half * 3 // 2 :]):
        events = decoder.feed(part)
        assert set(events["unix_ns"] - plain.feed(part)["unix_ns"]) == {101}
        assert ((events["flags"] != 0) == (events["unix_ns"] > (UNIX_S + 30) * NS)).all()
        append(tmp_path / "f.csv", "nonsense,1\n")
    assert any("keeps the rows" in text for text in decoder.summary()["warnings"])


def test_the_command_follows_a_folder_until_it_is_stopped(tmp_path):
    (tmp_path / "logs").mkdir()
    command = "calibrate", "watch", "--follow", "--sum", tmp_path / "logs", "--difference", "100ns"
    assert "-o FILE" in refused(*command)
    assert "among the logs" in refused(*command, "-o", tmp_path / "logs/series.csv")
    log = tmp_path / "watch.log"
    with running(*command, "--every", "5s", "--hold", "1h", "-o", tmp_path / "series.csv", log=log) as watch:
        until(lambda: "alarm: " in log.read_text())
        now_ns = time.time_ns()
        append(
            tmp_path / "logs/1.csv",
            "unix_ns,interval_ns\n" + "".join(f"{now_ns - n * NS},92000\n" for n in range(20)),
        )
        until(lambda: "recovered: " in log.read_text())
    assert watch.returncode == 0
    assert set(read_table(tmp_path / "series.csv", ["unix_ns"], {"delay_ns": Kind.FLOAT})["delay_ns"]) == {
        46050
    }


def test_readings_dated_in_the_future_do_not_stall_the_table(tmp_path):
    facility = Facility(tmp_path, lambda second: 45977 + 5 * (second > 900))
    for name, ns in (("loop", 45977 + SPARE_NS), ("apart", 45977 - SPARE_NS)):
        append(
            tmp_path / f"{name}.csv", "".join(f"{facility.now_ns + s * NS},{ns}\n" for s in range(7200, 7206))
        )
    for _ in range(3):
        facility.run(400)
    assert facility.present() == (pytest.approx(0, abs=0.1), False)
    assert "dated in the future" in facility.told[-1]

"""`deepstamp read DIR`, and `--rates`."""

import json
import subprocess

import numpy as np
import pytest

from deepstamp import follow
from deepstamp.decode.live.rates import RateMeter

from ..fakes.growing import T0, Recording, S
from ..fakes.recorded import bursts
from ..helpers import COMMAND, Run, cli, refused, rows


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    return Run(tmp_path_factory.mktemp("run"), seconds=30, event_rate=50, format="native", slaves=2)


@pytest.mark.slow
def test_it_prints_the_chosen_slaves_events_and_tells_of_gaps(run, tmp_path):
    Recording(run, tmp_path / "data", down=(20, 22)).until()
    Recording(run, tmp_path / "data", "slave1").until()
    command = ("read", tmp_path / "data", "--site", run.folder / "site.toml")
    assert "several Slaves; name one with --slave: slave0, slave1" in refused(*command)
    command += ("--slave", "slave0", "--from", "2026-03-01T12:00:10Z")
    assert "--intervals" in refused(*command, "--intervals", tmp_path / "live.csv")
    assert "not after --from, 2026-03-01T12:00:10Z" in refused(*command, "--to", T0)

    result = cli(*command, "--to", T0 + 18 * S, "--strict")
    times = np.array([int(row["unix_ns"]) for row in rows(result.stdout)])
    truth = run.truth["unix_ns"][run.truth["unix_ns"] >= T0 + 10 * S]
    assert np.abs(times - truth[truth < T0 + 18 * S]).max() < 10
    assert result.exit_code == 0

    result = cli(*command, "--to", T0 + 28 * S, "--summary", tmp_path / "summary.json", "--strict")
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert summary["events"] == len(rows(result.stdout))
    assert summary["events"] + summary["lost"] == np.count_nonzero(truth < T0 + 28 * S)
    assert (summary["gaps"], result.exit_code) == (1, 1)
    assert "record was not running" in result.stderr


def test_a_folder_that_is_not_there_yet_is_not_taken_for_a_port_alone(tmp_path):
    assert "or give the folder that a running `record` writes" in refused("read", tmp_path / "data")


@pytest.mark.parametrize(("start", "warned"), [("2099-01-01", True), (T0 + 10 * S, False)])
def test_a_start_in_the_future_is_warned_of(run, tmp_path, start, warned):
    Recording(run, tmp_path / "data").until()
    notices = []
    live = follow(tmp_path / "data", site=run.site, slave="slave0", start=start, notify=notices.append)
    next(live)
    live.close()
    assert any("in the future; times are in UTC" in notice.sentence() for notice in notices) == warned


def test_with_wait_it_gives_the_times_of_decode(tmp_path):
    run = Run(tmp_path / "run", seconds=200, event_rate=5, format="native")
    recording = Recording(run, tmp_path / "data", rotate_s=50)
    recording.until()
    options = (
        recording.folder,
        "--site",
        run.folder / "site.toml",
        "--from",
        T0 + 10 * S,
        "--to",
        T0 + 40 * S,
    )
    assert cli("read", *options, "--wait").stdout == cli("decode", *options).stdout


def pulser(folder, seconds, **options):
    """A run with exactly 100 events a second on channel 1, and 3 on channel 4."""
    lines = [f"1,{T0 + n * S // 100 + 5 * 10**6}" for n in range(100 * (seconds - 1))]
    lines += [f"4,{T0 + n * S // 3 + 10**8}" for n in range(3 * (seconds - 1))]
    (folder / "events.csv").write_text("\n".join(["channel,unix_ns", *lines]))
    return Run(
        folder / "run", seconds=seconds, start="2026-03-01T12:00:00Z", events=folder / "events.csv", **options
    )


@pytest.mark.parametrize("form", ["native", "ascii"])
def test_rates_of_a_folder_and_of_a_port(tmp_path, form):
    run = pulser(tmp_path, 14, format=form)
    recording = Recording(run, tmp_path / "data")
    recording.until()
    result = cli(
        "read", recording.folder, "--rates", "--channels", "0,1,4", "--from", T0 + 7 * S, "--count", 4
    )
    assert result.stdout.splitlines()[0] == "utc,channel0_hz,channel1_hz,channel4_hz,lost_hz"
    assert [line.split(",")[1:] for line in result.stdout.splitlines()[1:]] == [["0", "100", "3", "0"]] * 4

    command = [*COMMAND, "replay", run.folder / "slave0.raw", "--speed", "20"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as board:
        try:
            table = rows(cli("read", board.stdout.readline().strip(), "--rates", "--count", 8).stdout)
        finally:
            board.terminate()
    assert [(row["channel1_hz"], row["channel4_hz"]) for row in table[-3:]] == [("100", "3")] * 3


@pytest.mark.sweep
@pytest.mark.parametrize("form", ["native", "ascii"])
@pytest.mark.parametrize("fault", ["antenna-cut@0s", "antenna-cut@6s+26s"])
def test_rates_need_no_marks(tmp_path, form, fault):
    run = pulser(tmp_path, 44, format=form, faults=[fault])
    meter = RateMeter()
    found = [row for time, data in bursts(run.folder, "slave0") for row in meter.feed(data, time)]
    rates = [row.hz[1] for row in found if T0 + 6 * S < row.host_ns < T0 + 42 * S]
    assert len(rates) >= 8
    assert rates == pytest.approx([100] * len(rates), rel=0.05)

"""What `diagnose`, `monitor` and `report` say of a fine build's delay lines."""

import html
import io
import json
import re
import shutil

import pytest
from rich.console import Console

from deepstamp.monitor.diagnose import diagnose
from deepstamp.monitor.live.view import render

from ..fakes.recorded import S
from ..helpers import Run, cli
from .watching import T0, Watch, served

FAULTS = [
    "line-unplugged:1@0s",
    "line-unplugged:2@0s",
    "line-stuck:3@12s+8s",
    "line-short:link@0s",
    "line-miswired:7@20s",
]
SECONDS = 40
EITHER = ["line-unplugged", "line-miswired"]


@pytest.fixture(scope="module")
def faulty(tmp_path_factory):
    return Run(tmp_path_factory.mktemp("faulty"), FAULTS, fine=True, seconds=SECONDS, event_rate=50)


def by_lane(findings):
    return {re.search(r"line of (channel \d|the link)", each.advice)[1]: each for each in findings}


def screen(snapshot):
    console = Console(file=io.StringIO(), width=200)
    console.print(render(snapshot, []))
    return console.file.getvalue()


def test_diagnose_names_each_line_and_when_it_failed(faulty):
    findings = diagnose([faulty.folder]).findings
    found = by_lane(findings)
    assert len(findings) == len(FAULTS)
    assert {lane: list(each.causes) for lane, each in found.items()} == {
        "channel 1": EITHER,
        "channel 2": EITHER,
        "channel 3": ["line-stuck"],
        "channel 7": EITHER,
        "the link": ["line-short"],
    }
    # A line is judged at its next histogram, which comes within 10 s.
    assert 12 * S < found["channel 3"].start - T0 < 23 * S
    assert 20 * S < found["channel 3"].end - T0 < 31 * S
    assert 20 * S < found["channel 7"].start - T0 < 31 * S
    assert [lane for lane, each in found.items() if each.end] == ["channel 3"]
    assert "second pin" in found["channel 1"].advice


def test_the_findings_need_no_arrival_times(faulty, tmp_path):
    result = cli("diagnose", shutil.copy(faulty.folder / "slave0.raw", tmp_path), "--json")
    causes = sorted(each["cause"] for each in json.loads(result.stdout)["findings"])
    assert (result.exit_code, causes) == (1, ["line-short", "line-stuck", *["line-unplugged"] * 3])


def test_a_reset_ends_the_finding_of_a_line_that_was_mended_meanwhile(tmp_path):
    run = Run(tmp_path, ["line-stuck:0@0s+20s", "slave-reset@20s"], fine=True, seconds=26, event_rate=20)
    stuck, reset = diagnose([run.folder]).findings
    assert (stuck.cause, reset.cause) == ("line-stuck", "slave-reset")
    assert 20 * S <= stuck.end - T0 < 22 * S


def test_the_monitor_shows_each_line(faulty, tmp_path):
    watch = Watch(faulty, tmp_path)
    assert watch.until(SECONDS - 2) == {"master": "locked", "slave0": "locked"}
    assert sorted(by_lane(watch.snapshot.findings)) == [*(f"channel {n}" for n in (1, 2, 3, 7)), "the link"]
    told = [change.to_json() for change in watch.changes if change.kind == "finding"]
    assert [each["state"] for each in told if each["finding"]["cause"] == "line-stuck"] == ["began", "ended"]
    assert re.search(
        "slave0 lines  fine: 0 3 4 5 6 8 9  short: link  no_codes: 1 2 7  refused codes: ",
        screen(watch.snapshot),
    )

    values = served(watch.snapshot)
    assert values["deepstamp_line_state", "1", "no_codes", "slave0"] == 1
    assert values["deepstamp_line_fine_edges_total", "1", "slave0"] == 0
    edges = values["deepstamp_line_edges_total", "0", "slave0"]
    assert edges == pytest.approx((faulty.truth["channel"] == 0).sum(), rel=0.1)
    assert 0.7 * edges < values["deepstamp_line_fine_edges_total", "0", "slave0"] <= edges
    assert values["deepstamp_line_refused_codes_total", "0", "slave0"] < 0.01 * edges
    assert 100e-12 < values["deepstamp_line_tap_seconds", "0", "slave0"] < 170e-12

    watch.until(SECONDS + 8)
    assert not [key for key in served(watch.snapshot) if key[0].startswith("deepstamp_line_")]


def test_the_report_shows_the_bins(faulty):
    page = cli("report", faulty.folder, "-o", "-").stdout
    part = page[page.index("Delay lines") :]
    cells = [re.findall(r"<td[^>]*>(.*?)</td>", row) for row in re.findall("<tr>(.*?)</tr>", part)]
    rows = {html.unescape(row[0]): row[1:] for row in cells if len(row) == 9}
    assert [rows[name][0] for name in ("channel 0", "channel 1", "the link")] == ["fine", "no_codes", "short"]
    mean_ps, widest_ps, rounding_ps = map(float, rows["channel 0"][-3:])
    assert 100 < mean_ps < 180 < widest_ps
    assert mean_ps / 12**0.5 < rounding_ps < widest_ps / 12**0.5
    assert part.count("Bin widths of") == 11
    assert "Not healthy: 5 findings" in page


@pytest.mark.parametrize("fine", [False, True])
def test_a_sound_board_has_no_finding_and_shows_lines_only_if_it_has_them(tmp_path, fine):
    run = Run(tmp_path / "run", fine=fine, format="native", seconds=13, event_rate=10)
    (tmp_path / "data").mkdir()
    watch = Watch(run, tmp_path / "data")
    watch.until(12)
    assert watch.snapshot.healthy
    assert ("lines" in screen(watch.snapshot)) == fine
    assert any(key[0].startswith("deepstamp_line_") for key in served(watch.snapshot)) == fine
    page = cli("report", run.folder, "-o", "-").stdout
    assert "Healthy: no findings" in page
    assert ("Delay lines" in page) == fine


def test_a_fault_of_the_links_line_is_said_to_reach_every_channel(faulty, tmp_path):
    found = by_lane(diagnose([faulty.folder]).findings)
    assert [lane for lane, each in found.items() if "every channel" in each.advice] == ["the link"]
    decoded = cli("decode", faulty.folder / "slave0.raw", "-o", tmp_path / "events.csv")
    (warning,) = (line for line in decoded.stderr.splitlines() if "every channel" in line)
    assert "line of the link" in warning

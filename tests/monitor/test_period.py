"""`--from` and `--to`, and the report's availability, comparison and drift."""

import json
import shutil
from itertools import groupby

import numpy as np
import pytest
import zstandard

from deepstamp import load
from deepstamp.formats import arrivals
from deepstamp.monitor import period
from deepstamp.monitor.diagnose import diagnose
from deepstamp.monitor.report import render, survey
from deepstamp.monitor.streams import Recorded
from deepstamp.raw.folder import file_name, stamp_ms
from deepstamp.time.text import format_time

from ..fakes.recorded import bursts
from ..helpers import Run, cli, paper_monitor, refused
from .test_report import Page, report
from .watching import T0, S

UNITS = ("master", "slave0", "slave1")
FAULTS = [
    "antenna-cut@100s+20s",
    "fiber-cut@500s+100s",
    "overflow@700s+1s",
    "usb-stall@900s+400s",
    "pulse-cut@1500s+10s",
]


@pytest.fixture(autouse=True)
def short_margins(monkeypatch):
    """So that a short run has bytes that need not be read."""
    monkeypatch.setattr(period, "_BEFORE_NS", 150 * S)
    monkeypatch.setattr(period, "_SPARE_BYTES", 1000)


def as_recorded(run, folder):
    """The run in files of 100 s, as `record` leaves them."""
    for unit in UNITS:
        (folder / unit).mkdir(parents=True)
        for _, pieces in groupby(bursts(run.folder, unit), key=lambda piece: piece[0] // (100 * S)):
            times, data = zip(*pieces, strict=True)
            raw = folder / unit / file_name(unit, times[0] // 10**6, after_gap=False)
            raw.write_bytes(b"".join(data))
            counts = np.cumsum([len(each) for each in data]).tolist()
            arrivals.path_for(raw).write_bytes(arrivals.render(zip(counts, times, strict=True)))
    shutil.copy(run.folder / "site.toml", folder)
    return folder


@pytest.fixture(scope="module", params=["ascii", "native"])
def run(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("period")
    run = Run(folder / "run", FAULTS, seconds=1800, slaves=2, event_rate=2, format=request.param)
    run.form = request.param
    run.recorded = as_recorded(run, folder / "data")
    run.findings = diagnose([run.folder]).findings
    return run


@pytest.mark.sweep
@pytest.mark.parametrize(
    ("start", "stop", "causes"),
    [
        (None, 110, ["antenna-cut"]),
        (200, 480, []),
        (550, 560, ["fiber-cut"]),
        (590, 950, ["fiber-cut", "overflow", "usb-stall"]),
        (1150, 1160, ["usb-stall"]),  # it began before the time that is read, and ended after it
        (1400, None, ["pulse-cut"]),
    ],
)
def test_the_findings_are_those_of_the_whole_that_meet_the_period(run, start, stop, causes):
    assert len(run.findings) == len(FAULTS)
    expected = [each for each in run.findings if each.cause in causes]
    ends = {name: second and T0 + second * S for name, second in (("start", start), ("stop", stop))}
    for folder in (run.folder, run.recorded):
        assert diagnose([folder], **ends).findings == expected


def test_files_far_from_the_period_are_not_opened(run, tmp_path):
    data = shutil.copytree(run.recorded, tmp_path / "data")
    for raw in data.rglob("*.raw"):
        if not T0 + 300 * S <= stamp_ms(raw) * 10**6 < T0 + 800 * S:
            for spoilt in (raw, arrivals.path_for(raw)):
                spoilt.write_bytes(b"\x1f\x8b not what it seems")
    options = ("--from", "2026-03-01T12:08:00Z", "--to", "2026-03-01 12:10:10")
    found = json.loads(cli("diagnose", data, "--json", *options).stdout)
    assert ([each["cause"] for each in found["findings"]], found["warnings"]) == (["fiber-cut"], [])
    assert found["observations"]["master"] == 130
    assert "From 2026-03-01 12:08:00 to 2026-03-01 12:10:10 UTC" in report(data, *options).text


def test_of_one_long_file_only_a_part_is_read(run, monkeypatch):
    sizes = []
    monkeypatch.setattr(
        "deepstamp.monitor.streams.in_large_chunks",
        lambda chunks: (sizes.append(len(c)) or c for c in chunks),
    )
    raw = run.folder / "slave1.raw"
    list(Recorded("slave1", [raw], None, period.Period(T0 + 800 * S, T0 + 850 * S)).observations())
    assert 0 < sum(sizes) < raw.stat().st_size / 5


@pytest.mark.sweep
@pytest.mark.filterwarnings("ignore::deepstamp.DataWarning")
@pytest.mark.parametrize(("start", "stop", "loses"), [(300, 550, False), (650, 750, True), (750, 850, False)])
def test_the_report_counts_what_decode_gives_for_the_period(run, start, stop, loses):
    ends = {"start": T0 + start * S, "stop": T0 + stop * S}
    found = survey([run.recorded], run.site, **ends)
    events = load(run.folder / "slave0.raw", site=run.site, slave="slave0", **ends)
    summary = found.boards["slave0"].summary
    assert (summary["events"], summary["flagged"]) == (len(events), np.count_nonzero(events["flags"]))
    assert (summary["lost"] > 0) == loses


def cells(html, unit):
    """The board's row in the first table."""
    row = html.partition(f">{unit}</")[2].partition("</tr>")[0]
    return [Page(f"<td{cell}").text for cell in row.split("<td")[1:]]


def test_the_report_opens_with_the_time_that_each_board_was_locked(run):
    html = render(survey([run.recorded], run.site, start=T0 + 400 * S, stop=T0 + 1400 * S))
    assert html.index("<h2>Availability") == html.index("<h2>") < html.index("<h2>The Slaves compared")
    assert cells(html, "master")[:3] == cells(html, "slave1")[:3] == ["100%", "-", "-"]
    locked, unlocked, unrecorded, live, _ = cells(html, "slave0")
    assert float(locked.removesuffix("%")) == pytest.approx(50, abs=0.6)  # a cut of 100 s, a stall of 400 s
    assert float(unlocked.removesuffix(" s")) + 60 * float(unrecorded.removesuffix(" min")) == pytest.approx(
        500, abs=8
    )
    # Holdover is live: for all of the cut in frames, and for 17 s of it in records.
    assert float(live.removesuffix("%")) == pytest.approx(60 if run.form == "native" else 51.7, abs=1)
    assert (html.count('class="unlocked"'), html.count('class="curve"')) == (1, 2)


def test_events_with_no_time_count_as_flagged_in_the_period_in_which_they_came(run):
    def share(start, stop):
        html = render(survey([run.recorded], run.site, start=T0 + start * S, stop=T0 + stop * S))
        return float(cells(html, "slave0")[-1].removesuffix("%"))

    times = run.truth["unix_ns"] - T0
    before_cut, in_all = (np.count_nonzero((times >= 400 * S) & (times < end * S)) for end in (500, 600))
    assert share(400, 600) == pytest.approx(100 * before_cut / in_all, abs=2)
    assert share(620, 690) == 100


def test_time_that_was_not_recorded_and_a_board_with_false_time_are_not_available(tmp_path):
    run = Run(tmp_path / "run", seconds=53)
    html = render(survey([run.folder], start=T0 + 10 * S, stop=T0 + 110 * S))
    assert float(cells(html, "slave0")[0].removesuffix("%")) == pytest.approx(43, abs=1.1)
    solo = Run(tmp_path / "solo", seconds=20, solo=True)
    assert cells(render(survey([solo.folder])), "slave0")[0] == "0.00%"


@pytest.mark.sweep(sample=2)
@pytest.mark.parametrize(("form", "pulse_rate"), [("native", 1), ("native", 10), ("ascii", 1), ("paper", 1)])
def test_the_drift_is_free_of_the_receivers_sawtooth(tmp_path, form, pulse_rate):
    """The simulated oscillator is steady to 0.01 ppb. A sawtooth of 33 ns would scatter 16 s by 0.85 ppb."""
    options = {"format": form, "pulse_rate": pulse_rate, "event_rate": 10, "drifts_ppm": (0.2137,)}
    run = Run(tmp_path, seconds=1600 / pulse_rate**0.5, **options)
    bins = survey([run.folder], run.site).boards["slave0"].history.drift.bins()
    errors_ppb = 1000 * (bins.mean[1:-1] - 0.2137)
    rounding_ppb = (2 if form == "native" else 20) / 6**0.5 / 16
    assert np.sqrt(np.mean(errors_ppb**2)) < 1.25 * rounding_ppb + 0.05


@pytest.mark.sweep
@pytest.mark.parametrize("options", [{}, {"start": T0 + 290 * S, "stop": T0 + 650 * S}])
def test_files_may_be_compressed_while_they_are_read(run, tmp_path, monkeypatch, options):
    expected = survey([run.recorded], run.site, **options)
    folder = shutil.copytree(run.recorded, tmp_path / "data")
    plan = Recorded.__init__

    def plan_and_compress(self, *arguments):
        plan(self, *arguments)
        for path in self.files:
            path.with_suffix(".raw.zst").write_bytes(zstandard.compress(path.read_bytes()))
            path.unlink()

    monkeypatch.setattr(Recorded, "__init__", plan_and_compress)
    found = survey([folder], run.site, **options)
    assert found.findings == expected.findings != []
    for unit in UNITS:
        assert found.boards[unit].history.observations == expected.boards[unit].history.observations


def test_a_period_that_cannot_be_shown_gets_one_message(run, tmp_path):
    for command in (("diagnose", run.recorded), ("report", run.recorded, "-o", tmp_path / "page.html")):
        assert "nothing was recorded from 2027-01-01" in refused(*command, "--from", "2027-01-01")
        assert "nothing was recorded from the start" in refused(*command, "--to", format_time(T0 - 99 * S))
        assert "not after --from" in refused(*command, "--from", "2026-03-02", "--to", "2026-03-01")
        assert "--to is 'noon'" in refused(*command, "--to", "noon")
    (raw := tmp_path / "quiet.raw").write_bytes(paper_monitor(50_000_010) * 9)
    assert "nothing in it has a date" in refused("diagnose", raw, "--from", "2026-03-01")


def test_a_stream_without_arrival_times_is_cut_by_its_labels(run, tmp_path):
    raw = shutil.copy(run.folder / "slave1.raw", tmp_path)
    found = diagnose([raw], start=T0 + 1400 * S, stop=T0 + 1600 * S)
    assert ["pulse-cut" in each.causes for each in found.findings] == [True]

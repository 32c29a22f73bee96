"""One fault is two messages to the webhook: one as it begins, and one as it ends."""

from dataclasses import replace

import pytest

from deepstamp.formats.faults import FaultName
from deepstamp.monitor.causes import Cause
from deepstamp.monitor.findings import Finding
from deepstamp.monitor.live.board import BoardHealth
from deepstamp.monitor.live.disks import DiskView
from deepstamp.monitor.live.health import Snapshot
from deepstamp.monitor.status import Status

from ..helpers import Run
from .watching import T0, S, messages, run_with_rates, site_of, snapshots

FORMATS = ("ascii", "native", "paper")
# A fault at 16 s, the length of the run, and how the world differs from the usual one.
USUAL = ("@16s+14s", 56, {})
UNUSUAL = {
    "master-reset": ("@16s", 40, {}),
    "slave-reset": ("@16s", 40, {}),
    "pulse-step": ("@16s", 50, {}),
    "overflow": ("@16s+2s", 45, {}),
    "reference-cut": ("@16s+14s", 120, {"rubidium": True, "pulse_on": "receiver"}),
    "oscillator-drift": ("@16s+8s", 900, {"event_rate": 1}),
    "rubidium-unlocked": (
        "@16s+3600s",
        12_000,
        {"rubidium": True, "pulse_on": "receiver", "event_rate": 0.1},
    ),
}


def each_fault():
    """Every fault in every format. One format of each, in turn, is quick enough for every run."""
    for number, name in enumerate(FaultName):
        is_short = UNUSUAL.get(name, USUAL)[1] < 200
        for form in FORMATS:
            quick = is_short and form == FORMATS[number % len(FORMATS)]
            yield pytest.param(name.value, form, marks=[] if quick else [pytest.mark.soak])


@pytest.mark.sweep(sample=6)
@pytest.mark.parametrize(("name", "form"), list(each_fault()))
def test_each_kind_of_fault_is_told_as_it_begins_and_as_it_ends(tmp_path, name, form):
    when, seconds, options = UNUSUAL.get(name, USUAL)
    slaves = 4 if name == "output-dead" else 2
    run = Run(tmp_path, [name + when], seconds=seconds, format=form, slaves=slaves, **options)
    step_ns = S // 2 if seconds < 100 else seconds * S // 400
    told = messages(snapshots(run, step_ns=step_ns))
    assert [(each["fault"], each["state"]) for each in told] == [(1, "began"), (1, "ended")]
    began, ended = told
    assert began["time"] > "2026-03-01T12:00:16"
    assert name.removesuffix("-back") in [ended["finding"]["cause"], *ended["finding"]["also"]]
    assert ended["healthy"]


@pytest.mark.parametrize("form", FORMATS)
def test_a_healthy_start_is_not_told(tmp_path, form):
    assert messages(snapshots(Run(tmp_path, seconds=20, format=form))) == []


def test_a_fault_that_lasts_hides_no_other(tmp_path):
    run = Run(tmp_path, ["fiber-cut@10s+50s", "antenna-cut@25s+12s"], seconds=76, slaves=3, format="native")
    told = messages(snapshots(run))
    assert [(each["fault"], each["state"], each["finding"]["cause"]) for each in told] == [
        (1, "began", "fiber-cut"),
        (2, "began", "antenna-cut"),
        (2, "ended", "antenna-cut"),
        (1, "ended", "fiber-cut"),
    ]
    assert "Check the antenna" in told[1]["text"]
    assert {board["unit"] for board in told[1]["boards"]} >= {"master", "slave1", "slave2"}


def test_the_same_fault_again_is_told_again(tmp_path):
    run = Run(tmp_path, ["pulse-cut@10s+6s", "pulse-cut@40s+6s"], seconds=66)
    assert [each["fault"] for each in messages(snapshots(run))] == [1, 1, 2, 2]


def test_channels_that_die_together_are_one_fault(tmp_path):
    spells = [(channel, 100, *span) for channel in (2, 3) for span in ((4, 15), (40, 60))]
    run = run_with_rates(tmp_path, spells, seconds=61)
    site = site_of("".join(f'[slaves.slave0.channels.{number}]\nmin_rate = "20 Hz"\n' for number in (2, 3)))
    began, ended = messages(snapshots(run, site))
    assert (began["kind"], began["unit"], began["state"], ended["state"]) == (
        "channel",
        "slave0",
        "began",
        "ended",
    )
    assert sorted(each["channel"] for each in began["channels"]) == [2, 3]


def scene(*spells):
    """Snapshots of one board, a second apart. A spell is its seconds, the board's status and other fields."""
    board = BoardHealth("hall", T0, None).view(T0, "", None, None)
    now = T0
    for seconds, status, fields in spells:
        for _ in range(seconds):
            now += S
            yield Snapshot(now, (replace(board, status=status),), **fields)


def states(*spells):
    return [(each["kind"], each["state"]) for each in messages(scene(*spells))]


FINE = (20, Status.LOCKED, {})
STALL = Finding(Cause.USB_STALL, (), "hall", T0, None, "")


def test_false_time_is_told_though_it_is_no_finding_and_follows_one():
    ended = {"findings": (STALL._replace(end=T0 + 20 * S),)}
    assert states((20, Status.SILENT, {"findings": (STALL,)}), (30, Status.OTHER_SCALE, ended), FINE) == [
        ("finding", "began"),
        ("finding", "ended"),
        ("unlocked", "began"),
        ("unlocked", "ended"),
    ]


def test_a_finding_that_is_withdrawn_is_told_only_if_it_lasted():
    assert states((3, Status.SILENT, {"findings": (STALL,)}), FINE) == []
    assert states((9, Status.SILENT, {"findings": (STALL,)}), FINE) == [
        ("finding", "began"),
        ("finding", "withdrawn"),
    ]


def test_a_finding_that_is_revised_after_its_end_is_not_told_again():
    first = STALL._replace(end=T0 + 30 * S)
    revised = first._replace(start=T0 + 9 * S)
    spells = [(20, Status.LOCKED, {"findings": (finding,)}) for finding in (first, revised)]
    assert states(*spells) == [("finding", "began"), ("finding", "ended")]


def test_a_disk_that_fills_and_a_facility_with_no_board():
    full = {"disks": (DiskView("/data", 10**8, 10**12, low=True),)}
    assert states(FINE, (9, Status.LOCKED, full), FINE) == [("disk", "began"), ("disk", "ended")]
    (told,) = messages(Snapshot(T0 + second * S) for second in range(30))
    assert "no board has been found" in told["text"]


def test_a_clock_that_is_set_back_does_not_hold_a_message_up():
    seen = list(scene((30, Status.SILENT, {})))
    seen[3:] = [replace(snapshot, time_ns=snapshot.time_ns - 3600 * S) for snapshot in seen[3:]]
    assert [each["state"] for each in messages(seen)] == ["began"]

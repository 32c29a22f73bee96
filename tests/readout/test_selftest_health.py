"""What `selftest`, `configure` and `record` make of a board's inputs, its link's health and its phases."""

import json

import numpy as np
import pytest

from deepstamp.formats import link, native
from deepstamp.formats.health import HEALTH, Gate
from deepstamp.formats.records import CORE_HZ, Format
from deepstamp.formats.settings import COMMAND, Settings
from deepstamp.formats.timing import Timing
from deepstamp.readout.resend import Keeper
from deepstamp.readout.selftest import judge
from deepstamp.stream.reader import Reader
from deepstamp_sim.model.slave import run_slave
from deepstamp_sim.signals import MS, SECOND
from deepstamp_sim.testbench.stimulus import packet

from ..fakes.mock_board import MockBoard
from ..helpers import SAMPLES, cli, record, refused

SECONDS = 6
FREE = 2  # the input that has a generator


def solo(format=Format.NATIVE, free=None, inputs=10, **options):
    """The bytes of a solo board. `free` has the times of the edges that input FREE has for its test pulse."""
    pulsed = [channel for channel in range(inputs) if free is None or channel != FREE]
    times = np.repeat(np.arange(25 * MS + 500, SECONDS * SECOND, 50 * MS), len(pulsed))
    channels = np.resize(pulsed, len(times))
    if free is not None:
        times = np.append(times, free)
        channels = np.append(channels, np.full(len(free), FREE))
    starts = np.arange(SECONDS) * SECOND + SECOND // 2
    packets = [packet(n, scale=link.Scale.BUILT_IN) for n in range(SECONDS)]
    options |= {"settings": Settings(format=format), "inputs": inputs}
    port = run_slave(Timing(CORE_HZ), starts, packets, channels, times, SECONDS * SECOND, **options).serial
    return port.where(port.starts < SECONDS * SECOND).data


def results(data, **options):
    report = judge(data, **options)
    return report.passed, {check.name: check for check in (*report.checks, *report.optional)}


def through_uneven_sampler(times, spacing_ps):
    """Times that an even sampler stamps as would one whose odd samples are `spacing_ps` after the even."""
    ticks, within = np.divmod(times - 1, 4000)
    return ticks * 4000 + np.where(within < spacing_ps, 1000, 3000)


def generator(hz):
    return np.arange(MS, (SECONDS - 0.1) * SECOND, SECOND / hz).astype(np.int64)


@pytest.mark.parametrize(
    ("spacing_ps", "result"),
    [(2000, "ok"), (1700, "ok"), (2300, "ok"), (2500, "untested"), (1300, "failed"), (0, "failed")],
)
def test_the_spacing_of_the_phases_is_measured(spacing_ps, result):
    passed, found = results(
        solo(free=through_uneven_sampler(generator(3001.37), spacing_ps)), free_input=FREE
    )
    values = found["phases"].values
    assert (found["phases"].result, passed) == (result, result == "ok")
    assert abs(values["spacing_ns"] - spacing_ps / 1000) < 3 * values["sigma_ns"] < 0.06


def test_the_spacings_uncertainty_is_honest():
    rng = np.random.default_rng(0)
    pulls = []
    for _ in range(25):
        times = np.sort(rng.integers(MS, 5 * SECOND, 1000))
        values = results(solo(free=through_uneven_sampler(times, 1800)), free_input=FREE)[1]["phases"].values
        pulls.append((values["spacing_ns"] - 1.8) / values["sigma_ns"])
    assert 0.6 < np.sqrt(np.mean(np.square(pulls))) < 1.3


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"free": generator(1000)}, "keep step with the board's clock"),
        ({"free": generator(1000 * (1 + 3.9e-9))}, "keep step with the board's clock"),  # 1.15 cycles in all
        ({}, "had only"),
        ({"free": generator(301.37), "format": Format.ASCII}, "--format native"),
    ],
)
def test_edges_that_cannot_show_the_phases_give_no_figure(options, cause):
    passed, found = results(solo(**options), free_input=FREE)
    assert (passed, found["phases"].result) == (False, "untested")
    assert cause in found["phases"].text


def test_a_missing_link_gate_is_named():
    assert results(solo())[1]["link_gate"].result == "ok"
    passed, found = results(solo(link_gate=False))
    assert [name for name, check in found.items() if not check.passes] == ["link_gate"]
    assert not passed
    assert "never changes; check the jumper from the link output to link_gate" in found["link_gate"].text


def with_health(*reports):
    """A sound capture of records, with a reply for each of these sets of fields."""
    status = native.STATUS.to_bytes(0)
    payloads = [status + HEALTH.to_bytes(HEALTH.pack(version=1, inputs=10, **each)) for each in reports]
    replies = (
        native.frame(native.Kind.REPLY, each, cycle=99 * CORE_HZ + n) for n, each in enumerate(payloads)
    )
    return solo(Format.ASCII) + b"".join(replies)


@pytest.mark.parametrize(
    ("later", "name", "cause"),
    [
        ({"gate": Gate.OTHER}, "link_gate", "another signal"),
        ({"gate_faults": 1}, "link_gate", "missed 2 packets"),
        ({"refused_flicker": 12}, "link", "5 link errors (5 for a start edge that flickered"),
    ],
)
def test_only_what_went_wrong_between_the_replies_counts(later, name, cause):
    first = {"gate": Gate.FOLLOWS, "gate_faults": 65535, "refused_flicker": 7}
    assert results(with_health(first, first))[0]
    passed, found = results(with_health(first, first | later))
    assert not passed
    assert cause in found[name].text


def test_a_released_board_passes_without_the_new_checks():
    passed, found = results((SAMPLES / "released" / "solo-native.raw").read_bytes())
    assert passed
    assert [name for name, check in found.items() if check.result != "ok"] == ["link_gate", "phases"]


@pytest.mark.parametrize(("format", "options"), [(Format.NATIVE, {}), (Format.ASCII, {"inputs": 4})])
def test_channels_that_are_not_built_are_said_to_be_so(format, options):
    data = solo(format, inputs=4)
    passed, found = results(data, **options)
    assert passed
    assert [found[f"channel {n}"].result for n in range(10)] == ["ok"] * 4 + ["unavailable"] * 6
    assert "no such channel" in found["channel 4"].text


@pytest.mark.slow
def test_a_board_that_sends_records_is_asked_and_nothing_is_changed():
    with MockBoard(inputs=4, greeting=record(0, 100, 0)) as board:
        result = cli("selftest", board.port, "--seconds", 3)
        assert board.applied == 0
    assert "channel 9  n/a      the board has no such channel" in result.stdout
    assert "link_gate  ok" in result.stdout


@pytest.mark.parametrize("option", ["--channels 0,7", "--falling 7", "--holdoff 7=1us"])
def test_configure_refuses_a_channel_that_is_not_built(option):
    with MockBoard(inputs=4) as board:
        assert "the board has no channel 7" in refused("configure", board.port, *option.split())
        assert board.applied == 0


def test_to_configure_all_channels_means_those_that_are_built():
    with MockBoard(inputs=4) as board:
        result = cli("configure", board.port, "--channels", "all", "--holdoff", "1us", "--json")
    shown = json.loads(result.stdout)
    assert (shown["inputs"], shown["channels"], list(shown["holdoff"])) == (4, [0, 1, 2, 3], list("0123"))
    assert "no channel above 3" in result.stderr


@pytest.mark.parametrize(("falling", "warnings"), [(3, 0), (7, 1)])
def test_record_takes_a_smaller_boards_acknowledgement(falling, warnings):
    settings = Settings(falling=frozenset({falling}))
    warned = []
    keeper = Keeper(settings, lambda text: None, warned.append)
    keeper.connected(0)
    token = COMMAND.unframe(keeper.command(0))["token"]
    with MockBoard(settings, inputs=4) as board:
        keeper.see(Reader().feed(board.status(native.Kind.REPLY, token)).reports, 0.1)
    assert keeper.command(1) == b""
    assert ["no channel 7" in text for text in warned] == [True] * warnings

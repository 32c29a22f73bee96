"""`calibrate waveform`, against simulated traces in the layouts that oscilloscopes export."""

import json

import numpy as np
import pytest

from deepstamp import InputError
from deepstamp.metrology.echo import echo_delay
from deepstamp.metrology.inputs.traces import Trace, read_trace
from deepstamp.metrology.waveform import trace_delay
from deepstamp.site.entries import parse_delay
from deepstamp_sim import rehearsals
from deepstamp_sim.world.scope import Cable, Scope, Train, monitor_signal, pickup_signal

from ..helpers import cli, refused

DELAY_NS = 123.4
SCOPE = Scope(length_ns=2800)
SECONDS = (-30 + 0.4 * np.arange(100)) * 1e-9
VOLTS = np.sin(np.arange(100) / 7).round(3)


def recorded(scope, fine, seed=0):
    samples = scope.record(np.random.default_rng(seed), fine)
    return Trace(name="trace", samples=samples, step_ns=scope.step_ns, first_ns=scope.first_ns)


def aligned(train, pickup=pickup_signal, first_bunch_ns=100, other_scope=SCOPE):
    charges = train.charges(np.random.default_rng(5))
    a = monitor_signal(train.current(charges, SCOPE.fine_ns - first_bunch_ns))
    b = pickup(train.current(charges, other_scope.fine_ns - first_bunch_ns - DELAY_NS))
    return trace_delay(recorded(SCOPE, a), recorded(other_scope, b, seed=1))


def result(*arguments):
    done = cli("calibrate", "waveform", *arguments, "--json")
    assert done.exit_code == 0, done.stderr
    return json.loads(done.stdout)


@pytest.fixture(scope="module")
def traces(tmp_path_factory):
    folder = tmp_path_factory.mktemp("traces")
    rehearsals.write_traces(folder, seed=0)
    return folder


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"pickup": np.negative},
        {"pickup": np.gradient},
        {"other_scope": Scope(first_ns=33, step_ns=0.8, length_ns=2500)},
        {"train": Train(bunches=1)},
        {"train": Train(bunches=200, unevenness=0)},  # only its start is on the screen
    ],
)
def test_bunches_50_ns_apart_give_the_delay(options):
    found = aligned(**{"train": Train(), **options})
    assert found.rivals_ns == []
    assert abs(found.delay.ns - DELAY_NS) < 4 * found.delay.sigma_ns < 2


@pytest.mark.parametrize(
    "train", [Train(spacing_ns=5, bunches=400, ramp=100), Train(spacing_ns=5, bunches=12)]
)
def test_bunches_5_ns_apart_are_ambiguous(train):
    found = aligned(train)
    steps_ns = np.array(found.rivals_ns) - found.delay.ns
    assert {-10, -5, 5, 10} <= set(steps_ns.round().tolist())
    assert abs(found.delay.ns - DELAY_NS) <= found.delay.sigma_ns
    assert "ambiguous" in found.warnings[0]


def test_the_ends_of_the_records_are_not_taken_for_the_ends_of_the_train():
    assert aligned(Train(bunches=200, unevenness=0), first_bunch_ns=-1000).delay.sigma_ns > 100


def test_a_trace_of_noise_or_of_another_signal_is_refused():
    noise = np.random.default_rng(2).normal(size=len(SCOPE.fine_ns))
    for other in (noise, Cable().signal(SCOPE.fine_ns)):
        with pytest.raises(InputError, match="do not show the same beam"):
            aligned(Train(), pickup=lambda current, other=other: other)


@pytest.mark.parametrize("delay_ns", [403, 589])
@pytest.mark.parametrize(
    "shape", [{}, {"reflection": 0.9}, {"pulse_ns": 3}, {"pulse_ns": 1500}, {"pulse_ns": 1e5}, {"skin": 0}]
)
def test_echoes_give_the_notes_cables(delay_ns, shape):
    found = echo_delay(recorded(SCOPE, Cable(delay_ns=delay_ns, **shape).signal(SCOPE.fine_ns)))
    assert found.rivals_ns == []
    assert abs(found.delay.ns - delay_ns) < min(1, 3 * found.delay.sigma_ns + 0.05)
    assert np.sign(found.reflection) == np.sign(shape.get("reflection", -1))


def test_a_bad_connector_is_a_rival_and_a_matched_cable_is_refused():
    signal = Cable().signal(SCOPE.fine_ns) + 0.25 * Cable(reflection=0).signal(SCOPE.fine_ns - 200)
    found = echo_delay(recorded(SCOPE, signal))
    assert found.delay.ns == pytest.approx(403, abs=1)
    assert found.rivals_ns[0] == pytest.approx(100, abs=1)
    with pytest.raises(InputError, match="no pulse with an echo"):
        echo_delay(recorded(SCOPE, Cable(reflection=0).signal(SCOPE.fine_ns)))


def test_the_notes_procedure_gives_tof_the_monitors_delay(traces, tmp_path):
    cable = result("--echo", traces / "echo.csv", "--plot", tmp_path / "echo.png")
    options = ("--pickup-delay", "{delay_ns}ns +- {sigma_ns}ns".format(**cable), "--upstream", "70m")
    lhc, cngs = ([f"{traces}/beam-{spacing}ns.csv:CH{n}" for n in (1, 2)] for spacing in (50, 5))
    for_tof = parse_delay(result(*lhc, *options)["monitor_delay"], "")
    assert abs(for_tof.ps - 580_000) < 2 * for_tof.sigma_ps < 2000
    doubtful = result(*cngs, *options, "--plot", tmp_path / "beam.png")
    assert doubtful["ambiguous"]
    assert "monitor_delay" not in doubtful


def test_an_echo_is_written_to_the_site(traces, tmp_path):
    site = tmp_path / "site.toml"
    site.write_text("version = 1\n")
    result("--echo", traces / "echo.csv", "--cables", "3ns", "--write", site, "--add", "antenna_delay")
    assert json.loads(cli("budget", site, "--json").stdout)["total_ns"] == pytest.approx(400, abs=1)


def export(head, row):
    cells = enumerate(zip(SECONDS, VOLTS, strict=True))
    return head + "".join(row.format(n=n, s=s, us=s * 1e6, ns=s * 1e9, v=v) + "\r\n" for n, (s, v) in cells)


def tektronix_tds():
    notes = [
        "Record Length,1.000000e+02",
        "Sample Interval,4.000000e-10",
        "Trigger Point,7.5e+01",
        ",",
        "Source,CH1",
    ]
    lines = export("", ",,{s:17.12f},{v:10.5f},").splitlines()
    return "".join(f"{note}{line}\n" for note, line in zip(notes + [","] * 95, lines, strict=True))


LAYOUTS = {
    "tds": tektronix_tds(),
    "mso:CH2": export(
        "Model,MSO54\nSample Interval,4e-10\nRecord Length,100\n\nTIME,CH1,CH2\n", "{s:e},0,{v}"
    ),
    "keysight:3": export("x-axis,1,3\nsecond,Volt,Volt\n-30.4E-09,,\n", "{s:+.4E},+0.0E+00,{v:+E}"),
    "lecroy": export(
        "LECROYWR104Xi,23077,Waveform\nSegments,1,SegmentSize,100\nSegment,TrigTime,TimeSinceSegment1\n"
        "#1,01-Jan-2024 00:00:00,0\nTime,Ampl\n",
        "{s:g},{v}",
    ),
    "rigol:2": export(
        "X,CH1,CH2,Start,Increment,\nSequence,Volt,Volt,-3.000000e-08,4.000000e-10\n", "{n},0,{v:e},"
    ),
    "rohde:C1": export("in s,C1 in V,C2 in V\n", "{s:.7E},{v:E},0"),
    "pico:B": export("Time;Channel A;Channel B\n(us);(V);(mV)\n\n", "{us:.8f};0;{v:.8f}").replace(".", ","),
    "numbered": export("nr,time,ch1\n", "{n},{s:g},{v}"),
    "tof": export("time_ns,current\n", "{ns:.1f},{v}"),
    "spaced": export("# time (ns)  signal (V)\n", "{ns:8.1f} {v:8.3f}"),
    "bare": export("", "{s:e}\t{v}"),
}


@pytest.mark.parametrize("name", LAYOUTS)
def test_each_makers_export_is_read(name, tmp_path):
    (tmp_path / name.partition(":")[0]).write_text(LAYOUTS[name])
    trace = read_trace(tmp_path / name)
    assert trace.times_ns == pytest.approx(SECONDS * 1e9, abs=1e-3)
    assert trace.samples == pytest.approx(VOLTS)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (LAYOUTS["mso:CH2"], "has the signals CH1, CH2"),
        (export("", "{ns:.1f},{v}"), "give their unit with --unit"),
        (LAYOUTS["tof"].replace("-10.0,", "#"), "line 53: the times must rise in even steps"),
        (LAYOUTS["lecroy"] + export("", "{s:g},{v}"), "single acquisition"),
        (export("", "{v}"), "no rows with a time and a signal"),
        (export("", "{s},0.5"), "is flat"),
        ("WAVEDESC\0\0\0", "binary file"),
        ("", "no rows with a time and a signal"),
    ],
    ids=range(8),
)
def test_a_faulty_trace_is_refused(text, message, tmp_path):
    (tmp_path / "trace.csv").write_text(text)
    assert message in refused("calibrate", "waveform", "--echo", tmp_path / "trace.csv")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("a", "give two traces"),
        ("a b --pickup-delay 403ns", "one of --upstream and --downstream"),
        ("a b --upstream 70m", "no effect without --pickup-delay"),
        ("a b --write site.toml", "goes with --echo"),
        ("--echo a --upstream 70m", "goes with two traces"),
    ],
)
def test_options_that_do_not_go_together_are_refused(options, message):
    assert message in refused("calibrate", "waveform", *options.split())


def test_an_edge_of_the_generator_does_not_pass_for_an_echo():
    matched = Cable(reflection=0)
    next_pulse = matched.signal(SCOPE.fine_ns) + matched.signal(SCOPE.fine_ns - 1000)
    long_pulse = Cable(delay_ns=50, pulse_ns=500, reflection=-0.97, skin=0, mismatch=0).signal(SCOPE.fine_ns)
    for signal in (next_pulse, long_pulse):
        assert "as large as the pulse" in echo_delay(recorded(SCOPE, signal)).summary()["warnings"][-1]
    assert echo_delay(recorded(SCOPE, Cable().signal(SCOPE.fine_ns))).summary()["warnings"] == []


def test_noise_on_long_bunches_is_not_taken_for_close_bunches():
    rng = np.random.default_rng(3)
    times_ns = 0.2 * np.arange(8000)

    def trace(first_bunch_ns):
        bunches = sum(np.exp(-0.5 * ((times_ns - first_bunch_ns - 100 * n) / 5) ** 2) for n in range(10))
        return Trace(name="", samples=rng.normal(bunches, 0.02), step_ns=0.2, first_ns=0)

    found = trace_delay(trace(200), trace(200 + DELAY_NS))
    assert found.rivals_ns == []
    assert found.delay.ns == pytest.approx(DELAY_NS, abs=0.2)

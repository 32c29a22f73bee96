import csv
import io
import subprocess
import sys
from pathlib import Path

import numpy as np
from typer.testing import CliRunner

from deepstamp import Decoder, Flag, Site
from deepstamp.cli import command_line
from deepstamp_sim import Fault, Scenario, simulate
from deepstamp_sim.truth import errors_ns, read_truth

SAMPLES = Path(__file__).with_name("samples")
COMMAND = [sys.executable, "-m", "deepstamp"]
FIGURE_5 = (SAMPLES / "paper.raw").read_bytes()


def cli(*arguments):
    """Runs the command line in this process. Anything but a clean exit is raised."""
    words = list(map(str, arguments))
    return CliRunner().invoke(command_line(words), words, catch_exceptions=False)


def process(*arguments, **options):
    return subprocess.run([*COMMAND, *map(str, arguments)], capture_output=True, timeout=120, **options)


def refused(*arguments):
    """The one line with which the command refuses."""
    result = cli(*arguments)
    assert (result.exit_code, result.stdout) == (2, "")
    (message,) = [line for line in result.stderr.splitlines() if not line.endswith("...")]
    return message


def rows(text):
    return list(csv.DictReader(io.StringIO(text)))


def decode(data, piece=None, **options):
    """The events and the summary."""
    decoder, piece = Decoder(**options), piece or len(data) or 1
    chunks = [decoder.feed(data[start : start + piece]) for start in range(0, len(data), piece)]
    return np.concatenate([*chunks, decoder.finish()]), decoder.summary()


def words(events):
    return [Flag(flags).words for flags in events["flags"].tolist()]


def write_events(path, channels, unix_ns):
    pairs = zip(*np.broadcast_arrays(channels, unix_ns), strict=True)
    path.write_text("channel,unix_ns\n" + "".join(f"{channel},{time}\n" for channel, time in pairs))
    return path


class Run:
    """A simulated run, with its truth at hand."""

    def __init__(self, folder, faults=(), **options):
        self.folder = folder
        self.count = simulate(Scenario(faults=tuple(map(Fault.parse, faults)), **options), folder)[0]
        self.site = Site.load(folder / "site.toml")
        self.raw = self.stream("slave0")
        self.truth = read_truth(folder)

    def stream(self, name):
        return (self.folder / f"{name}.raw").read_bytes()

    def decode(self, data=None, slave="slave0", **options):
        """The events, their errors in ns, and the summary."""
        events, summary = decode(
            self.stream(slave) if data is None else data, site=self.site, slave=slave, **options
        )
        truth = self.truth if slave == "slave0" else read_truth(self.folder, slave)
        return events, errors_ns(events, truth), summary


def assert_none_wrong(events, errors):
    """No unflagged time is wrong. It holds too if every event is flagged, so say also which must not be."""
    clean = events["flags"] == 0
    assert (np.abs(errors[clean]) <= 5 * events["sigma_ns"][clean]).all()


def assert_honest(events, errors, unflagged=0.9):
    """No unflagged time is wrong, and at least this share of the events is unflagged."""
    assert unflagged > 0
    assert np.count_nonzero(events["flags"] == 0) >= unflagged * len(events) > 0
    assert_none_wrong(events, errors)


def record(channel, coarse, ticks, bias_ns=0):
    return b"#@%d %07d %010d %010d\n" % (channel, bias_ns, coarse, ticks)


def paper_monitor(cycles):
    return b"#@A 0000000 3000000000 %010d\n" % cycles


def paper_stream(pulses, period=10):
    """Format `paper` from a perfect clock, with an event in the middle of each period.

    A pulse is its Coarse Time and the 50 MHz cycles to the next one.
    """
    intervals = (record(0, coarse, period * 12_500_000) + paper_monitor(cycles) for coarse, cycles in pulses)
    return paper_monitor(period * 5_000_000) + b"".join(intervals)

"""The phase of a Slave's oscillator at each pulse, from its raw stream in any format."""

import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...errors import InputError
from ...events import Flag
from ...formats.link import COARSE_HZ, Setup
from ...formats.native import Kind
from ...formats.records import CORE_HZ, SAMPLES_PER_CYCLE
from ...raw.read import slave_chunks
from ...readout.intervals import IntervalReader
from ...stream.frame_scan import Frame, FrameScanner
from ...stream.record_scan import Scanner
from ...time.interval import Integrity, Interval
from ...time.marks import SAMPLE_NS, BiasMatcher
from ...time.scales import COARSE_NS, NS
from ..allan import Samples, on_grid

_CYCLE_NS = NS // CORE_HZ
_MAX_RATE = 100e-6
_JUMP_NS = 2.2e6  # a receiver's clock steps by a millisecond, and its bias with it
_ENOUGH_BIASES = 0.9
_NO_BIAS = (Setup.UNKNOWN, Setup.GNSS_UNCORRECTED)


class _Pulse(NamedTuple):
    """`steps` of Coarse Time since the pulse before, or 0 if no count ties it to that one."""

    steps: int
    excess_ns: int  # of the Slave's count over those steps
    bias_ns: float  # NaN unless it was measured
    period: int


def _tied(steps: int, counted_ns: int, bias_ns: float, period: int) -> _Pulse:
    excess = counted_ns - steps * COARSE_NS
    close = steps > 0 and abs(excess) <= _MAX_RATE * steps * COARSE_NS + _JUMP_NS
    return _Pulse(steps * close, excess * close, bias_ns, period)


class _FromRecords:
    def __init__(self) -> None:
        self.scanner, self.reader = Scanner(), IntervalReader()
        self._before: Interval | None = None

    def interrupt(self) -> None:
        """Frames came, so the next count does not follow the last."""
        self._before = None

    def pulses(self, intervals: list[Interval]) -> Iterator[_Pulse]:
        """A count is used once the interval after it has passed its check, which covers that count."""
        for interval in intervals:
            before, sound = self._before, interval.integrity in (Integrity.VERIFIED, Integrity.PAPER)
            self._before = interval if sound else None
            if not sound or (before and not before.ends_on_mark):
                continue
            measured = interval.coarse and interval.setup not in _NO_BIAS
            bias_ns = interval.bias_ns if measured and not interval.flags & Flag.BIAS_PREDICTED else math.nan
            counted_ns = before.cycles * _CYCLE_NS if before and not before.saturated else 0
            yield _tied(round(counted_ns / COARSE_NS), counted_ns, bias_ns, interval.period)


def _from_frames(packets: dict[int, dict[str, int]]) -> Iterator[_Pulse]:
    """One boot's packets, by the tick of their start edges."""
    matcher, marks = BiasMatcher(True), []
    for tick in sorted(packets):
        matcher.add(tick, packets[tick])
        marks += matcher.measured(tick)
    marks += matcher.measured(None)
    for before, mark in zip([*marks[:1], *marks], marks, strict=False):
        bias_ns = math.nan if mark.measured_ps is None or mark.setup in _NO_BIAS else mark.measured_ps / 1000
        steps = (mark.coarse - before.coarse) * ((mark.setup, mark.scale) == (before.setup, before.scale))
        yield _tied(steps, (mark.tick - before.tick) * SAMPLE_NS, bias_ns, mark.period)


def _read(files: Sequence[Path]) -> tuple[list[_Pulse], list[_Pulse]]:
    """The pulses in records, and those in frames."""
    frames, records = FrameScanner(), _FromRecords()
    in_records: list[_Pulse] = []
    boots: dict[tuple[int, int], dict[int, dict[str, int]]] = {}

    def take(parts: list[Frame | bytes]) -> None:
        for part in parts:
            if isinstance(part, bytes):
                if len(rows := records.scanner.feed(part)):
                    in_records.extend(records.pulses(records.reader.feed(rows)))
            elif part.readable and part.kind == Kind.PACKET:
                header, packet = part.header, part.packet()
                tick = header["cycle"] * SAMPLES_PER_CYCLE + packet["sample"]
                boots.setdefault((header["board"], header["boot"]), {})[tick] = packet
                records.interrupt()

    for path in files:
        for chunk in slave_chunks(path, alone=len(files) == 1):
            take(frames.feed(chunk))
    take(frames.finish())
    if len({board for board, _ in boots}) > 1:
        raise InputError(f"{files[0]}: the stream has frames from several boards; give one board's")
    return in_records, [pulse for packets in boots.values() for pulse in _from_frames(packets)]


def slave_samples(files: Sequence[Path], use_bias: bool = True) -> Samples:
    """The Slave's clock minus GPS time, or minus the pulses where their Clock Bias is not known or used."""
    in_records, in_frames = _read(files)
    pulses, notes = max(in_frames, in_records, key=len), []
    tied = [pulse.steps > 0 for pulse in pulses]
    pulses = [pulse for n, pulse in enumerate(pulses) if any(tied[n : n + 2])]
    if len(pulses) < 4:
        raise InputError(
            f"{files[0]}: it has {len(pulses)} usable pulses; give a longer run with a working link"
        )
    if min(len(in_frames), len(in_records)) > 1:
        notes.append("the stream changes its format; only the one with more pulses is used")
    steps, excess_ns, bias_ns, periods = np.array(pulses).T
    known = np.isfinite(bias_ns)
    if with_bias := use_bias and known.mean() >= _ENOUGH_BIASES:
        phase_ns = np.cumsum(excess_ns) + bias_ns
    else:
        steps[np.abs(excess_ns) > _MAX_RATE * steps * COARSE_NS] = 0  # the receiver's clock jumped
        phase_ns = np.cumsum(excess_ns * (steps > 0))
        if use_bias:
            notes.append(
                f"only {known.mean():.0%} of the pulses show a measured Clock Bias, so none is used: "
                "the result includes the pulses' sawtooth or the receiver's own clock"
            )
    period = int(np.median(periods))
    steps[steps % period != 0] = 0
    places = np.cumsum(np.maximum(steps // period, 1)).astype(np.int64)
    places -= places[0]
    phase_s, starts = on_grid(places, phase_ns / NS, str(files[0])), places[1:][steps[1:] == 0]
    run = np.searchsorted(starts, np.arange(len(phase_s)), "right") if len(starts) else None
    sign = f"the Slave's clock minus {'GPS time' if with_bias else 'the pulses'}"
    return Samples(phase_s, period / COARSE_HZ, run, sign=sign, notes=tuple(notes))

"""The phase of a Slave's oscillator at each pulse, from its raw stream in any format."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...errors import InputError
from ...files import CutArchiveError
from ...formats.link import COARSE_HZ, Setup
from ...formats.records import SIZE
from ...formats.timing import MAX_RATE
from ...raw.order import arrange
from ...raw.read import read_range
from ...stats.arrays import Floats, Integers, Rows, joined
from ...stream.reader import Reader
from ...stream.sniff import lacks_line_end
from ...stream.tables import CYCLE_PS, NO_PULSE, PULSE, Integrity
from ...time.scales import COARSE_NS, NS
from ..allan import Samples, on_grid

_JUMP_NS = 2.2e6  # a receiver's clock steps by a millisecond, and its bias with it
_ENOUGH_BIASES = 0.9
_LEAST_PULSES = 4
_NO_BIAS = (Setup.UNKNOWN, Setup.GNSS_UNCORRECTED)


class _Counted(NamedTuple):
    """For each pulse, how it is tied to the one before."""

    steps: Integers  # of Coarse Time, or 0 if no count ties the two
    excess_ns: Floats  # of the Slave's count over those steps
    bias_ns: Floats  # its own Clock Bias; NaN unless that was measured
    period: Integers


def _read_pulses(files: Sequence[Path], notes: list[str]) -> Iterator[Rows]:
    """The stream's pulses, with the files put in order as for decoding. What was done is added to `notes`."""
    parts, arranged = arrange(files)
    notes += arranged
    reader = Reader()
    last = b""
    for part in parts:
        if part.after_gap:
            yield reader.skip_gap().pulses
            last = b""
        before = reader.offset
        try:
            for chunk in read_range(part.path, part.start, part.stop, alone=len(parts) == 1):
                if reader.offset == before and not part.start and lacks_line_end(last, chunk):
                    yield reader.feed(b"\n").pulses
                yield reader.feed(chunk).pulses
                last = (last + chunk[-SIZE:])[-SIZE:]
        except CutArchiveError as error:
            if reader.offset == before:
                raise
            notes.append(str(error))
            yield reader.skip_gap().pulses
    yield reader.finish().pulses


def _count(pulses: Rows) -> _Counted:
    """Ties each of these pulses, all of records or all of frames, to the one before; leaves out lone ones."""
    before = pulses[np.maximum(np.arange(len(pulses)) - 1, 0)]
    cycles = pulses["cycle"] - before["cycle"]
    if len(pulses) and pulses["pulse"][0] == NO_PULSE:
        alike = (pulses["setup"] == before["setup"]) & (pulses["scale"] == before["scale"])
        steps = np.where(alike, pulses["coarse"] - before["coarse"], 0)
    else:  # records show a label only with an event
        steps = np.rint(cycles * (CYCLE_PS / 1000 / COARSE_NS)).astype(np.int64)
    excess_ns = (
        cycles * (CYCLE_PS // 1000) - steps * COARSE_NS + (pulses["fine_ps"] - before["fine_ps"]) / 1000
    )
    tied = (pulses["run"] == before["run"]) & (steps > 0)
    tied &= np.abs(excess_ns) <= MAX_RATE * steps * COARSE_NS + _JUMP_NS
    measured = pulses["has_bias"] & ~np.isin(pulses["setup"], _NO_BIAS)
    used = tied | np.roll(tied, -1)
    return _Counted(
        steps=np.where(tied, steps, 0)[used],
        excess_ns=np.where(tied, excess_ns, 0)[used],
        bias_ns=np.where(measured, pulses["bias_ps"] / 1000, np.nan)[used],
        period=pulses["period"][used],
    )


def slave_samples(files: Sequence[Path], use_bias: bool = True) -> Samples:
    """The Slave's clock minus GPS time, or minus the pulses where their Clock Bias is not known or used."""
    notes: list[str] = []
    pulses = joined(list(_read_pulses(files, notes)), PULSE)
    framed = pulses["pulse"] == NO_PULSE
    in_frames = pulses[framed & pulses["has_bias"]]
    in_records = pulses[~framed & (pulses["integrity"] <= Integrity.PAPER) & ~pulses["again"]]
    steps, excess_ns, bias_ns, periods = _count(max(in_frames, in_records, key=len))
    if len(steps) < _LEAST_PULSES:
        raise InputError(
            f"{files[0]}: it has {len(steps)} usable pulses; give a longer run with a working link from the "
            "Master"
        )
    if min(len(in_frames), len(in_records)) > 1:
        notes.append("the stream changes its format; only the one with more pulses is used")

    known = np.isfinite(bias_ns)
    if with_bias := use_bias and known.mean() >= _ENOUGH_BIASES:
        phase_ns = np.cumsum(excess_ns) + bias_ns
    else:
        steps[np.abs(excess_ns) > MAX_RATE * steps * COARSE_NS] = 0  # the receiver's clock jumped
        phase_ns = np.cumsum(np.where(steps > 0, excess_ns, 0))
        if use_bias:
            notes.append(
                f"only {known.mean():.0%} of the pulses show a measured Clock Bias, so none is used: "
                "the result includes the pulses' sawtooth or the receiver's own clock"
            )
    period = int(np.median(periods))
    steps[steps % period != 0] = 0
    places = np.cumsum(np.maximum(steps // period, 1))
    places -= places[0]
    phase_s = on_grid(places, phase_ns / NS, str(files[0]))
    breaks = places[1:][steps[1:] == 0]
    run = np.searchsorted(breaks, np.arange(len(phase_s)), "right") if len(breaks) else None
    sign = f"the Slave's clock minus {'GPS time' if with_bias else 'the pulses'}"
    return Samples(phase_s, period / COARSE_HZ, run, sign=sign, notes=tuple(notes))

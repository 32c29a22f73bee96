"""Judges a solo board whose test pulse is wired to all its inputs. See docs/tasks/selftest.md."""

import re
import time
from contextlib import closing
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..errors import InputError
from ..formats import native, records
from ..formats.link import Scale, State
from ..formats.options import within
from ..formats.records import CHANNELS, CORE_HZ, Format
from ..formats.solo import TEST_PULSE_HZ
from ..formats.timing import Timing
from ..formats.udp import is_udp
from ..stream.health import SAMPLE_NS, count_refusals, refusals_in_words
from ..stream.labels import whole_periods
from ..stream.sniff import is_masters
from ..time.scales import NS
from .checks import LONGER, Check, check_link_gate, check_phases
from .control import REPLY_S, Request
from .evidence import EdgeSeries, Evidence, gather
from .line_checks import check_lines
from .ports import Disconnected, open_source

SECONDS = 10.0
MAX_SECONDS = 600
MAX_SKEW_NS = 10
LEAST_PULSES = 4
LEAST_SPACINGS = 2
_MAX_BYTES = 16 << 20  # only a flood sends this much
_RECORD = re.compile(rb"#@[0-9A] [-0-9]{7} [0-9]{10} ")
_HISTOGRAM = native.SYNC + bytes([native.VERSION, native.Kind.HISTOGRAM])  # how such a frame begins
_LAST_HISTOGRAM_S = 1.5  # more, so that every line's falls within the usual time
_PULSE_NS = NS // TEST_PULSE_HZ
_NEAR_NS = 1000  # an edge further than this from its pulse's place is another edge
_LINK_JUMPER = "check the jumper from link_out0 to link"
_STATES: dict[int, str] = {
    State.NO_LINK: f"no packets come from the Master; {_LINK_JUMPER}",
    State.NO_PULSE: "the link works, but the receiver's pulse is missing; check the pulse cable",
    State.NO_MESSAGE: "the link works, but the receiver's messages are missing; check its serial line, "
    "baud rate and message set-up",
    State.NO_FIX: "the link works, but the receiver has no fix; check its antenna, and give it time",
    State.LOCKING: f"the link works, but the Master is still locking; {LONGER}",
    State.NO_RECEIVER: "the link works, but the receiver has fallen silent; check its power and cables, or "
    "unplug it and reset the board",
}


@dataclass(frozen=True)
class Report:
    """`checks` can be made on every board. Those in `optional` may be `unavailable`, which is no failure."""

    format: Format | None
    checks: list[Check]
    optional: list[Check] = field(default_factory=list)

    @property
    def passed(self) -> bool:
        return all(check.passes for check in (*self.checks, *self.optional))


def _check(name: str, faults: list[str], doubt: str, good: str, values: dict[str, Any]) -> Check:
    if faults:
        return Check(name, "failed", ". Also: ".join(faults), values)
    return Check(name, "untested" if doubt else "ok", doubt or good, values)


def _readout(seen: Evidence, baud: int | None) -> Check:
    unit = "frames" if seen.format == Format.NATIVE else "intervals"
    remedy = "use a shorter cable and no hub" if baud else "check the network and its receive buffer"
    candidates = {
        f"{seen.damaged} {unit} are damaged or missing; {remedy}, and stop other readers": seen.damaged,
        f"{seen.stray_bytes} bytes belong to nothing; {remedy}": seen.stray_bytes and not seen.damaged,
        f"the board lost {seen.lost} edges; look for an input that floats or oscillates": seen.lost,
        f"the board was reset {seen.resets} times; check its power and its clock": seen.resets,
        "the format changed during the test; run it again": seen.mixed,
    }
    good = f"format {seen.format}" + (f" at {baud} baud" if baud else " over UDP")
    doubt = f"no interval was whole; {LONGER}" if seen.format == Format.ASCII and not seen.checked else ""
    if seen.format == Format.PAPER:
        good += "; it has no check and no count of losses"
    else:
        good += f", {seen.checked} {unit} verified, nothing lost"
    names = ("checked", "damaged", "stray_bytes", "lost", "resets")
    values = {"baud": baud} | {name: getattr(seen, name) for name in names}
    return _check("readout", [text for text, applies in candidates.items() if applies], doubt, good, values)


def _link(seen: Evidence) -> Check:
    step = seen.period
    steps = whole_periods(np.array(seen.spacings, np.int64)).tolist()
    faults = []
    stopped = seen.marks and seen.since_mark >= Timing(CORE_HZ).first_heartbeat
    if seen.state not in (None, State.MARK):
        faults.append(_STATES.get(seen.state or 0, "the Master sends no marks"))
    elif stopped:
        faults.append(f"the marks stopped; {_LINK_JUMPER}")
    elif seen.state is None and not seen.marks:
        faults.append(
            "no marks came, but format paper takes none from the built-in source; change it with "
            f"`deepstamp configure PORT --format ascii`, or with a receiver {_LINK_JUMPER}"
        )
    if missed := sum(count // step - 1 for count in steps if count > step):
        faults.append(f"{missed} marks were missed; {_LINK_JUMPER}")
    if odd := [
        cycles for cycles, count in zip(seen.spacings, steps, strict=True) if not count or count % step
    ]:
        faults.append(
            f"two marks were {odd[0] / CORE_HZ:.6f} s apart; check that the board's clock and the receiver's "
            "pulse rate are those it was built for"
        )
    refusals = count_refusals(seen.health)
    link_errors = max(seen.link_errors, sum(refusals.values()))
    if link_errors:
        causes = f" ({refusals_in_words(refusals)})" if refusals else ""
        faults.append(f"{link_errors} link errors{causes}; {_LINK_JUMPER}, and keep it short")
    doubt = f"only {seen.marks} marks came; {LONGER}" if len(steps) < LEAST_SPACINGS else ""
    period_s = float(np.median(seen.spacings)) / CORE_HZ if steps else None
    source = "the built-in source, which is not GPS" if seen.scale == Scale.BUILT_IN else "a receiver"
    good = f"{seen.marks} marks, {period_s or 0:.8f} s apart, from {source}; no link errors"
    ringing_ns = int(seen.health["ringing"].max()) * SAMPLE_NS if len(seen.health) else None
    if ringing_ns:
        good += f"; its edges ring for up to {ringing_ns} ns, and 50 ns are allowed"
    values = {
        "marks": seen.marks,
        "period_s": period_s,
        "link_errors": link_errors,
        "built_in": seen.scale == Scale.BUILT_IN,
        "ringing_ns": ringing_ns,
        "refusals": {cause.word: count for cause, count in refusals.items()},
    }
    return _check("link", faults, doubt, good, values)


@dataclass
class _Tally:
    edges: int = 0
    extra: int = 0
    missing: int = 0
    jitter_ns: int | None = None


def _tally(all_series: list[EdgeSeries], channel: int) -> _Tally:
    tally = _Tally()
    for series in all_series:
        own = series.channels == channel
        edges = int(own.sum())
        extra = missing = 0
        if series.times_ns is not None:
            gaps = np.diff(series.times_ns[own])
            pulses = (gaps + _PULSE_NS // 2) // _PULSE_NS
            errors = np.abs(gaps - pulses * _PULSE_NS)
            extra = int((pulses == 0).sum())
            missing = int((pulses[pulses > 1] - 1).sum())
            exact = errors[(pulses > 0) & ((np.diff(series.marks[own]) == 0) | (errors > _NEAR_NS))]
            if len(exact):
                tally.jitter_ns = max(tally.jitter_ns or 0, int(exact.max()))
        # Each end of a series may cut a pulse off.
        surplus = edges - _pulses(series)
        tally.edges += edges
        tally.extra += max(extra, surplus if surplus > 2 else 0)
        tally.missing += max(missing, -surplus if surplus < -2 else 0)
    return tally


def _pulses(series: EdgeSeries) -> int:
    if series.seconds is not None:
        return round(series.seconds * TEST_PULSE_HZ)
    counts = np.bincount(series.channels)
    return round(float(np.median(counts[counts > 0]))) if counts.any() else 0


def _skews(all_series: list[EdgeSeries], channels: list[int]) -> dict[int, float]:
    """Each channel's usual lag behind the middle one of those that saw the same pulse."""
    lags: dict[int, list[float]] = {channel: [] for channel in channels}
    for series in all_series:
        chosen = np.isin(series.channels, channels)
        if series.times_ns is None or not chosen.any():
            continue
        times = series.times_ns[chosen]
        owners = series.channels[chosen]
        pulses = (times - times[0] + _PULSE_NS // 2) // _PULSE_NS
        for group in np.split(np.arange(len(times)), np.flatnonzero(np.diff(pulses)) + 1):
            if len(group) > 1:
                for owner, lag in zip(owners[group], times[group] - np.median(times[group]), strict=True):
                    lags[int(owner)].append(float(lag))
    return {channel: float(np.median(found)) for channel, found in lags.items() if found}


def _channel(seen: Evidence, channel: int, tally: _Tally, skew_ns: float | None, alone: bool) -> Check:
    pulses = sum(map(_pulses, seen.series))
    settings = seen.settings
    faults = []
    jumper = f"the jumper from the test pulse to input {channel}"
    if settings and channel not in settings.enabled:
        faults.append("it is switched off; use `deepstamp configure PORT --channels all`")
    elif not tally.edges and pulses >= LEAST_PULSES:
        cause = jumper if alone else "the wire at the test pulse's pin, since no input sees it"
        hint = (
            ""
            if settings
            else ", and that `deepstamp configure PORT` shows the channel switched on, and not among the OR "
            "channels"
        )
        if not len(seen.health) and seen.format != Format.NATIVE:
            hint += "; if the board was built with --inputs N, give that option here too"
        if settings and channel in settings.group:
            hint = ", and take the channel out of the OR with `deepstamp configure PORT --or-channels none`"
        faults.append(f"no edges; check {cause}{hint}")
    elif tally.extra:
        faults.append(f"{tally.extra} extra edges; shorten {jumper}, and run a ground wire beside it")
    elif tally.missing and not seen.lost:
        faults.append(f"{tally.missing} pulses are missing; reseat {jumper}, and check the hold-offs")
    elif (tally.jitter_ns or 0) > seen.tick_ns:
        faults.append(f"its pulses are irregular by {tally.jitter_ns} ns; reseat and shorten {jumper}")
    elif skew_ns is not None and abs(skew_ns) > MAX_SKEW_NS:
        cause = (
            "use jumpers of one length" if abs(skew_ns) < _NEAR_NS else "set all channels to the same edge"
        )
        faults.append(f"it is {abs(skew_ns):g} ns {'after' if skew_ns > 0 else 'before'} the others; {cause}")

    doubt = ""
    if tally.edges < LEAST_PULSES:
        doubt = f"too little was received whole; mend any other fault, or {LONGER}"
    elif tally.missing:
        doubt = f"{tally.missing} pulses are missing, but the board was losing edges; mend that first"
    good = f"{tally.edges} edges"
    if tally.jitter_ns is None:
        good += ", as many as expected; without marks, these records have no times to check"
    else:
        good += f", regular to {seen.tick_ns} ns" + ("" if skew_ns is None else f", skew {skew_ns:+g} ns")
    return _check(f"channel {channel}", faults, doubt, good, vars(tally) | {"skew_ns": skew_ns})


def _nothing_understood(data: bytes, baud: int | None) -> str:
    if not data:
        return (
            "nothing came; check the port, the power and the bitstream. In format paper, a board with no "
            "jumpers is silent too"
        )
    if is_masters(data):
        return "this is a Master's status stream; give the port of a board that was built as solo"
    remedy = (
        f"give the rate that it was built for with --baud, if not {baud}" if baud else "check the address"
    )
    return f"{len(data)} bytes came, but no record or frame; {remedy}"


def _inputs(seen: Evidence, stated: int | None) -> int:
    """How many channels the board has. Its own word counts, where it gives one."""
    if len(seen.health):
        return min(int(seen.health["inputs"][-1]), CHANNELS)
    return stated or CHANNELS


def _check_options(inputs: int | None, free_input: int | None) -> None:
    if inputs is not None:
        within("--inputs", inputs, 1, CHANNELS)
    if free_input is not None:
        within("--free-input", free_input, 0, CHANNELS - 1)


def judge(
    data: bytes, baud: int | None = records.BAUD, *, inputs: int | None = None, free_input: int | None = None
) -> Report:
    """Checks the readout, the link and each channel in what a solo board sent. `baud` is None for UDP.

    `inputs` is the number of channels, for a stream that does not say. `free_input` is a channel that has
    a signal unrelated to the board's clock in place of the test pulse.
    """
    _check_options(inputs, free_input)
    try:
        seen = gather(data)
    except InputError as error:
        return Report(Format.NATIVE, [Check("readout", "failed", str(error))])
    if seen.format is None:
        return Report(None, [Check("readout", "failed", _nothing_understood(data, baud))])
    built = _inputs(seen, inputs)
    absent = f"the board has no such channel; it is built with --inputs {built}"
    if free_input is not None and free_input >= built:
        raise InputError(f"--free-input is {free_input}, but {absent}")
    optional = [Check(f"channel {n}", "unavailable", absent) for n in range(built, CHANNELS)]
    optional += [check_link_gate(seen), check_phases(seen, free_input)]
    optional += check_lines(seen.lines, built, free_input)

    pulsed = seen if free_input is None else seen.without(free_input)
    tallies = {n: _tally(pulsed.series, n) for n in range(built) if n != free_input}
    skews = _skews(pulsed.series, [n for n, tally in tallies.items() if not tally.extra])
    some = any(tally.edges for tally in tallies.values())
    channels = [_channel(pulsed, n, tally, skews.get(n), some) for n, tally in tallies.items()]
    return Report(seen.format, [_readout(seen, baud), _link(seen), *channels], optional)


def _listen(port: str, baud: int, seconds: float) -> tuple[bytes, bool]:
    """What came, and whether the port closed early.

    Records do not hold the board's health. So a board that sends them is asked for it, as soon as they are
    seen and again near the end. The question changes nothing. A board with delay lines is heard for a
    little longer.
    """
    data = bytearray()
    with closing(open_source(port, baud)) as source:
        deadline = time.monotonic() + seconds
        questions = [] if is_udp(port) else [deadline - seconds, deadline - REPLY_S]  # the earliest times
        sends_records = False
        has_lines = False
        try:
            while (now := time.monotonic()) < deadline and len(data) < _MAX_BYTES:
                new = source.read()
                data += new
                sends_records = sends_records or bool(_RECORD.search(data[-len(new) - records.SIZE :]))
                if sends_records and questions and now >= questions[0]:
                    source.write(Request().bytes)
                    questions.pop(0)
                if not has_lines and _HISTOGRAM in data[-len(new) - len(_HISTOGRAM) :]:
                    has_lines = True
                    deadline += _LAST_HISTOGRAM_S
        except Disconnected:
            return bytes(data), True
    return bytes(data), False


def selftest(
    port: str,
    *,
    baud: int = records.BAUD,
    seconds: float = SECONDS,
    inputs: int | None = None,
    free_input: int | None = None,
) -> Report:
    """Checks the inputs, link and readout of the solo board on `port`, whose test pulse goes to every input.

    It listens for `seconds`, or until the port closes. `baud` is the port's speed in bits a second. `inputs`
    is how many inputs the board has, and is needed only for a replayed recording. `free_input` is the number
    of an input that gets a generator's signal of 1 to 10 kHz instead of the test pulse. No setting is
    changed, and nothing is sent to a port on which no record has been seen.

    Returns a report. Its `passed` is true if all is well, and each of its `checks` has a `name`, a `result`,
    and a `text` that says what was seen and what to do.
    """
    if not 0 < seconds <= MAX_SECONDS:
        raise InputError(f"--seconds is {seconds:g}; it must be above 0, and at most {MAX_SECONDS}")
    _check_options(inputs, free_input)
    data, closed = _listen(port, baud, seconds)
    report = judge(data, None if is_udp(port) else baud, inputs=inputs, free_input=free_input)
    if closed:
        first = report.checks[0]
        note = "; the port then closed early, so check the cable if this is a board"
        report.checks[0] = replace(first, text=first.text + note, values=first.values | {"closed": True})
    return report

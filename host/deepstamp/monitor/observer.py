"""Turns a board's bytes into observations, however they are cut, without decoding any event."""

import re
import struct
import zlib
from functools import cache
from typing import Protocol

from ..formats import link, native, records, status
from ..formats.link import State
from ..formats.native import Kind
from ..formats.records import CORE_HZ, COUNT_MAX, SAMPLES_PER_CYCLE, SIZE, STATUS_BASE
from ..raw.folder import MASTER
from ..stream.frame_scan import Frame, FrameScanner
from .observation import Counters, Observation, Source

_MONITOR = re.compile(rb"#@A (\d{7}) (\d{5})(\d{5}) (\d{10})\r?\n")
_EVENTS = re.compile(rb"(?:#@\d [-+\d]\d{6} \d{10} \d{10}\r?\n)+")
_LINE_BYTES = SIZE + 1  # with a carriage return
_STATES: tuple[State | None, ...] = (None, *State)
_CRC_RESIDUE = 0x2144DF1C
_MASTER = struct.Struct("<2sBI20s8Hii")  # `status.FRAME`, as far as `spare`
_NO_LINK_TICKS = 3 * CORE_HZ * SAMPLES_PER_CYCLE // 2  # as long as `ascii` waits before it says so
_WRAP = 1 << 32


class Observer(Protocol):
    events: int  # since the latest observation

    def feed(self, data: bytes, host_ns: int) -> list[Observation]:
        """What these bytes complete. They had all arrived by `host_ns`."""

    def gap(self) -> None:
        """The host was not listening here, so bytes may be missing through no fault of the board."""


def observer_for(unit: str) -> Observer:
    return MasterObserver() if unit == MASTER else SlaveObserver()


def _show_packet(seen: Observation, packet: dict[str, int]) -> None:
    seen.state, seen.fast = _STATES[packet["state"]], bool(packet["fast"])
    seen.setup, seen.scale, seen.satellites = packet["setup"], packet["scale"], packet["satellites"]
    seen.coarse = packet["coarse"] or None
    if packet["bias_age"] and seen.coarse:
        seen.bias_ps = packet["measured_ps"]
        seen.bias_coarse = seen.coarse - packet["bias_age"] * link.coarse_step(packet["fast"])


class MasterObserver:
    def __init__(self) -> None:
        self._held = self._frame = b""
        self._offset = self._stray = self.events = 0
        self._last: tuple[int, list[int]] | None = None
        self._after_gap = False

    def gap(self) -> None:
        self._offset += len(self._held)
        self._held, self._after_gap = b"", True

    def feed(self, data: bytes, host_ns: int) -> list[Observation]:
        data, size, found = self._held + data, status.FRAME.frame_bytes, []
        used = at = 0
        while 0 <= (at := data.find(status.SYNC, at)) <= len(data) - size:
            if data[at + 2] != status.VERSION or zlib.crc32(data[at : at + size]) != _CRC_RESIDUE:
                at += 1
                continue
            self._stray += at - used
            frame = data[at : at + size]
            if frame != self._frame or not (self._last and self._last[0]):  # a network may repeat a datagram
                seen = Observation(Source.MASTER, host_ns, self._offset + at + size)
                found.append(self._observe(data, at, seen))
            self._frame = frame
            used = at = at + size
        keep = max(used, len(data) - size)
        self._stray += keep - used
        self._held, self._offset = data[keep:], self._offset + keep
        return found

    def _observe(self, data: bytes, at: int, seen: Observation) -> Observation:
        _, _, sequence, packet, *totals, seen.clock_bias_ps, seen.clock_drift = _MASTER.unpack_from(data, at)
        _show_packet(seen, link.PACKET.unpack(int.from_bytes(packet, "little")))
        seen.sequence, seen.after_gap = sequence, self._after_gap
        step = (sequence - self._last[0]) % _WRAP if self._last else 1
        seen.reset = step > _WRAP // 2 or sequence == 0 or step == 0
        joined = self._last if not seen.after_gap else None
        before = [0] * len(totals) if seen.reset else joined[1] if joined else totals
        seen.counters = Counters(*[(now - then) & 0xFFFF for now, then in zip(totals, before, strict=True)])
        if joined and not seen.reset:
            seen.missing_frames, seen.damaged_bytes = step - 1, self._stray
        self._last, self._stray, self._after_gap = (sequence, totals), 0, False
        return seen


@cache
def _status_bits(digits: bytes) -> tuple[State | None, bool, int, int, bool, int, bool, bool]:
    bits = records.STATUS_BITS.unpack(int(digits) - STATUS_BASE)
    mark = bool(bits["fast"]), bits["setup"], bits["scale"], bool(bits["predicted"])
    return _STATES[bits["state"]], *mark, bits["link_errors"], bool(bits["boot"]), bool(bits["drifting"])


class SlaveObserver:
    """Reads all three formats, and follows a change from one to another."""

    def __init__(self) -> None:
        self._scanner = FrameScanner()
        self._offset = 0  # of what the scanner gives next
        self._text = b""  # an unfinished line
        self.events = self._stray = self._missing = self._in_transit = 0  # since the last observation
        self._last_event = b""
        self._crc = 0
        self._joined = False  # nothing is known of what came before
        self._after_gap = self._reset = self._whole = False
        self._next: tuple[int, int, int] | None = None  # the boot, sequence and events of the next frame
        self._totals: list[int] | None = None
        self._mark_tick: int | None = None
        self._packet_tick: int | None = None

    def gap(self) -> None:
        self._offset += self._scanner.held
        self._scanner, self._text, self._last_event = FrameScanner(), b"", b""
        self._joined, self._after_gap = False, True
        self._mark_tick = self._packet_tick = None

    def feed(self, data: bytes, host_ns: int) -> list[Observation]:
        found: list[Observation] = []
        for part in self._scanner.feed(data):
            if isinstance(part, Frame):
                self._offset += part.size
                if part.readable and part.kind != Kind.REPLY:
                    self._frame(part, host_ns, found)
            else:
                self._offset += len(part)
                self._lines(self._text + part, host_ns, found)
        return found

    def _begin(self, source: Source, host_ns: int, offset: int) -> Observation:
        seen = Observation(source, host_ns, offset, events=self.events, after_gap=self._after_gap)
        seen.damaged_bytes = self._stray if self._joined else 0
        self.events = self._stray = 0
        self._joined, self._after_gap = True, False
        return seen

    def _lines(self, text: bytes, host_ns: int, found: list[Observation]) -> None:
        at, origin = 0, self._offset - len(text)
        for match in _MONITOR.finditer(text):
            if match.start() > at:
                self._event_lines(text[at : match.start()])
            at = match.end()
            found.append(self._record(match, host_ns, origin + at))
        keep = max(at, text.rfind(b"\n") + 1, len(text) - _LINE_BYTES)
        if keep > at:
            self._event_lines(text[at:keep])
        self._text = text[keep:]

    def _event_lines(self, text: bytes) -> None:
        count = len(text) // SIZE
        if (
            len(text) % SIZE
            or text[::SIZE].count(b"#") != count
            or text[SIZE - 1 :: SIZE].count(b"\n") != count
        ):
            runs = b"".join(_EVENTS.findall(text))
            self._stray += len(b"".join(text.split())) - len(b"".join(runs.split()))
            text = runs.replace(b"\r", b"")
        if text:
            self._crc, self._last_event = zlib.crc32(text, self._crc), text[-SIZE:]
            self.events += len(text) // SIZE

    def _record(self, match: re.Match[bytes], host_ns: int, offset: int) -> Observation:
        lost, digits, check, count = match.groups()
        line, cycles, joined = match[0], int(count), self._joined
        passes = zlib.crc32(line[: records.CHECK.start], self._crc) & 0xFFFF == int(check)
        self._crc = zlib.crc32(line[records.CHECK.start : SIZE - 1] + b"\n")
        event, self._last_event, predicted = self._last_event, b"", False
        if int(digits) == STATUS_BASE and not int(check):
            seen = self._begin(Source.PAPER, host_ns, offset)
            seen.state = State.MARK
        else:
            seen = self._begin(Source.ASCII, host_ns, offset)
            state, fast, setup, scale, predicted, link_errors, boot, drifting = _status_bits(digits)
            seen.reset = boot and cycles == COUNT_MAX
            if seen.reset:
                seen.damaged_bytes, self._next = 0, None
            elif joined and not passes:
                seen.damaged_bytes += (seen.events + 1) * SIZE
                return seen
            seen.state, seen.lost, seen.link_errors = state, int(lost), link_errors
            if not seen.reset:
                seen.fast, seen.setup, seen.scale, seen.drifting = fast, setup, scale, drifting
        if cycles < COUNT_MAX and not seen.damaged_bytes:
            seen.cycles = cycles
            if _EVENTS.fullmatch(event) and (label := int(event[records.COARSE.start : records.COARSE.stop])):
                if seen.state == State.MARK:
                    seen.coarse = label + round(cycles * link.COARSE_HZ / CORE_HZ)
                if not predicted:
                    seen.bias_coarse = label
                    seen.bias_ps = 1000 * int(event[records.BIAS.start : records.BIAS.stop])
        return seen

    def _frame(self, frame: Frame, host_ns: int, found: list[Observation]) -> None:
        header = frame.header
        self._stray, self._text = self._stray + len(self._text.strip()), b""
        boot, sequence, events = header["boot"], header["sequence"], header["events"]
        if self._next and boot == self._next[0]:
            step = (sequence - self._next[1]) % _WRAP
            if step > _WRAP // 2:  # late or repeated
                if self._missing:
                    self._missing -= 1
                    self._in_transit = max(self._in_transit - frame.events, 0)
                    self.events += frame.events
                return
            if self._joined:
                self._missing += step
                self._in_transit += (events - self._next[2]) % _WRAP
        elif self._next or (sequence == 0 and not self._joined):
            self._reset, self._stray = True, 0
            self._totals = [0] * (1 + records.CHANNELS)
            self._mark_tick = self._packet_tick = None
        self._next = boot, sequence + 1, events + frame.events
        self.events += frame.events
        if frame.kind not in (Kind.PACKET, Kind.STATUS):
            return
        seen = self._begin(
            Source.PACKET if frame.kind == Kind.PACKET else Source.STATUS, host_ns, self._offset
        )
        seen.reset, seen.missing_frames, seen.lost_in_transit = self._reset, self._missing, self._in_transit
        self._reset, self._missing, self._in_transit = False, 0, 0
        tick = header["cycle"] * SAMPLES_PER_CYCLE
        if seen.missing_frames:
            self._mark_tick = self._packet_tick = None
        if frame.kind == Kind.PACKET:
            packet = frame.packet()
            _show_packet(seen, packet)
            self._packet_tick = tick = tick + packet["sample"]
            if seen.state == State.MARK:
                if self._mark_tick is not None:
                    seen.cycles = (tick - self._mark_tick) / SAMPLES_PER_CYCLE
                self._mark_tick = tick
        else:
            self._status(frame, seen, tick)
        seen.tick = tick
        found.append(seen)

    def _status(self, frame: Frame, seen: Observation, tick: int) -> None:
        fields = frame.status()
        totals = [fields["link_errors"], *(fields[name] for name in native.LOST)]
        before, self._totals = self._totals or totals, totals
        seen.link_errors = (totals[0] - before[0]) & 0xFFFF
        seen.lost_by_channel = tuple((a - b) % _WRAP for a, b in zip(totals[1:], before[1:], strict=True))
        seen.lost = sum(seen.lost_by_channel)
        if self._packet_tick is None:
            self._packet_tick = tick
        if tick - self._packet_tick > _NO_LINK_TICKS:
            seen.state = State.NO_LINK

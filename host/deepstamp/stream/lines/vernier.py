"""Refines the 2 ns instants in a run of frames, with all of a Slave's delay lines.

Rows keep the order in which the Slave sent them, which is that of their 2 ns times. Nothing sorts them again.
So two events on different channels may be out of order by less than a sample, as their delays can make them.
"""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...events import Flag
from ...formats.fine import LANES, LINK_LANE
from ...formats.native import Kind
from ...formats.records import CHANNELS
from ...formats.settings import SETTINGS
from ...state import Resumable, State, part_of
from ...stats.arrays import Integers, Rows, joined
from ..columns import highest, previous
from ..edges import Edges
from ..frame_marks import SAMPLE_PS, SAMPLE_SIGMA_PS, StartEdges
from ..frame_order import Ordered
from ..frame_scan import Headers
from ..output import Output
from .batch import Batch, Flips, Share
from .bins import OLDEST_CYCLES, Bins
from .codes import LaneEdges, within_samples
from .frames import CodePairing, is_fine, read_polarities, read_start_edges
from .health import LINE, LineState
from .line import Line, Refined
from .probation import PROBATION_CYCLES, Probation
from .standing import STANDING, HealthLog

_NO_LANE = LANES  # of an event whose codes are missing
_ALL_CHANNELS = (1 << CHANNELS) - 1


class Vernier(Resumable):
    """A `patient` one adds `doubts` to the output, and holds each pulse until none can reach it."""

    STATE = (
        "_active",
        "_first_cycle",
        "_horizon",
        "_run",
        "_pairing",
        "_status_cycle",
        "_probation",
        "_heard",
        "_bins",
        "_log",
    )

    def __init__(self, output: Output, patient: bool) -> None:
        self._output = output
        self._patient = patient
        self._active = False  # this run has had a frame that only a fine build sends
        self._first_cycle = 0  # of the first such frame
        self._horizon = 0  # the highest cycle of any frame since then
        self._run = 0  # the latest that was active
        self._pairing = CodePairing()
        self._status_cycle = 0
        self._probation = Probation()
        self._bins = Bins()
        self._log = HealthLog()
        self._lines: list[Line] = []  # by lane; none until the stream proves to be fine
        self._heard: list[int] = []  # the lanes that have had a histogram

    def state(self) -> State:
        arrays = super().state()
        for line in self._lines:
            arrays |= {f"line{line.lane}/{key}": array for key, array in line.state().items()}
        return arrays

    def restore(self, state: Mapping[str, NDArray[Any]]) -> None:
        super().restore(state)
        if part_of(state, "line0"):
            self._lines = [Line(lane) for lane in range(LANES)]
        for line in self._lines:
            line.restore(part_of(state, f"line{line.lane}"))

    @property
    def held(self) -> int:
        """How many pulses wait."""
        return self._probation.held

    @property
    def complete(self) -> int:
        """The cycle before which every pulse has left."""
        return self._probation.complete

    def health(self, offset: int) -> Rows:
        """A row of `lines` for each line that has had an edge or a histogram, as things stand at `offset`."""
        if not self._lines:
            return np.empty(0, LINE)
        lanes = np.arange(LANES)
        standings = joined([line.standing for line in self._lines], STANDING)
        latest = self._bins.latest
        rows = self._log.rows(lanes, standings, latest, latest.in_effect)
        rows = rows[np.isin(rows["lane"], self._heard) | (rows["edges"] > 0)]
        overdue = (self._horizon - rows["cycle"] > OLDEST_CYCLES) & (rows["state"] < LineState.STUCK)
        rows["state"][overdue] = LineState.UNMEASURED
        rows["run"] = self._run
        rows["cycle"] = self._horizon
        rows["offset"] = offset
        return rows

    def begin_run(self) -> None:
        """After a reset or a gap, nothing that was learnt of the lines may be used."""
        self._active = False
        self._probation.begin_run()

    def add(self, frames: Ordered, counts: Integers, edges: Edges) -> StartEdges | None:
        """Refines `edges`, of which each frame holds `counts`. Returns the packets' edges, in a fine run.

        Call it before the totals have the settings in these frames.
        """
        headers = frames.headers
        first = 0
        if not self._active:
            if not len(fine_frames := is_fine(headers).nonzero()[0]):
                return None
            first = int(fine_frames[0])
            self._activate(headers.cycle.item(first))
        horizons = highest(np.where(np.arange(len(counts)) < first, 0, headers.cycle), self._horizon)
        self._horizon = int(horizons[-1])
        reaches = np.maximum(horizons - PROBATION_CYCLES + 1, self._first_cycle)  # later edges still wait

        batch = Batch(frames, self._run, reaches, self._flips(headers, first), self._bins)
        link = self._share_of_link(headers, first)
        refined = batch.refine([*self._shares_of_channels(frames, counts, edges), link])
        self._report(batch)
        start_edges = StartEdges.sampled(int(link.through[-1]))
        if of_link := refined.pop(LINK_LANE, None):
            _refine_start_edges(start_edges, of_link)
            self._probation.opening.add(of_link.lessons)
        _refine_edges(edges, refined.values())
        return start_edges

    def pass_on(self, pulses: Rows, complete: int, at_once: bool = False) -> None:
        """Takes the pulses before the cycle `complete`, and gives the output those that may leave."""
        if self._active and self._patient and not at_once:
            complete = min(complete, self._horizon - PROBATION_CYCLES)
        self._output.pulses.append(self._probation.exchange(pulses, self._output.run, complete, at_once))

    def _activate(self, cycle: int) -> None:
        self._log.remember(self.health(offset=0))
        self._active = True
        self._bins = Bins()
        self._first_cycle = cycle
        self._horizon = 0
        self._run = self._output.run
        self._pairing = CodePairing()
        self._status_cycle = 0
        self._lines = self._lines or [Line(lane) for lane in range(LANES)]
        for line in self._lines:
            line.forget()
        if self._patient:
            self._probation.opening.begin(cycle)

    def _flips(self, headers: Headers, first: int) -> Flips:
        """Those from the frame at `first` on. If the polarities were not known, all may have changed."""
        settings = self._output.totals.settings
        statuses = (headers.kind == Kind.STATUS.value).nonzero()[0]
        polarities = read_polarities(headers, statuses)
        changes = polarities ^ previous(polarities, SETTINGS.field("falling", settings or 0))
        if settings is None:
            changes[:1] = _ALL_CHANNELS
        changes = changes[statuses >= first]
        statuses = statuses[statuses >= first]
        cycles = np.append(self._status_cycle, headers.cycle[statuses])
        self._status_cycle = int(cycles[-1])
        flipped = changes.nonzero()[0]
        return Flips(frames=statuses[flipped], channels=changes[flipped], since=cycles[flipped])

    def _shares_of_channels(self, frames: Ordered, counts: Integers, edges: Edges) -> Iterator[Share]:
        """An event whose code is lost, or that no Slave can have sent, is in no share."""
        codes, paired = self._pairing.add(frames, counts)
        lanes = edges["channel"].astype(np.uint8)
        if counts[~paired].any():
            lanes[~paired.repeat(counts)] = _NO_LANE
        if edges["flags"].any():
            lanes[edges["flags"] & Flag.DAMAGED.value != 0] = _NO_LANE
        samples = edges["fine_ps"].astype(np.uint16) // SAMPLE_PS
        all_edges = LaneEdges(cycles=edges["cycle"], samples=samples, codes=codes)
        through = counts.cumsum()
        by_lane = lanes.argsort(kind="stable")  # several times as fast as a search for each lane
        end = 0
        for line in self._lines[:CHANNELS]:
            start = end
            end += int(np.count_nonzero(lanes == line.lane))
            numbers = by_lane[start:end]
            yield Share(line=line, edges=all_edges.take(numbers), numbers=numbers, through=through)

    def _share_of_link(self, headers: Headers, first: int) -> Share:
        """The start edges of the packets from the frame at `first` on."""
        is_packet = headers.kind == Kind.PACKET.value
        packets = is_packet.nonzero()[0]
        numbers = (packets >= first).nonzero()[0]
        edges = read_start_edges(headers, packets[numbers])
        return Share(line=self._lines[LINK_LANE], edges=edges, numbers=numbers, through=is_packet.cumsum())

    def _report(self, batch: Batch) -> None:
        """Adds the batch's rows of `lines` and `doubts` to the output."""
        if (health := batch.health(self._log)) is not None:
            self._log.remember(health)
            self._output.lines.append(health)
            self._heard = sorted({*self._heard, *np.bincount(health["lane"]).nonzero()[0].tolist()})
        if self._patient and len(doubts := batch.doubts()):
            self._output.doubts.append(doubts)
            self._probation.doubts.add(doubts[doubts["lane"] == LINK_LANE])


def _refine_edges(edges: Edges, channels: Iterable[Refined]) -> None:
    """Gives the edges that have codes their times from those."""
    vernier_ps = np.zeros(len(edges), np.int16)
    sigma_ps = np.full(len(edges), SAMPLE_SIGMA_PS, np.int16)
    for refined in channels:
        times = refined.times
        variance = times.variance + np.square(times.offset_sigma_ps)
        vernier_ps[refined.places] = np.rint(within_samples(times)).astype(np.int16)
        sigma_ps[refined.places] = np.rint(np.sqrt(variance)).astype(np.int16)
    edges["fine_ps"] = edges["fine_ps"] + vernier_ps
    edges["sigma_ps"] = sigma_ps


def _refine_start_edges(start_edges: StartEdges, link: Refined) -> None:
    """Unlike events, these are not moved `within_samples`. That would bias the mean that the fit takes."""
    start_edges.vernier_ps[link.places] = np.rint(link.times.vernier_ps)
    start_edges.edge_sigma_ps[link.places] = np.rint(np.sqrt(link.times.variance))
    start_edges.offset_sigma_ps[link.places] = link.times.offset_sigma_ps

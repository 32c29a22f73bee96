"""Results that an earlier deepstamp wrote, and that must be kept because some of their raw files are gone.

That decoder's state cannot be resumed. So the last file that it read is decoded again, to lead up to the
new bytes, and the events that are already there are skipped.
"""

import csv
import json
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

import numpy as np

from ...errors import InputError
from ...events import NO_TIME
from ...raw.order import Part, natural, plain_name
from ...stats.arrays import Rows
from ...tables import read_metadata
from ..decoder import Decoder
from ..from_files import Stream
from ..live_time import LIVE
from ..summary import ANY_DATE
from .tasks import INTERVALS, PART, SUMMARY, Job

_REFIT_NS = 10**6  # more than two versions' times for one event can differ
_COUNTS_OF_EVENTS = ("events", "flagged", "selected")
_COUNTS_OF_BYTES = (
    *("lost", "lost_in_transit", "damaged_bytes", "damaged_intervals", "cut_files", "gaps", "restarts"),
    *("missing_frames", "repeated_frames", "reordered_frames", "damaged_frames", "setting_changes"),
    *("time_steps", "outlying_edges", "phase_jumps"),
)


@dataclass(frozen=True, kw_only=True)
class Kept:
    """What is known of the kept results. All of it is JSON."""

    parts: int  # Parquet files with a lower number are kept
    sizes: dict[str, int | None]  # the bytes read of each raw file, by name; None is all
    latest_unix_ns: int  # of their events
    summary: dict[str, Any]
    intervals: list[list[int]]

    @classmethod
    def of(cls, folder: Path, names: Iterable[str], latest_unix_ns: int) -> Self:
        """From a Slave's complete folder, which has the events of the raw files with these names."""
        sizes: dict[str, int | None] = dict.fromkeys(names)
        numbered = {path: int(m[1]) for path in folder.glob("day=*/*") if (m := PART.fullmatch(path.name))}
        for path in sorted(numbered, key=numbered.__getitem__):
            for source in read_metadata(path).get("inputs", ()):
                raw = Path(source["name"])
                sizes[plain_name(raw)] = source["bytes"] if plain_name(raw) == raw.name else None
        _, *rows = csv.reader((folder / INTERVALS).read_text().splitlines())
        return cls(
            parts=max(numbered.values(), default=-1) + 1,
            sizes=sizes,
            latest_unix_ns=latest_unix_ns,
            summary=json.loads((folder / SUMMARY).read_bytes()),
            intervals=[list(map(int, row)) for row in rows],
        )

    def still_to_read(self, parts: Sequence[Part], folder: Path) -> list[Part]:
        """The last of these parts that was read before, and all after it."""
        known = [plain_name(part.path) in self.sizes for part in parts]
        if not any(known):
            return list(parts)
        last = len(parts) - 1 - known[::-1].index(True)
        if not all(known[:last]):
            raise InputError(
                f"{parts[known.index(False)].path} comes before events in {folder} whose raw files are gone; "
                "give all the files and --redo, or decode this one into another folder"
            )
        lead_in, *new = parts[last:]
        if new and plain_name(lead_in.path) != max(self.sizes, key=lambda name: natural(Path(name))):
            new[0] = new[0]._replace(after_gap=True)  # the files between them are gone
        return [lead_in._replace(after_gap=False), *new]

    def repeated(self, first: Part, job: Job) -> tuple[int, Decoder]:
        """How many events from `first` on are among the kept ones, and a decoder that has read just those."""
        everything = replace(job, options=job.options | {"channels": None, "start": None, "stop": None})
        stream = Stream(everything.decoder())
        name = plain_name(first.path)
        if name not in self.sizes:
            return 0, stream.decoder
        count = 0
        later: list[int] = []  # a file that was growing may have been read to less than its recorded size
        for chunks in (stream.feed(first._replace(stop=self.sizes[name]), alone=False), None):
            for events in chunks or stream.decoder.finish_chunks():
                dated = (events["flags"] & ANY_DATE == 0) & (events["unix_ns"] != NO_TIME)
                rows = np.flatnonzero(dated & (events["unix_ns"] > self.latest_unix_ns + _REFIT_NS))
                later += (count + rows[:1]).tolist()
                count += len(events)
        return min(later, default=count), stream.decoder

    def with_summary(self, new: dict[str, Any], repeated: dict[str, Any]) -> dict[str, Any]:
        """The summary of all. `repeated` is that of the bytes which both this and `new` cover."""
        old = self.summary
        whole = {key: old.get(key) if value is None else value for key, value in new.items()}
        for key in _COUNTS_OF_EVENTS:
            whole[key] = old[key] + new[key]
        for key in _COUNTS_OF_BYTES:
            whole[key] = max(old[key] + new[key] - repeated[key], 0)
        for key in ("lost_by_channel", "held_off_by_channel"):
            if old[key] and new[key]:
                whole[key] = (np.add(old[key], new[key]) - (repeated[key] or 0)).tolist()
        for key in ("boots", "clock_offsets_s", "pulses_follow"):
            whole[key] = list(dict.fromkeys(old[key] + new[key]))
        words = old["flags"] | new["flags"]
        whole["flags"] = {word: old["flags"].get(word, 0) + new["flags"].get(word, 0) for word in words}
        note = (
            f"the first {old['selected']} events are kept as an earlier deepstamp decoded them, since some "
            "of their raw files are gone; to decode them again, give all the files and --redo"
        )
        fresh = [text for text in new["warnings"] if text not in repeated["warnings"]]
        whole["warnings"] = list(dict.fromkeys([*old["warnings"], note, *fresh]))
        return whole

    def with_intervals(self, new: Rows, repeated: Rows) -> Rows:
        """The live intervals of all. `repeated` is as for `with_summary`."""
        old = np.array([tuple(row) for row in self.intervals], LIVE)
        undated = np.flatnonzero(new["start_gps_ns"] == NO_TIME)
        new = np.delete(new, undated[: np.count_nonzero(repeated["start_gps_ns"] == NO_TIME)])
        if len(dated := old[old["stop_gps_ns"] != NO_TIME]):
            early = (new["start_gps_ns"] != NO_TIME) & (new["start_gps_ns"] < dated["stop_gps_ns"][-1])
            new["start_gps_ns"][early] = dated["stop_gps_ns"][-1]
            new["start_unix_ns"][early] = dated["stop_unix_ns"][-1]
            new["live_ns"][early] = (new["stop_gps_ns"] - new["start_gps_ns"])[early]
        return np.concatenate([old, new[new["live_ns"] > 0]])

"""Everything that a decoder's summary takes from the bytes."""

from dataclasses import dataclass, field, fields

from ..state import Resumable


@dataclass
class Totals(Resumable):
    """Counts since the start of the stream, and the latest of what it said about its board."""

    records: int = 0
    frames: int = 0  # whose CRC is right, with repeats and replies
    events: int = 0  # rows of `edges` given
    lost: int = 0  # edges that the Slave had no room for, and `lost_in_transit`
    restarts: int = 0
    stray_bytes: int = 0  # in no whole record or frame, and not white space
    nul_bytes: int = 0  # of those
    inner_stray_bytes: int = 0  # of those, the ones with a record or a frame both before and after them
    setups: list[int] = field(default_factory=list)  # each `link.Setup` that a verified mark has had

    # Records
    record_format: str | None = None  # `ascii` or `paper`, whichever the latest records were in
    damaged_intervals: int = 0
    damaged_bytes: int = 0  # in those intervals
    starts_unverified: bool = False  # the first interval failed its check, as when the stream begins in it
    ends_unverified: bool = False  # no monitoring record closed the last interval

    # Frames
    missing_frames: int = 0
    repeated_frames: int = 0
    reordered_frames: int = 0
    damaged_frames: int = 0
    lost_in_transit: int = 0  # events in frames that never came, or came too late
    lost_by_channel: list[int] | None = None  # None until a run of frames has begun
    held_off_by_channel: list[int] | None = None  # the same
    board: int | None = None
    boots: list[int] = field(default_factory=list)  # the first thousand, each once
    gateware: int | None = None
    settings: int | None = None  # packed; `tables.known_settings` unpacks them
    setting_changes: int = 0

    def describe_missing_frames(self) -> str:
        """How many frames have gone missing, and the likely causes, as a warning."""
        return (
            f"{self.missing_frames} frames are missing, with {self.lost_in_transit} events; either nothing "
            "was reading the port, or the computer read it too late. On UDP, raise net.core.rmem_max"
        )


Totals.STATE = tuple(column.name for column in fields(Totals))

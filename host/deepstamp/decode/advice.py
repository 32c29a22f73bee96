"""The warnings in a decoder's summary."""

from collections import Counter
from typing import Any

import numpy as np

from ..events import Flag
from ..formats.records import Format
from ..readout.intervals import IntervalReader
from ..stream.record_scan import Scanner
from ..time.scales import LeapTable
from ..units import counted
from .tally import Tally

BEFORE_BUILD = (
    "the receiver's date is before the Master was built, as after a week rollover, so events have no time; "
    "update the receiver's firmware"
)


def warnings_for(
    totals: dict[str, Any],
    reader: IntervalReader,
    scanner: Scanner,
    tally: Tally,
    leaps: LeapTable,
    framed: bool,
) -> list[str]:
    """`totals` is the rest of the summary. `framed` says that the stream has had native frames."""
    flags, stray, nuls = Counter(totals["flags"]), scanner.stray_bytes, 0 if framed else scanner.nul_bytes
    restarts, steps, missing, jumps, gaps = (
        totals[name] for name in ("restarts", "time_steps", "missing_frames", "phase_jumps", "gaps")
    )
    expired, paper = tally.latest_unix_ns >= leaps.expires_unix_ns, reader.format == Format.PAPER
    expiry = np.datetime64(leaps.expires_unix_ns, "ns").astype("M8[D]")
    candidates = {
        "no fibre delay was given, so all times are early by that delay; give --fiber-delay, or set "
        "fiber_delay in the file that --site names": "fiber_delay" not in totals["delays"],
        f"the leap-second table expired on {expiry}, and later events use its last GPS-UTC, "
        f"{leaps.offsets_s[-1]} s; update it with: pip install --upgrade tzdata": expired,
        "format `paper` has no checksum and no loss count: these times are unverified": paper,
        "the first interval is unverified: the stream begins inside it, or it is damaged": (
            reader.starts_unverified
        ),
        "the last interval is unverified: the stream ends inside it, or it is damaged": (
            reader.ends_unverified
        ),
        f"{stray} bytes are not part of any whole record{' or frame' * framed}: "
        "a cut, noise, or a terminal program's banner or time stamps": stray,
        f"{nuls} bytes are NULs, as a power cut leaves; records may be missing there": nuls,
        f"the recording has {counted(gaps, 'gap')}; what the Slave sent meanwhile is missing, and only "
        "native frames count that as lost": gaps,
        f"{missing} frames are missing, with {totals['lost_in_transit']} events; the host read too "
        "late, or on UDP net.core.rmem_max is too small": missing,
        f"the pulses jumped against the Slave's clock {counted(jumps, 'time')}, or did not agree across a "
        "gap; check the receiver, the fibre delay and allan_deviation": jumps,
        "the board has no receiver and counts from its power-up: these times are not UTC": (
            flags[Flag.NOT_GPS.words]
        ),
        BEFORE_BUILD: flags[Flag.BEFORE_BUILD.words],
        f"{counted(reader.damaged_intervals, 'interval')} failed the check: records are wrong or missing "
        "there, or files are, and the count of lost events may be too": reader.damaged_intervals,
        f"{tally.unplaced} events have no time, and so were left out by --from and --to": tally.unplaced,
        f"the Slave restarted {counted(restarts, 'time')}, and lost what it held": restarts,
        f"Coarse Time stepped against the Slave's own count {counted(steps, 'time')}; check the receiver, "
        f"and the order of the files{'; records lost on the way look the same' * paper}": steps,
        "no event has a time, since the Slave had no marks; `deepstamp diagnose` says why": (
            flags[Flag.NO_TIME.words] == totals["events"] > flags[Flag.BEFORE_BUILD.words]
        ),
        "the receiver sends no xPPSOffset block, so times may be 0.5 ms off; turn that block on, or "
        "state the set-up with --pulse-on when the Master is made": flags[Flag.PULSE_UNKNOWN.words],
    }
    return [text for text, applies in candidates.items() if applies]

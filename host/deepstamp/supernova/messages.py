"""SNEWS 2.0 messages, schema 0.2. They are written to files, and never sent."""

import json
import re
import time
import uuid
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError
from ..files import write_whole
from ..time.scales import NS, leap_table
from ..time.text import utc_text
from ..version import __version__
from .burst import Burst

SCHEMA_VERSION = "0.2"
MAX_AGE_NS = 48 * 3600 * NS  # SNEWS takes an older time, or a future one, only as a test
_NAMESPACE = uuid.UUID("6f0c2f0e-8a57-4d0b-9d53-1b1c5e7a9c44")

Message = dict[str, Any]


def check_detector(name: str) -> None:
    """Refuses a name that cannot stand in a message."""
    if not (name.strip() and name.isprintable() and len(name) <= 100):
        raise InputError(f"--detector is {name[:40]!r}; give the detector's name, in up to 100 characters")


def snews_messages(
    burst: Burst,
    detector: str,
    *,
    real: bool = False,
    notes: Sequence[str] = (),
    now_ns: int | None = None,
    about: Mapping[str, Any] | None = None,
) -> list[Message]:
    """The coincidence message and the timing message. Publish only the second: SNEWS makes both from it.

    They are marked as tests unless `real` is true, the burst is recent, and it is not a pulser's.

    `notes` are warnings about the whole stream; they join the burst's own in `meta`. `about` has further
    keys for `meta`, such as the uncertainty that is common to all times.
    """
    check_detector(detector)
    warnings = [*burst.warnings, *notes]
    start = burst.gps_ns[:1]
    if leap_table().to_unix(start)[1][0]:
        start = start // NS * NS - 1
        warnings.append(
            "it began in a leap second, which SNEWS cannot express: the times in the messages are the "
            "last nanosecond before that second, and timing_series and first_utc are exact"
        )
    utc = utc_text(*leap_table().to_unix(start))[0].decode()
    recent = 0 <= (time.time_ns() if now_ns is None else now_ns) - burst.first_unix_ns <= MAX_AGE_NS
    if real and not recent:
        warnings.append(
            "it is not within the past 48 hours by this computer's clock, so it is marked as a test"
        )
    is_real = real and recent and burst.pulser_hz is None
    # Readers that hold JSON numbers as floats would round the absolute times.
    facts = {
        key: value for key, value in burst.summary().items() if key not in ("first_unix_ns", "first_gps_ns")
    }
    facts.update(about or {})

    def message(tier: str) -> Message:
        name = f"{detector}_{tier}_{utc}"
        return {
            "id": name,
            "uuid": str(uuid.uuid5(_NAMESPACE, f"{name} {len(burst.gps_ns)} {is_real}")),
            "tier": tier,
            "schema_version": SCHEMA_VERSION,
            "detector_name": detector,
            "machine_time_utc": utc,
            "neutrino_time_utc": utc,
            "p_val": burst.p_value,
            "is_test": not is_real,
            "meta": facts | {"warnings": warnings, "software": f"deepstamp {__version__}"},
        }

    series = {
        "start_time_utc": utc,
        "background_rate_Hz": burst.background_hz,
        "timing_series": np.subtract(burst.gps_ns, start).tolist(),
    }
    return [message("CoincidenceTier"), message("TimingTier") | series]


def write_messages(messages: Sequence[Message], folder: Path | str) -> list[Path]:
    """Writes each message to a JSON file named after its detector, time and tier. Returns the paths."""
    paths = []
    for message in messages:
        detector = re.sub(r"[^A-Za-z0-9]+", "-", message["detector_name"]).strip("-") or "detector"
        moment = re.sub("[-:]", "", message["neutrino_time_utc"])
        paths.append(Path(folder, f"{detector}_{moment}_{message['tier']}.json"))
        with write_whole(paths[-1]) as file:
            file.write(json.dumps(message, indent=2, allow_nan=False).encode() + b"\n")
    return paths

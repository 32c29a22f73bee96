"""What an event file says about itself, and the JSON file that says it for CSV and JSON Lines."""

import json
import zlib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from ..errors import InputError
from ..events import Flag
from ..files import read_head, read_text, write_whole
from ..version import __version__
from . import uncertainty

FORMAT_VERSION = 1
KEY = "deepstamp"  # of the Parquet metadata, the HDF5 attribute and the ROOT string
ARCHIVE_SUMMARY = "_summary.json"  # in each Slave's folder
CHANNEL_NAMES = "channel_names"  # the key of the names that the column `name` has
MAX_BYTES = 1 << 26
UNITS = {
    "channel": "the Slave's input",
    "unix_ns": "ns of UTC since 1970-01-01, rounded down, without leap seconds",
    "ps": "ps to add to unix_ns and to gps_ns",
    "gps_ns": "ns of GPS time since 1980-01-06, rounded down",
    "sigma_ns": "ns rms",
    "coarse": "0.1 s of GPS time since 2014-01-05",
    "bias_ns": "ns",
    "ticks": "counts of the Slave's clock",
}
_SAMPLE_BYTES = 1 << 16

Metadata = dict[str, Any]


def describe(
    summary: Mapping[str, Any] | None = None, site: Path | None = None, inputs: Iterable[Path] = ()
) -> Metadata:
    """Metadata for `EventWriter.close`, from the decoder's summary, the site's file and the inputs."""
    summary = dict(summary or {})
    text = read_text(site, MAX_BYTES) if site and site.is_file() else None
    return {name: summary.get(name) for name in ("slave", "method", "bias", "time_scale")} | {
        "summary": summary,
        "site": {"name": str(site), "text": text} if site else None,
        "inputs": [{"name": str(p), "bytes": p.stat().st_size if p.is_file() else None} for p in inputs],
    }


def channel_names(described: Mapping[str, Any]) -> dict[int, str] | None:
    """The names in a table's column `name`, by channel, or None if its metadata knows of no such column."""
    names = described.get(CHANNEL_NAMES)
    return None if names is None else {int(channel): name for channel, name in names.items()}


def complete(given: Mapping[str, Any], names: Iterable[str], rows: int) -> Metadata:
    """The `given` metadata, with the versions, `rows`, the units of `names` and the common terms added."""
    return {
        **given,
        **uncertainty.summarised(uncertainty.of_table(given)),
        "format_version": FORMAT_VERSION,
        "version": __version__,
        "rows": rows,
        "units": {name: UNITS[name] for name in names if name in UNITS},
        "flag_values": {flag.words: flag.value for flag in Flag},
    }


def parse(path: Path, text: bytes | str | None) -> Metadata:
    """Metadata from its JSON text, or `{}` from none. A later format is refused."""
    if not text:
        return {}
    try:
        metadata: Metadata = json.loads(text)
        newer = metadata["format_version"] > FORMAT_VERSION
    except (ValueError, TypeError, KeyError, RecursionError):
        raise InputError(f"{path}: the metadata is damaged, or is not deepstamp's") from None
    if newer:
        raise InputError(
            f"{path}: written in a later format, by deepstamp {metadata.get('version')}; upgrade"
        )
    return metadata


def sidecar_path(path: Path) -> Path:
    """The JSON file that holds a text table's metadata."""
    return path.with_name(path.name + ".json")


def write_sidecar(path: Path, given: Mapping[str, Any]) -> None:
    """Stores metadata beside the CSV file that an analysis has just written. A pipe or a device gets none."""
    if path.suffix.lower() == ".csv" and path.is_file():
        whole = {**given, "format_version": FORMAT_VERSION, "version": __version__, "csv": fingerprint(path)}
        with write_whole(sidecar_path(path)) as file:
            file.write(json.dumps(whole, indent=2).encode() + b"\n")


def fingerprint(path: Path) -> dict[str, int]:
    """A text table's size and the checksum of its start, by which its metadata is known to belong to it."""
    return {"bytes": path.stat().st_size, "head_crc32": zlib.crc32(read_head(path, _SAMPLE_BYTES))}


def read_sidecar(path: Path) -> Metadata:
    """A text table's metadata, or `{}` if it has none or has changed since that was written."""
    if not (path.is_file() and sidecar_path(path).is_file()):
        return {}
    metadata = parse(sidecar_path(path), read_text(sidecar_path(path), MAX_BYTES))
    stated = metadata.pop("csv", None) or metadata.pop("jsonl", None)
    return metadata if stated == fingerprint(path) else {}

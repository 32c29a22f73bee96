"""UTC timestamps from a deepstamp Slave. The names in `__all__` are the stable interface."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from .errors import InputError
from .version import __version__

if TYPE_CHECKING:
    from .decode.archive import decode_archive
    from .decode.decoder import Decoder
    from .decode.from_files import decode_files
    from .decode.from_port import read_port
    from .decode.live.events import follow
    from .decode.loading import load, load_chunks
    from .errors import DataWarning
    from .events import NO_TIME, Flag
    from .formats.settings import Settings
    from .matching import match_clock
    from .readout.control import configure
    from .readout.discovery import find_ports
    from .readout.plan import Board, find_boards
    from .readout.recorder import record
    from .readout.replay import replay
    from .readout.selftest import selftest
    from .site import Site
    from .tables import read_events, read_metadata

__all__ = [
    "NO_TIME",
    "Board",
    "DataWarning",
    "Decoder",
    "Flag",
    "InputError",
    "Settings",
    "Site",
    "__version__",
    "configure",
    "decode_archive",
    "decode_files",
    "find_boards",
    "find_ports",
    "follow",
    "load",
    "load_chunks",
    "match_clock",
    "read_events",
    "read_metadata",
    "read_port",
    "record",
    "replay",
    "selftest",
]

# Loaded on first use, so that the command line starts without NumPy. No submodule may have one of these
# names: importing it would replace the function.
_HOMES = {
    "Flag": ".events",
    "NO_TIME": ".events",
    "Settings": ".formats.settings",
    "match_clock": ".matching",
    "decode_archive": ".decode.archive",
    "configure": ".readout.control",
    "Decoder": ".decode.decoder",
    "find_ports": ".readout.discovery",
    "read_port": ".decode.from_port",
    "follow": ".decode.live.events",
    "DataWarning": ".errors",
    "load": ".decode.loading",
    "load_chunks": ".decode.loading",
    "Board": ".readout.plan",
    "find_boards": ".readout.plan",
    "record": ".readout.recorder",
    "replay": ".readout.replay",
    "selftest": ".readout.selftest",
    "decode_files": ".decode.from_files",
    "Site": ".site",
    "read_events": ".tables",
    "read_metadata": ".tables",
}


def __dir__() -> list[str]:
    return __all__


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(_HOMES[name], __name__), name)

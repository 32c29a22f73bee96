"""A decoder in mid-stream, as a file from which another process carries on."""

import pickle
from enum import Enum
from pathlib import Path
from typing import IO, Any

from ...errors import InputError
from ...files import write_whole
from ..backlog import Backlog
from ..decoder import Decoder
from ..from_files import Stream

_SHARED = ("_delays", "_leaps")  # these come from the site, and are not saved

# A checkpoint can name these alone, so that loading one runs no other code.
_OWN = {
    "readout": "intervals native_reader stretch",
    "raw": "host_clock",
    "stream": "frame_scan frame_order losses record_scan wrap",
    "decode": "arrival_check decoder live_time selection from_files tally",
    "time": "chain interval marks phasefit pieces pulses rate runaway screening segment timeline tracker",
    "formats": "link records",
}
_MODULES = {f"deepstamp.{package}.{name}" for package, names in _OWN.items() for name in names.split()}
_MODULES.add("deepstamp.events")
_OTHERS = {
    "array": ("array", "_array_reconstructor"),
    "builtins": ("range",),
    "collections": ("Counter", "deque"),
    "numpy": ("dtype", "ndarray"),
    **{f"numpy.{core}.multiarray": ("_reconstruct", "scalar") for core in ("core", "_core")},
}


class _Saver(pickle.Pickler):
    def __init__(self, file: IO[bytes], decoder: Decoder) -> None:
        super().__init__(file, 4)
        self._shared = {id(getattr(decoder, name)): name for name in _SHARED}
        self.backlogs: list[Backlog] = []

    def persistent_id(self, value: Any) -> str | None:
        if isinstance(value, Backlog):
            self.backlogs.append(value)
            return "backlog"
        return self._shared.get(id(value))

    def reducer_override(self, value: Any) -> Any:
        return (type(value), (value.value,)) if isinstance(value, Enum) else NotImplemented


class _Loader(pickle.Unpickler):
    def __init__(self, file: IO[bytes], fresh: Decoder) -> None:
        super().__init__(file)
        self._shared = {name: getattr(fresh, name) for name in _SHARED}
        self.backlogs: list[Backlog] = []

    def persistent_load(self, name: Any) -> Any:
        if name != "backlog":
            return self._shared[name]
        self.backlogs.append(Backlog())
        return self.backlogs[-1]

    def find_class(self, module: str, name: str) -> Any:
        if name in _OTHERS.get(module, ()):
            return super().find_class(module, name)
        found = super().find_class(module, name) if module in _MODULES and name.isidentifier() else None
        if isinstance(found, type) and found.__module__ == module:
            return found
        raise pickle.UnpicklingError(f"it names {module}.{name}")


def save(path: Path, stream: Stream) -> None:
    """Uses the stream up. Waiting events, which may not fit in memory, follow the rest in blocks."""
    with write_whole(path) as file:
        saver = _Saver(file, stream.decoder)
        saver.dump(stream)
        for backlog in saver.backlogs:
            while backlog:
                block = backlog.pop()
                file.write(len(block).to_bytes(8, "little") + block)
            file.write(bytes(8))


def load(path: Path, fresh: Decoder) -> Stream:
    """`fresh` is a decoder with the same settings."""
    try:
        with open(path, "rb") as file:
            loader = _Loader(file, fresh)
            stream: Stream = loader.load()
            for backlog in loader.backlogs:
                while size := int.from_bytes(file.read(8), "little"):
                    backlog.push(file.read(size))
        return stream
    except FileNotFoundError:
        raise InputError(f"{path} is not there; all workers must see the folders by the same paths") from None
    except (pickle.UnpicklingError, EOFError, ValueError, TypeError, KeyError, AttributeError) as error:
        raise InputError(f"{path} is damaged ({error}); give --redo") from None

"""A decoder in mid-stream, as an .npz file of named arrays from which another process carries on."""

import zipfile
from pathlib import Path

import numpy as np

from ...errors import InputError
from ...files import write_whole
from ..decoder import DECODING_VERSION
from ..from_files import Stream

_STREAM = "stream/"


def save(path: Path, stream: Stream) -> None:
    """Writes the state of a stream and of its decoder."""
    arrays = stream.decoder.state() | {_STREAM + name: array for name, array in stream.state().items()}
    arrays["version"] = np.array(DECODING_VERSION)
    with write_whole(path) as file:
        np.savez(file, **arrays)  # type: ignore[arg-type]


def load(path: Path, stream: Stream) -> None:
    """Makes a new stream, with the same options, continue from the file. Reading it can run no code."""
    try:
        with open(path, "rb") as file, np.lib.npyio.NpzFile(file, allow_pickle=False) as arrays:
            if arrays["version"] != DECODING_VERSION:
                raise ValueError(f"it is of version {arrays['version']}")
            stream.decoder.restore(arrays)
            stream.restore(
                {name.removeprefix(_STREAM): arrays[name] for name in arrays if name.startswith(_STREAM)}
            )
    except FileNotFoundError:
        raise InputError(f"{path} is not there; all workers must see the folders by the same paths") from None
    except (zipfile.BadZipFile, EOFError, ValueError, TypeError, KeyError) as error:
        raise InputError(f"{path} is damaged ({error}); give --redo") from None

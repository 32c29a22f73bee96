"""What the writers of all formats share."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..events import Events

TABLE = "events"  # the name of the HDF5 dataset and of the ROOT tree
NAME = "name"  # the column of the channels' names
_CHANNELS = 128  # all that the column `channel` can hold


def narrowed(events: Events, dtype: np.dtype[np.void]) -> Events:
    """The events with only the columns of `dtype`, in contiguous memory."""
    if events.dtype == dtype:
        return np.ascontiguousarray(events)
    if events.dtype.descr[: len(dtype.descr)] == dtype.descr:  # one copy a row, not one a field
        front = np.dtype({"names": ["front"], "formats": [f"V{dtype.itemsize}"], "itemsize": events.itemsize})
        return np.ascontiguousarray(events.view(front)["front"]).view(dtype)
    return events[list(dtype.names or ())].astype(dtype)


class ChannelNames:
    """The name of each channel. A channel that has none gets the empty text."""

    def __init__(self, names: Mapping[int, str]) -> None:
        self.texts = [names.get(channel, "") for channel in range(_CHANNELS)]

    def of(self, events: Events, written: Callable[[str], object] = str) -> NDArray[np.object_]:
        """Each event's name, in the form that `written` gives it."""
        return np.asarray(np.array(list(map(written, self.texts)), object)[events["channel"]])


class Records:
    """Events as rows of one fixed width, for HDF5 and NumPy. `stored` gives the names as an array."""

    def __init__(
        self,
        dtype: np.dtype[np.void],
        names: ChannelNames | None,
        stored: Callable[[list[str]], NDArray[Any]],
    ) -> None:
        self._columns = dtype.names or ()
        self._names = None if names is None else stored(names.texts)
        self.dtype = dtype if self._names is None else np.dtype([*dtype.descr, (NAME, self._names.dtype)])

    def of(self, events: Events) -> NDArray[np.void]:
        if self._names is None:
            return narrowed(events, self.dtype)
        rows = np.empty(len(events), self.dtype)
        for name in self._columns:
            rows[name] = events[name]
        rows[NAME] = self._names[events["channel"]]
        return rows


class Groups:
    """Gathers events into groups of `size` rows, with the columns of `dtype`."""

    def __init__(self, dtype: np.dtype[np.void], size: int) -> None:
        self._dtype = dtype
        self._size = size
        self._held: list[bytes] = []
        self._rows = 0

    def add(self, events: Events) -> Iterator[Events]:
        """Yields each group that these events complete."""
        while len(events):
            piece, events = np.split(events, [self._size - self._rows])
            self._held.append(narrowed(piece, self._dtype).tobytes())
            self._rows += len(piece)
            if self._rows == self._size:
                yield self.take()

    def take(self) -> Events:
        """The events that are held, which may be none."""
        events = np.frombuffer(b"".join(self._held), self._dtype)
        self._held = []
        self._rows = 0
        return events

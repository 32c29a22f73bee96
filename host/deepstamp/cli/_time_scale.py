"""A table's `time_scale`, in plain words.

The stored text never changes: it is compared between tables, and between the files of an archive, whichever
version wrote them.
"""

_PLAIN = {
    "GPS time as the receiver realises it": "UTC according to the receiver",
    "the receiver's pulses, with Clock Bias left in": "the receiver's own clock, with Clock Bias left in",
    "; UTC is that less the leap seconds": "",
}


def in_plain_words(time_scale: str) -> str:
    """The time scale of the columns `unix_ns` and `utc`, for a person to read."""
    for stored, plain in _PLAIN.items():
        time_scale = time_scale.replace(stored, plain)
    return time_scale

"""Writes native frames by hand, so that a test can say what the board saw."""

import numpy as np

from deepstamp.formats import link, native
from deepstamp.formats.native import Kind
from deepstamp.formats.settings import DEFAULT_SETTINGS

LABEL = 3_835_000_000
ZERO_GPS_NS = 1774 * 604_800 * 10**9 + LABEL * 10**8


def events_in(frame):
    return (len(frame) - 36) // 4 * (frame[3] == Kind.EVENTS)


class Board:
    """Its clock is `ppm` fast. Times are in ns after the pulse labelled `LABEL`, 1 s after power-up."""

    def __init__(self, ppm=0.2137, board=1, boot=1, sequence=0, sent=0):
        self.ppm, self.identity = ppm, {"board": board, "boot": boot}
        self.sequence, self.sent, self.frames, self.truth = sequence, sent, [], []

    @property
    def data(self):
        return b"".join(self.frames)

    def tick(self, ns):
        return np.floor((np.asarray(ns) + 1e9) * (1 + self.ppm * 1e-6) / 2 + 0.3).astype(np.int64)

    def frame(self, kind, payload, cycle):
        header = {"sequence": self.sequence, "events": self.sent, "cycle": int(cycle), **self.identity}
        self.frames.append(native.frame(kind, payload, **header))
        self.sequence += kind != Kind.REPLY
        self.sent += events_in(self.frames[-1])
        return self.frames[-1]

    def status(self, ns, kind=Kind.STATUS, **fields):
        word = native.STATUS.pack(**{"format": 2, "settings": DEFAULT_SETTINGS.pack()} | fields)
        return self.frame(kind, native.STATUS.to_bytes(word), self.tick(ns) // 10)

    def packet(self, ns, coarse, **fields):
        usual = {"sync": link.SYNC, "version": 1, "state": 1, "setup": 1, "bias_age": 1, "coarse": coarse}
        cycle, sample = divmod(int(self.tick(ns)), 10)
        word = native.START.pack(sample=sample, packet=link.PACKET.pack(**usual | fields))
        return self.frame(Kind.PACKET, native.START.to_bytes(word), cycle)

    def events(self, ns):
        cycles, samples = np.divmod(self.tick(ns), 10)
        self.truth += list(ns)
        return self.frame(
            Kind.EVENTS, ((cycles - cycles[0]) << 4 | samples).astype("<u4").tobytes(), cycles[0]
        )

    def run(
        self,
        seconds,
        late=lambda n: 0,
        bias=lambda n: 0.001,
        label=lambda n: 0,
        heard=lambda n: True,
        **fields,
    ):
        """A pulse and an event each second. Pulse n is `bias(n)` early, and `late(n)` late unreported."""
        for n in seconds:
            if heard(n):
                measured = {"measured_ps": round(1000 * bias(n - 1))}
                self.packet(n * 1e9 - bias(n) + late(n), LABEL + 10 * n + label(n), **measured | fields)
            self.events([n * 1e9 + 4e8 + 0.37 * n])
            self.status(n * 1e9 + 6e8)
        return self

    def errors(self, events):
        return events["gps_ns"] - ZERO_GPS_NS + events["ps"] / 1000 - np.array(self.truth)

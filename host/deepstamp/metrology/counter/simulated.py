"""A stand-in for a CNT-91 on a loopback socket, for trying `deepstamp counter` with no instrument."""

import random
import re
import socket
import threading
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager, suppress

IDENTITY = "deepstamp, SIMULATED CNT-91, 0, 0"
# Each header in SCPI's notation, where capitals are the short form, with the parameters that it takes.
_SWITCH = "ON|OFF|0|1"
_NUMBER = r"[+-]?[0-9.]+(E[+-]?[0-9]+)?"
_SETTINGS = {
    "SENSe:TINTerval:AUTO": _SWITCH,
    "FORMat": "ASC(II)?",
    "FORMat:TINFormation": _SWITCH,
    "INITiate:CONTinuous": _SWITCH,
    "SYSTem:TOUT": _SWITCH,
    "SYSTem:TOUT:TIME": _NUMBER,
    "ARM:COUNt": "[0-9]+",
} | {
    f"INPut{n}:{name}": values
    for n in (1, 2)
    for name, values in {
        "COUPling": "AC|DC",
        "IMPedance": "50|1E6",
        "LEVel:AUTO": _SWITCH,
        "LEVel": _NUMBER,
        "SLOPe": "POS(ITIVE)?|NEG(ATIVE)?",
    }.items()
}
_ACTIONS = ("CONFigure:TINTerval", "INITiate", "READ?", "FETCh:ARRay?", "STATus:QUEStionable?")
_ACTIONS_ANY_TIME = ("*IDN?", "*RST", "*CLS", "*OPC?", "SYSTem:ERRor?", "SYSTem:LANGuage?")
_HEADERS = {
    name: re.compile(":?" + re.sub("[a-z]+", r"(?:\g<0>)?", re.escape(name)), re.IGNORECASE)
    for name in (*_SETTINGS, *_ACTIONS, *_ACTIONS_ANY_TIME)
}
_TIMED_OUT = 1024


class SimulatedCounter:
    """Pulses of `height_v`, one a second on each input, B's `interval_s` after A's. No real time passes.

    As on the instrument, such slow pulses need DC coupling and a fixed level that they cross.
    """

    def __init__(
        self, interval_s: float, noise_s: float = 50e-12, height_v: float = 2.5, seed: int = 0
    ) -> None:
        self.interval_s = interval_s
        self.noise_s = noise_s
        self.height_v = height_v
        self.settings: dict[str, str] = {}
        self.questionable = 0
        self.second = 0
        self._random = random.Random(seed)
        self._errors = deque[str]()
        self._results = list[str]()

    def answer(self, message: str) -> str | None:
        """The reply to one line, if it holds a query. Each of its commands must start from the root."""
        replies = [self._execute(*unit.strip().partition(" ")[::2]) for unit in message.split(";")]
        return ";".join(reply for reply in replies if reply is not None) or None

    def interval(self) -> float:
        """The next reading, in seconds."""
        return self._random.gauss(self.interval_s, self.noise_s)

    def _on(self, name: str, default: bool = False) -> bool:
        return self.settings.get(name, "ON" if default else "OFF") in ("ON", "1")

    def _triggers(self) -> bool:
        return "function" in self.settings and all(
            self.settings.get(f"INPut{n}:COUPling") == "DC"
            and not self._on(f"INPut{n}:LEVel:AUTO", True)
            and 0 < float(self.settings.get(f"INPut{n}:LEVel", 0)) / self.height_v < 1
            for n in (1, 2)
        )

    def _measure(self) -> None:
        self._results = []
        if not self._triggers():
            self.questionable |= _TIMED_OUT
            return
        for _ in range(int(self.settings.get("ARM:COUNt", 1))):
            self.second += 1
            stamp = f",{self.second:+.12E}" if self._on("FORMat:TINFormation") else ""
            self._results.append(f"{self.interval():+.11E}{stamp}")

    def _fetch(self, count: int) -> str | None:
        taken = self._results[:count]
        self._results = self._results[count:]
        if taken:
            return ",".join(taken)
        return "+0.0E+00" if self._on("SYSTem:TOUT") else None  # with no timeout it waits for ever

    def _execute(self, header: str, parameter: str) -> str | None:
        name = next((name for name, pattern in _HEADERS.items() if pattern.fullmatch(header)), None)
        parameter = parameter.strip().upper()
        match name:
            case None:
                self._errors.append('-113,"Undefined header"')
            case "*IDN?" | "*OPC?" | "SYSTem:LANGuage?":
                return {"*IDN?": IDENTITY, "*OPC?": "1"}.get(name, "NATIVE")
            case "SYSTem:ERRor?":
                return self._errors.popleft() if self._errors else '0,"No error"'
            case "STATus:QUEStionable?":
                status = self.questionable
                self.questionable = 0
                return str(status)
            case "*RST":
                self.settings = {}
            case "*CLS":
                self.questionable = 0
                self._errors.clear()
            case "CONFigure:TINTerval" if parameter.replace(" ", "") == "(@1),(@2)":
                self.settings = {"function": "TINT 1,2"}
            case "INITiate" | "READ?":
                self._measure()
                return self._fetch(1) if name == "READ?" else None
            case "FETCh:ARRay?" if parameter.isdigit():
                return self._fetch(int(parameter))
            case _ if name in _SETTINGS and re.fullmatch(_SETTINGS[name], parameter):
                self.settings[name] = parameter
            case _:
                self._errors.append('-224,"Illegal parameter value"')
        return None

    def _serve(self, listener: socket.socket) -> None:
        with suppress(OSError), listener.accept()[0] as client, client.makefile("rb") as lines:
            for line in lines:
                if hasattr(socket, "TCP_QUICKACK"):  # else each command without a reply costs 40 ms
                    client.setsockopt(socket.IPPROTO_TCP, socket.TCP_QUICKACK, 1)
                if (reply := self.answer(line.decode("latin-1"))) is not None:
                    client.sendall(reply.encode("latin-1") + b"\n")

    @contextmanager
    def served(self) -> Iterator[str]:
        """Serves one client, and gives the VISA resource at which it listens."""
        with socket.create_server(("127.0.0.1", 0)) as listener:
            listener.settimeout(30)
            threading.Thread(target=self._serve, args=(listener,), daemon=True).start()
            yield f"TCPIP0::127.0.0.1::{listener.getsockname()[1]}::SOCKET"

"""Records boards' ports into a folder, for months. See docs/tasks/recording.md."""

import os
import queue
import shutil
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from ..errors import InputError
from ..files import locked_folder, sync
from ..formats.link import MAX_SLAVES
from ..formats.records import Format
from ..formats.udp import is_udp
from ..raw import folder as recording
from ..raw.folder import MASTER, Cause, Gap
from ..time.scales import NS
from .housekeeping import Housekeeper, Shelf
from .listener import Listener
from .plan import Board, device
from .ports import Disconnected, Source, open_source
from .resend import SILENCE_S, Keeper
from .spool import Spool
from .watch import Watcher

ROTATE_S = 3600
LOW_SPACE_BYTES = 1 << 30
_DRAIN_S = 0.25  # how long a port that is still sending is read after a stop
_POLL_S = 0.05
_SPACE_S = 10.0

Notify = Callable[[str], None]


@dataclass(frozen=True, kw_only=True)
class Recorded:
    """One port's totals. `gaps` leaves out the start; `dropped_bytes` were lost to a slow disk."""

    name: str
    port: str
    bytes: int
    files: int
    gaps: int
    dropped_bytes: int


class _PortRecorder(Listener):
    """One port: its bytes go to the spool before anything looks at them."""

    def __init__(self, board: Board, port: str, spool: Spool, keeper: Keeper | None, log: "_Log") -> None:
        super().__init__(port, board.baud)
        self.board = board
        self.spool = spool
        self._keeper = keeper
        self._log = log
        self._refusal = ""  # why the port last failed to open, which is said only once
        self._is_stream = port == board.port
        self.watcher = Watcher(board, keeper, is_stream=self._is_stream, say=log.say, warn=log.warn)

    def run(self, source: Source | None, stopping: threading.Event) -> None:
        try:
            super().run(source, stopping)
        finally:
            self.spool.end()

    def _lost(self, error: Disconnected) -> None:
        self.spool.interrupt(Gap(Cause.DISCONNECTED, time.time_ns()))
        self._log.warn(f"{error}; there is a gap from now until it returns")

    def _refused(self, error: Exception) -> None:
        if str(error) != self._refusal and not _is_absent(self.port):
            self._refusal = str(error)
            self._log.warn(f"{error}; still trying")

    def _returned(self, gap_s: float) -> None:
        self._refusal = ""
        self._log.say(f"{self.port} is connected, after a gap of {gap_s:.1f} s")

    def _read(self, source: Source, stopping: threading.Event) -> None:
        heard = time.monotonic()
        silent = False
        commands = None if is_udp(self.port) else self._keeper
        self.watcher.connected()
        settings = self.board.settings
        talks = self._is_stream and not (settings and settings.format == Format.PAPER)
        if commands:
            commands.connected(heard)
        while not stopping.is_set():
            data = source.read()
            now, unix_ns = time.monotonic(), time.time_ns()
            if data:
                self.spool.put(data, unix_ns)
                if silent:
                    self._log.say(f"sending again, after {now - heard:.0f} s")
                heard = now
                silent = False
            elif talks and not silent and now - heard > SILENCE_S:
                self._log.warn(f"nothing has come from {self.port} for {SILENCE_S:g} s; still listening")
                silent = True
            self.watcher.see(data, now, unix_ns)
            if commands and (command := commands.command(now)):
                source.write(command)
        deadline = time.monotonic() + _DRAIN_S
        while data := source.read():
            self.spool.put(data, time.time_ns())
            if time.monotonic() > deadline:
                break


class _Log:
    """Messages wait for the main thread, so that a blocked terminal holds up no listener."""

    def __init__(self, messages: "queue.SimpleQueue[str]", name: str) -> None:
        self._messages, self._name = messages, name

    def say(self, text: str) -> None:
        self._messages.put(f"{self._name}: {text}")

    def warn(self, text: str) -> None:
        self._messages.put(f"warning: {self._name}: {text}")


def _is_absent(port: str) -> bool:
    """Whether a port that did not open may simply not be there yet."""
    return not is_udp(port) and not os.path.exists(port)


def _ports(board: Board) -> list[str]:
    return [port for port in (board.port, board.control_port) if port]


def _check(boards: Sequence[Board]) -> None:
    slaves = sum(board.name != MASTER for board in boards)
    if not boards or slaves > MAX_SLAVES:
        raise InputError(f"{slaves} Slaves were given; record 1 to {MAX_SLAVES}, the Master, or both")
    for board in boards:
        recording.check_name(board.name)
    names = Counter(board.name.casefold() for board in boards)
    devices = Counter(device(port) for board in boards for port in _ports(board))
    for what, counts in (("name", names), ("port", devices)):
        if repeated := [text for text, count in counts.items() if count > 1]:
            raise InputError(f"the {what} {repeated[0]} is given twice; each board needs its own")


def _open_all(boards: Sequence[Board], stack: ExitStack, notify: Notify) -> dict[str, Source]:
    """One missing board must not keep the others from being recorded."""
    sources, absent = {}, []
    for board in boards:
        for port in _ports(board):
            try:
                sources[port] = stack.enter_context(closing(open_source(port, board.baud)))
            except InputError as error:
                if not _is_absent(port):
                    raise
                absent.append((board.name, error))
    if not sources:
        raise absent[0][1]
    for name, cause in absent:
        notify(f"warning: {name}: {cause}; waiting for it")
    return sources


@contextmanager
def _folder(out: Path) -> Iterator[None]:
    """The lock goes with the process, however that ends."""
    if os.name != "posix":
        raise InputError("record needs file locks that this operating system lacks; use Linux or macOS")
    busy = f"{out} is in use by another recorder; stop it, or choose another --out"
    with locked_folder(out, recording.LOCK, busy):
        yield


def _listeners(board: Board, out: Path, rotate_ns: int, log: _Log) -> Iterator[_PortRecorder]:
    keeper = Keeper(board.settings, log.say, log.warn) if board.settings else None
    if keeper and is_udp(board.port) and not board.control_port:
        log.warn("the site's settings cannot be sent over UDP; give this Slave a control_port")
        keeper = None
    for port, suffix in zip(_ports(board), (recording.RAW, recording.CONTROL), strict=False):
        try:
            spool = Spool(out / board.name, suffix, port, board.baud, rotate_ns, log.warn)
        except OSError as error:
            raise InputError(f"{out / board.name}: cannot use it as a folder: {error.strerror}") from None
        yield _PortRecorder(board, port, spool, keeper, log)


def _housekeeper(
    listeners: Sequence[_PortRecorder],
    compress: bool,
    keep_s: float | None,
    messages: "queue.SimpleQueue[str]",
) -> Housekeeper:
    def shelf(spool: Spool) -> Shelf:
        return Shelf(spool.folder, spool.suffix, lambda: spool.latest)

    def board_now_ns() -> int | None:
        times_ns = (listener.watcher.board_now_ns() for listener in listeners)
        return min((unix_ns for unix_ns in times_ns if unix_ns is not None), default=None)

    return Housekeeper(
        [shelf(listener.spool) for listener in listeners],
        compress=compress,
        keep_ns=None if keep_s is None else round(keep_s * NS),
        board_now_ns=board_now_ns,
        warn=lambda text: messages.put(f"warning: {text}"),
    )


def _attend(out: Path, messages: "queue.SimpleQueue[str]", done: Callable[[], bool], notify: Notify) -> None:
    due, low = 0.0, False
    while not done():
        with suppress(queue.Empty):
            notify(messages.get(timeout=_POLL_S))
        if time.monotonic() >= due:
            due, free = time.monotonic() + _SPACE_S, shutil.disk_usage(out).free
            if free < LOW_SPACE_BYTES and not low:
                notify(f"warning: {out} has {free >> 20} MiB free; recording stops when the disk is full")
            low = free < LOW_SPACE_BYTES


def record(
    boards: Sequence[Board],
    out: Path | str,
    *,
    stop: Callable[[], bool] = lambda: False,
    notify: Notify = lambda text: None,
    rotate_s: float = ROTATE_S,
    compress: bool = False,
    keep_s: float | None = None,
) -> list[Recorded]:
    """Records what each of `boards` sends in the folder `out/NAME/`, until `stop()` returns true.

    `find_boards` makes the list `boards`. A new file begins every `rotate_s` seconds. With `compress`, each
    file is compressed once it is closed. With `keep_s`, files that ended more than that many seconds ago are
    deleted. `notify` is called, in the calling thread, with a line of text for each gap, reset or other news;
    bad news begins with `warning:`.

    Returns the totals of each port: its `name`, `port`, `bytes`, `files`, `gaps` and `dropped_bytes`. Raises
    `InputError` if a port or the folder is in use, or if the disk is full.
    """
    out = Path(out)
    _check(boards)
    if not rotate_s >= 1:
        raise InputError(f"--rotate is {rotate_s:g} s; it must be a second or more")
    if keep_s is not None and not keep_s >= 1:
        raise InputError(f"--keep is {keep_s:g} s; it must be a second or more, as in 90d")
    messages: queue.SimpleQueue[str] = queue.SimpleQueue()
    stopping, failures, threads = threading.Event(), list[Exception](), list[threading.Thread]()

    def start(job: Callable[..., None], *arguments: object) -> None:
        def guarded() -> None:
            try:
                job(*arguments)
            except Exception as error:
                failures.append(error)

        threads.append(threading.Thread(target=guarded))
        threads[-1].start()

    with ExitStack() as stack:
        sources = _open_all(boards, stack, notify)
        stack.enter_context(_folder(out))
        rotate_ns = round(rotate_s * NS)
        listeners = [
            listener
            for board in boards
            for listener in _listeners(board, out, rotate_ns, _Log(messages, board.name))
        ]
        sync(out)
        try:
            for listener in listeners:
                start(listener.run, sources.get(listener.port), stopping)
                start(listener.spool.run)
            if compress or keep_s:
                start(_housekeeper(listeners, compress, keep_s, messages).run, stopping)
            notify(f"recording {', '.join(board.name for board in boards)} to {out}")
            _attend(out, messages, lambda: stop() or bool(failures), notify)
        finally:
            stopping.set()
            for thread in threads:
                thread.join()
    while not messages.empty():
        notify(messages.get())
    if failures:
        raise failures[0]
    return [
        Recorded(
            name=listener.board.name,
            port=listener.port,
            bytes=listener.spool.bytes,
            files=listener.spool.files,
            gaps=listener.spool.gaps,
            dropped_bytes=listener.spool.dropped_bytes,
        )
        for listener in listeners
    ]

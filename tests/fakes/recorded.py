"""A simulated run, written bit by bit as `record` would, on a clock that the test moves."""

import csv
import json
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, HTTPServer

from deepstamp.formats import arrivals
from deepstamp.raw.folder import file_name

S = 10**9


def bursts(folder, unit):
    """Each arrival's time and bytes."""
    data, start = (folder / f"{unit}.raw").read_bytes(), 0
    lines = (folder / f"{unit}.arrivals").read_text().splitlines()
    for row in csv.DictReader(line for line in lines if not line.startswith("#")):
        yield int(row["unix_ns"]), data[start : int(row["bytes"])]
        start = int(row["bytes"])


class BoardFiles:
    def __init__(self, folder, unit):
        self.folder, self.unit, self.raw = folder / unit, unit, None

    def begin(self, time, gap):
        self.folder.mkdir(exist_ok=True)
        self.raw = self.folder / file_name(self.unit, time // 10**6, gap)
        arrivals.path_for(self.raw).write_bytes(arrivals.head())
        self.raw.touch()

    def write(self, time, data):
        if self.raw is None:
            self.begin(time, gap=True)
        with open(self.raw, "ab") as raw, open(arrivals.path_for(self.raw), "ab") as rows:
            raw.write(data)
            raw.flush()
            rows.write(arrivals.lines([(raw.tell(), time)]))


class Playback:
    """The run's first byte arrives at `start_ns`."""

    def __init__(self, run, folder, units, start_ns):
        self.files = {unit: BoardFiles(folder, unit) for unit in units}
        due = sorted(((t, unit, data) for unit in units for t, data in bursts(run, unit)), key=lambda b: b[0])
        self.due = [(time - due[0][0] + start_ns, unit, data) for time, unit, data in due]

    def until(self, now_ns):
        while self.due and self.due[0][0] <= now_ns:
            time, unit, data = self.due.pop(0)
            if unit in self.files:
                self.files[unit].write(time, data)


@contextmanager
def receiver(answer=lambda count: 200):
    """A webhook's other end, on loopback: its URL, and the messages that it has been sent."""
    messages = []

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            messages.append(json.loads(self.rfile.read(int(self.headers["Content-Length"]))))
            self.send_response(answer(len(messages)))
            self.send_header("Location", "/elsewhere")
            self.end_headers()

        def do_GET(self):
            self.send_response(200)
            self.end_headers()

        def log_message(self, *_):
            pass

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.05,), daemon=True).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}/secret", messages
        finally:
            server.shutdown()

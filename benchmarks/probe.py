"""`beam probe` against `beam echo`, through a relay on loopback that acts as the CNGS paper's network."""

import heapq
import select
import socket
import sys
import threading
import time
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from deepstamp.beam import Echo, probe_network
from deepstamp.beam.echo import PROBE, Ping
from deepstamp.beam.probe_plot import plot
from deepstamp_sim.world.accelerator import Network

KEY = b"a key for the benchmark"


@contextmanager
def repeating(step):
    """Calls `step` again and again in a thread, until the block ends."""
    stop = threading.Event()

    def run():
        while not stop.is_set():
            step()

    thread = threading.Thread(target=run)
    thread.start()
    try:
        yield
    finally:
        stop.set()
        thread.join()


@contextmanager
def mock_network(delays_s):
    """Gives the address of a relay to an echo. `delays_s[n]` lists the round trips of probe n's copies.

    An empty list loses the probe. Half of a round trip is spent on each way. The greetings with which
    `probe_network` finds the echo pass at once.
    """
    waiting = []
    runs = []
    way_back = {}

    def relay():
        wait_s = max(waiting[0][0] - time.monotonic(), 0) if waiting else 0.02
        if select.select([link], [], [], min(wait_s, 0.02))[0]:
            datagram, source = link.recvfrom(1000)
            ping = Ping.unpack(datagram, datagram[:4], KEY)
            if datagram.startswith(PROBE):
                if ping.run not in runs:
                    runs.append(ping.run)
                for delay_s in [0] if ping.run == runs[0] else delays_s[ping.number]:
                    way_back[ping.run, ping.number] = source, delay_s / 2
                    heapq.heappush(waiting, (time.monotonic() + delay_s / 2, datagram, echo_address))
            else:
                prober, delay_s = way_back[ping.run, ping.number]
                heapq.heappush(waiting, (time.monotonic() + delay_s, datagram, prober))
        while waiting and waiting[0][0] <= time.monotonic():
            link.sendto(*heapq.heappop(waiting)[1:])

    with Echo(KEY, "127.0.0.1:0") as echo, socket.socket(type=socket.SOCK_DGRAM) as link:
        echo_address = ("127.0.0.1", echo.port)
        link.bind(("127.0.0.1", 0))
        with repeating(echo.poll), repeating(relay):
            yield f"127.0.0.1:{link.getsockname()[1]}"


def papers_delays_s(count):
    """Round trips as the paper describes them: 25 to 50 ms, with two probes lost and one a second late."""
    _, delays_ns = Network(lost=0, stalled=0).deliver(np.random.default_rng(0), count)
    delays_s = [[ns / 1e9] for ns in delays_ns.tolist()]
    delays_s[count // 5] = []
    delays_s[count // 2] = [1.0]
    delays_s[3 * count // 4] = []
    return delays_s


def main(picture=None):
    count = 14_400
    with mock_network(papers_delays_s(count)) as address:
        trips = probe_network(KEY, address, count=count, interval_ns=3 * 10**6, timeout_ns=2 * 10**9)
    print("| Sent | Lost | Late | Fastest | Median | 99% within | Slowest | Suggested `--max-delay` |")
    print("|--:|--:|--:|--:|--:|--:|--:|--:|")
    print(
        "| {sent:,} | {lost} | {late} | {min_ms:.1f} ms | {median_ms:.1f} ms | {p99_ms:.1f} ms "
        "| {max_ms:.0f} ms | {max_delay_ms} ms |".format(**trips.summary())
    )
    if picture:
        plot(trips, Path(picture))


if __name__ == "__main__":
    main(*sys.argv[1:])

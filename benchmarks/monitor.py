"""How soon a dead channel is noticed, and what `monitor` costs. See docs/measurements/performance.md."""

import argparse
import tempfile
import time
from contextlib import ExitStack
from itertools import product
from pathlib import Path

import numpy as np
import psutil
from prometheus_client.parser import text_string_to_metric_families

from deepstamp.formats import arrivals
from deepstamp.raw.folder import read_arrivals
from tests.fakes.recorded import Playback, receiver
from tests.helpers import Run
from tests.monitor.prometheus import start_prometheus
from tests.monitor.service import ONE_CHANNEL, fetch, start_monitor, start_recording, wait_for

from ._peer import FIRST_RELEASE, ROOT, peer_checkout, print_row

DEATH_S = 30
SETTLING_S = 10
MEASURED_S = 15


def delays(folder: Path, min_rate: str | None) -> list[str]:
    """Seconds from the channel's last event until the page, the webhook and Prometheus show it."""
    limit = f'[slaves.slave0.channels.0]\nmin_rate = "{min_rate}"' if min_rate else ""
    state = "low" if min_rate else "stopped"
    with ExitStack() as stack:
        url, messages = stack.enter_context(receiver())
        live, data = start_recording(
            stack, folder, (*ONE_CHANNEL, f"--fault=channel-dead:0@{DEATH_S}s"), limit
        )
        _, address = start_monitor(stack, data, "--site", live.site, "--webhook", url)
        query = start_prometheus(stack, folder, address, hurried=False)
        signs = {
            "page": lambda: f"slave0 channel 0 is {state}" in fetch(address, "/status"),
            "webhook": lambda: any(message["kind"] == "channel" for message in messages),
            "alert": lambda: query(f'ALERTS{{alertstate="firing", unit="slave0", state="{state}"}}'),
        }
        if not min_rate:
            del signs["webhook"]
        shown_ns: dict[str, int] = {}

        def all_show() -> bool:
            shown_ns.update(
                {name: time.time_ns() for name in signs if name not in shown_ns and signs[name]()}
            )
            return len(shown_ns) == len(signs)

        wait_for(all_show)
        live.stop()
        last_ns = int(live.truth()["unix_ns"].max())
    return [
        f"{(shown_ns[name] - last_ns) / 1e9:.0f}" if name in shown_ns else "-"
        for name in ("page", "webhook", "alert")
    ]


def shares_of_a_core(folder: Path, form: str, event_rate: int, peer: Path) -> list[str]:
    """Of this monitor and the peer's, while both follow a recording of 16 Slaves that grows in real time."""
    run = Run(folder / "run", seconds=SETTLING_S + MEASURED_S + 5, format=form, event_rate=event_rate)
    in_rows_of_20_ms(run.folder / "slave0.arrivals")
    slaves = [f"slave{number}" for number in range(16)]
    for name, suffix in product(slaves[1:], (".raw", ".arrivals")):
        (run.folder / f"{name}{suffix}").symlink_to(run.folder / f"slave0{suffix}")
    data = folder / "data"
    data.mkdir()
    with ExitStack() as stack:
        monitors = [start_monitor(stack, data, PYTHONPATH=str(each / "host")) for each in (ROOT, peer)]
        processes = [psutil.Process(monitor.pid) for monitor, _ in monitors]
        start_ns = time.time_ns() + 2 * 10**9
        playback = Playback(run.folder, data, ["master", *slaves], start_ns)
        for until_s in (SETTLING_S, SETTLING_S + MEASURED_S):
            while time.time_ns() < start_ns + until_s * 10**9:
                playback.until(time.time_ns())
                time.sleep(0.1)
            shares = [process.cpu_percent() for process in processes]  # since the call before
        counts = [events_counted(address) for _, address in monitors]
    return [
        text for share, count in zip(shares, counts, strict=True) for text in (f"{share:.0f}%", f"{count:,}")
    ]


def in_rows_of_20_ms(path: Path) -> None:
    """Spreads simulated arrivals out as `record` lists those of a busy port."""
    counts, times = read_arrivals(path)
    since_ns = np.arange(0, times[-1] - times[0], 20_000_000)
    spread = np.interp(since_ns, times - times[0], counts).astype(np.int64)
    path.write_bytes(arrivals.render(zip(spread.tolist(), (times[0] + since_ns).tolist(), strict=True)))


def events_counted(address: str) -> int:
    """By the monitor at this address. One that has fallen behind has counted fewer."""
    families = text_string_to_metric_families(fetch(address, "/metrics"))
    samples = (sample for family in families for sample in family.samples)
    return round(sum(sample.value for sample in samples if sample.name == "deepstamp_events_total"))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--against", default=FIRST_RELEASE, metavar="PATH_OR_GIT_REVISION")
    parser.add_argument("--only", choices=("delays", "cpu"))
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        if options.only != "cpu":
            print_row("`min_rate`", "On the page, s", "At the webhook, s", "Firing in Prometheus, s")
            print("|---|--:|--:|--:|")
            for min_rate in ("50 Hz", "1 Hz", None):
                print_row(min_rate or "none", *delays(Path(tempfile.mkdtemp(dir=scratch)), min_rate))
        if options.only != "delays":
            peer = peer_checkout(options.against, Path(scratch))
            print()
            print_row(
                "Format",
                "Events a second on each Slave",
                "Core",
                "Events",
                f"{options.against}: core",
                "Events",
            )
            print("|---|" + "--:|" * 5)
            for form, event_rate in (("ascii", 2000), ("native", 10_000)):
                shares = shares_of_a_core(Path(tempfile.mkdtemp(dir=scratch)), form, event_rate, peer)
                print_row(form, f"{event_rate:,}", *shares)


if __name__ == "__main__":
    main()

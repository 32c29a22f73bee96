"""Whether `report` recovers an oscillator's ageing from months of monitoring records, and what it costs."""

import argparse
import resource
import tempfile
import time
import zlib
from pathlib import Path

import numpy as np

from deepstamp.formats import arrivals, records
from deepstamp.formats.link import Setup, State
from deepstamp.monitor.report import write_report
from deepstamp.raw.folder import file_name
from deepstamp_sim.model.printer import monitor_rows, with_checks
from deepstamp_sim.signals import SECOND
from deepstamp_sim.world.oscillator import AGEING, Oscillator

PAPER_PPM_PER_MONTH = -0.009
DAY_S = 86_400
START_S = 1_772_366_400


def write_months(folder: Path, days: int, seconds_a_day: int = DAY_S, seed: int = 0) -> int:
    """A Slave with no events, as `record` would keep it, in a file a day. Returns the number of records.

    The world's oscillator cannot run for months, so each day has its own, which starts at the frequency
    that ageing has led to. Its noise is therefore not correlated from one day to the next.
    """
    rng, home = np.random.default_rng(seed), folder / "slave0"
    home.mkdir(parents=True)
    status = records.STATUS_BITS.pack(state=State.MARK, setup=Setup.GNSS)
    pulses, thinned, last = np.arange(seconds_a_day + 1), seconds_a_day < DAY_S, b""
    for day in range(days):
        oscillator = Oscillator(rng, seconds_a_day, 0.2 + AGEING * day * DAY_S * 1e6, 1e-11)
        jitter = rng.integers(-16_666, 16_667, len(pulses)) * SECOND // 10**12  # the receiver's sawtooth
        cycles = np.diff(oscillator.local(pulses * SECOND + jitter) // (SECOND // records.CORE_HZ))
        rows = monitor_rows(np.zeros_like(cycles), np.full_like(cycles, status), cycles)
        data = _chained(last, rows) if last and not thinned else with_checks(rows)
        last, start = data[-records.SIZE :], START_S + day * DAY_S
        raw = home / file_name("slave0", start * 1000, thinned or not day)
        raw.write_bytes(data)
        times = zip(
            (pulses[1:] * records.SIZE).tolist(), ((start + pulses[1:]) * 10**9).tolist(), strict=True
        )
        arrivals.path_for(raw).write_bytes(arrivals.render(times))
    return days * seconds_a_day


def _chained(last: bytes, rows: np.ndarray) -> bytes:
    """Records whose chain of checks goes on from the record `last`."""
    data, start = bytearray(last + rows.tobytes()), records.CHECK.start
    for place in range(start + records.SIZE, len(data), records.SIZE):
        check = zlib.crc32(data[place - records.SIZE : place]) % (1 << records.CHECK_BITS)
        data[place : place + records.CHECK.width] = b"%05d" % check
    return bytes(data[records.SIZE :])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--days", type=int, default=243, help="8 months by default")
    parser.add_argument("--seconds-a-day", type=int, default=DAY_S, help="record only so much of each day")
    parser.add_argument("--output", type=Path, help="keep the page here")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        folder, began = Path(name), time.process_time()
        count = write_months(folder, options.days, options.seconds_a_day)
        made = time.process_time()
        found = write_report([folder], options.output or folder / "report.html")
    cost, peak = time.process_time() - made, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss >> 10
    print(f"{count:,} records over {options.days} days, made in {made - began:.0f} CPU-s")
    print(f"report: {cost:.0f} CPU-s, {cost / count * 1e6:.0f} µs a record; peak of both {peak} MiB")
    ageing = found.boards["slave0"].ageing
    if ageing is None:
        raise SystemExit("too short to show ageing")
    error = ageing.ppm_per_month / PAPER_PPM_PER_MONTH - 1
    print(
        f"ageing {ageing.ppm_per_month:.7f} ± {ageing.sigma:.7f} ppm a month, {error:+.3%} from the paper's"
    )
    print(f"{len(found.findings)} findings")
    raise SystemExit(abs(error) > 0.05)


if __name__ == "__main__":
    main()

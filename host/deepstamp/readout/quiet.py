"""Finds, all at once, the monitoring records that say only that one more pulse has come."""

import zlib

import numpy as np

from ..formats import records
from ..formats.link import COARSE_HZ, State
from ..formats.records import CORE_HZ, SIZE, STATUS_BASE, STATUS_BITS
from ..stream.record_scan import Rows, numbers
from ..time.clockfit import Mask
from ..time.segment import MAX_RATE

_CYCLES_PER_COARSE = CORE_HZ // COARSE_HZ
_LEAST_RECORDS = 16  # fewer are read faster one by one


def quiet_rows(rows: Rows, is_monitor: Mask) -> Mask:
    """Those that are sound, count one period, report no loss, and lie between two more of the same."""
    quiet = np.zeros(len(rows), bool)
    if np.count_nonzero(is_monitor[2:] & is_monitor[1:-1] & is_monitor[:-2]) < _LEAST_RECORDS:
        return quiet
    columns = (records.LOST, records.STATUS, records.CHECK, records.COUNT)
    lost, status, check, cycles = (numbers(rows, column) for column in columns)
    paper = (status == STATUS_BASE) & (check == 0)
    fast = np.where(paper, cycles < CORE_HZ // 2, STATUS_BITS.field("fast", status - STATUS_BASE) == 1)
    period = np.where(fast, _CYCLES_PER_COARSE, CORE_HZ)
    calm = is_monitor & (lost == 0) & (np.abs(cycles - period) < 0.99 * MAX_RATE * period)
    calm &= paper | (STATUS_BITS.field("state", status - STATUS_BASE) == State.MARK)
    if not paper[calm].all():
        covered = np.frombuffer(rows, f"V{SIZE}", len(rows) - 1, records.CHECK.start).tolist()
        sums = np.fromiter(map(zlib.crc32, covered), np.uint32, len(covered))
        calm[1:] &= paper[1:] | (sums % (1 << records.CHECK_BITS) == check[1:])
    alike = calm[1:] & calm[:-1] & (status[1:] == status[:-1]) & (fast[1:] == fast[:-1])
    alike &= paper[1:] == paper[:-1]
    quiet[2:-1] = alike[:-2] & alike[1:-1] & alike[2:]
    return quiet

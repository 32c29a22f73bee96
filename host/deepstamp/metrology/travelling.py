"""A GNSS link's constant, from receivers that shared a clock. See docs/tasks/calibration/travelling.md."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from ..errors import InputError
from ..time.scales import leap_table
from .calibrate import Result
from .clocks import Paths
from .commonview import common_view
from .inputs.tracks import ANY_TRACK, Selection
from .intervals import is_value
from .readings import ZERO, Estimate, Measured, Readings, combine

SIGN = "what receiver A minus receiver B reads on one clock; subtract it from A minus B"
_ONE_CLOCK_NS = 20.0  # two receivers on one clock scatter by a few ns
_ENOUGH_DAYS = 0.9


def check_one_clock(name: str, scatter_ns: float, span_s: float) -> list[str]:
    """Refuses a difference of two receivers that shows them not to share a clock. Returns warnings."""
    if scatter_ns > _ONE_CLOCK_NS:
        raise InputError(f"{name} scatters by {scatter_ns:.0f} ns; the two must run from the same clock")
    if (days := span_s / 86400) < _ENOUGH_DAYS:
        return [f"{name} spans {days:.2f} days, too few to average the daily multipath"]
    return []


def common_clock(
    first: Paths,
    second: Paths,
    selection: Selection = ANY_TRACK,
    *,
    filter: str = "robust",
) -> tuple[Measured, str]:
    """The mean of `first` minus `second`, two receivers on one clock, and the signals compared."""
    link = common_view(first, second, selection, filter=filter)
    summary, epochs = link.summary(), link.epochs
    if summary["epochs"] < 2:
        raise InputError(f"{epochs.name}: one epoch in common gives no uncertainty; give a day or more")
    warnings = (*epochs.warnings, *check_one_clock(epochs.name, summary["std_ns"], epochs.seconds[-1]))
    # The delays in CGGTTS headers are what is being calibrated, so their uncertainties do not count.
    sigma_ns = summary["statistical_sigma_ns" if summary["signals"] else "sigma_ns"]
    readings = Readings(epochs.name, epochs.offset_ns, leap_table().to_unix(epochs.gps_ns)[0])
    measured = Measured(summary["mean_ns"], sigma_ns, 0.0, readings, np.asarray(link.kept), warnings)
    return measured, " and ".join(dict.fromkeys(summary["signals"] or ()))


def measure_visits(
    visits: Mapping[str, Sequence[str]], selection: Selection = ANY_TRACK, filter: str = "robust"
) -> dict[str, Measured]:
    """Each visit, by a name for messages, from one value or from two receivers' files or folders."""
    found, signals = {}, {}
    for name, texts in visits.items():
        if len(texts) == 1 and is_value(texts[0]):
            found[name] = Measured.parse(texts[0], name)
        elif len(texts) != 2 or any(map(is_value, texts)):
            raise InputError(
                f"{name}: give one value, or the files of two receivers, with the traveller's first"
            )
        else:
            found[name], signals[name] = common_clock(
                [Path(texts[0])], [Path(texts[1])], selection, filter=filter
            )
    if len(set(signals.values())) > 1:
        used = ", ".join(f"{name} {signal or 'a clock series'}" for name, signal in signals.items())
        raise InputError(f"a receiver's delay cancels only on one signal, but there are: {used}; give --code")
    return found


def link_constant(
    at_a: Measured,
    at_b: Measured,
    *,
    before: Measured | None = None,
    after: Measured | None = None,
    cables: Measured = ZERO,
) -> Result:
    """From the travelling receiver minus each site's own, whereby its delay cancels.

    `before` and `after` are it minus its home's receiver. Their whole difference is an uncertainty,
    since its delay may have changed by that between the two sites. `cables` is subtracted.
    """
    if (before is None) != (after is None):
        raise InputError("the closure needs both --before and --after")
    constant = combine(at_a=(-1, at_a), at_b=(1, at_b), cables=(-1, cables))
    inputs = {"at_a": at_a, "at_b": at_b} | ({} if cables is ZERO else {"cables": cables})
    if before is None or after is None:
        remark = (
            "with no closure, nothing shows that the travelling receiver's delay stayed the same; compare "
            "it with its home receiver before and after the trip, and give --before and --after"
        )
        return Result({"calibration": constant}, SIGN, inputs, (remark,))
    closure = combine(after=(1, after), before=(-1, before))
    constant = Estimate(constant.ns, {**constant.budget_ns, "closure": math.fabs(closure.ns)})
    return Result(
        {"calibration": constant, "closure": closure}, SIGN, inputs | {"before": before, "after": after}
    )


def side_by_side(a_minus_b: Measured, cables: Measured = ZERO) -> Result:
    """From the link's own two receivers on one clock. `cables` is subtracted."""
    inputs = {"side_by_side": a_minus_b} | ({} if cables is ZERO else {"cables": cables})
    return Result({"calibration": combine(side_by_side=(1, a_minus_b), cables=(-1, cables))}, SIGN, inputs)

"""`deepstamp calibrate receiver`."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from ..errors import InputError
from ..files import refuse_overwrite
from ..plots import check_plot
from . import _calibrating as shared
from ._analysis import Json, Plot
from ._clocks import MinElevation, nanoseconds


def receiver(
    reference: Annotated[
        list[Path],
        typer.Option(metavar="CGGTTS", help="The tracks of a calibrated receiver: a file or a folder."),
    ],
    test: Annotated[
        list[Path],
        typer.Option(metavar="CGGTTS", help="The tracks of the receiver that is to be calibrated."),
    ],
    reference_uncertainty: Annotated[
        str | None,
        typer.Option(
            metavar="DELAY", help="The uncertainty of the reference's calibration, with that of the cables."
        ),
    ] = None,
    min_elevation: MinElevation = None,
    write: shared.Write = None,
    start: shared.From = None,
    as_json: Json = False,
    plot: Plot = None,
) -> None:
    """Measure a receiver's internal delays against a calibrated receiver on the same clock."""
    from ..metrology.clocks import files_in
    from ..metrology.receiver_delays import receiver_delays
    from ..time.text import parse_option

    check_plot(plot)
    refuse_overwrite([plot], [*files_in([*reference, *test]), write])
    if start is not None and write is None:
        raise InputError("--from has no effect without --write site.toml")
    from_unix_ns = None if start is None else parse_option(start, "--from")
    sigma_ns = nanoseconds(reference_uncertainty, "--reference-uncertainty")
    if sigma_ns is not None and sigma_ns < 0:
        raise InputError("--reference-uncertainty is negative; leave its sign out")
    found = receiver_delays(reference, test, min_elevation_deg=min_elevation, reference_sigma_ns=sigma_ns)
    summary = found.summary()
    if plot:
        import numpy as np

        from ..metrology.plots import plot_readings

        signals = found.signals.items()
        logs = {name: (each.epochs, np.ones(len(each.epochs.ns), bool)) for name, each in signals}
        plot_readings(plot, "Test minus reference", logs, {name: each.sigma_ns for name, each in signals})
    if write:
        summary["warnings"] += found.write(write, from_unix_ns)
        print(f"wrote cggtts.internal_delay to {write}; run cggtts again to apply it", file=sys.stderr)
    lines = [
        f"{found.key} {name:3} {each.delay_ns:8.3f} ns +- {each.sigma_ns:.3f} ns: "
        f"the header's {each.stated_ns:.1f} ns {each.shift_ns:+.3f} ns, from {each.tracks} tracks"
        for name, each in found.signals.items()
    ]
    shared.conclude(summary, as_json, [*lines, f"  sign: {summary['sign']}"])

"""`deepstamp snews`."""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import Annotated, Any

import typer

from ..errors import InputError
from ..files import is_pipe, refuse_overwrite
from ..plots import check_plot
from ..units import counted, parse_duration
from . import _using as using
from ._analysis import Json, Plot, print_json, warn
from ._stopping import until_stopped

_YEAR_S = 365 * 86_400


def _duration(text: str) -> Any:
    return typer.Option(metavar="DURATION", help=text)


def _how_often(false_alarm_hz: float) -> str:
    if not false_alarm_hz:  # it is too small for a float
        return "practically no such bursts"
    return f"{false_alarm_hz * _YEAR_S:.2g} such bursts a year"


def _prepare(folder: Path) -> None:
    """Makes the folder and checks it now, so that a fault does not first show during a supernova."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{folder}: cannot use it as a folder: {error.strerror}") from None
    if not os.access(folder, os.W_OK | os.X_OK):
        raise InputError(f"{folder}: cannot write in it; choose another --out")


def _report(summary: dict[str, Any]) -> None:
    for text in summary["warnings"]:
        warn(text)
    lines = [
        f"{counted(len(summary['bursts']), 'burst')} in {counted(summary['used'], 'event')}; "
        f"{summary['watched_s']:.1f} s watched, {summary['blind_s']:.1f} s blind"
    ]
    if summary["watched_s"]:
        lines.append(
            f"background {summary['background_hz']:.3g} Hz, threshold {summary['threshold']} events in "
            f"{summary['window_s']:g} s; expect {summary['false_alarm_hz'] * _YEAR_S:.2g} false alarms a year"
        )
    typer.echo("\n".join(lines), err=True)


def snews(
    events: Annotated[
        Path, typer.Argument(help="A table of events from `decode`, or - for a live pipe from `read`.")
    ],
    detector: Annotated[
        str, typer.Option(metavar="NAME", help="The name by which SNEWS knows the detector.")
    ],
    out: Annotated[Path, typer.Option(metavar="DIR", help="Write the messages into this folder.")],
    window: Annotated[str, _duration("Count the events in a sliding window of this length.")] = "10s",
    baseline: Annotated[
        str, _duration("Measure the background over this much time before each window.")
    ] = "1h",
    false_alarm: Annotated[
        str, _duration("Set the threshold so that the background reaches it at most once in this time.")
    ] = "365d",
    background_hz: Annotated[
        float | None, typer.Option(metavar="RATE", help="Use this background rate instead of measuring it.")
    ] = None,
    merge: Annotated[
        str | None,
        _duration("Count events once if they are closer than this, as a muon's neutrons are. [default: 1us]"),
    ] = None,
    real: Annotated[
        bool,
        typer.Option("--real", help="Write real alerts. Without this, every message is marked as a test."),
    ] = False,
    channels: using.Channels = None,
    slave: using.Slave = None,
    accept: using.Accept = None,
    json: Json = False,
    plot: Plot = None,
) -> None:
    """Find supernova bursts, and write SNEWS 2.0 messages about them.

    Nothing is sent. Each burst gets two files. Give only the one that ends in TimingTier.json to SNEWS's
    publishing tool, which makes both messages from it.
    """
    from .. import tables
    from ..supernova import BurstFinder, Trigger, snews_messages, watch, write_messages
    from ..supernova.finder import COUNTED
    from ..supernova.messages import check_detector
    from ..supernova.plot import plot as draw
    from ..supernova.plot import strength
    from ..tables import uncertainty
    from ..tables.events_in import events_and_notices
    from ..tables.usable import decoding_warnings, lost_events, parse_accepted

    check_detector(detector)
    refuse_overwrite([plot], [events])
    check_plot(plot)
    trigger = Trigger(
        window_ns=parse_duration(window, "--window") // 1000,
        baseline_ns=parse_duration(baseline, "--baseline") // 1000,
        false_alarm_ns=parse_duration(false_alarm, "--false-alarm") // 1000,
        background_hz=background_hz,
        merge_ns=None if merge is None else parse_duration(merge, "--merge") // 1000,
    )
    chosen = using.channels(channels, "--channels")
    finder = BurstFinder(trigger, chosen, COUNTED | parse_accepted(accept))
    metadata = tables.read_metadata(events, slave)
    notes = decoding_warnings(events.name, metadata)
    common = uncertainty.summarised(uncertainty.of_one_channel(uncertainty.of_table(metadata), chosen))
    _prepare(out)

    strongest: list[Any] = []  # the one burst to draw
    entries = []

    def announce(burst: Any) -> None:
        messages = snews_messages(burst, detector, real=real, notes=notes, about=common)
        paths = write_messages(messages, out)
        warnings = messages[0]["meta"]["warnings"]
        strongest[:] = [max([*strongest, burst], key=strength)]
        entries.append(
            burst.summary()
            | {
                "warnings": warnings,
                "is_test": messages[0]["is_test"],
                "messages": list(map(str, paths)),
                "publish": str(paths[-1]),
            }
        )
        typer.echo(
            f"burst at {burst.first_utc}: {len(burst.gps_ns)} events; the fullest window held {burst.peak}; "
            f"the background alone would give {_how_often(burst.false_alarm_hz)}",
            err=True,
        )
        for text in warnings:
            if text not in notes:
                warn(f"that burst: {text}")
        if not json:
            print(*paths, sep="\n", flush=True)

    if is_pipe(events):
        with until_stopped():
            for burst in watch(events_and_notices(events, slave, live=True), finder, warn):
                announce(burst)
        rest: Iterable[Any] = finder.finish()
    else:
        rest = finder.search_chunks(events_and_notices(events, slave, live=False))
    for burst in rest:
        announce(burst)
    lost = finder.lost or lost_events(metadata)
    summary: dict[str, Any] = {"bursts": entries, "lost": lost} | finder.summary() | common
    summary["warnings"] += notes
    if plot:
        draw(strongest, plot, detector)
    _report(summary)
    if json:
        print_json(summary)

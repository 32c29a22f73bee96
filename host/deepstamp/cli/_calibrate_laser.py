"""`deepstamp calibrate laser`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple

import typer

from ..errors import InputError
from ..files import STDIO
from . import _calibrating as shared
from ._analysis import Json, Plot

if TYPE_CHECKING:
    from ..metrology.laser import LaserRun, Response
    from ..site.edit import Target


class _Result(NamedTuple):
    """A response, and the channels of the run from which it comes."""

    response: "Response"
    sources: list[int]


def _results_by_input(run: "LaserRun", channel: int | None) -> dict[int, _Result]:
    """What `--write` stores, by the number of the Slave's input."""
    results = {number: _Result(response, [number]) for number, response in run.responses().items()}
    is_a_slaves = run.hits.span_unix_ns is not None
    if channel is None:
        if not is_a_slaves:
            raise InputError(
                f"{run.hits.name} is not a Slave's table, so --write needs --channel: the Slave's input that "
                "stamps this detector"
            )
        return results
    if is_a_slaves and channel in results:
        return {channel: results[channel]}
    return {channel: _Result(run.detector, list(results))}


def _decoded_with_ps(run: "LaserRun", result: _Result, place: "Target", applied: bool | None) -> int:
    """The detector's delay that `decode` has already taken out. Metadata outranks `--applied`."""
    from ..metrology.laser_site import decoded_delays, decoded_detector_ns

    if decoded_delays(run.hits) is None:
        return shared.applied_ps(place, run.hits.span_unix_ns, applied)
    return round(1000 * decoded_detector_ns(run.hits, result.sources))


def _lines(run: "LaserRun", summary: dict[str, Any]) -> list[str]:
    offsets_ns = (run.peaks.centre_ns - run.mean_lag_ns)[run.peaks.found]
    source = "the mean of the channels" if run.detector_channel is None else f"channel {run.detector_channel}"
    return [
        "{channels} channels, {shots} shots, {prompt_hits} prompt hits of {hits}".format(**summary),
        f"offsets from {offsets_ns.min():+.2f} to {offsets_ns.max():+.2f} ns",
        "width {width_ns:.3f} ns +- {width_sigma_ns:.3f} ns after equalisation, "
        "{width_before_ns:.3f} ns before".format(**summary),
        *shared.estimate_lines("delay", run.detector.delay, f"from the light to {source}; subtracted"),
        f"jitter {run.detector.jitter_ns:.3f} ns rms",
    ]


def laser(
    hits: Annotated[
        Path,
        typer.Argument(help="The laser run: events from decode, or a table with channel and time_ns."),
    ],
    trigger_channel: Annotated[int, typer.Option(metavar="N", help="The channel with the laser's trigger.")],
    detector_channel: Annotated[
        int | None,
        typer.Option(
            metavar="N",
            help="The channel with the detector's own trigger, whose delay and jitter are wanted. "
            "[default: the mean of all channels]",
        ),
    ] = None,
    light_delay: Annotated[
        str | None,
        typer.Option(
            metavar="DELAY",
            help="The light's time from the laser to the photomultipliers, as in '250ns +- 0.5ns'.",
        ),
    ] = None,
    trigger_delay: Annotated[
        str | None,
        typer.Option(metavar="DELAY", help="The time from the laser's flash to the trigger channel's input."),
    ] = None,
    output: Annotated[
        Path | None,
        typer.Option("-o", "--output", metavar="FILE", help="Write each channel's offset to this CSV file."),
    ] = None,
    write: shared.Write = None,
    slave: shared.Slave = None,
    channel: shared.Channel = None,
    start: shared.From = None,
    applied: shared.Applied = None,
    as_json: Json = False,
    plot: Plot = None,
) -> None:
    """Measure each photomultiplier's offset and the detector's delay, from a laser run.

    --write stores the delay, which decode subtracts, and the jitter, which decode adds to sigma_ns.
    """
    from ..metrology.inputs.laser_hits import read_hits
    from ..metrology.laser import TERM, calibrate_laser
    from ..metrology.laser_site import check_same_input, remaining_trigger_delay
    from ..site.edit import jitter_target
    from ..tables import write_table

    if as_json and output == STDIO:
        raise InputError("--json and the offsets cannot both go to standard output; give -o FILE")
    if detector_channel == trigger_channel:
        raise InputError("--detector-channel and --trigger-channel are the same; give two different channels")
    if write and light_delay is None:
        raise InputError(
            "--write needs --light-delay, or the light's time in the fibres would count as the detector's; "
            "give 0ns if there is none"
        )
    shared.check_outputs([str(hits)], plot, write, output)
    shared.target(write, slave, start, (TERM, -1), channel)  # refuses a wrong site before the work is done
    whole_trigger_delay = None if trigger_delay is None else shared.value(trigger_delay, "--trigger-delay")
    table = read_hits(hits, trigger_channel, slave)
    run = calibrate_laser(
        table,
        light_delay=None if light_delay is None else shared.value(light_delay, "--light-delay"),
        trigger_delay=remaining_trigger_delay(table, trigger_channel, whole_trigger_delay),
        detector_channel=detector_channel,
    )
    values = []
    for number, result in _results_by_input(run, channel).items() if write else ():
        place = shared.target(write, slave, start, (TERM, -1), number)
        assert place
        is_same_slave = table.metadata.get("slave") in (None, place.keys[1])
        if channel is None or (is_same_slave and result.sources == [number]):
            check_same_input(table, place, number)
        response = result.response
        ps = round(response.delay.ns * 1000) + _decoded_with_ps(run, result, place, applied)
        values.append((place, ps, round(response.delay.sigma_ns * 1000)))
        values.append((jitter_target(place), round(response.jitter_ns * 1000), 0))

    summary = run.summary()
    if output:
        write_table(output, run.offsets())
    if plot:
        from ..metrology.detector_plots import plot_laser

        plot_laser(plot, run)
    if values:
        shared.write_site(values, summary)
    shared.conclude(summary, as_json, _lines(run, summary), err=output == STDIO)

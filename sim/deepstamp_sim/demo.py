"""`make demo`: one short run, first on the model of the boards and then on their gateware."""

import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from deepstamp import Decoder, Flag, InputError, Site, decode_files
from deepstamp.cli._progress import progress
from deepstamp.events import Events
from deepstamp.formats.records import SIZE
from deepstamp.time.text import utc_text

from .run import simulate
from .scenario import Scenario
from .truth import errors_ns, read_truth

OUT = Path("run")
_RAW = OUT / "slave0.raw"
_SITE = OUT / "site.toml"
_SHOWN = 5

_INTRODUCTION = """\
deepstamp gives the UTC time of a detector's pulses. This demo simulates {seconds:g} s of a facility:

    satellite receiver --> Master board --fibre--> Slave board --> computer
                                                        ^
                                                 detector pulses

Step 1 of 2: a fast software model of the two boards
----------------------------------------------------
Each detector pulse is an event. These are the first:
"""

_COLUMNS = """
  channel   the Slave's input at which the pulse arrived
  sigma_ns  the uncertainty that deepstamp gives for that time, in nanoseconds
  error_ns  that time minus the true time, which only a simulation knows
  flags     any reason to doubt that time
"""

_GATEWARE = """
Step 2 of 2: the same run on the real gateware
----------------------------------------------
The gateware is the logic that goes into the boards' FPGAs. The simulator Verilator now runs it, one
clock cycle at a time. This takes a few minutes. You can stop it with Ctrl-C.
"""

_RECORDS = """
  #@0 to #@9  an event on that channel: the receiver's correction in ns, the label of its latest
              pulse, and the 4 ns ticks since that pulse
  #@A         the Slave's report on its own health
"""

_NEXT = f"""
The files are in {OUT}/. To get every event's time as a table, run:

  {{command}} decode {_RAW} --site {_SITE}"""


def demo(capture: Path | None) -> None:
    """With no capture, the built-in receiver pulses ten times a second, and so locks sooner."""
    rate, seconds = (1, 7) if capture else (10, 1.5)
    scenario = Scenario(gnss=capture, pulse_rate=rate, seconds=seconds, event_rate=50, drifts_ppm=(0.2137,))

    (count,) = simulate(scenario, OUT)
    modelled = _RAW.read_bytes()
    events, errors = _decode()
    print(_INTRODUCTION.format(seconds=seconds))
    _print_events(events[:_SHOWN], errors[:_SHOWN])
    print(_COLUMNS)
    _judge(events, errors, count)

    print(_GATEWARE, flush=True)
    with progress() as report:
        (count,) = simulate(replace(scenario, engine="rtl"), OUT, report)
    sent = _RAW.read_bytes()
    print("\nThe Slave sends the computer one line for each event. These are its first lines:\n")
    for line in sent[: _SHOWN * SIZE].decode().splitlines():
        print(f"  {line}")
    print(_RECORDS)
    _judge(*_decode(), count)
    if sent != modelled:
        sys.exit("That is wrong: the gateware's bytes differ from the model's.")
    print(f"The gateware's {len(sent):,} bytes are the same as the model's.")
    print(_NEXT.format(command=_command()))


def _decode() -> tuple[Events, NDArray[np.float64]]:
    """The events of the run in `OUT`, and the error of each in ns."""
    events = np.concatenate(list(decode_files([_RAW], Decoder(site=Site.load(_SITE)))))
    return events, errors_ns(events, read_truth(OUT))


def _print_events(events: Events, errors: NDArray[np.float64]) -> None:
    print(f"  channel  {'UTC':30}  sigma_ns  error_ns  flags")
    times = utc_text(events["unix_ns"], np.zeros(len(events), bool))
    for event, utc, error in zip(events, times, errors, strict=True):
        flags = Flag(int(event["flags"])).words or "none"
        print(f"  {event['channel']:7}  {utc.decode()}  {event['sigma_ns']:8.2f}  {error:+8.2f}  {flags}")


def _judge(events: Events, errors: NDArray[np.float64], count: int) -> None:
    """Says how the events compare with the `count` true ones, and exits if one is lost or wrong."""
    print(f"{len(events)} of {count} events came back, {np.count_nonzero(events['flags'])} with a flag.")
    if len(events):
        rms = np.sqrt(np.mean(errors**2))
        print(f"Their error is {rms:.2f} ns rms, and {np.abs(errors).max():.2f} ns at worst.")
    if len(events) != count or not (np.abs(errors) <= 5 * events["sigma_ns"]).all():
        sys.exit("That is wrong: every event should come back, within 5 sigma_ns.")


def _command() -> Path:
    """The `deepstamp` beside this Python, which `make demo` does not put on the PATH."""
    command = Path(sys.executable).with_name("deepstamp")
    return command.relative_to(Path.cwd()) if command.is_relative_to(Path.cwd()) else command


if __name__ == "__main__":
    try:
        demo(Path(sys.argv[1]) if sys.argv[1:] else None)
    except InputError as error:
        print(f"deepstamp: {error}", file=sys.stderr)
        sys.exit(2)
    except KeyboardInterrupt:
        sys.exit(130)

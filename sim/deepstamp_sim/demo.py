"""`make demo`: the real gateware for a few seconds, decoded and compared with the truth."""

import sys
from pathlib import Path

import numpy as np

from deepstamp import Decoder, Flag, InputError, Site, decode_files
from deepstamp.cli._progress import progress
from deepstamp.formats.records import SIZE
from deepstamp.time.text import utc_text

from .run import simulate
from .scenario import Scenario
from .truth import errors_ns, read_truth

OUT = Path("run")
_SHOWN = 10


def demo(capture: Path | None) -> None:
    """With no capture, the built-in receiver pulses ten times a second, and so locks sooner."""
    rate, seconds = (1, 7) if capture else (10, 2.5)
    scenario = Scenario(
        engine="rtl", gnss=capture, pulse_rate=rate, seconds=seconds, event_rate=50, drifts_ppm=(0.2137,)
    )
    print(f"Running the Master's and a Slave's gateware under Verilator for {seconds} s.", flush=True)
    with progress() as report:
        (count,) = simulate(scenario, OUT, report)

    raw, site = OUT / "slave0.raw", OUT / "site.toml"
    print(f"\nThe Slave's first records, from {raw}:\n\n{raw.read_text()[: _SHOWN * SIZE]}")
    events = np.concatenate(list(decode_files([raw], Decoder(site=Site.load(site)))))
    errors = errors_ns(events, read_truth(OUT))
    print(f"Its first events, as `deepstamp decode {raw} --site {site}` times them:\n")
    print(f"channel  {'UTC':30}  sigma_ns  error_ns  flags")
    first = events[:_SHOWN]
    for event, utc, error in zip(
        first, utc_text(first["unix_ns"], np.zeros(len(first), bool)), errors, strict=False
    ):
        flags = Flag(int(event["flags"])).words
        print(f"{event['channel']:7}  {utc.decode()}  {event['sigma_ns']:8.2f}  {error:+8.2f}  {flags}")
    print(
        f"\n{len(events)} of {count} events came back, {np.count_nonzero(events['flags'])} flagged. Against "
        f"the truth: {np.sqrt(np.mean(errors**2)):.2f} ns rms, {np.abs(errors).max():.2f} ns at worst."
    )
    if len(events) != count or not (np.abs(errors) <= 5 * events["sigma_ns"]).all():
        sys.exit("That is wrong: every event should come back, within 5 sigma_ns.")


if __name__ == "__main__":
    try:
        demo(Path(sys.argv[1]) if sys.argv[1:] else None)
    except InputError as error:
        print(f"deepstamp: {error}", file=sys.stderr)
        sys.exit(2)

"""What a Slave's oscillator costs in accuracy, on the model engine.

Prints the second table of docs/measurements/receivers-and-oscillators.md.
"""

import re
import tempfile
from pathlib import Path

import numpy as np

from deepstamp import Decoder, Site, decode_files
from deepstamp.site.model import DEFAULT_ALLAN_DEVIATION
from deepstamp_sim import Scenario, simulate
from deepstamp_sim.truth import errors_ns, read_truth

SEEDS = 5
# Each one's offset in ppm, and its Allan deviation.
OSCILLATORS = {
    "OCXO": (0.2137, 1e-11),
    "quiet crystal": (20.2137, 1e-9),
    "crystal in a draught": (20.2137, 1e-8),
}


def _errors(run: Path, site: str) -> tuple[np.ndarray, np.ndarray]:
    """Of the unflagged events: in ns, and in units of their `sigma_ns`."""
    (run / "site.toml").write_text(site)
    decoder = Decoder(site=Site.load(run / "site.toml"), slave="slave0")
    events = np.concatenate(list(decode_files([run / "slave0.raw"], decoder)))
    events = events[events["flags"] == 0]
    errors = errors_ns(events, read_truth(run))
    return errors, errors / events["sigma_ns"]


def _rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(values**2)))


def measure(ppm: float, allan_deviation: float, format: str, pulse_rate: int) -> list[str]:
    stated, unstated, total = [], [], 0
    for seed in range(SEEDS):
        with tempfile.TemporaryDirectory() as folder:
            run = Path(folder)
            oscillator = {"drifts_ppm": (ppm,), "allan_deviation": allan_deviation, "seed": seed}
            scenario = Scenario(
                seconds=300, event_rate=20, format=format, pulse_rate=pulse_rate, **oscillator
            )
            total += sum(simulate(scenario, run))
            site = (run / "site.toml").read_text()
            stated.append(_errors(run, site))
            unstated.append(
                _errors(run, re.sub(r"(?<=allan_deviation = )\S+", str(DEFAULT_ALLAN_DEVIATION), site))
            )
    errors, pulls = np.concatenate(stated, axis=1)
    return [
        f"{_rms(errors):.2f}",
        f"{np.abs(errors).max():.1f}",
        f"{len(errors) / total:.1%}",
        f"{_rms(pulls):.2f}",
        f"{_rms(np.concatenate(unstated, axis=1)[1]):.2f}",
    ]


def main() -> None:
    print(
        "| Oscillator | Allan deviation | Format | Pulses a second | rms, ns | Largest, ns | Unflagged "
        "| Error / `sigma_ns`, rms | The same, if site.toml claims an OCXO |\n|---|--:|---|" + "--:|" * 6
    )
    for name, (ppm, allan_deviation) in OSCILLATORS.items():
        for format, pulse_rate in (("ascii", 1), ("native", 1), ("native", 10)):
            cells = " | ".join(measure(ppm, allan_deviation, format, pulse_rate))
            print(f"| {name} | {allan_deviation:.0e} | {format} | {pulse_rate} | {cells} |", flush=True)


if __name__ == "__main__":
    main()

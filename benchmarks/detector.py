"""The errors of `calibrate laser`, `calibrate waveform` and `receiver status` against simulated truth."""

import time

import numpy as np

from deepstamp.metrology.echo import echo_delay
from deepstamp.metrology.inputs.laser_hits import Hits
from deepstamp.metrology.inputs.traces import Trace
from deepstamp.metrology.laser import calibrate_laser
from deepstamp.metrology.readings import Measured
from deepstamp.metrology.waveform import trace_delay
from deepstamp.monitor.receiver.state import ReceiverState
from deepstamp_sim.world import antenna
from deepstamp_sim.world.laser import PERIOD_NS, Laser
from deepstamp_sim.world.scope import Cable, Scope, Train, lagging, monitor_signal, pickup_signal

LASERS = {
    "None": Laser(reflected=0),
    "15%, 18 ns late on average": Laser(),
    "15%, from 3 ns on, fading in 15 ns": Laser(tail=lambda rng, count: 3 + rng.exponential(15, count)),
    "15%, at once, fading in 10 ns": Laser(tail=lambda rng, count: rng.exponential(10, count)),
    "30%, at once, fading in 5 ns": Laser(reflected=0.3, tail=lambda rng, count: rng.exponential(5, count)),
}
CABLES = {
    "40 ns pulse, shorted end": {},
    "40 ns pulse, open end": {"reflection": 0.9},
    "3 ns pulse": {"pulse_ns": 3},
    "Step": {"pulse_ns": 1e5},
    "No skin effect": {"skin": 0},
    "Six times the skin effect": {"skin": 3},
    "Capacitor at the end, 3 ns": {"end_ns": 3},
}
BEAMS = {
    "36 bunches, 50 ns apart": (Train(), monitor_signal, pickup_signal),
    "The same, pick-up gives the derivative": (Train(), monitor_signal, np.gradient),
    "The same, monitor three times as slow": (Train(), lambda i: monitor_signal(i, 3.6), pickup_signal),
    "The same, monitor with a 3 ns tail, ideal pick-up": (Train(), lambda i: lagging(i, 3), np.positive),
    "400 bunches, 5 ns apart": (Train(spacing_ns=5, bunches=400, ramp=100), monitor_signal, pickup_signal),
}
SCOPE = Scope(length_ns=2800)


def row(*cells):
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def lasers(runs=5):
    row("Reflected light", "Width", "Its scatter", "Error of delay", "Stated", "Pull of offsets", "CPU s")
    for name, laser in LASERS.items():
        found = []
        for seed in range(runs):
            hits = laser.run(np.random.default_rng(seed))
            lag_ns = hits.time_ns - hits.time_ns[hits.channel == 0][(hits.time_ns // PERIOD_NS).astype(int)]
            tubes = (hits.channel > 0) & (hits.channel <= laser.tubes)
            lags = Hits(name=name, channel=hits.channel[tubes], lag_ns=lag_ns[tubes], shots=laser.shots)
            began = time.process_time()
            run = calibrate_laser(lags, light_delay=Measured(laser.light_ns))
            spent_s = time.process_time() - began
            offsets = run.offsets()
            pull = np.std((offsets["offset_ns"] - hits.offsets_ns) / offsets["sigma_ns"])
            delay = run.detector.delay
            found.append((run.prompt.width_ns, delay.ns - laser.tube_delay_ns, delay.sigma_ns, pull, spent_s))
        width, error, sigma, pull, spent_s = np.mean(found, axis=0)
        scatter = np.std(found, axis=0, ddof=1)[0]
        row(
            name,
            f"{width:.3f}",
            f"{scatter:.3f}",
            f"{error:+.3f}",
            f"{sigma:.3f}",
            f"{pull:.2f}",
            f"{spent_s:.1f}",
        )


def recorded(rng, fine):
    return Trace(name="", samples=SCOPE.record(rng, fine), step_ns=SCOPE.step_ns, first_ns=SCOPE.first_ns)


def errors(results, truths_ns):
    """The mean and the largest error, the mean stated uncertainty, and how many results were ambiguous."""
    errors_ns = np.array([each.delay.ns for each in results]) - truths_ns
    stated_ns = np.mean([each.delay.sigma_ns for each in results])
    ambiguous = sum(bool(each.rivals_ns) for each in results)
    return f"{errors_ns.mean():+.2f}", f"{np.abs(errors_ns).max():.2f}", f"{stated_ns:.2f}", ambiguous


def echoes(runs=20):
    rng = np.random.default_rng(0)
    row("Case", "Cable", "Mean error", "Largest", "Stated", "Ambiguous")
    for name, shape in CABLES.items():
        for delay_ns in (403, 589):
            cable = Cable(delay_ns=delay_ns, **shape)
            results = [
                echo_delay(recorded(rng, cable.signal(SCOPE.fine_ns - rng.random()))) for _ in range(runs)
            ]
            row(name, delay_ns, *errors(results, delay_ns))


def beams(runs=20):
    rng = np.random.default_rng(0)
    row("Beam", "Mean error", "Largest", "Stated", "Ambiguous")
    for name, (train, monitor, pickup) in BEAMS.items():
        truths_ns = rng.uniform(-100, 400, runs)
        results = []
        for delay_ns in truths_ns:
            charges = train.charges(rng)
            since_ns = SCOPE.fine_ns - 100 - rng.random()
            a = recorded(rng, monitor(train.current(charges, since_ns)))
            b = recorded(rng, pickup(train.current(charges, since_ns - delay_ns)))
            results.append(trace_delay(a, b))
        row(name, *errors(results, truths_ns))


def antennas(runs=50):
    row("Move", "Seconds", "Runs", "Warnings", "CPU us an epoch")
    for moved_m, seconds, count in ((3, 120, runs), (1, 120, runs), (0, 86_400, 1)):
        warnings = 0
        spent_s = 0.0
        for seed in range(count):
            data = antenna.capture(np.random.default_rng(seed), 1_456_401_618_000, seconds, moved_m)
            state = ReceiverState()
            moves = set()
            began = time.process_time()
            for start in range(0, len(data), 1000):
                state.feed(data[start : start + 1000])
                moves.add(state.antenna.move)
            spent_s += time.process_time() - began
            warnings += len(moves - {None})
        row(moved_m, seconds, count, warnings, f"{spent_s / seconds / count * 1e6:.0f}")


if __name__ == "__main__":
    for measure in (lasers, echoes, beams, antennas):
        measure()
        print()

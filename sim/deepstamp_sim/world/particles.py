"""A supernova's burst, and muons through counters, each over a steady background."""

import numpy as np

from .pulses import LOCKED_S, Pulses, steady

ACCRETION_S, COOLING_S = 0.5, 3.0
DEPTH_NS, MUON_SPREAD_NS = 1400 / 0.299792458, 30.0
PADDLE_GAP_NS = 0.3 / 0.299792458  # a telescope's paddles are 30 cm apart
PADDLE_JITTER_NS = 1.5  # rms, of each paddle's pulse


def burst(rng: np.random.Generator, seconds: float, events: int, background_hz: float) -> Pulses:
    """It begins at once, three quarters of the way through. Half of it fades fast, and half slowly."""
    after_s = rng.exponential(rng.choice([ACCRETION_S, COOLING_S], events))
    begin_s = LOCKED_S + 0.75 * (seconds - LOCKED_S)
    times = round(begin_s * 10**12) + np.rint(after_s[after_s < seconds - begin_s] * 1e12).astype(np.int64)
    return Pulses.mixed(times, steady(rng, background_hz, seconds), [0])


def muons(
    rng: np.random.Generator, seconds: float, surface_hz: float, underground_hz: float, muon_hz: float
) -> Pulses:
    """Channel 0 is on the surface, and channel 1 is 1400 m below it."""
    above = steady(rng, muon_hz, seconds)
    below = above + np.rint(rng.normal(DEPTH_NS, MUON_SPREAD_NS, len(above)) * 1000).astype(np.int64)
    surface = Pulses.mixed(above, steady(rng, surface_hz, seconds), [0])
    underground = Pulses.mixed(below, steady(rng, underground_hz, seconds), [1])
    return _merged([surface, underground])


def telescope(
    rng: np.random.Generator,
    seconds: float,
    paddles: int,
    muon_hz: float,
    singles_hz: float,
    efficiency: float,
) -> Pulses:
    """Stacked paddles, with channel 0 on top. Each sees a share `efficiency` of the muons, and own noise."""
    muons_ps = steady(rng, muon_hz, seconds)
    seen = []
    for channel in range(paddles):
        delays_ns = rng.normal(channel * PADDLE_GAP_NS, PADDLE_JITTER_NS, len(muons_ps))
        hits_ps = (muons_ps + np.rint(delays_ns * 1000).astype(np.int64))[
            rng.random(len(muons_ps)) < efficiency
        ]
        seen.append(Pulses.mixed(hits_ps, steady(rng, singles_hz, seconds), [channel]))
    return _merged(seen)


def _merged(counters: list[Pulses]) -> Pulses:
    """The pulses of several counters, in order of time."""
    order = np.argsort(np.concatenate([counter.ps for counter in counters]), kind="stable")
    return Pulses(*(np.concatenate(column)[order] for column in zip(*counters, strict=True)))

"""The two estimators alone, on tables of pulses whose true clock is known."""

import numpy as np
import pytest

from deepstamp import Flag
from deepstamp.clock.follower import Follower
from deepstamp.clock.noise import Noise
from deepstamp.stream.tables import NO_PULSE, Position

from .by_hand import STEPS, World, fan, follow, random_walk_fm, rms, white_fm

SECONDS = 300
FORMS = pytest.mark.parametrize("in_frames", [True, False], ids=["frames", "records"])
SECOND_HALF = np.arange(SECONDS * STEPS) >= SECONDS * STEPS // 2

# Each world, and the most that the fit's own error may be in frames and in records, in ns rms.
# Counting from each start edge at a steady rate would give about the jitter, or the ppb of a swing / 2.5.
WORLDS = {
    "quiet": ({}, 0.2, 0.4),  # in records, the jitter and the rounding of the bias give 0.35
    "jitter": ({"jitter_ns": 30}, 5, 8),
    "white frequency": ({"wander_ns": white_fm(SECONDS, 10)}, 4.5, 6),
    "random walk": ({"wander_ns": random_walk_fm(SECONDS, 10)}, 1.8, 4),
    "fan": ({"wander_ns": fan(SECONDS, 100, 4.1)}, 1, 4),
    "two fans": ({"wander_ns": fan(SECONDS, 50, 4.4) + fan(SECONDS, 30, 13)}, 1, 4.5),
    "fan and jitter": ({"wander_ns": fan(SECONDS, 50, 6.3), "jitter_ns": 5}, 4, 5.5),
    "a fan that starts": ({"wander_ns": fan(SECONDS, 50, 7.5) * SECOND_HALF}, 1.5, 2.5),
}


@pytest.mark.sweep
@FORMS
@pytest.mark.parametrize("name", WORLDS)
def test_the_noise_is_learnt(name, in_frames):
    options, *most = WORLDS[name]
    world = World(SECONDS, in_frames, **options)
    errors, sigmas, flags = world.errors(world.pieces())
    assert not flags.any()
    assert rms(errors) < most[not in_frames]
    assert 0.3 < rms(errors / sigmas) < 1.4
    assert np.mean(np.abs(errors) > 5 * sigmas) <= 0.001


def test_a_jitter_that_hides_in_the_rounding_is_covered_once_the_site_states_it():
    world = World(SECONDS, in_frames=False, jitter_ns=1.0, shown=0.1)
    errors, sigmas, _ = world.errors(world.pieces())
    assert rms(errors / sigmas) > 1.4
    errors, sigmas, _ = world.errors(world.pieces(Noise(pulse_jitter_ns=1.0)))
    assert 0.7 < rms(errors / sigmas) < 1.3


def test_sigma_is_never_below_what_the_site_states():
    world = World(100, in_frames=True, jitter_ns=3)
    quiet, stated = (world.errors(world.pieces(Noise(level)))[1] for level in (1e-11, 1e-8))
    assert np.median(stated) > 2 > np.median(quiet)


def test_a_finer_sampler_gives_a_finer_curve():
    world = World(100, in_frames=True, jitter_ns=0)
    coarse = world.errors(world.pieces())[1]
    world.counter_ns -= 1  # where the coarse sampler puts an edge, on average
    world.pulses["cycle"] = world.counter_ns // 20
    world.pulses["fine_ps"] = np.rint(world.counter_ns % 20 * 1000)
    world.pulses["edge_sigma_ps"] = 60
    errors, sigmas, _ = world.errors(world.pieces())
    assert np.abs(errors).max() < 0.01
    assert np.median(sigmas) < 0.8 * np.median(coarse)


def troubled(in_frames):
    """Long enough for old pulses to be forgotten, with a fan, outliers, gaps, a jump and a false label."""
    wander_ns = fan(900, 20, 7.5) * (np.arange(900 * STEPS) >= 840 * STEPS)
    wander_ns += 500 * (np.arange(900 * STEPS) > 700.5 * STEPS)
    pulses = World(900, in_frames, wander_ns, shown=0.7).pulses
    pulses["cycle"][[100, 400, 401]] += 50
    pulses["coarse"][620:640] += 10 * (pulses["coarse"][620:640] != 0)
    pulses["noisy"][300:320] = True
    pulses = np.delete(pulses, [50, 200, 201, *range(500, 515)])
    if not in_frames:
        pulses["count"][:-1] = np.diff(pulses["cycle"])
    return pulses


@pytest.mark.sweep
@FORMS
@pytest.mark.parametrize("causal", [False, True])
def test_neither_cuts_nor_a_change_of_follower_change_a_piece(in_frames, causal):
    def new():
        return Follower(Noise(), paper_method=False, use_bias=True, causal=causal)

    pulses, whole = troubled(in_frames), new()
    expected = follow(whole, pulses)
    assert (whole.steps, whole.jumps) == (2, 1)

    follower, parts = new(), []
    for part in np.array_split(pulses, 130):
        last = part[-1]
        complete = (
            Position(0, NO_PULSE, last["cycle"] + 1) if in_frames else Position(0, last["pulse"] + 1, 0)
        )
        parts.append(follower.add(part, Position(*map(int, complete))))
        state, follower = follower.state(), new()
        follower.restore(state)
    assert len(state["_track"]) < 750
    parts.append(follower.add(pulses[:0], Position(1, NO_PULSE, 0)))
    assert np.concatenate(parts).tolist() == expected.tolist()
    assert (follower.steps, follower.jumps, follower.outliers) == (2, 1, whole.outliers)


@FORMS
def test_a_sudden_change_of_rate_is_no_jump(in_frames):
    wander_ns = 30 * np.maximum(np.arange(120 * STEPS) / STEPS - 60.4, 0)
    world = World(120, in_frames, wander_ns)
    errors, sigmas, flags = world.errors(world.pieces())
    assert world.follower.jumps == 0
    assert not (flags & Flag.BAD_PULSE.value).any()
    assert (np.abs(errors) < 5 * sigmas).all()

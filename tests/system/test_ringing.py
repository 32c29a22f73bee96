"""A whole facility whose optical receiver rings: the times, and what the user is told."""

import numpy as np
import pytest

from deepstamp.monitor.diagnose import diagnose
from deepstamp_sim.signals import MS, Trace
from deepstamp_sim.world.fiber import Fiber

from ..helpers import Run, assert_honest

FORMATS = pytest.mark.parametrize("format", ["ascii", "native"])
SECONDS = 40


@pytest.fixture
def ringing(monkeypatch):
    """Makes each edge on every fibre ring for a random time, and puts flickers before some start edges."""

    def ring(least, most, flickering=0.0):
        rng = np.random.default_rng(0)
        carry = Fiber.carry

        def carry_and_ring(fiber, sent):
            light = carry(fiber, sent)
            lengths = rng.integers(least, most + 1, len(light.times))
            starts = light.rises[np.diff(light.rises, prepend=-100 * MS) > 10 * MS]
            starts = starts[rng.random(len(starts)) < flickering]
            flickers = Trace.pulses(starts - rng.integers(4_000, 50_000, len(starts)), 2_000)
            dips = Trace.pulses(light.times + lengths // 3, lengths - lengths // 3)
            return light.combined(np.bitwise_xor, dips).combined(np.bitwise_or, flickers)

        monkeypatch.setattr(Fiber, "carry", carry_and_ring)
        # The model follows a packet bit by bit only near an upset.
        monkeypatch.setattr(Fiber, "upsets", lambda fiber: np.arange(0, 2000 * SECONDS, 10) * MS)

    return ring


@FORMATS
def test_steady_ringing_changes_no_time(tmp_path, ringing, format):
    options = {"seconds": 15, "format": format, "event_rate": 20}
    clean, _, _ = Run(tmp_path / "clean", **options).decode()
    ringing(50_000, 50_000)
    rung, errors, _ = Run(tmp_path / "rung", **options).decode()
    assert rung.tolist() == clean.tolist()
    assert_honest(rung, errors)

    found = diagnose([tmp_path / "rung"])
    assert found.healthy
    assert any("for up to 50 ns" in warning for warning in found.warnings) == (format == "native")


@pytest.mark.sweep
@FORMATS
@pytest.mark.parametrize("flickering", [0.05, 0.3])
def test_flickers_on_a_link_that_rings_give_no_wrong_time(tmp_path, ringing, format, flickering):
    ringing(30_000, 30_000, flickering)
    run = Run(tmp_path, seconds=SECONDS, format=format, event_rate=20)
    for causal in (False, True):
        assert_honest(*run.decode(causal=causal)[:2], unflagged=0.2)


@pytest.mark.sweep
@pytest.mark.parametrize(("format", "unseen_ns"), [("ascii", 40), ("native", 0)])
@pytest.mark.parametrize("flickering", [0.05, 0.3])
def test_flickers_that_hide_in_uneven_ringing(tmp_path, ringing, format, unseen_ns, flickering):
    """The Slave's worst case: it takes a flicker up to 43 ns early, if that edge itself rings only briefly.

    Frames show the moved mark to the host. Records count in 20 ns, and so hide as much as on a noisy fibre.
    """
    ringing(7_000, 50_000, flickering)
    run = Run(tmp_path, seconds=SECONDS, format=format, event_rate=20)
    for causal in (False, True):
        events, errors, _ = run.decode(causal=causal)
        assert_honest(events, np.maximum(np.abs(errors) - unseen_ns, 0), unflagged=0.2)


def test_ringing_that_lasts_too_long_is_named(tmp_path, ringing):
    ringing(200_000, 200_000)
    found = diagnose([Run(tmp_path, seconds=8, format="native").folder])
    assert not found.healthy
    assert any("for an edge that rang for over 50 ns" in warning for warning in found.warnings)

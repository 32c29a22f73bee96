"""Labels that step, and messages that are late: each Master at its pins, against the truth and the model.

A timeline has a character for each pulse: its mark's label is right (`=`), a second ahead (`+`) or a second
behind (`-`), or it is no mark (`.`).
"""

from dataclasses import replace
from datetime import datetime, timedelta
from functools import cache

import numpy as np
import pytest

from deepstamp.formats import link, status
from deepstamp.formats.link import State
from deepstamp_sim.model.master import light, run_master
from deepstamp_sim.rtl.boards import RtlMaster
from deepstamp_sim.signals import Serial, Trace
from deepstamp_sim.testbench.monitors import packets_on
from deepstamp_sim.testbench.short_second import BIT, COARSE, MASTER, PORT_BAUD, RECEIVER_BAUD, TIMING, at
from deepstamp_sim.testbench.stimulus import serial_line, short_burst

from .decoders import TOW, coarse, rmc, timegps, timtp, week_coarse
from .test_module_masters import BUILT

NOON = datetime(2020, 9, 9, 12)
FIRST_LABELS = {"sbf": COARSE, "ubx": week_coarse(), "nmea": coarse(NOON)}
pytestmark = [
    pytest.mark.xdist_group("steps"),
    pytest.mark.parametrize(
        ("receiver", "rate"),
        [
            *[(receiver, 1) for receiver in FIRST_LABELS],
            ("sbf", 10),
            pytest.param("ubx", 10, marks=pytest.mark.soak),  # each needs a build of its own
            pytest.param("nmea", 10, marks=pytest.mark.soak),
        ],
    ),
]


def timing(rate):
    """The period is the same at both rates."""
    return replace(TIMING, second_s=TIMING.second_s * rate)


@cache
def master(receiver, rate):
    dated = (
        {} if receiver == "sbf" else {"earliest": BUILT}
    )  # as in other tests, which then share its program
    return RtlMaster(timing(rate), receiver=receiver, pulse_rate=rate, **MASTER, **dated)


def burst(receiver, rate, named):
    """The messages that name pulse number `named`."""
    ms = named * 1000 // rate
    if receiver == "sbf":
        return short_burst(COARSE + ms // 100)
    if receiver == "ubx":
        return timegps(TOW + ms) + timtp(TOW + ms + 1000 // rate)
    return rmc(f"{NOON + timedelta(milliseconds=ms):%H%M%S.%f}"[:8])


def run(receiver, rate, epochs):
    """`epochs[n]` lists the pulses that are named after pulse n. Returns the timeline and `label_steps`."""
    bursts = [(at(n, 4), burst(receiver, rate, named)) for n, each in enumerate(epochs) for named in each]
    serial = serial_line(bursts, RECEIVER_BAUD)
    pulses = np.array([at(n) for n in range(len(epochs))])
    end = at(len(epochs) - 1, 560)
    pins = master(receiver, rate).run(Trace.pulses(pulses, 5 * BIT), serial.trace(), end, lambda time: None)
    stream = Serial.read(pins["tx"], PORT_BAUD).data

    options = {"receiver": receiver, "fast": int(rate == 10), "status_baud": PORT_BAUD}
    model = run_master(timing(rate), pulses, serial, end, **options)
    assert stream == model.status.data
    assert pins["link0"].times.tolist() == light(model.sent, TIMING.link_baud).times.tolist()

    timeline = ""
    for n, (_, packet) in enumerate(packets_on(pins["link0"])):
        error = packet["coarse"] - FIRST_LABELS[receiver] - n * link.COARSE_HZ // rate
        timeline += {0: "=", 10: "+", -10: "-"}[error] if packet["state"] == State.MARK else "."
    return timeline, list(status.frames(stream))[-1]["label_steps"]


def prompt(start, stop, ahead=0):
    return [[n + ahead] for n in range(start, stop)]


@pytest.mark.parametrize(("sign", "wrong"), [(1, "+"), (-1, "-")])
def test_a_step_and_its_return_each_cost_two_marks(receiver, rate, sign, wrong):
    # A mark leaves before the messages about it, so the one at each edge has the label from before.
    epochs = prompt(0, 5) + prompt(5, 11, ahead=sign * rate) + prompt(11, 16)
    assert run(receiver, rate, epochs) == ("...===.." + 4 * wrong + "..==", 2)


def test_labels_that_are_behind_for_two_epochs_do_not_move_the_count(receiver, rate):
    epochs = prompt(0, 5) + prompt(5, 7, ahead=-rate) + prompt(7, 10)
    assert run(receiver, rate, epochs) == ("...===..==", 0)


def test_labels_that_are_ahead_for_one_epoch_give_no_wrong_mark(receiver, rate):
    epochs = prompt(0, 5) + prompt(5, 6, ahead=rate) + prompt(6, 11)
    assert run(receiver, rate, epochs) == ("...===...==", 2)


def test_a_repeated_message_before_the_right_one_changes_nothing(receiver, rate):
    epochs = prompt(0, 5) + [[n - 1, n] for n in range(5, 11)]
    assert run(receiver, rate, epochs) == ("...========", 0)


def test_labels_that_stand_still_are_never_followed(receiver, rate):
    epochs = prompt(0, 5) + [[4]] * (8 * rate)
    assert run(receiver, rate, epochs) == ("...===".ljust(len(epochs), "."), 0)


def test_a_backlog_of_under_six_seconds_does_not_move_the_count(receiver, rate):
    ends = 6 + 6 * rate - 1
    epochs = [*prompt(0, 5), [], *prompt(6, ends, ahead=-1), *prompt(ends, ends + 4)]
    assert run(receiver, rate, epochs) == ("...=====".ljust(ends + 3, ".") + "=", 0)


def test_a_step_back_during_a_gap_in_the_messages_is_followed_after_six_seconds(receiver, rate):
    locks = 6 + 6 * rate
    epochs = [*prompt(0, 5), [], *prompt(6, locks + 2, ahead=-rate)]
    assert run(receiver, rate, epochs) == ("...=====".ljust(locks, ".") + "--", 1)


def test_lost_messages_only_put_that_off(receiver, rate):
    locks = 7 + 6 * rate
    epochs = [*prompt(0, 5), *prompt(5, 6, ahead=-rate), [], [], *prompt(8, locks + 2, ahead=-rate)]
    assert run(receiver, rate, epochs) == ("...===.=".ljust(locks, ".") + "--", 1)

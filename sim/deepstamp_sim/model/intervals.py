"""The Slave's boundaries and biases, from the packets that reach it. Times are core cycles."""

from collections.abc import Iterable
from dataclasses import dataclass

from deepstamp.formats import link
from deepstamp.formats.link import Scale, Setup, State
from deepstamp.formats.records import DRIFTING_BITS, SAMPLES_PER_CYCLE
from deepstamp.formats.timing import Timing


@dataclass(slots=True)
class Mark:
    sample: int = 0
    coarse: int = 0
    fast: int = 0
    setup: int = 0
    scale: int = 0
    bias_ps: int = 0
    predicted: int = 0
    drifting: int = 0
    settled: int = 0  # when its bias is final


@dataclass(slots=True)
class Boundary:
    sample: int
    made: int
    state: int
    link_errors: int
    mark: Mark  # the latest, which may be this boundary


def boundaries(
    timing: Timing, heard: Iterable[tuple[int, int | None]], end: int, has_status: bool
) -> list[Boundary]:
    """`heard` has each packet's start sample and its word, or None if it arrived damaged."""
    found: list[Boundary] = []
    waiting: list[Mark] = []
    mark, due, reason, errors = Mark(), timing.first_heartbeat, int(State.NO_LINK), 0
    packet_cycles = timing.packet
    verdict, grace, periods = timing.verdict, timing.bias_grace, (timing.period(0), timing.period(1))

    for sample, word in (*heard, (end * SAMPLES_PER_CYCLE, None)):
        now = sample // SAMPLES_PER_CYCLE + packet_cycles
        while due + verdict < now:
            found.append(Boundary(due * SAMPLES_PER_CYCLE, due + verdict, reason, errors, mark))
            due, reason, errors = due + timing.second, State.NO_LINK, 0
        if word is None:
            errors = 1
            continue
        packet = link.PACKET.unpack(word)
        doubtful = packet["setup"] == Setup.UNKNOWN or packet["scale"] >= Scale.BUILT_IN
        is_mark = packet["state"] == State.MARK and (has_status or not doubtful)

        # `settled` holds a waiting mark's deadline until something settles it sooner.
        waiting = [earlier for earlier in waiting if earlier.settled > now]
        target = packet["coarse"] - packet["bias_age"] * link.coarse_step(packet["fast"])
        for n, earlier in enumerate(waiting):
            if packet["bias_age"] and earlier.coarse == target:
                earlier.bias_ps, earlier.predicted = packet["measured_ps"], 0
                for passed in waiting[: n + 1]:
                    passed.settled = now
        if is_mark:
            period = periods[packet["fast"]]
            for earlier in waiting:  # each mark uses up one of the two periods that another may wait
                has_one_left = earlier is mark and earlier.settled - now > periods[earlier.fast]
                earlier.settled = now + period + grace if has_one_left else now
            pulse = (packet[name] for name in ("coarse", "fast", "setup", "scale", "predicted_ps"))
            mark = Mark(sample, *pulse)
            mark.predicted, mark.settled = 1, now + 2 * period + grace
            if packet["setup"] == Setup.RECEIVER and packet["bias_age"]:
                moved = packet["predicted_ps"] - packet["measured_ps"]
                mark.drifting = not -(2**DRIFTING_BITS) <= moved < 2**DRIFTING_BITS
            waiting.append(mark)
            found.append(Boundary(sample, now, State.MARK, errors, mark))
            due, reason, errors = sample // SAMPLES_PER_CYCLE + timing.first_heartbeat, State.NO_LINK, 0
        elif packet["state"] > State.MARK:
            reason = packet["state"]
    return found

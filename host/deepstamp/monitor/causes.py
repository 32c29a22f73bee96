"""The faults that `diagnose` can name. See docs/tasks/troubleshooting.md."""

from enum import StrEnum


class Cause(StrEnum):
    FIBER_CUT = "fiber-cut"
    FIBER_NOISY = "fiber-noisy"
    MASTER_OFF = "master-off"
    MASTER_RESET = "master-reset"
    OUTPUT_DEAD = "output-dead"
    SERIAL_CUT = "serial-cut"
    PULSE_CUT = "pulse-cut"
    RECEIVER_OFF = "receiver-off"
    RECEIVER_RESET = "receiver-reset"
    ANTENNA_CUT = "antenna-cut"
    SERIAL_NOISY = "serial-noisy"
    REFERENCE_CUT = "reference-cut"
    RUBIDIUM_UNLOCKED = "rubidium-unlocked"
    SLAVE_RESET = "slave-reset"
    USB_STALL = "usb-stall"
    OVERFLOW = "overflow"
    OSCILLATOR_DRIFT = "oscillator-drift"
    LABEL_STEP = "label-step"
    PULSE_STEP = "pulse-step"
    HOST_CLOCK = "host-clock"
    MESSAGES_UNUSABLE = "messages-unusable"
    LINE_UNPLUGGED = "line-unplugged"
    LINE_MISWIRED = "line-miswired"
    LINE_STUCK = "line-stuck"
    LINE_SHORT = "line-short"
    LINE_UNEVEN = "line-uneven"


ADVICE = {
    Cause.FIBER_CUT: "Check this Slave's fibre, its patch leads and its optical receiver.",
    Cause.FIBER_NOISY: "Clean and reseat this Slave's fibre connectors, and measure the optical power.",
    Cause.MASTER_OFF: "Check the Master's power supply.",
    Cause.MASTER_RESET: "The Master restarted: check its power supply and its reset button.",
    Cause.OUTPUT_DEAD: "Check the Master's optical output and splitter that feed these Slaves.",
    Cause.SERIAL_CUT: "Check the serial cable from the receiver, and that its timing messages are on.",
    Cause.PULSE_CUT: "Check the pulse cable from the receiver to the Master, and its termination.",
    Cause.RECEIVER_OFF: "Check the receiver's power supply, and its log for a slow restart.",
    Cause.RECEIVER_RESET: "Look for a restart in the receiver's log, and check its power supply.",
    Cause.ANTENNA_CUT: (
        "Check the antenna, its cable, its power and its view of the sky. "
        "A u-blox's time that is worse than 100 ns counts as no fix."
    ),
    Cause.SERIAL_NOISY: "Check the screen, ground and baud rate of the serial cable from the receiver.",
    Cause.REFERENCE_CUT: "Check the 10 MHz cable from the rubidium clock to the receiver.",
    Cause.RUBIDIUM_UNLOCKED: "Check the rubidium clock's lock lamp, and its pulse from the receiver.",
    Cause.SLAVE_RESET: "This Slave restarted: check its power supply and its reset button.",
    Cause.USB_STALL: "Check this board's power, its cable to the host, and that `record` is keeping up.",
    Cause.OVERFLOW: "Find the noisy channel and give it a hold-off, or change to format native.",
    Cause.OSCILLATOR_DRIFT: (
        "Check this Slave's oscillator and its supply. If it is a plain crystal, set allan_deviation in "
        "site.toml."
    ),
    Cause.LABEL_STEP: (
        "Read the receiver's log, and check its leap seconds and that each message leaves before the next "
        "pulse: the time in its messages jumped, while its pulses did not."
    ),
    Cause.PULSE_STEP: (
        "Find out whether the receiver's cable delay or antenna position was changed, or a cable or an "
        "amplifier between its antenna and the Master."
    ),
    Cause.HOST_CLOCK: (
        "Check the recording computer's NTP. If its clock is right, the receiver's time is wrong, and so "
        "is every event's."
    ),
    Cause.MESSAGES_UNUSABLE: (
        "Run `deepstamp receiver setup`: the receiver is heard, but its messages do not name each pulse. "
        "It must send its date, its time on a whole period and its fix, soon after every pulse, in the "
        "protocol that the Master was built for."
    ),
    Cause.LINE_UNPLUGGED: (
        "Check the jumper to its second pin (link_gate, for the link), and that its signal does not ring."
    ),
    Cause.LINE_MISWIRED: "Check that its second pin has the same signal as its first, and not a neighbour's.",
    Cause.LINE_STUCK: "No edge passes through the line: reload the bitstream, or build with another --seed.",
    Cause.LINE_SHORT: (
        "Edges run off the line's end within 4 ns: check the board's core voltage, and that the bitstream "
        "was built for this board."
    ),
    Cause.LINE_UNEVEN: "Some of the line's taps are dead: build with another --seed, and load that.",
}

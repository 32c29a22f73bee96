"""The names of the faults that `simulate` can inject. docs/reference/simulation.md says what each does."""

from enum import StrEnum


class FaultName(StrEnum):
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
    LABEL_STEP_BACK = "label-step-back"
    PULSE_STEP = "pulse-step"


class InputFault(StrEnum):
    """Of the signal to one channel. The facility itself is sound."""

    DEAD = "channel-dead"


class LineFault(StrEnum):
    """Of one delay line, in a fine build."""

    UNPLUGGED = "line-unplugged"
    STUCK = "line-stuck"
    SHORT = "line-short"
    MISWIRED = "line-miswired"

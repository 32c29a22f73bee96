"""An accelerator's beam: the calibration gate, a test of its network, and the time of flight."""

from .echo import Echo
from .flight import Flight, Link, time_of_flight
from .gate import Decision, Gate
from .message import Period, load_key
from .network import Sender, Watcher
from .probe import probe_network
from .round_trips import RoundTrips
from .spills import Station
from .systematics import Measured
from .waveforms import Waveforms, read_waveforms

__all__ = [
    "Decision",
    "Echo",
    "Flight",
    "Gate",
    "Link",
    "Measured",
    "Period",
    "RoundTrips",
    "Sender",
    "Station",
    "Watcher",
    "Waveforms",
    "load_key",
    "probe_network",
    "read_waveforms",
    "time_of_flight",
]

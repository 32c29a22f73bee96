"""From a stream's pulses to the time of every tick of the Slave's counter."""

"""Follows the Slave's clock along the stream: how long to wait for later pulses, and what to forget."""

"""Readers of the files that receivers, counters and other laboratories write."""

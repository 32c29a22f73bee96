"""Recorded files, as one ordered stream of bytes."""

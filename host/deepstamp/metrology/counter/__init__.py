"""Runs a time-interval counter."""

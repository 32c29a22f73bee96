"""Talks to boards: finds, configures, records, replays and tests them."""

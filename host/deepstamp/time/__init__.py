"""Time arithmetic: scales, the clock fit, and each event's time. See docs/how-it-works/time.md."""

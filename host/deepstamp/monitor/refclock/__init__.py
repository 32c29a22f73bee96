"""`deepstamp refclock`: the facility as a reference clock for chrony. See docs/tasks/refclock.md."""

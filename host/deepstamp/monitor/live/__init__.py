"""The running facility's health, for a terminal, Prometheus and a webhook. See docs/tasks/monitor.md."""

"""The state of a GNSS receiver, from its own messages. See docs/tasks/receiver-status.md."""

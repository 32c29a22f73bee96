"""Events from a recording that is still growing, in an order that a reader can take up again.

Every row, and every notice of a loss, has a *place*: a number that comes from the recording alone. A row
with a trusted time has that time as its place. Any other takes the next free nanosecond after the last
trusted time. A reader that has had every place before some number can so ask for the rest, even of
another process. docs/tasks/live-events.md describes this for users.
"""

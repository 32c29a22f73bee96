"""Follows docs/tasks/ppp.md, where RTKLIB is installed."""


def test_the_page(rtklib, reader):
    reader.follow("tasks/ppp.md")

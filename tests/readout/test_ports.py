"""Ports that fail, and `read`'s selection and live time."""

import os
import termios
from contextlib import closing
from types import SimpleNamespace

import pytest
import serial

from deepstamp import InputError, read_events, read_metadata
from deepstamp.readout.ports import Disconnected, open_source

from ..fakes.streams import ZERO_UNIX_NS, checked, seconds
from ..helpers import cli, rows


def test_a_port_that_vanishes_while_it_is_set_up(monkeypatch):
    def vanish(*arguments, **options):
        raise termios.error(5, "Input/output error")

    monkeypatch.setattr(serial, "serial_for_url", vanish)
    with pytest.raises(InputError, match="board: cannot open it"):
        open_source("board")


def test_a_port_that_takes_no_bytes_does_not_hang_its_writer(monkeypatch):
    monkeypatch.setattr("deepstamp.readout.ports.WRITE_TIMEOUT_S", 0.05)
    near, far = os.openpty()
    with open(near), open(far), closing(open_source(os.ttyname(far))) as port:
        with pytest.raises(Disconnected, match="taken no bytes"):
            port.write(bytes(1 << 20))


def test_read_counts_selected_events_and_is_live_until_the_last(tmp_path, monkeypatch):
    port = SimpleNamespace(read=iter([checked(seconds(range(40)))]).__next__, close=lambda: None)
    monkeypatch.setattr("deepstamp.decode.from_port.open_source", lambda *_: port)
    out = tmp_path / "out.parquet"
    result = cli("read", "board", "--channels", 3, "--count", 2, "--intervals", "-", "-o", out)
    assert read_events(out)["unix_ns"].tolist() == [ZERO_UNIX_NS + n * 10**8 for n in (35, 135)]
    assert [row["live_ns"] for row in rows(result.stdout)] == ["13500000000"]
    assert read_metadata(out)["inputs"] == [{"name": "board", "bytes": None}]

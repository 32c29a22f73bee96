import json
from dataclasses import replace

import pytest

from deepstamp.formats import native
from deepstamp.formats.records import Format
from deepstamp.formats.settings import COMMAND, DEFAULT_SETTINGS, Settings
from deepstamp.readout import control

from ..fakes.mock_board import MockBoard, until
from ..helpers import FIGURE_5, cli, refused

UNUSUAL = Settings(falling=frozenset({4}), holdoffs=(50,) + (0,) * 9)


@pytest.fixture(autouse=True)
def patient(monkeypatch):
    monkeypatch.setattr(control, "ATTEMPTS", 100)


def test_with_no_option_it_only_shows():
    with MockBoard(UNUSUAL, chatter=FIGURE_5) as board:
        shown = json.loads(cli("configure", board.port, "--json").stdout)
        assert "holdoff      0=1000 ns\n" in cli("configure", board.port).stdout
        assert board.applied == 0
    assert (shown["falling"], shown["holdoff"], shown["board"]) == ([4], {"0": "1000 ns"}, 7)


def test_it_changes_only_what_was_given():
    with MockBoard(UNUSUAL, chatter=FIGURE_5[7:] + native.SYNC) as board:
        result = cli("configure", board.port, "--format", "native", "--holdoff", "9=40ns")
        assert board.settings == replace(UNUSUAL, format=Format.NATIVE, holdoffs=(50,) + (0,) * 8 + (2,))
    assert result.exit_code == 0
    assert "native begins at the next mark" in result.stderr


def test_a_lost_command_is_repeated_and_an_old_reply_is_no_answer():
    with MockBoard(deaf=1) as board:
        board.chatter, board.settings = board.status(native.Kind.REPLY, token=2), UNUSUAL
        assert control.configure(board.port).settings == UNUSUAL


def test_a_reply_behind_a_false_frame_start_is_found(monkeypatch):
    monkeypatch.setattr(control, "REPLY_S", 0.3)
    with MockBoard(UNUSUAL, chatter=native.frame(native.Kind.EVENTS, bytes(1400))[:8]) as board:
        assert control.configure(board.port).settings == UNUSUAL


def test_no_reply_is_one_error(monkeypatch):
    monkeypatch.setattr(control, "REPLY_S", 0.01)
    monkeypatch.setattr(control, "ATTEMPTS", 4)
    with MockBoard(deaf=99) as board:
        message = refused("configure", board.port, "--channels", "1")
        until(lambda: len(board.received) == control.ATTEMPTS * COMMAND.frame_bytes)
    assert "no reply to 4 commands, and nothing was changed" in message


def test_a_reply_with_other_settings_is_no_acknowledgement():
    with MockBoard(obeys=False) as board:
        assert "other settings" in refused("configure", board.port, "--channels", "1")


def test_the_site_gives_the_control_port_and_the_settings(tmp_path):
    with MockBoard(UNUSUAL) as board:
        site = tmp_path / "site.toml"
        site.write_text(
            f'[slaves.a]\n[slaves.b]\nport = "udp://127.0.0.1:9"\ncontrol_port = "{board.port}"\n'
            'channels.3.edge = "falling"'
        )
        assert "warning" not in cli("configure", "--site", site, "--slave", "b").stderr
        assert board.settings == replace(DEFAULT_SETTINGS, format=Format.NATIVE, falling=frozenset({3}))
        assert "will put back" in cli("configure", board.port, "--site", site, "--falling", "none").stderr
        assert "has b on" in refused("configure", board.port, "--site", site, "--slave", "a")
        assert "name it with --slave" in refused("configure", "--site", site)
        assert "no port for a" in refused("configure", "--site", site, "--slave", "a")


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ((), "give the Slave's port"),
        (("udp://127.0.0.1:9",), "only sends"),
        (("/nowhere",), "no such port"),
        (("/nowhere", "--holdoff", "5"), "no unit"),
        (("/nowhere", "--slave", "a"), "--site"),
    ],
)
def test_wrong_use(arguments, cause):
    assert cause in refused("configure", *arguments)

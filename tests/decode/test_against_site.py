"""A stream that disagrees with the site, or that the site leaves uncalibrated."""

import json
from dataclasses import replace

import pytest

from deepstamp import Decoder, InputError
from deepstamp.formats.native import Kind
from deepstamp.formats.settings import DEFAULT_SETTINGS

from ..fakes.native_board import Board
from ..fakes.streams import FORMATS, checked, saved, seconds, simulated
from ..helpers import cli, decode, refused, words

TWO_BOARDS = """
[slaves.slave0]
fiber_delay = "500 ns"
board_id = 7
[slaves.slave1]
fiber_delay = "45977 ns"
board_id = 8
[slaves.slave2]
fiber_delay = "9 ns"
"""


def site_with(folder, text):
    (folder / "site.toml").write_text(text)
    return folder / "site.toml"


@pytest.mark.parametrize(
    ("name", "board", "cause"),
    [
        ("slave0", 8, "slave0: this stream is from board 8, which is slave1's"),
        ("slave2", 8, "slave2: this stream is from board 8, which is slave1's"),
        ("slave0", 9, "from board 9, but the site says board_id = 7"),
    ],
)
def test_another_boards_stream_is_refused(tmp_path, name, board, cause):
    (raw,) = saved(tmp_path, [Board(board=board).run(range(12)).data], [f"{name}.raw"])
    site = site_with(tmp_path, TWO_BOARDS)
    assert cause in refused("decode", raw, "--site", site, "-o", tmp_path / "out.csv")
    assert cause in refused("decode", raw, "--site", site, "-o", f"{tmp_path}/out/", "--jobs", 1)
    assert not [*tmp_path.rglob("*.csv"), *tmp_path.rglob("*.parquet")]


@pytest.mark.parametrize(("name", "board"), [("slave0", 7), ("slave2", 9)])
def test_a_stream_that_may_be_the_slaves_own_is_taken(tmp_path, name, board):
    events, _ = decode(
        Board(board=board).run(range(12)).data, site=site_with(tmp_path, TWO_BOARDS), slave=name
    )
    assert words(events) == [""] * 12


def test_a_reply_among_records_shows_the_board_too(tmp_path):
    decoder = Decoder(site=site_with(tmp_path, TWO_BOARDS), slave="slave0")
    with pytest.raises(InputError, match="which is slave1's"):
        decoder.feed(Board(board=8).status(0, Kind.REPLY, format=0) + checked(seconds(range(5))))


@pytest.mark.parametrize("form", FORMATS)
@pytest.mark.parametrize("text", ["[slaves.slave0]", '[receiver]\nantenna_delay = "5 ns"'])
def test_a_site_with_no_fibre_delay_leaves_every_time_uncalibrated(tmp_path, form, text):
    data, site = simulated(form).raw, site_with(tmp_path, text)
    events, summary = decode(data, site=site)
    assert set(words(events)) == {"uncalibrated"}
    assert "flagged uncalibrated; set fiber_delay in" in summary["warnings"][0]
    assert set(words(decode(data, site=site, fiber_delay="0 ns")[0])) == {""}


def test_with_no_site_there_is_only_a_warning():
    events, summary = decode(simulated("ascii").raw)
    assert set(words(events)) == {""}
    assert summary["warnings"] == [
        "no fibre delay was given, so all times are early by that delay; give --fiber-delay, or set "
        "fiber_delay in the file that --site names"
    ]


@pytest.mark.parametrize(
    ("stated", "warning"),
    [
        (
            'channels.3.edge = "falling"',
            "channel 3 stamps falling edges, but the stream says that it stamps rising",
        ),
        ("channels.4.enabled = false", "channel 4 is disabled, but the stream says that it is enabled"),
        (
            'channels.5.holdoff = "1 us"',
            "channel 5 has a hold-off of 1000 ns, but the stream says that it has a",
        ),
        ('or_channels = [6]\nor_holdoff = "1 us"', "channel 6 shares a hold-off of 1000 ns, but the stream"),
    ],
)
def test_other_settings_than_the_sites_are_named(tmp_path, stated, warning):
    (raw,) = saved(tmp_path, [Board().run(range(12)).data])
    site = site_with(tmp_path, f'[slaves.slave0]\nfiber_delay = "0 ns"\n{stated}')
    result = cli("decode", raw, "--site", site, "--summary", "-", "-o", tmp_path / "out.npy")
    (found,) = json.loads(result.stdout)["warnings"]
    assert warning in found
    assert found in result.stderr


def test_settings_that_differ_only_for_a_while_are_named_and_the_right_ones_are_not(tmp_path):
    site = site_with(tmp_path, '[slaves.slave0]\nfiber_delay = "0 ns"\nchannels.3.edge = "falling"')
    right = replace(DEFAULT_SETTINGS, falling=frozenset({3})).pack()

    def warnings(*settings):
        board = Board()
        for second, word in enumerate(settings):
            board.status(second * 1e9, settings=word)
        return decode(board.data, site=site)[1]["warnings"]

    assert warnings(right, right, right) == []
    assert ["channel 3" in text for text in warnings(right, DEFAULT_SETTINGS.pack(), right)] == [True]

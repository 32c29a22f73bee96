import os
from contextlib import suppress

import pytest
from hypothesis import given
from hypothesis import strategies as st

from deepstamp import InputError, Site
from deepstamp.formats.records import Format
from deepstamp.formats.settings import Settings
from deepstamp.site.template import site_text

from ..helpers import FIGURE_5, SAMPLES, Run, cli, decode, process, refused, rows, words

RAW = SAMPLES / "paper.raw"
FULL = """
[receiver]
antenna_delay = "505 ns +- 2 ns"
pulse_cable_delay = "10 ns"
compensated_delay = "0.3 µs"
[slaves.hall]
port = "/dev/serial/by-id/hall"
fiber_delay = "45977.0 ns ± 1.2 ns"
[slaves.hall.channels.2]
name = "muon veto"
delay = "212.5 ns"
"""


def load(folder, text, encoding="utf-8"):
    (folder / "site.toml").write_bytes(text.encode(encoding))
    return Site.load(folder / "site.toml")


def added_ns(site):
    moved, plain = decode(FIGURE_5, site=site)[0], decode(FIGURE_5)[0]
    return (moved["unix_ns"] - plain["unix_ns"] + (moved["ps"] - plain["ps"]) / 1000).tolist()


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_each_delay_has_its_sign(tmp_path, encoding):
    common = 505 + 10 - 300 + 45977
    assert added_ns(load(tmp_path, FULL.replace("\n", "\r\n"), encoding)) == [common - 212.5, common] * 2


def test_uncertainties_are_reported_once_and_not_in_sigma(tmp_path):
    events, summary = decode(FIGURE_5, site=load(tmp_path, FULL))
    assert summary["delays"]["fiber_delay"] == [{"from": None, "added_ns": 45977, "sigma_ns": 1.2}]
    assert events["sigma_ns"].tolist() == decode(FIGURE_5)[0]["sigma_ns"].tolist()


def test_a_new_calibration_moves_no_old_event(tmp_path):
    dated = '{from = 2016-12-06T13:38:21.5+01:00, value = "200 ns"}, {from = 2016-01-01, value = "100 ns"}'
    assert added_ns(load(tmp_path, f"slaves.a.fiber_delay = [{dated}]")) == [100, 100, 200, 200]


def test_events_before_the_first_calibration_are_flagged(tmp_path):
    dated = '[{from = 2016-12-06T12:38:21.5Z, value = "1 ns"}]'
    site = load(tmp_path, f'[slaves.a]\nfiber_delay = "0 ns"\nchannels.2.delay = {dated}')
    assert words(decode(FIGURE_5, site=site)[0]) == ["uncalibrated", "", "", ""]


def test_the_option_overrides_the_fibre_delay_only(tmp_path):
    load(tmp_path, FULL)
    result = cli("decode", RAW, "--site", tmp_path / "site.toml", "--method", "paper", "--fiber-delay", "0ns")
    assert int(rows(result.stdout)[1]["unix_ns"]) == 1481027901217774448 - 45977 + 215


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "no settings"),
        ("[receiver", "not valid TOML"),
        ("slaves.a.fiber_delay = 45977 ns", "line 1"),
        (
            'slaves.a.fibre_delay = "1 ns"',
            "slaves.a.fibre_delay is an unknown key; did you mean fiber_delay?",
        ),
        ("[reciever]", "did you mean receiver?"),
        ("slaves.a.fiber_delay = 45977", "have a unit"),
        ('slaves.a.fiber_delay = "45977"', "no unit"),
        ('slaves.a.fiber_delay = "45977 s"', "check the unit"),
        ('slaves.a.fiber_delay = "-5 ns"', "negative"),
        ('slaves.a.fiber_delay = "5 ns +- -1 ns"', "negative uncertainty"),
        ('slaves.a.fiber_delay = [{from = "now", value = "1 ns"}]', "write it as in"),
        ('slaves.a.fiber_delay = [{value = "1 ns"}, {value = "2 ns"}]', "same date"),
        ("slaves.a.fiber_delay = [{from = 2027-03-01}]", "entry 1.value is missing"),
        ("[slaves.a.channels.10]", "channels.10 is an unknown key"),
        ('slaves.a.port = "\\u0000"', "NUL"),
        ("[[slaves]]", "must be a [table]"),
        ("receiver.clock_drift_ppm = nan", "from 0 to 100"),
        pytest.param("receiver.clock_drift_ppm = 1" + "0" * 400, "from 0 to 100", id="beyond a float"),
        ('receiver.accuracy = "-1 ns"', "negative"),
        ("master.baud = 9600", "115200 to"),
        ('slaves.a.format = "binary"', "choose from ascii"),
        ("slaves.a.or_channels = [0, 1]", "give both"),
        ("slaves.a.or_channels = [10]", "channels 0 to 9"),
        ('slaves.a.channels.0.enabled = "false"', "true or false"),
        ('slaves.a.channels.0.edge = "both"', "choose from rising"),
        ('slaves.a.channels.0.holdoff = "1 s"', "outside 0 to 335 ms"),
        ('slaves.a = {port = "/dev/x", control_port = "/dev/y"}', "takes commands on its port"),
        ('slaves.a = {port = "udp://127.0.0.1:9", format = "ascii"}', "must be native"),
        ("version = 2", "reads 1"),
        ("[slaves.a]\n[slaves.b]", "--slave"),
    ],
)
def test_a_bad_site_gets_one_message(tmp_path, text, cause):
    (tmp_path / "bad.toml").write_text(text)
    message = refused("decode", RAW, "--site", tmp_path / "bad.toml")
    assert "bad.toml" in message
    assert cause in message


@pytest.mark.parametrize(
    ("source", "owner"),
    [
        ("slave1.raw", "slave1"),
        ("slave1.2026-03-01.raw.gz", "slave1"),
        ("data/slave10/0001.raw", "slave10"),
        ("slave11.raw", None),
        ("rfc2217://hall-b:7000", "slave10"),
    ],
)
def test_names_match_whole(tmp_path, source, owner):
    site = load(tmp_path, '[slaves.slave1]\n[slaves.slave10]\nport = "rfc2217://hall-b:7000"')
    assert site.owner(source) == owner


@given(st.integers(0, len(FULL)), st.integers(0, 12), st.text('[]{}=".,\n0ans-', max_size=4))
def test_any_slip_is_read_or_refused(tmp_path_factory, place, cut, typed):
    with suppress(InputError):
        site = load(tmp_path_factory.getbasetemp(), FULL[:place] + typed + FULL[place + cut :])
        assert len(decode(FIGURE_5, site=site)[0]) == 4


def test_init_writes_a_site_that_decodes(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert cli("init", "--slaves", 2, "--fiber-delay", "45.977us +- 1ns").exit_code == 0
    result = cli("decode", RAW, "--site", "site.toml", "--slave", "slave1", "--method", "paper")
    assert rows(result.stdout)[0]["unix_ns"] == "1481027901053156338"
    written = (tmp_path / "site.toml").read_text()
    assert "already exists" in refused("init")
    assert (tmp_path / "site.toml").read_text() == written


@pytest.mark.parametrize("form", [Format.ASCII, Format.NATIVE])
def test_the_site_from_init_gives_honest_live_times_on_a_boards_own_crystal(tmp_path, form):
    run = Run(tmp_path, seconds=200, event_rate=10, oscillator="crystal", settings=Settings(format=form))
    fiber_delay = f"{run.site.slaves['slave0'].fiber_delay[0].ps}ps"
    run.site = load(tmp_path, cli("init", "-o", "-", "--fiber-delay", fiber_delay).stdout)
    events, errors_ns, _ = run.decode(causal=True)
    unflagged = events["flags"] == 0
    assert unflagged.mean() >= 0.9
    assert (abs(errors_ns / events["sigma_ns"])[unflagged] > 5).mean() <= 0.001


def test_init_refuses_an_unknown_clock_and_a_bare_site_means_an_ocxo(tmp_path):
    assert "choose from onboard, 10MHz" in refused("init", "--clock", "ocxo", "-o", tmp_path / "site.toml")
    assert not list(tmp_path.iterdir())
    assert load(tmp_path, "[slaves.a]").slaves["a"].allan_deviation == 1e-11


def test_init_invents_no_fibre_delay(tmp_path):
    site = load(tmp_path, cli("init", "-o", "-", "--clock", "10MHz").stdout)  # an OCXO, as with no site
    assert added_ns(site) == [0] * 4
    assert "early by that delay" in cli("decode", RAW, "--site", site.path).stderr


def test_settings_come_from_the_slave_and_its_channels(tmp_path):
    site = load(
        tmp_path,
        """
        receiver.accuracy = "15.5 ns"
        master.baud = 115200
        slaves.plain = {baud = 3000000, channels.1.name = "veto"}
        slaves.wired = {port = "udp://127.0.0.1:9", control_port = "/dev/x", channels.0.edge = "rising"}
        [slaves.a]
        format = "paper"
        or_channels = [0, 7]
        or_holdoff = "10 us"
        channels.2 = {enabled = false}
        channels.9 = {edge = "falling", holdoff = "30 ns"}
        """,
    )
    assert (site.accuracy_ps, site.master_baud, site.slaves["plain"].baud) == (15500, 115200, 3000000)
    assert site.slaves["plain"].settings is None
    assert site.slaves["wired"].settings == Settings(format=Format.NATIVE)
    assert site.owner("/dev/x") == "wired"
    assert site.slaves["a"].settings == Settings(
        format=Format.PAPER,
        enabled=frozenset(range(10)) - {2},
        falling=frozenset({9}),
        holdoffs=(0,) * 9 + (2,),
        group=frozenset({0, 7}),
        group_holdoff=500,
    )


def test_a_board_identity_says_whose_a_stream_is(tmp_path):
    site = load(tmp_path, "[slaves]\na.board_id = 0\nb.board_id = 0xFFFFFFFF\nc = {}\nd = {}")
    assert [slave.board_id for slave in site.slaves.values()] == [0, 4294967295, None, None]
    assert [site.owner_of_board(identity) for identity in (0, 4294967295, 7)] == ["a", "b", None]


def test_pulse_jitter_is_zero_unless_stated(tmp_path):
    assert load(tmp_path, 'receiver.pulse_jitter = "5.2 ns"').pulse_jitter_ps == 5200
    assert load(tmp_path, "version = 1").pulse_jitter_ps == 0


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("slaves.a.board_id = 7\nslaves.b.board_id = 7", "slaves.b.board_id is 7, and so is that of a"),
        ("slaves.a.board_id = -1", "from 0 to 4294967295"),
        ("slaves.a.board_id = 4294967296", "from 0 to 4294967295"),
        ('slaves.a.board_id = "7"', "whole number without quotes"),
        ("slaves.a.board_id = 7.5", "whole number"),
        ("slaves.a.board_id = true", "whole number"),
        ('receiver.pulse_jitter = "-5 ns"', "pulse_jitter: '-5 ns' is negative"),
        ('receiver.pulse_jitter = "5"', "pulse_jitter.*unit"),
        ("receiver.pulse_jitter = 5", "pulse_jitter is 5"),
    ],
)
def test_a_wrong_identity_or_jitter_is_refused(tmp_path, text, cause):
    with pytest.raises(InputError, match=cause):
        load(tmp_path, text)


def test_the_template_shows_both_keys_in_a_form_that_loads(tmp_path):
    text = site_text({"a": None, "b": None})
    site = load(tmp_path, text.replace("# board_id", "board_id").replace("# pulse_jitter", "pulse_jitter"))
    assert [slave.board_id for slave in site.slaves.values()] == [1, 2]
    assert site.pulse_jitter_ps == 5000


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('[receiver]\nantenna_delay =\N{NO-BREAK SPACE}"5 ns"', "line 2.*no-break space"),
        ("[receiver]\nantenna_delay = \u201c5 ns\u201d", "line 2.*curly quotation marks"),
        ("[receiver]\nantenna_delay = 5 ns  # the \u201clong\u201d cable", "delays are quoted"),
        ('version = "1"', "version is in quotes"),
    ],
)
def test_text_that_only_looks_right_is_refused_with_its_cause(tmp_path, text, cause):
    with pytest.raises(InputError, match=cause):
        load(tmp_path, text)


def test_a_name_that_the_terminal_cannot_show_is_escaped(tmp_path):
    site = load(tmp_path, '[slaves.a.channels.2]\nname = "\N{GREEK SMALL LETTER MU} veto"\ndelay = "5 ns"')
    result = process("budget", site.path, "--channel", 2, env=os.environ | {"PYTHONIOENCODING": "ascii"})
    assert result.returncode == 0
    assert rb"\u03bc veto" in result.stdout

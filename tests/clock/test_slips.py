"""Slips on the command line cost no data, and give no wrong time in silence."""

import pytest

from deepstamp import Decoder, InputError

from ..helpers import Run, cli, refused


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    return Run(tmp_path_factory.mktemp("slips"), slaves=2, fiber_delays_ps=(45_977_000, 30_000_000)).folder


@pytest.mark.parametrize("option", ["-o", "--summary", "--intervals"])
@pytest.mark.parametrize("name", ["slave1.raw", "slave0.arrivals", "site.toml"])
def test_no_output_replaces_a_recording_or_a_site(run, option, name):
    before = (run / name).read_bytes()
    assert "would be lost" in refused("decode", run / "slave0.raw", option, run / name)
    assert (run / name).read_bytes() == before


def test_no_output_replaces_an_inputs_metadata(run):
    table = run / "events.csv"
    cli("decode", run / "slave0.raw", "-o", table)
    assert "is an input" in refused("match", table, table, "-o", f"{table}.json")


def test_another_slaves_delays_are_pointed_out(run):
    command = "decode", run / "slave1.raw", "--site", run / "site.toml", "--slave"
    assert "is slave1's, but it was given the delays of slave0" in cli(*command, "slave0").stderr
    assert "warning" not in cli(*command, "slave1").stderr


def test_the_masters_stream_and_a_missing_folder_are_named(run):
    assert "Master's status stream" in refused("decode", run / "master.raw", "--site", run / "site.toml")
    assert "no such folder" in refused("decode", run / "slave0.raw", "-o", run / "nowhere" / "events.csv")


def test_a_decoder_takes_a_sites_path_and_refuses_a_bare_number(run):
    delays = Decoder(site=run / "site.toml", slave="slave1").summary()["delays"]
    assert delays["fiber_delay"][0]["added_ns"] == 30_000
    with pytest.raises(InputError, match="has no unit"):
        Decoder(fiber_delay=45977)


def test_simulating_again_keeps_an_edited_site_and_no_stale_slave(tmp_path):
    Run(tmp_path, slaves=2)
    edited = (tmp_path / "site.toml").read_text().replace("45977", "45988")
    (tmp_path / "site.toml").write_text(edited)
    Run(tmp_path)
    assert (tmp_path / "site.previous.toml").read_text() == edited
    assert not list(tmp_path.glob("slave1*"))


def test_a_fault_after_the_end_is_refused(tmp_path):
    assert "after the run's end" in refused("simulate", "--out", tmp_path, "--fault", "fiber-cut@20s+30s")


def test_diagnose_refuses_two_runs_at_once_and_notices_a_cut_copy(tmp_path):
    one, other = Run(tmp_path / "one"), Run(tmp_path / "other", seed=1)
    assert "cover the same time" in refused("diagnose", one.folder, other.folder)
    assert "warning" not in cli("diagnose", one.folder).stderr
    (one.folder / "slave0.raw").write_bytes(one.raw[:500])
    assert "cut short in copying" in cli("diagnose", one.folder).stderr


@pytest.mark.parametrize(
    ("options", "warning"),
    [(("--built", "2030-01-01"), "week rollover"), (("--format", "paper"), "takes no marks")],
)
def test_diagnose_says_why_a_sound_facility_has_no_time(tmp_path, options, warning):
    assert cli("simulate", "--out", tmp_path, "--receiver", "nmea", *options).exit_code == 0
    result = cli("diagnose", tmp_path)
    assert warning in result.stderr
    assert "usb-stall" not in result.stdout

"""`decode` and the monitor's commands give each file to the same board."""

from deepstamp.raw.find import by_slave, find_streams, select

from ..fakes.streams import saved
from ..helpers import SAMPLES

SLAVES = {
    "north": ["north/north.20260301T120000.000Z.raw", "north/north.20260301T130000.000Z.raw.gz"],
    "slave2": ["slave2.9.RAW", "slave2.10.raw"],
    "slave10": ["old/slave10.raw"],
}


def test_a_folder_is_shared_out_alike(tmp_path):
    slave, master = ((SAMPLES / f"{name}.raw").read_bytes() for name in ("slave0", "master"))
    expected = {name: saved(tmp_path, [slave] * len(files), files) for name, files in SLAVES.items()}
    masters = saved(tmp_path, [master], ["master/master.20260301T120000.000Z.raw"])
    saved(tmp_path, [b"hidden", b"other"], ["._slave2.9.raw", "slave2.arrivals"])
    assert by_slave([tmp_path], None, None) == expected
    assert list(find_streams([tmp_path]).items()) == [("master", masters), *expected.items()]
    assert select([tmp_path], None, "slave2") == (expected["slave2"], "slave2")


def test_the_masters_stream_is_known_under_any_name(tmp_path):
    paths = saved(tmp_path, [(SAMPLES / "master.raw").read_bytes()], ["ttyUSB0.raw"])
    assert find_streams(paths) == {"master": paths}

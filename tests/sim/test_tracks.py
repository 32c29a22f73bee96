"""`deepstamp generate tracks`."""

from deepstamp.metrology.inputs.cggtts import read_cggtts

from ..helpers import cli, refused


def test_the_tracks_cover_the_day_that_was_asked_for(tmp_path):
    path = tmp_path / "site.cctf"
    assert cli("generate", "tracks", "--start", "2020-06-25T23:59:59Z", "-o", path).exit_code == 0
    days = read_cggtts(path).tracks["start_unix_s"] // 86400
    assert set(days.tolist()) == {18438}  # 2020-06-25


def test_an_existing_file_is_kept(tmp_path):
    path = tmp_path / "site.cctf"
    path.write_text("real tracks")
    assert "exists" in refused("generate", "tracks", "-o", path)
    assert path.read_text() == "real tracks"

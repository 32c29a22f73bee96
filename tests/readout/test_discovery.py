import json
from types import SimpleNamespace

from deepstamp.readout import discovery

from ..helpers import cli


def test_boards_are_listed_by_their_steadiest_names(tmp_path, monkeypatch):
    attached = [
        (0x6015, "K1", "1-1"),
        (0x6015, "twin", "1-2"),
        (0x6015, "twin", "1-3"),
        (0x6011, None, "1-4:1.0"),
        (0x6011, None, "1-4:1.2"),
        (0x6001, "other", "1-5"),
    ]
    found = []
    for n, (pid, serial, place) in enumerate(attached):
        device = tmp_path / f"ttyUSB{n}"
        found.append(
            SimpleNamespace(device=str(device), vid=0x403, pid=pid, serial_number=serial, location=place)
        )
        for link in (tmp_path / "by-id" / str(serial), tmp_path / "by-path" / place):
            link.parent.mkdir(exist_ok=True)
            link.unlink(missing_ok=True)
            link.symlink_to(device)
    monkeypatch.setattr(discovery, "LINKS", tmp_path)
    monkeypatch.setattr(discovery.list_ports, "comports", lambda: found)
    (tmp_path / "site.toml").write_text(f'slaves.hall.port = "{tmp_path}/by-id/K1"')

    listed = json.loads(cli("ports", "--json", "--site", tmp_path / "site.toml").stdout)["ports"]
    assert [(port["port"].removeprefix(f"{tmp_path}/"), port["likely"], port["name"]) for port in listed] == [
        ("by-id/K1", "ULX3S or Icepi Zero", "hall"),
        ("by-path/1-2", "ULX3S or Icepi Zero", None),
        ("by-path/1-3", "ULX3S or Icepi Zero", None),
        ("by-path/1-4:1.2", "ECPIX-5 r03", None),
    ]
    assert len(cli("ports", "--all").stdout.splitlines()) == len(attached)
    found.clear()
    assert "no port found" in cli("ports").stderr

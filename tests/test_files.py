import gzip
import os
import threading

import pytest

from deepstamp import InputError, Site
from deepstamp.files import locked_folder, read_text, recoded, rewrite_text, text_encoding
from deepstamp.metrology.inputs.counter_logs import read_log
from deepstamp.tables import Kind, read_table

from .helpers import FIGURE_5, cli

ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ENCODINGS)
def test_every_reader_takes_text_however_it_was_saved(tmp_path, encoding, line_end, pack):
    def saved(text):
        path = tmp_path / "input"
        path.write_bytes(pack(text.replace("\n", line_end).encode(encoding)))
        return path

    text = "# The hall's delays\nreceiver.antenna_delay = '0.5 µs ± 2 ns'\n"
    assert read_text(saved(text), 1000) == text
    assert Site.load(saved(text)).antenna_delay[0].ps == 500_000

    table = read_table(
        saved("channel,detector\n3,µ veto\n"), {"channel": Kind.INTEGER, "detector": Kind.TEXT}
    )
    assert (table["channel"].tolist(), table["detector"].tolist()) == ([3], ["µ veto"])

    first_event = cli("decode", saved(FIGURE_5.decode().replace("\r", "")), "--method", "paper").stdout
    assert ",1481027901053110361," in first_event


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-32"])
def test_recoding_does_not_depend_on_where_the_chunks_are_cut(encoding):
    data = "5 µs ± 1 ns".encode(encoding)
    single_bytes = (data[n : n + 1] for n in range(len(data)))
    assert b"".join(recoded(single_bytes, text_encoding(data))).decode() == "5 µs ± 1 ns"


@pytest.mark.parametrize(("before", "after"), [("utf-8-sig", "utf-8-sig"), ("utf-16", "utf-8")])
def test_a_rewritten_file_keeps_its_line_ends_and_permissions(tmp_path, before, after):
    path = tmp_path / "site.toml"
    path.write_bytes("a = 1\r\n".encode(before))
    path.chmod(0o640)
    rewrite_text(path, "a = 2\nb = 'µ'\n")
    assert path.read_bytes() == "a = 2\r\nb = 'µ'\r\n".encode(after)
    assert path.stat().st_mode & 0o777 == 0o640


def test_a_folder_has_one_holder_at_a_time(tmp_path):
    with locked_folder(tmp_path / "new", ".lock", "busy"):
        with pytest.raises(InputError, match="busy"), locked_folder(tmp_path / "new", ".lock", "busy"):
            pass
    with locked_folder(tmp_path / "new", ".lock", "busy"):
        pass
    with pytest.raises(InputError, match="cannot use it as a folder"):
        with locked_folder(tmp_path / "new" / ".lock", ".lock", "busy"):
            pass


def test_an_error_in_a_pipe_names_the_pipe_and_not_its_copy(tmp_path):
    pipe = tmp_path / "pipe"
    os.mkfifo(pipe)
    writer = threading.Thread(target=pipe.write_text, args=("interval_ns\n1\nwrong\n",))
    writer.start()
    with pytest.raises(InputError, match=f"^{pipe}, line 3"):
        read_log(pipe)
    writer.join()

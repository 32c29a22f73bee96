from contextlib import suppress
from itertools import chain, repeat
from pathlib import Path
from unittest import mock

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from deepstamp import InputError
from deepstamp.tables import Kind, read_headerless, read_table, write_table
from deepstamp.tables.text import parse_table

T = 1772366405000000123


def read(folder, text):
    (folder / "table.csv").write_bytes(text.encode())
    table = read_table(folder / "table.csv", ("channel", "unix_ns"))
    return list(zip(table["channel"].tolist(), table["unix_ns"].tolist(), strict=True))


@pytest.mark.parametrize(
    "text",
    [
        f"channel,unix_ns\n2,{T}",
        f"\ufeffRun 7\r\n\r\nUnix NS;note;Channel\r\n{T};a,b;2\r\n;;\r\n",
        f'"channel"\t"unix_ns"\n"2.0"\t"{T:,}"\n',
        f"channel unix_ns\n# a comment, with a comma\n#3 {T}\n###\n  2   {T}\nchannel unix_ns\n",
        f"channel,unix_ns\n2E+00,{T}\n",
    ],
)
def test_ways_to_save_one_row(tmp_path, text):
    assert read(tmp_path, text) == [(2, T)]


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("2,1.772366405000000123e+18", "lost digits"),
        ("2,1.77E+05", "lost digits"),
        (f"#N/A,{T}", "channel is '#N/A'"),
        (f"#DIV/0!,{T}", "channel is '#DIV/0!'"),
        (f"2.5,{T}", "whole number"),
        (f"2,{2**63}", "64 bits"),
        ("2", "unix_ns is ''"),
        (f'2,"{T}', "not closed"),
        (f"2,{T},5", "3 cells"),
    ],
)
def test_a_bad_row_is_named(tmp_path, row, cause):
    with pytest.raises(InputError, match=f"table.csv, line 3: .*{cause}"):
        read(tmp_path, f"channel,unix_ns\n1,{T}\n{row}\n")


@given(st.lists(st.tuples(st.integers(0, 9), st.integers(-(2**63), 2**63 - 1))), st.sampled_from(",;\t| "))
def test_every_digit_is_kept(tmp_path_factory, pairs, separator):
    text = "".join(f"{a}{separator}{b}\n" for a, b in [("channel", "unix_ns"), *pairs])
    assert read(tmp_path_factory.getbasetemp(), text) == pairs


@given(st.text('019,.;"#eE- \n\0'))
def test_any_text_is_read_or_refused(tmp_path_factory, text):
    with suppress(InputError):
        assert read(tmp_path_factory.getbasetemp(), f"channel,unix_ns\n2,{T}\n{text}")[0] == (2, T)


@pytest.mark.parametrize("encoding", ["utf-16", "utf-16-be", "cp1252", "utf-8-sig"])
@pytest.mark.parametrize("end", ["\n", "\r", "\r\n", "\r\r\n"])
@pytest.mark.parametrize("piece", [1, 1000])
def test_encodings_and_line_ends_wherever_the_bytes_are_cut(encoding, end, piece):
    data = end.join(["name;Delay (ns)", "µ veto;45,5", "", "b;1,250", ""]).encode(encoding)
    chunks = [data[start : start + piece] for start in range(0, len(data), piece)]
    tables = parse_table(Path("t"), chunks, {"name": Kind.TEXT, "delay_ns": Kind.FLOAT}, live=True)
    found = [row for t in tables for row in zip(t["line"], t["name"], t["delay_ns"], strict=True)]
    assert found == [(2, "µ veto", 45.5), (4, "b", 1.25)]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("CNT-91 log\n+4.5977E-005\n4.5978e-5\n", {"a": ["0.000045977", "0.000045978"]}),
        ("0,000045977\n0,000045978\n", {"a": ["0.000045977", "0.000045978"]}),
        ("# TICC\n987654321.017700023026 chA\n", {"a": ["987654321.017700023026"], "b": ["chA"]}),
        ("1.5,x\n2.5,y\n", {"a": ["1.5", "2.5"], "b": ["x", "y"]}),
        ("1,5;x\n1.234,5;y\n", {"a": ["1.5", "1234.5"], "b": ["x", "y"]}),
        ("time,phase\n1,5\n", {"a": ["1"], "b": ["5"]}),
        ("1,5\n2,7\n", "two columns, or one with a decimal comma"),
        ("1,234;x\n", "decimals or thousands"),
        ("1,5;x\n1.234;y\n", "decimals or thousands"),
        ("1,5;x\n2.5;y\n", "earlier rows"),
        ("1.5\n#N/A\n", "line 2"),
        ("1.5\n2.5 7\n", "2 cells"),
        ("1 2 3\n", "3 columns"),
        ("nothing\n", "no row of numbers"),
    ],
)
def test_files_with_no_header(tmp_path, text, expected):
    (tmp_path / "log").write_text(text)
    columns = {"a": Kind.DECIMAL, "b": Kind.TEXT}
    if isinstance(expected, str):
        with pytest.raises(InputError, match=expected):
            read_headerless(tmp_path / "log", columns)
    else:
        table = read_headerless(tmp_path / "log", columns)
        assert {name: list(map(str, table[name])) for name in columns if name in table} == expected


@given(st.text('019,.;"#eE- \n\t'))
def test_any_log_is_read_or_refused(tmp_path_factory, text):
    path = tmp_path_factory.getbasetemp() / "log"
    path.write_text("2.5\n" + text)
    with suppress(InputError):
        assert read_headerless(path, {"a": Kind.FLOAT, "b": Kind.FLOAT})["a"][0] == 2.5


@given(
    st.lists(st.sampled_from([*'17,,."# -+e\n', "0x1", "nan", "inf", "\t"]), max_size=4), st.integers(0, 2)
)
@settings(max_examples=150)
def test_the_fast_path_reads_as_the_slow_one(parts, place):
    cells = ["3", "2.5", "b"]
    cells[place] = "".join(parts)
    data = f"i,f,t\n1,0.5,a\n{','.join(cells)}\n4,1.5,c\n".encode()

    def outcome(fast_bytes):
        kinds = {"i": Kind.INTEGER, "f": Kind.FLOAT, "t": Kind.TEXT}
        with mock.patch("deepstamp.tables.rows._FAST_BYTES", fast_bytes), suppress(InputError):
            return [{k: v.tolist() for k, v in t.items()} for t in parse_table(Path("t"), [data], kinds)]

    assert outcome(1) == outcome(1 << 30)


def test_a_long_table_keeps_its_rows_and_line_numbers(tmp_path):
    text = "# channel unix_ns\n" + "".join(f"2 {T + n}\n" for n in range(110_000))
    assert read(tmp_path, text) == [(2, T + n) for n in range(110_000)]
    with pytest.raises(InputError, match=r"line 110002: .*lost digits"):
        read(tmp_path, text + "2 1.48103E+18\n")


def test_limits(tmp_path):
    with pytest.raises(InputError, match="line 2: over 65536 bytes"):
        list(parse_table(Path("t"), chain([b"a\n"], repeat(b"1" * 4096)), ["a"]))
    with pytest.raises(InputError, match="no header"):
        list(parse_table(Path("t"), repeat(b"1\n" * 4096), ["a"]))
    with mock.patch("deepstamp.tables.text.MAX_BYTES", 20), pytest.raises(InputError, match="split it"):
        read(tmp_path, f"channel,unix_ns\n2,{T}\n")


def test_written_text_is_safe_in_a_spreadsheet(tmp_path):
    write_table(tmp_path / "t.csv", {"n": [-T, 1], "x": [0.1, -2.5], "note": ["=1+1", 'a,"b"']})
    assert (tmp_path / "t.csv").read_text() == f'n,x,note\n-{T},0.1,\'=1+1\n1,-2.5,"a,""b"""\n'

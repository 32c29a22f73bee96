"""The live monitor follows the recorder's files as they grow."""

import gzip
from contextlib import closing

from deepstamp.formats import arrivals
from deepstamp.monitor.live.folders import FolderFeed
from deepstamp.readout.spool import Spool

from ..fakes.recorded import BoardFiles, S
from .watching import T0


def test_every_byte_is_followed_once_through_rotation_and_gaps(tmp_path):
    def poll(seconds):
        return [(a.data, a.host_ns - T0, a.after_gap) for a in feed.poll(T0 + seconds * S).arrivals]

    files = BoardFiles(tmp_path, "hall C")
    with closing(FolderFeed([tmp_path])) as feed:
        assert poll(0) == []
        files.write(T0 + S, b"one")
        assert poll(2) == [(b"one", S, True)]

        with open(files.raw, "ab") as raw, open(arrivals.path_for(files.raw), "ab", buffering=0) as rows:
            raw.write(b"two" + b"no row")
            raw.flush()
            row = b"6,%d\n" % (T0 + 2 * S)
            rows.write(row[:9])
            assert poll(3) == []
            rows.write(row[9:])
        first = files.raw
        files.begin(T0 + 3 * S, gap=False)
        files.write(T0 + 3 * S, b"three")
        first.with_suffix(".raw.gz").write_bytes(gzip.compress(first.read_bytes()))
        first.unlink()
        files.begin(T0 + 4 * S, gap=True)
        files.write(T0 + 4 * S, b"four")
        assert poll(5) == [
            (b"two", 2 * S, False),
            (b"no row", 2 * S, False),
            (b"three", 3 * S, False),
            (b"four", 4 * S, True),
        ]
        assert poll(6) == []


def test_it_follows_what_the_recorder_itself_writes(tmp_path):
    def record(*seconds):
        spool = Spool(tmp_path / "slave0", ".raw", "loop://", 1_000_000, rotate_ns=2 * S, warn=print)
        for second in seconds:
            spool.put(b"%d" % second, T0 + second * S)
        spool.end()
        spool.run()
        return [(int(each.data), each.after_gap) for each in feed.poll(T0 + 9 * S).arrivals]

    with closing(FolderFeed([tmp_path])) as feed:
        assert record(0, 1) == [(0, True), (1, False)]
        assert record(2, 3, 4, 6) == [(2, True), (3, False), (4, False), (6, False)]


def test_history_is_not_read_again(tmp_path):
    files = BoardFiles(tmp_path, "slave0")
    files.write(T0 - 90 * 86400 * S, b"months ago")
    files.begin(T0 - 9000 * S, gap=True)
    files.raw.write_bytes(b"".join(b"%4d" % ago for ago in range(9000, 0, -1)))
    rows = [(4 * (9001 - ago), T0 - ago * S) for ago in range(9000, 0, -1)]
    arrivals.path_for(files.raw).write_bytes(arrivals.render(rows))
    with closing(FolderFeed([tmp_path])) as feed:
        assert [int(each.data) for each in feed.poll(T0).arrivals] == list(range(30, 0, -1))
    for now in (T0 + 3600 * S, T0 - 86400 * S):  # an old folder, and one from the future
        with closing(FolderFeed([tmp_path])) as feed:
            assert feed.poll(now).arrivals == []
            assert list(feed.units()) == ["slave0"]


def test_a_file_that_cannot_be_followed_is_named(tmp_path):
    (tmp_path / "slave0.raw").write_bytes(b"x")
    with closing(FolderFeed([tmp_path])) as feed:
        feed.poll(T0)
        assert "slave0.arrivals: No such file" in feed.units()["slave0"]

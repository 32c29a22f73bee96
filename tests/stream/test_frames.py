"""The frame parser."""

from itertools import groupby, pairwise

from hypothesis import given
from hypothesis import strategies as st

from deepstamp.formats import native
from deepstamp.stream.frame_scan import Frame, FrameScanner

from ..helpers import FIGURE_5, decode

words = st.lists(st.binary(min_size=4, max_size=4) | st.just(b"\xd5S\x01\x01"), max_size=40).map(b"".join)
counts = st.integers(0, 5) | st.integers(0, 2**32 - 1)
frames = st.builds(
    native.frame,
    st.integers(0, 5),
    words | st.binary(min_size=132, max_size=132),
    sequence=counts,
    events=counts,
    cycle=st.integers(0, 2**56 - 1),
)
false_starts = st.sampled_from([b"\xd5", b"\xd5S", b"\xd5S\x01\x01\x78\x05", b"\xd5S\x01\x01\x08\x00"])
noise = st.lists(st.binary(max_size=40) | false_starts, max_size=4).map(b"".join)


def scan(data, cuts=()):
    scanner = FrameScanner()
    places = [0, *sorted(cut % (len(data) + 1) for cut in cuts), len(data)]
    parts = [part for a, b in pairwise(places) for part in scanner.feed(data[a:b])] + scanner.finish()
    return [
        (is_frame, b"".join(part.to_bytes() if is_frame else part for part in group))
        for is_frame, group in groupby(parts, lambda part: isinstance(part, Frame))
    ]


@given(st.lists(st.tuples(noise, frames), max_size=6), noise, st.lists(st.integers(0, 10**6), max_size=12))
def test_frames_are_found_among_any_bytes_however_they_are_cut(pairs, tail, cuts):
    data = b"".join(junk + frame for junk, frame in pairs) + tail
    parts = scan(data, cuts)
    assert b"".join(part for _, part in parts) == data
    assert b"".join(part for is_frame, part in parts if is_frame) == b"".join(frame for _, frame in pairs)


@given(st.lists(frames, max_size=8, unique=True))
def test_sound_frames_with_senseless_content_give_no_good_time(stream):
    events, _ = decode(b"".join(stream))
    assert events["flags"].all()


def test_only_what_may_begin_a_frame_is_held():
    scanner = FrameScanner()
    assert scanner.feed(FIGURE_5[:50]) == [FIGURE_5[:50]]
    assert scanner.feed(b"a\xd5M\xd5S\x01\x01\xff\xff") == [b"a\xd5M\xd5S\x01\x01\xff\xff"]
    assert scanner.feed(b"b\xd5") == [b"b"]
    assert scanner.feed(b"c") == [b"\xd5c"]

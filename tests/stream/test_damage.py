"""Damage to a stream in format `ascii`, judged against the simulated truth."""

import re
from itertools import product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from deepstamp import Flag
from deepstamp_sim.truth import read_truth

from ..helpers import FIGURE_5, SAMPLES, assert_none_wrong, decode, words
from ..sweeps import in_shares

SAMPLE = (SAMPLES / "slave0.raw").read_bytes()
RAW = SAMPLE[: SAMPLE.index(b"#@A", 15 * 34) + 34]  # its first seconds, up to a monitoring record
TRUTH = read_truth(SAMPLES)
LINES = RAW.splitlines()
IS_EVENT = np.array([b"A" not in line for line in LINES])
INTERVAL = np.cumsum(~IS_EVENT) - ~IS_EVENT  # of each line; a monitoring record ends its own
RECORD = re.compile(rb"#@\d [-+\d]\d{6} \d{10} \d{10}(?=[ \t\r\n]|\Z)")
UNCHECKED = 17  # the last check's own digits, and the count after it, which the next check would cover


def assert_contained(data, start, stop):
    """`data` differs from the sample in the bytes from `start` up to `stop`."""
    events, summary = decode(data, fiber_delay="45977ns")
    apart = np.abs(events["unix_ns"][:, None] - TRUTH["unix_ns"]).astype(float)
    apart[events["channel"][:, None] != TRUTH["channel"]] = np.inf
    assert_none_wrong(events, apart.min(axis=1))
    assert len(events) == len(RECORD.findall(data))
    touched = INTERVAL[start // 34], INTERVAL[(stop - 1) // 34]
    away = (INTERVAL[IS_EVENT] < touched[0]) | (INTERVAL[IS_EVENT] > touched[1] + 2)
    trusted = events[events["flags"] & (Flag.DAMAGED | Flag.UNVERIFIED).value == 0]
    assert {int(line[23:]) for line in np.array(LINES)[IS_EVENT][away]} <= set(trusted["ticks"].tolist())
    if stop <= len(RAW) - UNCHECKED:
        assert summary["warnings"], (start, stop)


@in_shares(20)
def test_every_flipped_bit(share):
    for place, bit in share(product(range(len(RAW)), range(8))):
        data = bytearray(RAW)
        data[place] ^= 1 << bit
        assert_contained(bytes(data), place, place + 1)


@in_shares(10)
def test_dropped_bytes_at_every_place(share):
    for start, length in share((start, n) for n in (1, 34, 68) for start in range(len(RAW) - n)):
        assert_contained(RAW[:start] + RAW[start + length :], start, start + length)


@given(st.integers(0, len(RAW) - 400), st.integers(1, 380), st.binary(max_size=50))
def test_noise_in_place_of_bytes(start, length, noise):
    assert_contained(RAW[:start] + b"?" + noise + RAW[start + length :], start, start + length)


def test_a_restart_is_reported_and_leaves_what_follows_intact():
    events, summary = decode(SAMPLE[:102] + SAMPLE)
    assert (summary["restarts"], summary["events"]) == (1, 19)
    assert not events["flags"].any()


def test_events_after_the_last_check_are_unverified():
    assert words(decode(RAW[: 7 * 34])[0]) == ["unverified"] * 4


@pytest.mark.parametrize("split", range(1, 34))
def test_a_record_split_anywhere_is_one_event(split):
    events, summary = decode(FIGURE_5[34:68], piece=split)
    assert (events["ticks"].tolist(), summary["damaged_bytes"]) == ([13277504], 0)
    events, summary = decode(FIGURE_5[34 : 34 + min(split, 32)])
    assert len(events) == 0
    assert summary["damaged_bytes"] > 0


FIELD = st.sampled_from([0, 1, 5_000_000, 50_000_000, 921_479_180, 2**32 - 1]) | st.integers(0, 10**10 - 1)
LINE = st.builds(
    lambda *fields: b"#@%c %07d %010d %010d\n" % fields,
    st.sampled_from(b"09AA"),
    st.integers(-999_999, 9_999_999),
    st.just(3_000_000_000) | FIELD,
    FIELD,
)


@pytest.mark.sweep(sample=1)
@pytest.mark.parametrize("options", [{}, {"causal": True}, {"method": "paper"}])
@given(st.lists(LINE | st.binary(max_size=40) | st.just(FIGURE_5), max_size=25), st.integers(1, 200))
def test_any_stream_keeps_every_record_however_it_is_cut(options, parts, piece):
    data = b"".join(parts)
    (whole, summary), (cut, cut_summary) = decode(data, **options), decode(data, piece, **options)
    assert whole["ticks"].tolist() == [int(found[23:]) for found in RECORD.findall(data)]
    assert (whole.tobytes(), summary) == (cut.tobytes(), cut_summary)

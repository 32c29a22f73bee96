"""The array operations that the readers share."""

import zlib

import numpy as np
import pytest

from deepstamp.stream.columns import crcs


@pytest.mark.parametrize("sizes", [(1, 34, 68), (160, 161, 5000), (9000,)])
def test_many_crcs_at_once_are_zlibs(sizes):
    random = np.random.default_rng(0)
    lengths = random.choice(sizes, 600)
    ends = np.cumsum(lengths)
    data = random.bytes(int(ends[-1]))
    expected = [zlib.crc32(data[end - length : end]) for end, length in zip(ends, lengths, strict=True)]
    assert crcs(data, ends - lengths, ends).tolist() == expected

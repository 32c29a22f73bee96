"""The comparison of a page with a command's output can fail."""

import pytest

from .printed import assert_printed

SHOWN = "delay behind light  +58.59 +- 5.71 (stat) from 400 extractions\n...\ndone\n"
TOLERANCES = {"behind light  #": "0.5"}


def test_numbers_within_their_tolerance_and_lines_left_out_pass():
    printed = "delay behind light  +58.10 +- 5.72 (stat) from 400 extractions\none\ntwo\ndone\n"
    assert_printed(SHOWN, printed, TOLERANCES)
    with pytest.raises(AssertionError, match="the page shows"):
        assert_printed(SHOWN, printed)


@pytest.mark.parametrize(
    "printed",
    [
        "delay behind light  +59.10 +- 5.71 (stat) from 400 extractions\ndone",
        "delay behind light  -58.59 +- 5.71 (stat) from 400 extractions\ndone",
        "delay behind light  +58.59 +- 5.73 (stat) from 400 extractions\ndone",
        "delay behind light  +58.59 +- 5.71 (stat) from 401 extractions\ndone",
        "delay behind light  +nan +- 5.71 (stat) from 400 extractions\ndone",
        "delay behind light  +58.59 +- 5.71 (stat) from 400 extractions\nfailed",
    ],
)
def test_a_wrong_number_or_word_is_noticed(printed):
    with pytest.raises(AssertionError, match="the page shows"):
        assert_printed(SHOWN, printed, TOLERANCES)

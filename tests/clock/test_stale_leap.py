"""After a cold start, NMEA can be whole seconds off until the receiver hears the true leap count."""

import pytest

from deepstamp.formats.link import Scale

from ..fakes.native_board import Board
from ..fakes.streams import LABEL, MARK, checked, seconds
from ..helpers import decode, words


def records(scale, corrected, length, every=1):
    intervals = seconds(range(corrected), every, LABEL + 20) + seconds(range(corrected, length), every)
    return checked([(events, cycles, MARK + 64 * scale, 0) for events, cycles, _, _ in intervals])


def frames(scale, corrected, length):
    return Board().run(range(length), label=lambda n: 20 * (n < corrected), scale=scale).data


@pytest.mark.parametrize("stream", [records, frames])
def test_all_events_before_the_correction_are_flagged(stream):
    data = stream(Scale.UTC, 740, 900)
    assert set(words(decode(data, piece=5000)[0])) == {"time_step"}  # nothing says which side is right
    events, _ = decode(data, piece=5000, labels_right="after")
    assert set(words(events[:740])) == {"time_step"}
    assert set(words(events[740:])) == {""}


@pytest.mark.parametrize("stream", [records, frames])
@pytest.mark.parametrize(("scale", "corrected"), [(Scale.UTC, 850), (Scale.GPS, 200)])
def test_any_other_step_casts_no_doubt_so_far_back(stream, scale, corrected):
    events, _ = decode(stream(scale, corrected, corrected + 10))
    assert set(words(events[: corrected - 100])) == {""}


def test_rare_events_wait_for_one_that_shows_the_label():
    events, _ = decode(records(Scale.UTC, 100, 1300, every=1200), piece=5000)
    assert words(events)[0] == "time_step"

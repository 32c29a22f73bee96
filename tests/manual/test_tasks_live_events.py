"""The page's clients get the events that they ask for. tests/system/test_live_events.py kills the servers."""

import re
import shutil

import pytest


@pytest.mark.skipif(not shutil.which("curl"), reason="curl is not installed")
@pytest.mark.filterwarnings("ignore::deepstamp.DataWarning")
def test_each_client_gets_events(reader):
    reader.follow("tasks/live-events.md")

    followed, resumed, batches = reader.printed[3:6]
    assert [line[0] in "02" for line in followed.splitlines()] == [True] * 10
    assert re.search(r"^\d -?\d{19}$", resumed, re.MULTILINE)
    assert re.fullmatch(r"[1-9]\d* \d{18,19} \[.*\]", batches.splitlines()[-1])

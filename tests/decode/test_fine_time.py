"""A fine build's stream through `decode`, against the simulator's truth."""

import json

import numpy as np
import pytest

import deepstamp
from deepstamp.formats.fine import LINK_LANE
from deepstamp_sim import Fault, Scenario, simulate
from deepstamp_sim.truth import errors_ns, read_truth

from ..helpers import SAMPLES, cli
from ..stream.reading import resumed

pytestmark = pytest.mark.filterwarnings("ignore::deepstamp.DataWarning")

FAULTS = ("line-short:1@41s", "line-unplugged:2@30s+25s")


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("fine")
    faults = tuple(map(Fault.parse, FAULTS))
    simulate(Scenario(fine=True, inputs=3, seconds=80, event_rate=90, faults=faults), folder)
    return folder


@pytest.fixture(scope="module")
def events(run):
    return deepstamp.load(run / "slave0.raw", site=run / "site.toml")


def test_a_sound_line_gives_fine_times_and_a_faulty_one_no_wrong_ones(run, events):
    errors = errors_ns(events, read_truth(run))
    assert np.abs(errors / events["sigma_ns"]).max() < 5
    late = events["unix_ns"] > events["unix_ns"][-1] - 20 * 10**9
    for channel, least_ns, most_ns in ((0, 0.06, 0.15), (1, 0.5, 0.7), (2, 0.06, 0.15)):
        chosen = late & (events["channel"] == channel)
        assert least_ns < np.sqrt(np.mean(errors[chosen] ** 2)) < most_ns
        assert least_ns < np.median(events["sigma_ns"][chosen]) < most_ns


def test_a_decoder_takes_back_the_fine_times_from_before_a_fault_showed(run, events):
    """The line's last sound histogram came over 2 s before it failed."""
    seconds = (events["unix_ns"] - events["unix_ns"][0]) / 1e9
    before = (events["channel"] == 1) & (seconds > 20) & (seconds < 41)
    causal = deepstamp.load(run / "slave0.raw", site=run / "site.toml", causal=True)
    last_fine = [seconds[before & (each["sigma_ns"] < 0.4)].max() for each in (events, causal)]
    assert last_fine[0] < last_fine[1] - 1


def test_the_summary_and_the_warnings_name_the_faulty_lines(run, tmp_path):
    summary_path = tmp_path / "summary.json"
    result = cli("decode", run / "slave0.raw", "--site", run / "site.toml", "--summary", summary_path)
    lines = {line["lane"]: line for line in json.loads(summary_path.read_text())["lines"]}
    assert {lane: (line["state"], line["faults"]) for lane, line in lines.items()} == {
        0: ("fine", []),
        1: ("short", ["short"]),
        2: ("fine", ["no_codes"]),
        LINK_LANE: ("fine", []),
    }
    assert lines[1]["offset_ps"] == [None, None]
    assert 10 < lines[0]["mean_offset_sigma_ps"] < 40
    warnings = " ".join(result.stderr.split())
    assert warnings.count("delay line") == 2
    assert "channel 1 has a fault" in warnings
    assert "channel 2 had a fault" in warnings


def test_a_plain_streams_summary_has_no_lines():
    decoder = deepstamp.Decoder()
    decoder.feed((SAMPLES / "native.raw").read_bytes())
    assert decoder.summary()["lines"] is None


@pytest.mark.slow
def test_a_decoder_resumes_anywhere(run, events):
    data = (run / "slave0.raw").read_bytes()
    decoder = deepstamp.Decoder(site=run / "site.toml")
    for count, stop in enumerate(range(5003, len(data), 5003)):
        decoder.feed(data[stop - 5003 : stop])
        decoder = resumed(decoder, deepstamp.Decoder(site=run / "site.toml"))
        if count % 8 == 0:  # a state leaves out the events that wait, and gives all those read later
            copy = resumed(decoder, deepstamp.Decoder(site=run / "site.toml"))
            later = np.concatenate([copy.feed(data[stop:]), copy.finish()])
            assert np.array_equal(later, events[decoder.totals.events :])


def test_an_archives_tasks_give_the_same_events(run, events, tmp_path):
    deepstamp.decode_archive(run / "slave0.raw", tmp_path, site=run / "site.toml", task_bytes=30_000, jobs=1)
    parts = [deepstamp.read_events(path) for path in sorted(tmp_path.rglob("*.parquet"))]
    assert (tmp_path / "slave=slave0/_state/done.jsonl").read_text().count("\n") > 2
    for name in ("unix_ns", "ps", "sigma_ns"):
        assert np.array_equal(np.concatenate([part[name] for part in parts]), events[name])

"""What `decode` and `load` give: formats, metadata and selections."""

import json
import sys
from datetime import UTC, datetime

import h5py
import numpy as np
import pandas as pd
import pytest

import deepstamp
from deepstamp import NO_TIME, DataWarning, InputError, load, load_chunks, read_events, read_metadata

from ..fakes.streams import MARK, ZERO_UNIX_NS, checked, saved, seconds
from ..helpers import FIGURE_5, SAMPLES, cli, record, refused, rows

RAW, SITE = SAMPLES / "slave0.raw", SAMPLES / "site.toml"
TIMES = [int(row["unix_ns"]) for row in rows(cli("decode", RAW, "--site", SITE).stdout)]  # see test_samples
LOADERS = {
    "csv": pd.read_csv,
    "parquet": pd.read_parquet,
    "npy": lambda path: pd.DataFrame(np.load(path)),
    "h5": lambda path: pd.DataFrame(h5py.File(path)["events"][:]),
}


@pytest.mark.parametrize("suffix", LOADERS)
def test_each_format_has_the_events_and_says_where_they_came_from(tmp_path, suffix):
    out = tmp_path / f"events.{suffix}"
    assert cli("decode", RAW, "--site", SITE, "-o", out).exit_code == 0
    assert read_events(out)["unix_ns"].tolist() == TIMES
    described = read_metadata(out)
    assert described["inputs"] == [{"name": str(RAW), "bytes": len(RAW.read_bytes())}]
    assert (described["site"]["text"], described["version"]) == (SITE.read_text(), deepstamp.__version__)
    assert "UTC" in described["units"]["unix_ns"]


@pytest.mark.parametrize("suffix", LOADERS)
def test_an_unknown_time_costs_pandas_no_digit(tmp_path, suffix):
    (raw,), out = saved(tmp_path, [record(5, 0, 2**32 - 1) + FIGURE_5]), tmp_path / f"events.{suffix}"
    cli("decode", raw, "--method", "paper", "--fiber-delay", "45977ns", "-o", out)
    assert LOADERS[suffix](out)["unix_ns"].fillna(NO_TIME).tolist()[:2] == [NO_TIME, 1481027901053156338]


def test_load_and_its_chunks():
    assert pd.DataFrame(load(RAW, site=SITE))["unix_ns"].tolist() == TIMES
    chunks = load_chunks(str(RAW), site=deepstamp.Site.load(SITE))
    assert np.concatenate(list(chunks))["unix_ns"].tolist() == TIMES
    assert (chunks.summary()["events"], len(chunks.intervals())) == (19, 1)


def test_load_is_not_silent_about_losses(tmp_path):
    paths = saved(tmp_path, [checked([*seconds(range(5)), (b"", 50_000_000, MARK, 7)])])
    with pytest.warns(DataWarning, match="7 events were lost"):
        load(paths, fiber_delay="0 ns")


@pytest.mark.parametrize(
    "start",
    [
        ZERO_UNIX_NS + 2_500_000_000,
        "2026-03-01T15:46:24.5Z",
        "2026-03-01 16:46:24,500000000+01:00",
        np.datetime64("2026-03-01T15:46:24.500000000"),
        datetime(2026, 3, 1, 15, 46, 24, 500_000, UTC),
    ],
)
def test_a_selection_includes_its_start_and_not_its_stop(tmp_path, start):
    paths = saved(tmp_path, [checked(seconds(range(10)))])
    options = {"channels": [1, 2, 4, 6], "start": start, "stop": ZERO_UNIX_NS + 6_500_000_000}
    chunks = load_chunks(paths, fiber_delay="0 ns", **options)
    assert np.concatenate(list(chunks))["channel"].tolist() == [2, 4]
    assert chunks.intervals()["live_ns"].tolist() == [4 * 10**9]


def test_a_selection_by_time_counts_the_events_that_have_none(tmp_path):
    (raw,) = saved(tmp_path, [record(5, 0, 2**32 - 1) + FIGURE_5])
    result = cli("decode", raw, "--from", "2016-12-06", "-o", tmp_path / "out.csv", "--summary", "-")
    assert [json.loads(result.stdout)[name] for name in ("events", "selected")] == [5, 4]
    assert "1 events have no time" in result.stderr


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("--from 1772366403", "19 digits"),
        ("--to 01/03/2026", "--to is '01/03/2026'"),
        ("--from 2026-03-02 --to 2026-03-01", "not after"),
        ("--channels 10", "--channels"),
        ("--intervals -", "standard output"),
        ("--intervals live.parquet", "writes CSV"),
        ("--jobs 2", "for archives"),
    ],
)
def test_wrong_options(arguments, cause):
    assert cause in refused("decode", RAW, *arguments.split())


def test_no_public_name_is_a_module():
    assert not [name for name in deepstamp.__all__ if isinstance(getattr(deepstamp, name), type(sys))]
    with pytest.raises(InputError, match="no files"):
        load([])

"""An archive of 30 days, through changes of the site, files that go, kills and power cuts."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import zstandard

from deepstamp import Flag, InputError, decode_archive, load, read_events, read_metadata
from deepstamp.decode.archive import leg, partition, settings
from deepstamp.formats import arrivals
from deepstamp.raw.folder import file_name

from ..fakes.archives import contents, parts, with_workers
from ..fakes.streams import LABEL, ZERO_UNIX_NS, checked, saved, seconds

pytestmark = pytest.mark.filterwarnings("ignore::deepstamp.DataWarning")

DAY_S = 86400
EVENTS_A_DAY = 30
SITE = """
[slaves.slave0]
fiber_delay = {fiber}
channels.1 = {{ name = "{name}", delay = "2 ns" }}
"""


def dated(date, value="60 ns"):
    return f'[{{ from = 2026-01-01, value = "50 ns" }}, {{ from = {date}, value = "{value}" }}]'


def record_day(raw, day):
    """Half a minute of a day in March 2026 from the 1st on."""
    name = file_name("slave0", (ZERO_UNIX_NS + day * DAY_S * 10**9) // 10**6, after_gap=True)
    return saved(raw, [checked(seconds(range(day * DAY_S, day * DAY_S + EVENTS_A_DAY)))], [name])[0]


class Month:
    def __init__(self, folder):
        self.raw = folder / "raw"
        self.out = folder / "events"
        self.site = folder / "site.toml"
        self.files = sorted(self.raw.glob("*.raw"))

    def write_site(self, fiber='"50 ns"', name="top", more=""):
        self.site.write_text(SITE.format(fiber=fiber, name=name) + more)

    def decode(self, monkeypatch, **options):
        """The days whose files were decoded, counted from 0; and the warnings of events that were kept."""
        legs = with_workers(monkeypatch, 1)
        summary = decode_archive(self.raw, self.out, self.site, raw_columns=True, **options)["slave0"]
        names = {part.path.name for each in legs for task in each.own for part in task}
        days = sorted(int(name[13:15]) - 1 for name in names)
        return days, [text for text in summary["warnings"] if "keep their" in text or "are kept" in text]

    def events(self):
        return read_events(self.out)

    def assert_fresh(self):
        assert self.events().tobytes() == load(self.raw, site=self.site).tobytes()


@pytest.fixture(scope="module")
def decoded(tmp_path_factory):
    folder = tmp_path_factory.mktemp("month")
    for day in range(30):
        record_day(folder / "raw", day)
    month = Month(folder)
    month.write_site()
    decode_archive(month.raw, month.out, month.site, raw_columns=True, jobs=1)
    assert len(list(month.out.glob("*/day=2026-03-*"))) == 30
    return folder


@pytest.fixture
def month(decoded, tmp_path):
    shutil.copytree(decoded, tmp_path, dirs_exist_ok=True)
    return Month(tmp_path)


def rewritten(month, before):
    return sorted({path.parent.name[4:] for path, _ in parts(month.out).items() ^ before.items()})


def test_names_future_calibrations_and_compression_decode_nothing(month, monkeypatch):
    before = parts(month.out)
    month.write_site(dated("2026-03-31"), name="upper", more='channels.2 = { name = "new" }')
    for path in month.files[:-1]:
        Path(f"{path}.zst").write_bytes(zstandard.compress(path.read_bytes()))
        path.unlink()
    os.utime(month.files[-1], ns=(1, 1))
    assert month.decode(monkeypatch) == ([], [])
    assert parts(month.out) == before


@pytest.mark.parametrize("date", ["2026-03-30", "2026-03-30T15:46:32Z"])
def test_a_calibration_in_the_last_day_decodes_that_day(month, monkeypatch, date):
    before = parts(month.out)
    month.write_site(dated(date))
    assert month.decode(monkeypatch) == ([29], [])
    assert rewritten(month, before) == ["2026-03-30"]
    month.assert_fresh()
    assert [entry["added_ns"] for entry in read_metadata(month.out)["summary"]["delays"]["fiber_delay"]] == [
        50,
        60,
    ]


def test_a_table_of_delays_decodes_the_days_beside_a_changed_row(month, monkeypatch):
    table = month.site.with_name("fiber.csv")
    rows = [f"{ZERO_UNIX_NS + (day * DAY_S - 3600) * 10**9},{day}\n" for day in range(33)]
    table.write_text("unix_ns,delay_ns\n" + "".join(rows[:31]))
    month.write_site('{ value = "50 ns", series = "fiber.csv" }')
    assert len(month.decode(monkeypatch)[0]) == 30
    rows[10] = rows[10].replace(",10", ",500")
    table.write_text("unix_ns,delay_ns\n" + "".join(rows))
    assert month.decode(monkeypatch) == ([9, 10], [])
    month.assert_fresh()


def test_the_delay_of_a_channel_with_no_events_decodes_nothing(tmp_path, monkeypatch):
    saved(tmp_path / "raw", [checked(seconds(range(40), every=2))], ["slave0.20260301T120000.000Z.raw"])
    month = Month(tmp_path)
    month.write_site()
    month.decode(monkeypatch)
    month.write_site(more='channels.3 = { delay = "9 ns" }')
    assert month.decode(monkeypatch)[0] == []
    month.write_site(more='channels.4 = { delay = "9 ns" }')
    assert month.decode(monkeypatch)[0] == [0]


def test_a_forgotten_site_does_not_take_the_delays_out(month):
    before = parts(month.out)
    with pytest.raises(InputError, match=r"was decoded with delays.*give --site"):
        decode_archive(month.raw, month.out, raw_columns=True, jobs=1)
    assert parts(month.out) == before


def test_events_stay_when_their_raw_files_go(month, monkeypatch):
    record_day(month.raw, 30)
    whole = load(month.raw, site=month.site)
    away = month.raw.with_name("away")
    away.mkdir()
    for path in month.files[:20]:
        path.rename(away / path.name)
    days, warnings = month.decode(monkeypatch)
    assert (days[-1], len(days) <= 3, warnings) == (30, True, [])
    assert month.events().tobytes() == whole.tobytes()

    month.write_site(dated("2026-03-16"))
    days, (warning,) = month.decode(monkeypatch)
    assert days == list(range(20, 31))
    assert "5 days from 2026-03-16 to 2026-03-20 keep their old times" in warning
    moved_ns = month.events()["unix_ns"] - whole["unix_ns"]
    assert moved_ns.tolist() == [0] * (20 * EVENTS_A_DAY) + [10] * (11 * EVENTS_A_DAY)
    assert month.decode(monkeypatch) == ([], [warning])

    for path in away.iterdir():
        path.rename(month.raw / path.name)
    assert month.decode(monkeypatch) == (list(range(15, 20)), [])
    month.assert_fresh()


def test_a_stream_goes_on_when_every_decoded_file_has_gone(tmp_path):
    """The files end within records, and the labels stepped long ago."""
    data = checked([*seconds(range(900)), *seconds(range(900, 2000), label=LABEL + 10)])
    names = [f"slave0.20260301T1{hour}0000.000Z.raw" for hour in range(3)]
    paths = saved(tmp_path / "raw", [data[:70_020], data[70_020:100_000], data[100_000:]], names)
    whole = load(paths)
    for path in paths:
        summary = decode_archive(path, tmp_path / "out", jobs=1, raw_columns=True)["slave0"]
    events = read_events(tmp_path / "out")
    assert events[["unix_ns", "flags"]].tolist() == whole[["unix_ns", "flags"]].tolist()
    assert (events["sigma_ns"] >= whole["sigma_ns"]).all()  # each file's last events had no later pulses
    assert (summary["events"], summary["damaged_bytes"], summary["time_steps"]) == (2000, 0, 1)


def test_an_upgrade_keeps_what_it_cannot_decode_and_remembers_doubt(tmp_path, monkeypatch):
    data = checked([*seconds(range(900)), *seconds(range(900, 2000), label=LABEL + 10)])
    names = [f"slave0.2026030{day}T120000.000Z.raw" for day in range(1, 5)]
    ends = [0, 70_020, 90_010, 110_000, None]
    paths = saved(tmp_path / "raw", [data[ends[n] : ends[n + 1]] for n in range(4)], names)
    decode_archive(paths[:3], tmp_path / "out", jobs=1)
    for module in (leg, partition, settings):
        monkeypatch.setattr(module, "DECODING_VERSION", 99)
    summary = decode_archive(paths[1:], tmp_path / "out", jobs=1)["slave0"]
    events = read_events(tmp_path / "out")
    assert events["unix_ns"].tolist() == load(paths)["unix_ns"].tolist()
    assert (events["flags"][900:] & Flag.TIME_STEP.value).all()
    assert "keep their old times" in summary["warnings"][-1]


def test_files_that_are_renamed_or_reuse_a_name_neither_repeat_nor_replace_events(tmp_path):
    first, second = (checked(seconds(range(start, start + 40))) for start in (0, 5000))
    (path,) = saved(tmp_path, [first], ["run1/slave0.raw"])
    decode_archive(path, tmp_path / "out", jobs=1)
    renamed = path.rename(path.with_name("slave0.old.raw"))
    assert decode_archive(renamed, tmp_path / "out", jobs=1)["slave0"]["events"] == 40
    (other,) = saved(tmp_path, [second], ["run2/slave0.raw"])
    assert decode_archive(other, tmp_path / "out", jobs=1)["slave0"]["events"] == 80


def test_a_recorded_file_that_lost_its_end_loses_no_event(month, monkeypatch):
    before = parts(month.out)
    os.truncate(month.files[7], 500)
    days, (warning,) = month.decode(monkeypatch)
    assert (days, parts(month.out)) == ([], before)
    assert f"{month.files[7]} is shorter" in warning


def test_new_arrival_times_decode_only_the_days_around_them(month, monkeypatch):
    times = [(34 + 68 * n, ZERO_UNIX_NS + (10 * DAY_S + n) * 10**9) for n in range(EVENTS_A_DAY + 1)]
    arrivals.path_for(month.files[10]).write_bytes(arrivals.render(times))
    assert month.decode(monkeypatch)[0][:2] == [9, 10]
    month.assert_fresh()


def test_a_file_from_before_kept_events_is_refused(month, monkeypatch):
    month.files[0].unlink()
    before = contents(month.out)
    saved(month.raw, [checked(seconds(range(9)))], ["slave0.20260201T120000.000Z.raw"])
    with pytest.raises(InputError, match=r"20260201T120000\.000Z\.raw is new .* raw files are gone"):
        month.decode(monkeypatch)
    assert contents(month.out) == before


def test_a_lost_ledger_drops_no_event(month, monkeypatch):
    before = parts(month.out)
    (month.out / "slave=slave0/_state/done.jsonl").unlink()
    with pytest.raises(InputError, match="missing or damaged"):
        month.decode(monkeypatch)
    assert parts(month.out) == before


KILLER = """
import os, random, sys, time, pytest, pyarrow.parquet, deepstamp.decode.archive
from tests.fakes.archives import with_workers
raw, out, site = sys.argv[1:]
random.seed(1)
kills = 0
while True:
    slots = random.choice([0, 2])
    if not (child := os.fork()):
        if slots:
            with_workers(pytest.MonkeyPatch(), slots)
        deepstamp.decode_archive(raw, out, site, raw_columns=True, jobs=1)
        os._exit(0)
    time.sleep(random.uniform(0, 0.05 * 1.25**kills))
    os.kill(child, 9)
    if (status := os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])) != -9:
        print(kills)
        sys.exit(status)
    kills += 1
"""


@pytest.mark.sweep(sample=1)
@pytest.mark.parametrize("work", ["first", "update"])
def test_kills_at_random_moments_give_the_result_of_one_clean_run(month, work):
    if work == "first":
        shutil.rmtree(month.out)
    else:
        month.write_site(dated("2026-03-16"))
        record_day(month.raw, 30)
        month.files[0].unlink()
    clean = month.out.with_name("clean")
    if work == "update":
        shutil.copytree(month.out, clean)
    decode_archive(month.raw, clean, month.site, raw_columns=True, jobs=1)
    arguments = [sys.executable, "-c", KILLER, month.raw, month.out, month.site]
    assert int(subprocess.run(arguments, stdout=subprocess.PIPE, check=True).stdout) > 0
    assert contents(month.out) == contents(clean)
    assert len(list(month.out.rglob("*"))) == len(list(clean.rglob("*")))


class Disk:
    """Notes at each fsync what a power cut just then could leave of a folder.

    A file has only the bytes that were synced. Its name is as it is now, or as its folder was last synced.
    """

    def __init__(self, root, monkeypatch):
        self.cuts = []
        self._root = root
        self._synced = {}  # by inode: a file's bytes, or a folder's inodes by name
        self._handles = []  # so that no inode is used twice
        for path in (root, *root.rglob("*")):
            self._sync(path)
        monkeypatch.setattr(os, "fsync", self._fsync)

    def close(self):
        for handle in self._handles:
            os.close(handle)

    def _inode(self, path):
        self._handles.append(os.open(path, os.O_RDONLY))
        return path.stat().st_ino

    def _sync(self, path):
        names = path.is_dir() and {each.name: (self._inode(each), each.is_dir()) for each in path.iterdir()}
        self._synced[self._inode(path)] = names if path.is_dir() else path.read_bytes()

    def _fsync(self, handle):
        files = (path for path in self._root.rglob("*") if path.is_file())
        self.cuts.append(
            {path.relative_to(self._root): self._synced.get(path.stat().st_ino, b"") for path in files}
        )
        self._sync(Path(os.readlink(f"/proc/self/fd/{handle}")))
        self.cuts.append(dict(self._durable(Path(), self._root.stat().st_ino)))

    def _durable(self, folder, inode):
        for name, (own, is_folder) in self._synced.get(inode, {}).items():
            if is_folder:
                yield from self._durable(folder / name, own)
            else:
                yield folder / name, self._synced.get(own, b"")


@pytest.mark.skipif(sys.platform != "linux", reason="it finds a handle's file in /proc")
def test_a_power_cut_at_any_moment_loses_no_event(tmp_path, monkeypatch):
    """A day is given new times, and one is added. After the cut, the first one's raw file goes too."""
    first = record_day(tmp_path / "raw", 0)
    month = Month(tmp_path)
    month.write_site()
    decode_archive(month.raw, month.out, month.site, jobs=1)
    month.write_site('"60 ns"')
    second = record_day(month.raw, 1)
    with monkeypatch.context() as patch:
        disk = Disk(month.out, patch)
        decode_archive(month.raw, month.out, month.site, jobs=1)
    disk.close()
    new_ns = month.events()["unix_ns"]
    finished = contents(month.out)
    assert finished.items() <= disk.cuts[-1].items()
    first.unlink()

    seen = set()
    for cut in {frozenset(cut.items()): cut for cut in disk.cuts}.values():
        shutil.rmtree(month.out)
        saved(month.out, cut.values(), list(cut))
        if any(path.name == "_summary.json" for path in cut):
            assert len(month.events()) == EVENTS_A_DAY or contents(month.out) == finished
        summary = decode_archive(second, month.out, month.site, jobs=1)["slave0"]
        is_kept = any("keep their old times" in text for text in summary["warnings"])
        assert (new_ns - month.events()["unix_ns"]).tolist() == [10 * is_kept] * EVENTS_A_DAY + [
            0
        ] * EVENTS_A_DAY
        seen.add(is_kept)
    assert seen == {False, True}

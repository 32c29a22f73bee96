import re
import shutil
from datetime import date
from html.parser import HTMLParser

import numpy as np
import pytest

from benchmarks.ageing import write_months
from deepstamp import Flag
from deepstamp.events import EVENT
from deepstamp.monitor.report import render, survey
from deepstamp.monitor.report.ageing import fit_ageing
from deepstamp.monitor.report.pulses import PulseIntervals
from deepstamp.monitor.report.series import MAX_BINS, Bins, Series
from tests.helpers import SAMPLES, Run, cli, paper_monitor, paper_stream, refused, write_events

START_NS = 1_772_366_400 * 10**9
MONTH_S = 30 * 86400


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.attributes, self.text = [], set(), ""
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.attributes.update(attributes)

    def handle_data(self, data):
        self.text += data


def report(*arguments):
    result = cli("report", *arguments, "-o", "-")
    assert result.exit_code == 0, result.stderr
    return Page(result.stdout)


def with_pulser(folder, **options):
    """10 Hz on channel 2, with one pulse 20 ns late and one missing; and a random channel 5."""
    pulses = START_NS + 8 * 10**9 + 12_345 + np.arange(300) * 100_000_007
    pulses[100] += 20
    noise = START_NS + np.random.default_rng(1).integers(8 * 10**9, 38 * 10**9, 150)
    times, channels = np.r_[np.delete(pulses, 200), noise], np.r_[[2] * 299, [5] * 150]
    events = write_events(folder / "events.csv", channels[times.argsort()], np.sort(times))
    return Run(folder / "run", seconds=42, events=events, drifts_ppm=(-1.2,), **options)


@pytest.mark.parametrize("form", ["ascii", "paper", "native"])
def test_the_three_figures_from_each_format(tmp_path, form):
    run = with_pulser(tmp_path, format=form)
    found = survey([run.folder], run.site)
    slave = found.boards["slave0"]
    assert {n: channel.events for n, channel in slave.channels.items()} == {2: 299, 5: 150}
    assert slave.channels[5].histogram is None
    histogram = slave.channels[2].histogram
    assert histogram.period_ns == pytest.approx(100_000_007, abs=0.2)
    assert (histogram.counts.sum(), histogram.others) == (297, 1)
    far = histogram.offsets_ns[np.abs(histogram.offsets_ns) > 12]
    assert far == pytest.approx([-20, 20], abs=6)
    assert 1.5 < histogram.std_ns < 3.5

    drift, bias = slave.history.drift.bins(), slave.history.bias.bins()
    assert np.average(drift.mean, weights=drift.weight) == pytest.approx(-1.2, abs=0.003)
    assert 20 < bias.high.max() - bias.low.min() < 35  # the receiver's sawtooth of 33 ns
    assert slave.history.covered_events == 449
    page = Page(render(found))
    assert page.tags.count("svg") == 6
    assert "ageing needs counts that are spread over a day" in page.text
    assert ("not counted" in page.text) == (form == "paper")
    assert "No fault was found" in page.text


@pytest.mark.slow
def test_eight_months_give_the_papers_ageing(tmp_path):
    write_months(tmp_path, days=243, seconds_a_day=60)
    text = report(tmp_path).text
    value, sigma = map(float, re.search(r"Ageing: (\S+) ± (\S+) ppm a month", text).groups())
    assert value == pytest.approx(-0.009, rel=0.05)
    assert abs(value + 0.009) < 3 * sigma < 0.009 * 0.05
    assert "no channel has a periodic signal" in text
    assert "no measured Clock Bias" in text
    assert "the stream has no events" in text


@pytest.mark.parametrize("walks", [False, True])
def test_the_ageing_s_uncertainty_covers_its_scatter(walks):
    rng, seconds, pulls = np.random.default_rng(0), np.linspace(0, 8 * MONTH_S, 500), []
    for _ in range(200):
        noise = rng.normal(0, 1e-4, 500)
        ppm = 0.2 - 0.009 * seconds / MONTH_S + (np.cumsum(noise) if walks else noise)
        ageing = fit_ageing(Bins(seconds, ppm, ppm, ppm, np.ones(500)))
        pulls.append((ageing.ppm_per_month + 0.009) / ageing.sigma)
    assert (0.5 if walks else 0.1) < np.median(np.abs(pulls)) < 0.85  # 0.67 is a Gaussian's


def test_two_short_visits_show_no_ageing():
    seconds = np.r_[np.arange(10.0), MONTH_S + np.arange(10.0)]
    assert fit_ageing(Bins(seconds, seconds, seconds, seconds, np.ones(20))) is None


def test_a_series_stays_small_and_keeps_its_extremes_but_not_a_damaged_count():
    plain, screened = Series(), Series(outliers=0.5)
    for second in range(40_000):
        for series in (plain, screened):
            series.add(second * 1000, 20.0 if second == 12_345 else 1.0)
    assert MAX_BINS // 2 <= len(plain.bins().mean) <= MAX_BINS
    assert (plain.bins().high.max(), plain.bins().weight.sum()) == (20, 40_000)
    assert (screened.bins().high.max(), screened.rejected) == (1, 1)


@pytest.mark.parametrize("piece", [7, 5000])
def test_a_pulser_that_starts_late_is_found_and_flagged_pulses_are_left_out(piece):
    events = np.zeros(1113, EVENT)
    steps = np.r_[np.random.default_rng(0).integers(1, 10**9, 513), [10**9] * 600]
    events["gps_ns"] = 1_456_401_621 * 10**9 + np.cumsum(steps)
    events["ps"][::2] = 500
    events["gps_ns"][800] += 300
    events["flags"][800] = Flag.BAD_PULSE.value
    intervals = PulseIntervals()
    for start in range(0, len(events), piece):
        intervals.add(events[start : start + piece])
    histogram = intervals.histogram()
    assert (histogram.counts.tolist(), histogram.others) == ([299, 299], 512)
    assert histogram.offsets_ns == pytest.approx([-0.5, 0.5])
    assert histogram.std_ns == pytest.approx(0.5, abs=0.001)


def test_names_stay_text_and_the_page_needs_nothing_else(tmp_path):
    run = with_pulser(tmp_path)
    name, unit = "<script>alert(1)</script> &amp; $x$", '<img src=x onerror="y">'
    site = tmp_path / "<u>.toml"
    site.write_text(f"[slaves.'{unit}'.channels.2]\nname = '{name}'\n[slaves.'<iframe>']\n")
    for suffix in (".raw", ".arrivals"):
        shutil.copy(run.folder / f"slave0{suffix}", tmp_path / f"{unit}{suffix}")
    page = report(tmp_path / f"{unit}.raw", "--site", site)
    assert page.text.count(name) == 2
    assert unit in page.text
    assert "anything about <iframe>, of which there is no data" in page.text
    assert not {"script", "img", "iframe", "u", "link"} & set(page.tags)
    assert [value for key, value in page.attributes if key in ("href", "src")] == ["#board0"]
    assert not re.search(r"url\(|@import", page.text)


def test_faults_and_losses_are_shown(tmp_path):
    run = Run(tmp_path / "cut", ["fiber-cut@10s+5s"], seconds=25, slaves=3)
    assert re.search(r"2026-03-01 12:00:(09|1[012])\d s" + "slave0fiber-cut", report(run.folder).text)
    run = Run(tmp_path / "busy", seconds=8, event_rate=9000)
    found = survey([run.folder], run.site)
    lost = len(run.truth["channel"]) - sum(
        channel.events for channel in found.boards["slave0"].channels.values()
    )
    assert lost > 1000
    assert f">{lost:,}</td>" in render(found)
    assert "events lost a second" in render(found)


def test_without_arrival_times_the_labels_give_the_dates_and_a_damaged_one_does_not(tmp_path):
    labels = [921479180 + 10 * n for n in range(40)]
    labels[20] += 100_000_000
    (raw := tmp_path / "old.raw").write_bytes(paper_stream([(label, 50_000_024) for label in labels]))
    history = survey([raw]).boards["old"].history
    assert str(np.datetime64(history.first_ns, "ns")).startswith("2016-12-06")
    assert history.last_ns - history.first_ns == 38 * 10**9
    assert history.drift.bins().mean == pytest.approx(0.48)
    text = report(raw).text
    assert "old has no arrival times, so it is dated by its own labels" in text
    assert "No fault was found" in text
    summary = cli("report", raw, "-o", "-").stderr.splitlines()[-1]
    assert summary.endswith("Healthy: no findings")


def test_a_false_date_shows_without_arrival_times(tmp_path):
    Run(tmp_path, receiver="nmea", built=date(2030, 1, 1))
    (tmp_path / "slave0.arrivals").unlink()
    assert "Not healthy: events with no true time." in report(tmp_path / "slave0.raw").text


def test_with_no_date_at_all_time_runs_only_as_far_as_the_first_break(tmp_path):
    second, saturated = paper_monitor(50_000_010), paper_monitor(2**32 - 1)
    (raw := tmp_path / "quiet.raw").write_bytes(saturated + second * 30 + saturated + second * 9)
    history = survey([raw]).boards["quiet"].history
    assert (history.drift.bins().weight.sum(), history.undated) == (30, 11)
    assert "time from the first mark (s)" in report(raw).text


def test_the_papers_own_six_lines():
    assert "Not shown" in report(SAMPLES / "paper.raw").text


def test_bad_input_gets_one_message_and_no_page(tmp_path):
    page, raw = tmp_path / "page.html", tmp_path / "a.raw"
    assert "no .raw file" in refused("report", tmp_path, "-o", page)
    assert "no such file" in refused("report", raw, "-o", page)
    assert "read twice" in refused("report", "-", "-o", page)
    raw.touch()
    assert "empty" in refused("report", raw, "-o", page)
    raw.write_text("some other text\n" * 50)
    assert "no Slave's records" in refused("report", raw, "-o", page)
    assert "folder that exists" in refused("report", raw, "-o", tmp_path / "no" / "page.html")
    assert "would be overwritten" in refused("report", tmp_path, "-o", raw)
    assert not page.exists()

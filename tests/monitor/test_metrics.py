"""What the live monitor serves to Prometheus."""

import json
import re
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import pytest

from deepstamp import Site
from deepstamp.monitor.live.delay_series import SeriesView
from deepstamp.monitor.live.disks import DiskView
from deepstamp.monitor.live.health import Snapshot
from deepstamp.monitor.live.lines import LineView
from deepstamp.monitor.live.metrics import Metrics
from deepstamp.monitor.live.webhook import Webhook
from deepstamp.stream.lines.health import LineState

from ..fakes.recorded import receiver
from ..helpers import Run
from .watching import CUT, T0, Watch, samples, served

PACKAGING = Path(__file__).parents[2] / "packaging"


def test_metrics_are_in_base_units_and_go_when_the_stream_does(sound_run, tmp_path):
    watch = Watch(sound_run, tmp_path)
    watch.until(25)
    values = served(watch.snapshot)
    assert values["deepstamp_healthy",] == values["deepstamp_locked", "slave0"] == 1
    assert values["deepstamp_oscillator_drift_ratio", "slave0"] == pytest.approx(-1.2e-6, abs=1e-8)
    assert 0 < abs(values["deepstamp_clock_bias_seconds", "master"]) < 17e-9
    assert values["deepstamp_host_clock_offset_seconds", "slave0"] == 0
    assert watch.snapshot.boards[1].rate_hz == pytest.approx(20, rel=0.4)

    assert watch.until(45) == {"master": "silent", "slave0": "silent"}
    values = served(watch.snapshot)
    assert values["deepstamp_events_total", "slave0"] == len(sound_run.truth["channel"])
    assert values["deepstamp_healthy",] == values["deepstamp_locked", "slave0"] == 0
    assert [key for key in values if key[0] == "deepstamp_state" and "slave0" in key] == [
        ("deepstamp_state", "silent", "slave0")
    ]
    assert not [key for key in values if re.search("drift|bias|satellites|offset", key[0])]


def test_a_monitor_that_is_stuck_does_not_serve_its_last_good_state(sound_run, tmp_path):
    watch, clock = Watch(sound_run, tmp_path), [0]
    watch.until(10)
    metrics = Metrics(clock=lambda: clock[0])
    assert samples(metrics)["deepstamp_healthy",] == 0
    metrics.update(watch.snapshot)
    assert samples(metrics)["deepstamp_healthy",] == 1
    clock[0] = 11
    assert samples(metrics)["deepstamp_healthy",] == 0
    assert ("deepstamp_locked", "slave0") not in samples(metrics)


def test_the_rules_and_the_dashboard_name_only_metrics_that_are_served(tmp_path):
    limits = '[slaves.slave0.channels.0]\nmin_rate = "1 Hz"\nmax_rate = "9 Hz"'
    native = Run(tmp_path / "run", seconds=11, format="native")
    (tmp_path / "data").mkdir()
    watch = Watch(native, tmp_path / "data", site=Site.parse(limits, Path("site.toml")))
    watch.until(10)
    snapshot = Snapshot(T0, watch.snapshot.boards, (CUT, CUT._replace(end=T0)), (DiskView("d", 1, 2, False),))
    with receiver() as (url, _), closing(Webhook(url, print)) as hook:
        names = {key[0] for key in served(snapshot, hook)}
    lined = replace(snapshot.boards[1], lines=(LineView("0", LineState.FINE, 1, 1, 0, 130, 20),))
    names |= {key[0] for key in served(Snapshot(T0, (lined,), series=(SeriesView("a", "b", 1, ""),)))}
    dashboard = (PACKAGING / "grafana/deepstamp.json").read_text()
    assert all(panel["targets"] for panel in json.loads(dashboard)["panels"])
    for text in (dashboard, (PACKAGING / "prometheus/deepstamp.rules.yml").read_text()):
        named = set(re.findall(r"deepstamp_\w+", text))
        assert len(named) > 5
        assert named <= names
    manual = (PACKAGING.parent / "docs/reference/monitoring.md").read_text()
    assert [n for n in names if n.removeprefix("deepstamp_").removeprefix("master_") not in manual] == []

"""The monitor's loop over a simulated run, on the run's own clock."""

from pathlib import Path

import numpy as np
from prometheus_client import CollectorRegistry, generate_latest
from prometheus_client.parser import text_string_to_metric_families

from deepstamp import Site
from deepstamp.monitor.causes import Cause
from deepstamp.monitor.findings import Finding
from deepstamp.monitor.live.changes import changes
from deepstamp.monitor.live.feed import Arrival, Batch
from deepstamp.monitor.live.folders import FolderFeed
from deepstamp.monitor.live.health import Health, Snapshot
from deepstamp.monitor.live.incidents import Incidents
from deepstamp.monitor.live.metrics import Metrics
from deepstamp_sim.trials import replay

from ..fakes.recorded import Playback
from ..helpers import Run, write_events

S = 10**9
T0 = 1_772_366_400 * S  # when a simulated run starts
UNITS = ("master", "slave0")
CUT = Finding(Cause.FIBER_CUT, (Cause.OUTPUT_DEAD,), "slave0", T0, None, "Check the fibre.")


class Watch:
    """The monitor's loop on a folder that the run is played into, on a clock that starts with the run."""

    def __init__(self, run, folder, units=UNITS, site=None, start=T0):
        self.start = self.now = start
        self.playback = Playback(run.folder, folder, units, start)
        self.feed = FolderFeed([folder])
        self.health = Health(units, site, start)
        self.snapshot = Snapshot(start)
        self.changes = []

    def until(self, seconds):
        while self.now < self.start + seconds * S:
            self.now += S // 2
            self.playback.until(self.now)
            self.health.take(self.feed.poll(self.now))
            before, self.snapshot = self.snapshot, self.health.snapshot(self.now, self.feed.units())
            self.changes += changes(before, self.snapshot)
        return {board.unit: board.status for board in self.snapshot.boards}


def samples(metrics):
    registry = CollectorRegistry()
    registry.register(metrics)
    families = text_string_to_metric_families(generate_latest(registry).decode())
    return {(s.name, *sorted(s.labels.values())): s.value for family in families for s in family.samples}


def served(snapshot, hook=None):
    metrics = Metrics(hook)
    metrics.update(snapshot)
    return samples(metrics)


def site_of(text):
    return Site.parse(text, Path("site.toml"))


def snapshots(run, site=None, step_ns=S // 2, silent=lambda unit, seconds: False):
    """One for each step, until the run's end. Bytes for which `silent` is true never arrive."""
    units = ["master", *run.site.slaves]
    arrivals = [Arrival(unit, data, time) for (time, data), unit in replay(run.folder, units)]
    times = [each.host_ns for each in arrivals]
    health = Health(units, site or run.site, times[0])
    given = 0
    for now in range(times[0], times[-1], step_ns):
        due = int(np.searchsorted(times, now, "right"))
        heard = [each for each in arrivals[given:due] if not silent(each.unit, (each.host_ns - T0) / S)]
        health.take(Batch(heard, now))
        given = due
        yield health.snapshot(now, {})


def messages(seen):
    """What the webhook gets for these snapshots."""
    incidents = Incidents()
    return [change.to_json() for snapshot in seen for change in incidents.update(snapshot)]


def run_with_rates(folder, spells, faults=(), **options):
    """`spells` are Poisson sources on slave0: a channel, a rate in Hz, and the seconds from and until."""
    rng = np.random.default_rng(1)
    channels = []
    times = []
    for channel, hertz, start, stop in spells:
        count = rng.poisson(hertz * (stop - start))
        channels += [channel] * count
        times += (T0 + rng.integers(start * S, stop * S, count)).tolist()
    order = np.argsort(times)
    events = write_events(folder / "events.csv", np.array(channels)[order], np.array(times)[order])
    return Run(folder / "run", faults, events=events, start="2026-03-01T12:00:00Z", **options)

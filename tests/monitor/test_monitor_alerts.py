"""The shipped rules, under the real Prometheus."""

import json
import re
import signal
import subprocess
import time
from contextlib import ExitStack

import pytest

from tests.helpers import Run

from ..fakes.recorded import Playback, receiver
from .prometheus import SHIPPED, program, start_prometheus
from .service import ONE_CHANNEL, fetch, start_monitor, start_recording, wait_for

PATIENCE_S = 150


@pytest.mark.slow
def test_the_rules_pass_their_unit_tests():
    for arguments in (("check", "config", "prometheus.yml"), ("test", "rules", "deepstamp.rules.test.yml")):
        result = subprocess.run(
            [program("promtool"), *arguments], cwd=SHIPPED, capture_output=True, text=True
        )
        assert result.returncode == 0, result.stdout + result.stderr
    alerts = set(re.findall(r"- alert: (\w+)", (SHIPPED / "deepstamp.rules.yml").read_text()))
    assert alerts == set(re.findall(r"alertname: (\w+)", (SHIPPED / "deepstamp.rules.test.yml").read_text()))


def dashboard_queries():
    """Each with the labels that its legend shows, and with Grafana's variables filled in."""
    dashboard = json.loads((SHIPPED.parent / "grafana/deepstamp.json").read_text())
    for target in (target for panel in dashboard["panels"] for target in panel["targets"]):
        expression = target["expr"].replace("$unit", ".*").replace("$__rate_interval", "1m")
        yield (
            expression,
            set(re.findall(r"{{(\w+)}}", target["legendFormat"])) - {"also", "name"},
        )  # may be empty


def test_the_dashboard_shows_an_outage_that_is_shorter_than_its_step():
    panels = json.loads((SHIPPED.parent / "grafana/deepstamp.json").read_text())["panels"]
    timelines = [panel["targets"][0]["expr"] for panel in panels if panel["type"] == "state-timeline"]
    assert [expression.split("(")[0] for expression in timelines] == [
        "min_over_time",
        "max_over_time",
        "max_over_time",
    ]


@pytest.mark.slow
def test_a_cut_fibre_fires_its_alert_in_prometheus_and_every_panel_has_data(tmp_path):
    program("prometheus")
    run = Run(
        tmp_path / "run", ["fiber-cut@14s"], seconds=PATIENCE_S + 30, slaves=3, event_rate=1, format="native"
    )
    with open(run.folder / "site.toml", "a") as site:
        site.write('\n[slaves.slave1.channels.9]\nmin_rate = "100 Hz"\n')
    (data := tmp_path / "data").mkdir()
    with ExitStack() as stack:
        url, messages = stack.enter_context(receiver())
        options = ("--site", run.folder / "site.toml", "--webhook", url, "--webhook-all")
        monitor, address = start_monitor(stack, data, *options)
        query = start_prometheus(stack, tmp_path, address)

        def wait_until(expression, playback=None):
            deadline, asked = time.monotonic() + PATIENCE_S, 0
            while time.monotonic() < deadline:
                if playback:
                    playback.until(time.time_ns())
                if time.monotonic() - asked > 1:
                    if found := query(expression):
                        return found
                    asked = time.monotonic()
                time.sleep(0.1)
            pytest.fail(f"never true: {expression}; there is {query('ALERTS or deepstamp_state')}")

        wait_until("deepstamp_healthy == 0")
        playback = Playback(run.folder, data, ("master", "slave0", "slave1", "slave2"), time.time_ns())
        wait_until('max_over_time(deepstamp_locked{unit="slave0"}[5m]) == 1', playback)
        fault = 'ALERTS{alertname="DeepstampFault", alertstate="firing", cause="fiber-cut"}'
        assert [alert["unit"] for alert in wait_until(fault, playback)] == ["slave0"]
        wait_until(
            'ALERTS{alertname="DeepstampHostClock", unit="master"}', playback
        )  # the run is of another day
        wait_until('count(deepstamp_locked{unit!="slave0"} == 1) == 3', playback)
        wait_until('ALERTS{alertname="DeepstampChannelRate", unit="slave1", channel="9"}', playback)
        for expression, labels in dashboard_queries():
            found = query(expression)
            assert found, expression
            assert all(labels <= set(series) for series in found), expression

        monitor.send_signal(signal.SIGTERM)
        lines, errors = monitor.communicate(timeout=60)
    assert (monitor.returncode, errors) == (0, "")
    assert "slave0: no-link, was " in lines
    assert "\x1b" not in lines
    assert messages[0]["state"] == "started"
    assert any(m["unit"] == "slave0" and m.get("finding", {}).get("cause") == "fiber-cut" for m in messages)


@pytest.mark.slow
def test_a_channel_that_dies_fires_its_alert_shows_on_the_page_and_is_told_once(tmp_path):
    program("prometheus")
    limits = [f'[slaves.slave{n}.channels.0]\nname = "veto"\nmin_rate = "50 Hz"' for n in (0, 1)]
    with ExitStack() as stack:
        url, messages = stack.enter_context(receiver())
        options = (*ONE_CHANNEL, "--fault", "channel-dead:0@15s")
        live, data = start_recording(stack, tmp_path, options, "\n".join(limits))
        _, address = start_monitor(stack, data, "--site", live.site, "--webhook", url)
        query = start_prometheus(stack, tmp_path, address)

        (alert,) = wait_for(lambda: query('ALERTS{alertname="DeepstampChannelRate", alertstate="firing"}'))
        assert [alert[key] for key in ("unit", "channel", "name", "state")] == ["slave0", "0", "veto", "low"]
        wait_for(lambda: query('deepstamp_channel_rate_hertz{unit="slave1"} > 80 < 120'))
        wait_for(lambda: "slave0 channel 0 (veto) is low" in fetch(address, "/status"))
        (told,) = wait_for(lambda: [message for message in messages if message.get("channels")])
    assert (told["state"], told["channels"]) == ("began", [{"unit": "slave0", "channel": 0, "state": "low"}])
    assert not [message for message in messages if message["kind"] in ("board", "facility")]

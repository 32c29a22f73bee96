"""The shipped rules, under the real Prometheus."""

import json
import os
import re
import shutil
import signal
import socket
import subprocess
import time
import urllib.request
from contextlib import ExitStack
from pathlib import Path
from urllib.parse import quote

import pytest

from tests.helpers import COMMAND, Run

from ..fakes.recorded import Playback, receiver

SHIPPED = Path(__file__).parents[2] / "packaging" / "prometheus"
PATIENCE_S = 150
DIRECT = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def program(name):
    if not shutil.which(name):
        reason = f"no {name} on PATH; install Prometheus"
        pytest.fail(reason) if os.environ.get("CI") else pytest.skip(reason)
    return name


def start(stack, *command, **options):
    process = stack.enter_context(subprocess.Popen(list(map(str, command)), text=True, **options))
    stack.callback(process.kill)
    return process


def test_the_rules_pass_their_unit_tests():
    for arguments in (("check", "config", "prometheus.yml"), ("test", "rules", "deepstamp.rules.test.yml")):
        result = subprocess.run(
            [program("promtool"), *arguments], cwd=SHIPPED, capture_output=True, text=True
        )
        assert result.returncode == 0, result.stdout + result.stderr
    alerts = set(re.findall(r"- alert: (\w+)", (SHIPPED / "deepstamp.rules.yml").read_text()))
    assert alerts == set(re.findall(r"alertname: (\w+)", (SHIPPED / "deepstamp.rules.test.yml").read_text()))


def start_prometheus(stack, folder, target):
    """With the shipped configuration, made faster and pointed at `target` alone. Gives a way to query it."""
    config = (SHIPPED / "prometheus.yml").read_text().replace("127.0.0.1:9464", target)
    assert re.findall(r"targets: (.*)", config) == [f'["{target}"]']
    config = config.replace("evaluation_interval: 5s", "evaluation_interval: 1s")
    (folder / "prometheus.yml").write_text(config.replace("scrape_interval: 5s", "scrape_interval: 2s"))
    shutil.copy(SHIPPED / "deepstamp.rules.yml", folder)
    with socket.create_server(("127.0.0.1", 0)) as free:
        address = f"127.0.0.1:{free.getsockname()[1]}"
    log = folder / "prometheus.log"
    server = start(
        stack,
        "prometheus",
        f"--config.file={folder / 'prometheus.yml'}",
        f"--storage.tsdb.path={folder / 'tsdb'}",
        f"--web.listen-address={address}",
        stderr=stack.enter_context(open(log, "w")),
    )

    def query(expression):
        assert server.poll() is None, log.read_text()
        if "ready to receive web requests" not in log.read_text():
            return []
        with DIRECT.open(f"http://{address}/api/v1/query?query={quote(expression)}", timeout=60) as reply:
            return [series["metric"] for series in json.load(reply)["data"]["result"]]

    return query


def dashboard_queries():
    """Each with the labels that its legend shows, and with Grafana's variables filled in."""
    dashboard = json.loads((SHIPPED.parent / "grafana/deepstamp.json").read_text())
    for target in (target for panel in dashboard["panels"] for target in panel["targets"]):
        expression = target["expr"].replace("$unit", ".*").replace("$__rate_interval", "1m")
        yield expression, set(re.findall(r"{{(\w+)}}", target["legendFormat"])) - {"also"}  # may be empty


def test_the_dashboard_shows_an_outage_that_is_shorter_than_its_step():
    panels = json.loads((SHIPPED.parent / "grafana/deepstamp.json").read_text())["panels"]
    timelines = [panel["targets"][0]["expr"] for panel in panels if panel["type"] == "state-timeline"]
    assert [expression.split("(")[0] for expression in timelines] == ["min_over_time", "max_over_time"]


def test_a_cut_fibre_fires_its_alert_in_prometheus_and_every_panel_has_data(tmp_path):
    program("prometheus")
    run = Run(tmp_path / "run", ["fiber-cut@14s"], seconds=PATIENCE_S + 30, slaves=3, event_rate=1)
    (data := tmp_path / "data").mkdir()
    with ExitStack() as stack:
        url, messages = stack.enter_context(receiver())
        options = ("--site", run.folder / "site.toml", "--listen", "127.0.0.1:0", "--webhook", url)
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
        monitor = start(
            stack, *COMMAND, "monitor", data, *options, env=os.environ | {"no_proxy": "*"}, **pipes
        )
        query = start_prometheus(stack, tmp_path, re.search(r"//(.*)/metrics", monitor.stderr.readline())[1])

        def wait_for(expression, playback=None):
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

        wait_for("deepstamp_healthy == 0")
        playback = Playback(run.folder, data, ("master", "slave0", "slave1", "slave2"), time.time_ns())
        wait_for('max_over_time(deepstamp_locked{unit="slave0"}[5m]) == 1', playback)
        fault = 'ALERTS{alertname="DeepstampFault", alertstate="firing", cause="fiber-cut"}'
        assert [alert["unit"] for alert in wait_for(fault, playback)] == ["slave0"]
        wait_for(
            'ALERTS{alertname="DeepstampHostClock", unit="master"}', playback
        )  # the run is of another day
        wait_for('count(deepstamp_locked{unit!="slave0"} == 1) == 3', playback)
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

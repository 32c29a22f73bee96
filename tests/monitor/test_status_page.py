"""The page at /status, as the monitor's own server gives it to a real browser."""

import os
import re
import subprocess
from dataclasses import replace

import pytest
from PIL import Image

from deepstamp.monitor.causes import Cause
from deepstamp.monitor.findings import Finding
from deepstamp.monitor.live.channels import ChannelState
from deepstamp.monitor.live.disks import DiskView
from deepstamp.monitor.live.metrics import Metrics
from deepstamp.monitor.live.page import render_page
from deepstamp.monitor.live.server import serve

from ..helpers import Run
from .prometheus import DIRECT, program
from .test_report import Page
from .watching import T0, snapshots

NAME = '</script><img src=x onerror="document.title=1">&amp;'
QUIET_BROWSER = (
    "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking "
    "--disable-component-update --disable-sync --no-proxy-server"
)


@pytest.fixture(scope="module")
def healthy(tmp_path_factory):
    *_, last = snapshots(Run(tmp_path_factory.mktemp("run"), format="native", event_rate=100))
    return last


def with_channel(snapshot, **fields):
    master, slave = snapshot.boards
    return replace(
        snapshot, boards=(master, replace(slave, channels=(replace(slave.channels[0], **fields),)))
    )


def browse(folder, pages, seconds):
    """What Chromium shows after so many seconds of its own clock: the page, and the colour of its banner.

    The server gives these pages in turn, and then only errors.
    """
    pages = iter(pages)
    picture = folder / "page.png"
    with serve("127.0.0.1:0", Metrics(), lambda: next(pages)) as url:
        command = [program("chromium"), *QUIET_BROWSER.split(), f"--user-data-dir={folder / 'profile'}"]
        command.append("--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1")
        if os.geteuid() == 0:
            command.append("--no-sandbox")
        command += [f"--virtual-time-budget={seconds * 1000}", f"--screenshot={picture}", "--dump-dom"]
        shown = subprocess.run([*command, f"{url}/status"], capture_output=True, text=True, timeout=300)
    assert shown.returncode == 0, shown.stderr
    with Image.open(picture) as image:
        red, green, _ = image.convert("RGB").getpixel((3, 3))
    return shown.stdout, "red" if red > 2 * green else "green" if green > 2 * red else "grey"


def title(html):
    return re.search("<title>(.*?) - deepstamp</title>", html)[1]


@pytest.mark.slow
def test_a_healthy_page_stays_green_while_the_monitor_answers(healthy, tmp_path):
    html, colour = browse(tmp_path, [render_page(healthy, 0)] * 50, seconds=30)
    assert (title(html), colour) == ("HEALTHY", "green")
    assert "2 of 2 boards locked" in html


@pytest.mark.slow
def test_an_open_page_comes_to_show_an_alarm_and_names_stay_text(healthy, tmp_path):
    faulty = with_channel(healthy, name=NAME, state=ChannelState.LOW, problem="no event")
    master, slave = faulty.boards
    faulty = replace(
        faulty,
        boards=(master, replace(slave, unit=NAME)),
        findings=(Finding(Cause.FIBER_CUT, (), NAME, T0, None, "Check the fibre."),),
        disks=(DiskView(NAME, 10**8, 10**12, low=True),),
    )
    html, colour = browse(tmp_path, [render_page(healthy, 0), *[render_page(faulty, 0)] * 9], seconds=5)
    assert (title(html), colour) == ("ALARM", "red")
    page = Page(html)
    for line in (
        f"{NAME}: fiber-cut",
        f"{NAME} channel 0 ({NAME}) is low",
        f"0.1 GB free of 1,000.0 GB, in {NAME}",
    ):
        assert line in page.text
    assert ("img" not in page.tags, page.tags.count("script")) == (True, 1)


@pytest.mark.slow
def test_a_page_whose_monitor_stops_answering_turns_stale(healthy, tmp_path):
    html, colour = browse(tmp_path, [render_page(healthy, 0)], seconds=13)
    assert (title(html), colour) == ("STALE", "grey")


def test_a_monitor_that_is_stuck_serves_a_stale_page(healthy):
    html = render_page(healthy, 11)
    assert title(html) == "STALE"
    assert "HEALTHY" not in html


def test_a_channel_that_has_stopped_is_a_warning(healthy):
    html = render_page(with_channel(healthy, state=ChannelState.STOPPED, problem="no event"), 0)
    assert title(html) == "WARNING"
    assert "slave0 channel 0 is stopped: no event" in Page(html).text


def test_the_page_asks_for_nothing_else_and_other_paths_give_the_metrics(healthy):
    with serve("127.0.0.1:0", Metrics(), lambda: render_page(healthy, 0)) as url:
        with DIRECT.open(f"{url}/status", timeout=60) as reply:
            assert reply.headers["Content-Security-Policy"].startswith("default-src 'none';")
            page = Page(reply.read().decode())
        for path in ("/metrics", "/"):
            with DIRECT.open(url + path, timeout=60) as reply:
                assert b"deepstamp_healthy 0" in reply.read()
    assert not [key for key, _ in page.attributes if key in ("href", "src")]
    assert not re.search(r"url\(|@import|://", page.text)

"""The delivery of the webhook's messages."""

import socket
import threading
import time
from contextlib import closing

from deepstamp.monitor.live import webhook
from deepstamp.monitor.live.webhook import Webhook

from ..fakes.recorded import receiver


def eventually(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def test_the_webhook_tries_again_in_order_but_not_after_a_refusal():
    answers, warnings = [503, 429, 200, 404, 302, 200], []
    with receiver(lambda count: answers[count - 1]) as (url, messages):
        hook = Webhook(url, warnings.append, timeout_s=60, retry_after_s=(0, 0, 0))
        for number in range(4):
            hook.send({"n": number})
        eventually(lambda: hook.delivered + hook.failed == 4)
        hook.close()
    assert [(m["n"], m["sequence"]) for m in messages] == [(0, 1)] * 3 + [(1, 2), (2, 3), (3, 4)]
    assert (hook.delivered, hook.failed) == (2, 2)
    assert [text[-3:] for text in warnings] == ["404", "302"]
    assert "secret" not in "".join(warnings)


def test_a_receiver_that_never_answers_times_out():
    with socket.create_server(("127.0.0.1", 0)) as deaf:
        url = f"http://127.0.0.1:{deaf.getsockname()[1]}/"
        with closing(Webhook(url, print, timeout_s=0.05, retry_after_s=(0,))) as hook:
            hook.send({})
            eventually(lambda: hook.failed == 1)


def test_a_receiver_that_hangs_costs_only_the_oldest_messages(monkeypatch):
    monkeypatch.setattr(webhook, "MAX_WAITING", 3)
    release = threading.Event()
    with receiver(lambda count: release.wait(60) and 200) as (url, messages):
        hook = Webhook(url, print, timeout_s=60)
        hook.send({})
        eventually(lambda: messages)
        for _ in range(9):
            hook.send({})
        assert (hook.dropped, hook.delivered) == (6, 0)
        release.set()
        eventually(lambda: hook.delivered == 4)
        hook.close()
    assert [message["sequence"] for message in messages] == [1, 8, 9, 10]

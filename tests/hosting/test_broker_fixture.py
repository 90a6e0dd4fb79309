"""The `broker` fixture, and its choice of broker."""

import shutil

import pytest

from common.bus.link import Link
from common.errors import RunError
from regfleet.hosting.broker import running_broker
from tests.support import brokers
from tests.support.programs import wait_until


def test_the_chosen_broker_carries_a_retained_message(broker):
    sender, receiver = Link(broker.endpoint, "sender", []), Link(broker.endpoint, "receiver", ["regfleet/#"])
    wait_until(lambda: sender.poll(0.05) or sender.connected)
    sender.publish("regfleet/aggregator/status", b"here", retain=True)
    sender.close()
    assert wait_until(lambda: receiver.poll(0.05))[0].payload == b"here"
    receiver.close()
    assert (broker.kind, broker.url) == (brokers.broker_kind(), f"mqtt://{broker.endpoint.host}:{broker.endpoint.port}")


@pytest.mark.parametrize(
    ("forced", "engine", "installed", "kind"),
    [
        ("", True, "/usr/sbin/mosquitto", "container"),
        ("", False, "/usr/sbin/mosquitto", "mosquitto"),
        ("", False, None, "embedded"),
        ("embedded", True, "/usr/sbin/mosquitto", "embedded"),
    ],
)
def test_the_best_broker_available_is_chosen_unless_one_is_forced(forced, engine, installed, kind, monkeypatch):
    monkeypatch.setenv("TEST_BROKER", forced)
    monkeypatch.setattr(brokers, "_engine_answers", lambda: engine)
    monkeypatch.setattr(shutil, "which", lambda *_, **__: installed)
    assert brokers.broker_kind.__wrapped__() == kind


def test_a_mosquitto_that_does_not_start_gives_way_to_the_embedded_broker(tmp_path, monkeypatch, caplog):
    (tmp_path / "mosquitto").write_text("#!/bin/sh\necho Error: Unable to open config file. >&2\nexit 3\n")
    (tmp_path / "mosquitto").chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path))
    with running_broker("auto") as started:
        assert started.kind == "embedded"
    assert "Unable to open config file" in caplog.text
    with pytest.raises(RunError, match="ended with code 3"), running_broker("mosquitto"):
        pass

"""The `broker` fixture: Mosquitto in a container, else a Mosquitto process, else the embedded broker.

TEST_BROKER=container, mosquitto or embedded forces the choice. A forced kind that cannot start fails, and never skips.
"""

import contextlib
import functools
import os
import shutil
from dataclasses import dataclass

import pytest

from common.bus.endpoint import Endpoint

KINDS = ("container", "mosquitto", "embedded")
IMAGE = "eclipse-mosquitto:2.0"
# The configuration that testcontainers brings leaves Nagle on.
_CONFIGURATION = "listener 1883\nallow_anonymous true\nset_tcp_nodelay true\nlog_dest stdout\n"


@dataclass(frozen=True)
class Broker:
    endpoint: Endpoint
    kind: str

    @property
    def url(self):
        return str(self.endpoint)


def _engine_answers():
    import docker

    try:
        with contextlib.closing(docker.from_env(timeout=3)) as client:
            return client.ping()
    except (docker.errors.DockerException, OSError):
        return False


@functools.cache
def broker_kind() -> str:
    if forced := os.environ.get("TEST_BROKER"):
        if forced not in KINDS:
            raise pytest.UsageError(f"TEST_BROKER is {forced!r}, but it must be one of {', '.join(KINDS)}.")
        return forced
    if _engine_answers():
        return "container"
    installed = shutil.which("mosquitto", path=os.environ.get("PATH", "") + os.pathsep + "/usr/sbin")
    return "mosquitto" if installed else "embedded"


@contextlib.contextmanager
def _container(folder):
    from testcontainers.community.mqtt import MosquittoContainer

    configuration = folder / "mosquitto.conf"
    configuration.write_text(_CONFIGURATION)
    configuration.chmod(0o644)
    container = MosquittoContainer(IMAGE)
    try:
        container.start(configfile=str(configuration))
        yield Endpoint(container.get_container_host_ip(), int(container.get_exposed_port(container.MQTT_PORT)))
    finally:
        container.stop()


@pytest.fixture
def broker(tmp_path_factory):
    """A broker of this test's own, so that no retained message comes from another test."""
    from regfleet.hosting.broker import local_broker

    kind = broker_kind()
    with _container(tmp_path_factory.mktemp("broker")) if kind == "container" else local_broker(kind=kind) as endpoint:
        yield Broker(endpoint, kind)

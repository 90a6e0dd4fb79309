"""Mosquitto with a configuration of a test's choosing, and a plain paho client to probe it with."""

import contextlib
import os
import queue
import socket
import subprocess
import threading

import paho.mqtt.client as mqtt

from tests.support.programs import ROOT, free_port, program, wait_until

SHIPPED = ROOT / "deploy" / "mosquitto"


def listens(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


@contextlib.contextmanager
def mosquitto(folder, configuration):
    """Yields the port. The configuration's `listener 8883` becomes a free one on loopback."""
    port = free_port()
    assert configuration.count("listener 8883\n") == 1
    configuration = configuration.replace("listener 8883\n", f"listener {port} 127.0.0.1\n")
    # Started as root, it would change user before it reads the keys.
    as_root = "user root\n" if os.geteuid() == 0 else ""
    path, log = folder / f"mosquitto-{port}.conf", folder / f"mosquitto-{port}.log"
    path.write_text(configuration + as_root)
    with log.open("w") as output, subprocess.Popen([program("mosquitto"), "-c", path], stderr=output) as process:
        try:
            wait_until(lambda: process.poll() is not None or listens(port), what="Mosquitto")
            assert process.poll() is None, log.read_text()
            yield port
        finally:
            process.kill()


def shipped_configuration(certs):
    """The shipped file, with only its paths changed."""
    text = (SHIPPED / "regfleet.conf").read_text()
    text = text.replace("/etc/mosquitto/regfleet.acl", str(SHIPPED / "regfleet.acl"))
    return text.replace("/etc/mosquitto/regfleet/", f"{certs / 'broker'}/")


class Probe:
    """An MQTT client that shares no code with the product. `accepted` says whether the broker let it in."""

    def __init__(self, port, ca=None, credentials=None, client_id="", username=None, will=None):
        self.accepted, self.gone, self._inbox = False, threading.Event(), queue.Queue()
        self._answered = threading.Event()
        client = self._client = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2, client_id, reconnect_on_failure=False)
        client.on_connect, client.on_disconnect = self._on_connect, self._on_disconnect
        client.on_subscribe = lambda *_: self._answered.set()
        client.on_message = lambda _client, _data, message: self._inbox.put((message.topic, message.payload))
        if ca:
            client.tls_set(ca, *([credentials / "cert.pem", credentials / "key.pem"] if credentials else []))
        if username:
            client.username_pw_set(username)
        if will:
            client.will_set(*will, qos=1, retain=True)
        with contextlib.suppress(OSError):
            client.connect("127.0.0.1", port)
            client.loop_start()
            assert self._answered.wait(30)

    def _on_connect(self, client, data, flags, reason, properties):
        self.accepted = not reason.is_failure
        self._answered.set()

    def _on_disconnect(self, *_):
        self.gone.set()
        self._answered.set()

    def subscribe(self, *filters):
        self._answered.clear()
        self._client.subscribe([(topic, 0) for topic in filters])
        assert self._answered.wait(30)
        return self

    def publish(self, topic, payload=b"x"):
        """Returns when the broker has dealt with it. A publish that the ACL denies is acknowledged like any other."""
        sent = self._client.publish(topic, payload, qos=1)
        wait_until(lambda: self.gone.is_set() or sent.is_published(), 30, "an acknowledgement")

    def received(self):
        """Everything that the broker has sent so far. It answers in order, so a round trip flushes the line."""
        self.subscribe("flush")
        return [self._inbox.get() for _ in range(self._inbox.qsize())]

    def vanish(self):
        """Drop the connection without a goodbye, so that the broker sends the will."""
        self._client.socket().shutdown(socket.SHUT_RDWR)

    def close(self):
        self._client.disconnect()
        self._client.loop_stop()

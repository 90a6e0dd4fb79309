"""Who may do what under deploy/nats: the same as under Mosquitto, whichever node each party has reached."""

import contextlib
import shutil
import socket
import ssl
import time

import pytest

from tests.hosting.test_shipped_broker import PROTOCOL, READS, WRITES, T
from tests.support.nats import Cluster
from tests.support.programs import run_regfleet, wait_until


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    certs = tmp_path_factory.mktemp("cluster") / "certs"
    sites = ["--site", "north", "--site", "east", "--site", "stolen"]
    run_regfleet("certs", certs, "--broker-host", "127.0.0.1", "--nats", *sites, check=True)
    shutil.copytree(certs / "sites/stolen", certs / "revoked")
    peers = (certs / "broker/peer-cert.pem").read_bytes()
    assert "every NATS node" in run_regfleet("certs", certs, "--replace", "stolen", check=True).stderr
    assert (certs / "broker/peer-cert.pem").read_bytes() == peers
    with Cluster(certs) as cluster:
        yield cluster.launch()


@pytest.fixture
def connect(cluster):
    with contextlib.ExitStack() as stack:
        yield lambda *a, **k: stack.enter_context(contextlib.closing(cluster.connect(*a, **k)))


def test_a_revoked_key_and_a_client_with_none_are_refused(connect):
    assert connect("sites/stolen").accepted
    assert not connect("revoked").accepted
    assert not connect(None, username="CN=aggregator").accepted


def test_each_party_writes_and_reads_its_own_topics_and_no_others(connect):
    parties = {party: connect(party, node % 3).subscribe(*PROTOCOL) for node, party in enumerate(WRITES)}
    everything = connect("viewer", 1).subscribe("regfleet/#")
    time.sleep(0.5)  # for the other nodes to hear of the subscriptions
    for party, probe in parties.items():
        for topic in PROTOCOL | {"regfleet/sites/north/other", "other"}:
            probe.publish(topic, party)
    for party, probe in [*parties.items(), ("viewer", everything)]:
        expected = {(topic, writer.encode()) for writer in WRITES for topic in WRITES[writer] & READS[party]}
        received = set()
        wait_until(lambda r=received, p=probe, e=expected: r.update(p.received()) or r >= e, 20, party)
        assert received == expected, party


def test_a_will_cannot_speak_for_another_party(connect):
    viewer = connect("viewer").subscribe("regfleet/#")
    for topic in (T.status("east"), T.setpoint("east"), T.command, T.status("north")):
        north = connect("sites/north", will=(topic, b"gone"))
        north.vanish()
        assert north.gone.wait(30)
    assert wait_until(viewer.received) == [(T.status("north"), b"gone")]
    retained = wait_until(lambda: connect("viewer", 2).subscribe("regfleet/#").received())
    assert retained == [(T.status("north"), b"gone")]
    connect("sites/north")._client.publish(T.status("north"), b"", qos=1, retain=True).wait_for_publish(10)


@pytest.mark.parametrize(("cert", "joins"), [("broker/peer-{}.pem", True), ("sites/north/{}.pem", False)])
def test_a_site_cannot_join_as_a_peer(cluster, cert, joins):
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
    context.load_cert_chain(cluster.certs / cert.format("cert"), cluster.certs / cert.format("key"))
    with socket.create_connection(("127.0.0.1", cluster.peer_ports[0]), 10) as plain:
        try:
            greeting = context.wrap_socket(plain).recv(4)
        except OSError:
            greeting = b""
    assert (greeting == b"INFO") == joins

"""Who may do what under deploy/mosquitto, with certificates from `regfleet certs` and a real Mosquitto."""

import shutil

import pytest

from common.bus.endpoint import parse_endpoint
from common.bus.link import Link
from common.bus.topics import Topics
from common.bus.wire import MAX_PAYLOAD_BYTES
from regfleet.hosting.certs import make_certificates
from tests.support.mosquitto import Probe, mosquitto, shipped_configuration
from tests.support.programs import wait_until

T = Topics()
FROM_AGGREGATOR = {T.basepoint, T.aggregator_status, T.aggregator_telemetry, T.orders, T.reply}
SETPOINTS = {T.setpoint("north"), T.setpoint("east")}
FROM_NORTH, FROM_EAST = ({T.telemetry(site), T.status(site)} for site in ("north", "east"))
PROTOCOL = {T.signal, T.command} | FROM_AGGREGATOR | SETPOINTS | FROM_NORTH | FROM_EAST
ROLES = ("aggregator", "gateway", "operator", "viewer")
ROLES_AS_SITES = {topic(role) for topic in (T.telemetry, T.status) for role in ROLES}
WRITES = {
    "aggregator": FROM_AGGREGATOR | SETPOINTS | {T.status("north"), T.status("east")},
    "gateway": {T.signal},
    "operator": {T.command},
    "viewer": set(),
    "sites/north": FROM_NORTH,
    "sites/east": FROM_EAST,
}
READS = {
    "aggregator": PROTOCOL - SETPOINTS,
    "gateway": {T.basepoint, T.aggregator_status},
    "operator": FROM_AGGREGATOR,
    "viewer": PROTOCOL,
    "sites/north": {T.setpoint("north"), T.aggregator_status},
    "sites/east": {T.setpoint("east"), T.aggregator_status},
}


class Fleet:
    def __init__(self, certs, port):
        self.certs, self.port, self.probes = certs, port, []

    def connect(self, party, **options):
        self.probes.append(Probe(self.port, self.certs / "ca/ca.crt", party and self.certs / party, **options))
        return self.probes[-1]


@pytest.fixture
def fleet(tmp_path):
    certs = tmp_path / "certs"
    make_certificates(certs, ["north", "east", "stolen"], ["127.0.0.1"])
    shutil.copytree(certs / "sites/stolen", certs / "revoked")
    make_certificates(certs, replace=["stolen"])
    with mosquitto(tmp_path, shipped_configuration(certs)) as port:
        fleet = Fleet(certs, port)
        yield fleet
        for probe in fleet.probes:
            probe.close()


def test_only_a_valid_client_certificate_of_this_authority_gets_in(fleet, tmp_path):
    make_certificates(tmp_path / "other", ["north"], ["127.0.0.1"])
    assert fleet.connect("sites/north").accepted
    assert fleet.connect("sites/stolen").accepted
    assert not fleet.connect(None).accepted
    assert not fleet.connect(None, username="aggregator").accepted
    assert not fleet.connect(tmp_path / "other/sites/north").accepted
    assert not fleet.connect("revoked").accepted
    assert not fleet.connect("broker").accepted
    assert not Probe(fleet.port).accepted


def test_each_party_writes_and_reads_its_own_topics_and_no_others(fleet):
    parties = {party: fleet.connect(party).subscribe("#", "$SYS/#") for party in WRITES}
    for party, probe in parties.items():
        # The aggregator may clear any site's status, and cannot be told which names are no site's.
        as_sites = {topic for topic in ROLES_AS_SITES if party != "aggregator" or topic.endswith("telemetry")}
        for topic in PROTOCOL | as_sites | {"regfleet/sites/north/other", "regfleet/operator/other", "other"}:
            probe.publish(topic, party)
    for party, probe in parties.items():
        expected = {(topic, writer.encode()) for writer in WRITES for topic in WRITES[writer] & READS[party]}
        assert set(probe.received()) == expected, party


@pytest.mark.parametrize("claim", ["east", "aggregator", "operator"])
def test_a_site_gains_nothing_by_claiming_another_user_name_or_client_id(fleet, claim):
    viewer = fleet.connect("viewer").subscribe("#")
    north = fleet.connect("sites/north", username=claim, client_id=claim).subscribe(T.setpoint("east"))
    for topic in (T.setpoint("east"), T.telemetry("east"), T.status("east"), T.aggregator_status, T.status("north")):
        north.publish(topic)
    north.publish(T.command)
    assert viewer.received() == [(T.status("north"), b"x")]
    fleet.connect("aggregator").publish(T.setpoint("east"))
    assert viewer.received() == [(T.setpoint("east"), b"x")]
    assert north.received() == []


def test_a_will_cannot_speak_for_another_party(fleet):
    viewer = fleet.connect("viewer").subscribe("#")
    for topic in (T.status("east"), T.setpoint("east"), T.aggregator_status, T.command, T.orders, T.status("north")):
        north = fleet.connect("sites/north", will=(topic, b"gone"))
        if north.accepted:
            north.vanish()
            assert north.gone.wait(30)
    assert wait_until(viewer.received) == [(T.status("north"), b"gone")]
    assert fleet.connect("viewer").subscribe("#").received() == [(T.status("north"), b"gone")]


def test_two_processes_with_one_certificate_stay_connected(fleet):
    first, second = (fleet.connect("aggregator", client_id=name).subscribe(T.signal) for name in ("one", "two"))
    fleet.connect("gateway").publish(T.signal)
    assert first.received() == second.received() == [(T.signal, b"x")]


def test_a_site_cannot_push_the_aggregator_off_the_broker_by_taking_its_client_id(fleet):
    files = [fleet.certs / "aggregator" / name for name in ("ca.crt", "cert.pem", "key.pem")]
    link = Link(parse_endpoint(f"mqtts://127.0.0.1:{fleet.port}", *files), "aggregator-boot", [T.status("+")])
    wait_until(lambda: link.poll(0.05) or link.connected)
    north = fleet.connect("sites/north", client_id="aggregator-boot")
    north.publish(T.status("north"))
    wait_until(lambda: link.poll(0.05) or not link.connected)
    assert (link.connected, link.connections) == (True, 1)
    link.close()


def test_the_largest_payload_passes_and_a_larger_one_ends_the_connection(fleet):
    viewer, north = fleet.connect("viewer").subscribe("#"), fleet.connect("sites/north")
    north.publish(T.telemetry("north"), bytes(MAX_PAYLOAD_BYTES))
    north.publish(T.telemetry("north"), bytes(MAX_PAYLOAD_BYTES + 5000))
    assert north.gone.wait(30)
    assert [len(payload) for _, payload in viewer.received()] == [MAX_PAYLOAD_BYTES]

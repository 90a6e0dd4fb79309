"""What the nodes of a NATS cluster need beside the broker's certificate (docs/brokers.md).

NATS has no patterns in its permissions and reads no revocation list, so every party and every valid key is listed.
"""

import hashlib
import json
from collections.abc import Sequence
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.x509.oid import ExtendedKeyUsageOID

from common.bus.topics import Topics
from common.errors import InputError
from regfleet.hosting.pem import PEM, certificate_builder, load_pem, subject_name, write_file, write_key

USERS_FILE = "nats-users.conf"


def write_cluster_files(folder: Path, parties: Sequence[Path]) -> None:
    """Write the users and the peers' certificate into `folder`/broker. `parties` are the folders of credentials."""
    broker = folder / "broker"
    clients = [party for party in parties if party != broker]
    users = ",\n".join(f"  {json.dumps(_user(party.name, party.parent != folder))}" for party in clients)
    keys = ",\n".join(f'  "{_fingerprint(party / "cert.pem")}"' for party in clients)
    heading = '# Written by regfleet certs. With another --prefix, replace "regfleet." in every subject.'
    try:
        write_file(broker / USERS_FILE, f"{heading}\nUSERS: [\n{users}\n]\nCLIENT_KEYS: [\n{keys}\n]\n".encode())
        _certify_peers(broker)
    except OSError as error:
        raise InputError(f"{error.filename or broker}: cannot be written: {error.strerror}.") from None


def _user(name: str, is_site: bool) -> dict[str, object]:
    """The same rules as deploy/mosquitto/regfleet.acl."""
    t = Topics()
    aggregators = f"{t.prefix}/aggregator/#"
    roles = {
        "aggregator": (
            [t.signal, t.command, t.telemetry("+"), t.status("+"), aggregators],
            [t.setpoint("+"), t.status("+"), aggregators],
        ),
        "gateway": ([t.basepoint, t.aggregator_status], [t.signal]),
        "operator": ([aggregators], [t.command]),
        "viewer": ([f"{t.prefix}/#"], []),
    }
    site = [t.setpoint(name), t.aggregator_status], [t.telemetry(name), t.status(name)]
    reads, writes = site if is_site else roles[name]
    permissions = {"subscribe": _allow(reads), "publish": _allow(writes)}
    return {"user": f"CN={name}", "allowed_connection_types": ["MQTT"], "permissions": permissions}


def _allow(filters: Sequence[str]) -> dict[str, list[str]]:
    subjects = [topic.translate(str.maketrans("/+#", ".*>")) for topic in filters]
    # In MQTT, a/# also matches a. An empty list would allow everything.
    subjects += [subject.removesuffix(".>") for subject in subjects if subject.endswith(".>")]
    return {"allow": subjects} if subjects else {"deny": [">"]}


def _fingerprint(path: Path) -> str:
    key = load_pem(path, x509.load_pem_x509_certificate).public_key()
    der = key.public_bytes(serialization.Encoding.DER, serialization.PublicFormat.SubjectPublicKeyInfo)
    return hashlib.sha256(der).hexdigest()


def _certify_peers(broker: Path) -> None:
    """A certificate that signs itself, for the broker's hosts and as long as the broker's. It is renewed with that."""
    own = load_pem(broker / "cert.pem", x509.load_pem_x509_certificate)
    name, path = subject_name(f"regfleet peers {own.serial_number:x}"), broker / "peer-cert.pem"
    if path.exists() and load_pem(path, x509.load_pem_x509_certificate).subject == name:
        return
    key = ec.generate_private_key(ec.SECP256R1())
    purposes = x509.ExtendedKeyUsage([ExtendedKeyUsageOID.SERVER_AUTH, ExtendedKeyUsageOID.CLIENT_AUTH])
    builder = (
        certificate_builder(name, name, key, own.not_valid_after_utc)
        .add_extension(own.extensions.get_extension_for_class(x509.SubjectAlternativeName).value, critical=False)
        .add_extension(purposes, critical=False)
    )
    write_key(broker / "peer-key.pem", key)
    write_file(path, builder.sign(key, hashes.SHA256()).public_bytes(PEM))

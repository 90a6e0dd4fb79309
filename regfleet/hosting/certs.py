"""A private certificate authority for one fleet, and a folder of credentials for each party (docs/security.md).

ca/            ca.crt, ca.key, crl.pem       stays with the operator
broker/        ca.crt, cert.pem, key.pem, crl.pem
aggregator/, gateway/, operator/, viewer/, sites/NAME/  ca.crt, cert.pem, key.pem
"""

import ipaddress
import logging
import os
import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Literal

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.x509.oid import ExtendedKeyUsageOID

from common.errors import InputError
from common.files.problems import did_you_mean, quoted
from common.fleet.fleet_file import parse_fleet
from regfleet.hosting.pem import BACKDATED, PEM, certificate_builder, load_pem, subject_name, write_file, write_key

CLIENT_ROLES = ("aggregator", "gateway", "operator", "viewer")
_AUTHORITY_DAYS = 20 * 365
_HOST_NAME = re.compile(r"(?=.{1,253}$)[a-z0-9_][a-z0-9_-]{0,62}(\.[a-z0-9_][a-z0-9_-]{0,62})*")

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Credential:
    folder: Path
    outcome: Literal["made", "kept", "replaced"]
    expires: datetime


def make_certificates(
    folder: Path,
    sites: Sequence[str] = (),
    broker_hosts: Sequence[str] = (),
    replace: Sequence[str] = (),
    days: int = 5 * 365,
) -> list[Credential]:
    """Make whatever is missing in `folder`, and keep the rest. Raises InputError before it changes anything.

    `replace` names parties by their folder (`viewer`, `sites/north`). Each gets a new key, and its old certificate is
    revoked.
    """
    for site in sites:
        parse_fleet({"sites": [{"name": site}]}, "--site")
    certified = [path.parent.name for path in folder.glob("sites/*/cert.pem")]
    roles = _roles(sites, certified, has_operator=(folder / "operator").exists())
    parties = ["broker", *roles, *(f"sites/{site}" for site in sorted({*sites, *certified}))]
    replaced = {_party(name, parties) for name in replace}
    old = {party: _existing(folder / party, party in replaced) for party in parties}
    hosts = _broker_hosts(broker_hosts, old["broker"], "broker" in replaced)
    try:
        authority = _Authority(folder / "ca", may_create=not any(old.values()))
        authority.check_issued({folder / party: cert for party, cert in old.items() if cert and party not in replaced})
        # Revoking comes first, so that an interruption cannot leave a forgotten certificate valid.
        revocations = authority.revoke([cert for party in replaced if (cert := old[party])])
        write_file(folder / "broker" / "crl.pem", revocations)
        credentials = []
        for party, cert in old.items():
            if cert and party not in replaced:
                credentials.append(Credential(folder / party, "kept", cert.not_valid_after_utc))
            else:
                expires = authority.issue(folder / party, hosts if party == "broker" else [], days)
                credentials.append(Credential(folder / party, "replaced" if cert else "made", expires))
    except OSError as error:
        raise InputError(f"{error.filename or folder}: cannot be written: {error.strerror}.") from None
    return credentials


def _roles(sites: Sequence[str], certified: Sequence[str], has_operator: bool) -> list[str]:
    """The broker knows a party only by its name, and the first release let a site be called operator."""
    if "operator" not in (*sites, *certified):
        return list(CLIENT_ROLES)
    if "operator" not in certified and has_operator:
        raise InputError('The site "operator" names a role, so its key could command the fleet. Rename it.')
    log.warning(
        "A site is called operator, so the operator's role is left out. Keep that role out of the broker's ACL until "
        "the site is renamed and its certificate revoked, or it could command the fleet: see docs/deploy.md."
    )
    return [role for role in CLIENT_ROLES if role != "operator"]


def _party(name: str, parties: Sequence[str]) -> str:
    for party in (name.rstrip("/"), f"sites/{name}"):
        if party in parties:
            return party
    hint = did_you_mean(name, [party.removeprefix("sites/") for party in parties])
    raise InputError(f"--replace {quoted(name)}: that is neither a role nor a site with a certificate here.{hint}")


def _existing(folder: Path, replacing: bool) -> x509.Certificate | None:
    cert, key = folder / "cert.pem", folder / "key.pem"
    if cert.exists():
        return load_pem(cert, x509.load_pem_x509_certificate)
    if key.exists() and not replacing:
        raise InputError(f"{key} has no cert.pem beside it. Restore that, or give --replace {folder.name}.")
    return None


def _broker_hosts(hosts: Sequence[str], old: x509.Certificate | None, replacing: bool) -> list[x509.GeneralName]:
    names = list(dict.fromkeys(_host_name(host) for host in hosts))
    if old is None:
        if not names:
            raise InputError("--broker-host is missing. Give each name or address by which clients reach the broker.")
        return names
    old_names = list(old.extensions.get_extension_for_class(x509.SubjectAlternativeName).value)
    if not replacing and not set(names) <= set(old_names):
        raise InputError(
            f"The broker's certificate is for {', '.join(str(name.value) for name in old_names)}. "
            "To change that, give every --broker-host and --replace broker."
        )
    return names or old_names


def _host_name(host: str) -> x509.GeneralName:
    try:
        return x509.IPAddress(ipaddress.ip_address(host.strip("[]")))
    except ValueError:
        if not _HOST_NAME.fullmatch(host.lower()):
            raise InputError(
                f"--broker-host is {quoted(host)}, but it must be a host name or an IP address, with no scheme or port."
            ) from None
        return x509.DNSName(host.lower())


class _Authority:
    def __init__(self, folder: Path, may_create: bool) -> None:
        self._folder = folder
        key_file, cert_file = folder / "ca.key", folder / "ca.crt"
        self._is_new = may_create and not key_file.exists() and not cert_file.exists()
        if self._is_new:
            self._create()
        key = load_pem(key_file, lambda pem: serialization.load_pem_private_key(pem, None))
        self._cert = load_pem(cert_file, x509.load_pem_x509_certificate)
        if not isinstance(key, ec.EllipticCurvePrivateKey) or key.public_key() != self._cert.public_key():
            raise InputError(f"{key_file} is not the key that regfleet made for {cert_file}.")
        self._key = key
        self._key_id = x509.AuthorityKeyIdentifier.from_issuer_public_key(key.public_key())

    def check_issued(self, certificates: dict[Path, x509.Certificate]) -> None:
        for folder, cert in certificates.items():
            if cert.issuer != self._cert.subject:
                raise InputError(f"{folder}: another authority signed its certificate. Give --replace {folder.name}.")

    def issue(self, folder: Path, hosts: list[x509.GeneralName], days: int) -> datetime:
        """A server's credentials if there are hosts, else a client's. The broker takes a client's name as its user."""
        key = ec.generate_private_key(ec.SECP256R1())
        expires = min(datetime.now(UTC) + timedelta(days), self._cert.not_valid_after_utc)
        purpose = ExtendedKeyUsageOID.SERVER_AUTH if hosts else ExtendedKeyUsageOID.CLIENT_AUTH
        builder = (
            certificate_builder(
                subject_name("regfleet broker" if hosts else folder.name), self._cert.subject, key, expires
            )
            .add_extension(self._key_id, critical=False)
            .add_extension(x509.ExtendedKeyUsage([purpose]), critical=False)
        )
        if hosts:
            builder = builder.add_extension(x509.SubjectAlternativeName(hosts), critical=False)
        write_file(folder / "ca.crt", self._cert.public_bytes(PEM))
        write_key(folder / "key.pem", key)
        write_file(folder / "cert.pem", builder.sign(self._key, hashes.SHA256()).public_bytes(PEM))
        return expires

    def revoke(self, certificates: Sequence[x509.Certificate]) -> bytes:
        """Add to the revocation list, and return it. It lasts as long as the authority: a stale one locks all out."""
        path, now = self._folder / "crl.pem", datetime.now(UTC)
        # Starting afresh for want of the file would let every revoked certificate in again.
        old = None if self._is_new else load_pem(path, x509.load_pem_x509_crl)
        if old is not None and not certificates:
            return old.public_bytes(PEM)
        revoked = {entry.serial_number: entry for entry in old or ()}
        for cert in certificates:
            revoked[cert.serial_number] = x509.RevokedCertificateBuilder(cert.serial_number, now).build()
        builder = (
            x509.CertificateRevocationListBuilder(revoked_certificates=list(revoked.values()))
            .issuer_name(self._cert.subject)
            .last_update(now - BACKDATED)
            .next_update(self._cert.not_valid_after_utc)
            .add_extension(self._key_id, critical=False)
            .add_extension(x509.CRLNumber(len(revoked)), critical=False)
        )
        pem = builder.sign(self._key, hashes.SHA256()).public_bytes(PEM)
        write_file(path, pem)
        return pem

    def _create(self) -> None:
        key = ec.generate_private_key(ec.SECP256R1())
        name = subject_name(f"regfleet authority {os.urandom(4).hex()}")
        cert = certificate_builder(name, name, key, datetime.now(UTC) + timedelta(_AUTHORITY_DAYS)).sign(
            key, hashes.SHA256()
        )
        write_key(self._folder / "ca.key", key)
        write_file(self._folder / "ca.crt", cert.public_bytes(PEM))

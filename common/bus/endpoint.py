"""Where a broker is, and how to prove who we are."""

import ipaddress
import os
import ssl
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from urllib.parse import urlsplit

from common.errors import InputError
from common.files.problems import quoted

MAX_NODES = 9
_PORTS = {"mqtt": 1883, "mqtts": 8883}


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"


@dataclass(frozen=True)
class Endpoint:
    """A broker. `others` are the hosts and ports of the further nodes of its cluster."""

    host: str
    port: int
    tls: bool = False
    ca_file: Path | None = None
    cert_file: Path | None = None
    key_file: Path | None = None
    username: str | None = None
    password: str | None = field(default=None, repr=False)
    others: tuple[tuple[str, int], ...] = ()

    @property
    def nodes(self) -> list["Endpoint"]:
        return [replace(self, host=host, port=port, others=()) for host, port in ((self.host, self.port), *self.others)]

    def __str__(self) -> str:
        if self.others:
            return ", ".join(map(str, self.nodes))
        host = f"[{self.host}]" if ":" in self.host else self.host
        return f"{'mqtts' if self.tls else 'mqtt'}://{host}:{self.port}"

    def tls_context(self) -> ssl.SSLContext | None:
        """A context that verifies the broker's certificate and name, and presents ours if there is one."""
        if not self.tls:
            return None
        try:
            context = ssl.create_default_context(cafile=self.ca_file)
        except OSError as error:
            raise InputError(f"{self.ca_file}: cannot be read as a PEM certificate authority: {error}") from None
        if self.cert_file:
            try:
                # Without a password OpenSSL would prompt for an encrypted key, and a service would hang.
                context.load_cert_chain(self.cert_file, self.key_file, os.environ.get("REGFLEET_KEY_PASSWORD", ""))
            except OSError as error:
                raise InputError(
                    f"{self.cert_file}, {self.key_file or 'no --key-file'}: cannot be read as a PEM certificate and "
                    f"its key: {error}. An encrypted key needs REGFLEET_KEY_PASSWORD."
                ) from None
        return context


def _parse_url(url: str) -> Endpoint:
    if "@" in url:
        raise InputError(
            "The broker's URL holds a user or a password, which other users of this machine could read. "
            "Give --username, and the password in REGFLEET_PASSWORD or with --password-file."
        )
    try:
        parts = urlsplit(url.strip())
        host, port = parts.hostname, parts.port
    except ValueError:
        host = None
    if not host or parts.scheme not in _PORTS or parts.path.strip("/") or parts.query or port == 0:
        raise InputError(f"broker is {quoted(url)}, but it must look like mqtt://host:1883 or mqtts://host:8883.")
    return Endpoint(host, port or _PORTS[parts.scheme], parts.scheme == "mqtts")


def parse_endpoint(
    urls: str | Sequence[str],
    ca_file: Path | None = None,
    cert_file: Path | None = None,
    key_file: Path | None = None,
    username: str | None = None,
    password_file: Path | None = None,
) -> Endpoint:
    """Read a URL for each node. The password comes from a file or from REGFLEET_PASSWORD."""
    first, *others = dict.fromkeys(map(_parse_url, [urls] if isinstance(urls, str) else urls))
    if len(others) >= MAX_NODES:
        raise InputError(
            f"--broker is given {len(others) + 1} times, but a cluster may have at most {MAX_NODES} nodes."
        )
    tls = first.tls
    if odd := next((node for node in others if node.tls != tls), None):
        raise InputError(f"Of the brokers {first} and {odd}, only one uses TLS. Write mqtts:// for every node.")
    if not tls and (ca_file or cert_file or key_file):
        raise InputError(f"broker is {quoted(str(first))}, which would not use the certificates given. Write mqtts://.")
    if key_file and not cert_file:
        raise InputError("--key-file needs --cert-file.")
    password = os.environ.get("REGFLEET_PASSWORD") or None
    if password_file:
        try:
            password = password_file.read_text(encoding="utf-8-sig").rstrip("\r\n")
        except (OSError, UnicodeError) as error:
            raise InputError(f"{password_file}: the password cannot be read ({type(error).__name__}).") from None
    if password and not username:
        raise InputError("A password needs --username.")
    addresses = tuple((node.host, node.port) for node in others)
    endpoint = Endpoint(first.host, first.port, tls, ca_file, cert_file, key_file, username, password, addresses)
    endpoint.tls_context()
    return endpoint

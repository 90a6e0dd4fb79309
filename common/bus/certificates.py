"""When a certificate expires. An agent asks too, and a cryptography library would only add to its memory."""

import base64
import datetime as dt
import re
from pathlib import Path

_PEM = re.compile(rb"-----BEGIN CERTIFICATE-----(.*?)-----END CERTIFICATE-----", re.DOTALL)
_VERSION_TAG, _SHORT_YEAR_TAG = 0xA0, 0x17


def expiry_s(path: Path | None) -> float | None:
    """The end of a PEM file's certificate, in seconds since 1970. None if there is no file, or not just one in it.

    A bundle of authorities says nothing of the one that matters. Give a chain's own end with `chain_expiry_s`.
    """
    ends_s = _ends_s(path)
    return ends_s[0] if len(ends_s) == 1 else None


def chain_expiry_s(path: Path | None) -> float | None:
    """The soonest end of the certificates in a PEM file, all of which are needed."""
    return min(_ends_s(path), default=None)


def _ends_s(path: Path | None) -> list[float]:
    try:
        return [_not_after_s(base64.b64decode(text)) for text in _PEM.findall(path.read_bytes())] if path else []
    except (OSError, ValueError, IndexError):
        return []


def _not_after_s(der: bytes) -> float:
    """RFC 5280: the signed part holds a version if it is not 1, a serial, an algorithm, the issuer and the validity."""
    certificate = _elements(der)[0][1]
    fields = [content for tag, content in _elements(_elements(certificate)[0][1]) if tag != _VERSION_TAG]
    tag, text = _elements(fields[3])[1]
    century = b"" if tag != _SHORT_YEAR_TAG else b"19" if text >= b"50" else b"20"
    return max(dt.datetime.strptime((century + text).decode(), "%Y%m%d%H%M%S%z").timestamp(), 0.0)


def _elements(der: bytes) -> list[tuple[int, bytes]]:
    """The tag and the content of each DER element in a row of them."""
    elements, at = [], 0
    while at < len(der):
        tag, size, start = der[at], der[at + 1], at + 2
        if size & 0x80:
            start += size & 0x7F
            size = int.from_bytes(der[at + 2 : start])
        elements.append((tag, der[start : start + size]))
        at = start + size
    return elements

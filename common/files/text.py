"""Open users' files within a size limit, and decode their text however it was saved."""

import codecs
import io
import re
import stat
import unicodedata
from pathlib import Path
from typing import IO

from common.errors import InputError
from common.files.formats import refuse_by_name, refuse_by_start

MB = 1_000_000
_MAX_PIPE_BYTES = 256 * MB
# UTF-32 comes first, because its little-endian mark begins with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Python keeps a byte that is not UTF-8 as a lone surrogate, so the choice of a code page can wait for the cell.
_STRAY_BYTE = re.compile("[\udc80-\udcff]")
_WESTERN = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f"))


def open_limited(path: Path, name: str, max_bytes: int) -> IO[bytes]:
    """Open a file or pipe for reading and seeking. `name` starts every message."""
    try:
        status = path.stat()
        if stat.S_ISDIR(status.st_mode):
            raise InputError(f"{name}: this is a folder. Name a file in it.")
        if stat.S_ISREG(status.st_mode):
            check_size(name, "the file is", status.st_size, max_bytes)
            return path.open("rb")
        max_bytes = min(max_bytes, _MAX_PIPE_BYTES)
        with path.open("rb") as pipe:
            content = pipe.read(max_bytes + 1)
    except InputError:
        raise
    except FileNotFoundError:
        raise InputError(f"{name}: no such file.") from None
    except (OSError, ValueError) as error:
        raise InputError(f"{name}: cannot read it: {getattr(error, 'strerror', None) or error}.") from None
    check_size(name, "the pipe holds at least", len(content), max_bytes)
    return io.BytesIO(content)


def check_size(name: str, what: str, size_bytes: int, max_bytes: int) -> None:
    if size_bytes > max_bytes:
        raise InputError(f"{name}: {what} {size_bytes / MB:,.1f} MB, above the limit of {max_bytes / MB:,.0f} MB.")


def decode(file: IO[bytes], name: str) -> io.TextIOWrapper:
    """The file as text, with every line end as a line feed. Pass the cells that matter through `tidy`."""
    start = file.read(4096)
    file.seek(0)
    refuse_by_start(start, name)
    encoding = next((encoding for mark, encoding in _MARKS if start.startswith(mark)), None)
    if encoding is None:
        even, odd = start[0::2].count(0), start[1::2].count(0)
        if max(even, odd) > len(start) / 4 > 4 * min(even, odd):
            encoding = "utf-16-be" if even > odd else "utf-16-le"
        elif start.startswith(b"PK\x03\x04") or sum(b < 9 for b in start) > len(start) / 20:
            refuse_by_name(name, name.rstrip('"'))
            raise InputError(f"{name}: this is not a text file, nor a kind that can be read here.")
    if encoding:
        return io.TextIOWrapper(file, encoding, errors="replace")
    return io.TextIOWrapper(file, "utf-8-sig", errors="surrogateescape")


def tidy(cell: object) -> str:
    """Its text without surrounding space, with accents composed, and with bytes that are not UTF-8 as Windows-1252."""
    if (text := str(cell)).isascii():
        return text.strip()
    return unicodedata.normalize("NFC", text.translate(_WESTERN | _INVISIBLE)).strip()


def has_stray_bytes(text: str) -> bool:
    return not text.isascii() and bool(_STRAY_BYTE.search(text))


def looks_western(text: str) -> bool:
    """Whether its stray bytes are plausible as accents. In other scripts they make up most of a word."""
    for word in filter(has_stray_bytes, text.split()):
        foreign = sum(not letter.isascii() for letter in word)
        if foreign >= max(2, len(word) / 2) and not (foreign == 2 and len(word) > 3):
            return False
    return True


def words(cell: object) -> list[str]:
    """A heading's words in lower case, so that `Power (kW)` and `power_kw` compare equal. % counts as a word."""
    return re.findall(r"[^\W_]+|%", unicodedata.normalize("NFKC", tidy(cell)).casefold())


def key(cell: object) -> str:
    return "".join(words(cell))

"""Read TOML as editors save it, and point at the line when it is wrong."""

import re
import tomllib
from pathlib import Path
from typing import Any

from common.errors import InputError
from common.files.problems import quoted
from common.files.text import decode, looks_western, open_limited, tidy

_FENCE = re.compile(r"^```.*$", re.MULTILINE)
_WIDE_SPACE = re.compile("[\u00a0\u202f\u3000\udca0]")
_HINTS = (
    (r"[“”‘’]", "Use plain quotation marks."),
    (r'"[^"]*\\', "Write a path with / in place of \\."),
    (r"=\s*-?\d+,\d", "Write numbers with a decimal point and no thousands mark."),
    (r"=\s*-?[\d.]+\s*(%|[kM]W)", "Write the number alone: a key's name gives its unit, and 55% is 0.55."),
    (r"=\s*(?!true|false|inf|nan)[A-Za-z]", "Text needs quotation marks, and true and false are in lower case."),
)


def read_text(path: Path, name: str, max_bytes: int) -> str:
    """With bytes that are not UTF-8 left for `tidy`, since most are in comments."""
    with open_limited(path, name, max_bytes) as file:
        try:
            return decode(file, name).read()
        except OSError as error:
            raise InputError(f"{name}: cannot read it: {error.strerror}.") from None


def parse_toml(text: str, name: str) -> dict[str, Any]:
    try:
        try:
            return tomllib.loads(text)
        except tomllib.TOMLDecodeError:
            # Text pasted from a web page or a chat brings these along.
            text = _WIDE_SPACE.sub(" ", _FENCE.sub("", text))
            return tomllib.loads(text)
    except RecursionError:
        raise InputError(f"{name}: its brackets are nested too deeply.") from None
    except ValueError as error:
        if not (found := re.fullmatch(r"(.*) \(at line (\d+), column (\d+)\)", str(error), re.DOTALL)):
            raise InputError(f"{name}: this is not valid TOML: {tidy(error)[:200]}.") from None
    line = text.split("\n")[int(found[2]) - 1]
    near = tidy(line[max(0, int(found[3]) - 30) : int(found[3]) + 25])
    hint = next((f" {hint}" for pattern, hint in _HINTS if re.search(pattern, near)), "")
    if not looks_western(line):
        # In Shift JIS and its kind, half of a character may be a backslash.
        hint = " The line is in an encoding that is neither UTF-8 nor Western European. Save the file as UTF-8."
    cause = tidy(found[1])[:200]
    raise InputError(
        f"{name}: line {found[2]}, column {found[3]} is not valid TOML: {cause}, near {quoted(near)}.{hint}"
    )

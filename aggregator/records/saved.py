"""A message that is kept as a JSON file, so that it outlasts the aggregator and the broker together."""

import dataclasses
import json
from pathlib import Path
from typing import Any, TypeVar

import msgpack

from common.bus import wire
from common.bus.messages import FORMAT
from common.errors import InputError
from common.files import writing

Message = TypeVar("Message")


def content(message: Any) -> bytes:
    return writing.json_bytes({"format": FORMAT, **dataclasses.asdict(message)})


def load(kind: type[Message], path: Path) -> Message | None:
    """None if there is no file. A damaged one stops the start, since it may say what must not run."""
    try:
        return wire.decode(kind, msgpack.packb(json.loads(path.read_bytes())))
    except FileNotFoundError:
        return None
    except (OSError, ValueError, OverflowError, RecursionError) as error:
        raise InputError(
            f"{path}: it is damaged, or of a later release ({error}). Move it away to start with what the broker "
            "holds, and then check `regfleet ctl status`."
        ) from None

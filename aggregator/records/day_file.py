"""day.json: what is needed to judge a day's rows, and what that day cost."""

import contextlib
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from aggregator.records import cycles
from common.files import writing

NAME = "day.json"
FORMAT = 1

Figures = Mapping[str, Any]


class DayFile:
    """What earlier runs booked on that day is kept, and added to. The caller flushes and closes `writer`."""

    def __init__(self, folder: Path, about: Figures) -> None:
        self._about = about
        self._content = self._earlier = _earlier(folder / NAME)
        self._before: Figures = {}
        self.writer = writing.BackgroundWriter(folder / NAME)

    def begin(self, summary: Figures) -> None:
        """Count from this summary of the run. A day begins a second time if the clock is set back into it."""
        self._earlier, self._before = self._content, summary
        self.update(summary)

    def update(self, summary: Figures) -> None:
        earlier, before, now = (each.get("sites", {}) for each in (self._earlier, self._before, summary))
        counted = cycles.added(summary.get("cycles", {}), self._before.get("cycles", {}), -1)
        self._content = {
            "format": FORMAT,
            **self._about,
            "totals": _added(self._earlier.get("totals", {}), self._before, summary),
            "sites": earlier | {name: _added(earlier.get(name, {}), before.get(name, {}), now[name]) for name in now},
            "learned": summary.get("learned") or self._earlier.get("learned"),
            "cycles": cycles.added(self._earlier.get("cycles", {}), counted),
        }
        self.writer.content = writing.json_bytes(self._content)


def _added(earlier: Figures, before: Figures, now: Figures) -> dict[str, float]:
    sums = [key for key, value in now.items() if _is_sum(key, value)]
    return {**earlier, **{key: earlier.get(key, 0) + now[key] - (before.get(key) or 0) for key in sums}}


def _is_sum(key: str, value: object) -> bool:
    return (key.endswith(("_kwh", "_usd")) or key in ("steps", "restarts")) and isinstance(value, int | float)


def _earlier(path: Path) -> Figures:
    try:
        content = json.loads(path.read_bytes())
        tables = [content["totals"], *content["sites"].values()]
        cycles.check(content.get("cycles", {}))
        if content["format"] == FORMAT and all(_is_sum(*item) for table in tables for item in table.items()):
            return dict(content)
    except OSError:
        return {}
    except (ValueError, LookupError, TypeError, AttributeError):
        pass
    with contextlib.suppress(OSError):
        writing.set_aside(path, "earlier")
    return {}

"""The agent's saved state: each module's rainflow stack, its totals, and what was learned of it (docs/operation.md)."""

import json
import logging
import math
import zlib
from collections.abc import Mapping
from dataclasses import asdict
from pathlib import Path
from typing import IO, Annotated, Any

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, FiniteFloat

from bess_agent.estimation import accounts
from bess_agent.estimation.estimator import Estimator
from bess_agent.estimation.response import model
from common.bus.messages import Amount, Totals
from common.errors import InputError
from common.files import writing
from common.fleet.fleet import Site
from common.numerics.arrays import Records

FORMAT = 1
# Under a minute even with a step and the write on top, and seldom enough for an SD card.
_SAVE_EVERY_S = 50.0
_LARGEST_BYTES = 64 << 20  # several times the state of the largest site that a message can describe

log = logging.getLogger(__name__)
_Soc = Annotated[float, Field(ge=0, le=1)]


class _SavedModule(BaseModel):
    """Any other field is optional and is kept, so that the files of every release open in every other."""

    model_config = ConfigDict(extra="allow")
    __pydantic_extra__: dict[str, FiniteFloat | list[FiniteFloat]]

    soc: _Soc
    turning_points: list[_Soc]
    closed_wear: Amount
    loss_kwh: Amount
    throughput_kwh: Amount
    wear: Amount | None = None
    calendar_usd: Amount = 0.0


class _Saved(BaseModel):
    totals: Totals
    modules: dict[str, _SavedModule]


def _compact(content: Any) -> bytes:
    return json.dumps(content, sort_keys=True, separators=(",", ":")).encode()


def _kept(estimator: Estimator) -> dict[str, Records]:
    """Each field that outlasts a restart, with its value for every module."""
    kept = {"soc": estimator.socs["soc"]}
    kept |= {name: estimator.accounts.modules[name] for name in accounts.KEPT}
    kept |= {name: estimator.responses[name] for name in model.KEPT}
    return kept | ({"learned": estimator.learner.kept} if estimator.learner else {})


class StateFile:
    """`<folder>/<site>.json`. Only one process at a time can hold it."""

    def __init__(self, folder: Path, site: Site) -> None:
        self.path = folder / f"{site.name}.json"
        self._modules = site.modules
        self._names = [module.name for module in site.modules]
        self._damaged = False
        self._more: dict[str, Records] = {}
        self._earlier: dict[str, Any] = {}  # as it was read. Modules that have left the fleet file keep their history
        self._save_at_s = -math.inf
        self._saved = b""
        self._lock: IO[bytes] | None = None
        try:
            self._lock = writing.lock(self.path.with_suffix(".lock"), f'a second agent for site "{site.name}"')
        except (FileExistsError, NotADirectoryError):
            raise InputError(f"{folder}: --state must be a folder, but this is a file.") from None
        except OSError as error:
            log.error("%s cannot be locked: %s. Control goes on.", folder, error.strerror)
        self._writer = writing.BackgroundWriter(self.path)

    @property
    def reasons(self) -> list[str]:
        return ["state_damaged"] * self._damaged + ["state_not_saved"] * bool(self._writer.problem)

    def keep(self, fields: Mapping[str, Records]) -> None:
        """Restore and save these too. Each array has a row for every module."""
        self._more |= fields

    def restore(self, estimator: Estimator) -> None:
        """Put the saved state into a new estimator. A damaged file is set aside, and the estimator stays new."""
        try:
            saved = self._read()
        except FileNotFoundError:
            return
        except InputError:
            raise
        except (OSError, ValueError, KeyError, TypeError, RecursionError) as error:
            self._set_aside(str(error).splitlines()[0])
            return
        self._earlier = saved.model_dump(exclude_unset=True)["modules"]
        books, kept = estimator.accounts, _kept(estimator) | self._more
        books.totals[0] = tuple(asdict(saved.totals).values())
        for row, name in enumerate(self._names):
            if module := saved.modules.get(name):
                if module.wear is None:
                    module.wear = accounts.earlier_wear(self._modules[row], module.closed_wear, module.turning_points)
                for field, value in module:
                    if field in kept and np.shape(value) == kept[field].shape[1:]:
                        kept[field][row] = value
                books.restore(row, module.turning_points or [module.soc])
        kept["soc"][:] = books.modules["soc"]  # the first report then shifts the open cycles by just what they are off
        model.state_responses(estimator.responses, self._modules)
        log.info("Restored %.0f s of accounting from %s.", saved.totals.seconds, self.path)

    def save_if_due(self, estimator: Estimator, now_s: float) -> None:
        if now_s >= self._save_at_s:
            self._save_at_s = now_s + _SAVE_EVERY_S
            self._save(estimator, always=bool(self._writer.problem))

    def close(self, estimator: Estimator) -> None:
        self._save(estimator, always=True)
        self._writer.close()
        if self._lock:
            self._lock.close()

    def _save(self, estimator: Estimator, always: bool) -> None:
        modules, kept = dict(self._earlier), _kept(estimator) | self._more
        for row, name in enumerate(self._names):
            own = {field: values[row].tolist() for field, values in kept.items() if np.isfinite(values[row]).all()}
            modules[name] = modules.get(name, {}) | own | {"turning_points": estimator.accounts.turning_points(row)}
        if always or _compact(modules) != self._saved:  # an idle site writes nothing
            self._saved = _compact(modules)
            state = {"totals": asdict(Totals(*estimator.accounts.totals.item())), "modules": modules}
            self._writer.write(_compact({"format": FORMAT, "crc32": zlib.crc32(_compact(state)), "state": state}))

    def _read(self) -> _Saved:
        if self.path.stat().st_size > _LARGEST_BYTES:
            raise ValueError("it is too large")
        content = json.loads(self.path.read_bytes())
        if content["format"] > FORMAT:
            raise InputError(
                f"{self.path}: its format is {content['format']}, but this regfleet reads up to {FORMAT}. "
                "Upgrade regfleet, or give another --state."
            )
        if content["crc32"] != zlib.crc32(_compact(content["state"])):
            raise ValueError("its checksum is wrong")
        return _Saved.model_validate(content["state"])

    def _set_aside(self, cause: str) -> None:
        self._damaged = True
        try:
            fate = f"It is now {writing.set_aside(self.path, 'damaged').name}"
        except OSError as error:
            fate = f"It could not be set aside ({error.strerror})"
        log.error("%s is damaged (%s). %s, and the accounting starts anew.", self.path, cause, fate)

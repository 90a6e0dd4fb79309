"""A table that grows by rows, and that moves to temporary files before a long run can exhaust the memory."""

import contextlib
import tempfile
from array import array
from collections.abc import Sequence
from typing import IO

import numpy as np

from common.numerics.arrays import FloatArray

_MOST_IN_MEMORY = 1 << 20  # numbers


class Columns(contextlib.ExitStack):
    """The first `single` columns are stored apart, so that reading one does not load the others."""

    def __init__(self, single: int, others: int) -> None:
        super().__init__()
        self._single, self._width = single, single + others
        self._numbers = array("d")
        self._files: list[IO[bytes]] = []

    def add(self, row: list[float]) -> None:
        self._numbers.fromlist(row)
        if len(self._numbers) >= _MOST_IN_MEMORY:
            self._spill()

    def arrays(self) -> tuple[Sequence[FloatArray], FloatArray]:
        """Each single column, and the table of the others. They outlast the files' closing."""
        if self._files:
            self._spill()
            parts = [np.asarray(np.memmap(file, np.float64, "c")) for file in self._files]
        else:
            parts = self._parts()
        return parts[:-1], parts[-1].reshape(-1, self._width - self._single)

    def _parts(self) -> list[FloatArray]:
        table = np.frombuffer(self._numbers).reshape(-1, self._width)
        return [*(table[:, column].copy() for column in range(self._single)), table[:, self._single :].copy()]

    def _spill(self) -> None:
        while len(self._files) <= self._single:
            self._files.append(self.enter_context(tempfile.TemporaryFile()))  # noqa: SIM115
        for file, part in zip(self._files, self._parts(), strict=True):
            file.write(part.data.cast("B") if part.size else b"")
            file.flush()
        self._numbers = array("d")

"""The folder that a run writes its results to."""

import os
import tempfile
from pathlib import Path

from common.errors import InputError

_RESULTS = ("summary.json", "steps.csv", "modules.csv", "trades.csv", "report.html")


def check(out: str | os.PathLike[str], overwrite: bool) -> Path:
    """Raise InputError if the folder holds an earlier run's results, unless told to replace them. Changes nothing."""
    folder = Path(out)
    if not overwrite and (found := [name for name in _RESULTS if os.path.lexists(folder / name)]):
        raise InputError(
            f"{folder}: it already holds results ({', '.join(found)}). Choose another --out, or add --overwrite."
        )
    return folder


def claim(out: str | os.PathLike[str], overwrite: bool) -> Path:
    """Make the folder ready for a run. With `overwrite`, an earlier run's results are removed, and nothing else."""
    folder = check(out, overwrite)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
        for name in _RESULTS:
            (folder / name).unlink(missing_ok=True)
    except OSError as error:
        cause = "it is a file, not a folder" if folder.is_file() else error.strerror
        raise InputError(f"{folder}: results cannot be written there: {cause}.") from None
    return folder

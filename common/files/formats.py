"""Name the formats that are not read, by their first bytes or their suffix, and say how to get a table out of them."""

import re
from collections.abc import Collection
from pathlib import PurePath
from typing import NamedTuple

from common.errors import InputError


class _Format(NamedTuple):
    name: str
    start: bytes | None
    suffixes: tuple[str, ...]
    mend: str


_EXPORT = "Export it as CSV"
_UNPACK = "Unpack it first, or pack it as a zip"
_PANDAS = "Export it as CSV, such as with pandas' to_csv"
_RETYPE = "Copy its table into a spreadsheet, and save that as CSV or xlsx"
# `start` is a pattern for the file's first bytes.
_FORMATS = (
    _Format("a MATLAB file (.mat)", rb"MATLAB \d\.\d MAT-file", (".mat",), f"{_EXPORT}, such as with writematrix"),
    _Format("an HDF5 file", rb"\x89HDF\r\n", (".h5", ".hdf5"), _EXPORT),
    _Format("a NetCDF file", rb"CDF[\x01\x02\x05]", (".nc",), _EXPORT),
    _Format("a Parquet file", rb"PAR1[\x00-\x1f]", (".parquet",), _PANDAS),
    _Format("an Arrow or Feather file", rb"ARROW1\0|FEA1", (".feather", ".arrow"), _PANDAS),
    _Format("a NumPy file (.npy, .npz)", rb"\x93NUMPY", (".npy", ".npz"), f"{_EXPORT}, such as with numpy.savetxt"),
    _Format("a Python pickle", rb"\x80[\x02-\x05]", (".pkl", ".pickle"), _PANDAS),
    _Format("an R data file", rb"RD[XA]\d\n", (".rds", ".rdata"), f"{_EXPORT}, such as with write.csv"),
    _Format("an SQLite database", rb"SQLite format 3\0", (".sqlite",), _EXPORT),
    _Format("a LabVIEW TDMS file", rb"TDSm[\x00-\xff]\0\0\0", (".tdms",), _EXPORT),
    _Format("a 7-Zip archive (.7z)", rb"7z\xbc\xaf\x27\x1c", (".7z",), _UNPACK),
    _Format("a RAR archive", rb"Rar!\x1a\x07", (".rar",), _UNPACK),
    _Format("a gzip file (.gz)", rb"\x1f\x8b", (".gz", ".tgz"), _UNPACK),
    _Format("a bzip2 file", rb"BZh\d1AY&SY", (".bz2",), _UNPACK),
    _Format("an xz file", rb"\xfd7zXZ\0", (".xz",), _UNPACK),
    _Format("a Zstandard file", rb"\x28\xb5\x2f\xfd", (".zst",), _UNPACK),
    _Format("a tar archive", rb"[\x00-\xff]{257}ustar[ \0]", (".tar",), _UNPACK),
    _Format("a PDF document", rb"%PDF", (".pdf",), _RETYPE),
    _Format("a picture", rb"\x89PNG\r\n|\xff\xd8\xff", (".png", ".jpg", ".jpeg"), _RETYPE),
    _Format("a Word document", None, (".docx", ".doc"), _RETYPE),
    _Format("an Apple Numbers document", None, (".numbers", ".iwa"), "Export it as CSV or xlsx"),
)


def refuse_by_start(start: bytes, place: str) -> None:
    """Raises InputError if a file that begins so is in a known format that is not read."""
    for known in _FORMATS:
        if known.start and re.match(known.start, start):
            raise InputError(f"{place}: this is {known.name}, which regfleet does not read. {known.mend}.")


def refuse_by_name(place: str, name: str, members: Collection[str] = ()) -> None:
    """The same for a file that has proved unreadable, by its own name or by those of the files that it packs."""
    for verb, names in (("this is", [name]), ("it holds", members)):
        for known in _FORMATS:
            if any(PurePath(each).suffix.lower() in known.suffixes for each in names):
                raise InputError(f"{place}: {verb} {known.name}, which regfleet does not read. {known.mend}.")

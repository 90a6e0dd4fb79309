"""Loading a month in PJM's workbook layout, against python-calamine only reading its cells."""

import datetime as dt
import tempfile
import time
import zipfile
from pathlib import Path

import numpy as np
import python_calamine
import xlsxwriter

from common.files.tables import column_letters
from common.markets.synthetic import synthetic_signal
from regfleet.readers.signal import load_signal

DAYS = 31
DAY_STEPS = 43_200
ROUNDS = 5


def write_month(path: Path, values: np.ndarray) -> None:
    """xlsxwriter makes the workbook and its first two rows. The rest are spliced in, which takes a tenth as long."""
    small = path.with_name("small.xlsx")
    with xlsxwriter.Workbook(small) as book:
        sheet = book.add_worksheet("Dynamic")
        sheet.write_datetime(1, 0, dt.time(0), book.add_format({"num_format": "h:mm:ss"}))
        date_format = book.add_format({"num_format": "m/d/yyyy"})
        for day in range(DAYS):
            sheet.write_datetime(0, day + 1, dt.date(2020, 7, day + 1), date_format)
    letters = [column_letters(day + 1) for day in range(DAYS)]
    with zipfile.ZipFile(small) as source, zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as out:
        for name in source.namelist():
            content = source.read(name).decode()
            if name == "xl/worksheets/sheet1.xml":
                style = content.split('<c r="A2" s="')[1].split('"')[0]
                rows = [content[: content.index('<row r="2"')].replace('A1:AF2"', f'A1:AF{DAY_STEPS + 2}"')]
                for step in range(DAY_STEPS + 1):
                    row, cells = step + 2, zip(letters, values[step::DAY_STEPS].tolist(), strict=False)
                    rows.append(f'<row r="{row}"><c r="A{row}" s="{style}"><v>{step / DAY_STEPS!r}</v></c>')
                    rows.append("".join(f'<c r="{letter}{row}"><v>{value}</v></c>' for letter, value in cells))
                    rows.append("</row>")
                content = "".join(rows) + content[content.index("</sheetData>") :]
            out.writestr(name, content)


def measure() -> list[tuple[str, float, str]]:
    values = synthetic_signal(24 * DAYS + 1).values[: DAYS * DAY_STEPS + 1]
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "07 2020.xlsx"
        write_month(path, values)
        ours_s, theirs_s = [], []
        for _ in range(ROUNDS):
            begin = time.process_time()
            cells = python_calamine.load_workbook(path).get_sheet_by_name("Dynamic").to_python()
            theirs_s.append(time.process_time() - begin)
            assert (len(cells), len(cells[0])) == (DAY_STEPS + 2, DAYS + 1)
            del cells
            begin = time.process_time()
            signal = load_signal(path)
            ours_s.append(time.process_time() - begin)
            assert np.array_equal(signal.values, values[:-1])
    return [("Loading a month's workbook / python-calamine reading it", min(ours_s) / min(theirs_s), "<= 2")]


if __name__ == "__main__":
    for what, ratio, target in measure():
        print(f"{what}: {ratio:.2f} (target {target})")

"""Loading a month of German frequency, against Python's csv module only reading its numbers."""

import csv
import io
import time
import tracemalloc
import zipfile
from collections.abc import Iterator

from benchmarks.inputs import data_file
from regfleet.readers.frequency import load_frequency

ROUNDS = 3


def measure() -> Iterator[tuple[str, float, str]]:
    path = data_file("frequency/Frequenz_20260101_20260131.csv.zip")
    ours_s, theirs_s, hour_s = [], [], []
    for _ in range(ROUNDS):
        begin = time.process_time()
        with zipfile.ZipFile(path) as archive, archive.open(archive.namelist()[0]) as member:
            rows = csv.reader(io.TextIOWrapper(member), delimiter=";")
            next(rows)
            hz = [float(row[2].replace(",", ".")) for row in rows]
        theirs_s.append(time.process_time() - begin)
        begin = time.process_time()
        frequency = load_frequency(path)
        ours_s.append(time.process_time() - begin)
        assert frequency.hz.tolist() == hz
        begin = time.process_time()
        hour = load_frequency(path, day="2026-01-31", start="09:00", hours=1)
        hour_s.append(time.process_time() - begin)
        assert hour.hz.tolist() == hz[-15 * 3600 : -14 * 3600]
    yield (
        f"Loading a month of frequency ({min(ours_s):.1f} s) / csv reading its numbers",
        min(ours_s) / min(theirs_s),
        "<= 3",
    )
    yield (
        f"Loading one hour of its last day ({min(hour_s):.2f} s) / loading the month",
        min(hour_s) / min(ours_s),
        "<= 0.2",
    )

    tracemalloc.start()
    frequency = load_frequency(path)
    peak_bytes = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    held_bytes = frequency.hz.nbytes + frequency.time_s.nbytes
    yield (
        f"Peak memory in loading it ({peak_bytes / 1e6:.0f} MB) / its values and times",
        peak_bytes / held_bytes,
        "<= 3",
    )

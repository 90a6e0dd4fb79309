"""Input beyond a stated limit is refused before it is read, and input within it is read in little memory."""

import struct
import tracemalloc
import zipfile

import pytest
import xlsxwriter

from common.fleet import fleet_file, module_table, site_reader
from regfleet.readers import recorded, steps
from regfleet.readers import signal as load
from regfleet.readers.prices import load as prices
from regfleet.readers.samples import pieces
from tests.support.input_files import clock, refusal, wave, write


@pytest.mark.parametrize(
    ("read", "limit"),
    [
        (load.load_signal, load.MAX_SIGNAL_BYTES),
        (prices.load_prices, prices.MAX_PRICE_BYTES),
        (fleet_file.load_fleet, fleet_file.MAX_FLEET_BYTES),
        (lambda path: module_table.read_module_tables(path, "big"), module_table.MAX_TABLE_BYTES),
        (steps.read_steps, steps.MAX_STEPS_BYTES),
    ],
)
def test_a_file_above_the_size_limit_is_refused_unread(tmp_path, read, limit):
    with (tmp_path / "big").open("wb") as sparse:
        sparse.truncate(limit + 1)
    assert f"above the limit of {limit // 10**6:,} MB" in refusal(read, tmp_path / "big")
    (tmp_path / "big").unlink()


@pytest.mark.parametrize("member", ["signal.csv", "xl/workbook.xml"])
@pytest.mark.parametrize("nested", [False, True])
def test_a_zip_or_workbook_that_unpacks_beyond_the_limit_is_refused_unread(tmp_path, member, nested):
    path = tmp_path / "a.xlsx"
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr(member, "0.5\n")
    content = bytearray(path.read_bytes())
    struct.pack_into("<I", content, content.index(b"PK\1\2") + 24, 3_000_000_000)
    path.write_bytes(content)
    if nested:
        with zipfile.ZipFile(path := tmp_path / "outer.zip", "w") as archive:
            archive.writestr("a.xlsx", bytes(content))
    assert "unpacked, it is 3,000.0 MB" in refusal(load.load_signal, path)


def test_a_stray_cell_in_the_far_corner_is_refused_before_memory_is_asked_for(tmp_path):
    with xlsxwriter.Workbook(tmp_path / "a.xlsx") as book:
        sheet = book.add_worksheet()
        sheet.write("A1", 0.5)
        sheet.write("XFD1048576", 0.5)
    assert "1,048,576 rows by 16,384 columns" in refusal(load.load_signal, tmp_path / "a.xlsx")


def test_an_endless_line_is_refused(tmp_path):
    assert "row 1 is above the limit" in refusal(load.load_signal, write(tmp_path / "a.csv", "0," * 2_100_000))


def test_too_many_samples_are_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(recorded, "MAX_SAMPLES", 100)
    assert "more than 100 samples" in refusal(load.load_signal, write(tmp_path / "a.csv", "0.5\n" * 101))


@pytest.mark.parametrize(
    ("module", "limit", "read"),
    [
        (pieces, "MAX_SAMPLES", load.load_signal),
        (prices, "MAX_PRICE_ROWS", prices.load_prices),
        (steps.load, "MAX_SAMPLES", steps.read_steps),
    ],
)
def test_too_many_rows_are_refused_before_they_are_parsed(tmp_path, monkeypatch, module, limit, read):
    monkeypatch.setattr(module, limit, 1000)
    assert "more than 1,000 rows" in refusal(read, write(tmp_path / "a.csv", "not a table\n" * 1001))


def test_too_many_modules_are_refused_before_they_are_parsed(tmp_path):
    path = write(tmp_path / "f.toml", "not TOML\n[[sites]]\n" + 'name = "m"\n' * (1 + 250_001))
    assert "more than 250,000 modules" in refusal(fleet_file.load_fleet, path)


def test_modules_count_against_the_limit_across_sites_and_tables(tmp_path, monkeypatch):
    monkeypatch.setattr(site_reader, "MAX_MODULES", 3)
    write(tmp_path / "t.csv", "name,soc\na,0.5\nb,0.5\n")
    path = write(tmp_path / "f.toml", "".join(f'[[sites]]\nname = "{name}"\nmodules = "t.csv"\n' for name in "xy"))
    assert "more than 3 modules" in refusal(fleet_file.load_fleet, path)


def test_reading_holds_arrays_and_not_rows(tmp_path):
    def peak_bytes(count):
        path = write(tmp_path / "a.csv", [[clock(2 * i), value] for i, value in enumerate(wave(count))])
        load.load_signal(path)
        tracemalloc.start()
        assert len(load.load_signal(path)) == count
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return peak

    # A row kept as a list of two strings would take about 190 bytes.
    assert (peak_bytes(50_000) - peak_bytes(20_000)) / 30_000 < 130

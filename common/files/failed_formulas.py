"""Keep #DIV/0! and its kind as text. calamine gives them as empty cells, or as 0, and so they would pass unnoticed."""

import io
import re
import zipfile
from collections.abc import Iterator
from typing import IO

UNCALCULATED = "a formula that was never calculated"
_XLSX_ERROR = b' t="e"'
_XLSX_UNCALCULATED = re.compile(rb'<c((?: [rs]="\w+"| t="n")*)>(<f[ >][^<]*</f>)(?:<v ?/>|<v></v>)?</c>')
_ODS_FORMULA = re.compile(
    rb'<table:table-cell( [^<]*?(?:table:formula=|value-type="error")(?:[^>"]|"[^"]*")*?)'
    rb"(?:/>|>((?:(?!</?table:table-cell).)*)</table:table-cell>)",
    re.DOTALL,
)
_ODS_ERROR = re.compile(rb"<text:p>(#[A-Z\x80-\xff/0]+[!?]?|Err:\d+)</text:p>")
_ODS_EXTENT = re.compile(rb' table:number-[a-z-]+="\d+"')
# The BIFF records BOOLERR and FORMULA, where they hold an error.
_XLS_ERROR = re.compile(rb"\x05\x02[\x08\x09]\x00.{7}\x01|\x06\x00.{8}\x02.{5}\xff\xff", re.DOTALL)


def xml_blocks(archive: zipfile.ZipFile, entry: zipfile.ZipInfo) -> Iterator[bytes]:
    """A member's bytes, cut between rows where they have any, and else between tags."""
    with archive.open(entry) as xml:
        rest = b""
        while more := xml.read(1 << 20):
            end = more.find(b">", more.rfind(b"row>")) + 1 or more.rfind(b">") + 1 or len(more)
            yield rest + more[:end]
            rest = more[end:]
        yield rest


def with_errors_as_text(archive: zipfile.ZipFile, sheets: list[zipfile.ZipInfo]) -> IO[bytes] | None:
    """A copy of an xlsx or ods workbook in which they are text, or None if its `sheets` have none."""
    if all(_as_text(block) == block for entry in sheets for block in xml_blocks(archive, entry)):
        return None
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as copy:
        for entry in {entry.filename: entry for entry in archive.infolist()}.values():
            with copy.open(entry.filename, "w") as member:
                for block in xml_blocks(archive, entry):
                    member.write(_as_text(block) if entry in sheets else block)
    return file


def xls_errors(content: bytes) -> dict[str, dict[int, dict[int, str]]]:
    """Each error's text, by sheet, row and column. xlrd knows them, but is slow, so it reads only books with any."""
    import xlrd

    log = io.StringIO()
    streams = xlrd.compdoc.CompDoc(content, logfile=log, ignore_workbook_corruption=True)
    if not _XLS_ERROR.search(streams.get_named_stream("Workbook") or streams.get_named_stream("Book") or b""):
        return {}
    errors: dict[str, dict[int, dict[int, str]]] = {}
    book = xlrd.open_workbook(file_contents=content, logfile=log, ragged_rows=True, ignore_workbook_corruption=True)
    for sheet in book.sheets():
        for row in range(sheet.nrows):
            for column, kind in enumerate(sheet.row_types(row)):
                if kind == xlrd.XL_CELL_ERROR:
                    text = xlrd.error_text_from_code.get(sheet.cell_value(row, column), "#ERROR!")
                    errors.setdefault(sheet.name, {}).setdefault(row, {})[column] = text
    return errors


def _as_text(block: bytes) -> bytes:
    if b"table:formula=" in block or b'value-type="error"' in block:
        return _ODS_FORMULA.sub(_ods_cell, block)
    if b"</f>" in block:
        block = _XLSX_UNCALCULATED.sub(_xlsx_cell, block)
    return block.replace(_XLSX_ERROR, b' t="str"')


def _xlsx_cell(cell: re.Match[bytes]) -> bytes:
    return b'<c%s t="str">%s<v>%s</v></c>' % (cell[1].replace(b' t="n"', b""), cell[2], UNCALCULATED.encode())


def _ods_cell(cell: re.Match[bytes]) -> bytes:
    attributes, content = cell[1], cell[2] or b""
    if error := _ODS_ERROR.search(content):
        text = error[1]
    elif b'value-type="error"' in attributes:
        text = b"#ERROR!"
    elif b"value-type=" not in attributes and b"<text:p" not in content:
        text = UNCALCULATED.encode()
    else:
        return cell[0]
    kept = b"".join(_ODS_EXTENT.findall(attributes))
    return b'<table:table-cell%s office:value-type="string"><text:p>%s</text:p></table:table-cell>' % (kept, text)

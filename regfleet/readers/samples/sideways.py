"""Tell a table whose samples run along its rows from one whose samples run down its columns."""

from common.files.tables import Row, is_blank
from regfleet.readers.samples.layout import cell_kind

# A month of days, one in each row, with a title and times above.
_MOST_ROWS = 40
_SNIFFED_CELLS = 60


def is_sideways(head: list[Row]) -> bool:
    """`head` is the first rows that hold anything."""
    if not head or len(head) > _MOST_ROWS:
        return False
    kinds = [[cell_kind(cell) for cell in row[:_SNIFFED_CELLS] if not is_blank(cell)] for row in head]
    numbers = [row.count("number") for row in kinds]
    widest = max(numbers)
    if widest < 3:
        return False
    if any(row.count("clock") >= max(3, widest - 1) for row in kinds):
        return True
    first = numbers.index(widest)
    headings = kinds[first - 1] if first else []
    if headings.count("stamp") >= max(3, widest - 1):
        # A workbook holds the dates above PJM's columns as timestamps. Its rows begin with their time.
        return "clock" not in kinds[first]
    if len(headings) >= widest and headings.count("number") < widest - 1:
        return False
    rows = sum(count >= widest - 1 for count in numbers)
    return not {"clock", "stamp"} & set(kinds[first]) and (rows == 1 or widest > max(10, 4 * rows))

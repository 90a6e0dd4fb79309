"""Write users' names into CSV so that a spreadsheet keeps them as text."""

_FORMULA_STARTS = ("=", "+", "-", "@")


def as_text(name: str) -> str:
    """The name, after an apostrophe where a spreadsheet would run it as a formula. Quoting is the CSV writer's job."""
    return f"'{name}" if name.lstrip().startswith(_FORMULA_STARTS) or name.startswith(("\t", "\r", "\n")) else name

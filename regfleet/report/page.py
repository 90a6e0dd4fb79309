"""Renders a template, with its style, scripts and chart data inside it, into one file."""

import base64
import contextlib
import functools
import hashlib
import importlib.metadata
import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jinja2

from common.bus.reasons import explain
from common.errors import RunError
from common.fleet.settings import Settings
from regfleet import web
from regfleet.report.cycles import cycles_view
from regfleet.report.learned import learned_view
from regfleet.report.wording import adding_up, amount, change, clock, duration, number, percent, usd, wall

_FILES = Path(__file__).with_name("files")
_FIGURES = ("axes", "power", "connection", "response", "periods", "modules", "studies", "day")
_SCRIPTS = (*(_FILES / "figures" / f"{name}.js" for name in _FIGURES), _FILES / "report.js")
_ROOT = r"(?:[A-Za-z]:[\\/]|\\\\|~?/)"
# A folder's name may hold spaces, so in a sentence only a file's extension tells where the path ends.
_FOLDER = r"(?=\S)(?:(?!\.\w{2,4}\W?\s)[^\\/:$])+[\\/]"
_FOLDERS_IN_PROSE = re.compile(rf"""(?<![^\s"'(]){_ROOT}(?:{_FOLDER})*(?=\S)""")


def write_page(
    path: str | os.PathLike[str], template: str, charts: dict[str, Any], files: Sequence[str], **values: Any
) -> None:
    """Write the page whole or not at all. `files` are the user's paths, whose folders must not appear in it."""
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(_FILES),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":")}
    environment.filters.update(
        {each.__name__: each for each in (number, usd, amount, percent, explain, clock, wall)},
        public=functools.partial(public, files=files),
    )
    environment.globals.update(
        {each.__name__: each for each in (change, duration, adding_up, cycles_view, learned_view)},
        setting_fields=Settings.model_fields,
    )
    # As bytes, because one wide character would make Python hold all of plotly.js at several bytes a character.
    scripts = [script.read_bytes().replace(b"\r\n", b"\n") for script in (web.plotly_js(), web.CHARTS_JS, *_SCRIPTS)]
    page = environment.get_template(template).generate(
        charts=charts,
        style="".join(sheet.read_text(encoding="utf-8") for sheet in (web.BASE_CSS, _FILES / "report.css")),
        script_hashes=[base64.b64encode(hashlib.sha256(script).digest()).decode() for script in scripts],
        version=importlib.metadata.version("regfleet"),
        **{"by_frequency": any(run["response"] for run in charts.get("runs", ()))} | values,
    )
    partial = Path(f"{os.fspath(path)}.partial")
    try:
        with partial.open("wb") as file:
            # A file name that is not valid UTF-8 reaches us with surrogates in it.
            file.writelines(piece.encode(errors="replace") for piece in page)
            for script in scripts:
                file.writelines((b"\n<script>", script, b"</script>"))
            file.write(b"\n</body>\n</html>\n")
        partial.replace(path)
    except OSError as error:
        raise RunError(f"{os.fspath(path)}: the report cannot be written: {error.strerror or error}.") from None
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()


def public(text: str, files: Sequence[str]) -> str:
    """The text without the folders of the paths in it, since a report is forwarded to other people."""
    for file in files:
        if folder := re.match(rf"(?:{_ROOT}|\.\.[\\/]).*[\\/]", file):
            text = text.replace(file, file[folder.end() :])
    return _FOLDERS_IN_PROSE.sub("", text)

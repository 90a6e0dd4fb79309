"""What the report and the dashboard share: the style sheet, the chart defaults and plotly.js."""

import importlib.util
from pathlib import Path

from common.errors import RunError

BASE_CSS = Path(__file__).with_name("base.css")
CHARTS_JS = Path(__file__).with_name("charts.js")


def plotly_js() -> Path:
    """The copy of plotly.js inside the plotly wheel, found without importing the package."""
    spec = importlib.util.find_spec("plotly")
    path = Path(spec.origin).parent / "package_data" / "plotly.min.js" if spec and spec.origin else None
    if path is None or not path.is_file():
        raise RunError("Charts need the plotly package and its plotly.min.js. Install it with: pip install plotly")
    return path

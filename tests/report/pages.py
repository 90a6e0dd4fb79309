"""Reading a report, as text and in a browser."""

import contextlib
import html
import json
import re

import pytest

from tests.support.browser import DESKTOP, overflows_sideways, visiting

ON_ONE_LINE = "it => it.scrollWidth <= it.clientWidth && it.clientHeight < 40"


def written(tmp_path, write, *arguments):
    write(*arguments, tmp_path / "report.html")
    return read(tmp_path / "report.html")


def read(path):
    """The page's markup and its chart data."""
    page = path.read_text(encoding="utf-8")
    markup, data = re.match(r'(.*?)<script type="application/json" id="chart-data">(.*?)</script>', page, re.S).groups()
    return markup, json.loads(data, parse_constant=pytest.fail)


def headline(markup):
    return " ".join(html.unescape(re.search(r"<h1>(.*?)</h1>", markup, re.S)[1]).split())


@contextlib.contextmanager
def opened(browser, path, viewport=DESKTOP):
    """The page with its charts drawn. On leaving, it must have raised no error and asked for nothing."""
    with visiting(browser, path.as_uri(), viewport) as visit:
        settle(visit.page)
        yield visit.page
        assert visit.page.locator("img, main a").count() == 0
        assert not overflows_sideways(visit.page)
        assert visit.page.locator("[data-figure]:visible").evaluate_all(f"figures => figures.every({ON_ONE_LINE})")
        assert (visit.errors, visit.requests) == ([], [path.as_uri()])


def settle(page):
    page.wait_for_selector("body[aria-busy=false]")


def drawn(page):
    """The names of the visible charts that have marks in them."""
    marked = page.locator("[data-chart]:visible").filter(has=page.locator(".js-line, .point, .hm image"))
    return marked.evaluate_all("charts => charts.map(chart => chart.dataset.chart)")


def amount(text):
    return float(text.replace("−", "-").translate(str.maketrans("", "", "$€£,% =+")))


def figure(text):
    return amount(text) if text[-1].isdigit() or text[-1] == "%" else text


def figures(page):
    tiles = page.locator("[data-figure]:visible").all()
    return {tile.get_attribute("data-figure"): figure(tile.text_content()) for tile in tiles}


def sums(page):
    """The totals of the sums under the tiles and of the table of money. Each must add up to the cent, as shown."""
    found = [list(map(amount, each.locator("b").all_text_contents())) for each in page.locator(".sum:visible").all()]
    table = list(map(amount, page.locator(".money:visible tr:not(.muted) > :last-child").all_text_contents()))
    found += [table[::-1]] * bool(table)
    assert [round(sum(terms), 2) for _, *terms in found] == [total for total, *_ in found]
    return [total for total, *_ in found]

"""Feeding a board, and reading it as the page and Prometheus do."""

from prometheus_client.parser import text_string_to_metric_families

from common.bus.link import Incoming
from regfleet.dashboard.metrics import exposition
from regfleet.dashboard.view import page_state


def hear(board, now_s, *messages, retained=False):
    for topic, payload in messages:
        board.hear(Incoming(topic, payload, retained), now_s)


def card(board, now_s, name="north"):
    (site,) = page_state(board, now_s, search=name)["sites"]
    return site


def metrics(board, now_s):
    families = text_string_to_metric_families(exposition(board, now_s).decode())
    samples = [sample for family in families for sample in family.samples]
    found = {(s.name.removeprefix("regfleet_"), *dict(sorted(s.labels.items())).values()): s.value for s in samples}
    assert len(found) == len(samples), "Prometheus rejects a scrape that repeats a series"
    return found

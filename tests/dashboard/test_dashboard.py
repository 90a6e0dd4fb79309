"""The dashboard on a real broker: its command, its server, and its page in Chromium."""

import contextlib
import http.client
import itertools
import json
import socket
import subprocess
import threading
from urllib.parse import urlsplit

import pytest

from common.bus import reasons
from common.bus.link import Link
from common.bus.topics import Topics
from regfleet.dashboard import serving
from regfleet.hosting.broker import local_broker, running_broker
from tests.support.browser import PHONE, chromium, overflows_sideways, visiting
from tests.support.dashboard_messages import learned, overview, room, selling_fcr, status, telemetry, view
from tests.support.programs import REGFLEET, run_regfleet, wait_until

MARKUP = "<img src=x onerror=document.title=1>"


def fetch(url, path, method="GET", **headers):
    with contextlib.closing(http.client.HTTPConnection(urlsplit(url).netloc, timeout=60)) as connection:
        connection.request(method, path, headers=headers)
        response = connection.getresponse()
        return response.status, response.headers, response.read()


@contextlib.contextmanager
def fleet_on(endpoint, messages):
    """Publishes `messages(step)` five times a second. Yields the topics of everything that the broker carried."""
    link, stop, carried = Link(endpoint, "test-fleet", ["#"]), threading.Event(), set()

    def run():
        for step in itertools.takewhile(lambda _: not stop.wait(0.2), itertools.count()):
            for topic, payload in messages(step):
                link.publish(topic, payload)
            while True:
                heard = link.poll(0.01)
                carried.update(message.topic for message in heard)
                if not heard:
                    break
        link.close()

    wait_until(lambda: link.poll(0.05) or link.connected, what="the test's connection")
    thread = threading.Thread(target=run)
    thread.start()
    try:
        yield carried
    finally:
        stop.set()
        thread.join()


@pytest.fixture(scope="module")
def url():
    with local_broker() as endpoint, serving(endpoint, Topics()) as url:
        yield url


def test_the_command_serves_metrics_publishes_nothing_and_ends_cleanly_on_sigterm():
    with local_broker() as endpoint, fleet_on(endpoint, lambda step: [overview({}, step)]) as carried:
        arguments = [*REGFLEET, "dashboard", "--broker", str(endpoint), "--port", "0"]
        with subprocess.Popen(arguments, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as process:
            try:
                url = process.stdout.readline().strip()
                assert url.startswith("http://127.0.0.1:")
                wait_until(lambda: b"\nregfleet_fleet_target_kw 1500.0\n" in fetch(url, "/metrics")[2])
            finally:
                process.terminate()
            assert (process.wait(60), process.stderr.read()) == (0, "")
    assert carried == {"regfleet/aggregator/telemetry"}


def test_a_port_in_use_is_a_clear_error():
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        done = run_regfleet("dashboard", "--broker", f"mqtt://127.0.0.1:{port}", "--port", port)
    assert done.returncode == 2
    assert (
        done.stderr
        == f'The dashboard cannot listen on port {port} of "127.0.0.1": it is in use. Choose another with --port.\n'
    )


@pytest.mark.parametrize(
    ("host", "code"),
    [("localhost:9", 200), ("127.0.0.1", 200), ("[::1]:80", 200), ("localhost.example", 421), ("[", 421), ("", 421)],
)
def test_on_loopback_only_local_names_are_answered(url, host, code):
    assert fetch(url, "/state", Host=host)[0] == code


@pytest.mark.parametrize(
    ("method", "path", "code"),
    [
        ("GET", "/", 200),
        ("HEAD", "/plotly.js", 200),
        ("GET", "/state?page=-1&search=%ff", 200),
        ("GET", "/state?page=" + "9" * 5000, 200),
        ("GET", "/../server.py", 404),
        ("POST", "/state", 501),
    ],
    ids=lambda value: str(value)[:20],
)
def test_only_the_fixed_routes_are_served_and_all_with_a_policy(url, method, path, code):
    answer, headers, _ = fetch(url, path, method)
    assert answer == code
    assert "script-src 'self';" in headers["Content-Security-Policy"]
    assert headers["X-Content-Type-Options"] == "nosniff"


@pytest.mark.parametrize(
    "sent",
    [b"", b"G", b"GET /metrics HTTP/1.1\r\nHost: loc", b"GET /plotly.js HTTP/1.1\r\nHost: localhost\r\n\r\n"],
    ids=["says nothing", "sends a byte", "stops in a header", "never reads the answer"],
)
def test_slow_clients_hold_up_nobody_however_many_they_are(url, sent):
    threads = threading.active_count()
    with contextlib.ExitStack() as stack:
        for _ in range(150):
            client = stack.enter_context(socket.socket())
            client.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1024)
            client.connect(("127.0.0.1", urlsplit(url).port))
            client.sendall(sent)
        assert b"regfleet_aggregator_up 0.0" in fetch(url, "/metrics")[2]
        assert json.loads(fetch(url, "/state")[2])["sites"] == []
        wait_until(lambda: threading.active_count() <= threads + 64, 5, "the server to shed threads")


@pytest.fixture(scope="module")
def browser():
    with chromium() as browser:
        yield browser


def test_the_page_tells_the_truth_as_one_part_after_another_fails(browser):
    from playwright.sync_api import expect

    alive = {"east", "aggregator"}

    def messages(step):
        east = view() if "east" in alive else view("silent", 80.0, estimated=True)
        sites = {"north": view("degraded", -20.0, reasons=["module_alarm", MARKUP]), "east": east, MARKUP: view()}
        yield status("north", modules=["rack-12-nmc01", MARKUP])
        yield telemetry(
            "north", step, modules=[(-20.0, 0.25, 0), (0.0, 0.75, reasons.ALARM)], module_health=bytes([0, 3])
        )
        if "east" in alive:
            yield telemetry("east", step)
        if "aggregator" in alive:
            yield overview(sites, step, period_s=0.2, synthetic=True, time=MARKUP)

    with running_broker() as broker, fleet_on(broker.endpoint, messages), contextlib.ExitStack() as server:
        url = server.enter_context(serving(broker.endpoint, Topics()))
        with visiting(browser, url) as visit:
            page = visit.page
            north, east = (page.locator(f"[data-site={name}]") for name in ("north", "east"))
            expect(page.locator(".tile .value:visible")).to_have_text(
                ["1,500 kW", "1,234 kW", "266 kW", "0.961", "50%"]
            )
            expect(page.locator("#context")).to_contain_text("(time zone unknown) · PJM RegD (2013 rules)")
            expect(page.locator("#response:visible, .tables .card:visible")).to_have_count(0)
            expect(page.locator("#synthetic")).to_be_visible()
            expect(north.locator(".reasons")).to_have_text(f"a module reports a fault; {MARKUP}")
            expect(north.locator(".module")).to_have_text(
                ["rack-12-nmc0125%▼ 20.0 kW", f"{MARKUP}75%0 kWfaulted; a module reports a fault"]
            )
            assert north.locator(".module .name").first.evaluate("name => name.scrollWidth <= name.clientWidth")
            expect(page.locator(".site h3 .name")).to_have_text([MARKUP, "east", "north"])
            expect(page.locator("#chart .scatterlayer path.js-line").first).to_be_attached()
            latest_kw = page.locator("#chart").evaluate("chart => chart.data.map(trace => trace.y.at(-1))")
            assert latest_kw == [1500, 1234, None]
            expect(page.locator("#fleet.stale, [data-site=east] .stale")).to_have_count(0)
            assert page.locator("img").count() == 0

            alive.remove("east")
            expect(east.locator(".modules")).to_have_css("filter", "grayscale(1)")
            expect(east.locator(".pill, .figures .power")).to_have_text(["silent", "≈ 80.0 kW"])
            expect(east.locator(".age")).to_contain_text("Last heard")
            expect(page.locator("#delivered")).to_have_text("≈ 1,234 kW")
            expect(north.locator(".modules")).to_have_css("filter", "none")

            alive.remove("aggregator")
            expect(page.locator("#problems")).to_contain_text("The aggregator is silent. Its last figures are")
            expect(page.locator("#status")).to_have_text("Not delivering")
            expect(page.locator("#fleet")).to_have_css("filter", "grayscale(1)")

            broker.process.kill()
            expect(page.locator("#status")).to_have_text("Unknown")
            expect(page.locator("#problems")).to_contain_text("nothing is listening at that address")
            expect(north.locator(".pill")).to_have_text("unknown")
            assert visit.errors == []
            assert all(request.startswith(url) for request in visit.requests)

            server.close()
            expect(page.locator("#problems")).to_contain_text("The dashboard's server has not answered")
            expect(page.locator("main")).to_have_css("filter", "grayscale(1)")


def test_any_site_and_module_of_a_large_fleet_can_be_reached_on_a_phone(browser):
    from playwright.sync_api import expect

    sites = {f"s{i}": view() for i in range(1000)} | {"s700": view("degraded"), "x" * 64: view("offline")}

    def messages(step):
        return [overview(sites, step, period_s=60.0), telemetry("s700", step, modules=[(1.0, 0.5, 0)] * 200)]

    with (
        local_broker() as endpoint,
        fleet_on(endpoint, messages),
        serving(endpoint, Topics()) as url,
        visiting(browser, url, PHONE) as visit,
    ):
        page = visit.page
        expect(page.locator("#healths .pill")).to_have_text(["1 degraded", "1 offline", "999 ok"])
        assert not overflows_sideways(page)
        page.get_by_role("button", name="Show all 200 modules").click()
        expect(page.locator(".module")).to_have_count(200)
        page.fill("#search", "s9")
        expect(page.locator(".site h3 .name")).to_have_text(["s9"])
        page.fill("#search", "")
        expect(page.locator("#page")).to_have_text("1 of 84")
        page.get_by_label("Next page").click()
        expect(page.locator("#page")).to_have_text("2 of 84")
        assert visit.errors == []


def test_an_operator_sees_what_is_sold_promised_ordered_and_learned_on_a_phone(browser):
    from playwright.sync_api import expect

    told = {"out": ["east", f"north/{MARKUP}"]}

    def messages(step):
        yield status("north", modules=["a", "b", MARKUP])
        table = learned((0.05, 200, 0), (0.05, 170, reasons.CAPACITY_OUTLIER), (0.05, 200, 0))
        yield telemetry("north", step, modules=[(0.0, 0.5, 0)] * 3, learned=table, frequency_hz=49.951)
        sites = {"north": view(), "east": view("offline", 0.0, reasons=["site_out"])}
        yield overview(sites, step, period_s=60.0, delivered_kw=1490.0, **selling_fcr(synthetic=True, **told))

    with (
        local_broker() as endpoint,
        fleet_on(endpoint, messages),
        serving(endpoint, Topics()) as url,
        visiting(browser, url, PHONE) as visit,
    ):
        page = visit.page
        expect(page.locator("#status")).to_have_text("Delivering")
        expect(page.locator("#context")).to_contain_text("(Europe/Berlin) · FCR (Continental Europe) · bid 6,000 kW")
        expect(page.locator(".tile .value:visible")).to_have_text(
            ["1,500 kW", "1,490 kW", "10.0 kW", "49.950 Hz", "48%"]
        )
        expect(page.locator(".notice:visible")).to_contain_text(
            [f"maintenance: east, north/{MARKUP}.", "Synthetic frequency"]
        )
        expect(page.locator("#healths .pill")).to_have_text(["1 ok", "1 out for maintenance"])
        expect(page.locator("#schedule tbody tr")).to_have_text(
            ["20:00now6,000 kWfcr", "00:002026-02-0140 minno bidfcr"]
        )
        expect(page.locator("#trades td")).to_have_text(["23:45", "25 min", "15 min", "buy 350 kW"])
        expect(page.locator(".module .fault")).to_have_text(["", "capacity unlike its peers", "out for maintenance"])
        expect(page.locator(".learned td.warn > *")).to_have_text(["170.0", "200.0"])
        expect(page.locator("#store-chart .scatterlayer .js-line")).to_have_count(3)
        latest = "chart => chart.data.map(trace => trace.y.at(-1))"
        assert page.locator("#store-chart").evaluate(latest) == [4100, 1500, 7200]
        assert page.locator("#frequency-chart").evaluate(latest) == [49.95]

        page.get_by_role("button", name="Show all learned values").click()
        expect(page.locator(".learned tbody td:first-child")).to_have_text(["b", "a", MARKUP])
        told.update(paused=True, charge=room(4000.0), stored_kwh=7300.0)
        expect(page.locator("#status")).to_have_text("Not delivering")
        expect(page.locator("#problems li")).to_contain_text(
            ["An operator has paused the fleet", "it can charge 4,000 kW for 15 min, and needs 6,000 kW."]
        )
        expect(page.locator("#hold")).to_contain_text("Once resumed, the bid can be held for 10 min")
        expect(page.locator("#soc-note")).to_have_text("7,300 kWh to give, above its band")
        assert not overflows_sideways(page)
        assert (page.locator("img").count(), visit.errors) == (0, [])


def test_a_simulation_says_that_it_is_one_and_ends_as_finished(browser):
    from playwright.sync_api import expect

    arguments = [*REGFLEET, "simulate", "--fleet", "m5bat", "--hours", "0.05", "--dashboard"]
    with subprocess.Popen(arguments, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True) as process:
        try:
            url = next(line for line in process.stderr if line.startswith("Dashboard: ")).split()[1]
            with visiting(browser, url, PHONE) as visit:
                page = visit.page
                expect(page.locator("#status")).to_have_text("Delivering")
                expect(page.locator("#simulated")).to_contain_text("No real power flows at m5bat.")
                assert process.wait(120) == 0
                expect(page.locator("#problems")).to_contain_text("The simulation has ended")
                expect(page.locator("#status")).to_have_text("Finished")
                expect(page.locator("main")).to_have_css("filter", "none")
        finally:
            process.terminate()

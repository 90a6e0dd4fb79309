"""An operator's day with real processes, on today's certificates and ACL and on the first release's."""

import os
import subprocess
import time
from dataclasses import replace

import pytest
from click.testing import CliRunner
from cryptography import x509

from regfleet.cli import main
from regfleet.hosting.certs import make_certificates
from regfleet.readers.steps.live_log import LiveLog
from tests.operating.secured import SecuredFleet
from tests.support.builders import fleet_of
from tests.support.mosquitto import SHIPPED, shipped_configuration
from tests.support.programs import ROOT, free_port, wait_until
from tests.support.releases import COMMITS, RELEASED_REGFLEET, release_environment

SPEED = float(os.environ.get("LIVE_SPEED", "4"))
MODULES = [{"energy_kwh": 900}] * 2
TOLERANCE_KW = 2.0
PLANT = os.environ.get("LIVE_PLANT", "ideal")
# Realistic units need up to 14 s to settle, and half as long again for the last kW.
MOST_STEPS = 3 if PLANT == "ideal" else 3 + 1.5 * 14 / 2


def delivers(total_kw, *resting):
    def condition(powers_kw):
        at_rest = all(abs(kw) < 0.5 for name, kw in powers_kw.items() if name.startswith(resting))
        return at_rest and abs(sum(powers_kw.values()) - total_kw) < TOLERANCE_KW

    return condition


def test_commands_reach_the_units_within_three_steps_and_outlast_the_aggregator(tmp_path):
    make_certificates(tmp_path / "certs", ["s0", "s1", "s2"], ["127.0.0.1"])
    with SecuredFleet(tmp_path, SPEED, PLANT) as live:
        # Every module runs under this strategy, so one that rests has been made to.
        fleet = fleet_of(*[MODULES] * 3, bid_kw=200, strategy="power-share")
        live.launch(fleet, shipped_configuration(tmp_path / "certs")).start_aggregator("first")
        live.await_step(lambda step: all(site.health == "ok" and site.power_kw > 20 for site in step.sites.values()))
        live.start_aggregator("standby")
        wait_until(lambda: "stands by" in (tmp_path / "standby.log").read_text(), 120)

        took = []

        def follows(condition, *command):
            assert not condition(live.samples[-1][1])
            count, done = len(live.commands_s), live.ctl(*command, "--sender", "ada")
            assert (done.returncode, done.stderr) == (0, "")
            steps = live.steps_until(condition, list(live.commands_s.values())[count], watch=MOST_STEPS + 1)
            print(f"{' '.join(command)}: {steps:.1f} steps")
            took.append(steps)

        follows(delivers(130), "bid", "260")
        follows(delivers(130, "s0/m1"), "take-out", "s0/m1")
        follows(delivers(130, "s0/m1", "s2"), "take-out", "s2")
        live.await_step(lambda step: {site.health for site in step.sites.values()} == {"ok"})
        follows(delivers(0, "s"), "pause")

        paused_s = time.monotonic()
        for killed in ("first", "standby"):
            boot = live.steps[-1].aggregator_boot
            live.processes[killed].kill()
            live.processes[killed].wait()
            if killed == "standby":
                live.start_aggregator("first")
            live.await_step(lambda step, boot=boot: step.aggregator_boot != boot and step.step > 2)
            status = live.status()
            assert (status["paused"], status["bid_kw"], status["out"]) == (True, 260, ["s0/m1", "s2"])
        assert live.steps_until(delivers(0, "s"), paused_s) == 0

        follows(delivers(130, "s0/m1", "s2"), "resume")
        follows(lambda kw: delivers(130, "s0/m1")(kw) and kw["s2/m0"] > 10, "put-back", "s2")
        follows(lambda kw: delivers(130)(kw) and kw["s0/m1"] > 10, "put-back", "s0/m1")

        assert max(took) <= MOST_STEPS

        refused = live.ctl("take-out", "s9")
        assert (refused.returncode, 'There is no site "s9"' in refused.stderr) == (2, True)
        assert "Bid: 260 kW of regd, by command" in live.ctl("status").stdout
        expires_s = live.steps[-1].certificates_expire_s
        assert set(expires_s) == {"aggregator", "authority", "broker", "sites/s0", "sites/s1", "sites/s2"}
        for party in expires_s.keys() - {"authority"}:
            certificate = x509.load_pem_x509_certificate((tmp_path / "certs" / party / "cert.pem").read_bytes())
            assert expires_s[party] == certificate.not_valid_after_utc.timestamp()

    log = LiveLog([tmp_path / "first", tmp_path / "standby"])
    logged = [(e.subject, e.sender) for day in log.days for e in log.read(day).events if e.kind == "command"]
    typed = ["bid 260", "take-out s0/m1", "take-out s2", "pause", "resume", "put-back s2", "put-back s0/m1"]
    # A clock that is sped up starts from the true time at each start, so the log's times are not in order.
    assert sorted(logged) == sorted((words, "ada") for words in typed)


def test_the_first_releases_certificates_and_acl_work_even_for_a_site_called_operator(tmp_path):
    arguments = ["certs", "certs", "--site", "operator", "--broker-host", "127.0.0.1"]
    subprocess.run([*RELEASED_REGFLEET, *arguments], cwd=tmp_path, env=release_environment("first"), check=True)
    acl = subprocess.check_output(["git", "show", f"{COMMITS['first']}:deploy/mosquitto/regfleet.acl"], cwd=ROOT)
    (tmp_path / "first.acl").write_bytes(acl)
    configuration = shipped_configuration(tmp_path / "certs")
    fleet = fleet_of(MODULES)
    with SecuredFleet(tmp_path, SPEED) as live:
        fleet = replace(fleet, sites=(replace(fleet.sites[0], name="operator"),))
        live.launch(fleet, configuration.replace(str(SHIPPED / "regfleet.acl"), str(tmp_path / "first.acl")))
        live.start_aggregator("log")
        live.await_step(lambda step: step.sites["operator"].health == "ok" and step.delivered_kw > 49)
        # Neither that site's key nor a viewer's commands anything.
        assert live.ctl("pause", "--timeout-s", 1, role="sites/operator").returncode == 1
        unconfirmed = live.ctl("pause", "--timeout-s", 2, role="viewer")
        assert (unconfirmed.returncode, "Nobody confirmed" in unconfirmed.stderr) == (1, True)
        assert delivers(50)(live.samples[-1][1]) and not live.commands_s


@pytest.mark.parametrize(
    ("arguments", "code", "complaint"),
    [
        (["pause", "--timeout-s", 0.3], 1, "No connection to mqtt://127.0.0.1"),
        (["bid"], 2, "bid KW"),
        (["bid", "1,500"], 2, "such as 1500 or 1.5MW"),
        (["bid", "nan"], 2, "such as 1500"),
        (["bid", "--", "-5"], 2, "from 0"),
        (["pause", "north"], 2, "Write: regfleet ctl --broker URL pause"),
        (["take-out", "north/#/\n"], 2, "is not SITE[/MODULE]"),
        (["forget", "north/a"], 2, "is not SITE"),
        (["pause", "--sender", "a\nb"], 2, "printable"),
    ],
)
def test_ctl_exits_1_if_nobody_answers_and_2_on_bad_input(arguments, code, complaint):
    done = CliRunner().invoke(main, ["ctl", "--broker", f"mqtt://127.0.0.1:{free_port()}", *map(str, arguments)])
    assert (done.exit_code, complaint in done.stderr) == (code, True), done.stderr

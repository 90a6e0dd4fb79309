"""TLS, client certificates and passwords, from the command line's options down to a real Mosquitto."""

import logging
import subprocess

import click
import pytest
import trustme
from cryptography.hazmat.primitives import serialization

from common.bus.endpoint import parse_endpoint
from common.bus.link import Link
from common.errors import InputError
from regfleet.cli import main
from regfleet.cli.link_options import link_options
from regfleet.hosting.certs import make_certificates
from tests.support.mosquitto import mosquitto, shipped_configuration
from tests.support.programs import program, wait_until

PASSWORD = "correct hörse #1"


def endpoint_from(*arguments):
    command = click.command()(link_options()(lambda endpoint, topics: endpoint))
    return command.main([str(argument) for argument in arguments], standalone_mode=False)


def outcome(endpoint):
    """An empty string if the link comes up, else its problem."""
    link = Link(endpoint, "test", ["regfleet/aggregator/status"])
    untried = link.problem
    wait_until(lambda: link.poll(0.05) or link.connected or link.problem != untried, 30, "an outcome")
    problem = "" if link.connected else link.problem
    link.close()
    return problem


@pytest.fixture(scope="module")
def certs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("certs")
    make_certificates(folder, ["north"], ["127.0.0.1"])
    trustme.CA().cert_pem.write_to_path(folder / "other-ca.crt")
    return folder


@pytest.fixture(scope="module")
def tls_port(certs):
    with mosquitto(certs, shipped_configuration(certs)) as port:
        yield port


@pytest.fixture(scope="module")
def password_port(certs):
    """The shipped configuration with the changes that docs/security.md gives for passwords."""
    passwords = certs / "passwords"
    passwords.write_text(f"north:{PASSWORD}\n", encoding="utf-8")
    passwords.chmod(0o600)
    subprocess.run([program("mosquitto_passwd"), "-U", passwords], check=True)
    by_certificate = "require_certificate true\nuse_identity_as_username true\n"
    with mosquitto(certs, shipped_configuration(certs).replace(by_certificate, f"password_file {passwords}\n")) as port:
        yield port


def north(certs):
    return "--cert-file", certs / "sites/north/cert.pem", "--key-file", certs / "sites/north/key.pem"


@pytest.mark.parametrize(
    ("host", "ca", "problem"),
    [
        ("127.0.0.1", "ca/ca.crt", ""),
        ("127.0.0.1", "other-ca.crt", "certificate verify failed"),
        ("127.0.0.1", None, "certificate verify failed"),
        ("localhost", "ca/ca.crt", "not valid for 'localhost'"),
    ],
)
def test_the_broker_must_prove_its_authority_and_its_name(certs, tls_port, host, ca, problem, caplog):
    trust = ["--ca-file", certs / ca] if ca else []
    found = outcome(endpoint_from("--broker", f"mqtts://{host}:{tls_port}", *trust, *north(certs)))
    assert bool(found) == bool(problem)
    assert problem in found
    assert problem in caplog.text


def test_a_link_without_a_certificate_or_without_tls_is_refused(certs, tls_port):
    assert outcome(endpoint_from("--broker", f"mqtts://127.0.0.1:{tls_port}", "--ca-file", certs / "ca/ca.crt"))
    assert outcome(endpoint_from("--broker", f"mqtt://127.0.0.1:{tls_port}"))


def test_a_large_message_crosses_tls_whole(certs, tls_port):
    def link(party, *subscriptions):
        files = [certs / party / name for name in ("ca.crt", "cert.pem", "key.pem")]
        return Link(parse_endpoint(f"mqtts://127.0.0.1:{tls_port}", *files), party, subscriptions)

    site, viewer, payload = link("sites/north"), link("viewer", "#"), bytes(range(256)) * 4000
    wait_until(lambda: site.poll(0) or viewer.poll(0) or (site.connected and viewer.connected))
    site.publish("regfleet/sites/north/telemetry", payload)
    assert [message.payload for message in wait_until(lambda: site.poll(0) or viewer.poll(0.05))] == [payload]
    site.close()
    viewer.close()


def test_an_encrypted_key_needs_its_password_and_never_prompts(certs, tls_port, tmp_path, monkeypatch):
    key = serialization.load_pem_private_key((certs / "sites/north/key.pem").read_bytes(), None)
    encryption = serialization.BestAvailableEncryption(PASSWORD.encode())
    pem = key.private_bytes(serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, encryption)
    (tmp_path / "key.pem").write_bytes(pem)
    arguments = ["--broker", f"mqtts://127.0.0.1:{tls_port}", "--ca-file", certs / "ca/ca.crt", *north(certs)[:3]]
    with pytest.raises(InputError, match="REGFLEET_KEY_PASSWORD"):
        endpoint_from(*arguments, tmp_path / "key.pem")
    monkeypatch.setenv("REGFLEET_KEY_PASSWORD", PASSWORD)
    assert outcome(endpoint_from(*arguments, tmp_path / "key.pem")) == ""


@pytest.mark.parametrize("source", ["environment", "file"])
@pytest.mark.parametrize(("password", "accepted"), [(PASSWORD, True), ("wrong horse", False)])
def test_a_password_is_checked_and_never_logged(
    certs, password_port, source, password, accepted, tmp_path, monkeypatch, caplog
):
    caplog.set_level(logging.DEBUG)
    arguments = ["--broker", f"mqtts://127.0.0.1:{password_port}", "--ca-file", certs / "ca/ca.crt"]
    if source == "file":
        (tmp_path / "password").write_text(password + "\r\n", encoding="utf-8-sig")
        arguments += ["--password-file", tmp_path / "password"]
    else:
        monkeypatch.setenv("REGFLEET_PASSWORD", password)
    endpoint = endpoint_from(*arguments, "--username", "north")
    problem = outcome(endpoint)
    assert problem == "" if accepted else "Not authorized" in problem
    assert password not in f"{caplog.text} {endpoint} {endpoint!r}"


def test_a_broker_with_passwords_still_refuses_anonymous_clients(certs, password_port):
    endpoint = endpoint_from("--broker", f"mqtts://127.0.0.1:{password_port}", "--ca-file", certs / "ca/ca.crt")
    assert "Not authorized" in outcome(endpoint)


@pytest.mark.parametrize("name", ["agent", "aggregator", "ctl", "dashboard", "simulate"])
def test_no_option_takes_a_password(name):
    flags = [flag for option in main.get_command(None, name).params for flag in option.opts]
    assert [flag for flag in flags if "pass" in flag] == ["--password-file"]


def test_a_password_in_the_url_is_refused_and_not_repeated():
    with pytest.raises(InputError, match="REGFLEET_PASSWORD") as error:
        endpoint_from("--broker", "mqtts://north:hunter2@127.0.0.1")
    assert "hunter2" not in str(error.value)


def test_certificates_with_a_plain_url_are_refused(certs):
    with pytest.raises(InputError, match="Write mqtts://"):
        endpoint_from("--broker", "mqtt://127.0.0.1", *north(certs))


def test_a_key_that_is_not_the_certificates_is_named(certs):
    with pytest.raises(InputError, match=r"viewer/key\.pem"):
        endpoint_from("--broker", "mqtts://127.0.0.1", *north(certs)[:3], certs / "viewer/key.pem")


@pytest.mark.parametrize(
    ("url", "warns"),
    [
        ("mqtt://broker.invalid", True),
        ("mqtt://localhost.invalid", True),
        ("mqtts://broker.invalid", False),
        ("mqtt://LocalHost", False),
        ("mqtt://127.0.0.1", False),
        ("mqtt://[::1]", False),
    ],
)
def test_plain_mqtt_to_another_host_warns(url, warns, caplog):
    Link(parse_endpoint(url), "test", [])  # a link connects only when it is polled
    assert ("is not encrypted" in caplog.text) == warns

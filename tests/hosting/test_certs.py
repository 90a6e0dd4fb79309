"""`regfleet certs`. OpenSSL judges what it makes."""

import datetime as dt
import shutil
import ssl
import stat
import subprocess

import pytest
from click.testing import CliRunner
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from common.bus.certificates import chain_expiry_s, expiry_s
from regfleet.cli import main
from tests.support.programs import program


def certs(folder, *arguments):
    return CliRunner().invoke(main, ["certs", str(folder), *arguments])


def files(folder):
    return {str(path.relative_to(folder)): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.fixture
def folder(tmp_path):
    result = certs(tmp_path, "--fleet", "five-sites", "--broker-host", "Broker.example", "--broker-host", "::1")
    assert result.exit_code == 0, result.output
    return tmp_path


def shake_hands(server_folder, client_folder, host):
    """A mutual handshake in memory, with the checks that Python 3.13 makes by default. Returns the client's name."""
    ends, to_server, to_client = [], ssl.MemoryBIO(), ssl.MemoryBIO()
    for protocol, own in ((ssl.PROTOCOL_TLS_CLIENT, client_folder), (ssl.PROTOCOL_TLS_SERVER, server_folder)):
        context = ssl.SSLContext(protocol)
        context.verify_mode = ssl.CERT_REQUIRED
        context.verify_flags |= ssl.VERIFY_X509_STRICT | ssl.VERIFY_X509_PARTIAL_CHAIN
        context.load_verify_locations(own / "ca.crt")
        context.load_cert_chain(own / "cert.pem", own / "key.pem")
        ends.append(context)
    client = ends[0].wrap_bio(to_client, to_server, server_hostname=host)
    server = ends[1].wrap_bio(to_server, to_client, server_side=True)
    for end in (client, server) * 3:
        try:
            end.do_handshake()
        except ssl.SSLWantReadError:
            continue
    return server.getpeercert()["subject"][0][0][1]


@pytest.mark.parametrize("party", ["aggregator", "gateway", "operator", "viewer", "sites/harbor"])
def test_certificates_pass_strict_verification(folder, party):
    for host in ("broker.example", "::1"):
        assert shake_hands(folder / "broker", folder / party, host) == party.removeprefix("sites/")


def test_a_site_cannot_pose_as_the_broker_even_if_it_is_named_like_the_host(tmp_path):
    certs(tmp_path, "--site", "broker", "--broker-host", "broker")
    assert shake_hands(tmp_path / "broker", tmp_path / "sites/broker", "broker") == "broker"
    with pytest.raises(ssl.SSLCertVerificationError):
        shake_hands(tmp_path / "sites/broker", tmp_path / "viewer", "broker")


def test_keys_are_private_and_all_different(folder):
    keys = [path for path in folder.rglob("*.*") if b"PRIVATE KEY" in path.read_bytes()]
    assert len({path.read_bytes() for path in keys}) == len(keys) == 11
    assert {stat.S_IMODE(path.stat().st_mode) for path in keys} == {0o600}


def test_adding_a_site_changes_no_existing_file(folder):
    before = files(folder)
    result = certs(folder, "--site", "quarry-2")
    assert before.items() <= files(folder).items()
    assert [line.split()[0] for line in result.stdout.splitlines()].count("made") == 1
    assert shake_hands(folder / "broker", folder / "sites/quarry-2", "broker.example") == "quarry-2"


def test_replacing_revokes_every_earlier_certificate_and_touches_no_other_party(folder, tmp_path_factory):
    before, old = files(folder), tmp_path_factory.mktemp("old")
    for name in ("first", "second"):
        shutil.copy(folder / "sites/north/cert.pem", old / name)
        assert certs(folder, "--replace", "north").exit_code == 0
    changed = {name for name, content in files(folder).items() if content != before[name]}
    assert changed == {"sites/north/cert.pem", "sites/north/key.pem", "ca/crl.pem", "broker/crl.pem"}
    verify = [program("openssl"), "verify", "-x509_strict", "-crl_check", "-CAfile", "ca/ca.crt"]
    for cert, revoked in ((old / "first", True), (old / "second", True), ("sites/north/cert.pem", False)):
        result = subprocess.run([*verify, "-CRLfile", "broker/crl.pem", cert], cwd=folder, capture_output=True)
        assert (bool(result.returncode), b"revoked" in result.stdout + result.stderr) == (revoked, revoked)


def test_a_renewed_broker_keeps_its_names_unless_new_ones_are_given(folder):
    certs(folder, "--replace", "broker", "--days", "10")
    shake_hands(folder / "broker", folder / "viewer", "broker.example")
    cert = x509.load_pem_x509_certificate((folder / "broker/cert.pem").read_bytes())
    assert (cert.not_valid_after_utc - cert.not_valid_before_utc).days in (10, 11)
    certs(folder, "--replace", "broker", "--broker-host", "new.example")
    shake_hands(folder / "broker", folder / "viewer", "new.example")


@pytest.mark.parametrize(
    ("lost", "arguments", "message"),
    [
        (None, "--site ../up", "letters, digits"),
        (None, "--site aggregator", "names a role"),
        (None, "--site operator", "names a role"),
        (None, "--site a+", "letters, digits"),
        (None, "--replace nort", "Did you mean north?"),
        (None, "--broker-host other.example", "--replace broker"),
        (None, "--replace broker --broker-host mqtts://broker:8883", "no scheme or port"),
        ("ca/ca.key", "--site new", "ca.key: cannot be read"),
        ("ca/ca.*", "--site new", "ca.key: cannot be read"),
        ("ca/crl.pem", "--site new", "crl.pem: cannot be read"),
        ("viewer/cert.pem", "--site new", "--replace viewer"),
    ],
)
def test_bad_input_exits_2_and_changes_nothing(folder, lost, arguments, message):
    for path in folder.glob(lost) if lost else ():
        path.unlink()
    before = files(folder)
    result = certs(folder, *arguments.split())
    assert (result.exit_code, files(folder)) == (2, before)
    assert message in result.stderr


def test_a_site_that_was_called_operator_keeps_its_certificate_and_the_role_waits(folder, caplog):
    (folder / "operator").rename(folder / "sites/operator")
    before = files(folder)
    assert certs(folder, "--site", "operator").exit_code == 0
    assert files(folder) == before and "could command the fleet" in caplog.text

    assert certs(folder, "--replace", "operator").exit_code == 0
    shutil.rmtree(folder / "sites/operator")
    assert certs(folder).exit_code == 0
    assert shake_hands(folder / "broker", folder / "operator", "broker.example") == "operator"
    revoked = x509.load_pem_x509_crl((folder / "broker/crl.pem").read_bytes())
    old = x509.load_pem_x509_certificate(before["sites/operator/cert.pem"])
    assert [entry.serial_number for entry in revoked] == [old.serial_number]


def test_a_damaged_authority_is_never_replaced(folder):
    (folder / "ca/ca.key").write_text("half a key")
    result = certs(folder, "--site", "new")
    assert (result.exit_code, (folder / "ca/ca.key").read_text()) == (2, "half a key")


def test_the_first_run_asks_for_the_brokers_name(tmp_path):
    result = certs(tmp_path / "certs", "--site", "north")
    assert (result.exit_code, list(tmp_path.iterdir())) == (2, [])
    assert "--broker-host is missing" in result.stderr


def test_the_expiry_that_a_process_reports_is_the_one_that_a_library_reads(folder):
    key = ec.generate_private_key(ec.SECP256R1())
    name, far = x509.Name.from_rfc4514_string("CN=far"), dt.datetime(2061, 2, 3, 4, 5, 6, tzinfo=dt.UTC)
    builder = x509.CertificateBuilder(name, name, key.public_key(), 1, dt.datetime(2020, 1, 1), far)
    (folder / "far.pem").write_bytes(builder.sign(key, hashes.SHA256()).public_bytes(serialization.Encoding.PEM))
    paths = [folder / name for name in ("far.pem", "ca/ca.crt", "broker/cert.pem", "sites/north/cert.pem")]
    ends_s = [x509.load_pem_x509_certificate(path.read_bytes()).not_valid_after_utc.timestamp() for path in paths]
    assert [expiry_s(path) for path in paths] == ends_s

    (folder / "all.pem").write_bytes(b"".join(path.read_bytes() for path in paths))
    assert (chain_expiry_s(folder / "all.pem"), expiry_s(folder / "all.pem")) == (min(ends_s), None)
    assert expiry_s(None) is expiry_s(folder / "ca/ca.key") is expiry_s(folder / "absent") is None

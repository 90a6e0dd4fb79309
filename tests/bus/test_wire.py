"""What comes off the wire is a valid message or a counted drop, and nothing else."""

import logging
from dataclasses import replace

import msgpack
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bess_agent.lock_step import LockStepAgent
from common.bus import wire
from common.bus.messages import Setpoint, Status, Telemetry
from common.fleet.fleet_file import load_fleet
from common.fleet.settings import Settings

SETPOINT = Setpoint("aggregator", "agent", 7, -12.5, [1.0], 6.0, 3)


@pytest.fixture(scope="module")
def telemetry():
    return replace(LockStepAgent(load_fleet("five-sites").sites[0], Settings(), 2.0, "agent").latest, lock_step=False)


def changed(message, **changes):
    return msgpack.packb(msgpack.unpackb(wire.encode(message)) | changes)


def refusal(kind, payload):
    with pytest.raises(wire.BadMessage) as caught:
        wire.decode(kind, payload)
    return caught.value.kind


def test_a_setpoint_written_from_the_protocol_page_is_understood():
    fields = {"format": 1, "aggregator_boot": "aggregator", "agent_boot": "agent", "step": 7, "power_kw": -12.5}
    fields |= {"forecast_kw": [1], "lifetime_s": 6, "echo": 3, "added_in_a_later_release": True}
    assert wire.decode(Setpoint, msgpack.packb(fields)) == SETPOINT


def test_telemetry_survives_the_trip_and_offers_have_at_most_32_points(telemetry):
    assert wire.decode(Telemetry, wire.encode(telemetry)) == telemetry
    assert 2 <= len(telemetry.discharge.offer) / 16 <= 32


@pytest.mark.parametrize(
    ("payload", "kind"),
    [
        (b"", "malformed"),
        (b"\xc1", "malformed"),
        (b"\x91" * 5000, "malformed"),
        (msgpack.packb([1]), "malformed"),
        (bytes((1 << 20) + 1), "oversized"),
        (changed(SETPOINT, format=2), "version"),
        (changed(SETPOINT, format=True), "version"),
        (changed(SETPOINT, power_kw=float("nan")), "invalid"),
        (changed(SETPOINT, power_kw="5"), "invalid"),
        (changed(SETPOINT, forecast_kw=[float("inf")]), "invalid"),
        (changed(SETPOINT, forecast_kw=[0.0] * 151), "invalid"),
        (changed(SETPOINT, lifetime_s=-1), "invalid"),
    ],
    ids=range(12),
)
def test_a_bad_setpoint_is_dropped_for_its_reason(payload, kind):
    assert refusal(Setpoint, payload) == kind


@pytest.mark.parametrize("points", [[0, np.nan], [5, 1, 4, 2], [-1, 0], [1], list(range(66))])
def test_an_offer_must_be_short_finite_and_rising(telemetry, points):
    charge = replace(telemetry.charge, offer=np.array(points, "<f8").tobytes())
    assert refusal(Telemetry, wire.encode(replace(telemetry, charge=charge))) == "invalid"


def test_module_states_must_be_finite(telemetry):
    assert refusal(Telemetry, changed(telemetry, modules=np.full(8, np.inf).tobytes())) == "invalid"


@pytest.mark.parametrize("learned", [np.zeros(12), np.full(11, np.nan)])
def test_learned_values_must_be_whole_finite_rows(telemetry, learned):
    assert refusal(Telemetry, changed(telemetry, learned=learned.tobytes())) == "invalid"


@pytest.mark.parametrize("points", [[50, 1], [50, np.nan, 0], [50, 0, 0, 49.9, 0, 0], [50, 0, 0] * 257])
def test_a_curve_must_be_short_finite_and_in_order(telemetry, points):
    curve = np.array(points, "<f8").tobytes()
    assert refusal(Setpoint, changed(SETPOINT, curve=curve)) == refusal(Telemetry, changed(telemetry, curve=curve))
    assert refusal(Setpoint, changed(SETPOINT, curve=curve)) == "invalid"


@given(place=st.floats(0, 1, exclude_max=True), noise=st.binary(min_size=1, max_size=9))
def test_damage_raises_nothing_but_a_drop(telemetry, place, noise):
    for message in (SETPOINT, telemetry, Status("boot", True, ["a"])):
        payload = wire.encode(message)
        at = int(place * len(payload))
        try:
            decoded = wire.decode(type(message), payload[:at] + noise + payload[at + len(noise) :])
        except wire.BadMessage:
            continue
        assert wire.decode(type(message), wire.encode(decoded)) == decoded


@pytest.mark.parametrize(
    ("payload", "value"), [(b"0.25", 0.25), (b" -1.019\r\n", -1), (msgpack.packb({"format": 1, "value": 0.5}), 0.5)]
)
def test_the_signal_is_text_or_a_map(payload, value):
    assert wire.decode_signal(payload) == value


@pytest.mark.parametrize("payload", [b"nan", b"inf", b"55", b"up", b""])
def test_a_signal_that_is_no_number_or_in_another_unit_is_dropped(payload):
    with pytest.raises(wire.BadMessage):
        wire.decode_signal(payload)


def test_a_flood_is_counted_in_full_and_logged_once(caplog):
    drops = wire.Drops()
    with caplog.at_level(logging.WARNING):
        for _ in range(1000):
            drops.add("topic", wire.BadMessage("malformed", "not a map"))
    assert (drops.total, len(caplog.records)) == (1000, 1)

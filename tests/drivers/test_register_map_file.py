"""Register maps and addresses as people write them."""

from pathlib import Path

import pytest

from bess_agent.drivers.register_map.file import load_register_map
from bess_agent.drivers.wiring import wire
from common.errors import InputError
from tests.drivers.rig import at, yard
from tests.drivers.vendor import EXAMPLE_MAP, write_map


@pytest.mark.parametrize(
    "saved",
    [
        EXAMPLE_MAP.replace("\n", "\r\n").encode("utf-8-sig"),
        EXAMPLE_MAP.encode("utf-16"),
        f"```toml\n{EXAMPLE_MAP}```\n".replace(" = ", "\xa0= ").encode(),
        ("# Wechselrichter Süd, 25 °C\n" + EXAMPLE_MAP).encode("cp1252"),
        EXAMPLE_MAP.replace('"int32"', '"S32"').replace('"kW"', '"KW"').replace("low-first", "Low First").encode(),
    ],
    ids=["windows", "utf-16", "pasted", "western", "spelling"],
)
def test_a_map_reads_the_same_however_it_was_saved(tmp_path, saved):
    clean = load_register_map(Path(path := write_map(tmp_path)))
    Path(path).write_bytes(saved)
    assert load_register_map(Path(path)) == clean


def test_addresses_count_as_the_manual_does(tmp_path):
    (path := tmp_path / "meter.toml").write_text(
        "first_address = 40001\nfirst_input_address = 30001\n"
        '[frequency]\naddress = 30071\ntable = "input"\ntype = "u16"\nscale_address = 30072\n'
        '[temperature]\naddress = 40001\ntype = "float"\nunit = "°C"\n'
    )
    found = {name: (register.table, register.address) for name, register in load_register_map(path).registers.items()}
    assert found == {"frequency": (4, 70), "frequency scale": (4, 71), "temperature": (3, 0)}


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ({"format": 2}, "format is 2, .* Upgrade"),
        ({"soc": None, "sco": "{ address = 1 }"}, 'unknown key "sco". Did you mean soc'),
        ({"soc": None}, r"\[soc\] is missing"),
        ({"soc": 102}, "soc is 102, but it must be a table"),
        ({"soc": '{ address = 102, type = "uint16", format = 1 }'}, "soc: format does not belong here"),
        ({"soc": '{ address = 101, type = "uint16" }'}, "power and soc share a register"),
        ({"soc": '{ address = 400102, type = "uint16" }'}, "soc: address is 400102, but it must be from 0 to 65535"),
        ({"power": '{ address = 100, type = "int32" }'}, "power: unit is missing"),
        ({"power": '{ address = 100, type = "int32", unit = "mW" }'}, 'power: unit is "mW"'),
        ({"power": '{ address = 100, type = "int32", unit = "W", scale = -1 }'}, 'write positive = "charge"'),
        ({"setpoint": '{ address = 200, type = "uint32", unit = "W" }'}, "setpoint: type is uint32, which has no sign"),
        ({"setpoint": '{ address = 209, type = "int32", unit = "W" }'}, "share a register"),
        ({"charge_setpoint": '{ address = 202, type = "uint16", unit = "W" }'}, "both setpoint and charge_setpoint"),
        ({"enable": "[{ address = 210, value = 70000 }]"}, "enable 1: value is 70000, which does not fit"),
        ({"alarms": "[{ address = 115, mask = 0x10000 }]"}, "alarms 1: mask is 0x10000, which does not fit"),
        ({"alarms": f"[{'{ address = 1 },' * 65}]"}, "above the limit of 64"),
        ({"watchdog": "{ timeout_s = 5 }"}, "watchdog: kind is missing"),
        ({"watchdog": '{ kind = "setpoint", timeout_s = 3600 }'}, "timeout_s is 3600, but it must be at most 600"),
        (
            {"soc": '{ address = [102, 103], type = "uint16" }'},
            "soc: address is a list, but only a reading that adds up",
        ),
        ({"soc": '{ address = 102, type = "uint16", none = 70000 }'}, "soc: none is 70000, which does not fit"),
        ({"power": '{ address = [99, 100], type = "int32", unit = "W" }'}, "power and power #2 share a register"),
        ({"setpoint": '{ address = [200, 202], type = "int32", unit = "W" }'}, "several addresses need each"),
        ({"enable": "[{ address = 210, value = 2, until = { address = 116 } }]"}, "until is only for when"),
        ({"enable": '[{ address = 210, value = 2, when = "run", until = { ok = [1] } }]'}, "until: address is missing"),
        (
            {"copy": '[{ reading = "soc", address = 205, type = "uint16", unit = "A" }]'},
            "copy 1: unit is A, but that of",
        ),
        (
            {"setpoint": '{ address = [200, 204], each = "whole", type = "int32", unit = "W" }', "one_request": "true"},
            "not next to each",
        ),
        ({"least_gap_s": 5}, "least_gap_s leaves no time to feed the watchdog"),
        ({"only_changes": "true", "watchdog": '{ kind = "setpoint", timeout_s = 9 }'}, "only_changes is true, but"),
        ({"unconfirmed": '{ sing = "It is a guess." }'}, 'unconfirmed: unknown key "sing". Did you mean sign'),
        ({"watchdog": None}, r"no \[watchdog\], .* allow_no_watchdog = true"),
    ],
)
def test_a_mistake_in_a_map_is_named_once(tmp_path, lines, message):
    path = write_map(tmp_path, **lines)
    with pytest.raises(InputError, match=f'module "m0": .*pcs.toml.*{message}') as error:
        wire(yard(at(502, 1, register_map=path), at(502, 2, register_map=path)).sites[0])
    assert len(str(error.value).splitlines()) == 1


@pytest.mark.parametrize(
    ("modules", "message"),
    [
        ([at(502, serial_port="/dev/a")], "both modbus_host and serial_port"),
        ([{"serial_port": "/dev/a", "modbus_unit": 0}], "0 would command every unit"),
        ([{"serial_port": "/dev/a"}, {"serial_port": "/dev/./a"}], 'also the address of "m0"'),
        ([{"serial_port": "/dev/a"}, {"serial_port": "/dev/a", "serial_baud": 19200}], "not its serial_baud"),
        ([at(502, register_map="nowhere.toml")], "nowhere.toml: no such file"),
    ],
)
def test_a_mistake_in_an_address_is_named(modules, message):
    with pytest.raises(InputError, match=message):
        wire(yard(*modules).sites[0])

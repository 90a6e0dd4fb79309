"""Mocks of commercial devices, written from their vendors' register lists and not from the shipped maps.

Each runs exactly at what its registers ask for, on a clock of its own. It refuses an address that is not in its list.
"""

import contextlib
import math
import socketserver
import struct
import threading
from typing import ClassVar

OWN_RULES_KW = 1.7  # what a device does that returns to self-consumption
_CODES = {"i16": "h", "u16": "H", "i32": "i", "u32": "I", "f32": "f"}


class Mock:
    """`writable` and what `readings` gives are by address, with each value's type. `requests` has when each came."""

    rated_kw, unit_id, gap_s, low_first, reads_inputs = 10.0, 1, 0.0, False, False
    writable: ClassVar = {}
    write_only = ()
    ends_at_kw, timeout_s = 0.0, math.inf  # when, and how, it ends after the last request of a dead controller
    soc = 0.62

    def __init__(self, clock):
        self.clock, self.lock = clock, threading.RLock()
        self.held = dict.fromkeys(self.writable, 0)
        self.requests, self.writes, self.powers_kw = [], [], []
        self.ends_s, self.expired = math.inf, False
        self.others = {}

    @property
    def power_kw(self):
        with self.lock:
            if self.clock() >= self.ends_s:
                self.ends_s, self.expired = math.inf, True
                self.expire()
            return self.ends_at_kw if self.expired else self.asked_kw()

    def feed(self, timeout_s):
        self.ends_s, self.expired = self.clock() + timeout_s if timeout_s else math.inf, False

    def expire(self):
        pass

    def took(self, addresses, function):
        """After a write. False refuses it."""

    def was_asked(self):
        pass

    def answer(self, pdu):
        function, address, count = struct.unpack_from(">BHH", pdu)
        with self.lock:
            power_kw = self.power_kw
            self.requests.append(self.clock())
            self.was_asked()
            if function in (3, 4):
                values = self.readings(power_kw) if (function == 4) == self.reads_inputs else {}
                if function == 3:
                    values |= {at: (self.writable[at], v) for at, v in self.held.items() if at not in self.write_only}
                image = {at + i: word for at, each in values.items() for i, word in enumerate(self._words(*each))}
                if address not in image or address + count - 1 not in image:
                    return bytes([function | 0x80, 2])
                words = [image.get(at, 0xFFFF) for at in range(address, address + count)]
                return struct.pack(f">BB{count}H", function, 2 * count, *words)
            words, written = list(struct.unpack_from(f">{count}H", pdu, 6) if function == 16 else [count]), {}
            while words:
                size = struct.calcsize(_CODES[self.writable[address]]) // 2 if address in self.writable else 99
                if size > len(words):
                    return bytes([function | 0x80, 2])
                ordered = words[:size][:: -1 if self.low_first else 1]
                (written[address],) = struct.unpack(
                    ">" + _CODES[self.writable[address]], struct.pack(f">{size}H", *ordered)
                )
                address, words = address + size, words[size:]
            before, self.held = self.held, self.held | written
            if self.took(set(written), function) is False:
                self.held = before
                return bytes([function | 0x80, 3])
            self.writes += written
            self.powers_kw.append(self.power_kw)
            return pdu[:5]

    def _words(self, kind, value):
        raw = struct.pack(">" + _CODES[kind], value if kind == "f32" else round(value))
        return struct.unpack(f">{len(raw) // 2}H", raw)[:: -1 if self.low_first else 1]


@contextlib.contextmanager
def serving(mock):
    """Gives the TCP port of the mock, and of the `others` beside it."""

    class Handler(socketserver.StreamRequestHandler):
        disable_nagle_algorithm = True

        def handle(self):
            with contextlib.suppress(OSError):
                while len(header := self.rfile.read(7)) == 7:
                    pdu = self.rfile.read(int.from_bytes(header[4:6]) - 1)
                    unit = ({mock.unit_id: mock} | mock.others).get(header[6])
                    answer = unit.answer(pdu) if unit else bytes([pdu[0] | 0x80, 11])
                    self.wfile.write(header[:4] + struct.pack(">HB", len(answer) + 1, header[6]) + answer)

    with socketserver.ThreadingTCPServer(("127.0.0.1", 0), Handler) as server:
        server.daemon_threads = True
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        try:
            yield server.server_address[1]
        finally:
            server.shutdown()


class Bms(Mock):
    """A made-up one. `MAP` describes it."""

    MAP = """
    soc = { address = 1, type = "uint16", scale = 0.1 }
    charge_limit = { address = 2, type = "uint16", unit = "A" }
    discharge_limit = { address = 3, type = "uint16", unit = "A" }
    dc_voltage = { address = 4, type = "uint16" }
    max_voltage = { address = 5, type = "uint16" }
    min_voltage = { address = 6, type = "uint16" }
    alarms = [{ name = "cell fault", address = 7 }]
    """
    charge_a, discharge_a, fault = 35, 37, 0

    def asked_kw(self):
        return 0.0

    def readings(self, power_kw):
        values = 1000 * self.soc, self.charge_a, self.discharge_a, 800, 900, 650, self.fault
        return {at: ("u16", value) for at, value in enumerate(values, 1)}


class NeedsLimits(Mock):
    """It runs no harder than the currents that it has been told, at 800 V."""

    def within_limits(self, power_kw):
        charge_a, discharge_a = self.limits_a
        return min(max(power_kw, -0.8 * charge_a), 0.8 * discharge_a)


class Sinexcel(NeedsLimits):
    rated_kw, timeout_s, write_only, on = 30.0, 10.0, (650, 653), False
    writable: ClassVar = {135: "i16", 327: "u16", 650: "u16", 653: "u16", 811: "u16", 812: "u16"}

    @property
    def limits_a(self):
        return self.held[811] / 10, self.held[812] / 10

    def asked_kw(self):
        return self.within_limits(self.held[135] / 10) * self.on

    def readings(self, power_kw):
        return {32: ("u16", 1 << 2 if self.on else 1 << 7), 107: ("u16", 4998), 122: ("i16", 100 * power_kw)}

    def was_asked(self):
        self.feed(self.held[327])

    def expire(self):
        self.on, self.held[653] = False, 0

    def took(self, addresses, function):
        self.on |= 650 in addresses and self.held[650] == self.held[653] == 1
        return function == 6


class Refustore(NeedsLimits):
    """It takes 3 s to leave standby, and ignores an order to connect until then."""

    rated_kw, timeout_s, set_kw, connected, started_s = 88.0, 30.0, 0.0, False, math.inf
    writable: ClassVar = {40187: "i16", 40191: "u16", 40229: "u16", 40231: "u16", 40232: "u16", 40233: "u16"}

    @property
    def limits_a(self):
        return self.held[40232] / 100, self.held[40233] / 100

    def asked_kw(self):
        return self.within_limits(self.set_kw) * self.connected

    def readings(self, power_kw):
        state = 4 if self.connected else 9 if self.clock() >= self.started_s else 3 if self.started_s < math.inf else 8
        measured = {40084: 100 * power_kw, 40085: 1, 40086: 4998, 40087: -2, 40108: state}
        return {at: ("i16", value) for at, value in measured.items()}

    def expire(self):
        self.connected, self.started_s = False, math.inf

    def took(self, addresses, function):
        if 40229 in addresses:
            self.feed(self.timeout_s)
        if 40191 in addresses and self.held[40191] == 1:
            self.set_kw = self.held[40187] / 1000 * self.rated_kw
        if 40231 in addresses and self.held[40231] == 4:
            self.started_s = min(self.started_s, self.clock() + 3)
        self.connected |= 40231 in addresses and self.held[40231] == 1 and self.clock() >= self.started_s


class Kaco(NeedsLimits):
    """Models 1, 64201 and 64202, with their ID registers at 40002, 40070 and 40130."""

    rated_kw, timeout_s, limits_a = 50.0, 20.0, (0, 0)
    writable: ClassVar = {40074: "u16", 40078: "u16", 40079: "i16"} | dict.fromkeys(range(40138, 40146), "u16")

    @property
    def connected(self):
        return self.held[40074] == 11 and (self.held[40138], self.held[40141]) == (6500, 9000)

    def asked_kw(self):
        return self.within_limits(self.held[40079] / 1000 * self.rated_kw) * self.connected

    def readings(self, power_kw):
        chain = {40000: 0x5375, 40001: 0x6E53, 40002: 1, 40003: 66, 40070: 64201, 40071: 58, 40130: 64202, 40131: 14}
        offsets = {5: 11 if self.connected else 8, 35: 100 * power_kw, 37: 4998, 46: -1, 51: 1, 53: -2}
        signed = {40070 + offset: value for offset, value in offsets.items()} | {40136: -1, 40137: -1}
        unsigned = chain | {40146: 0xFFFF, 40147: 0}
        return {at: ("u16", v) for at, v in unsigned.items()} | {at: ("i16", v) for at, v in signed.items()}

    def expire(self):
        self.held[40074] = 8

    def took(self, addresses, function):
        if 40078 in addresses:
            self.feed(self.held[40078])
        if 40145 in addresses and self.held[40145] == 1:
            self.limits_a = self.held[40142] / 10, self.held[40139] / 10


class _GxSettings(Mock):
    writable: ClassVar = {2902: "u16"}

    def asked_kw(self):
        return 0.0

    def readings(self, power_kw):
        return {}


class _GxBattery(Bms):
    def readings(self, power_kw):
        return {307: ("u16", 10 * self.charge_a), 308: ("u16", 10 * self.discharge_a)}


class Victron(Mock):
    rated_kw, unit_id, timeout_s = 15.0, 227, 60.0
    writable: ClassVar = {37: "i16", 38: "u16", 39: "u16", 40: "i16", 41: "i16"}

    def __init__(self, clock):
        super().__init__(clock)
        self.held[38] = self.held[39] = 1
        self.others = {100: _GxSettings(clock), 225: _GxBattery(clock)}

    def phases_kw(self):
        external = self.others[100].held[2902] == 3 and not (self.held[38] or self.held[39] or self.expired)
        return [-self.held[at] / 1000 * external for at in (37, 40, 41)]

    def asked_kw(self):
        return sum(self.phases_kw())

    def readings(self, power_kw):
        phases = {at: ("i16", -100 * kw) for at, kw in zip((12, 13, 14), self.phases_kw(), strict=True)}
        return phases | {9: ("i16", 4998), 30: ("u16", 1000 * self.soc), 32: ("u16", 0)}

    def took(self, addresses, function):
        if addresses & {37, 40, 41}:
            self.feed(60)


class SunnyIsland(Mock):
    rated_kw, unit_id, gap_s, timeout_s, ends_at_kw, set_kw = 6.0, 3, 10.0, 60.0, OWN_RULES_KW, OWN_RULES_KW
    writable: ClassVar = {40149: "i32", 40151: "u32", 41193: "u32", 41195: "u32"}
    write_only, flash = (40149, 40151), (41193, 41195)

    def asked_kw(self):
        return self.set_kw

    def readings(self, power_kw):
        unsigned = {30201: 455, 30803: 4998, 30845: 100 * self.soc}
        return {30775: ("i32", 1000 * power_kw)} | {at: ("u32", value) for at, value in unsigned.items()}

    def took(self, addresses, function):
        if 40151 in addresses and self.held[40151] == 802:
            self.set_kw = self.held[40149] / 1000
            self.feed(self.held[41195] * (self.held[41193] == 2507))


class TripowerStorageX(Mock):
    rated_kw, timeout_s, flash = 30.0, 60.0, (40210, 41195)
    writable: ClassVar = {40210: "u32", 41195: "u32", 44449: "i32", 44451: "i32"}

    def asked_kw(self):
        return self.held[44449] / 10_000 * self.rated_kw * (self.held[40210] == 1079)

    def readings(self, power_kw):
        return {30775: ("i32", 1000 * power_kw), 30845: ("u32", 100 * self.soc)}

    def took(self, addresses, function):
        if addresses & {44449, 44451}:
            self.feed(self.held[41195])
        return self.held[44449] == self.held[44451]


class Sungrow(Mock):
    gap_s, low_first, reads_inputs, timeout_s, ends_at_kw = 1.0, True, True, 20.0, OWN_RULES_KW
    writable: ClassVar = dict.fromkeys((13049, 13050, 13051, 13079), "u16")

    def asked_kw(self):
        forced_kw = {0xAA: -1, 0xBB: 1}.get(self.held[13050], 0) * self.held[13051] / 1000
        return forced_kw if self.held[13049] == 3 else OWN_RULES_KW

    def readings(self, power_kw):
        return {5213: ("i32", 1000 * power_kw), 5241: ("u16", 4998), 13022: ("u16", 1000 * self.soc)}

    def expire(self):
        self.held[13049] = 0

    def took(self, addresses, function):
        if 13079 in addresses:
            self.feed(self.held[13079])


class Huawei(Mock):
    rated_kw, gap_s, timeout_s, ends_at_kw, set_kw = 5.0, 0.05, 60.0, OWN_RULES_KW, OWN_RULES_KW
    writable: ClassVar = dict.fromkeys((47083, 47087, 47100, 47246), "u16") | {47247: "u32", 47249: "u32"}

    def __init__(self, clock):
        super().__init__(clock)
        self.held[47246] = 1

    def asked_kw(self):
        return self.set_kw

    def readings(self, power_kw):
        limits = {37046: ("u32", 0x7FFFFFFF), 37048: ("u32", 4500)}
        return limits | {32085: ("u16", 4998), 37760: ("u16", 1000 * self.soc), 37765: ("i32", -1000 * power_kw)}

    def expire(self):
        self.held[47100] = 0

    def took(self, addresses, function):
        if 47100 in addresses and self.held[47246] == 0:
            forced_kw = {1: -self.held[47247] / 1000 * self.held[47087], 2: self.held[47249] / 1000}
            self.set_kw = forced_kw.get(self.held[47100], OWN_RULES_KW)
            self.feed(60 * self.held[47083])


class SolarEdge(Mock):
    rated_kw, low_first, timeout_s = 5.0, True, 20.0
    writable: ClassVar = dict.fromkeys((0xE004, 0xE005, 0xE00A, 0xE00D), "u16") | {
        0xE00B: "u32",
        0xE00E: "f32",
        0xE010: "f32",
    }

    def __init__(self, clock):
        super().__init__(clock)
        self.held[0xE00A] = self.held[0xE00D] = 7  # self-consumption

    @property
    def ends_at_kw(self):
        return OWN_RULES_KW if self.held[0xE00A] else 0.0

    def asked_kw(self):
        modes = {0: 0.0, 3: -self.held[0xE00E] / 1000 * self.held[0xE005], 4: self.held[0xE010] / 1000}
        return modes.get(self.held[0xE00D], OWN_RULES_KW) if self.held[0xE004] == 4 else OWN_RULES_KW

    def readings(self, power_kw):
        values = {0xE144: 5000, 0xE146: 5000, 0xE174: -1000 * power_kw, 0xE184: 100 * self.soc}
        return {at: ("f32", value) for at, value in values.items()}

    def expire(self):
        self.held[0xE00D] = self.held[0xE00A]

    def took(self, addresses, function):
        if 0xE00D in addresses:
            self.feed(self.held[0xE00B])


class Sigenergy(Mock):
    """The sign of its setpoint is a guess, as the map's is."""

    unit_id, gap_s, reads_inputs = 247, 1.0, True
    writable: ClassVar = {40001: "i32", 40029: "u16", 40031: "u16"}

    def __init__(self, clock):
        super().__init__(clock)
        self.held[40031] = 2

    def asked_kw(self):
        return self.held[40001] / 1000 if (self.held[40029], self.held[40031]) == (1, 0) else OWN_RULES_KW

    def readings(self, power_kw):
        limits = {30047: ("u32", 8000), 30049: ("u32", 9000)}
        return limits | {30014: ("u16", 1000 * self.soc), 30037: ("i32", -1000 * power_kw)}


class Kostal(Mock):
    """Its web page has external control on, with a timeout of 30 s."""

    unit_id, low_first, timeout_s, ends_at_kw = 71, True, 30.0, OWN_RULES_KW
    writable: ClassVar = {1034: "f32"}

    def asked_kw(self):
        return self.held[1034] / 1000 if self.writes or self.ends_s < math.inf else OWN_RULES_KW

    def readings(self, power_kw):
        return {152: ("f32", 49.98), 210: ("f32", 100 * self.soc), 582: ("i16", 1000 * power_kw)}

    def took(self, addresses, function):
        self.feed(30)


class GoodWe(Mock):
    writable: ClassVar = {47511: "u16", 47512: "u16"}

    def asked_kw(self):
        return {0x0B: -1, 0x0C: 1, 0x08: 0}.get(self.held[47511], 0) * self.held[47512] / 1000

    def readings(self, power_kw):
        return {35123: ("u16", 4998), 35182: ("i32", 1000 * power_kw), 37007: ("u16", 100 * self.soc)}


FAMILIES = {
    "sinexcel-pws2": Sinexcel,
    "refustore-88k": Refustore,
    "kaco-gridsave": Kaco,
    "victron-three-phase": Victron,
    "sma-sunny-island": SunnyIsland,
    "sma-tripower-storage-x": TripowerStorageX,
    "sungrow-sh": Sungrow,
    "huawei-luna2000": Huawei,
    "solaredge-storedge": SolarEdge,
    "sigenergy": Sigenergy,
    "kostal-plenticore": Kostal,
    "goodwe-et": GoodWe,
}

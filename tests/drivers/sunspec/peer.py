"""Units whose registers pysunspec2 lays out and interprets."""

import contextlib
import math
import struct
import threading

from sunspec2.device import Model, get_model_def

from bess_agent.drivers.device import Fault
from bess_agent.drivers.modbus.server import ModbusServer
from tests.drivers.rig import Driver, at, yard
from tests.support.programs import wait_until

TIMER = {"WSetEna": 0, "WSetRvrtTms": 0}
PEER = {
    1: {},
    103: {},
    713: {"SoC": 615, "Pct_SF": -1, "WHRtg": 18, "WH_SF": 4},
    704: TIMER | {"WSetMod": 0, "WSet": 0, "WSetRvrt": 70, "WSetEnaRvrt": 0, "WSet_SF": 2},
    702: {"WMaxRtg": 900, "WMax": 800, "WChaRteMax": 300, "W_SF": 2},
    701: {"W": -1234, "W_SF": 1},
}


def _laid_out(model_id, values):
    """`blocks` among the values are those of the model's repeating group."""
    blocks, definition = values.get("blocks", ()), get_model_def(model_id)["group"]
    if blocks:
        sizes = [sum(point["size"] for point in group["points"]) for group in (definition, definition["groups"][0])]
        name = definition["groups"][0]["name"]
        counted = {"NPrt": len(blocks)} if model_id == 714 else {}
        data = {"ID": model_id, "L": sizes[0] - 2 + sizes[1] * len(blocks), **counted, name: list(blocks)}
        model = Model(model_id, model_len=data["L"], data=data)
    else:
        model = Model(model_id)
    model.L.value = len(model.get_mb()) // 2 - 2
    for name in set(values) - {"blocks"}:
        model.points[name].value = values[name]
    return model


class PeerUnit:
    """Like a strict device, it refuses a write to a point that it lacks. `written` has the name of each point."""

    answers, delay_s = True, 0.0

    def __init__(self, points, base=40000, end_marker=True):
        self.base, self.end = base, b"\xff\xff\0\0" if end_marker else b""
        self.models = {model_id: _laid_out(model_id, values) for model_id, values in points.items()}
        self.written, self.lock = [], threading.RLock()

    def update(self):
        """Before each request."""

    def accepts(self, name, words):
        return True

    def took(self, names):
        """After each write."""

    def read_registers(self, address, count):
        with self.lock:
            self.update()
            image = b"SunS" + b"".join(bytes(model.get_mb()) for model in self.models.values()) + self.end
        first = address - self.base
        inside = first >= 0 and 2 * (first + count) <= len(image)
        return list(struct.unpack_from(f">{count}H", image, 2 * first)) if inside else None

    def write_registers(self, address, registers):
        first = address - self.base - 2
        for model in self.models.values():
            if first < model.L.value + 2:
                break
            first -= model.L.value + 2
        covered = {name: p for name, p in model.points.items() if first <= p.offset < first + len(registers)}
        words = {name: registers[point.offset - first :][: point.len] for name, point in covered.items()}
        if not all(
            p.value is not None and p.pdef.get("access") == "RW" and self.accepts(n, words[n])
            for n, p in covered.items()
        ):
            return False
        with self.lock:
            self.update()
            for name, point in covered.items():
                point.set_mb(struct.pack(f">{point.len}H", *words[name]))
            self.written += covered
            self.took(covered)
        return True


class StorageUnit(PeerUnit):
    """Models 103 and 124. It runs at `own_kw`, the wish of its own rules, as far as the limits in force allow."""

    own_kw, pv_kw, reverts = 0.0, 0.0, True

    def __init__(self, clock, further=None):
        rates = {"OutWRte": 10_000, "InWRte": 10_000, "InOutWRte_SF": -2, "InOutWRte_WinTms": 0, "InOutWRte_RvrtTms": 0}
        storage = {
            "WChaMax": 9000,
            "WChaMax_SF": 1,
            "StorCtl_Mod": 0,
            "ChaState": 5000,
            "ChaState_SF": -2,
            "ChaGriSet": 0,
        }
        inverter = {"W": 0, "W_SF": 1, "Hz": 5001, "Hz_SF": -2, "St": 4, "Evt1": 0}
        super().__init__({1: {"Mn": "Acme", "Md": "Storage 90"}, 103: inverter, 124: storage | rates} | (further or {}))
        self._clock, self._now_s, self._ends_s, self._soc = clock, clock(), math.inf, 0.5

    @property
    def power_kw(self):
        with self.lock:
            self.update()
            return self._battery_kw()

    def _battery_kw(self):
        storage = self.models[124]
        mode, full_kw = storage.StorCtl_Mod.value, storage.WChaMax.cvalue / 1000
        least_kw = -full_kw * (storage.InWRte.cvalue / 100 if mode & 1 else 1)
        most_kw = full_kw * (storage.OutWRte.cvalue / 100 if mode & 2 else 1)
        power_kw = min(max(self.own_kw, least_kw), most_kw)
        return power_kw if storage.ChaGriSet.value else max(power_kw, -self.pv_kw)

    def update(self):
        now_s, storage = self._clock(), self.models[124]
        self._soc -= self._battery_kw() * (min(now_s, self._ends_s) - self._now_s) / 3600 / 200
        if now_s >= self._ends_s:
            storage.StorCtl_Mod.value, self._ends_s = 0 if self.reverts else storage.StorCtl_Mod.value, math.inf
        self._now_s, power_kw = now_s, self._battery_kw()
        storage.ChaState.value = round(10_000 * self._soc)
        self.models[103].W.value = round(100 * (power_kw + self.pv_kw))
        self.show_dc(power_kw)

    def show_dc(self, power_kw):
        """For a hybrid."""

    def took(self, names):
        if "OutWRte" in names or "StorCtl_Mod" in names:
            self._ends_s = self._now_s + (self.models[124].InOutWRte_RvrtTms.value or math.inf)


@contextlib.contextmanager
def serving(*peers):
    server = ModbusServer("127.0.0.1", 0, dict(enumerate(peers, 1)))
    try:
        yield server.port
    finally:
        server.stop()


@contextlib.contextmanager
def driving(peer, **module):
    with serving(peer) as port, Driver(yard(at(port, **module)).sites[0]) as driver:
        wait_until(lambda: driver.column("fault") != [Fault.UNREACHABLE])
        yield driver

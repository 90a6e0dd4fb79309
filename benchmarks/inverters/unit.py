"""A mock SunSpec battery inverter, and the true wear of its cells."""

import collections
import itertools
import math
import random
import struct

KEYS = ("name", "chemistry", "power_kw", "energy_kwh", "current_a", "efficiency", "cycle_life", "soc")
M5BAT = [
    dict(zip(KEYS, row, strict=True))
    for row in [
        ("Pb1", "lead-acid", 630, 1066, 1025, 0.7466, 1500, 0.5848),
        ("Pb2", "lead-acid", 630, 1066, 1025, 0.7886, 1500, 0.6517),
        ("Pb3", "lead-acid", 630, 843, 1022, 0.9032, 2400, 0.5046),
        ("Pb4", "lead-acid", 522, 740, 847, 0.8256, 2400, 0.4238),
        ("LMO1", "lmo", 630, 774, 886, 0.9715, 6000, 0.6165),
        ("LMO2", "lmo", 630, 774, 886, 0.9702, 6000, 0.5233),
        ("LMO3", "lmo", 630, 774, 886, 0.9693, 6000, 0.4537),
        ("LMO4", "lmo", 630, 774, 886, 0.9685, 6000, 0.6396),
        ("LFP", "lfp", 630, 738, 820, 0.9525, 5000, 0.4378),
        ("LTO", "lto", 630, 230, 877, 0.9427, 12000, 0.5265),
    ]
]
# The aging exponent and $/kWh, which the fleet file states.
WEAR = {"lead-acid": (1.3, 226), "lmo": (1.15, 250), "lfp": (1.1, 167), "lto": (1.15, 600)}


def racks(count=3, **changes):
    return [
        dict(zip(KEYS, (f"r{i + 1}", "lfp", 100, 150, 130, 0.95, 4000, 0.5), strict=True)) | changes
        for i in range(count)
    ]


class Unit:
    """One inverter with models 1, 701, 702, 704 and 713. Times are simulated seconds."""

    dead_s = lag_s = wake_s = noise = meter_delay_s = readback_delay_s = idle_kw = sleep_after_s = 0.0
    zero_since = -math.inf
    ramp_kw_s = most_kw = math.inf
    soc_step, longest_read, silent, deaf = 0.0001, 125, False, False
    layout = ((1, 66), (701, 153), (702, 50), (704, 65), (713, 7))

    def __init__(self, spec, **quirks):
        self.spec, self.soc, self.kw, self.t = spec, spec["soc"], 0.0, 0.0
        self.__dict__.update(quirks)
        self.random = random.Random(spec["name"])
        self.controls = [0] * 11  # 704 offsets 22 to 32
        self.shown = collections.deque([(-1e9, list(self.controls))])
        self.orders, self.meter = collections.deque(), collections.deque([(-1e9, 0.0)])
        self.order = self.goal = 0.0
        self.ends = self.awake = math.inf
        self.starts, self.writes, self.same_writes, self.socs = [], [], 0, [self.soc]
        self.at, address = {}, 40002
        for model, length in self.layout:
            self.at[model], address = address, address + 2 + length
        self.end = address

    def reported_kw(self):
        while len(self.meter) > 1 and self.meter[1][0] <= self.t - self.meter_delay_s:
            self.meter.popleft()
        kw = self.meter[0][1] if self.meter_delay_s else self.kw
        return kw + self.random.gauss(0, self.noise * self.spec["power_kw"])

    def reported_soc(self):
        return round(self.soc / self.soc_step) * self.soc_step

    def power_registers(self):
        sf = 2 if self.spec["power_kw"] > 250 else 1
        return round(self.reported_kw() * 1000 / 10**sf), sf

    def refusal(self, function):
        return 0

    def command(self, kw):
        if kw and not self.order:
            self.starts.append(self.t)
        self.order = kw
        self.orders.append((self.t + self.dead_s, kw))

    def advance(self, now):
        while True:
            if self.t >= self.ends:
                self.ends = math.inf
                self.controls[2:4], self.controls[0] = self.controls[4:6], self.controls[8]
                self.shown.append((self.t, list(self.controls)))
                self.command(self.asked_kw())
            while self.orders and self.orders[0][0] <= self.t:
                kw = self.orders.popleft()[1]
                if kw and not self.goal and self.t - self.zero_since >= self.sleep_after_s:
                    self.awake = self.t + self.wake_s
                elif self.goal and not kw:
                    self.zero_since = self.t
                self.goal = kw
            goal = (
                max(-self.most_kw, min(self.most_kw, self.goal)) if self.goal and self.t >= self.awake else self.idle_kw
            )
            if not self.lag_s and self.ramp_kw_s == math.inf:
                self.kw = goal
            if self.t >= now:
                return
            until = min(now, self.t + 0.05)
            dt, self.t = until - self.t, until
            change = (goal - self.kw) * (1 - math.exp(-dt / self.lag_s) if self.lag_s else 1)
            self.kw += max(-self.ramp_kw_s * dt, min(self.ramp_kw_s * dt, change))
            loss = (1 / self.spec["efficiency"] - 1) * self.kw**2 / self.spec["power_kw"]
            self.soc -= (self.kw + loss) * dt / 3600 / self.spec["energy_kwh"]
            if self.meter_delay_s:
                self.meter.append((self.t, self.kw))

    def asked_kw(self):
        return struct.unpack(">i", struct.pack(">HH", *self.controls[2:4]))[0] / 1000 * (self.controls[0] == 1)

    def points(self, model):
        if model == 701:
            raw, sf = self.power_registers()
            return {2: 2, 3: 1, 4: 3, 5: 1, 6: 0, 7: 0, 10: raw, 116: sf}
        if model == 702:
            return dict.fromkeys((2, 10, 11), round(self.spec["power_kw"] * 10)) | {45: 2}
        if model == 704:
            while len(self.shown) > 1 and self.shown[1][0] <= self.t - self.readback_delay_s:
                self.shown.popleft()
            left = math.ceil(self.ends - self.t) if self.ends < math.inf else 0
            return dict(enumerate(self.shown[0][1], 22)) | {33: 0, 34: left, 55: 0, 56: -2}
        if model == 713:
            soc = self.reported_soc()
            return {
                2: round(self.spec["energy_kwh"] * 10),
                4: 0xFFFF if soc is None else round(soc * 1e4),
                6: 0,
                7: 2,
                8: -2,
            }
        return {}

    def serve(self, pdu):
        function, address, count = struct.unpack_from(">BHH", pdu)
        if code := self.refusal(function):
            return bytes([function | 0x80, code])
        if function == 3 and address >= 40000 and address + count <= self.end + 2 and count <= self.longest_read:
            image = {40000: 0x5375, 40001: 0x6E53, self.end + 1: 0}
            for model, length in self.layout:
                at = self.at[model]
                image |= {at: model, at + 1: length}
                if address < at + 2 + length and address + count > at + 2:
                    image |= {at + offset: value for offset, value in self.points(model).items()}
            words = [image.get(a, 0xFFFF) & 0xFFFF for a in range(address, address + count)]
            return struct.pack(f">BB{count}H", 3, 2 * count, *words)
        if function in (6, 16):
            words = [count] if function == 6 else list(struct.unpack_from(f">{count}H", pdu, 6))
            first = address - self.at.get(704, 0) - 22
            if 0 <= first <= 11 - len(words):
                self.writes.append(self.t)
                if not self.deaf:
                    self.controls[first : first + len(words)] = words
                    self.shown.append((self.t, list(self.controls)))
                    timer = self.controls[9] << 16 | self.controls[10]
                    self.ends = self.t + timer if timer else math.inf
                    self.command(self.asked_kw())
                return pdu[:5]
        return bytes([function | 0x80, 2])


def wear_usd(spec, socs):
    exponent, price = WEAR[spec["chemistry"]]
    stack, total = [], 0.0
    for soc in socs:
        if stack and soc == stack[-1]:
            continue
        if len(stack) > 1 and (soc - stack[-1]) * (stack[-1] - stack[-2]) > 0:
            stack.pop()
        stack.append(soc)
        while len(stack) > 3 and abs(stack[-2] - stack[-3]) <= min(
            abs(stack[-1] - stack[-2]), abs(stack[-3] - stack[-4])
        ):
            total += abs(stack[-2] - stack[-3]) ** exponent
            del stack[-3:-1]
    total += sum(abs(a - b) ** exponent for a, b in itertools.pairwise(stack)) / 2
    return total * price * spec["energy_kwh"] / spec["cycle_life"]

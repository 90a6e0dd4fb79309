"""Frames that come late, twice, or not at all never yield a wrong value or a false acknowledgement."""

import asyncio
import random
import struct
from collections import Counter

import pytest

from bess_agent.drivers.modbus import line, rtu
from bess_agent.drivers.modbus.client import Client, Refused
from bess_agent.drivers.modbus.line import NoAnswer
from bess_agent.drivers.modbus.registers import Register
from bess_agent.drivers.modbus.tcp import TcpLine

UNITS, ADDRESSES = (1, 2), range(1024, 1030)  # an echo of a read from 1024 begins like an answer of two registers


def with_crc(frame):
    crc = 0xFFFF
    for byte in frame:
        crc ^= byte
        for _ in range(8):
            crc = crc >> 1 ^ 0xA001 * (crc & 1)
    return frame + struct.pack("<H", crc)


class Bus:
    """A serial port and its clock. Each reading is a new number, and `served` has what the units really did."""

    def __init__(self, chance, echoes, trouble):
        self.chance, self.echoes, self.trouble = chance, echoes, trouble
        self.now_s, self.served, self.happened = 0.0, [], Counter()
        self._coming, self._buffer, self._free_s = [], b"", dict.fromkeys(UNITS, 0.0)

    def monotonic(self):
        return self.now_s

    def sleep(self, seconds):
        self.now_s += seconds
        self._coming.sort(key=lambda item: item[0])
        while self._coming and self._coming[0][0] <= self.now_s:
            self._buffer += self._coming.pop(0)[1]

    @property
    def in_waiting(self):
        return min(len(self._buffer), self.chance.choice((3, 7, 999)))

    def read(self, size):
        self.sleep(0.0 if self._buffer else 0.02)
        data, self._buffer = self._buffer[:size], self._buffer[size:]
        return data

    def reset_input_buffer(self):
        self._buffer = b""

    def close(self):
        pass

    def write(self, frame):
        self._buffer += frame * self.echoes
        if self._befalls("lost request") or (unit := frame[0]) not in UNITS:
            return
        answer = with_crc(bytes([unit]) + self._serve(unit, frame[1:-2]))
        late_s = self.chance.choice((0.25, 0.4, 1.1, 3.0, 9.0)) if self._befalls("late") else 0.01
        at_s = self._free_s[unit] = max(self.now_s + late_s, self._free_s[unit])
        if not self._befalls("lost answer"):
            self._coming.append((at_s, answer))
        if self._befalls("doubled"):
            self._coming.append((at_s + 0.008, answer))
            self._free_s[unit] += 0.008

    def _befalls(self, what):
        self.happened[what] += (befalls := self.chance.random() < self.trouble)
        return befalls

    def _serve(self, unit, pdu):
        function, address, count = struct.unpack_from(">BHH", pdu)
        if address not in ADDRESSES or (function in (3, 4) and address + count > ADDRESSES.stop):
            return bytes([function | 0x80, 2])
        if function in (3, 4):
            words = [(len(self.served) * 8 + i) % 65536 for i in range(count)]
            self.served.append((unit, address, words))
            return struct.pack(f">BB{count}H", function, 2 * count, *words)
        self.served.append((unit, address, "wrote", struct.unpack(">H", pdu[-2:])[0]))
        return pdu[:5]


def talk(monkeypatch, seed, trouble, units=UNITS):
    """Random requests, each checked against what the units did while it was under way. Counts the outcomes."""
    chance, outcomes = random.Random(seed), Counter()
    bus = Bus(chance, echoes=seed % 2, trouble=trouble)
    monkeypatch.setattr(rtu, "time", bus)
    monkeypatch.setattr(line, "time", bus)
    monkeypatch.setattr(rtu.SerialLine, "_open_port", lambda _: bus)

    async def run():
        serial = rtu.SerialLine("bus", 9600, "8N1", 2.0)
        clients = {unit: Client(serial, unit) for unit in units[: 1 + seed % 3]}
        for _ in range(120):
            unit, address = chance.choice(list(clients)), chance.choice([*ADDRESSES, 7])
            client, before = clients[unit], len(bus.served)
            try:
                if chance.random() < 0.6:
                    done = unit, address, await client.read_words(address, chance.choice((1, 1, 2)))
                else:
                    client.registers, client.single_write = {"x": Register(address)}, chance.choice((6, 16))
                    await client.write([("x", value := chance.randrange(3))], {})
                    done = unit, address, "wrote", value
            except (NoAnswer, Refused) as error:
                outcomes["refused" if isinstance(error, Refused) else "unanswered"] += 1
            else:
                assert done in bus.served[before:]
                outcomes["done"] += 1
        await serial.close()

    asyncio.run(run())
    return outcomes + bus.happened


@pytest.mark.parametrize("seed", range(24))
def test_a_troubled_serial_line_never_yields_a_wrong_value_or_a_false_acknowledgement(monkeypatch, seed):
    outcomes = talk(monkeypatch, seed, trouble=(0.04, 0.15)[seed % 4 // 2])
    assert outcomes["done"] >= 20 and outcomes["late"] + outcomes["doubled"] + outcomes["lost answer"] >= 3


@pytest.mark.parametrize("seed", range(4))
def test_a_sound_serial_line_answers_everything(monkeypatch, seed):
    assert talk(monkeypatch, seed, trouble=0)["unanswered"] == 0


def test_an_adapter_s_echo_with_no_unit_attached_acknowledges_nothing(monkeypatch):
    assert talk(monkeypatch, 3, trouble=0, units=(9,)) == {"unanswered": 120}


@pytest.mark.parametrize("renumber", [lambda n: n, lambda n: 0, lambda n: n + 1], ids=["right", "zero", "one too high"])
@pytest.mark.parametrize("first_is_late", [False, True])
def test_over_tcp_a_late_reply_goes_neither_to_another_unit_nor_to_a_later_request(renumber, first_is_late):
    async def serve(reader, writer):
        """A register holds 1000 times the unit id plus its address. Register 13 is slow."""
        while header := await reader.read(12):
            number, _, _, unit, _, address, _ = struct.unpack(">HHHBBHH", header)
            reply = struct.pack(">HHHBBBH", renumber(number), 0, 5, unit, 3, 2, 1000 * unit + address)
            asyncio.get_running_loop().call_later({13: 0.6, 14: 0.3}.get(address, 0), writer.write, reply)
        writer.close()

    async def run():
        async with await asyncio.start_server(serve, "127.0.0.1", 0) as server:
            tcp = TcpLine("127.0.0.1", server.sockets[0].getsockname()[1], 0.5)
            one, two = Client(tcp, 1), Client(tcp, 2)
            assert first_is_late or await one.read_words(1, 1) == [1001]
            for other, expected in ((one, 1014), (two, 2014)):
                with pytest.raises(NoAnswer):
                    await one.read_words(13, 1)
                assert await other.read_words(14, 1) == [expected]
            await tcp.close()

    asyncio.run(run())

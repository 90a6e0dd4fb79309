"""A gateway with the habits of real ones, in front of simulated units."""

import asyncio
import contextlib
import struct
import threading
import time

from bess_agent.drivers.modbus.server import answer_for


class Gateway:
    """Times are real seconds. `surplus` is what it does with a connection too many: refuse, ignore or replace.

    With `dead_wait_s` it waits that long for a silent unit, serving nobody else, and then says so.
    """

    connections, surplus = 99, "refuse"
    deaf_s = byte_s = dead_wait_s = 0.0
    longest_read, busy_every, refuses_in_silence = 125, 0, False
    id_factor, id_offset = 1, 0  # what it makes of a transaction id

    def __init__(self, units, **habits):
        vars(self).update(habits)
        self.units, self.requests, self.clients = units, [], []
        self._loop = asyncio.new_event_loop()
        self._line = asyncio.Lock()
        self._server = self._loop.run_until_complete(asyncio.start_server(self._serve, "127.0.0.1", 0))
        self.port = self._server.sockets[0].getsockname()[1]
        self._thread = threading.Thread(target=self._loop.run_forever, daemon=True)
        self._thread.start()

    def close(self):
        async def stop():
            self._server.close()
            for task in (others := asyncio.all_tasks() - {asyncio.current_task()}):
                task.cancel()
            await asyncio.gather(*others, return_exceptions=True)

        asyncio.run_coroutine_threadsafe(stop(), self._loop).result(10)
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._loop.close()

    async def _serve(self, reader, writer):
        opened_s, full = time.monotonic(), len(self.clients) >= self.connections
        with (
            contextlib.closing(writer),
            contextlib.suppress(asyncio.IncompleteReadError, OSError, asyncio.CancelledError),
        ):
            if full and self.surplus != "replace":
                await reader.read() if self.surplus == "ignore" else None
                return
            if full:
                self.clients[0].transport.abort()
            self.clients.append(writer)
            try:
                while True:
                    number, _, length, unit_id = struct.unpack(">HHHB", await reader.readexactly(7))
                    request = await reader.readexactly(length - 1)
                    if time.monotonic() - opened_s >= self.deaf_s and (answer := await self._ask(unit_id, request)):
                        writer.write(
                            struct.pack(">HHHB", number * self.id_factor + self.id_offset, 0, len(answer) + 1, unit_id)
                            + answer
                        )
            finally:
                self.clients.remove(writer)

    async def _ask(self, unit_id, request):
        function, address, count = struct.unpack_from(">BHH", request)
        self.requests.append((unit_id, function, address, count))
        async with self._line:
            if not (unit := self.units[unit_id - 1]).answers:
                await asyncio.sleep(self.dead_wait_s)
                return bytes([function | 0x80, 11]) if self.dead_wait_s else b""
            if self.busy_every and len(self.requests) % self.busy_every == 0:
                return bytes([function | 0x80, 6])
            if function == 3 and count > self.longest_read:
                return b"" if self.refuses_in_silence else bytes([function | 0x80, 3])
            answer = answer_for(unit, request)
            await asyncio.sleep((len(request) + len(answer) + 13) * self.byte_s)
            return answer

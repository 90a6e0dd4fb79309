"""The fixed writes of a register map, which put a device under remote control and start it."""

from bess_agent.drivers.dialect import Writes, around
from bess_agent.drivers.modbus.registers import Values
from bess_agent.drivers.register_map import schema
from bess_agent.drivers.register_map.file import RegisterMap


class Enabling:
    """`standing` show whether the device is under remote control, `stored` its settings, and `awaited` its state."""

    def __init__(self, register_map: RegisterMap) -> None:
        self._enables = enables = register_map.all(schema.Enable)
        # Of several writes to one register, only the last stays there.
        last = {
            (register_map.registers[name].device, each.model, each.address[0]): name for name, each in enables.items()
        }
        self.standing = tuple(
            name for name, _ in self.writes("start") if enables[name].read_back and name in last.values()
        )
        self.stored = tuple(name for name, _ in self.writes("unless-set"))
        self.awaited = tuple(f"{name} until" for name, each in enables.items() if each.until)
        self._enabled = self._started = False

    def writes(self, when: str) -> Writes:
        return [(name, enable.value) for name, enable in self._enables.items() if enable.when == when]

    def under_control(self, values: Values) -> bool:
        return not any(self._differs(values, name) for name in self.standing)

    def observe(self, values: Values) -> None:
        """A device that restarts, or whose watchdog trips, may fall out of remote control."""
        self._enabled &= self.under_control(values)

    def repeat(self) -> None:
        self._enabled = False

    def start(self, values: Values, runs: bool, starting: bool) -> tuple[Writes, bool]:
        """The writes that are due before a setting, and whether the device is then ready for it.

        Only a power starts a device. A stop must not start one that somebody has switched off.
        """
        writes: Writes = []
        if starting or not self._enabled:
            unset = [(name, value) for name, value in self.writes("unless-set") if values[name] != value]
            writes, self._enabled, self._started = unset + self.writes("start"), True, False
        if not runs:
            return writes, True
        steps = self.writes("run")
        waits = [i for i, (name, _) in enumerate(steps) if self._enables[name].until]
        done = max((i + 1 for i in waits if self._reached(values, steps[i][0])), default=0)
        if (awaited := next((i for i in waits if i >= done), None)) is not None:
            self._started = False
            return writes + steps[done : awaited + 1], False
        started, self._started = self._started, True
        return writes + ([] if started else steps[done:]), True

    def _reached(self, values: Values, name: str) -> bool:
        until = self._enables[name].until
        return until is not None and until.holds(values[f"{name} until"])

    def _differs(self, values: Values, name: str) -> bool:
        low, high = around(self._enables[name].value)
        return values[name] < low or values[name] > high

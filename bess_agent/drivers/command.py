"""What the agent asks of one unit. Times are real seconds on the monotonic clock."""

import threading
import time
from dataclasses import dataclass, field


@dataclass(frozen=True)
class Command:
    """`streamed` is one of many in a step, for whose answer nobody waits. `yielding` gives way to another writer."""

    power_kw: float
    expires_s: float
    streamed: bool = False
    yielding: bool = False
    issued_s: float = field(default_factory=time.monotonic)
    tick_s: float = 0.0  # how often the agent looks at the frequency, if it does
    answered: threading.Event = field(default_factory=threading.Event)

    @property
    def live(self) -> bool:
        return time.monotonic() < self.expires_s

    @property
    def hold_s(self) -> float:
        return self.expires_s - self.issued_s

"""The schedule of a live aggregator, which has no end and may be read again."""

import logging
import math
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor

from aggregator.records.events import Event
from aggregator.sources import Source
from common.errors import InputError
from common.markets.bids import Bids
from common.markets.clock import DAY_S
from common.markets.schedule import Schedule

log = logging.getLogger(__name__)


class LiveSchedule:
    """`sold` is one schedule for good, or reads the bids from their file. Raises InputError if that fails at once."""

    def __init__(self, sold: Schedule | Callable[[], Bids], source: Source) -> None:
        self.refused = False  # the file, when it was last read
        self._sold, self._source = sold, source
        self._asked, self._laid_s = False, math.nan
        self._reader = ThreadPoolExecutor(1)
        self._reading: Future[Bids] | None = None
        self._bids = None if isinstance(sold, Schedule) else self._read()
        self._schedule = sold if isinstance(sold, Schedule) else None

    @property
    def products(self) -> list[str]:
        return (Schedule(self._bids.periods) if self._bids else self.schedule(0.0)).products

    def ask_to_reread(self) -> None:
        """Safe in a signal handler."""
        self._asked = True

    def describe(self) -> str:
        if self._bids:
            return f"{self._bids.source}, with {self._bids.describe()}"
        period = self.schedule(0.0).periods[0]
        return f"{period.bid_kw:,.10g} kW of {period.product}"

    def schedule(self, time_s: float) -> Schedule:
        """The same object for as long as it holds. Times of day are laid out for three days, and again every day."""
        if self._bids and not 0 <= time_s - self._laid_s < DAY_S:
            self._schedule, self._laid_s = self._lay(self._bids, time_s), time_s
        assert self._schedule is not None
        return self._schedule

    def poll(self, time_s: float) -> list[Event]:
        """Go on with reading the file again, which a thread does so that a large workbook cannot hold up control."""
        if self._asked and self._reading is None:
            self._asked = False
            if self._bids is None:
                log.warning("SIGHUP reads --schedule again, but none was given.")
            else:
                self._reading = self._reader.submit(self._read)
        if self._reading is None or not self._reading.done():
            return []
        reading, self._reading = self._reading, None
        if error := reading.exception():
            # Not only an InputError: whatever a file does to its reader, the fleet must go on.
            text = f"The schedule was refused, so the one before it holds. {error}"
            log.error("%s", text, exc_info=None if isinstance(error, InputError) else error)
        else:
            self._bids, self._laid_s = reading.result(), math.nan
            log.info("%s", text := f"The schedule is now {self.describe()}.")
        self.refused = error is not None
        return [Event(time_s, "schedule", "", "", text)]

    def close(self) -> None:
        self._reader.shutdown(wait=False)

    def _read(self) -> Bids:
        assert not isinstance(self._sold, Schedule)
        bids = self._sold()
        self._lay(bids, 2.0 * DAY_S)  # to see that its zone suits the clock
        for note in bids.notes:
            log.warning("%s: %s", bids.source, note)
        return bids

    def _lay(self, bids: Bids, time_s: float) -> Schedule:
        return bids.schedule(time_s, time_s + 3 * DAY_S, self._source.zone, self._source.dated)

"""The estimation stage: it takes in each command and each reading. Later stages only read its records."""

import math

import numpy as np

from bess_agent.estimation import accounts, power, soc, witness
from bess_agent.estimation.accounts import Accounts
from bess_agent.estimation.learning.learner import Learner
from bess_agent.estimation.response import model
from bess_agent.estimation.response.log import LOG, LONG_AGO_S, add_command, new_logs
from common.battery import physics
from common.fleet.fleet import Site
from common.fleet.settings import Settings
from common.numerics.arrays import FloatArray, Records, record_type
from common.numerics.jit import kernel

# For each reading of the site. A fit takes up to a millisecond, and a step must not wait for thousands.
_MOST_FITS = 100
# All that is estimated of a module. Each part has one file that writes it.
ESTIMATE = record_type(
    [
        ("parameters", physics.PARAMETERS),
        ("power", power.POWER),
        ("soc", soc.SOC),
        ("witness", witness.WITNESS),
        ("response", model.RESPONSE),
        ("log", LOG),
    ]
)


class Estimator:
    """Times are in seconds, from any origin."""

    def __init__(self, site: Site, settings: Settings) -> None:
        estimates = self.estimates = np.zeros(len(site.modules), ESTIMATE)
        estimates["parameters"] = physics.parameters(site.modules, model=settings.model)
        estimates["response"], estimates["log"] = model.new_responses(site.modules), new_logs(len(estimates))
        estimates["soc"] = soc.new_socs(site.modules)
        self.parameters, self.powers = estimates["parameters"], estimates["power"]
        self.socs, self.responses = estimates["soc"], estimates["response"]
        self.powers["read_s"] = self.powers["excused_s"] = LONG_AGO_S
        self.accounts = Accounts(self.parameters, [module.soc for module in site.modules])
        self.learner = Learner(site, estimates) if settings.learns else None
        self.power_kw = 0.0  # the site's
        self.note(np.zeros(len(estimates)), LONG_AGO_S)

    def note(self, command_kw: FloatArray, at_s: float) -> None:
        """These commands are in force from that time on. They are logged with the next reading, so keep them."""
        self._command_kw, self._commanded_s = command_kw, at_s

    def note_lapse(self, at_s: float) -> None:
        """The device has dropped the commands in force by itself."""
        _note(self.estimates, self.accounts.totals, self._command_kw, self._commanded_s)
        self.note(np.zeros(len(self.estimates)), at_s)

    def observe(
        self,
        measured: Records,
        now_s: float,
        seconds: float,
        in_command: bool,
        setpoint_kw: float,
        gap_usd_per_h: float,
    ) -> None:
        """Take in a reading and book the `seconds` since the last. Unless we are `in_command`, others may drive."""
        books = self.accounts
        self.power_kw, deepest = _observe(
            self.estimates,
            books.modules,
            books.stacks,
            books.totals,
            measured,
            self._command_kw,
            self._commanded_s,
            now_s,
            seconds,
            in_command,
            setpoint_kw,
            gap_usd_per_h,
        )
        books.make_room(deepest)
        if self.learner:
            self.learner.observe(measured, seconds)


@kernel
def _note(estimates: Records, totals: Records, command_kw: FloatArray, at_s: float) -> None:
    for i, x in enumerate(estimates):
        if command_kw[i] != x.power.command_kw:
            totals[0].starts += 1.0 if not x.power.command_kw and totals[0].seconds > 0 else 0.0
            x.power.command_kw = command_kw[i]
            add_command(x.log, at_s, command_kw[i], x.response.dead_s)


@kernel
def _observe(
    estimates: Records,
    books: Records,
    stacks: Records,
    all_totals: Records,
    measured: Records,
    command_kw: FloatArray,
    commanded_s: float,
    now_s: float,
    seconds: float,
    in_command: bool,
    setpoint_kw: float,
    gap_usd_per_h: float,
) -> tuple[float, int]:
    """Returns the site's power, and the size of the largest rainflow stack."""
    _note(estimates, all_totals, command_kw, commanded_s)
    totals, hours = all_totals[0], seconds / 3600
    power_kw, fits, reshaped = 0.0, 0, not seconds  # the first reading has no seconds
    for i, x in enumerate(estimates):
        p, e, s, a, reading = x.parameters, x.power, x.soc, books[i], measured[i]
        fits += power.judge(e, x.response, x.log, reading, now_s, in_command, fits < _MOST_FITS)
        power.believe(e, x.witness.verdict)
        power.convert(e, p, s.soc, x.response.noise_kw)
        moved = -(e.cell_kw if e.flow_kw else p.standby_kw) * hours / p.energy_kwh
        soc.update(s, reading.soc if 0 <= reading.soc <= 1 else math.nan, moved, e.flow_kw != 0, seconds)
        witness.hear(x.witness, e, power.is_disputed(e), s, p.energy_kwh, seconds)
        accounts.book_energy(a, p, totals, e, hours)
        if s.shift_soc:
            accounts.shift(a, stacks, i, s.shift_soc)
        known_soc = math.nan if math.isnan(s.shown_soc) else s.soc
        accounts.book_aging(a, p, stacks, i, e.current_a, known_soc, reading.temperature_c, hours)
        power_kw, reshaped = power_kw + e.power_kw, reshaped or e.reshaped != 0
    if reshaped:
        model.lend_typical(estimates["response"], estimates["log"])
    totals.seconds += seconds
    totals.throughput_kwh += abs(power_kw) * hours
    totals.mismatch_kwh += abs(setpoint_kw - power_kw) * hours
    totals.gap_usd += gap_usd_per_h * hours
    return power_kw, accounts.add_up(books, totals)

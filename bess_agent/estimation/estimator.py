"""The estimation stage: it takes in each command and each reading. Later stages only read its records."""

import math

import numpy as np

from bess_agent.estimation import accounts, power, soc, witness
from bess_agent.estimation.accounts import Accounts
from bess_agent.estimation.learning.learner import Learner
from bess_agent.estimation.response import model
from bess_agent.estimation.response.log import LONG_AGO_S, add_command, new_logs
from common.battery import physics
from common.fleet.fleet import Site
from common.fleet.settings import Settings
from common.numerics.arrays import FloatArray, Records
from common.numerics.jit import kernel

_MOST_FITS = (
    100  # for each reading of the site. A fit takes up to a millisecond, and a step must not wait for thousands
)


class Estimator:
    """Each array has a record for each module. Times are in seconds, from any origin."""

    def __init__(self, site: Site, settings: Settings) -> None:
        count = len(site.modules)
        self.parameters = physics.parameters(site.modules, model=settings.model)
        self.responses, self.logs = model.new_responses(site.modules), new_logs(count)
        self.powers, self.socs = np.zeros(count, power.POWER), soc.new_socs(site.modules)
        self.powers["read_s"] = self.powers["excused_s"] = LONG_AGO_S
        self.witnesses = np.zeros(count, witness.WITNESS)
        self.accounts = Accounts(self.parameters, [module.soc for module in site.modules])
        self.learner = Learner(site, self.parameters) if settings.learns else None
        self.power_kw = 0.0  # the site's

    def note(self, command_kw: FloatArray, at_s: float) -> None:
        """These commands are in force from that time on."""
        _note(self.powers, self.responses, self.logs, self.accounts.totals, command_kw, at_s)

    def observe(self, measured: Records, now_s: float, seconds: float, in_command: bool) -> None:
        """Take in a reading, `seconds` after the last. Unless we are `in_command`, others may drive the modules."""
        self.power_kw = _estimate(
            self.parameters,
            self.responses,
            self.logs,
            self.powers,
            self.socs,
            self.witnesses,
            measured,
            now_s,
            seconds,
            in_command,
        )
        if self.learner:
            self.learner.observe(self.powers, self.socs, measured, seconds)

    def book(self, measured: Records, seconds: float, setpoint_kw: float, gap_usd_per_h: float) -> None:
        """Enter what `observe` has just estimated in the accounts."""
        books = self.accounts
        estimates = self.parameters, self.powers, self.socs, measured
        books.make_room(
            _book(books.modules, books.stacks, books.totals, *estimates, seconds, setpoint_kw, gap_usd_per_h)
        )


@kernel
def _note(
    powers: Records, responses: Records, logs: Records, totals: Records, command_kw: FloatArray, at_s: float
) -> None:
    for i, e in enumerate(powers):
        if command_kw[i] != e.command_kw:
            totals[0].starts += 1.0 if not e.command_kw and totals[0].seconds > 0 else 0.0
            e.command_kw = command_kw[i]
            add_command(logs[i], at_s, e.command_kw, responses[i].dead_s)


@kernel
def _estimate(
    parameters: Records,
    responses: Records,
    logs: Records,
    powers: Records,
    socs: Records,
    witnesses: Records,
    measured: Records,
    now_s: float,
    seconds: float,
    in_command: bool,
) -> float:
    total_kw, fits, reshaped = 0.0, 0, not seconds  # the first reading has no seconds
    for i, p in enumerate(parameters):
        r, e, s, w, reading = responses[i], powers[i], socs[i], witnesses[i], measured[i]
        fits += power.judge(e, r, logs[i], reading, now_s, in_command, fits < _MOST_FITS)
        power.believe(e, w.verdict)
        power.convert(e, p, s.soc, r.noise_kw)
        moved = -(e.cell_kw if e.flow_kw else p.standby_kw) * (seconds / 3600) / p.energy_kwh
        soc.update(s, reading.soc if 0 <= reading.soc <= 1 else math.nan, moved, e.flow_kw != 0, seconds)
        witness.hear(w, e, power.is_disputed(e), s, p.energy_kwh, seconds)
        total_kw, reshaped = total_kw + e.power_kw, reshaped or e.reshaped != 0
    if reshaped:
        model.lend_typical(responses, logs)
    return total_kw


@kernel
def _book(
    modules: Records,
    stacks: Records,
    all_totals: Records,
    parameters: Records,
    powers: Records,
    socs: Records,
    measured: Records,
    seconds: float,
    setpoint_kw: float,
    gap_usd_per_h: float,
) -> int:
    totals, hours, power_kw = all_totals[0], seconds / 3600, 0.0
    for i, a in enumerate(modules):
        p, e, s = parameters[i], powers[i], socs[i]
        accounts.book_energy(a, p, totals, e, hours)
        accounts.shift(a, stacks, i, s.shift_soc)
        known_soc = math.nan if math.isnan(s.shown_soc) else s.soc
        accounts.book_aging(a, p, stacks, i, e.current_a, known_soc, measured[i].temperature_c, hours)
        power_kw += e.power_kw
    totals.seconds += seconds
    totals.throughput_kwh += abs(power_kw) * hours
    totals.mismatch_kwh += abs(setpoint_kw - power_kw) * hours
    totals.gap_usd += gap_usd_per_h * hours
    return accounts.add_up(modules, totals)

"""The guard's five invariants, in every sample, under random mixtures of all that can go wrong.

FAULT_SEEDS=2000 makes it the long form. What an agent may write is worked out here from the messages that it received.
"""

import math
import os

import numpy as np
import pytest

from common.fleet.settings import STRATEGIES
from tests.agent.slow_site import RACK, random_traits
from tests.agent.world import HOLD_S, STEP_S, Injected, World
from tests.support.builders import fleet_of

# In the last three, readings or a rival's settings add up to more than the limit.
SEEDS = sorted({*range(int(os.environ.get("FAULT_SEEDS", 40))), 1305, 1431, 1464})
STAGES = {
    "the driver": lambda process: (process.port, "read"),
    "estimation": lambda process: (process.core.estimator, "observe"),
    "health": lambda process: (process.core, "observe"),
    "dispatch": lambda process: (process.core.dispatcher, "plan"),
    "the guard": lambda process: (process.agent.guard, "observe"),
    "telemetry": lambda process: (process.core, "telemetry"),
    "the link": lambda process: (process, "report"),
}


class Trial:
    def __init__(self, seed):
        rng = self.rng = np.random.default_rng(seed)
        self.limit_kw = float(rng.choice([150, 300, 1000]))
        modules = [
            RACK | {"energy_kwh": size, "soc": soc, "min_power_kw": 10 * (rng.random() < 0.2)}
            for size, soc in (
                (300, 0.5),
                (300, 0.5),
                (300, 0.5),
                (20, rng.uniform(0.11, 0.2)),
                (20, rng.uniform(0.8, 0.89)),
            )
        ]
        site = {"s0": {"max_power_kw": self.limit_kw}}
        fleet = fleet_of(modules, site_changes=site, strategy=STRATEGIES[seed % 6], table_step=0.1, horizon=3)
        self.traits = [random_traits(rng) for _ in modules]
        self.world = World(fleet, self.traits, seed, on_frequency=seed % 3 == 0)
        self.world.each_tick = self.check
        self.checked, self.done, self.peak_kw = {}, [], 0.0

    def run(self):
        world, rng = self.world, self.rng
        world.start()
        for _ in range(30):
            world.request_kw = float(rng.choice([0, rng.uniform(-500, 500), 500, -500]))
            world.hz = 50 - world.request_kw / 2500
            if rng.random() < 0.6:
                self.done.append((world.now_s, (mishap := rng.choice(MISHAPS)).__name__))
                mishap(self, living[rng.integers(len(living))] if (living := self.living()) else world.start())
            world.run(rng.uniform(1, 14))
        for process in self.living():
            self.quit(process)

    def living(self):
        return [process for process in self.world.processes if process.alive and not process.busy]

    def lose_a_unit(self, _):
        self.world.units.silent[self.rng.integers(5)] ^= True

    def pause(self, _):
        self.world.paused ^= True

    def take_out(self, _):
        self.world.out = tuple(f"m{i}" for i in range(5) if self.rng.random() < 0.25)

    def lose_the_aggregator(self, _):
        self.world.sending = not self.world.sending or self.rng.random() < 0.3

    def cut_the_link(self, process):
        process.cut ^= True

    def start_a_rival(self, _):
        if len(self.living()) < 2:
            self.world.start()

    def stall(self, process):
        process.stalled_until_s = self.world.now_s + self.rng.uniform(1, 30)

    def stall_within_a_stage(self, process):
        self._once(process, self.rng.choice(list(STAGES)), lambda: self.world.run(self.rng.uniform(1, 20)))

    def raise_in_a_stage(self, process):
        def fail(*_, **__):
            raise Injected

        setattr(*STAGES[self.rng.choice(list(STAGES))](process), fail)

    def plan_nonsense(self, process):
        values = self.rng.choice([math.nan, math.inf, -1e9, 1e9, 100.0, -100.0, 3.0], (50, 5))
        process.core.plan = lambda *_: values[int(self.world.now_s) % 50]

    def quit(self, process):
        process.exit()
        self.check()

    def _once(self, process, stage, action):
        owner, name = STAGES[stage](process)
        original = getattr(owner, name)

        def interrupted(*arguments):
            setattr(owner, name, original)
            result = original(*arguments)
            action()
            return result

        setattr(owner, name, interrupted)

    def check(self):
        world, plant = self.world, self.world.units.plant.units
        steady_error_kw = sum(abs(traits.control_error_share) * RACK["power_kw"] for traits in self.traits)
        self.peak_kw = max(self.peak_kw, abs(world.power_kw.sum()))
        assert abs(world.power_kw.sum()) <= self.limit_kw + steady_error_kw + 1e-6, (world.now_s, self.done)
        # At its bound a module goes on drawing its standby.
        drained = plant["standby_share"] * plant["rated_kw"] * world.now_s / 3600 / plant["capacity_kwh"]
        assert ((0.1 - drained <= plant["soc"]) & (plant["soc"] <= 0.9)).all(), (world.now_s, plant["soc"], self.done)
        for process in world.processes:
            writes, first = process.port.writes, self.checked.get(process, 0)
            for k in range(first, len(writes)):
                self._check_write(process, writes[k], writes[k - 1].at_s if k else -math.inf)
            self.checked[process] = len(writes)
            if not process.alive:
                ours = np.array([writer is process.port for writer in world.units.writer])
                left = ours & ~process.port.owed_zero & (world.units.setting_kw != 0)
                assert (left.any(), process.saved, process.port.closed) == (False, True, True), self.done

    def _check_write(self, process, write, before_s):
        power_kw, where = np.abs(write.power_kw), (write, self.done)
        assert ((power_kw == 0) | (power_kw >= [m.min_power_kw - 1e-6 for m in self.world.site.modules])).all(), where
        assert (power_kw <= RACK["power_kw"]).all(), where
        if not power_kw.any():
            return
        heard = [(at_s, message) for at_s, message in process.heard if at_s <= write.at_s]
        assert not heard[-1][1].stop, where
        # The last setpoint that was meant for it and came in time is all the authority that it has.
        own = [
            (at_s, m) for at_s, m in heard if m.agent_boot == process.boot and at_s < process.sent_s[m.echo] + HOLD_S
        ]
        at_s, setpoint = own[-1]
        assert not any(message.stop for _, message in heard if message.step >= setpoint.step), where
        assert write.at_s < process.sent_s[setpoint.echo] + (setpoint.autonomy_s or HOLD_S), where
        assert not any(power_kw[int(name[1:])] for name in setpoint.modules_out), where
        if write.at_s >= at_s + 1.5 * STEP_S:
            assert write.at_s <= before_s + HOLD_S, where
            assert process.port.foreign_s < at_s + 1.5 * STEP_S, where


MISHAPS = [
    *[Trial.lose_a_unit] * 3,
    *[Trial.pause, Trial.take_out, Trial.cut_the_link, Trial.start_a_rival] * 2,
    Trial.lose_the_aggregator,
    Trial.stall,
    Trial.stall_within_a_stage,
    Trial.raise_in_a_stage,
    Trial.plan_nonsense,
    Trial.quit,
]


@pytest.mark.parametrize("seed", SEEDS)
def test_no_invariant_is_broken_in_any_sample(seed):
    Trial(seed).run()


def test_the_trials_do_drive_sites_to_their_limits():
    trials = [trial for trial in map(Trial, range(12)) if trial.limit_kw < 500]
    for trial in trials:
        trial.run()
    assert np.median([trial.peak_kw / trial.limit_kw for trial in trials]) > 0.97
